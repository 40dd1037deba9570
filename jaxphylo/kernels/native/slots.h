// Room for only some of a tree's messages. The others are computed again whenever they are needed.
#pragma once
#include "standard.h"

namespace jaxphylo {

// A clock hand looks for a slot to take over. It spares one the more often, the larger its subtree,
// which is what would have to be computed again (GreedyDual; Young 1994).
class Slots {
 public:
  // With a slot for each node, each has its own for good.
  void reset(int slots, int nodes) {
    is_short = slots && slots < nodes;
    if (is_short) slots_.resize(slots), least_tips_ = nodes / slots + 2;
  }

  void give(int slot, int node) { slots_[slot].node = node; }

  // What one plan uses is safe until the next begins.
  void begin_plan() { ++plan_, used_ = 0; }
  void use(int slot, int tips) {
    Slot& own = slots_[slot];
    used_ += own.used_in != plan_, own.used_in = plan_;
    for (own.credit = 0; tips; tips /= 2) ++own.credit;
  }

  // Returns a slot for a node with so many tips below it, or -1. Another node may lose it.
  template <class Nodes>
  int take(Nodes& nodes, int node, int tips) {
    if (tips < least_tips_ || used_ == int(slots_.size())) return -1;
    for (;; hand_ = (hand_ + 1) % slots_.size()) {
      Slot& slot = slots_[hand_];
      if (slot.used_in == plan_ || (slot.node >= 0 && nodes[slot.node].fresh && slot.credit-- > 0)) continue;
      if (slot.node >= 0) nodes[slot.node].slot = -1;
      return give(hand_, node), use(hand_, tips), hand_;
    }
  }

  bool is_short = false;

 private:
  struct Slot {
    int node = -1, credit = 0;
    int64_t used_in = -1;
  };
  std::vector<Slot> slots_;
  int hand_ = 0, used_ = 0, least_tips_ = 0;
  int64_t plan_ = 0;
};

}  // namespace jaxphylo
