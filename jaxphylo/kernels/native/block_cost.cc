// The least cost of a block of dependent characters. portable/block_cost.py explains the terms.
// Here a node keeps as many as it needs, and a term may also outdo one of another setting.
#include <memory>

#include "call.h"
#include "simd.h"
#include "topology.h"

namespace jaxphylo {
namespace {

// The inputs are the children, the arrays of `CostBlock`, and `collapsed`.
enum { kChildren, kSettings, kTips, kCosts, kApplies, kSteps, kRoot, kMargins, kCollapsed };

// A table is [states, leaves], and each leaf's least entry is 0. Leaves come in multiples of 4.
template <class T>
class Terms {
  typedef T Vec __attribute__((vector_size(4 * sizeof(T)), aligned(sizeof(T)), may_alias));
  static constexpr T kNever = std::numeric_limits<T>::infinity(), kRounding = sizeof(T) == 4 ? 1e-5 : 1e-12;
  static constexpr size_t kMostTerms = 4096;
  struct Term {
    T cost;
    int setting;
    size_t table;
  };
  using List = std::vector<Term>;

 public:
  static bool run(const Call& call) {
    if (!is_postorder(call.in[kChildren].as<int32_t>(), call.in[kTips].dim(0)) || call.in[kTips].dim(2) % 4) return false;
    static thread_local const auto terms = std::make_unique<Terms>();  // so that its fields are plain memory
    *call.out[0].as<T>() = terms->least_cost(call.in);
    return true;
  }

 private:
  T least_cost(const Array* in) {
    const int taxa = in[kTips].dim(0), root = 2 * taxa - 2;
    states_ = in[kTips].dim(1), width_ = in[kTips].dim(2) / 4, settings_ = in[kRoot].dim(0);
    steps_ = in[kSteps].as<T>(), margins_ = in[kMargins].as<T>(), costs_ = reinterpret_cast<const Vec*>(in[kCosts].data);
    const Vec* const tips = reinterpret_cast<const Vec*>(in[kTips].data);
    nodes_.resize(root + 1), used_ = 0;
    // Padding is skipped: it has no finite cost at the root, or for staying in its state.
    stride_ = settings_, all_states_ = states_;
    while (settings_ > 1 && in[kRoot].as<T>()[settings_ - 1] == kNever) --settings_;
    while (states_ > 1 && costs_[(states_ - 1) * (all_states_ + 1) * width_][0] > 0) --states_;
    size_ = states_ * width_;
    EACH(setting, settings_) {
      T* const flags = reinterpret_cast<T*>(table(new_table()));
      EACH(i, 4 * width_) flags[i] = in[kApplies].as<bool>()[setting * 4 * width_ + i];
    }
    const auto stays = [&](int node) { return node >= root - 1 || (node >= taxa && in[kCollapsed].as<bool>()[node - taxa]); };
    for (int node = 0; node <= root; ++node) {
      List& own = nodes_[node];
      own.clear();
      if (node < taxa) {
        EACH(setting, settings_) {
          if (!in[kSettings].as<bool>()[node * stride_ + setting]) continue;
          own.push_back({0, setting, new_table()});
          EACH(s, states_) EACH(v, width_) table(own.back().table)[s * width_ + v] = tips[(node * all_states_ + s) * width_ + v] * applies(setting)[v];
        }
      } else {
        const int32_t* const pair = in[kChildren].as<int32_t>() + 2 * (node - taxa);
        join(nodes_[pair[0]], stays(pair[0]), nodes_[pair[1]], stays(pair[1]), !stays(node), own);
      }
      if (own.size() > kMostTerms) return NAN;
      if (node < taxa && !stays(node))
        for (Term& term : own) send(term);
    }
    T least = kNever;
    for (const Term& term : nodes_[root]) least = std::min(least, term.cost + in[kRoot].as<T>()[term.setting]);
    return least;
  }

  // A node's terms, after they have crossed its branch if `sends`.
  void join(const List& left, bool left_stays, const List& right, bool right_stays, bool sends, List& out) {
    order_.clear();
    EACH(setting, settings_) {
      const T least = cheapest(left, left_stays, setting) + cheapest(right, right_stays, setting);
      if (least < kNever) order_.push_back({least, setting, 0});
    }
    if (order_.size()) std::swap(order_[0], *std::min_element(order_.begin(), order_.end(), [](auto& a, auto& b) { return a.cost < b.cost; }));
    T ceiling = kNever;  // of the first term, whatever the leaves' states
    for (const Term& bound : order_) {
      const int setting = bound.setting;
      if (sends && out.size() && ceiling + margins_[first_setting_ * stride_ + setting] <= bound.cost) continue;
      arrive(left, left_stays, setting, arrived_[0]), arrive(right, right_stays, setting, arrived_[1]);
      for (const Term& one : arrived_[0])
        for (const Term& other : arrived_[1]) {
          Term term = added(one, other);
          if (sends) send(term);
          if (out.empty()) first_setting_ = setting, ceiling = term.cost + excess(table(term.table), nullptr, applies(setting));
          if (!offer(out, term, sends)) used_ = term.table;
          if (out.size() > kMostTerms) return;
        }
    }
  }

  T step(const Term& term, bool stays, int setting) const {
    return stays ? (term.setting == setting ? 0 : kNever) : steps_[setting * stride_ + term.setting];
  }
  T cheapest(const List& terms, bool stays, int setting) const {
    T least = kNever;
    for (const Term& term : terms) least = std::min(least, term.cost + step(term, stays, setting));
    return least;
  }
  void arrive(const List& terms, bool stays, int setting, List& out) {
    out.clear();
    for (const Term& term : terms)
      if (const T cost = term.cost + step(term, stays, setting); cost < kNever) offer(out, {cost, setting, term.table}, false);
  }

  Term added(const Term& one, const Term& other) {
    const Term sum{one.cost + other.cost, one.setting, new_table()};
    const Vec *a = table(one.table), *b = table(other.table);
    Vec *const to = table(sum.table), taken = {};
    EACH(v, width_) {
      Vec least = a[v] + b[v];
      for (int i = v; i < size_; i += width_) least = min(least, a[i] + b[i]);
      for (int i = v; i < size_; i += width_) to[i] = (a[i] + b[i] - least) * applies(sum.setting)[v];
      taken += least * applies(sum.setting)[v];
    }
    return {sum.cost + total(taken), sum.setting, sum.table};
  }

  void send(Term& term) {
    Vec *const own = table(term.table), before[64];
    EACH(v, width_) {
      EACH(s, states_) before[s] = own[s * width_ + v];
      EACH(s, states_) {
        Vec least = before[s];
        EACH(j, states_) least = min(least, before[j] + costs_[(s * all_states_ + j) * width_ + v]);
        own[s * width_ + v] = least;
      }
    }
  }

  // The most by which one table exceeds another, or 0, over the leaves that apply.
  T excess(const Vec* one, const Vec* other, const Vec* applying) const {
    Vec sum = {};
    EACH(v, width_) {
      Vec most = {};
      for (int i = v; i < size_; i += width_) most = -min(-most, (other ? other[i] : Vec{}) - one[i]);
      sum += most * applying[v];
    }
    return total(sum);
  }

  bool outdoes(const Term& one, const Term& other, bool across_settings) {
    if (one.setting != other.setting && !across_settings) return false;
    const T spare = other.cost - one.cost - margins_[one.setting * stride_ + other.setting] + kRounding;
    return spare >= 0 && excess(table(one.table), table(other.table), applies(one.setting)) <= spare;
  }

  bool offer(List& terms, const Term& term, bool across_settings) {
    for (const Term& kept : terms)
      if (outdoes(kept, term, across_settings)) return false;
    terms.erase(std::remove_if(terms.begin(), terms.end(), [&](const Term& kept) { return outdoes(term, kept, across_settings); }), terms.end());
    terms.push_back(term);
    return true;
  }

  static Vec min(Vec a, Vec b) { return a < b ? a : b; }
  static T total(Vec v) { return (v[0] + v[1]) + (v[2] + v[3]); }
  Vec* table(size_t at) { return reinterpret_cast<Vec*>(tables_.data()) + at; }
  const Vec* applies(int setting) { return table(size_t(setting) * size_); }
  size_t new_table() {
    if (tables_.size() < 4 * (used_ + size_)) tables_.resize(8 * (used_ + size_));
    return std::exchange(used_, used_ + size_);
  }

  int states_, width_, settings_, size_, stride_, all_states_, first_setting_;
  const T *steps_, *margins_;
  const Vec* costs_;
  size_t used_;
  std::vector<T> tables_;  // the first hold where each setting's leaves apply
  std::vector<List> nodes_;
  List order_, arrived_[2];
};

}  // namespace

bool block_cost(const Call& call) { return by_type<Terms>(call, call.out[0]); }

}  // namespace jaxphylo
