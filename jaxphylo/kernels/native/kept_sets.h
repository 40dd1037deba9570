// The costs of `insertion_costs` on a large tree, without a pass of joins for each cut.
//
// Fitch's sets are kept for every direction. A cut or a rearrangement alters them only nearby, so
// changes are followed outwards until a set comes out as it was (Gladstein 1997).
#pragma once
#include <limits>

#include "pool.h"
#include "screen.h"
#include "topology.h"

namespace jaxphylo {

class KeptSets {
 public:
  // `screen` is its arrays. `edges` may change between calls of `offer`.
  KeptSets(HalfEdges edges, const Array* screen) : edges_(edges), screen_(screen) { EACH(chunk, screen[1].dim(0)) rows_ += screen[1].as<int32_t>()[chunk]; }

  // Calls take(half_edge, cost) for each other place that costs at most limit_of(the present cost).
  // It returns false, and does nothing, on a tree so small that changes reach most of it.
  template <class Limit, class Take>
  bool offer(int cut, Limit limit_of, Take take) {
    return edges_.taxa >= kLeastTaxa && with_screen(screen_, [&](const auto& screen) {
      catch_up(screen);
      const Plane* const subtree = behind(screen, edges_.mate[cut]);
      const float limit = limit_of(screen.cost(behind(screen, cut), subtree, std::numeric_limits<float>::infinity()));
      const auto consider = [&](int half_edge, const Plane* set) {
        if (const float cost = screen.cost(set, subtree, limit); cost <= limit) take(half_edge, cost);
      };
      ++query_, near_places(screen, cut, consider), far_places(cut, consider);
      return true;
    });
  }

 private:
  static constexpr int kLeastTaxa = 96, kFetchAhead = 8;
  struct Space {
    Scratch<PlaneBox> sets;
    std::vector<PlaneBox> spare;
  };
  struct Visit {
    int half_edge, set;
  };

  // The set of the subtree that holds this half-edge's node, and that of a branch taken as the root.
  template <class Screen>
  const Plane* behind(const Screen& screen, int half_edge) const {
    return edges_.is_tip(half_edge) ? screen.tips + size_t(half_edge) * screen.tip_rows : inner(half_edge);
  }
  Plane* inner(int half_edge) const { return sets_ + size_t(half_edge - edges_.taxa) * rows_; }
  int name_of(int half_edge) const { return std::min(half_edge, edges_.mate[half_edge]); }
  Plane* branch(int half_edge) const { return sets_ + size_t(3 * edges_.taxa + name_of(half_edge)) * rows_; }
  bool are_equal(const Plane* one, const Plane* other) const { return !std::memcmp(one, other, rows_ * sizeof(Plane)); }
  Plane* spare(int number) const { return &space_->spare[size_t(number) * rows_].bits; }

  template <class Screen>
  void join_at(const Screen& screen, int half_edge, Plane* out) const {
    const int once = edges_.turn(half_edge);
    screen.join(behind(screen, edges_.mate[once]), behind(screen, edges_.mate[edges_.turn(once)]), out);
  }
  template <class Screen>
  void join_branch(const Screen& screen, int half_edge) const {
    screen.join(behind(screen, half_edge), behind(screen, edges_.mate[half_edge]), branch(half_edge));
  }

  // Lists the branches in preorder from the first tip, each by its lower half-edge.
  void list_branches() {
    lower_.clear(), ends_.resize(2 * edges_.taxa - 3), places_.resize(edges_.half_edges());
    for (waiting_.assign(1, edges_.mate[0]); !waiting_.empty();) {
      const int own = waiting_.back();
      waiting_.pop_back(), places_[own] = places_[edges_.mate[own]] = lower_.size(), lower_.push_back(own);
      if (!edges_.is_tip(own)) waiting_.push_back(edges_.mate[edges_.turn(own)]), waiting_.push_back(edges_.mate[edges_.turn(edges_.turn(own))]);
    }
    for (int i = lower_.size(); i--;) ends_[i] = edges_.is_tip(lower_[i]) ? i + 1 : ends_[ends_[i + 1]];
  }

  template <class Screen>
  void catch_up(const Screen& screen) {
    const int32_t* const mate = edges_.mate;
    if (!mates_.empty() && std::equal(mates_.begin(), mates_.end(), mate)) return;
    list_branches();
    if (mates_.empty()) {
      sets_ = &space_->sets.reserve(size_t(7) * edges_.taxa * rows_)->bits, space_->spare.resize(rows_);
      seen_in_.resize(edges_.half_edges()), is_waiting_.resize(edges_.half_edges());
      for (int i = lower_.size(); i--;)
        if (!edges_.is_tip(lower_[i])) join_at(screen, lower_[i], inner(lower_[i]));
      for (int own : lower_) {
        if (!edges_.is_tip(mate[own])) join_at(screen, mate[own], inner(mate[own]));
        join_branch(screen, own);
      }
    }
    // A half-edge waits if the set that arrives through it has changed.
    const auto wait = [&](int half_edge) {
      if (!std::exchange(is_waiting_[half_edge], true)) waiting_.push_back(half_edge);
    };
    EACH(half_edge, int(mates_.size())) if (mates_[half_edge] != mate[half_edge]) wait(half_edge);
    for (size_t next = 0; next < waiting_.size(); ++next) {
      const int own = waiting_[next];
      is_waiting_[own] = false, join_branch(screen, own);
      for (int onward = edges_.turn(own); !edges_.is_tip(own) && onward != own; onward = edges_.turn(onward)) {
        join_at(screen, onward, spare(0));
        if (!are_equal(spare(0), inner(onward))) std::memcpy(inner(onward), spare(0), rows_ * sizeof(Plane)), wait(mate[onward]);
      }
    }
    mates_.assign(mate, mate + edges_.half_edges());
  }

  // Those whose sets differ once the subtree is cut off.
  template <class Screen, class Consider>
  void near_places(const Screen& screen, int cut, Consider consider) {
    const int32_t* const mate = edges_.mate;
    const auto room_for = [&](size_t sets) { space_->spare.resize(std::max(space_->spare.size(), sets * rows_)); };
    const int ends[2] = {edges_.turn(cut), edges_.turn(edges_.turn(cut))};
    room_for(3), visits_.clear();
    EACH(side, 2) {
      std::memcpy(spare(1 + side), behind(screen, mate[ends[1 - side]]), rows_ * sizeof(Plane));
      seen_in_[places_[ends[side]]] = query_, visits_.push_back({mate[ends[side]], 1 + side});
    }
    for (size_t next = 0; next < visits_.size(); ++next) {
      const auto [own, arriving] = visits_[next];
      if (edges_.is_tip(own) || are_equal(spare(arriving), behind(screen, mate[own]))) continue;
      room_for(visits_.size() + 3);
      const int others[2] = {edges_.turn(own), edges_.turn(edges_.turn(own))};
      EACH(side, 2) {
        const int onward = others[side], set = visits_.size() + 1;
        screen.join(spare(arriving), behind(screen, mate[others[1 - side]]), spare(set));
        screen.join(spare(set), behind(screen, mate[onward]), spare(0)), consider(onward, spare(0));
        seen_in_[places_[onward]] = query_, visits_.push_back({mate[onward], set});
      }
    }
  }

  // A place is named by its half-edge nearer to the cut, which is the lower one only above the cut.
  template <class Consider>
  void far_places(int cut, Consider consider) const {
    const int place = places_[cut], count = lower_.size();
    const auto scan = [&](int first, int last) {
      for (int i = first; i < last; ++i) {
        const Plane* const ahead = branch(lower_[std::min(i + kFetchAhead, count - 1)]);
        __builtin_prefetch(ahead), __builtin_prefetch(ahead + 2);
        if (seen_in_[i] != query_) consider(i < place && ends_[i] > place ? lower_[i] : edges_.mate[lower_[i]], branch(lower_[i]));
      }
    };
    if (lower_[place] == cut) scan(place + 1, ends_[place]);
    else scan(0, place), scan(ends_[place], count);
  }

  const HalfEdges edges_;
  const Array* const screen_;
  const Borrowed<Space> space_;
  Plane* sets_ = nullptr;
  int rows_ = 0, query_ = 0;
  std::vector<int32_t> mates_;  // of the tree that the sets are for
  std::vector<int> lower_, ends_, places_, seen_in_, waiting_;
  std::vector<char> is_waiting_;
  std::vector<Visit> visits_;
};

}  // namespace jaxphylo
