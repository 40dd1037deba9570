// The twin of dating/time_prior.py. It adds up only the terms that a proposal changes.
#pragma once
#include "dated_birth_death.h"
#include "dated_ranks.h"

namespace jaxphylo::dated {

template <class T>
class Prior {
 public:
  Prior(const Call& call, Tree<T>& tree)
      : codes(call.in[kCodes].as<int32_t>()), clock(codes[kClock]), age_rows(call.in[kAgeRows].as<T>()), value_rows(call.in[kValueRows].as<T>()),
        clades(call, tree), tree_(tree), is_ranked_(codes[kTreePrior] != kBirthDeath && codes[kTreePrior] != kFossilized),
        birth_death_(call, tree), ranks_(call, tree, clades) {}

  bool is_independent() const { return clock == kIgr || clock == kIln || clock == kGamma; }
  bool may_be_ancestor(int node) const { return codes[kHasAncestors] && birth_death_.is_fossil(node); }

  double log_variance(double expected, double variance, double parent_log) const {
    if (clock == kBrownian) return variance * expected;
    return std::log1p(clock == kTk02 ? variance * expected * std::exp(-2 * parent_log) : variance);
  }

  // Takes up a tree that was just loaded. Returns false if it is not allowed.
  bool begin() {
    tree_.now.root = tree_.next.root;
    if (!arrange(true) || !clades.follow()) return false;
    of_rates(true);
    if (is_ranked_) ranks_.begin();
    else birth_death_.follow(true), birth_death_.settle(true);
    clades.settle(true), tree_.keep();
    return true;
  }

  // Completes the proposed tree, and returns the log ratio of the priors. With `holds_rates`, the lengths follow the durations.
  double follow(bool may_change_ancestors, bool holds_rates) {
    const State<T>&now = tree_.now, &next = tree_.next;
    if (!arrange(may_change_ancestors) || (tree_.is_rewired && !clades.follow())) return -INFINITY;
    double change = of_rows();
    if (!(change > -INFINITY)) return -INFINITY;
    if (holds_rates)
      for (int node : tree_.touched)
        if (const T before = now.nodes[node].expected, after = next.nodes[node].expected; before != after)
          EACH(c, tree_.relaxed) next.branch(c, node).log += std::log(after / before);
    change += of_rates(false), has_followed_ = true;
    change += is_ranked_ ? ranks_.follow() : birth_death_.follow(false);
    return std::isfinite(change) ? change : -INFINITY;
  }

  void settle(bool is_accepted) {
    if (std::exchange(has_followed_, false)) is_ranked_ ? ranks_.settle(is_accepted) : birth_death_.settle(is_accepted);
    clades.settle(is_accepted), is_accepted ? tree_.keep() : tree_.undo();
  }

  const int32_t* const codes;
  const int clock;
  const T *const age_rows, *const value_rows;
  Clades<T> clades;

 private:
  // Fills in what follows from the topology and the ages. Returns false if they make no allowed tree.
  bool arrange(bool may_change_ancestors) {
    const State<T>&now = tree_.now, &s = tree_.next;
    const int tips = tree_.tips;
    if (tree_.has_new_values) EACH(i, 1 + tree_.relaxed) if (s.values[i] != now.values[i]) tree_.touch_all();
    for (int i = 0; i < int(tree_.touched.size()); ++i) {
      const int node = tree_.touched[i];
      auto &own = s.nodes[node], &old = now.nodes[node];
      bool reaches_down = own.age != old.age;
      if (!is_independent()) EACH(c, tree_.relaxed) reaches_down |= s.branch(c, node).log != now.branch(c, node).log;
      if (reaches_down && node >= tips) tree_.touch(own.child[0]), tree_.touch(own.child[1]);
      const T duration = s.duration(node);
      own.expected = duration * s.values[0], own.is_flat = !(duration > 0);
      if (own.is_flat && node != s.root && !(duration == 0 && may_be_ancestor(node))) return false;
      if (node >= tips || own.is_flat == old.is_flat) continue;
      if (!may_change_ancestors) return false;
      tree_.touch(own.parent);
    }
    for (int node : tree_.touched) {
      auto& own = s.nodes[node];
      const int flat = node < tips ? 1 : s.nodes[own.child[0]].is_flat + s.nodes[own.child[1]].is_flat;
      if (flat == 2) return false;
      own.is_fork = !flat;
    }
    return true;
  }

  static double of_row(const T* row, double value) {
    if (!(value > row[0] && value < row[1])) return value == row[0] && value == row[1] ? 0 : -INFINITY;
    const double y = value - row[2], log = row[6] || row[7] ? std::log(y) : 0;
    return row[3] + y * (row[4] + y * row[5]) + log * (row[6] + log * row[7]) + (row[8] ? row[8] * std::log1p(-y) : 0);
  }

  // The priors of single numbers: of the tips' ages, the clades', the root's, and the values.
  double of_rows() const {
    const State<T>&now = tree_.now, &s = tree_.next;
    double change = 0;
    const auto add = [&](const T* rows, int row, T after, T before) {
      if (after != before) change += of_row(rows + kRowSize * row, after) - of_row(rows + kRowSize * row, before);
    };
    for (int node : tree_.touched) if (node < tree_.tips) add(age_rows, node, s.age(node), now.age(node));
    EACH(i, clades.count) if (clades.kinds[i] == kCalibrated) add(age_rows, tree_.tips + i, s.age(clades.tops[i]), now.age(clades.old_tops[i]));
    add(age_rows, tree_.tips + clades.count, s.age(s.root), now.age(now.root));
    if (tree_.has_new_values) EACH(i, tree_.value_count) add(value_rows, i, s.values[i], now.values[i]);
    return change;
  }

  // a log a - a - log gamma(a), given log a. Unlike lgamma, this sets no global.
  static double log_gamma_peak(double shape, double log_shape) {
    const bool is_small = shape < 6;
    const double large = shape + 6 * is_small, inverse = 1 / large, square = inverse * inverse;
    const double series = (1. / 12 - (1. / 360 - (1. / 1260 - square / 1680) * square) * square) * inverse;
    if (!is_small) return (log_shape - kLogTau) / 2 - series;
    const double ends = (shape + 1) * (shape + 5), product = ends * (ends + 3) * (shape + 3);
    return (shape + 1) * log_shape + 6 - (large - 0.5) * std::log(large) - kLogTau / 2 - series + std::log(product);
  }

  double of_rates(bool is_first) {
    const State<T>&now = tree_.now, &s = tree_.next;
    double change = 0;
    for (int node : tree_.touched) {
      auto& own = s.nodes[node];
      if (!tree_.relaxed) s.branch(0, node).length = own.expected;
      else if (is_independent() && own.expected != now.nodes[node].expected && !own.is_flat) own.log_expected = std::log(double(own.expected));
      EACH(c, tree_.relaxed)
        if (auto& branch = s.branch(c, node); is_first || branch.log != now.branch(c, node).log) branch.amount = std::exp(double(branch.log));
    }
    EACH(c, tree_.relaxed) {
      const double variance = s.values[1 + c];
      const bool all = variance != now.values[1 + c];
      if (log_variance_of_ != variance) log_variance_ = std::log(log_variance_of_ = variance);
      for (int node : tree_.touched) {
        const auto& own = s.nodes[node];
        auto &branch = s.branch(c, node), &old = now.branch(c, node);
        const T parent = is_independent() ? 0 : s.branch(c, own.parent).log;
        if (!all && branch.log == old.log && own.expected == now.nodes[node].expected && (is_independent() || parent == now.branch(c, now.parent(node)).log)) continue;
        const double log = branch.log - (is_independent() ? own.log_expected : parent);
        const double length = is_independent() ? branch.amount : own.expected * (branch.amount + s.branch(c, own.parent).amount) / 2;
        branch.length = own.is_flat ? 0 : length < kLeastRelaxedLength ? kLeastRelaxedLength : length;
        if (own.is_flat) {
          branch.term = 0;
        } else if (clock == kIgr || clock == kGamma) {
          const double shape = (clock == kIgr ? own.expected : 1) / variance;
          branch.term = log_gamma_peak(shape, (clock == kIgr ? own.log_expected : 0) - log_variance_) + shape * (log + 1 - branch.amount / own.expected);
        } else {
          const double spread = log_variance(own.expected, variance, parent), offset = log + spread / 2;
          branch.term = -(offset * offset / spread + std::log(spread) + kLogTau) / 2;
        }
        change += branch.term - old.term;
      }
    }
    return change;
  }

  Tree<T>& tree_;
  const bool is_ranked_;
  BirthDeath<T> birth_death_;
  Ranks<T> ranks_;
  bool has_followed_ = false;
  double log_variance_of_ = 1, log_variance_ = 0;
};

}  // namespace jaxphylo::dated
