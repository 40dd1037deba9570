// A tree that is cut at one branch, and the Fitch costs of the ways to rejoin it.
#pragma once
#include <algorithm>
#include <limits>

#include "screen.h"
#include "topology.h"

namespace jaxphylo {

constexpr float kNever = std::numeric_limits<float>::infinity();

struct Reconnection {
  float rank, change;
  int near, far;
  bool operator<(const Reconnection& other) const { return rank < other.rank; }
};

template <class Screen>
class Cut {
 public:
  // A part's branches. The first is where it was attached; the others are named by their half-edge
  // nearer to the cut, and `side` tells through which of the cut node's other half-edges they lie.
  struct Part {
    int count;
    int *half_edges, *side;
    Plane* sets;
  };

  // One serves any number of cuts, while `edges` changes.
  Cut(HalfEdges edges, const Screen& screen) : edges(edges), screen_(screen) {
    static thread_local Scratch<PlaneBox> planes;
    static thread_local Scratch<int> indices;
    static thread_local Scratch<Slot> table;
    static thread_local Scratch<Visit> visits;
    const size_t taxa = edges.taxa, rows = screen.rows;
    Plane* const down = &planes.reserve((4 * taxa + 1) * rows)->bits;
    spare_ = down + taxa * rows, order_ = visits.reserve(taxa + 2), half_edges_ = table.reserve(edges.half_edges());
    open_ = indices.reserve(6 * taxa);
    all_ = {0, open_ + 2 * taxa, open_ + 4 * taxa, spare_ + (taxa + 1) * rows};
    EACH(tip, edges.taxa) half_edges_[tip] = {const_cast<Plane*>(screen.tips) + tip * size_t(screen.tip_rows), spare_, {tip, tip}};
    for (int node = 0, first = taxa; node < edges.taxa - 2; ++node, first += 3)
      EACH(i, 3) half_edges_[first + i] = {down + node * rows, spare_ + (node + 1) * rows, {first + (i + 1) % 3, first + (i + 2) % 3}};
  }

  // The parts on this half-edge's side and beyond it; unless `both`, the second has only its present
  // attachment. A count of 0 is failure.
  std::array<Part, 2> parts(int half_edge, bool both) {
    if (unsigned(half_edge) >= unsigned(edges.half_edges())) return {};
    const Part near = fill(all_, half_edge, true, edges.taxa - 2);
    const Part rest{0, near.half_edges + near.count, near.side + near.count, near.sets + size_t(near.count) * screen_.rows};
    return {near, fill(rest, edges.mate[half_edge], both, edges.taxa - 2 - near.count / 2)};
  }

  // Ranks the reconnections other than the present one by change in cost plus both half-edges' handicaps.
  // `best` gets those below the limit, and then the present one with an infinite change.
  bool rank(int half_edge, const float* handicap, float limit, bool tbr, Reconnection* best, int wanted) {
    const std::array<Part, 2> both = parts(half_edge, true);
    const Part near = both[0], far = both[1];
    const Screen screen = screen_;  // a copy, which no store to a plane can change
    const int rows = screen.rows;
    if (!near.count || !far.count) return false;
    std::fill_n(best, wanted, Reconnection{limit, kNever, near.half_edges[0], far.half_edges[0]});
    const bool flip = near.count > far.count;
    const Part outer = flip ? far : near, inner = flip ? near : far;
    const float present = screen.cost(near.sets, far.sets, kNever);
    const int rootings = tbr ? outer.count : 1;

    // No rooting of the smaller part costs less at a branch than the union of them all does.
    Plane* const any = spare_;
    int *const open = open_, count = 0;
    float best_handicap = kNever;
    EACH(s, rows) any[s] = Plane{};  // a template would forget that planes may be unaligned
    for (int i = 0; i < rootings; ++i) {
      for (int row = 0; row < rows; ++row) any[row] |= outer.sets[size_t(i) * rows + row];
      best_handicap = std::min(best_handicap, handicap[outer.half_edges[i]]);
    }
    for (int j = 0; j < inner.count; ++j) {
      const float bound = limit - (best_handicap - present + handicap[inner.half_edges[j]]);
      open[count] = j, count += screen.cost(any, inner.sets + size_t(j) * rows, bound) < bound || !j;
    }

    for (int i = 0; i < outer.count; ++i) {
      const Plane* set = outer.sets + size_t(i) * rows;
      const float shift = handicap[outer.half_edges[i]] - present;
      for (int at = i == 0, end = i < rootings ? count : 1; at < end; ++at) {
        const int j = open[at];
        const float extra = shift + handicap[inner.half_edges[j]], bound = best[0].rank - extra;
        const float found = screen.cost(set, inner.sets + size_t(j) * rows, bound);
        if (found >= bound) continue;
        std::pop_heap(best, best + wanted);
        best[wanted - 1] = {found + extra, found - present, near.half_edges[flip ? j : i], far.half_edges[flip ? i : j]};
        std::push_heap(best, best + wanted);
      }
    }
    std::sort_heap(best, best + wanted);
    return true;
  }

  const HalfEdges edges;

 private:
  struct Slot {
    Plane *down, *up;  // its node's sets: of what lies beyond the node, and of all the rest
    int others[2];
  };
  struct Visit {
    int half_edge, side;
  };

  // Breadth first, so that neighbouring joins seldom wait for each other, and with no branch to guess.
  Part fill(Part part, int end, bool whole, int most_nodes) const {
    const Screen screen = screen_;
    const int32_t* const mate = edges.mate;
    const Slot* const half_edges = half_edges_;
    Visit* const order = order_;
    const int taxa = edges.taxa, rows = screen.rows;
    const auto below = [=](int half_edge, int i) INLINE_LAMBDA -> const Slot& { return half_edges[mate[half_edges[half_edge].others[i]]]; };
    part.count = 1, part.half_edges[0] = end, part.side[0] = 0;
    if (end < taxa) return std::memcpy(part.sets, half_edges[end].down, rows * sizeof(Plane)), part;

    int count = 0;
    const auto visit = [&](int half_edge, int side) INLINE_LAMBDA { order[count] = {half_edge, side}, count += half_edge >= taxa; };
    EACH(i, 2) visit(mate[half_edges[end].others[i]], i + 1);
    for (int at = 0; at < count; ++at) {
      if (count >= most_nodes) return {};
      EACH(i, 2) visit(mate[half_edges[order[at].half_edge].others[i]], order[at].side);
    }
    for (int at = count; at--;) screen.join(below(order[at].half_edge, 0).down, below(order[at].half_edge, 1).down, half_edges[order[at].half_edge].down);
    screen.join(below(end, 0).down, below(end, 1).down, part.sets);
    if (!whole) return part;

    EACH(i, 2) std::memcpy(below(end, i).up, below(end, 1 - i).down, rows * sizeof(Plane));
    EACH(at, count) {
      const Slot own = half_edges[order[at].half_edge], far[2] = {half_edges[mate[own.others[0]]], half_edges[mate[own.others[1]]]};
      EACH(i, 2) {
        screen.join(own.up, far[1 - i].down, far[i].up);
        screen.join(far[i].up, far[i].down, part.sets + size_t(part.count) * rows);
        part.half_edges[part.count] = own.others[i], part.side[part.count++] = order[at].side;
      }
    }
    return part;
  }

  const Screen screen_;
  Slot* half_edges_;
  Visit* order_;
  Plane* spare_;
  int* open_;
  Part all_;
};

}  // namespace jaxphylo
