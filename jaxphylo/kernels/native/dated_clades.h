// Where a time tree's constrained clades lie: the twin of `calibrated_nodes` in dating/time_prior.py.
#pragma once
#include "dated_tree.h"

namespace jaxphylo::dated {

enum { kPlain, kCalibrated, kForbidden };

template <class T>
class Clades {
 public:
  Clades(const Call& call, Tree<T>& tree)
      : count(call.in[kKinds].dim(0)), kinds(call.in[kKinds].as<int32_t>()), tops(count), old_tops(count), tree_(tree),
        sums_(size_t(tree.count) * 2 * count), is_stale_(tree.count) {
    std::copy_n(call.in[kSides].as<int32_t>(), tree.tips * 2 * count, sums_.data());
  }

  // Follows a change of topology, and returns whether the tree has just the right clades.
  bool follow() {
    if (!count) return true;
    const State<T>& s = tree_.next;
    for (int node : tree_.touched)
      for (int at = node < tree_.tips ? s.parent(node) : node; !is_stale_[at]; at = s.parent(at)) is_stale_[at] = true;
    add_up(s);
    bool is_kept = true;
    EACH(clade, count) {
      if (tops[clade] && !is_stale_[tops[clade]]) continue;
      const int *column = sums_.data() + 2 * clade, width = 2 * count;
      int top = s.root;
      for (int side = 0; side < 2 && top >= tree_.tips; ++side)
        if (const int child = s.nodes[top].child[side]; column[child * width] == column[top * width]) top = child, side = -1;
      tops[clade] = top, is_kept &= !column[top * width + 1] != (kinds[clade] == kForbidden);
    }
    return is_kept;
  }

  void settle(bool is_accepted) {
    if (stale_.empty()) return;
    if (!is_accepted) add_up(tree_.now);
    for (int node : stale_) is_stale_[node] = false;
    stale_.clear();
    if (is_accepted) std::copy_n(tops.data(), count, old_tops.data());
    else std::copy_n(old_tops.data(), count, tops.data());
  }

  const int count;
  const int32_t* const kinds;
  std::vector<int> tops, old_tops;

 private:
  // Counts the tips inside and outside each clade, below the stale nodes. They are the same nodes in both trees.
  void add_up(const State<T>& s) {
    stale_.clear(), stale_.push_back(s.root);
    for (int i = 0; i < int(stale_.size()); ++i)
      EACH(side, 2) if (const int child = s.nodes[stale_[i]].child[side]; is_stale_[child]) stale_.push_back(child);
    for (int i = stale_.size(); i--;) {
      const int node = stale_[i], *pair = s.nodes[node].child, width = 2 * count;
      EACH(j, width) sums_[node * width + j] = sums_[pair[0] * width + j] + sums_[pair[1] * width + j];
    }
  }

  Tree<T>& tree_;
  std::vector<int> sums_, stale_;
  std::vector<uint8_t> is_stale_;
};

}  // namespace jaxphylo::dated
