// A sweep over a time tree: the twin of mcmc/moves/dated.py.
#include <deque>
#include <numeric>

#include "acceptance.h"
#include "chain.h"
#include "dated_proposals.h"

namespace jaxphylo::dated {
namespace {

enum { kCounts = kTotals + 1, kAccepted, kLogRatios };

// The chain of the stacks that follow one clock.
template <class T>
struct ClockChain {
  ClockChain(const Call& whole, int clock, Scratch<T>& space)
      : mate(whole.in[kMate].as<int32_t>(), whole.in[kMate].as<int32_t>() + whole.in[kMate].dim(0)), records(5 * mate.size(), T(-1)),
        chain(narrowed(whole, clock), whole.in[kTotals].dim(0), mate.data(), whole.out[kLengths].item(clock).as<T>(), mate.size(), true, &space) {}

  Call narrowed(const Call& whole, int clock) {
    const int stacks = whole.options;
    const Array* first = whole.in + kKinds + 1;
    out.push_back({(char*)records.data(), nullptr, sizeof(T), 0});
    EACH(stack, stacks) {
      if (whole.in[kCodes].as<int32_t>()[kFirstStackClock + stack] != clock) continue;
      in.insert(in.end(), first + stack * kBlockInputs, first + (stack + 1) * kBlockInputs);
      out.push_back(whole.out[whole.results - stacks + stack]);
    }
    in.insert(in.end(), out.begin(), out.end());
    return {in.data(), out.data(), int(in.size()), int(out.size()), int(out.size()) - 1, whole.item};
  }

  std::vector<int32_t> mate;
  std::vector<T> records;
  std::vector<Array> in, out;
  Chain<T> chain;
};

template <class T>
class DatedSweep {
 public:
  static bool run(const Call& call) {
    for (int i = kChildren; i <= kTotals; ++i) std::memcpy(call.out[i].data, call.in[i].data, call.in[i].bytes());
    for (int i = kCounts; i <= kLogRatios; ++i) std::memset(call.out[i].data, 0, call.out[i].bytes());
    const int32_t* span = call.in[kSpan].as<int32_t>();
    const int first = std::max(span[0], 0), last = std::min(span[1], call.in[kUniforms].dim(0));
    return first >= last || DatedSweep(call).sweep(first, last);
  }

 private:
  explicit DatedSweep(const Call& call)
      : call_(call), prior_(call), tips_(prior_.tips), count_(prior_.count), proposer_(prior_, now_, next_),
        cursor_(*call.out[kCursor].as<int32_t>()), totals_(call.out[kTotals].as<T>()), proposed_(2 * call.in[kTotals].dim(0)), own_(proposed_) {
    static thread_local std::deque<Scratch<T>> spaces;
    while (int(spaces.size()) < prior_.clocks) spaces.emplace_back();
    EACH(clock, prior_.clocks) clocks_.emplace_back(call, clock, spaces[clock]);
  }

  bool load() {
    const int32_t* children = call_.in[kChildren].as<int32_t>();
    std::vector<char> has_parent(count_);
    EACH(i, count_ - 1) if (unsigned(children[i]) >= unsigned(count_) || has_parent[children[i]]++) return false;
    now_.children.assign(children, children + count_ - 1);
    now_.values.assign(call_.in[kValues].as<T>(), call_.in[kValues].as<T>() + call_.in[kValues].dim(0));
    now_.nodes.resize(count_), now_.branches.resize(prior_.clocks * count_), now_.by_age.resize(count_), now_.tops.resize(prior_.clades);
    now_.row_terms.resize(tips_ + prior_.clades + 1 + now_.values.size());
    EACH(node, count_) now_.nodes[node].age = call_.in[kAges].as<T>()[node];
    EACH(i, prior_.relaxed * count_) now_.branches[i].log = call_.in[kLogs].as<T>()[i];
    std::iota(now_.by_age.begin(), now_.by_age.end(), 0);
    std::stable_sort(now_.by_age.begin(), now_.by_age.end(), [&](int a, int b) { return now_.nodes[a].age < now_.nodes[b].age; });
    if (unsigned(cursor_) >= unsigned(count_) || !prior_.arrange(now_, true)) return false;
    prior_.evaluate(now_, nullptr);
    for (auto& clock : clocks_) if (!clock.chain.open()) return false;
    return true;
  }

  void store() const {
    std::copy(now_.children.begin(), now_.children.end(), call_.out[kChildren].as<int32_t>());
    std::copy(now_.values.begin(), now_.values.end(), call_.out[kValues].as<T>());
    std::copy(clocks_[0].mate.begin(), clocks_[0].mate.end(), call_.out[kMate].as<int32_t>());
    EACH(node, count_) call_.out[kAges].as<T>()[node] = now_.nodes[node].age;
    EACH(i, prior_.relaxed * count_) call_.out[kLogs].as<T>()[i] = now_.branches[i].log;
  }

  int next_in_tour(int node) const {
    if (node >= tips_) return now_.children[2 * (node - tips_)];
    for (; node != now_.root; node = now_.nodes[node].parent)
      if (const int second = now_.children[2 * (now_.nodes[node].parent - tips_) + 1]; second != node) return second;
    return node;
  }

  // As `unrooted_half_edges` numbers them.
  int upward_half_edge(int node) const { return node < tips_ ? node : 3 * (node == count_ - 1 ? next_.root : node) - 2 * tips_; }

  // Edits each chain to follow `next_`. Returns whether any changed.
  bool follow(bool rewired) {
    bool edited = false;
    EACH(c, prior_.clocks) {
      const auto *branches = &next_.branches[c * count_], *before = &now_.branches[c * count_];
      EACH(i, count_ - 1) {
        const int node = next_.children[i], other = next_.children[i ^ 1], above = tips_ + i / 2;
        if (!rewired && branches[node].length == before[node].length) continue;
        if (above == next_.root) clocks_[c].chain.join(upward_half_edge(node), upward_half_edge(other), branches[node].length + branches[other].length);
        else clocks_[c].chain.join(upward_half_edge(node), upward_half_edge(above) + 1 + i % 2, branches[node].length);
      }
      edited |= clocks_[c].chain.is_edited();
    }
    return edited;
  }

  // Returns the gain in log-likelihood.
  T score() {
    int near = cursor_ < tips_ ? next_.nodes[cursor_].parent : cursor_;
    if (near == next_.root) near = std::max(next_.children[2 * (near - tips_)], next_.children[2 * (near - tips_) + 1]);
    std::fill(proposed_.begin(), proposed_.end(), T(0));
    for (auto& clock : clocks_) {
      clock.chain.score(upward_half_edge(near)), clock.chain.write_totals(own_.data());
      EACH(i, int(own_.size())) proposed_[i] += own_[i];
    }
    return gain_between(proposed_.data(), totals_, own_.size() / 2);
  }

  // Returns the log of the Hastings ratio times that of the priors.
  double weigh(int kind, bool holds_rates) {
    if (!prior_.arrange(next_, kind >= kExchange)) return -INFINITY;
    if (kind < kNear) EACH(tip, tips_) if (next_.nodes[tip].is_special != now_.nodes[tip].is_special) return -INFINITY;
    EACH(node, count_ * holds_rates) {
      const T before = now_.nodes[node].expected, after = next_.nodes[node].expected;
      if (before != after) EACH(c, prior_.relaxed) next_.branches[c * count_ + node].log += std::log(after / before);
    }
    prior_.evaluate(next_, &now_);
    const double log_ratio = proposer_.log_hastings + (next_.log_prior - now_.log_prior);
    return std::isnan(log_ratio) ? -INFINITY : log_ratio;
  }

  bool sweep(int first, int last) {
    if (tips_ < 3 || !load()) return false;
    const int width = call_.in[kUniforms].dim(1);
    const T beta = call_.in[kPowers].as<T>()[0], weight = call_.in[kPowers].as<T>()[1];
    for (int i = first; i < last; ++i) {
      const T* u = call_.in[kUniforms].as<T>() + size_t(i) * width;
      const int32_t* row = call_.in[kTable].as<int32_t>() + 5 * i;
      const int kind = row[0], counter = row[1];
      if (row[4]) cursor_ = next_in_tour(cursor_);
      const bool moved = proposer_.propose(kind, cursor_, row[2], call_.in[kSteps].as<T>()[counter], weight, u);
      double log_ratio = moved ? weigh(kind, row[3]) : -INFINITY;
      const bool is_scored = log_ratio > -INFINITY && follow(kind >= kExchange);
      const bool accepted = metropolis_hastings(log_ratio, is_scored ? score() : T(0), beta, u[width - 1]);
      if (accepted) std::swap(now_, next_);
      if (accepted && is_scored) std::copy(proposed_.begin(), proposed_.end(), totals_);
      if (is_scored) for (auto& clock : clocks_) accepted ? clock.chain.keep() : clock.chain.undo();
      note_outcome<T>(call_.out + kCounts, i, counter, moved, accepted, log_ratio);
    }
    store();
    return true;
  }

  const Call& call_;
  Prior<T> prior_;
  const int tips_, count_;
  State<T> now_, next_;
  Proposer<T> proposer_;
  int32_t& cursor_;
  T* const totals_;
  std::vector<T> proposed_, own_;
  std::deque<ClockChain<T>> clocks_;
};

}  // namespace
}  // namespace jaxphylo::dated

bool jaxphylo::sweep_dated(const Call& call) { return by_type<dated::DatedSweep>(call, call.in[dated::kAges]); }
