// What a kernel sees of one call: the arrays of a single item of the batch.
#pragma once
#include "standard.h"

namespace jaxphylo {

struct Array {
  char* data;
  const int64_t* dims;
  int item_bytes, rank;
  template <class T> T* as() const { return reinterpret_cast<T*>(data); }
  int dim(int axis) const { return static_cast<int>(dims[axis]); }
  size_t bytes() const {
    size_t total = item_bytes;
    for (int axis = 0; axis < rank; ++axis) total *= dims[axis];
    return total;
  }
  Array item(int index) const { return {data + bytes() / dims[0] * index, dims + 1, item_bytes, rank - 1}; }
};

// An array of our own, on which to call another kernel.
struct Operand : Array {
  template <class Item>
  Operand(const Item* items, int rows, int columns = 0)
      : Array{(char*)items, shape, sizeof(Item), 2}, shape{rows, columns} {}
  Operand(const Operand&) = delete;
  int64_t shape[2];
};

struct Call {
  const Array* in;
  const Array* out;
  int inputs, results, options;
  int64_t item;  // how many items of the batch came before it
};

// A kernel returns false when its index arrays describe no tree.
using Kernel = bool(const Call&);

Kernel prune, prune_gradient, prune_hessian, prune_dense, prune_sitewise, evolve, revise, whole_tree, branch_derivatives, room;
Kernel sweep_quartets, sweep_curvature, sweep_walks, sweep_guided, sweep_rogues, sweep_jumps, sweep_ascent, sweep_dated;
Kernel count_changes, total_changes, sankoff, block_cost, climb;
Kernel insertion_costs, best_reconnections, postorder, clade_sums, quartet_counts;

// Calls Body<T>::run(call) for the precision of `array`.
template <template <class> class Body>
bool by_type(const Call& call, const Array& array) {
#ifdef JAXPHYLO_REAL  // a GPU kernel is compiled for one
  return Body<JAXPHYLO_REAL>::run(call);
#else
  return array.item_bytes == 4 ? Body<float>::run(call) : Body<double>::run(call);
#endif
}

}  // namespace jaxphylo
