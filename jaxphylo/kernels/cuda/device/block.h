// Stands in for native/block.h: the job that carries out a plan on one block of a chain's sites.
#pragma once
#include "exact_sum.h"
#include "jobs.h"
#include "partials.h"
#include "scratch.h"
#include "sitewise.h"

namespace jaxphylo {

template <class T>
struct Block {
  INLINE Block(const Array* in, const Array* stored)
      : sites(in), decay(in[kDecay].as<T>()), projectors(in[kProjectors].as<T>()), series(in[kSeries].as<T>()),
        factors(in[kProbes].as<T>()), messages(stored ? stored->as<T>() : nullptr), room(stored ? stored->dims[1] : 0),
        modes(in[kDecay].dim(1)), terms(in[kSeries].dim(0)), probes(in[kProbes].dim(0)), part(*in[kPart].as<int32_t>()),
        rates_in_class(sites.categories * modes / in[kProjectors].dim(0)), spectra(in[kSpectra].dim(0) ? in[kSpectra].as<T>() : nullptr) {}
  size_t workspace_size() const { return 0; }
  T* take_workspace(T* space) const { return space; }

  Sites sites;
  const T *decay, *projectors, *series, *factors;
  T* messages;  // for each node, [categories, sites] of states and then as many exponents
  size_t room;
  int modes, terms, probes, part, rates_in_class;
  const T* spectra;
};

// What the workers add up. Under +ASC, the last three are the chance that a character is variable
// and its derivatives, from the probes as in `log_observable`.
enum { kValue, kSlope, kBend, kWeight, kChance, kChanceSlope, kChanceBend, kSums };
constexpr int kGroups = 8;  // of workers, whose sums the leader adds

struct ScoreNotice {
  const Block<Real>* block;
  const Plan<Real>::Step* steps;
  const Real* tip_lengths;
  const double* sums;  // [kSums, kGroups], the workers' answer
  Place root[3];
  int count, temporaries, first_site, last_site;
  bool with_derivatives;

  INLINE int sums_wanted() const { return block->probes ? kSums : with_derivatives ? kWeight : kSlope; }
};

template <class T>
INLINE Score score_sites(const Block<T>& block, const Plan<T>& plan, bool with_derivatives, int first, int last) {
  post(kScore, ScoreNotice{&block, plan.steps.data(), plan.tip_lengths, nullptr, {plan.root[0], plan.root[1], plan.root[2]},
                           int(plan.steps.size()), plan.temporaries, first, last, with_derivatives});
  const ScoreNotice& notice = team().notice_of<ScoreNotice>();
  double sums[kSums] = {};
  EVERY(i, kSums) if (i < notice.sums_wanted()) EACH(group, kGroups) sums[i] += notice.sums[i * kGroups + group];
  if (!block.probes) return {sums[kValue], sums[kSlope], sums[kBend]};
  const bool are_constant = block.factors[0] < 0;
  const double chance = are_constant + sums[kChance], slope = sums[kChanceSlope] / chance, weight = sums[kWeight];
  const double log = are_constant && !(chance > kLeastChance<T>) ? NAN : std::log(chance);
  return {sums[kValue] - weight * log, sums[kSlope] - weight * slope, sums[kBend] - weight * (sums[kChanceBend] / chance - slope * slope)};
}

// A long block goes in spans, whose bounds depend on the data alone. `spans_of` in demands.py mirrors this.
constexpr int kLongestWhole = 2048, kSpanSites = 256;

// The spans are dealt round the group, and their scores add up exactly, so the group's size changes nothing.
template <class T>
void score_parts(const std::vector<Block<T>>& blocks, const Plan<T>& plan, bool with_derivatives, std::vector<Score>& scores) {
  Group& group = team().group;
  const int count = 9 * scores.size();
  double* const sums = group.members > 1 ? group.sums(count, 0) : Scratch<double>().reserve(count);
  if (!group.member) std::fill_n(group.members > 1 ? group.sums(count, 1) : sums, count, 0.0);
  int turn = 0;
  for (const Block<T>& block : blocks) {
    const int span = block.probes || block.sites.stride <= kLongestWhole ? block.sites.stride : kSpanSites;
    const int spans = (block.sites.count + span - 1) / span;
    for (int i = (group.member + group.members - turn) % group.members; i < spans; i += group.members) {
      const Score own = score_sites(block, plan, with_derivatives, i * span, std::min((i + 1) * span, block.sites.count));
      EACH(order, with_derivatives ? 3 : 1) {
        ExactSum term{};
        term += order == 0 ? own.value : order == 1 ? own.slope : own.second_derivative;
        EVERY(piece, 3) {
          double* const to = sums + 9 * block.part + 3 * order + piece;
          if (group.members > 1) add_atomically(to, term.pieces[piece]);
          else *to += term.pieces[piece];
        }
      }
    }
    turn = (turn + spans) % group.members;
  }
  if (group.members > 1) group.meet();
  const auto total = [](const double* own) { return ExactSum{{read_afresh(own), read_afresh(own + 1), read_afresh(own + 2)}}.total(); };
  EACH(part, int(scores.size())) {
    const double* const own = sums + 9 * part;
    scores[part] = with_derivatives ? Score{total(own), total(own + 3), total(own + 6)} : Score{total(own), 0, 0};
  }
}

template <int K>
class Scorer {
  using Partial = States<K>;

 public:
  INLINE Scorer(Space space, int me)
      : notice_(team().notice_of<ScoreNotice>()), block_(*notice_.block), sites_(block_.sites), me_(me), steps_(notice_.count),
        group_sums_(space.take<double>(kSums * kGroups)), sums_(space.take<double>(notice_.sums_wanted() * kWorkers)),
        matrices_(space.take<Partial>((3 * steps_ + 4) * sites_.categories * K)),
        exponents_(space.take<int>(notice_.temporaries * kWorkers)), temporaries_(space.take<Partial>(notice_.temporaries * kWorkers)) {}

  INLINE void work(int phase) {
    if (phase == 0) make_matrices();
    else if (phase == 1) score_sites();
    else add_groups();
  }

 private:
  // Each step has three matrices: for its two tips, and its own. Then come the root's three, and Q.
  INLINE const Partial* matrix(int number, int c) const { return matrices_ + (number * sites_.categories + c) * K; }

  INLINE bool is_sitewise() const { return K == kAminoAcids && block_.spectra; }

  INLINE Partial sent(const Partial& x, int number, Real length, int c, int site) const {
    return is_sitewise() ? Sitewise<K>(block_.spectra, site).send(x, length * block_.decay[c]) : x.through(matrix(number, c));
  }

  INLINE void make_matrices() {
    if (is_sitewise()) return;
    const int rows = sites_.categories * K, rates = 3 * steps_ + 3;
    for (int i = me_; i < (rates + notice_.with_derivatives) * rows; i += kWorkers) {
      const int number = i / rows, step = number / 3, side = number % 3, c = i % rows / K, row = i % K;
      if (number == rates) {
        matrices_[i] = by_modes(c, row, 0, [](Real decay) { return decay; });
      } else if (step < steps_ && side == 2) {
        matrices_[i] = transitions(c, row, notice_.steps[step].length);
      } else if (const Place from = step < steps_ ? notice_.steps[step].from[side] : notice_.root[side]; from.kind == Place::kTip) {
        matrices_[i] = transitions(c, row, notice_.tip_lengths[from.index]);
      }
    }
  }

  template <class Factor>
  INLINE Partial by_modes(int c, int row, Real diagonal, Factor factor) const {
    Partial sum;
    EVERY(s, K) sum.of[s] = s == row ? diagonal : 0;
    EACH(m, block_.modes) {
      const Real own = factor(block_.decay[c * block_.modes + m]);
      EVERY(s, K) sum.of[s] += own * block_.projectors[((c / block_.rates_in_class * block_.modes + m) * K + row) * K + s];
    }
    return sum;
  }

  // A row of P(t), as `_matrices` in portable/chain.py.
  INLINE Partial transitions(int c, int row, Real length) const {
    const Real x = -block_.decay[c * block_.modes] * length, reach = std::min(Real(K * K) / 8, Real(32));
    Partial sum{};
    if (block_.terms && x < reach) {
      for (int m = block_.terms; m--;) EVERY(s, K) sum.of[s] = sum.of[s] * (x / reach) + block_.series[(m * K + row) * K + s];
      return sum * std::exp(-x);
    }
    sum = by_modes(c, row, 1, [=](Real decay) { return std::expm1(decay * length); });
    EVERY(s, K) sum.of[s] = sum.of[s] < 0 ? 0 : sum.of[s];
    return sum;
  }

  struct Held {
    Partial* states;
    int* exponent;
  };
  INLINE Held held(Place place, int c, int site) const {
    if (place.kind == Place::kTemporary) return {temporaries_ + place.index * kWorkers + me_, exponents_ + place.index * kWorkers + me_};
    Partial* const all = reinterpret_cast<Partial*>(block_.messages + place.index * block_.room);
    const size_t at = size_t(c) * sites_.stride + site;
    return {all + at, reinterpret_cast<int*>(all + sites_.categories * sites_.stride) + at};
  }

  INLINE Partial read(Place place, int number, int c, int site, int& exponent) const {
    if (place.kind == Place::kTip) return sent(sites_.tip<K>(place.index, site), number, notice_.tip_lengths[place.index], c, site);
    const Held from = held(place, c, site);
    exponent += *from.exponent;
    return *from.states;
  }

  INLINE void add_category(int c, int site, SiteSum<3>& sum) const {
    // The last round joins the root's first two messages.
    for (int i = 0;; ++i) {
      const Place* const from = i < steps_ ? notice_.steps[i].from : notice_.root;
      int exponent = 0;
      const Partial left = read(from[0], 3 * i, c, site, exponent);
      Partial product = left * read(from[1], 3 * i + 1, c, site, exponent);
      exponent += product.normalise();
      if (i < steps_) {
        const Held to = held(notice_.steps[i].to, c, site);
        *to.states = sent(product, 3 * i + 2, notice_.steps[i].length, c, site), *to.exponent = exponent;
        continue;
      }
      product = product * sites_.root_of<K>(c);
      Partial last = read(from[2], 3 * i + 2, c, site, exponent);
      Real terms[3] = {product.dot(last)};
      if (is_sitewise()) Sitewise<K>(block_.spectra, site).meet(product, last, block_.decay[c], notice_.with_derivatives, terms);
      else if (notice_.with_derivatives) EVERY(order, 2) terms[order + 1] = product.dot(last = last.through(matrix(3 * i + 3, c)));
      return sum.add(terms, exponent);
    }
  }

  INLINE void score_sites() {
    double sums[kSums] = {};
    for (int site = notice_.first_site + me_; site < notice_.last_site; site += kWorkers) {
      SiteSum<3> sum(sites_, site);
      EACH(c, sites_.categories) add_category(c, site, sum);
      if (site < block_.probes)
        EVERY(order, 3) sums[kChance + order] += block_.factors[site] * std::ldexp(sum.sums[order], sum.power);
      const Real weight = sites_.weights[site], slope = sum.sums[1] / sum.sums[0];
      if (weight == 0) continue;
      sums[kValue] += weight * sum.log(), sums[kWeight] += weight;
      sums[kSlope] += weight * slope, sums[kBend] += weight * (sum.sums[2] / sum.sums[0] - slope * slope);
    }
    EVERY(i, kSums) if (i < notice_.sums_wanted()) sums_[i * kWorkers + me_] = sums[i];
  }

  INLINE void add_groups() {
    if (!me_) notice_.sums = group_sums_;
    if (me_ >= notice_.sums_wanted() * kGroups) return;
    double sum = 0;
    for (int i = me_ % kGroups; i < kWorkers; i += kGroups) sum += sums_[me_ / kGroups * kWorkers + i];
    group_sums_[me_] = sum;
  }

  ScoreNotice& notice_;
  const Block<Real>& block_;
  const Sites sites_;
  const int me_, steps_;
  double *const group_sums_, *const sums_;
  Partial* const matrices_;
  int* const exponents_;
  Partial* const temporaries_;
};

// `Ks` are the numbers of states that the chain's blocks have.
template <int... Ks>
INLINE void work_on_score(Space space, int phase, int me) {
  ((team().notice_of<ScoreNotice>().block->sites.states == Ks ? Scorer<Ks>(space, me).work(phase) : void()), ...);
}

}  // namespace jaxphylo
