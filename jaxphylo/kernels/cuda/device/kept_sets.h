// Stands in for native/kept_sets.h. Here the workers make a whole pass for each cut.
#pragma once
#include "topology.h"

namespace jaxphylo {

struct KeptSets {
  KeptSets(HalfEdges, const Array*) {}
  template <class Limit, class Take>
  bool offer(int, Limit, Take) const { return false; }
};

}  // namespace jaxphylo
