// The twin of mcmc/moves/rogue_places.py.
#pragma once
#include "call.h"

namespace jaxphylo {

// `in` is the fields of Rogues in kernels/inputs.py, and `ancestor` gives that of two tips.
template <class T>
struct Rogues {
  static constexpr T kAnywhere = 0.05;

  int chosen(T u) const { return std::min<int>(std::upper_bound(in[1].as<T>(), in[1].as<T>() + in[1].dim(0), u) - in[1].as<T>(), in[1].dim(0) - 1); }

  template <class Ancestor>
  int node(int rogue, Ancestor ancestor) const { return ancestor(in[0].as<int32_t>()[2 * rogue], in[0].as<int32_t>()[2 * rogue + 1]); }

  // Gives the odds of the branch above each node. `is_left` flags the nodes that stay.
  template <class Ancestor>
  void weigh(int rogue, Ancestor ancestor, const uint8_t* is_left, int count, T* odds) const {
    const int places = in[3].dim(1);
    EACH(node, count) odds[node] = is_left[node] * (kAnywhere / count);
    for (int i = rogue * places; i < (rogue + 1) * places && in[3].as<T>()[i] > 0; ++i) {
      const int32_t* const pair = in[2].as<int32_t>() + 2 * i;
      if (is_left[pair[0]] && is_left[pair[1]]) odds[ancestor(pair[0], pair[1])] += in[3].as<T>()[i];
    }
  }

  const Array* in;
};

}  // namespace jaxphylo
