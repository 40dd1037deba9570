// The likelihood of a time tree during a sweep: by pruning, or by its quadratic approximation.
#pragma once
#include "chain.h"
#include "dated_tree.h"

namespace jaxphylo::dated {

// The chain of some stacks that follow one clock. Its tree leaves out the taxa that they do not have,
// so a fossil can move without any work on the DNA, for as long as the other taxa's distances stay.
template <class T>
class Group {
 public:
  // `present` is the group's clock, and then a flag for each taxon.
  Group(const Call& whole, Tree<T>& tree, int number, const int32_t* present)
      : tree_(tree), clock_(present[0]), places_(tree.count, -1), proposed_places_(tree.count), taxa_(number_tips(present + 1)), mate_(4 * taxa_ - 6),
        lengths_(4 * taxa_ - 6), records_(6 * taxa_, T(-1)), totals_(2 * whole.in[kTotals].dim(0)),
        chain_(narrowed(whole, number), whole.in[kTotals].dim(0), mate_.data(), lengths_.data(), mate_.size(), true, &space_) {}

  bool begin() {
    const auto join = [&](int one, int other, T length) { mate_[one] = other, mate_[other] = one, lengths_[one] = lengths_[other] = length; };
    if (is_whole()) {
      EACH(node, tree_.count) tree_.wire(tree_.now, clock_, node, join);
    } else {
      EACH(i, taxa_ - 2) spare_places_.push_back(i);
      chain_.take_rows(rows_.data(), tree_.tips), subtrees_.resize(tree_.count), wire_present(join);
    }
    return chain_.open() && (score(0), keep(), true);
  }

  // Edits the chain to follow the proposal. Returns whether it changed.
  bool follow() {
    const State<T>&now = tree_.now, &next = tree_.next;
    const auto join = [&](int one, int other, T length) { chain_.join(one, other, length); };
    if (is_whole() && next.root != now.root) {
      EACH(node, tree_.count) tree_.wire(next, clock_, node, join);
      return chain_.is_edited();
    }
    bool has_changed = tree_.is_rewired;
    for (int node : tree_.touched) {
      if (!tree_.is_rewired && next.branch(clock_, node).length == now.branch(clock_, node).length) continue;
      if (is_whole()) tree_.wire(next, clock_, node, join);
      has_changed = true;
    }
    // A sum of lengths may differ by its rounding alone.
    if (has_changed && !is_whole())
      wire_present([&](int one, int other, T length) {
        if (mate_[one] != other || std::abs(length - lengths_[one]) > kRounding * length) chain_.join(one, other, length);
      });
    return chain_.is_edited();
  }

  // Returns the gain in log-likelihood. The work is least if the edits are near this node.
  double score(int node) {
    const State<T>& s = tree_.next;
    int near = node < tree_.tips ? s.parent(node) : node;
    if (is_whole() && near == s.root) near = std::max(s.nodes[near].child[0], s.nodes[near].child[1]);
    while (!is_whole() && proposed_places_[near] < 0 && near != s.root) near = s.parent(near);
    proposed_ = 0;
    for (const Score& own : chain_.score(is_whole() ? tree_.upward_half_edge(s, near) : taxa_ + 3 * std::max(proposed_places_[near], 0))) proposed_ += own.value;
    return is_scored_ = true, proposed_ - total_;
  }

  void keep() {
    if (std::exchange(is_scored_, false)) chain_.keep(), chain_.write_totals(totals_.data()), total_ = proposed_;
    if (std::exchange(has_new_places_, false)) std::copy_n(proposed_places_.data(), tree_.count, places_.data());
  }
  void undo() { chain_.undo(), is_scored_ = has_new_places_ = false; }
  const T* totals() const { return totals_.data(); }

 private:
  static constexpr T kRounding = sizeof(T) == 4 ? 2e-6 : 4e-15;
  // What a subtree has of the group's tree: its top's half-edge or -1, its first tip, and the length up to here.
  struct Subtree {
    int half_edge, first, count;
    double length;
  };

  bool is_whole() const { return taxa_ == tree_.tips; }
  int number_tips(const int32_t* present) {
    EACH(tip, tree_.tips) if (present[tip]) places_[tip] = rows_.size(), rows_.push_back(tip);
    return rows_.size();
  }

  Call narrowed(const Call& whole, int number) {
    const int stacks = whole.options;
    const Array* const first = whole.in + whole.inputs - (1 + kBlockInputs) * stacks - 1;
    out_.push_back({(char*)records_.data(), nullptr, sizeof(T), 0});
    EACH(stack, stacks) {
      if (whole.in[kCodes].as<int32_t>()[kFirstGroup + stack] != number) continue;
      EACH(i, kBlockInputs) in_.push_back(first[stack * kBlockInputs + i]);
      out_.push_back(whole.out[whole.results - stacks + stack]);
    }
    for (const Array& array : out_) in_.push_back(array);
    return {in_.data(), out_.data(), int(in_.size()), int(out_.size()), int(out_.size()) - 1, whole.item};
  }

  // A node that joins two of the group's subtrees keeps its place for as long as it does, and so its partial.
  template <class Join>
  void wire_present(Join join) {
    const State<T>& s = tree_.next;
    const std::vector<int>& order = tree_.preorder(s, s.root);
    std::copy_n(places_.data(), tree_.count, proposed_places_.data()), has_new_places_ = true;
    const auto is_inner = [&](int node) {
      return subtrees_[s.nodes[node].child[0]].count && subtrees_[s.nodes[node].child[1]].count && subtrees_[node].count < taxa_;
    };
    for (int i = tree_.count; i--;) {
      const int node = order[i], *pair = s.nodes[node].child;
      subtrees_[node].count = node < tree_.tips ? places_[node] >= 0 : subtrees_[pair[0]].count + subtrees_[pair[1]].count;
      if (node >= tree_.tips && places_[node] >= 0 && !is_inner(node)) spare_places_.push_back(std::exchange(proposed_places_[node], -1));
    }
    for (int i = tree_.count; i--;) {
      const int node = order[i];
      Subtree& own = subtrees_[node];
      if (!own.count) continue;
      if (node < tree_.tips) {
        own = {places_[node], node, 1, 0};
      } else if (Subtree one = subtrees_[s.nodes[node].child[0]], other = subtrees_[s.nodes[node].child[1]]; !one.count || !other.count) {
        own = one.count ? one : other;
      } else if (own.count == taxa_) {
        return join(one.half_edge, other.half_edge, T(one.length + other.length));
      } else {
        if (other.first < one.first) std::swap(one, other);
        if (proposed_places_[node] < 0) proposed_places_[node] = spare_places_.back(), spare_places_.pop_back();
        own = {taxa_ + 3 * proposed_places_[node], one.first, own.count, 0};
        join(one.half_edge, own.half_edge + 1, T(one.length)), join(other.half_edge, own.half_edge + 2, T(other.length));
      }
      own.length += s.branch(clock_, node).length;
    }
  }

  Tree<T>& tree_;
  const int clock_;
  std::vector<int> rows_, places_, proposed_places_, spare_places_;
  const int taxa_;
  std::vector<int32_t> mate_;
  std::vector<T> lengths_, records_, totals_;
  std::vector<Array> in_, out_;
  std::vector<Subtree> subtrees_;
  Scratch<T> space_;
  Chain<T> chain_;
  double total_ = 0, proposed_ = 0;
  bool is_scored_ = false, has_new_places_ = false;
};

// The twin of `Quadratic` in mcmc/moves/approximate.py, for one clock.
template <class T>
class Quadratic {
 public:
  Quadratic(const Call& call, const Tree<T>& tree, int clock)
      : tree_(tree), clock_(clock), count_(tree.count), curvature_(call.in[kCurvature].item(clock).as<T>()), roots_(count_), slopes_(count_) {
    EACH(node, count_) roots_[node] = call.in[kCentre].item(clock).as<T>()[node], slopes_[node] = call.in[kSlope].item(clock).as<T>()[node];
    EACH(node, count_) note(tree.now, node);
    keep();
  }

  double gain() {
    const State<T>& s = tree_.next;
    bool has_root = false;
    for (int node : tree_.touched)
      if (s.parent(node) != s.root) note(s, node);
      else has_root = true;
    if (has_root) note(s, s.nodes[s.root].child[0]);
    double gain = 0;
    for (const Change& one : changes_) {
      double bend = 0;
      for (const Change& other : changes_) bend += curvature_[size_t(one.node) * count_ + other.node] * other.step;
      gain += one.step * (slopes_[one.node] - bend / 2);
    }
    return gain;
  }

  void keep() {
    for (const Change& own : changes_) {
      roots_[own.node] = own.root;
      const T* const row = curvature_ + size_t(own.node) * count_;
      EACH(node, count_) slopes_[node] -= row[node] * own.step;
    }
    undo();
  }
  void undo() { changes_.clear(); }

 private:
  struct Change {
    int node;
    double root, step;
  };
  // The root's first branch stands for both.
  void note(const State<T>& s, int node) {
    const bool is_at_root = s.parent(node) == s.root;
    if (is_at_root && node != s.nodes[s.root].child[0]) return;
    const double root = std::sqrt(double(s.branch(clock_, node).length) + (is_at_root ? s.branch(clock_, s.sibling(node)).length : 0));
    if (root != roots_[node]) changes_.push_back({node, root, root - roots_[node]});
  }

  const Tree<T>& tree_;
  const int clock_, count_;
  const T* const curvature_;
  std::vector<double> roots_, slopes_;
  std::vector<Change> changes_;
};

}  // namespace jaxphylo::dated
