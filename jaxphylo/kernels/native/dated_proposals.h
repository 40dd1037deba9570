// The twin of mcmc/moves/dated_proposals.py and dated_regrafts.py, which say why each proposal is right.
#pragma once
#include "dated_prior.h"
#include "rogues.h"

namespace jaxphylo::dated {

enum Kind { kAge, kStretch, kValue, kSpread, kSizes, kRidge, kRate, kFreshRate, kShift, kExchange, kLevel, kSlide, kNear, kGuided, kLearned };
enum { kStep, kMix, kPlace, kChoice, kDate, kAim, kShared };
constexpr double kRootReach = 0.2, kRedraws = 0.125, kWalks = 0.5, kWalkReach = 0.8, kSplitWidth = 1.1;

struct AsymmetricLaplace {
  double mode, left, right;
  double draw(double u) const {
    const double share = left / (left + right);
    return mode + (u < share ? left * std::log(std::max(u, 0x1p-25) / share) : -right * std::log((1 - u) / (1 - share)));
  }
  double log_density(double x) const { return -std::max((mode - x) / left, (x - mode) / right) - std::log(left + right); }
};

inline double log_sum(double a, double b) { return std::max(a, b) + std::log1p(std::exp(-std::abs(a - b))); }

template <class T>
class Proposer {
 public:
  Proposer(const Call& call, Tree<T>& tree, const Prior<T>& prior)
      : call_(call), tree_(tree), prior_(prior), now_(tree.now), next_(tree.next), tips_(tree.tips), count_(tree.count),
        beta_(call.in[kPowers].as<T>()[0]), weight_(call.in[kPowers].as<T>()[1]) {}

  // Returns false, having left the tree alone, if the kind does not apply here.
  bool propose(int kind, int node, int index, T size, const T* u) {
    node_ = node, index_ = index, size_ = size, u_ = u, log_hastings = guessed_gain = 0;
    if (kind == kExchange || (kind > kExchange && node != counted_)) counted_ = -1;
    switch (kind) {
      case kAge: return move_age();
      case kStretch: return stretch();
      case kValue: return value();
      case kSpread: return spread();
      case kSizes: return sizes();
      case kRidge: return ridge();
      case kRate: case kFreshRate: return rate(kind == kFreshRate);
      case kShift: return shift();
      case kExchange: return exchange();
      default: return regraft(kind);
    }
  }

  double log_hastings = 0, guessed_gain = 0;

 private:
  T age(int node) const { return now_.age(node); }
  int parent(int node) const { return now_.parent(node); }
  T duration(int node) const { return now_.duration(node); }
  const int* pair(int node) const { return now_.nodes[node].child; }
  double old_log(int clock, int node) const { return now_.branch(clock, node).log; }
  double step() const { return size_ * (2 * u_[kStep] - 1 + (u_[kStep] < 0.5 ? -0.5 : 0.5)) * std::exp(2 * u_[kMix] - 1); }
  double draws(int clock, int which) const { return u_[kShared + 2 * clock + which]; }

  AsymmetricLaplace distribution(const State<T>& s, int clock, double duration, double parent_log = 0) const {
    const double expected = duration * s.values[0], variance = s.values[1 + clock];
    if (prior_.clock == kIgr || prior_.clock == kGamma) {
      const double inverse = variance / (prior_.clock == kIgr ? expected : 1), left = std::sqrt(inverse * (1 + inverse));
      return {std::log(expected) + 0.7 * std::log(1 + inverse), 0.9 * left, 0.7 * left / (1 + inverse)};
    }
    const double spread = prior_.log_variance(expected, variance, parent_log), width = 0.8 * std::sqrt(spread);
    return {(prior_.is_independent() ? std::log(expected) : parent_log) - spread / 2, width, width};
  }

  AsymmetricLaplace split_distribution(int clock, double lower, double upper) const {
    const AsymmetricLaplace one = distribution(now_, clock, lower), other = distribution(now_, clock, upper);
    return {one.mode - other.mode, kSplitWidth * one.left, kSplitWidth * other.left};
  }

  void share_out(int clock, double whole, double gap, int one, int other) {
    const double larger = whole - std::log1p(std::exp(-std::abs(gap)));
    tree_.log(clock, one) = larger + std::min(gap, 0.0), tree_.log(clock, other) = larger - std::max(gap, 0.0);
  }

  double drawn(const AsymmetricLaplace& distribution, double u) {
    const double x = distribution.draw(u);
    return log_hastings -= distribution.log_density(x), x;
  }

  T walk(double value, double low, double high) {
    const double by = step(), factor = std::exp(by), divisor = 1 + (value - low) / (high - low) * (factor - 1);
    log_hastings = by - 2 * std::log(divisor);
    return low + (value - low) * factor / divisor;
  }

  bool move_age() {
    const bool is_tip = node_ < tips_, is_ancestor = is_tip && now_.nodes[node_].is_flat;
    const int top = is_ancestor ? parent(node_) : node_;
    T high = top == now_.root ? INFINITY : age(parent(top));
    T low = is_tip ? prior_.age_rows[kRowSize * node_] : std::max(age(pair(node_)[0]), age(pair(node_)[1]));
    if (is_tip) high = std::min(high, prior_.age_rows[kRowSize * node_ + 1]);
    if (is_ancestor) low = std::max(low, age(now_.sibling(node_)));
    if (!(low < high) || !(is_tip || now_.nodes[node_].is_fork)) return false;
    tree_.touch(node_).age = tree_.touch(top).age = index_ && high < INFINITY ? low + u_[kStep] * (high - low) : walk(age(node_), low, high);
    return true;
  }

  bool is_held(int node) const {
    const auto is_fixed = [&](int row) { return prior_.age_rows[kRowSize * row] == prior_.age_rows[kRowSize * row + 1]; };
    EACH(i, prior_.clades.count) if (prior_.clades.tops[i] == node && is_fixed(tips_ + i)) return true;
    return node == now_.root && is_fixed(tips_ + prior_.clades.count);
  }

  bool stretch() {
    if (!index_ && node_ < tips_) return false;
    const std::vector<int>& order = tree_.preorder(now_, index_ ? now_.root : node_);
    T floor = -1;
    EACH(tip, index_ == 3 ? tips_ : 0) floor = std::max(floor, age(tip));
    moving_.clear();
    for (int i = order.size(); i--;) if (age(order[i]) > floor && now_.nodes[order[i]].is_fork && !is_held(order[i])) moving_.push_back(order[i]);
    if (int(moving_.size()) <= !index_) return false;
    const double by = step(), factor = std::exp(by);
    for (int node : moving_) {
      const int one = pair(node)[0], other = pair(node)[1];
      if (index_ == 3) tree_.touch(node).age = floor + (age(node) - floor) * factor;
      else tree_.touch(node).age = std::max(next_.age(one), next_.age(other)) + (age(node) - std::max(age(one), age(other))) * factor;
    }
    log_hastings = by * moving_.size();
    if (index_ != 2) return true;
    double before = 0, after = 0;
    EACH(node, count_) before += duration(node), after += next_.duration(node);
    tree_.value(0) *= before / after, log_hastings += std::log(before / after);
    const int size = prior_.codes[kFirstPopulation];
    if (size && prior_.codes[kTreePrior] != kSkygrid && prior_.value_rows[kRowSize * size] < prior_.value_rows[kRowSize * size + 1])
      tree_.value(size) *= after / before, log_hastings -= std::log(before / after);
    return true;
  }

  bool value() {
    const T* const row = prior_.value_rows + kRowSize * index_;
    tree_.value(index_) = row[0] > -INFINITY ? walk(now_.values[index_], row[0], row[1]) : T(now_.values[index_] + step() / std::sqrt(-2 * row[5]));
    return true;
  }

  bool spread() {
    value();
    const int clock = index_ - 1;
    const double factor = double(next_.values[0]) / now_.values[0];
    EACH(c, tree_.relaxed * !index_) tree_.value(1 + c) *= factor, log_hastings += std::log(factor);
    EACH(node, index_ ? count_ : 0) {
      if (now_.nodes[node].is_flat) continue;
      AsymmetricLaplace before{0, 1, 0}, after{0, std::sqrt(double(next_.values[index_]) / now_.values[index_]), 0};
      if (prior_.is_independent()) before = distribution(now_, clock, duration(node)), after = distribution(next_, clock, duration(node));
      tree_.log(clock, node) = after.mode + (old_log(clock, node) - before.mode) * after.left / before.left;
      log_hastings += std::log(after.left / before.left);
    }
    return true;
  }

  bool sizes() {
    const int first = prior_.codes[kFirstPopulation], count = tree_.value_count - 1 - first;
    if (!index_) {
      const int length = 1 + int(u_[kChoice] * u_[kChoice] * u_[kChoice] * count), start = int(u_[kPlace] * (count + length - 1)) + 1 - length;
      const double by = step() / std::sqrt(std::sqrt(double(length)));
      for (int i = std::max(start, 0); i < std::min(start + length, count); ++i) tree_.value(first + i) *= std::exp(by), log_hastings += by;
      return true;
    }
    value();
    const double factor = std::sqrt(double(now_.values[index_]) / next_.values[index_]);
    double mean = 0;
    EACH(i, count) mean += std::log(double(now_.values[first + i])) / count;
    EACH(i, count) tree_.value(first + i) = std::exp(mean + (std::log(double(now_.values[first + i])) - mean) * factor);
    log_hastings += (count - 1) * std::log(factor);
    return true;
  }

  bool ridge() {
    const int32_t* const places = call_.in[kEpochs].template as<int32_t>() + 3 * (index_ / 2);
    const double net = now_.values[places[0]], turnover = now_.values[places[1]], found = now_.values[places[2]], factor = std::exp(step());
    double birth = net / (1 - turnover), fossil = birth * turnover * found / (1 - found), new_net = net;
    if (index_ % 2) new_net *= factor;
    else birth *= factor, fossil /= factor;
    if (!(new_net < birth)) return false;
    const double new_found = fossil / (birth - new_net + fossil);
    tree_.value(places[0]) = new_net, tree_.value(places[1]) = 1 - new_net / birth, tree_.value(places[2]) = new_found;
    log_hastings = std::log(new_net * new_net / birth * new_found * (1 - new_found) / (net * (1 - turnover) * found * (1 - found)));
    return true;
  }

  bool rate(bool is_fresh) {
    if (now_.nodes[node_].is_flat) return false;
    const int clock = index_ - 1;
    const AsymmetricLaplace own = distribution(now_, clock, duration(node_), old_log(clock, parent(node_)));
    const double width = own.left + own.right;
    if (is_fresh) log_hastings = own.log_density(old_log(clock, node_)), tree_.log(clock, node_) = drawn(own, u_[kStep]);
    else tree_.log(clock, node_) += step() / std::sqrt(1 / (width * width) + weight_ * now_.nodes[node_].expected / 16);
    return true;
  }

  bool shift() {
    if (now_.nodes[node_].is_flat) return false;
    const int other = parent(node_) == now_.root ? now_.sibling(node_) : parent(node_), clock = index_ - 1;
    if (now_.nodes[other].is_flat) return false;
    const AsymmetricLaplace own = split_distribution(clock, duration(node_), duration(other));
    const double one = old_log(clock, node_), two = old_log(clock, other);
    share_out(clock, log_sum(one, two), one - two + (own.left + own.right) * step(), node_, other);
    return true;
  }

  bool exchange() {
    const int middle = parent(node_), top = parent(middle);
    if (top == middle || !now_.nodes[middle].is_fork || !now_.nodes[top].is_fork) return false;
    const int mover = now_.sibling(node_), uncle = now_.sibling(middle);
    const T old_low = std::max(age(node_), age(mover)), low = std::max(age(node_), age(uncle));
    const T drawn_age = tree_.touch(middle).age = low + u_[kStep] * (age(top) - low);
    log_hastings = std::log(double(age(top) - low) / (age(top) - old_low));
    EACH(c, tree_.relaxed * (top == now_.root && prior_.is_independent())) {
      log_hastings += split_distribution(c, duration(uncle), duration(middle)).log_density(old_log(c, uncle) - old_log(c, middle));
      share_out(c, old_log(c, mover), drawn(split_distribution(c, age(top) - age(mover), age(top) - drawn_age), draws(c, 0)), mover, middle);
      tree_.log(c, uncle) = log_sum(old_log(c, uncle), old_log(c, middle));
    }
    tree_.replace_child(middle, mover, uncle), tree_.replace_child(top, uncle, mover);
    return true;
  }

  // These describe the tree without the node and its parent, `joint_`. `own` is the node's age.
  int above(int node) const { return node != left_ ? parent(node) : joint_ == now_.root ? node : parent(joint_); }
  int child(int node, int side) const { return pair(node)[side] == joint_ ? left_ : pair(node)[side]; }
  T top(int branch) const { return above(branch) == branch ? INFINITY : age(above(branch)); }
  T low(int branch, T own) const { return std::max(age(branch), own); }
  T room(int branch, T own) const { return top(branch) < INFINITY ? top(branch) - low(branch, own) : T(kRootReach) * low(branch, own); }
  bool may_join(int branch, T own) const { return age(branch) != own && prior_.may_be_ancestor(age(branch) > own ? branch : node_); }
  double log_age_density(int branch, T own, double at) const {
    const double chance = may_join(branch, own) ? -kLogTwo : 0;
    if (at == low(branch, own)) return chance;
    return chance - std::log(double(room(branch, own))) + (top(branch) < INFINITY ? 0 : (low(branch, own) - at) / room(branch, own));
  }

  // These return a branch, or -1 if there is none.
  int near_target() const {
    const int code = int(u_[kPlace] * 512), length = 1 + (code % 8 > 3) + (code % 8 > 6);
    int at = left_;
    EACH(i, length) {
      const int way = code >> (3 + 2 * i) & 3;
      if (way < 2 ? above(at) == at : at < tips_) return -1;
      at = !way ? above(at) : way == 1 ? child(above(at), 0) + child(above(at), 1) - at : child(at, way - 2);
    }
    return at;
  }

  void mark_the_rest() {
    odds_.resize(count_), open_.resize(count_), is_left_.resize(count_), std::fill_n(is_left_.data(), count_, true);
    for (int node : tree_.preorder(now_, node_)) is_left_[node] = false;
    is_left_[joint_] = false;
  }

  int pick(double total) const {
    double running = 0;
    EACH(branch, count_) if ((running += odds_[branch]) > u_[kPlace] * total && odds_[branch] > 0) return branch;
    return -1;
  }

  int level_target() {
    if (!(age(left_) < age(joint_) && age(node_) < age(joint_))) return -1;
    mark_the_rest();
    int total = 0;
    EACH(branch, count_) total += odds_[branch] = is_left_[branch] && branch != left_ && age(branch) < age(joint_) && age(joint_) < top(branch);
    return pick(total);
  }

  // Gives each branch the parsimony steps of a regraft there. They hold for as long as only this node moves.
  void count_steps() {
    if (std::exchange(counted_, node_) == node_) return;
    const int half_edges = 4 * tips_ - 6;
    mate_.resize(half_edges), sides_.resize(half_edges), costs_.resize(half_edges), counts_.resize(count_);
    EACH(node, count_) tree_.wire(now_, 0, node, [&](int one, int other, T) { mate_[one] = other, mate_[other] = one; });
    const int32_t cut = mate_[tree_.upward_half_edge(now_, node_)];
    if (cut < tips_) return void(std::fill_n(counts_.data(), count_, 0.0f));
    const Operand a(mate_.data(), half_edges), b(&cut, 1), c(costs_.data(), half_edges), d(sides_.data(), half_edges);
    const Array *screen = call_.in + kScreen, in[] = {a, b, screen[0], screen[1], screen[2], screen[3]}, out[] = {c, d};
    insertion_costs({in, out, 6, 2, 0, 0});
    EACH(branch, count_) {
      const int own = tree_.upward_half_edge(now_, branch == now_.root ? pair(branch)[0] : branch);
      const float cost = std::min(costs_[own], costs_[mate_[own]]);
      counts_[branch] = cost < INFINITY ? cost : costs_[cut];
    }
  }

  // Fills in the odds of all branches but one. Returns their sum, and the steps that it has been scaled by.
  double weigh(T own, int but, T& least) {
    int* const open = open_.data();
    int count = 0;
    EACH(branch, count_) {
      const T span = room(branch, own);
      odds_[branch] = 0, open[count] = branch, count += is_left_[branch] & (branch != but) & (span > 0);
    }
    least = INFINITY;
    EACH(i, count) least = std::min(least, steps_[open[i]]);
    double total = 0;
    EACH(i, count)
      if (const int branch = open[i]; steps_[branch] - least < 30) total += odds_[branch] = std::sqrt(room(branch, own)) * std::exp(least - steps_[branch]);
    return total;
  }

  int guided_target(T own) {
    mark_the_rest(), count_steps(), steps_.resize(count_);
    const T trust = beta_ * T(index_ == 0 ? 0.25 : index_ == 1 ? 0.75 : 2.25) * (1 + 64 * u_[kMix] - int(64 * u_[kMix]));
    EACH(branch, count_) steps_[branch] = trust * (counts_[branch] - counts_[left_]);
    T least;
    const double total = weigh(own, left_, least);
    const int target = pick(total);
    if (target < 0) return -1;
    log_hastings = -std::log(odds_[target] / total), guessed_gain = -steps_[target];
    const double here = std::sqrt(double(room(left_, age(node_))));
    double back = 0;
    if (own != age(node_) || std::abs(least) > 10) {
      back = weigh(age(node_), target, least);
    } else {  // the other branches have the odds that they had
      odds_[target] = 0, back = here * std::exp(double(least));
      EACH(branch, count_) back += odds_[branch];
    }
    log_hastings += std::log(here / back) + least;
    return target;
  }

  int learned_target(T own) {
    mark_the_rest(), steps_.resize(count_);
    T* const usual = steps_.data();
    Rogues<T>{call_.in + kRogues}.weigh(index_, [&](int one, int other) { return now_.ancestor(one, other); }, is_left_.data(), count_, usual);
    double total = 0, back = 0;
    EACH(branch, count_) total += odds_[branch] = branch != left_ && room(branch, own) > 0 ? usual[branch] : 0;
    const int target = pick(total);
    if (target < 0) return -1;
    EACH(branch, count_) back += branch != target && room(branch, age(node_)) > 0 ? usual[branch] : 0;
    log_hastings = std::log(usual[left_] / back * total / usual[target]), guessed_gain = std::log(usual[target] / usual[left_]);
    return target;
  }

  bool regraft(int kind) {
    if (node_ == now_.root) return false;
    joint_ = parent(node_), left_ = now_.sibling(node_);
    const T* const row = prior_.age_rows + kRowSize * std::min(node_, tips_);
    const bool redates = kind != kLevel && node_ < tips_ && row[1] < INFINITY && u_[kDate] < T(0.5);
    const T own = redates ? row[0] + 2 * u_[kDate] * (row[1] - row[0]) : age(node_);
    const int target = kind == kSlide ? left_ : kind == kNear ? near_target() : kind == kLevel ? level_target()
                       : kind == kGuided ? guided_target(own) : learned_target(own);
    if (target < 0 || !(low(target, own) < top(target))) return false;
    T at = age(joint_);
    if (kind != kLevel) {
      at = low(target, own) + room(target, own) * (top(target) < INFINITY ? u_[kStep] : -std::log1p(-u_[kStep]));
      if (!(low(target, own) < at && at < top(target))) return false;
      if (may_join(target, own) && u_[kMix] < 0.5) at = low(target, own);
      log_hastings += log_age_density(left_, age(node_), age(joint_)) - log_age_density(target, own, at);
    }
    tree_.touch(joint_).age = at, tree_.touch(node_).age = own, tree_.touch(left_);
    EACH(clock, tree_.relaxed) carry(clock, target, own, at);
    if (target == left_) return true;
    if (joint_ != now_.root) tree_.replace_child(parent(joint_), joint_, left_);
    else tree_.make_root(left_);
    if (above(target) != target) tree_.replace_child(above(target), target, joint_);
    else tree_.make_root(joint_);
    tree_.replace_child(joint_, left_, target);
    return true;
  }

  void carry(int c, int target, T own, T at) {
    T lower = age(joint_) - age(left_), upper = top(left_) - age(joint_);
    const double below = old_log(c, left_), between = old_log(c, joint_);
    if (upper == INFINITY) {
      if (lower > 0) log_hastings += distribution(now_, c, lower).log_density(below);
      tree_.log(c, left_) = 0;
    } else if (lower == 0) {
      tree_.log(c, left_) = between;
    } else if (prior_.is_independent()) {
      log_hastings += split_distribution(c, lower, upper).log_density(below - between), tree_.log(c, left_) = log_sum(below, between);
    } else {
      log_hastings += distribution(now_, c, upper, old_log(c, above(left_))).log_density(between);
    }

    lower = at - age(target), upper = top(target) - at;
    if (upper == INFINITY) tree_.log(c, target) = lower > 0 ? drawn(distribution(now_, c, lower), draws(c, 0)) : 0, tree_.log(c, joint_) = 0;
    else if (lower == 0) tree_.log(c, joint_) = std::exchange(tree_.log(c, target), 0);
    else if (prior_.is_independent()) share_out(c, tree_.log(c, target), drawn(split_distribution(c, lower, upper), draws(c, 0)), target, joint_);
    else tree_.log(c, joint_) = drawn(distribution(now_, c, upper, next_.branch(c, above(target)).log), draws(c, 0));

    const bool had = age(joint_) > age(node_), has = at > own;
    if (had && has && !(u_[kChoice] < T(kRedraws))) {
      if (prior_.is_independent() && u_[kChoice] < T(kWalks)) tree_.log(c, node_) += kWalkReach * (2 * draws(c, 1) - 1);
      return;
    }
    if (had) log_hastings += distribution(now_, c, age(joint_) - age(node_), between).log_density(old_log(c, node_));
    tree_.log(c, node_) = has ? drawn(distribution(now_, c, at - own, next_.branch(c, joint_).log), draws(c, 1)) : 0;
  }

  const Call& call_;
  Tree<T>& tree_;
  const Prior<T>& prior_;
  const State<T>&now_, &next_;
  const int tips_, count_;
  const T beta_, weight_;
  int node_ = 0, index_ = 0, joint_ = 0, left_ = 0, counted_ = -1;
  T size_ = 0;
  const T* u_ = nullptr;
  std::vector<uint8_t> is_left_;
  std::vector<int> moving_, open_;
  std::vector<int32_t> mate_, sides_;
  std::vector<float> costs_, counts_;
  std::vector<T> steps_, odds_;
};

}  // namespace jaxphylo::dated
