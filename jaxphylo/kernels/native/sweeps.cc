// The twins of mcmc/moves/quartet.py, curvature.py, regraft.py and rogue_regraft.py.
#include "rogues.h"
#include "sweep.h"

namespace jaxphylo {
namespace {

template <class T>
struct Quartets {
  enum { kLocal, kNni, kBranch };

  struct Proposal {
    T lengths[5];  // to a, b, c and d, then from i to j
    bool swapped;
    T log_hastings;
  };

  // Numbered as in Holder et al. (2005).
  static void local(Proposal& p, bool slide_j, T u1, T u2, T tuning) {
    const T w_ai = p.lengths[0], w_jc = p.lengths[2], w_ij = p.lengths[4];
    const T log_r = tuning * (u1 - T(0.5)), r = std::exp(log_r);
    const T w_ac = r * (w_ai + w_ij + w_jc);           // (3)
    const T kept = r * (slide_j ? w_ai : w_ai + w_ij);  // (4)
    const T slid = u2 * w_ac;                           // (5)
    const T near = std::min(kept, slid), far = std::max(kept, slid);
    p.lengths[0] = near, p.lengths[2] = w_ac - far, p.lengths[4] = far - near;  // (6) to (9)
    p.swapped = slide_j ? slid < kept : slid > kept;
    p.log_hastings = 3 * log_r;  // (14)
  }

  static void root_walk(Proposal& p, int which, T u, T tuning) {
    const T root = std::sqrt(p.lengths[which]), step = 2 * u - 1 + T(u < T(0.5) ? -0.5 : 0.5);
    const T moved = std::abs(root + tuning * step);
    p.lengths[which] = moved * moved, p.log_hastings = std::log(moved / root);
  }

  static int random_inner_branch(const HalfEdges& w, T u) {
    int rank = int(std::min<T>(u * (2 * w.taxa - 6), 2 * w.taxa - 7)), half_edge = w.taxa;
    while (half_edge + 1 < w.half_edges() && (rank -= !w.is_tip(w.mate[half_edge])) >= 0) ++half_edge;
    return half_edge;
  }

  static int next_inner_branch(const HalfEdges& w, int cursor) {
    const int across = w.mate[cursor], once = w.turn(across), twice = w.turn(once);
    return !w.is_tip(w.mate[once]) ? once : !w.is_tip(w.mate[twice]) ? twice : across;
  }

  static bool run(const Call& call) {
    Sweep<T> sweep(call);
    const HalfEdges& w = sweep.edges;
    const int32_t* mate = sweep.mate;
    return sweep.run([&](T u) { return random_inner_branch(w, u); }, [&](const T* u) -> typename Sweep<T>::Proposal {
      if (w.is_tip(sweep.cursor) || w.is_tip(mate[sweep.cursor])) return {};
      const int cursor = sweep.cursor = next_inner_branch(w, sweep.cursor), coins = int(u[0] * 8);
      int half_edges[5] = {0, 0, 0, 0, cursor}, beyond[5];
      EACH(end, 2) {
        const int once = w.turn(end ? mate[cursor] : cursor), flip = coins >> end & 1;
        half_edges[2 * end + flip] = once, half_edges[2 * end + !flip] = w.turn(once);
      }
      Proposal p{};
      EACH(j, 5) beyond[j] = mate[half_edges[j]], p.lengths[j] = sweep.lengths[half_edges[j]];
      const int kind = u[1] < sweep.shares[0] ? kLocal : u[1] < sweep.shares[1] ? kNni : kBranch;
      if (kind == kLocal) local(p, coins & 4, u[2], u[3], sweep.steps[kLocal]);
      else if (kind == kNni) root_walk(p, 4, u[2], sweep.steps[kBranch] * (u[3] * T(0.7))), p.swapped = true;
      else root_walk(p, w.is_tip(beyond[0]) ? 0 : 4, u[2], sweep.steps[kBranch]);
      EACH(j, 5) sweep.chain.join(half_edges[p.swapped && j % 2 ? 4 - j : j], beyond[j], p.lengths[j]);
      return {kind, true, p.log_hastings, cursor};
    });
  }
};

template <class T>
struct Curvature {
  // Inlined twice, it spills registers on sm_120.
  __attribute__((noinline)) static LengthProposal<T> distribution_at(Sweep<T>& sweep, T tree_length) {
    const T length = sweep.lengths[sweep.cursor];
    T slope = sweep.prior[0] / tree_length - sweep.prior[1], curvature = 0;
    for (const Score& score : sweep.chain.score(sweep.cursor, true)) slope += sweep.beta * score.slope, curvature -= sweep.beta * score.second_derivative;
    curvature = std::max(curvature, T(0));
    const T shape = 1 + curvature * length * length, spread = 1 / std::sqrt(curvature + 1 / ((length + T(0.1)) * (length + T(0.1))));
    const T spreads = std::max(slope, T(0)) * spread;
    const T farthest = length + spread * (2 + std::min(spreads, std::max(spreads / 4, T(10))));
    T rate = std::max(curvature * length - slope, shape / farthest);
    if (const T fall = length - shape / rate; fall > 0 && -slope * fall > 100) rate = shape / (length - fall / 4);
    return LengthProposal<T>::of_gamma(shape / rate, 1 / rate);
  }

  static bool run(const Call& call) {
    Sweep<T> sweep(call);
    return sweep.tour_half_edges([&](const T* u) -> typename Sweep<T>::Proposal {
      const T old = sweep.lengths[sweep.cursor];
      const LengthProposal<T> forth = distribution_at(sweep, sweep.tree_length);
      const T root = forth.centre + forth.width * normal_quantile(u[0]), length = root * root * root;
      if (!(length > 0)) return {};
      sweep.chain.join(sweep.cursor, sweep.mate[sweep.cursor], length);
      const LengthProposal<T> back = distribution_at(sweep, sweep.tree_length + (length - old));
      const T log_hastings = back.log_density(std::cbrt(old)) - forth.log_density(root);
      return {0, true, log_hastings, sweep.cursor, true};
    });
  }
};

template <class T>
struct Regrafts : Sweep<T> {
  using Sweep<T>::Sweep;

  int other_half_edge(int half_edge, bool second) const {
    return second ? this->edges.turn(this->edges.turn(half_edge)) : this->edges.turn(half_edge);
  }

  void carry(int leading, int trailing, int target) {
    const int behind = this->mate[trailing], ahead = this->mate[leading], beyond = this->mate[target];
    const T lengths[3] = {this->lengths[trailing], this->lengths[leading], this->lengths[target]};
    Chain<T>& chain = this->chain;
    chain.join(behind, ahead, lengths[0]), chain.join(leading, target, lengths[1]), chain.join(trailing, beyond, lengths[2]);
  }
};

template <class T>
struct Walks {
  static constexpr int kMostSteps = 6;

  static void walk(Regrafts<T>& sweep, int cut, T u_path, T u_stop, typename Regrafts<T>::Proposal& proposal) {
    if (cut < sweep.taxa) return;
    const int32_t* mate = sweep.mate;
    const int turns = int(u_path * (2 << kMostSteps)), second = turns >> kMostSteps & 1;
    const int leading = sweep.other_half_edge(cut, second), trailing = sweep.other_half_edge(cut, !second);
    const T log_half = std::log(T(0.5)), wanted = 1 + std::log1p(-u_stop) / log_half;
    int target = leading, steps = 0;
    for (; steps < kMostSteps && mate[target] >= sweep.taxa && steps + 1 <= wanted; ++steps)
      target = sweep.other_half_edge(mate[target], turns >> steps & 1);
    if (!steps) return;
    if (steps < kMostSteps) proposal.log_hastings += log_half * ((mate[trailing] >= sweep.taxa) - (mate[target] >= sweep.taxa));
    proposal.moved = true;
    sweep.carry(leading, trailing, target);
  }

  static bool run(const Call& call) {
    Regrafts<T> sweep(call);
    return sweep.tour_half_edges([&](const T* u) {
      const int cut = sweep.cursor;
      typename Regrafts<T>::Proposal proposal{u[0] < sweep.shares[0], false, 0, cut};
      walk(sweep, cut, u[1], u[2], proposal);
      if (proposal.counter) walk(sweep, sweep.mate[cut], u[3], u[4], proposal);
      return proposal;
    });
  }
};

// Its own inputs start with a screen's four arrays. `shares` is the range of its trust in parsimony.
template <class T>
struct GuidedRegrafts {
  static bool run(const Call& call) {
    Regrafts<T> sweep(call);
    const int half_edges = sweep.half_edges;
    std::vector<float> costs(half_edges);
    std::vector<int32_t> sides(half_edges);
    std::vector<T> odds(half_edges);
    const Operand a(costs.data(), half_edges), b(sides.data(), half_edges);
    const Array* screen = call.in + kOwn;
    const Array in[] = {call.out[kMate], call.out[kCursor], screen[0], screen[1], screen[2], screen[3]};
    const Array out[] = {a, b};
    return sweep.tour_half_edges([&](const T* u) -> typename Regrafts<T>::Proposal {
      const int cut = sweep.cursor;
      if (!insertion_costs({in, out, 6, 2, 0, 0})) return {};
      const T low = sweep.shares[0], sharpness = low * std::pow(sweep.shares[1] / low, u[1]) * std::max(sweep.beta, T(1e-3));
      T least = INFINITY, rest = 0;
      EACH(half_edge, half_edges) if (half_edge != cut) least = std::min<T>(least, costs[half_edge]);
      if (least == INFINITY) return {};
      EACH(half_edge, half_edges) odds[half_edge] = half_edge == cut || costs[half_edge] == INFINITY ? 0 : std::exp(sharpness * (least - costs[half_edge]));
      const int target = sweep.pick(odds.data(), half_edges, u[0]);
      if (!(odds[target] > 0)) return {};
      EACH(half_edge, half_edges) rest += half_edge == target ? 0 : odds[half_edge];
      const T against = std::log(rest) - sharpness * (least - costs[cut]);
      const T back = -(std::max<T>(against, 0) + std::log1p(std::exp(-std::abs(against))));
      const T by_parsimony = sharpness * (costs[cut] - costs[target]);
      if (!(std::log(u[2]) < back - std::log(odds[target] / (rest + odds[target])) + by_parsimony)) return {};
      sweep.carry(sweep.other_half_edge(cut, sides[target] == 2), sweep.other_half_edge(cut, sides[target] != 2), target);
      return {0, true, -by_parsimony, cut};
    });
  }
};

template <class T>
struct RogueRegrafts {
  static constexpr int kTries = 4;

  static bool run(const Call& call) {
    Sweep<T> sweep(call);
    const Rogues<T> rogues{call.in + kOwn};
    const int taxa = sweep.taxa, count = 2 * taxa - 1;
    const int32_t* const mate = sweep.mate;
    std::vector<int> parents(count, count - 1);
    std::vector<uint8_t> is_left(count);
    std::vector<T> odds(count);
    const auto ancestor = [&](int one, int other) {
      while (one != other) one < other ? one = parents[one] : other = parents[other];
      return one;
    };
    int generation = sweep.first, weighed = -1;
    return sweep.run([](T) { return 0; }, [&](const T* u) -> typename Sweep<T>::Proposal {
      const T turn = generation++ / kTries * T(0.625 - 1. / 128), phase = *call.in[kStart].template as<T>() + (turn - int(turn));
      if (sweep.has_passed) {
        if (!sweep.order()) return {};
        EACH(i, count - 1) parents[sweep.children[i]] = taxa + i / 2;
        weighed = -1;
      }
      const int rogue = rogues.chosen(phase - int(phase)), node = rogues.node(rogue, ancestor), joint = parents[node];
      sweep.cursor = mate[0];
      if (joint == count - 1 || !(u[1] > 0)) return {};
      if (std::exchange(weighed, rogue) != rogue) {
        is_left[count - 1] = true;
        for (int i = count - 1; i--;) is_left[i] = i != node && is_left[parents[i]];
        is_left[0] = is_left[joint] = is_left[count - 1] = false;
        rogues.weigh(rogue, ancestor, is_left.data(), count, odds.data());
      }
      const int sibling = sweep.children[2 * (joint - taxa)] + sweep.children[2 * (joint - taxa) + 1] - node;
      const T here = std::exchange(odds[sibling], T(0));
      const int target = sweep.pick(odds.data(), count, u[0]);
      T others = 0;
      EACH(i, count) others += i == target ? 0 : odds[i];
      const T there = odds[target];
      odds[sibling] = here;
      if (!(there > 0)) return {};

      const int own = sweep.facing[node], left = sweep.facing[sibling], upper = sweep.facing[joint], below = sweep.facing[target];
      const int ends[2] = {mate[left], upper}, flips = !(u[3] < T(0.5)), beyond = mate[below];
      const T merged = sweep.lengths[left] + sweep.lengths[upper], whole = sweep.lengths[below];
      const T step = 4 * u[3] - int(4 * u[3]) < T(0.75) ? T(0.8) * (2 * u[2] - 1) : 0;
      sweep.chain.join(left, mate[upper], merged), sweep.chain.join(own, mate[own], sweep.lengths[own] * std::exp(step));
      sweep.chain.join(ends[flips], below, u[1] * whole), sweep.chain.join(ends[!flips], beyond, (1 - u[1]) * whole);
      return {0, true, std::log(here / (others + here) * (others + there) / there * whole / merged) + step, sweep.cursor = mate[own]};
    });
  }
};

}  // namespace

bool sweep_rogues(const Call& call) { return by_type<RogueRegrafts>(call, call.in[1]); }
bool sweep_quartets(const Call& call) { return by_type<Quartets>(call, call.in[1]); }
bool sweep_curvature(const Call& call) { return by_type<Curvature>(call, call.in[1]); }
bool sweep_walks(const Call& call) { return by_type<Walks>(call, call.in[1]); }
bool sweep_guided(const Call& call) { return by_type<GuidedRegrafts>(call, call.in[1]); }

}  // namespace jaxphylo
