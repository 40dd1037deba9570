// A time tree as a sweep holds it. It is kept twice, so that a proposal pays only for the nodes that it touches.
#pragma once
#include "call.h"

namespace jaxphylo::dated {

// The inputs are the fields of DatedInputs in kernels/inputs.py.
enum { kChildren, kAges, kLogs, kValues, kMate, kLengths, kCursor, kTotals, kUniforms, kSpan, kPowers, kSteps, kTable, kCodes,
       kNumbers, kEpochs, kPresent, kCentre, kSlope, kCurvature, kRogues, kAgeRows = kRogues + 4, kValueRows, kSides, kKinds, kScreen };
enum Clock { kStrict, kIgr, kIln, kTk02, kGamma, kBrownian };
enum TreePrior { kUniform, kBirthDeath, kFossilized, kCoalescent, kSkygrid, kExponential };
// The places of the codes and of the numbers. Each stack's group follows the first, and the shifts the second.
enum { kClock, kTreePrior, kDiversified, kAllAreTips, kHasOrigin, kConditioned, kHasAncestors, kFirstPopulation, kFirstGroup };
enum { kSampled, kRemoval, kCopies, kFirstShift };
constexpr int kRowSize = 9;
constexpr double kLogTwo = 0.6931471805599453, kLogTau = 1.8378770664093453;
constexpr double kLeastRelaxedLength = 1e-18;  // as in dating/time_prior.py

template <class T>
struct State {
  struct Node {
    T age, expected;
    int parent, child[2];  // the root is its own parent
    bool is_fork, is_flat;  // the second: a sampled ancestor, or the root
    double term, log_expected;
  };
  struct Branch {
    T log, length;
    double amount, term;  // the first is exp(log)
  };

  T age(int node) const { return nodes[node].age; }
  int parent(int node) const { return nodes[node].parent; }
  T duration(int node) const { return age(parent(node)) - age(node); }
  int sibling(int node) const { return nodes[parent(node)].child[0] + nodes[parent(node)].child[1] - node; }
  int ancestor(int one, int other) const {
    while (one != other)
      if (age(one) < age(other) || (age(one) == age(other) && one < other)) one = parent(one);
      else other = parent(other);
    return one;
  }
  Branch& branch(int clock, int node) const { return branches[node * clocks + clock]; }

  Node* nodes;
  Branch* branches;
  T* values;
  int root, clocks;
};

// Between proposals `now` and `next` are equal.
template <class T>
class Tree {
 public:
  explicit Tree(const Call& call)
      : tips(call.in[kChildren].dim(0) + 1), count(2 * tips - 1), relaxed(call.in[kLogs].dim(0)), clocks(std::max(relaxed, 1)),
        value_count(call.in[kValues].dim(0)), nodes_(2 * count), branches_(2 * count * clocks), values_(2 * value_count), is_touched_(count) {
    now = {nodes_.data(), branches_.data(), values_.data(), -1, clocks};
    next = {now.nodes + count, now.branches + count * clocks, now.values + value_count, -1, clocks};
  }

  // Reads the inputs into `next`. Returns false if they are no tree.
  bool load(const Call& call) {
    const int32_t* children = call.in[kChildren].as<int32_t>();
    EACH(node, count) touch(node).parent = node, next.nodes[node].age = call.in[kAges].as<T>()[node];
    EACH(i, count - 1) {
      if (unsigned(children[i]) >= unsigned(count) || next.parent(children[i]) != children[i] || children[i] == tips + i / 2) return false;
      next.nodes[tips + i / 2].child[i % 2] = children[i], next.nodes[children[i]].parent = tips + i / 2;
    }
    EACH(node, count) {
      if (next.parent(node) == node) next.root = node;
      EACH(c, relaxed) next.branch(c, node).log = call.in[kLogs].as<T>()[c * count + node];
    }
    EACH(i, value_count) value(i) = call.in[kValues].as<T>()[i];
    return is_rewired = true, tips >= 3 && int(preorder(next, next.root).size()) == count;
  }

  void store(const Call& call) const {
    EACH(i, count - 1) call.out[kChildren].as<int32_t>()[i] = now.nodes[tips + i / 2].child[i % 2];
    EACH(node, count) {
      call.out[kAges].as<T>()[node] = now.age(node);
      EACH(c, relaxed) call.out[kLogs].as<T>()[c * count + node] = now.branch(c, node).log;
    }
    std::copy_n(now.values, value_count, call.out[kValues].as<T>());
  }

  // A proposal changes `next` only through these.
  typename State<T>::Node& touch(int node) {
    if (!is_touched_[node]) is_touched_[node] = true, touched.push_back(node);
    return next.nodes[node];
  }
  void touch_all() { EACH(node, count) touch(node); }
  T& log(int clock, int node) { return touch(node), next.branch(clock, node).log; }
  T& value(int place) { return has_new_values = true, next.values[place]; }
  void replace_child(int above, int old, int with) {
    touch(above).child[next.nodes[above].child[0] != old] = with;
    touch(with).parent = above, is_rewired = true;
  }
  void make_root(int node) { touch(node).parent = next.root = node; }

  void keep() { settle(next, now); }
  void undo() { settle(now, next); }

  // The list lasts until the next call.
  const std::vector<int>& preorder(const State<T>& s, int top) {
    order_.clear(), order_.push_back(top);
    for (int i = 0; i < int(order_.size()); ++i)
      if (order_[i] >= tips) EACH(side, 2) order_.push_back(int(s.nodes[order_[i]].child[side]));
    return order_;
  }

  // As `unrooted_half_edges` numbers them.
  int upward_half_edge(const State<T>& s, int node) const { return node < tips ? node : 3 * (node == count - 1 ? s.root : node) - 2 * tips; }

  // Calls join(one half-edge, the other, length) for the unrooted branch above a node.
  template <class Join>
  void wire(const State<T>& s, int clock, int node, Join join) const {
    if (node == s.root) return;
    const int above = s.parent(node), other = s.sibling(node);
    const T length = s.branch(clock, node).length;
    if (above == s.root) join(upward_half_edge(s, node), upward_half_edge(s, other), length + s.branch(clock, other).length);
    else join(upward_half_edge(s, node), upward_half_edge(s, above) + 1 + (s.nodes[above].child[0] != node), length);
  }

  const int tips, count, relaxed, clocks, value_count;
  State<T> now, next;
  std::vector<int> touched;
  bool is_rewired = false, has_new_values = false;

 private:
  void settle(const State<T>& from, State<T>& to) {
    for (int node : touched) {
      to.nodes[node] = from.nodes[node], is_touched_[node] = false;
      EACH(c, clocks) to.branch(c, node) = from.branch(c, node);
    }
    if (has_new_values) std::copy_n(from.values, value_count, to.values);
    to.root = from.root, touched.clear(), is_rewired = has_new_values = false;
  }

  std::vector<typename State<T>::Node> nodes_;
  std::vector<typename State<T>::Branch> branches_;
  std::vector<T> values_;
  std::vector<uint8_t> is_touched_;
  std::vector<int> order_;
};

}  // namespace jaxphylo::dated
