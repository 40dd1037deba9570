// The twins of `birth_death` and `fossilized_birth_death` in dating/tree_priors.py. Constants are left out.
#pragma once
#include "dated_tree.h"

namespace jaxphylo::dated {

template <class T>
class BirthDeath {
 public:
  BirthDeath(const Call& call, Tree<T>& tree)
      : call_(call), tree_(tree), codes_(call.in[kCodes].as<int32_t>()), numbers_(call.in[kNumbers].as<T>()),
        is_fossilized_(codes_[kTreePrior] == kFossilized), is_cut_(is_fossilized_ && codes_[kDiversified]),
        epoch_count_(call.in[kEpochs].dim(0) + is_cut_), epochs_(2 * epoch_count_) {
    EACH(tip, tree.tips) extant_ += !is_fossil(tip);
  }

  bool is_fossil(int node) const { return node < tree_.tips && (call_.in[kAgeRows].template as<T>()[kRowSize * node + 1] > 0 || numbers_[kSampled] == 0); }

  // Returns the change in the log density. Each node keeps its own term.
  double follow(bool is_first) {
    const State<T>&now = tree_.now, &s = tree_.next;
    next_ = now_;
    bool all = is_first, has_moved = is_first;
    for (int i = 1 + tree_.relaxed; i < tree_.value_count - codes_[kHasOrigin] && tree_.has_new_values; ++i) all |= s.values[i] != now.values[i];
    if (codes_[kDiversified]) for (int node : tree_.touched) has_moved |= is_event(now, node) ? now.age(node) == now_.youngest || s.age(node) < now_.youngest : is_event(s, node);
    if (codes_[kDiversified] && has_moved) {
      next_.youngest = INFINITY;
      EACH(node, tree_.count) if (is_event(s, node)) next_.youngest = std::min(next_.youngest, s.age(node));
    }
    if ((all |= is_cut_ && cut(next_) != cut(now_))) make_epochs(), tree_.touch_all();
    double change = 0;
    for (int node : tree_.touched) {
      auto &own = s.nodes[node], &old = now.nodes[node];
      if (!all && own.age == old.age && own.is_fork == old.is_fork && own.is_flat == old.is_flat) continue;
      own.term = is_fossilized_ ? fossilized_term(node) : birth_death_term(node), change += own.term - old.term;
    }
    if (all || tree_.has_new_values || s.age(s.root) != now.age(now.root) || next_.youngest != now_.youngest) next_.rest = rest();
    return change + (next_.rest - now_.rest);
  }

  void settle(bool is_accepted) { if (is_accepted) now_ = next_; }

 private:
  static constexpr double kCutShare = 0.95;
  struct Epoch {
    double start, birth, death, fossil, c1, c2, log_q;
    // Returns q but for its exponential, whose exponent it gives, with the chance of leaving no sample.
    double at(double age, double& exponent, double& unsampled) const {
      const double decay = -c1 * (age - start), near = 1 + c2, far = (1 - c2) * std::exp(decay), inverse = 1 / (near + far);
      unsampled = (birth + death + fossil - c1 * (near - far) * inverse) / (2 * birth), exponent = log_q + decay;
      return 4 * inverse * inverse;
    }
    double log_q_at(double age, double& unsampled) const {
      double exponent;
      const double factor = at(age, exponent, unsampled);
      return exponent + std::log(factor);
    }
  };
  struct Whole {
    int first_epoch;
    T youngest;  // of the forks and fossils
    double rest;  // the terms that belong to no node
  };

  bool is_event(const State<T>& s, int node) const { return s.nodes[node].is_fork || is_fossil(node); }
  double cut(const Whole& whole) const { return kCutShare * std::min<double>(whole.youngest, call_.in[kEpochs].dim(0) > 1 ? numbers_[kFirstShift] : INFINITY); }
  const Epoch& epoch_at(double age) const {
    const Epoch* const epochs = epochs_.data() + next_.first_epoch;
    int i = 1;
    while (i < epoch_count_ && epochs[i].start < age) ++i;
    return epochs[i - 1];
  }

  void make_epochs() {
    Epoch* const epochs = epochs_.data() + (next_.first_epoch = epoch_count_ - now_.first_epoch);
    const T* const values = tree_.next.values;
    EACH(i, epoch_count_ - is_cut_) {
      const int32_t* places = call_.in[kEpochs].template as<int32_t>() + 3 * i;
      const double turnover = values[places[1]], found = values[places[2]], birth = values[places[0]] / (1 - turnover);
      const double death = birth * turnover * (codes_[kAllAreTips] ? 1 - found : 1);
      if (is_cut_ && !i) epochs[0] = {0, birth, death, 0, 0, 0, 0};
      epochs[i + is_cut_] = {i ? numbers_[kFirstShift + i - 1] : is_cut_ ? cut(next_) : 0, birth, death, death * found / (1 - found), 0, 0, 0};
    }
    double unsampled = codes_[kDiversified] ? 0 : 1 - double(numbers_[kSampled]);
    EACH(i, epoch_count_ * is_fossilized_) {
      Epoch& own = epochs[i];
      if (i) own.log_q = epochs[i - 1].log_q_at(own.start, unsampled);
      const double excess = own.birth - own.death - own.fossil;
      own.c1 = std::sqrt(excess * excess + 4 * own.birth * own.fossil);
      own.c2 = ((1 - 2 * unsampled) * own.birth + own.death + own.fossil) / own.c1;
    }
  }

  double rest() const {
    const State<T>& s = tree_.next;
    const Epoch& first = epoch_at(0);
    const double species = std::floor(extant_ / double(numbers_[kSampled]) + 0.5);
    if (!is_fossilized_) return codes_[kDiversified] ? (tree_.tips - 2) * std::log(first.birth) + (species - tree_.tips) * log_u(first, next_.youngest) : 0;
    const double start = codes_[kHasOrigin] ? s.values[tree_.value_count - 1] : s.age(s.root);
    if (codes_[kHasOrigin] && !(start > s.age(s.root))) return -INFINITY;
    double unsampled;
    const double log_q = epoch_at(start).log_q_at(start, unsampled);
    return (is_cut_ ? (species - extant_) * log_u(first, cut(next_)) : 0) + (2 - codes_[kHasOrigin]) * (log_q - (codes_[kConditioned] ? std::log1p(-unsampled) : 0));
  }

  double fossilized_term(int node) const {
    const auto& own = tree_.next.nodes[node];
    if (!is_event(tree_.next, node)) return 0;
    if (node == tree_.next.root && !codes_[kHasOrigin]) return kLogTwo;
    const Epoch& epoch = epoch_at(own.age);
    const double removal = numbers_[kRemoval];
    if (node < tree_.tips && own.is_flat) return std::log(epoch.fossil * (1 - removal));
    double exponent, unsampled;
    const double factor = epoch.at(own.age, exponent, unsampled);
    return node < tree_.tips ? std::log(epoch.fossil * (removal + (1 - removal) * unsampled) / factor) - exponent : std::log(2 * epoch.birth * factor) + exponent;
  }

  static double span(const Epoch& rates, double age) { return -std::expm1((rates.death - rates.birth) * age) / (rates.birth - rates.death); }
  static double log_u(const Epoch& rates, double age) {
    return -std::log1p(std::exp((rates.death - rates.birth) * age) / (rates.birth * span(rates, age)));
  }

  double birth_death_term(int node) const {
    const int tips = tree_.tips;
    if (node < tips) return 0;
    const Epoch& rates = epoch_at(0);
    const double sampled = numbers_[kSampled], age = tree_.next.age(node), decay = (rates.death - rates.birth) * age, own = span(rates, age);
    const double scale = std::log((codes_[kDiversified] ? 1 : sampled) * rates.birth * own + std::exp(decay));
    if (node != tree_.next.root) return decay - 2 * scale;
    const double total = 2 * (decay - std::log(rates.birth * own + std::exp(decay)));
    if (codes_[kDiversified]) return total;
    return total - (tips - 2) * (std::log(own) - scale) + (std::floor(tips / sampled + 0.5) - 2) * log_u(rates, age);
  }

  const Call& call_;
  Tree<T>& tree_;
  const int32_t* const codes_;
  const T* const numbers_;
  const bool is_fossilized_, is_cut_;
  const int epoch_count_;
  std::vector<Epoch> epochs_;  // of two states
  Whole now_{}, next_{};
  int extant_ = 0;
};

}  // namespace jaxphylo::dated
