// The twin of mcmc/moves/dated_proposals.py, which says why each proposal is right.
#pragma once
#include "dated_prior.h"

namespace jaxphylo::dated {

enum Kind { kAge, kStretch, kValue, kSpread, kRate, kFreshRate, kShift, kExchange, kLevel, kNear, kFar };
enum { kStep, kMix, kPlace, kChoice, kShared };
constexpr double kRootReach = 0.2, kRedraws = 0.3, kSplitWidth = 1.1;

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
  Proposer(const Prior<T>& prior, const State<T>& now, State<T>& next) : prior_(prior), now_(now), next_(next), tips_(prior.tips), count_(prior.count) {}

  // Returns false, having left `next` alone, if the kind does not apply here.
  bool propose(int kind, int node, int index, T size, T weight, const T* u) {
    node_ = node, index_ = index, size_ = size, weight_ = weight, u_ = u, log_hastings = 0;
    switch (kind) {
      case kAge: return move_age();
      case kStretch: return stretch();
      case kValue: return value();
      case kSpread: return spread();
      case kRate: case kFreshRate: return rate(kind == kFreshRate);
      case kShift: return shift();
      case kExchange: return exchange();
      default: return regraft(kind);
    }
  }

  double log_hastings = 0;

 private:
  T age(int node) const { return now_.nodes[node].age; }
  int parent(int node) const { return now_.nodes[node].parent; }
  T duration(int node) const { return age(parent(node)) - age(node); }
  const int* pair(int node) const { return &now_.children[2 * (node - tips_)]; }
  int sibling(int node) const { return pair(parent(node))[0] + pair(parent(node))[1] - node; }
  double old_log(int clock, int node) const { return now_.branches[clock * count_ + node].log; }
  T& new_log(int clock, int node) { return next_.branches[clock * count_ + node].log; }
  double step() const { return size_ * (2 * u_[kStep] - 1 + (u_[kStep] < 0.5 ? -0.5 : 0.5)) * std::exp(2 * u_[kMix] - 1); }
  double draws(int clock, int which) const { return u_[kShared + 2 * clock + which]; }
  void replace(int above, int old, int with) { next_.children[2 * (above - tips_) + (next_.children[2 * (above - tips_)] != old)] = with; }

  AsymmetricLaplace distribution(const State<T>& s, int clock, double duration, double parent_log = 0) const {
    const double expected = duration * s.values[0], variance = s.values[1 + clock];
    const double centre = prior_.is_independent() ? std::log(expected) : parent_log;
    if (prior_.clock == kIgr || prior_.clock == kGamma) {
      const double inverse = variance / (prior_.clock == kIgr ? expected : 1);
      return {centre + 0.7 * std::log1p(inverse), 0.9 * std::sqrt(inverse * (1 + inverse)), 0.7 * std::sqrt(inverse / (1 + inverse))};
    }
    const double spread = prior_.log_variance(expected, variance, parent_log), width = 0.8 * std::sqrt(spread);
    return {centre - spread / 2, width, width};
  }

  AsymmetricLaplace split_distribution(int clock, double lower, double upper) const {
    const AsymmetricLaplace one = distribution(now_, clock, lower), other = distribution(now_, clock, upper);
    return {one.mode - other.mode, kSplitWidth * one.left, kSplitWidth * other.left};
  }

  void share_out(int clock, double whole, double gap, int one, int other) {
    new_log(clock, one) = whole - log_sum(0, -gap), new_log(clock, other) = whole - log_sum(0, gap);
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

  void mark_below(int top) {
    below_.resize(count_);
    for (int i = count_; i--;) {
      const int node = now_.by_age[i];
      below_[node] = node == top || (node != now_.root && below_[parent(node)]);
    }
  }

  bool move_age() {
    const bool is_tip = node_ < tips_, is_ancestor = is_tip && now_.nodes[node_].is_special;
    const int top = is_ancestor ? parent(node_) : node_;
    T high = top == now_.root ? INFINITY : age(parent(top));
    T low = is_tip ? prior_.age_rows[kRowSize * node_] : std::max(age(pair(node_)[0]), age(pair(node_)[1]));
    if (is_tip) high = std::min(high, prior_.age_rows[kRowSize * node_ + 1]);
    if (is_ancestor) low = std::max(low, age(sibling(node_)));
    if (!(low < high) || !(is_tip || now_.nodes[node_].is_fork)) return false;
    next_ = now_;
    next_.nodes[node_].age = next_.nodes[top].age = walk(age(node_), low, high);
    return true;
  }

  bool stretch() {
    if (!index_ && node_ < tips_) return false;
    mark_below(index_ ? now_.root : node_);
    for (int row = tips_; row <= tips_ + prior_.clades; ++row)
      if (prior_.age_rows[kRowSize * row] == prior_.age_rows[kRowSize * row + 1]) below_[prior_.node_of_row(now_, row)] = false;
    int moving = 0;
    EACH(node, count_) moving += below_[node] &= now_.nodes[node].is_fork;
    if (moving <= !index_) return false;
    next_ = now_, floors_.resize(count_);
    const double by = step(), factor = std::exp(by);
    for (int node : now_.by_age) {
      floors_[node] = node < tips_ ? age(node) : std::max(floors_[pair(node)[0]], floors_[pair(node)[1]]);
      if (below_[node]) next_.nodes[node].age = floors_[node] + (age(node) - floors_[node]) * factor;
    }
    log_hastings = by * moving;
    if (index_ != 2) return true;
    double before = 0, after = 0;
    EACH(node, count_) before += duration(node), after += next_.nodes[parent(node)].age - next_.nodes[node].age;
    next_.values[0] *= before / after, log_hastings += std::log(before / after);
    return true;
  }

  bool value() {
    next_ = now_;
    next_.values[index_] = walk(now_.values[index_], prior_.value_rows[kRowSize * index_], prior_.value_rows[kRowSize * index_ + 1]);
    return true;
  }

  bool spread() {
    value();
    const int clock = index_ - 1;
    EACH(node, count_) {
      if (now_.nodes[node].is_special) continue;
      AsymmetricLaplace before{0, 1, 0}, after{0, std::sqrt(double(next_.values[index_]) / now_.values[index_]), 0};
      if (prior_.is_independent()) before = distribution(now_, clock, duration(node)), after = distribution(next_, clock, duration(node));
      new_log(clock, node) = after.mode + (old_log(clock, node) - before.mode) * after.left / before.left;
      log_hastings += std::log(after.left / before.left);
    }
    return true;
  }

  bool rate(bool is_fresh) {
    if (now_.nodes[node_].is_special) return false;
    next_ = now_;
    const int clock = index_ - 1;
    const AsymmetricLaplace own = distribution(now_, clock, duration(node_), old_log(clock, parent(node_)));
    const double width = own.left + own.right;
    if (is_fresh) log_hastings = own.log_density(old_log(clock, node_)), new_log(clock, node_) = drawn(own, u_[kStep]);
    else new_log(clock, node_) += step() / std::sqrt(1 / (width * width) + weight_ * now_.nodes[node_].expected / 16);
    return true;
  }

  bool shift() {
    if (now_.nodes[node_].is_special) return false;
    const int other = parent(node_) == now_.root ? sibling(node_) : parent(node_), clock = index_ - 1;
    if (now_.nodes[other].is_special) return false;
    next_ = now_;
    const AsymmetricLaplace own = split_distribution(clock, duration(node_), duration(other));
    const double one = old_log(clock, node_), two = old_log(clock, other);
    share_out(clock, log_sum(one, two), one - two + (own.left + own.right) * step(), node_, other);
    return true;
  }

  bool exchange() {
    const int middle = parent(node_), top = parent(middle);
    if (top == middle || !now_.nodes[middle].is_fork || !now_.nodes[top].is_fork) return false;
    next_ = now_;
    const int mover = sibling(node_), uncle = sibling(middle);
    const T old_low = std::max(age(node_), age(mover)), low = std::max(age(node_), age(uncle));
    const T drawn_age = next_.nodes[middle].age = low + u_[kStep] * (age(top) - low);
    log_hastings = std::log(double(age(top) - low) / (age(top) - old_low));
    EACH(c, prior_.relaxed * (top == now_.root && prior_.is_independent())) {
      log_hastings += split_distribution(c, duration(uncle), duration(middle)).log_density(old_log(c, uncle) - old_log(c, middle));
      share_out(c, old_log(c, mover), drawn(split_distribution(c, age(top) - age(mover), age(top) - drawn_age), draws(c, 0)), mover, middle);
      new_log(c, uncle) = log_sum(old_log(c, uncle), old_log(c, middle));
    }
    replace(middle, mover, uncle), replace(top, uncle, mover);
    return true;
  }

  // These describe the tree without the node and its parent, `joint_`.
  int above(int node) const { return node != left_ ? parent(node) : joint_ == now_.root ? node : parent(joint_); }
  int child(int node, int side) const { return pair(node)[side] == joint_ ? left_ : pair(node)[side]; }
  T top(int branch) const { return above(branch) == branch ? INFINITY : age(above(branch)); }
  T low(int branch) const { return std::max(age(branch), age(node_)); }
  bool may_join(int branch) const {
    return prior_.has_ancestors && age(branch) != age(node_) && prior_.is_fossil(age(branch) > age(node_) ? branch : node_);
  }
  double log_age_density(int branch, double at) const {
    const double reach = kRootReach * low(branch), chance = may_join(branch) ? -kLog2 : 0;
    if (at == low(branch)) return chance;
    return chance + (top(branch) < INFINITY ? -std::log(double(top(branch) - low(branch))) : (low(branch) - at) / reach - std::log(reach));
  }

  // Returns -1 if there is none.
  int choose_target(int kind) {
    if (kind == kNear) {
      constexpr int lengths[] = {0, 0, 1, 1, 1, 2, 2, 3};
      const int code = int(u_[kPlace] * 512);
      int at = left_;
      EACH(i, lengths[code % 8]) {
        const int way = code >> (3 + 2 * i) & 3;
        if (way < 2 ? above(at) == at : at < tips_) return -1;
        at = !way ? above(at) : way == 1 ? child(above(at), 0) + child(above(at), 1) - at : child(at, way - 2);
      }
      return low(at) < top(at) ? at : -1;
    }
    if (kind == kLevel && !(age(left_) < age(joint_))) return -1;
    mark_below(node_), open_.clear();
    EACH(branch, count_) {
      if (below_[branch] || branch == joint_ || !(low(branch) < top(branch))) continue;
      if (kind == kFar || (branch != left_ && age(branch) < age(joint_) && age(joint_) < top(branch))) open_.push_back(branch);
    }
    return open_.empty() ? -1 : open_[std::min<size_t>(u_[kPlace] * T(open_.size()), open_.size() - 1)];
  }

  bool regraft(int kind) {
    if (node_ == now_.root) return false;
    joint_ = parent(node_), left_ = sibling(node_);
    const int target = choose_target(kind);
    if (target < 0) return false;
    T at = age(joint_);
    if (kind != kLevel) {
      at = low(target) + (top(target) < INFINITY ? u_[kStep] * (top(target) - low(target)) : T(-kRootReach) * low(target) * std::log1p(-u_[kStep]));
      if (!(low(target) < at && at < top(target))) return false;
      if (may_join(target) && u_[kMix] < 0.5) at = low(target);
      log_hastings = log_age_density(left_, age(joint_)) - log_age_density(target, at);
    }
    next_ = now_;
    next_.nodes[joint_].age = at;
    EACH(clock, prior_.relaxed) carry(clock, target, at);
    if (joint_ != now_.root) replace(parent(joint_), joint_, left_);
    if (above(target) != target) replace(above(target), target, joint_);
    replace(joint_, left_, target);
    return true;
  }

  void carry(int c, int target, T at) {
    T lower = age(joint_) - age(left_), upper = top(left_) - age(joint_);
    const double below = old_log(c, left_), between = old_log(c, joint_);
    if (upper == INFINITY) {
      if (lower > 0) log_hastings += distribution(now_, c, lower).log_density(below);
      new_log(c, left_) = 0;
    } else if (lower == 0) {
      new_log(c, left_) = between;
    } else if (prior_.is_independent()) {
      log_hastings += split_distribution(c, lower, upper).log_density(below - between), new_log(c, left_) = log_sum(below, between);
    } else {
      log_hastings += distribution(now_, c, upper, old_log(c, above(left_))).log_density(between);
    }

    lower = at - age(target), upper = top(target) - at;
    if (upper == INFINITY) new_log(c, target) = lower > 0 ? drawn(distribution(now_, c, lower), draws(c, 0)) : 0, new_log(c, joint_) = 0;
    else if (lower == 0) new_log(c, joint_) = std::exchange(new_log(c, target), 0);
    else if (prior_.is_independent()) share_out(c, new_log(c, target), drawn(split_distribution(c, lower, upper), draws(c, 0)), target, joint_);
    else new_log(c, joint_) = drawn(distribution(now_, c, upper, new_log(c, above(target))), draws(c, 0));

    const bool had = age(joint_) > age(node_), has = at > age(node_);
    if (had && has && !(u_[kChoice] < T(kRedraws))) return;
    if (had) log_hastings += distribution(now_, c, age(joint_) - age(node_), between).log_density(old_log(c, node_));
    new_log(c, node_) = has ? drawn(distribution(now_, c, at - age(node_), new_log(c, joint_)), draws(c, 1)) : 0;
  }

  const Prior<T>& prior_;
  const State<T>& now_;
  State<T>& next_;
  const int tips_, count_;
  int node_ = 0, index_ = 0, joint_ = 0, left_ = 0;
  T size_ = 0, weight_ = 0;
  const T* u_ = nullptr;
  std::vector<char> below_;
  std::vector<int> open_;
  std::vector<T> floors_;
};

}  // namespace jaxphylo::dated
