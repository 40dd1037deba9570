// What a kernel sees of one call: the arrays of a single item of the batch.
#pragma once
#include <cstddef>
#include <cstdint>

namespace jaxphylo {

struct Array {
  char* data;
  const int64_t* dims;
  int item_bytes;
  template <class T> T* as() const { return reinterpret_cast<T*>(data); }
  int dim(int axis) const { return static_cast<int>(dims[axis]); }
};

struct Call {
  const Array* in;
  const Array* out;
  int options;
  int64_t item;  // how many items of the batch came before it
};

// A kernel returns false when its index arrays describe no tree.
using Kernel = bool(const Call&);

Kernel prune, prune_gradient, quartet, revise;
Kernel count_changes, total_changes, sankoff;
Kernel insertion_costs, best_reconnections, postorder, clade_sums;

}  // namespace jaxphylo
