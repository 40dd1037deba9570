// Walks over a tree.
#include "call.h"
#include "topology.h"

namespace jaxphylo {

// Inputs: mate, and a half-edge of the branch to root on. Results: children in postorder, and the half-edge
// by which each node but the root faces its parent.
bool postorder(const Call& call) {
  const HalfEdges edges{call.in[0].as<int32_t>(), HalfEdges::taxa_of(HalfEdges::in_use(call.in[0].as<int32_t>(), call.in[0].dim(0)))};
  const int taxa = edges.taxa, root = *call.in[1].as<int32_t>();
  if (unsigned(root) >= unsigned(edges.half_edges()) || !edges.in_range()) return false;
  for (int i = 2 * taxa - 2; i < call.out[1].dim(0); ++i) call.out[0].as<int32_t>()[i] = call.out[1].as<int32_t>()[i] = 0;
  static thread_local Scratch<int> space;
  return edges.postorder(root, call.out[0].as<int32_t>(), call.out[1].as<int32_t>(), space.reserve(6 * taxa));
}

// Inputs: children, and words [taxa, width]. Result: their sums over the tips below each node.
bool clade_sums(const Call& call) {
  const int32_t* children = call.in[0].as<int32_t>();
  const int taxa = call.in[1].dim(0), width = call.in[1].dim(1);
  if (!is_postorder(children, taxa)) return false;
  uint32_t* sums = call.out[0].as<uint32_t>();
  std::copy_n(call.in[1].as<uint32_t>(), taxa * width, sums);
  for (int i = 0; i < taxa - 1; ++i)
    for (int w = 0; w < width; ++w)
      sums[(taxa + i) * width + w] = sums[children[2 * i] * width + w] + sums[children[2 * i + 1] * width + w];
  return true;
}

}  // namespace jaxphylo
