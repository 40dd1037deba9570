// What the fused sweeps share. Each is the twin of a move in mcmc/moves, which says why it is right,
// and turns the same uniform numbers into the same steps.
#pragma once

#include "acceptance.h"
#include "chain.h"
#include "topology.h"

namespace jaxphylo {

// The inputs and results are the fields of SweepInputs and SweepResult in kernels/inputs.py.
enum { kMate, kLengths, kCursor, kTotals, kStart, kUniforms, kSpan, kBeta, kSteps, kPrior, kShares, kConstraints, kOwn };
enum { kCounts = kTotals + 1, kAccepted, kLogRatios };

template <class T>
class Sweep {
 public:
  explicit Sweep(const Call& call)
      : call(call), half_edges(HalfEdges::in_use(call.in[kMate].template as<int32_t>(), call.in[kMate].dim(0))), taxa(HalfEdges::taxa_of(half_edges)),
        first(std::max(call.in[kSpan].template as<int32_t>()[0], 0)), last(std::min(call.in[kSpan].template as<int32_t>()[1], call.in[kUniforms].dim(0))),
        width(call.in[kUniforms].dim(1)), beta(*call.in[kBeta].template as<T>()), steps(call.in[kSteps].template as<T>()),
        shares(call.in[kShares].template as<T>()), prior(call.in[kPrior].template as<T>()), mate(call.out[kMate].template as<int32_t>()),
        lengths(call.out[kLengths].template as<T>()), cursor(*call.out[kCursor].template as<int32_t>()), edges{mate, taxa},
        chain(call, call.in[kTotals].dim(0), mate, lengths, half_edges), proposed_totals_(2 * chain.parts) {
    for (int i = kMate; i <= kTotals; ++i) std::memcpy(call.out[i].data, call.in[i].data, call.in[i].bytes());
    for (int i = kCounts; i <= kLogRatios; ++i) std::memset(call.out[i].data, 0, call.out[i].bytes());
  }

  struct Proposal {
    int counter;
    bool moved;
    T log_hastings;
    int root;  // an inner half-edge near the edits
    bool is_scored = false;
  };

  // Calls step(generation, its row of numbers) for each of the call's generations.
  // `begin` places the cursor by a uniform number.
  template <class Begin, class Step>
  bool each_generation(Begin begin, Step step) {
    if (first >= last) return true;
    if (taxa < 4 || !chain.open()) return false;
    if (!first) cursor = begin(*call.in[kStart].template as<T>());
    if (unsigned(cursor) >= unsigned(half_edges)) return false;
    for (int i = first; i < last; ++i) step(i, call.in[kUniforms].template as<T>() + size_t(i) * width);
    chain.close();
    return true;
  }

  // The rise in log-likelihood by the edits that were last scored.
  T gain() {
    chain.write_totals(proposed_totals_.data());
    return gain_between(proposed_totals_.data(), call.out[kTotals].template as<T>(), chain.parts);
  }

  // Keeps the edits whose `gain` was last taken.
  void keep() { chain.keep(), std::copy(proposed_totals_.begin(), proposed_totals_.end(), call.out[kTotals].template as<T>()); }

  // Metropolis-Hastings. `propose` takes a generation's uniform numbers, and edits the chain.
  template <class Begin, class Propose>
  bool run(Begin begin, Propose propose) {
    EACH(half_edge, first < last ? half_edges : 0) tree_length += lengths[half_edge] / 2;
    return each_generation(begin, [&](int i, const T* u) {
      const Proposal proposal = propose(u);
      const double growth = chain.growth(prior[2], prior[3]);
      T log_ratio = -INFINITY, rise = 0;
      if (proposal.moved && !std::isnan(growth)) {
        if (!proposal.is_scored) chain.score(proposal.root);
        log_ratio = proposal.log_hastings + log_prior_ratio(growth), rise = gain();
      }
      has_passed = metropolis_hastings(log_ratio, rise, beta, u[width - 1]);
      const bool accepted = has_passed && keeps_constraints();
      if (accepted) keep(), tree_length += growth;
      else chain.undo();
      note_outcome<T>(call.out + kCounts, i, proposal.counter, proposal.moved, accepted, log_ratio);
    });
  }

  // For the moves that tour all inner nodes' half-edges.
  template <class Propose>
  bool tour_half_edges(Propose propose) {
    const auto begin = [&](T u) { return taxa + int(std::min<T>(u * (half_edges - taxa), half_edges - taxa - 1)); };
    return run(begin, [&](const T* u) {
      cursor = edges.turn(edges.is_tip(mate[cursor]) ? cursor : mate[cursor]);
      return propose(u);
    });
  }

  // Fills `children` and `facing`, for the tree rooted on the first taxon's branch.
  bool order() {
    children.resize(2 * taxa - 2), facing.resize(2 * taxa - 2);
    const int32_t root = 0;
    const Operand a(mate, half_edges), b(&root, 1), c(children.data(), taxa - 1, 2), d(facing.data(), 2 * taxa - 2);
    const Array in[] = {a, b}, out[] = {c, d};
    return postorder({in, out, 2, 2, 0, 0});
  }

  // Fills `sums` with the sums of words [taxa, count] below each node of `children`.
  void sum_clades(const uint32_t* words, int count) {
    sums.resize(size_t(2 * taxa - 1) * count);
    const Operand a(children.data(), taxa - 1, 2), b(words, taxa, count), c(sums.data(), 2 * taxa - 1, count);
    const Array in[] = {a, b};
    clade_sums({in, &c, 2, 1, 0, 0});
  }

  bool keeps_constraints() {
    const int constraints = call.in[kConstraints].dim(1);
    if (!constraints) return true;
    if (!order()) return false;
    sum_clades(call.in[kConstraints].template as<uint32_t>(), 2 * constraints);
    EACH(constraint, constraints) {
      const uint32_t* all = sums.data() + 2 * (size_t(2 * taxa - 2) * constraints + constraint);
      bool kept = false;
      for (const uint32_t* below = sums.data() + 2 * constraint; below < all && !kept; below += 2 * constraints)
        kept = (below[0] == all[0] && !below[1]) || (below[1] == all[1] && !below[0]);
      if (!kept) return false;
    }
    return true;
  }

  // Chooses an index in proportion to its odds.
  template <class Odds>
  static int pick(const Odds* odds, int count, T u) {
    Odds total = 0, running = 0;
    EACH(i, count) total += odds[i];
    EACH(i, count) if ((running += odds[i]) > u * total && odds[i] > 0) return i;
    return 0;
  }

  const Call& call;
  const int half_edges, taxa, first, last, width;
  const T beta, *const steps, *const shares;
  // As `LocalPrior.table` in models/priors.py.
  const T* const prior;
  int32_t* const mate;
  T* const lengths;
  int32_t& cursor;
  const HalfEdges edges;
  Chain<T> chain;
  double tree_length = 0;
  bool has_passed = true;  // false only if the last generation left `children` and the tree alone
  std::vector<int32_t> children, facing;
  std::vector<uint32_t> sums;

 private:
  T log_prior_ratio(T growth) {
    const T by_total = (prior[0] ? prior[0] * std::log1p(growth / T(tree_length)) : 0) - prior[1] * growth;
    if (!(prior[4] || prior[5] || prior[6])) return by_total;
    return by_total + T(chain.change_in([&](T length) {
      const T log = std::log(length);
      return prior[4] * length * length + (prior[5] + prior[6] * log) * log;
    }));
  }

  std::vector<T> proposed_totals_;
};

// The standard normal quantile, by Halley's method from a rough start.
template <class T>
T normal_quantile(T p) {
  const T tail = std::max<T>(std::min(p, 1 - p), 1e-9), t = std::sqrt(-2 * std::log(tail));
  T z = (T(2.30753) + T(0.27061) * t) / (1 + t * (T(0.99229) + T(0.04481) * t)) - t;
  EACH(step, int(sizeof(T) / 4)) {
    const T error = (std::erfc(-z * T(0.7071067811865476)) / 2 - tail) * T(2.5066282746310002) * std::exp(z * z / 2);
    z -= error / (1 + z * error / 2);
  }
  return p < T(0.5) ? z : -z;
}

// The twin of mcmc/moves/length_proposal.py.
template <class T>
struct LengthProposal {
  T centre, width;
  static LengthProposal of_gamma(T mean, T scale) {
    const T variance = scale / mean / 9, root = std::cbrt(mean);
    return {root * (1 - variance), T(1.1) * root * std::sqrt(variance)};
  }
  T standardised(T root) const { return (root - centre) / width; }
  T log_density(T root) const { return -standardised(root) * standardised(root) / 2 - std::log(width * root * root); }
};

}  // namespace jaxphylo
