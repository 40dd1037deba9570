// The twin of dating/time_prior.py. A state keeps each node's terms, so a proposal pays for what it changes.
#pragma once
#include "call.h"

namespace jaxphylo::dated {

// The inputs are the fields of DatedInputs in kernels/inputs.py.
enum { kChildren, kAges, kLogs, kValues, kMate, kLengths, kCursor, kTotals, kUniforms, kSpan, kPowers, kSteps, kTable, kCodes,
       kNumbers, kEpochs, kAgeRows, kValueRows, kSides, kKinds };
enum Clock { kStrict, kIgr, kIln, kTk02, kGamma, kBrownian };
enum TreePrior { kUniform, kBirthDeath, kFossilized, kCoalescent };
enum { kPlain, kCalibrated, kForbidden };
constexpr int kRowSize = 9, kFirstStackClock = 7;
constexpr double kLog2 = 0.6931471805599453, kLogTau = 1.8378770664093453, kCutShare = 0.95;

struct Epoch {
  double start, birth, death, fossil, c1, c2, log_q;
  // Returns log q, and gives the chance of leaving no sample.
  double at(double age, double& unsampled) const {
    const double exponent = -c1 * (age - start), near = 1 + c2, far = (1 - c2) * std::exp(exponent);
    unsampled = (birth + death + fossil - c1 * (near - far) / (near + far)) / (2 * birth);
    return log_q + exponent + 2 * kLog2 - 2 * std::log(near + far);
  }
};

template <class T>
struct State {
  struct Node {
    T age, expected;
    int parent;
    bool is_fork, is_special;  // the second: a sampled ancestor, or the root
    double term, log_expected;
  };
  struct Branch {
    T log, length;
    double term;
  };
  std::vector<Node> nodes;
  std::vector<Branch> branches;  // [clocks, nodes]
  std::vector<int> children, by_age, tops;
  std::vector<T> values;
  std::vector<double> row_terms;  // of the ages' priors, then the values'
  std::vector<Epoch> epochs;
  int root;
  double log_prior;
};

template <class T>
class Prior {
 public:
  explicit Prior(const Call& call)
      : tips(call.in[kChildren].dim(0) + 1), count(2 * tips - 1), relaxed(call.in[kLogs].dim(0)), clocks(std::max(relaxed, 1)),
        clades(call.in[kKinds].dim(0)), clock(call.in[kCodes].as<int32_t>()[0]), has_ancestors(call.in[kCodes].as<int32_t>()[6]),
        age_rows(call.in[kAgeRows].as<T>()), value_rows(call.in[kValueRows].as<T>()), call_(call), codes_(call.in[kCodes].as<int32_t>()),
        kinds_(call.in[kKinds].as<int32_t>()), numbers_(call.in[kNumbers].as<T>()), tree_prior_(codes_[1]), diversified_(codes_[2]),
        has_origin_(codes_[4]), sampled_(numbers_[0]) {
    EACH(tip, tips) extant_ += !is_fossil(tip);
    if (tree_prior_ == kUniform) EACH(i, tips + 2) logs_.push_back(std::log(double(i)));
  }

  bool is_independent() const { return clock == kIgr || clock == kIln || clock == kGamma; }
  bool is_fossil(int node) const { return node < tips && (age_rows[kRowSize * node + 1] > 0 || sampled_ == 0); }
  int node_of_row(const State<T>& s, int row) const { return row < tips ? row : row < tips + clades ? s.tops[row - tips] : s.root; }

  double log_variance(double expected, double variance, double parent_log) const {
    if (clock == kBrownian) return variance * expected;
    return std::log1p(clock == kTk02 ? variance * expected * std::exp(-2 * parent_log) : variance);
  }

  // Fills in what follows from the topology and the ages. Returns false if they make no allowed tree.
  bool arrange(State<T>& s, bool rewired) {
    if (rewired) {
      EACH(node, count) s.nodes[node].parent = node;
      EACH(i, count - 1) s.nodes[s.children[i]].parent = tips + i / 2;
      EACH(node, count) if (s.nodes[node].parent == node) s.root = node;
    }
    EACH(node, count) {
      auto& own = s.nodes[node];
      const T duration = s.nodes[own.parent].age - own.age;
      own.expected = duration * s.values[0], own.is_special = !(duration > 0);
      if (own.is_special && node != s.root && !(duration == 0 && has_ancestors && is_fossil(node))) return false;
    }
    for (int node = tips; node < count; ++node) {
      const int flat = s.nodes[s.children[2 * (node - tips)]].is_special + s.nodes[s.children[2 * (node - tips) + 1]].is_special;
      if (flat == 2) return false;
      s.nodes[node].is_fork = !flat;
    }
    for (int i = 1; i < count; ++i)  // it is nearly in order already
      for (int j = i; j && is_younger(s, s.by_age[j], s.by_age[j - 1]); --j) std::swap(s.by_age[j], s.by_age[j - 1]);
    return !rewired || keeps_clades(s);
  }

  // `s` began as a copy of `old`, or there is none.
  void evaluate(State<T>& s, const State<T>* old) {
    double total = 0;
    const int rows = tips + clades + 1;
    EACH(row, rows) {
      const T age = s.nodes[node_of_row(s, row)].age;
      if (!old || age != old->nodes[node_of_row(*old, row)].age) s.row_terms[row] = of_row(age_rows + kRowSize * row, age);
    }
    EACH(i, int(s.values.size()))
      if (!old || s.values[i] != old->values[i]) s.row_terms[rows + i] = of_row(value_rows + kRowSize * i, s.values[i]);
    for (double term : s.row_terms) total += term;
    if (total > -INFINITY) total += of_tree(s, old) + of_rates(s, old);
    s.log_prior = std::isfinite(total) ? total : -INFINITY;
  }

  const int tips, count, relaxed, clocks, clades, clock;
  const bool has_ancestors;
  const T *const age_rows, *const value_rows;

 private:
  static bool is_younger(const State<T>& s, int one, int other) {
    return s.nodes[one].age < s.nodes[other].age || (s.nodes[one].age == s.nodes[other].age && one < other);
  }

  static double of_row(const T* row, double value) {
    if (!(value > row[0] && value < row[1])) return value == row[0] && value == row[1] ? 0 : -INFINITY;
    const double y = value - row[2], log = row[6] || row[7] ? std::log(y) : 0;
    return row[3] + y * (row[4] + y * row[5]) + log * (row[6] + log * row[7]) + (row[8] ? row[8] * std::log1p(-y) : 0);
  }

  bool keeps_clades(State<T>& s) {
    const int width = 2 * clades;
    if (!clades) return true;
    sums_.resize(size_t(count) * width);
    std::copy_n(call_.in[kSides].as<int32_t>(), tips * width, sums_.begin());
    for (int node : s.by_age) {
      if (node < tips) continue;
      const int* pair = &s.children[2 * (node - tips)];
      EACH(i, width) sums_[node * width + i] = sums_[pair[0] * width + i] + sums_[pair[1] * width + i];
    }
    EACH(clade, clades) {
      const int* column = sums_.data() + 2 * clade;
      int top = s.root;
      for (int side = 0; side < 2 && top >= tips; ++side)
        if (const int child = s.children[2 * (top - tips) + side]; column[child * width] == column[top * width]) top = child, side = -1;
      if (!column[top * width + 1] == (kinds_[clade] == kForbidden)) return false;
      s.tops[clade] = top;
    }
    return true;
  }

  // a log a - a - log gamma(a). Unlike lgamma, this sets no global.
  static double log_gamma_peak(double shape) {
    double large = shape, product = 1;
    for (; large < 8; ++large) product *= large;
    const double square = 1 / (large * large), series = (1. / 12 - (1. / 360 - square / 1260) * square) / large;
    if (large == shape) return (std::log(shape) - kLogTau) / 2 - series;
    return shape * std::log(shape) + (large - shape) - (large - 0.5) * std::log(large) - kLogTau / 2 - series + std::log(product);
  }

  double of_rates(State<T>& s, const State<T>* old) const {
    double total = 0;
    if (!relaxed) EACH(node, count) s.branches[node].length = s.nodes[node].expected;
    if (is_independent())
      EACH(node, count)
        if (auto& own = s.nodes[node]; !old || own.expected != old->nodes[node].expected) own.log_expected = std::log(double(own.expected));
    EACH(c, relaxed) {
      auto* now = &s.branches[c * count];
      const auto* before = old ? &old->branches[c * count] : nullptr;
      const double variance = s.values[1 + c];
      const bool all = !old || variance != old->values[1 + c];
      EACH(node, count) {
        const auto& own = s.nodes[node];
        auto& branch = now[node];
        const T parent = is_independent() ? 0 : now[own.parent].log;
        if (all || branch.log != before[node].log || own.expected != old->nodes[node].expected ||
            (!is_independent() && parent != before[old->nodes[node].parent].log)) {
          if (own.is_special) {
            branch.term = branch.length = 0;
            continue;
          }
          if (!is_independent()) branch.length = own.expected * (std::exp(branch.log) + std::exp(parent)) / 2;
          else if (!old || branch.log != before[node].log || old->nodes[node].is_special) branch.length = std::exp(branch.log);
          const double log = branch.log - (is_independent() ? own.log_expected : parent);
          if (clock == kIgr || clock == kGamma) {
            const double shape = (clock == kIgr ? own.expected : 1) / variance;
            branch.term = log_gamma_peak(shape) + shape * (log - std::expm1(log));
          } else {
            const double spread = log_variance(own.expected, variance, parent), offset = log + spread / 2;
            branch.term = -(offset * offset / spread + std::log(spread) + kLogTau) / 2;
          }
        }
        total += branch.term;
      }
    }
    return total;
  }

  double of_tree(State<T>& s, const State<T>* old) {
    if (tree_prior_ == kUniform) return uniform(s);
    if (tree_prior_ == kCoalescent) return coalescent(s);
    T youngest = INFINITY;
    if (diversified_) EACH(node, count) if (s.nodes[node].is_fork || is_fossil(node)) youngest = std::min(youngest, s.nodes[node].age);
    bool all = !old || !std::equal(s.values.begin() + 1 + relaxed, s.values.end() - has_origin_, old->values.begin() + 1 + relaxed);
    const bool is_cut = diversified_ && tree_prior_ == kFossilized;
    const double cut = kCutShare * std::min<double>(youngest, call_.in[kEpochs].dim(0) > 1 ? numbers_[3] : INFINITY);
    if ((all |= is_cut && old && old->epochs[1].start != cut)) make_epochs(s, is_cut ? cut : 0);
    double total = 0;
    EACH(node, count) {
      auto& own = s.nodes[node];
      if (all || own.age != old->nodes[node].age || own.is_fork != old->nodes[node].is_fork || own.is_special != old->nodes[node].is_special)
        own.term = tree_prior_ == kFossilized ? fossilized_term(s, node) : birth_death_term(s, node);
      total += own.term;
    }
    const Epoch& first = s.epochs[0];
    const double species = std::floor(extant_ / sampled_ + 0.5);
    if (tree_prior_ == kBirthDeath)
      return diversified_ ? total + (tips - 2) * std::log(first.birth) + (species - tips) * log_u(first, youngest) : total;
    if (diversified_) total += (species - extant_) * log_u(first, cut);
    const double start = has_origin_ ? s.values.back() : s.nodes[s.root].age;
    if (has_origin_ && !(start > s.nodes[s.root].age)) return -INFINITY;
    double unsampled;
    const double log_q = epoch_at(s, start).at(start, unsampled);
    return total + (2 - has_origin_) * (log_q - (codes_[5] ? std::log1p(-unsampled) : 0));
  }

  void make_epochs(State<T>& s, double cut) const {
    s.epochs.clear();
    EACH(i, call_.in[kEpochs].dim(0)) {
      const int32_t* places = call_.in[kEpochs].as<int32_t>() + 3 * i;
      const double turnover = s.values[places[1]], found = s.values[places[2]], birth = s.values[places[0]] / (1 - turnover);
      const double death = birth * turnover * (codes_[3] ? 1 - found : 1);
      if (cut && !i) s.epochs.push_back({0, birth, death, 0, 0, 0, 0});
      s.epochs.push_back({i ? numbers_[2 + i] : cut, birth, death, death * found / (1 - found), 0, 0, 0});
    }
    double unsampled = diversified_ ? 0 : 1 - sampled_;
    EACH(i, int(s.epochs.size()) * (tree_prior_ == kFossilized)) {
      Epoch& own = s.epochs[i];
      if (i) own.log_q = s.epochs[i - 1].at(own.start, unsampled);
      const double excess = own.birth - own.death - own.fossil;
      own.c1 = std::sqrt(excess * excess + 4 * own.birth * own.fossil);
      own.c2 = ((1 - 2 * unsampled) * own.birth + own.death + own.fossil) / own.c1;
    }
  }

  static const Epoch& epoch_at(const State<T>& s, double age) {
    size_t i = 1;
    while (i < s.epochs.size() && s.epochs[i].start < age) ++i;
    return s.epochs[i - 1];
  }

  double fossilized_term(const State<T>& s, int node) const {
    const auto& own = s.nodes[node];
    if (node < tips ? !is_fossil(node) : !own.is_fork) return 0;
    if (node == s.root && !has_origin_) return kLog2;
    const Epoch& epoch = epoch_at(s, own.age);
    const double removal = numbers_[1];
    if (node < tips && own.is_special) return std::log(epoch.fossil * (1 - removal));
    double unsampled;
    const double log_q = epoch.at(own.age, unsampled);
    return node < tips ? std::log(epoch.fossil * (removal + (1 - removal) * unsampled)) - log_q : std::log(2 * epoch.birth) + log_q;
  }

  static double span(const Epoch& rates, double age) { return -std::expm1((rates.death - rates.birth) * age) / (rates.birth - rates.death); }
  static double log_u(const Epoch& rates, double age) {
    return -std::log1p(std::exp((rates.death - rates.birth) * age) / (rates.birth * span(rates, age)));
  }

  // Constants are left out.
  double birth_death_term(const State<T>& s, int node) const {
    if (node < tips) return 0;
    const Epoch& rates = s.epochs[0];
    const double age = s.nodes[node].age, decay = (rates.death - rates.birth) * age, own = span(rates, age);
    const double scale = std::log((diversified_ ? 1 : sampled_) * rates.birth * own + std::exp(decay));
    if (node != s.root) return decay - 2 * scale;
    const double total = 2 * (decay - std::log(rates.birth * own + std::exp(decay)));
    if (diversified_) return total;
    return total - (tips - 2) * (std::log(own) - scale) + (std::floor(tips / sampled_ + 0.5) - 2) * log_u(rates, age);
  }

  double coalescent(const State<T>& s) const {
    double exposure = 0, lineages = 0, last = 0;
    for (int node : s.by_age) {
      exposure += lineages * (lineages - 1) * (s.nodes[node].age - last) / 2;
      last = s.nodes[node].age, lineages += node < tips ? 1 : -1;
    }
    const double population = double(numbers_[2]) * s.values.back();
    return -(tips - 1) * std::log(population) - exposure / population;
  }

  double uniform(const State<T>& s) {
    groups_.assign(count, Group{});
    groups_[s.root].is_top = true;
    EACH(clade, clades) groups_[s.tops[clade]].is_top |= kinds_[clade] == kCalibrated;
    const auto is_end = [&](int node) { return node < tips || groups_[node].is_top; };
    for (int i = count - 1; i--;) {
      const int node = s.by_age[i], parent = s.nodes[node].parent;
      groups_[node].home = groups_[parent].is_top ? parent : groups_[parent].home;
      groups_[groups_[node].home].later += is_end(node);
    }
    double total = 0, spans = 1;
    EACH(i, count - 1) {
      const int node = s.by_age[i];
      Group& group = groups_[groups_[node].home];
      if (!is_end(node)) {
        --group.lineages;
        total += kLog2 - logs_[group.lineages + 1] - (group.later > 1 ? 0 : logs_[group.lineages]);
        continue;
      }
      const bool is_first = !group.lineages++;
      if (!--group.later || is_first) continue;
      spans *= double(s.nodes[groups_[node].home].age) - s.nodes[node].age;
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
  const Call& call_;
  const int32_t *const codes_, *const kinds_;
  const T* const numbers_;
  const int tree_prior_;
  const bool diversified_, has_origin_;
  const double sampled_;
  int extant_ = 0;
  std::vector<int> sums_;
  std::vector<Group> groups_;
  std::vector<double> logs_;
};

}  // namespace jaxphylo::dated
