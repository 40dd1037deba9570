// The two index layouts of a tree; docs/architecture.md describes both.
#pragma once
#include "scratch.h"
#include "standard.h"

namespace jaxphylo {

inline bool is_postorder(const int32_t* children, int taxa) {
  unsigned bad = 0;
  for (int i = 0; i < 2 * (taxa - 1); ++i) bad |= unsigned(children[i]) >= unsigned(taxa + i / 2);
  return !bad;
}

// Returns the inner nodes depth first, each larger subtree before its sibling, or null if `children`
// is no tree. In this order at most log2(taxa) partials wait to be read, so they stay in cache.
inline const int* depth_first(const int32_t* children, int taxa) {
  if (!is_postorder(children, taxa)) return nullptr;
  static thread_local Scratch<int> space;
  int *order = space.reserve(5 * size_t(taxa)), *tips = order + taxa, *place = tips + 2 * taxa;
  const int top = 2 * taxa - 2;
  std::fill_n(tips, taxa, 1);
  std::fill_n(place, top, 0);
  for (int i = 0; i < top; ++i)
    if (place[children[i]]++) return nullptr;
  for (int i = 0; i < taxa - 1; ++i) tips[taxa + i] = tips[children[2 * i]] + tips[children[2 * i + 1]];
  place[top] = taxa - 2;
  for (int node = top; node >= taxa; --node) {
    const int32_t* pair = children + 2 * (node - taxa);
    const bool side = tips[pair[0]] < tips[pair[1]];
    order[place[node]] = node;
    place[pair[!side]] = place[node] - 1;
    place[pair[side]] = place[node] - tips[pair[!side]];
  }
  return order;
}

// Tips own half-edges 0 to taxa - 1; each inner node owns three more. `mate` pairs the half-edges.
struct HalfEdges {
  const int32_t* mate;
  int taxa;

  static int taxa_of(int half_edges) { return (half_edges + 6) / 4; }
  // Padding, whose mate is -1, may follow a tree's half-edges; see trees/padding.py.
  static int in_use(const int32_t* mate, int room) {
    while (room > 6 && mate[room - 1] == -1 && mate[room - 4] == -1) room -= 4;
    return room;
  }
  int half_edges() const { return 4 * taxa - 6; }
  bool is_tip(int half_edge) const { return half_edge < taxa; }
  int inner(int half_edge) const { return unsigned(half_edge - taxa) / 3; }
  int node(int half_edge) const { return is_tip(half_edge) ? half_edge : taxa + inner(half_edge); }
  int turn(int half_edge) const { return unsigned(half_edge - taxa) % 3 == 2 ? half_edge - 2 : half_edge + 1; }

  bool in_range() const {
    unsigned bad = 0;
    for (int half_edge = 0; half_edge < half_edges(); ++half_edge) bad |= unsigned(mate[half_edge]) >= unsigned(half_edges());
    return !bad;
  }

  // Appends the inner half-edges that face `top` from its subtree, each before those below it.
  // Returns the new count, or -1 on meeting a cycle. `order` and `stack` hold `taxa` items.
  int preorder(int top, int* order, int count, int* stack) const {
    int depth = 0;
    stack[0] = top, depth += !is_tip(top);
    while (depth) {
      if (count < 0 || count >= taxa - 2) return -1;
      const int half_edge = order[count++] = stack[--depth], next = turn(half_edge);
      const int left = mate[next], right = mate[turn(next)];
      stack[depth] = left, depth += !is_tip(left);
      stack[depth] = right, depth += !is_tip(right);
    }
    return count;
  }

  // Gives the joins of the tree rooted at a half-edge's branch, and the half-edge by which each node but the
  // root faces its parent. `space` holds 6 taxa items.
  bool postorder(int root, int32_t* children, int32_t* facing, int* space) const {
    int *const order = space, *const number = space + 2 * taxa;
    if (preorder(root, order, preorder(mate[root], order, 0, order + taxa), order + taxa) != taxa - 2) return false;
    for (int tip = 0; tip < taxa; ++tip) number[tip] = facing[tip] = tip;
    for (int i = 0; i < taxa - 2; ++i) {
      const int half_edge = order[taxa - 3 - i], next = turn(half_edge);
      children[2 * i] = number[mate[next]], children[2 * i + 1] = number[mate[turn(next)]];
      number[half_edge] = taxa + i, facing[taxa + i] = half_edge;
    }
    children[2 * taxa - 4] = number[root], children[2 * taxa - 3] = number[mate[root]];
    return true;
  }
};

}  // namespace jaxphylo
