// The twin of ml/ascent.py. Its own inputs are a screen's five arrays and the ceilings, which it also returns.
#include "kept_sets.h"
#include "sweep.h"

namespace jaxphylo {
namespace {

template <class T>
class Ascent {
  enum { kLength, kInterchange, kRegraft };
  enum { kMargin, kPerSite, kTargets, kReach };
  enum { kCeilingsIn = kOwn + 5, kCeilingsOut = kLogRatios + 1, kCeilings = 4 };
  static constexpr int kStages = 7, kMostTargets = 12;

 public:
  static bool run(const Call& call) {
    Ascent ascent(call);
    return ascent.sweep_.each_generation([](T) { return 0; }, [&](int, const T* order) { ascent.follow(order); });
  }

 private:
  explicit Ascent(const Call& call)
      : sweep_(call), w_(sweep_.edges), chain_(sweep_.chain), ceilings_(call.out[kCeilingsOut].template as<T>()),
        costs_(sweep_.half_edges), places_(sweep_.half_edges), kept_(w_, call.in + kOwn) {
    std::copy_n(call.in[kCeilingsIn].template as<T>(), kCeilings * sweep_.half_edges, ceilings_);
  }

  void follow(const T* order) {
    const int half_edge = int(order[0]), kind = int(order[1]);
    if (unsigned(half_edge) >= unsigned(sweep_.half_edges) || unsigned(kind) > kRegraft) return;
    T& ceiling = ceilings_[kCeilings * half_edge + (kind == kInterchange ? 1 + 2 * (order[2] >= T(0.5)) : kind)];
    const T least = std::log(order[3]);
    if (!(ceiling > least)) return;
    sweep_.cursor = inner_end(half_edge), rejoined_.clear();
    ceiling = kind == kLength ? fit_length(half_edge, order[2]) : rearrange(half_edge, kind, order[2], least);
    if (!(ceiling > least && chain_.is_edited())) return chain_.undo();
    chain_.score(sweep_.cursor);
    const T gain = sweep_.gain();
    if (kind != kLength) ceiling = std::min(ceiling, gain);
    if (!(std::isfinite(gain) && gain > least && sweep_.keeps_constraints())) return chain_.undo();
    sweep_.keep();
    for (int end : rejoined_) each_of_node(end, [&](int own) { each_of_node(sweep_.mate[own], [&](int next) { lift(next); }), lift(own); });
  }

  void lift(int half_edge) { std::fill_n(ceilings_ + kCeilings * half_edge, kCeilings, T(INFINITY)); }
  template <class Body>
  void each_of_node(int half_edge, Body body) {
    EACH(side, w_.is_tip(half_edge) ? 1 : 3) body(side ? half_edge = w_.turn(half_edge) : half_edge);
  }
  void rejoin(int one, int other, T length) { chain_.join(one, other, length), rejoined_.push_back(one), rejoined_.push_back(other); }

  // These two edit the tree, and return the most that it is expected to gain.
  T fit_length(int half_edge, T share) {
    const T old = sweep_.lengths[half_edge];
    const Fitted found = fitted(half_edge);
    if (found.hope > T(1e-5) && old > 0) set_length(half_edge, old + share * (found.length - old));
    return found.hope;
  }

  T rearrange(int half_edge, int kind, T choice, T least) {
    int half_edges[kStages];
    if (w_.is_tip(half_edge) || !(kind == kInterchange ? interchange(half_edge, choice, half_edges) : regraft(half_edge, choice, half_edges))) return -INFINITY;
    const T lags[kStages] = {1, T(0.6), T(0.4), T(0.25), T(0.15), T(0.1), T(0.05)};
    T most = INFINITY;
    for (int stage = 0; stage < kStages && most > least; ++stage) {
      const Fitted found = fitted(half_edges[stage]);
      most = std::min(found.gain + found.hope + sweep_.shares[kMargin] * lags[stage], most);
      set_length(half_edges[stage], found.length);
    }
    return most;
  }

  int inner_end(int half_edge) const { return w_.is_tip(half_edge) ? sweep_.mate[half_edge] : half_edge; }
  void set_length(int half_edge, T length) { chain_.join(half_edge, sweep_.mate[half_edge], length); }

  Score gain_at(int half_edge, bool with_derivatives) {
    Score sum{};
    for (const Score& part : chain_.score(inner_end(half_edge), with_derivatives)) sum.value += part.value, sum.slope += part.slope, sum.second_derivative += part.second_derivative;
    EACH(i, 2 * chain_.parts) sum.value -= sweep_.call.out[kTotals].template as<T>()[i];
    return sum;
  }

  struct Fitted {
    T gain, length, hope;
  };
  Fitted fitted(int half_edge) {
    const Score found = gain_at(half_edge, true);
    const T old = sweep_.lengths[half_edge], slope = found.slope, second_derivative = found.second_derivative;
    const T reach = second_derivative < 0 ? slope / -second_derivative : slope > 0 ? old + T(0.01) : -3 * old;
    const T factor = std::max(1 / (1 - std::min(reach / old, T(0.5))), slope > 0 ? 1 + slope * sweep_.shares[kPerSite] : 0);
    const T moved = std::min(old + reach * factor, 2 * old + T(0.1));
    const T length = std::min(std::max(moved, T(1e-6)), T(10));
    return {T(found.value), length, T(0.75) * slope * (length - old)};
  }

  bool interchange(int half_edge, T choice, int* half_edges) {
    const int32_t* const mate = sweep_.mate;
    if (w_.is_tip(mate[half_edge])) return false;
    const int near = w_.turn(half_edge), once = w_.turn(mate[half_edge]), far = choice < T(0.5) ? once : w_.turn(once);
    const int order[kStages] = {half_edge, half_edge, near, w_.turn(near), once, w_.turn(once), half_edge}, beyond = mate[near];
    const T length = sweep_.lengths[near];
    rejoin(near, mate[far], sweep_.lengths[far]), rejoin(far, beyond, length);
    set_length(half_edge, std::max(sweep_.lengths[half_edge], sweep_.shares[kPerSite]));
    return std::copy_n(order, kStages, half_edges), true;
  }

  void move_to(int cut, int target) {
    const int32_t* const mate = sweep_.mate;
    const int first = w_.turn(cut), second = w_.turn(first), beyond = mate[target];
    const T half = std::max(sweep_.lengths[target] / 2, sweep_.shares[kPerSite]);
    rejoin(mate[first], mate[second], std::min(sweep_.lengths[first] + sweep_.lengths[second], T(10)));
    rejoin(first, target, half), rejoin(second, beyond, half);
  }

  // Fills `places_` and `costs_` with the places that parsimony likes, and returns how many there are.
  int shortlist(int cut, T choice) {
    float spread;
    T limit;
    int count = 0;
    const auto limit_of = [&](float present) { return spread = std::sqrt(present + 1), limit = present + spread * sweep_.shares[kReach]; };
    const auto take = [&](int half_edge, float cost) {
      const uint32_t mixed = (half_edge + uint32_t(choice * (1 << 20))) * 2654435761u;
      cost += spread * (float((mixed ^ mixed >> 15) * 2246822519u >> 16) / (1 << 16));
      if (cost <= limit) places_[count] = half_edge, costs_[count++] = cost;
    };
    if (kept_.offer(cut, limit_of, take)) return count;
    const Call& call = sweep_.call;
    const Operand a(costs_.data(), sweep_.half_edges), b(places_.data(), sweep_.half_edges);
    const Array *screen = call.in + kOwn, in[] = {call.out[kMate], call.out[kCursor], screen[0], screen[1], screen[2], screen[3]}, out[] = {a, b};
    if (!insertion_costs({in, out, 6, 2, 0, 0})) return 0;
    limit_of(costs_[cut]);
    EACH(half_edge, sweep_.half_edges) if (half_edge != cut) take(half_edge, costs_[half_edge]);
    return count;
  }

  bool regraft(int cut, T choice, int* half_edges) {
    const int listed = shortlist(cut, choice), count = std::min(listed, std::min(int(sweep_.shares[kTargets]), +kMostTargets));
    int targets[kMostTargets];
    EACH(rank, count) {
      int best = 0;
      EACH(i, listed) best = costs_[i] < costs_[best] || (costs_[i] == costs_[best] && places_[i] < places_[best]) ? i : best;
      targets[rank] = places_[best], costs_[best] = INFINITY;
    }
    if (!count) return false;
    int target = targets[0];
    double most = -INFINITY;
    EACH(i, count > 1 ? count : 0) {
      move_to(cut, targets[i]);
      if (const double gain = gain_at(cut, false).value; gain > most) most = gain, target = targets[i];
      chain_.undo(), rejoined_.clear();
    }
    const int first = w_.turn(cut), second = w_.turn(first);
    const int order[kStages] = {cut, first, second, sweep_.mate[first], cut, first, second};
    move_to(cut, target);
    return std::copy_n(order, kStages, half_edges), true;
  }

  Sweep<T> sweep_;
  const HalfEdges& w_;
  Chain<T>& chain_;
  T* const ceilings_;
  std::vector<float> costs_;
  std::vector<int32_t> places_, rejoined_;
  KeptSets kept_;
};

}  // namespace

bool sweep_ascent(const Call& call) { return by_type<Ascent>(call, call.in[1]); }

}  // namespace jaxphylo
