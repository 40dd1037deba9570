// The tree priors that depend on the order of the nodes' ages: the twins of `uniform`, `coalescent`
// and `skygrid` in dating/tree_priors.py.
#pragma once
#include "dated_clades.h"

namespace jaxphylo::dated {

// A population through time.
template <class T>
class Population {
 public:
  explicit Population(const Call& call)
      : kind_(call.in[kCodes].as<int32_t>()[kTreePrior]), first_(call.in[kCodes].as<int32_t>()[kFirstPopulation]),
        copies_(call.in[kNumbers].as<T>()[kCopies]), bounds_(call.in[kNumbers].as<T>() + kFirstShift),
        epochs_(kind_ == kSkygrid ? call.in[kNumbers].dim(0) - kFirstShift + 1 : 1) {}

  void take(const T* values) {
    growth_ = kind_ == kExponential ? values[first_ + 1] : 0;
    EACH(i, int(epochs_.size())) {
      const double size = copies_ * values[first_ + i], start = i ? bounds_[i - 1] : 0;
      epochs_[i] = {1 / size, std::log(size), i ? intensity(i - 1, start) - start / size : 0};
    }
  }

  // Any epoch near the age serves as a guess.
  int epoch_of(T age, int guess) const {
    while (guess && age <= bounds_[guess - 1]) --guess;
    while (guess + 1 < int(epochs_.size()) && age > bounds_[guess]) ++guess;
    return guess;
  }
  // The integral of 1 / size, from age 0.
  double intensity(int epoch, double age) const {
    return epochs_[epoch].offset + epochs_[epoch].inverse * (growth_ ? std::expm1(growth_ * age) / growth_ : age);
  }
  double log_size(int epoch, double age) const { return epochs_[epoch].log - growth_ * age; }

  // The density of a skygrid's sizes after the first.
  double log_smoothness(const T* values) const {
    const int steps = epochs_.size() - 1;
    if (!steps) return 0;
    const double precision = values[first_ + steps + 1];
    double total = steps * (std::log(precision) - kLogTau) / 2;
    EACH(i, steps) {
      const double step = epochs_[i + 1].log - epochs_[i].log;
      total -= precision * step * step / 2 + epochs_[i + 1].log;
    }
    return total + steps * std::log(copies_);
  }

 private:
  struct Epoch {
    double inverse, log, offset;
  };
  const int kind_, first_;
  const double copies_;
  const T* const bounds_;
  double growth_ = 0;
  std::vector<Epoch> epochs_;
};

// The nodes by age. Moving one costs as much as the nodes that it passes.
template <class T>
class Ranks {
 public:
  Ranks(const Call& call, Tree<T>& tree, const Clades<T>& clades)
      : tree_(tree), clades_(clades), is_coalescent_(call.in[kCodes].as<int32_t>()[kTreePrior] >= kCoalescent),
        first_(call.in[kCodes].as<int32_t>()[kFirstPopulation]), one_(call), other_(call), events_(tree.count), ranks_(tree.count) {}

  void begin() {
    sort_afresh();
    if (is_coalescent_) return population().take(tree_.next.values), void(coalescent(population(), true));
    EACH(i, tree_.tips + 2) logs_.push_back(std::log(double(i)));
    groups_.resize(tree_.count), total_ = uniform();
  }

  // Returns the change in the log density.
  double follow() {
    double change = 0;
    for (int node : tree_.touched)
      if (tree_.next.age(node) != tree_.now.age(node)) change += move(node, tree_.next.age(node)), has_moved_ = true;
    if (!is_coalescent_) return (proposed_ = has_moved_ || tree_.is_rewired ? uniform() : total_) - total_;
    for (int i = first_; i < tree_.value_count && tree_.has_new_values; ++i) has_new_sizes_ |= tree_.next.values[i] != tree_.now.values[i];
    proposed_ = total_ + change;
    if (!has_new_sizes_) return change;
    population(true).take(tree_.next.values);
    return (proposed_ = coalescent(population(true), false)) - total_;
  }

  // Call this before the tree's own `keep` or `undo`.
  void settle(bool is_accepted) {
    if (is_accepted) total_ = proposed_;
    if (is_accepted && has_new_sizes_) uses_other_ = !uses_other_, coalescent(population(), true);
    for (int i = tree_.touched.size(); i-- && has_moved_ && !is_accepted;)
      if (const int node = tree_.touched[i]; tree_.next.age(node) != tree_.now.age(node)) move(node, tree_.now.age(node));
    has_moved_ = has_new_sizes_ = false;
  }

 private:
  struct Event {
    T age;
    int node, lineages, epoch;  // the lineages are those just before it
    double intensity;
  };
  static bool is_younger(const Event& one, const Event& other) { return one.age < other.age || (one.age == other.age && one.node < other.node); }
  int sign(const Event& event) const { return event.node < tree_.tips ? 1 : -1; }
  Population<T>& population(bool spare = false) { return uses_other_ != spare ? other_ : one_; }

  // Shell's sort, since a GPU has no library.
  void sort_afresh() {
    const int count = tree_.count;
    EACH(node, count) events_[node] = {tree_.next.age(node), node, 0, 0, 0};
    for (int gap = count; gap > 1;) {
      gap = gap < 5 ? 1 : gap * 5 / 11;
      for (int i = gap; i < count; ++i)
        for (int j = i; j >= gap && is_younger(events_[j], events_[j - gap]); j -= gap) std::swap(events_[j], events_[j - gap]);
    }
    int lineages = 0;
    EACH(i, count) ranks_[events_[i].node] = i, events_[i].lineages = lineages, lineages += sign(events_[i]);
  }

  // Summed by parts, the coalescent has a term for each event: its intensity times the pairs that it adds.
  double term(const Population<T>& sizes, const Event& event) const {
    return event.node < tree_.tips ? event.intensity * event.lineages : event.intensity * (1 - event.lineages) - sizes.log_size(event.epoch, event.age);
  }

  double move(int node, T age) {
    int rank = ranks_[node];
    Event own = events_[rank];
    const Population<T>& sizes = population();
    const int way = age > own.age ? 1 : -1, own_sign = sign(own);
    double change = is_coalescent_ ? -term(sizes, own) : 0;
    for (own.age = age; unsigned(rank + way) < unsigned(tree_.count) && is_younger(events_[rank + way], own) == (way > 0); rank += way) {
      Event& passed = events_[rank] = events_[rank + way];
      ranks_[passed.node] = rank, passed.lineages -= way * own_sign, own.lineages += way * sign(passed);
      change -= way * own_sign * sign(passed) * passed.intensity;
    }
    if (is_coalescent_) own.epoch = sizes.epoch_of(age, own.epoch), own.intensity = sizes.intensity(own.epoch, age), change += term(sizes, own);
    events_[ranks_[node] = rank] = own;
    return change;
  }

  double coalescent(const Population<T>& sizes, bool keeps) {
    double total = sizes.log_smoothness(tree_.next.values);
    int epoch = 0;
    for (Event& stored : events_) {
      Event event = stored;
      event.epoch = epoch = sizes.epoch_of(event.age, epoch), event.intensity = sizes.intensity(epoch, event.age);
      total += term(sizes, event);
      if (keeps) stored = event;
    }
    return keeps ? total_ = total : total;
  }

  double uniform() {
    const State<T>& s = tree_.next;
    std::fill_n(groups_.data(), tree_.count, Group{});
    groups_[s.root].is_top = true;
    EACH(clade, clades_.count) groups_[clades_.tops[clade]].is_top |= clades_.kinds[clade] == kCalibrated;
    const auto is_end = [&](int node) { return node < tree_.tips || groups_[node].is_top; };
    for (int i = tree_.count - 1; i--;) {
      const int node = events_[i].node, parent = s.parent(node);
      groups_[node].home = groups_[parent].is_top ? parent : groups_[parent].home;
      groups_[groups_[node].home].later += is_end(node);
    }
    double total = 0, spans = 1;
    EACH(i, tree_.count - 1) {
      const int node = events_[i].node;
      Group& group = groups_[groups_[node].home];
      if (!is_end(node)) {
        --group.lineages;
        total += kLogTwo - logs_[group.lineages + 1] - (group.later > 1 ? 0 : logs_[group.lineages]);
        continue;
      }
      const bool is_first = !group.lineages++;
      if (!--group.later || is_first) continue;
      spans *= double(s.age(groups_[node].home)) - s.age(node);
      if (spans > 1e200 || spans < 1e-200) total -= std::log(std::exchange(spans, 1));
      if (group.later == 1) EACH(k, group.lineages - 1) total += logs_[k + 1];
    }
    return total - std::log(spans);
  }

  // Under the uniform prior: a node's calibrated ancestor, and the counts within one.
  struct Group {
    bool is_top;
    int home, later, lineages;
  };
  Tree<T>& tree_;
  const Clades<T>& clades_;
  const bool is_coalescent_;
  const int first_;
  Population<T> one_, other_;
  std::vector<Event> events_;
  std::vector<int> ranks_;
  std::vector<Group> groups_;
  std::vector<double> logs_;
  double total_ = 0, proposed_ = 0;
  bool uses_other_ = false, has_moved_ = false, has_new_sizes_ = false;
};

}  // namespace jaxphylo::dated
