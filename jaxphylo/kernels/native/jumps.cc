// The twin of mcmc/moves/jump.py. Its own inputs are the tips' keys and the arrays of a CladeTable.
#include "sweep.h"

namespace jaxphylo {
namespace {

constexpr int kSubsplits = 16, kMostForks = 48, kCoinsPerNumber = 16;

template <class T>
class Jumps : Sweep<T> {
  using Base = Sweep<T>;
  using Base::facing, Base::sums, Base::taxa;

 public:
  static bool run(const Call& call) {
    Jumps sweep(call, call.in + kOwn);
    return sweep.Base::run([](T) { return 0; }, [&](const T* u) { return sweep.propose(u); });
  }

 private:
  // Subsplits from the top down. A half is a node of the tree, or -i for subsplit i of the region.
  struct Region {
    int count = 1, rows[kMostForks], halves[kMostForks][2];
  };

  // `shares` holds the most subsplits of a region, the tour's stride, and whether it is aimed.
  Jumps(const Call& call, const Array* own)
      : Base(call), keys_(own[0].as<uint32_t>()), buckets_(own[1].as<int32_t>()), halves_(own[2].as<uint32_t>()),
        firsts_(own[3].as<int32_t>()), below_(own[4].as<int32_t>()), following_(own[5].as<float>()), gammas_(own[6].as<float>()),
        odds_(own[7].item(int(this->shares[2])).template as<float>()), weights_(own[8].item(int(this->shares[2])).template as<float>()),
        bucket_mask_(own[1].dim(0) - 1), most_(int(this->shares[0])), present_(2 * taxa - 1, -1), above_(2 * taxa - 1),
        running_(taxa - 2), by_key_(size_t(8) << int(std::log2(taxa))) {}

  const uint32_t* key(int node) const { return &sums[3 * node]; }
  static bool same(const uint32_t* a, const uint32_t* b) { return a[0] == b[0] && a[1] == b[1]; }
  int32_t* pair(int node) { return &this->children[2 * (node - taxa)]; }
  T weight(int node) const { return present_[node] < 0 ? 0 : weights_[present_[node]]; }

  // The entry of the node with this key, or else an empty one, which holds -1.
  int& node_with(const uint32_t* wanted) {
    for (uint32_t at = wanted[0];; ++at)
      if (int& node = by_key_[at & (by_key_.size() - 1)]; node < 0 || same(key(node), wanted)) return node;
  }

  void find_subsplits() {
    this->order(), this->sum_clades(keys_, 3);
    std::fill(by_key_.begin(), by_key_.end(), -1);
    EACH(node, 2 * taxa - 2) node_with(key(node)) = node;
    T total = 0;
    for (int node = taxa; node < 2 * taxa - 2; ++node) {
      int32_t* both = pair(node);
      if (key(both[0])[0] > key(both[1])[0]) std::swap(both[0], both[1]);
      const int row = buckets_[(key(both[0])[0] + 2 * key(both[1])[1]) & bucket_mask_];
      const bool known = same(halves_ + 4 * row, key(both[0])) && same(halves_ + 4 * row + 2, key(both[1]));
      present_[node] = known ? row : -1;
      EACH(side, 2) above_[both[side]] = known ? 2 * row + side : -1;
      running_[node - taxa] = total += weight(node);
    }
  }

  int next_top(T u) const {
    const T total = running_.back();
    const int last = std::find(facing.begin() + taxa, facing.end(), this->cursor) - facing.begin();
    T place = last < 2 * taxa - 2 ? running_[last - taxa] - u * weight(last) + this->shares[1] * total : u * total;
    if (place >= total) place -= total;
    return taxa + std::min<int>(std::upper_bound(running_.begin(), running_.end(), place) - running_.begin(), taxa - 3);
  }

  // Draws a subsplit for a clade that the tree has, keeping its present one as often as can be.
  int coupled_choice(const float* chances, const float* before, int own, T u) const {
    float odds[kSubsplits], excess = 0;
    EACH(i, kSubsplits) excess += odds[i] = std::max(chances[i] - before[i], 0.0f);
    const float leaving = std::max(before[own] - chances[own], 0.0f) / before[own];
    if (!(leaving > 0 && excess > 0)) return own;
    EACH(i, kSubsplits) odds[i] = i == own ? 1 - leaving : odds[i] * leaving / excess;
    return this->pick(odds, kSubsplits, u);
  }

  bool draw_region(Region& region, const T* u) {
    for (int i = 0; i < region.count; ++i)
      EACH(side, 2) {
        const int half = 2 * region.rows[i] + side, node = node_with(halves_ + 2 * half), first = below_[half];
        if (node >= 0 && above_[node] < 0) return false;
        region.halves[i][side] = node;
        if (node >= 0 && present_[node] < 0) continue;
        const float* chances = following_ + half * kSubsplits;
        const int drawn = first + (node < 0 ? this->pick(chances, kSubsplits, u[2 * i + side])
                                            : coupled_choice(chances, following_ + above_[node] * kSubsplits, present_[node] - first, u[2 * i + side]));
        if (node >= 0 && drawn == present_[node]) continue;
        if (first < 0 || region.count == most_) return false;
        region.halves[i][side] = -region.count, region.rows[region.count++] = drawn;
      }
    return true;
  }

  // The subsplits that `drawn` replaces, and their nodes. A subtree is a run of nodes.
  bool present_region(const Region& drawn, int top, Region& old, int* nodes) {
    old.count = 0;
    for (int node = top; node > top + 1 - int(key(top)[2]);) {
      const int* halves = drawn.halves[0];
      if (std::count(halves, halves + 2 * drawn.count, node)) {
        node -= key(node)[2] - 1;
        continue;
      }
      if (old.count == drawn.count || present_[node] < 0) return false;
      nodes[old.count] = node, old.rows[old.count++] = present_[node--];
    }
    EACH(i, old.count) EACH(side, 2) {
      const int child = pair(nodes[i])[side], place = std::find(nodes, nodes + old.count, child) - nodes;
      old.halves[i][side] = place < old.count ? -place : child;
    }
    return old.count == drawn.count;
  }

  LengthProposal<T> heated(const float* distribution, const float* other) const {
    const T scale = (distribution[1] + other[1]) / 2, wider = scale / std::max(this->beta, T(0.01));
    return LengthProposal<T>::of_gamma((distribution[0] + other[0]) / 2 + (wider - scale), wider);
  }
  // A branch is named by twice its upper subsplit's row, plus its side.
  LengthProposal<T> distribution_below(int branch, int lower_row = -1) const {
    const float* distribution = gammas_ + 6 * (branch / 2) + 2 * (branch % 2);
    return heated(distribution, lower_row < 0 ? distribution : gammas_ + 6 * lower_row + 4);
  }
  LengthProposal<T> distribution_above(int row) const { return heated(gammas_ + 6 * row + 4, gammas_ + 6 * row + 4); }

  // Returns the new length of a branch that both trees have.
  static T carried(T length, LengthProposal<T> from, LengthProposal<T> to, T& log_hastings) {
    if (std::abs(to.centre - from.centre) < T(0.2) * (to.width + from.width)) return length;
    const T root = std::cbrt(length), moved = to.centre + to.width * from.standardised(root);
    log_hastings += std::log(to.width * moved * moved / (from.width * root * root));
    return moved * moved * moved;
  }

  T log_chance(const Region& region) const {
    double chance = 1;
    EACH(i, region.count) EACH(side, 2) {
      const int half = region.halves[i][side], row = half < 0 ? region.rows[-half] : present_[half];
      if (row >= 0) chance *= following_[(2 * region.rows[i] + side) * kSubsplits + row - firsts_[row]];
    }
    return std::log(chance);
  }

  typename Base::Proposal propose(const T* u) {
    const T *subsplits_u = u + 2, *lengths_u = subsplits_u + 2 * most_, *coins = lengths_u + most_ - 1;
    if (this->has_passed) find_subsplits();
    const int top = next_top(u[0]), subsplit = present_[top];
    this->cursor = facing[top];
    if (!(weight(top) > 0)) return {};

    Region drawn, old;
    int nodes[kMostForks];
    const int first = firsts_[subsplit], other = drawn.rows[0] = first + this->pick(odds_ + subsplit * kSubsplits, kSubsplits, u[1]);
    const T forth = odds_[subsplit * kSubsplits + other - first], back = odds_[other * kSubsplits + subsplit - first];
    if (!(forth > 0) || !draw_region(drawn, subsplits_u) || !present_region(drawn, top, old, nodes)) return {};

    T log_hastings = std::log(back / forth) + log_chance(old) - log_chance(drawn), gain = 0, lengths[kMostForks][2];
    EACH(i, drawn.count) {
      gain += T(weights_[drawn.rows[i]]) - T(weights_[old.rows[i]]);
      if (i) log_hastings += distribution_below(above_[nodes[i]], old.rows[i]).log_density(std::cbrt(this->lengths[facing[nodes[i]]]));
      EACH(side, 2) {
        const int half = drawn.halves[i][side], branch = 2 * drawn.rows[i] + side;
        if (half >= 0) {
          lengths[i][side] = carried(this->lengths[facing[half]], distribution_below(above_[half]), distribution_below(branch), log_hastings);
        } else {
          const LengthProposal<T> distribution = distribution_below(branch, drawn.rows[-half]);
          const T root = distribution.centre + distribution.width * normal_quantile(lengths_u[-half - 1]);
          lengths[i][side] = root * root * root, log_hastings -= distribution.log_density(root);
        }
        if (!(lengths[i][side] > 0)) return {};
      }
    }
    const T top_length = carried(this->lengths[facing[top]], distribution_above(subsplit), distribution_above(other), log_hastings);
    if (!(top_length > 0)) return {};

    EACH(i, drawn.count) {
      const int once = this->edges.turn(facing[nodes[i]]), down[2] = {once, this->edges.turn(once)};
      const int coin = int(coins[i / kCoinsPerNumber] * (1 << kCoinsPerNumber)) >> i % kCoinsPerNumber & 1;
      EACH(side, 2) {
        const int half = drawn.halves[i][side];
        this->chain.join(down[side ^ coin], facing[half < 0 ? nodes[-half] : half], lengths[i][side]);
      }
    }
    this->chain.join(facing[top], this->mate[facing[top]], top_length);
    return {0, true, log_hastings - std::log1p(gain / running_.back()), facing[top]};
  }

  const uint32_t* keys_;
  const int32_t* buckets_;
  const uint32_t* halves_;
  const int32_t *firsts_, *below_;
  const float *following_, *gammas_, *odds_, *weights_;
  const uint32_t bucket_mask_;
  const int most_;
  std::vector<int> present_, above_;  // each node's row in the table, and the branch above it
  std::vector<T> running_;            // the sum of the weights, up to each inner node
  std::vector<int> by_key_;
};

}  // namespace

bool sweep_jumps(const Call& call) { return by_type<Jumps>(call, call.in[1]); }

}  // namespace jaxphylo
