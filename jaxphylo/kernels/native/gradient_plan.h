// Where the gradient keeps each node's message and adjoint, so that any tree works within the cache.
//
// On a large tree the nodes form runs that share one set of rooms, and the preorder pass computes
// each run's messages again. Only those that a later run reads have rooms of their own.
#pragma once
#include <algorithm>
#include <cstdint>

#include "scratch.h"

namespace jaxphylo {

class GradientPlan {
 public:
  // With `deep`, a node's step also reads its grandchildren's messages.
  GradientPlan(const int32_t* children, const int* order, int taxa, int categories, size_t message_bytes, bool deep)
      : order(order), keeps_all(size_t(taxa) * categories * message_bytes <= kKeptBytes), children_(children),
        taxa_(taxa), run_(taxa * message_bytes <= 2 * kRunBytes ? taxa : std::max<int>(kRunBytes / message_bytes, 16)) {
    static thread_local Scratch<int> space;
    rank_ = space.reserve(7 * size_t(taxa)), room_ = rank_ + 2 * taxa, adjoint_ = room_ + 2 * taxa;
    assign_rooms(deep);
    shared_ = kept_ * categories;
    rooms = shared_ + (keeps_all ? 0 : run_);
    assign_adjoints(adjoint_ + 2 * taxa);
  }

  size_t room(int node, int c) const { return room_[node] < 0 ? shared_ + ~room_[node] : c * kept_ + room_[node]; }
  int adjoint(int node) const { return adjoint_[node]; }
  int rank(int tip) const { return rank_[tip]; }  // in the order of use
  int run_before(int end) const { return std::max(end - run_, 0); }

  const int* const order;
  const bool keeps_all;
  size_t rooms, adjoints = 1;

 private:
  // Up to a core's share of the last cache, reading a message back beats computing it again.
  static constexpr size_t kKeptBytes = 4 << 20, kRunBytes = 256 << 10;
  int child(int node, int side) const { return children_[2 * (node - taxa_) + side]; }
  int run_of(int node) const { return (taxa_ - 2 - rank_[node]) / run_; }

  void assign_rooms(bool deep) {
    const auto keep = [&](int node) {
      if (node >= taxa_ && room_[node] < 0) room_[node] = kept_++;
    };
    for (int i = 0, tips = 0; i < taxa_ - 1; ++i) {
      const int node = order[i];
      rank_[node] = i, room_[node] = ~(i % run_);
      if (keeps_all || i == taxa_ - 2) keep(node);
      for (int side = 0; side < 2; ++side) {
        const int below = child(node, side);
        if (below < taxa_) {
          rank_[below] = tips++;
        } else if (!keeps_all && run_of(below) != run_of(node)) {
          keep(below);
          if (deep) keep(child(below, 0)), keep(child(below, 1));
        }
      }
    }
  }

  // Adjoints are read once, so a few reused slots keep them in the first-level cache.
  void assign_adjoints(int* unused) {
    adjoint_[2 * taxa_ - 2] = 0;
    for (int i = taxa_ - 2, depth = 0; i >= 0; --i) {
      for (int side = 0; side < 2; ++side)
        if (child(order[i], side) >= taxa_) adjoint_[child(order[i], side)] = depth ? unused[--depth] : adjoints++;
      unused[depth++] = adjoint_[order[i]];
    }
  }

  const int32_t* children_;
  const int taxa_, run_;
  size_t kept_ = 0, shared_;
  int *rank_, *room_, *adjoint_;
};

}  // namespace jaxphylo
