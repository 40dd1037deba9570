// Step-matrix characters with inapplicable data, a character to each lane of a vector.
#include <algorithm>

#include "call.h"
#include "scratch.h"
#include "simd.h"
#include "topology.h"

namespace jaxphylo {
namespace {

// Inputs: children; tip costs [taxa, states, characters]; gaps [taxa, characters]; step costs
// [from, to, characters]; whether the root is a real node [characters]; `collapsed` [taxa - 2].
// Result: [(steps, regions), characters]. K is the number of states, or 0 for any.
template <class T, int K>
void sankoff_scores(const Call& call) {
  using S = Simd<T>;
  using Vec = typename S::Vec;
  using Mask = typename S::Ints;
  struct Costs {
    Vec of;
  };
  struct Node {
    Vec lean;  // how many more gains and losses its subtree needs if it is applicable than if not
    Mask applies;
  };
  const int32_t* children = call.in[0].as<int32_t>();
  const int taxa = call.in[1].dim(0), k = K ? K : call.in[1].dim(1), width = call.in[1].dim(2), root = 2 * taxa - 2;
  static thread_local Scratch<Costs> cost_space;
  static thread_local Scratch<Node> node_space;
  Costs *cost = cost_space.reserve(size_t(root + 1 + k) * k), *step = cost + size_t(root + 1) * k;
  Node* nodes = node_space.reserve(root + 1);
  const auto is_collapsed = [&](int node) INLINE_LAMBDA { return node >= taxa && call.in[5].as<bool>()[node - taxa]; };
  const auto least = [k](auto term) INLINE_LAMBDA {
    Vec best = term(0);
    for (int s = 1; s < k; ++s) best = S::min(best, term(s));
    return best;
  };

  for (int first = 0; first < width; first += S::kLanes) {
    const int lanes = std::min(S::kLanes, width - first);
    // Spare lanes hold the next row, or zeros after the last, and are never stored.
    const auto row = [&](const auto* table, size_t index, size_t rows) INLINE_LAMBDA {
      const size_t start = index * width + first;
      Vec v = {};
      if (start + S::kLanes <= rows * width)
        for (int lane = 0; lane < S::kLanes; ++lane) v[lane] = table[start + lane];
      else
        for (int lane = 0; lane < lanes; ++lane) v[lane] = table[start + lane];
      return v;
    };
    for (int i = 0; i < k * k; ++i) step[i].of = row(call.in[3].as<T>(), i, k * k);
    for (int tip = 0; tip < taxa; ++tip) {
      for (int s = 0; s < k; ++s) cost[tip * k + s].of = row(call.in[1].as<T>(), tip * k + s, size_t(taxa) * k);
      const Mask open = least([&](int s) { return cost[tip * k + s].of; }) < std::numeric_limits<T>::infinity();
      const Mask gap = row(call.in[2].as<uint8_t>(), tip, taxa) > 0;
      nodes[tip].lean = open ? (gap ? Vec{} : S::all(-2)) : S::all(2);
    }
    const auto pull = [&](int node) INLINE_LAMBDA {
      return is_collapsed(node) ? nodes[node].lean : S::min(S::max(nodes[node].lean, S::all(-1)), S::all(1));
    };
    for (int i = 0; i < taxa - 1; ++i) nodes[taxa + i].lean = pull(children[2 * i]) + pull(children[2 * i + 1]);
    nodes[root].applies = nodes[root].lean <= 0;
    Mask regions = -nodes[root].applies;  // true is -1
    for (int i = 2 * (taxa - 1); i--;) {
      Node& node = nodes[children[i]];
      const Mask above = nodes[taxa + i / 2].applies;
      node.applies = is_collapsed(children[i]) ? above : node.lean <= (above ? S::all(1) : S::all(-1));
      regions -= node.applies & ~above;
    }
    const Mask unrooted = row(call.in[4].as<uint8_t>(), 0, 1) == 0;
    for (int i = 0; i < 2 * (taxa - 1); ++i) {
      const int child = children[i], parent = taxa + i / 2;
      const Costs* from = cost + child * k;
      const Mask linked = nodes[child].applies & nodes[parent].applies;
      Vec apart = least([&](int s) { return from[s].of; });
      if (child < taxa) apart = nodes[child].applies ? apart : Vec{};
      for (int s = 0; s < k; ++s) {
        Vec sent = least([&](int t) { return step[s * k + t].of + from[t].of; });
        if (child == root - 1) sent = unrooted ? from[s].of : sent;
        if (is_collapsed(child)) sent = from[s].of;
        Vec& total = cost[parent * k + s].of;
        total = (i & 1 ? total : Vec{}) + (linked ? sent : apart);
      }
    }
    const Vec steps = least([&](int s) { return cost[root * k + s].of; });
    for (int lane = 0; lane < lanes; ++lane) {
      call.out[0].as<T>()[first + lane] = steps[lane];
      call.out[0].as<T>()[width + first + lane] = T(regions[lane]);
    }
  }
}

template <class T>
void sankoff_in(const Call& call) {
  switch (call.in[1].dim(1)) {
    case 3: return sankoff_scores<T, 3>(call);
    case 4: return sankoff_scores<T, 4>(call);
    default: return sankoff_scores<T, 0>(call);
  }
}

}  // namespace

bool sankoff(const Call& call) {
  if (!is_postorder(call.in[0].as<int32_t>(), call.in[1].dim(0))) return false;
  call.in[1].item_bytes == 4 ? sankoff_in<float>(call) : sankoff_in<double>(call);
  return true;
}

}  // namespace jaxphylo
