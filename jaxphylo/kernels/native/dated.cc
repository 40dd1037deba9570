// A sweep over a time tree: the twin of mcmc/moves/dated.py.
#include "acceptance.h"
#include "dated_likelihood.h"
#include "dated_proposals.h"

namespace jaxphylo::dated {
namespace {

enum { kCounts = kTotals + 1, kAccepted, kLogRatios };
// The columns of the table, and what its last one may say. From kAtRogue on, that names a rogue.
enum { kKind, kCounter, kIndex, kHoldsRates, kWhere, kColumns };
enum { kStay, kStepOn, kAnywhere, kNearRoot, kAtRogue };
constexpr double kTolerance = 3;

template <class T>
class DatedSweep {
 public:
  static bool run(const Call& call) {
    for (int i = kChildren; i <= kTotals; ++i) std::memcpy(call.out[i].data, call.in[i].data, call.in[i].bytes());
    for (int i = kCounts; i <= kLogRatios; ++i) std::memset(call.out[i].data, 0, call.out[i].bytes());
    const int32_t* span = call.in[kSpan].as<int32_t>();
    const int first = std::max(span[0], 0), last = std::min(span[1], call.in[kUniforms].dim(0));
    return first >= last || DatedSweep(call).sweep(first, last, span[2]);
  }

 private:
  explicit DatedSweep(const Call& call)
      : call_(call), tree_(call), prior_(call, tree_), proposer_(call, tree_, prior_), cursor_(*call.out[kCursor].as<int32_t>()) {}

  bool load() {
    if (unsigned(cursor_) >= unsigned(tree_.count) || !tree_.load(call_) || !prior_.begin()) return false;
    EACH(clock, call_.in[kCentre].dim(0)) quadratics_.emplace_back(call_, tree_, clock);
    EACH(i, call_.in[kPresent].dim(0)) if (!groups_.emplace_back(call_, tree_, i, call_.in[kPresent].item(i).template as<int32_t>()).begin()) return false;
    return true;
  }

  void store() const {
    tree_.store(call_);
    int32_t* const mate = call_.out[kMate].template as<int32_t>();
    EACH(clock, tree_.clocks) {
      T* const lengths = call_.out[kLengths].item(clock).template as<T>();
      EACH(node, tree_.count)
        tree_.wire(tree_.now, clock, node, [&](int one, int other, T length) { mate[one] = other, mate[other] = one, lengths[one] = lengths[other] = length; });
    }
    EACH(part, call_.in[kTotals].dim(0) * !groups_.empty()) {
      double total = 0;
      EACH(i, int(groups_.size())) total += double(groups_[i].totals()[2 * part]) + groups_[i].totals()[2 * part + 1];
      write_total(total, call_.out[kTotals].template as<T>() + 2 * part);
    }
  }

  int next_in_tour(int node) const {
    const State<T>& s = tree_.now;
    if (node >= tree_.tips) return s.nodes[node].child[0];
    for (; node != s.root; node = s.parent(node))
      if (const int second = s.nodes[s.parent(node)].child[1]; second != node) return second;
    return node;
  }

  int node_for(int kind, int where, T u) {
    if (where == kStepOn) cursor_ = next_in_tour(cursor_);
    if (where < kAnywhere) return cursor_;
    if (where == kAnywhere) return std::min(int(u * tree_.count), tree_.count - 1);
    if (where == kNearRoot) {
      int node = tree_.now.root;
      for (int code = int(u * 32), level = 0; level < code % 4 && node >= tree_.tips; ++level) node = tree_.now.nodes[node].child[code >> (2 + level) & 1];
      return node;
    }
    int node = Rogues<T>{call_.in + kRogues}.node(where - kAtRogue, [&](int one, int other) { return tree_.now.ancestor(one, other); });
    for (T chance = 0.5; kind != kLearned && u < chance && chance > T(0.01); chance /= 2) node = tree_.now.parent(node);
    return node;
  }

  T gain(int node) {
    double gain = 0;
    EACH(i, int(groups_.size())) if (groups_[i].follow()) gain += groups_[i].score(node);
    EACH(i, int(quadratics_.size())) gain += quadratics_[i].gain();
    return gain;
  }

  // The table goes round from row `start`. If that is negative, each proposal takes a row at random.
  bool sweep(int first, int last, int start) {
    if (!load()) return false;
    const int width = call_.in[kUniforms].dim(1), rows = call_.in[kTable].dim(0);
    const T beta = call_.in[kPowers].template as<T>()[0];
    for (int i = first, place = (std::max(start, 0) + first) % rows; i < last; ++i, place = place + 1 < rows ? place + 1 : 0) {
      const T* u = call_.in[kUniforms].template as<T>() + size_t(i) * width;
      if (start < 0) place = std::min(int(u[width - 2] * rows), rows - 1);
      const int32_t* row = call_.in[kTable].template as<int32_t>() + kColumns * place;
      const int kind = row[kKind], node = node_for(kind, row[kWhere], u[kAim]);
      const bool moved = proposer_.propose(kind, node, row[kIndex], call_.in[kSteps].template as<T>()[row[kCounter]], u);
      double log_ratio = moved ? proposer_.log_hastings + prior_.follow(kind >= kSlide, row[kHoldsRates]) : -INFINITY;
      if (kind >= kExchange && log_ratio > -INFINITY) {  // the first stage of delayed acceptance
        const double guess = log_ratio + proposer_.guessed_gain;
        log_ratio = std::log(u[width - 1]) < guess + kTolerance ? log_ratio - std::max(guess - kTolerance, 0.0) : -INFINITY;
      }
      const bool is_scored = log_ratio > -INFINITY;
      const bool accepted = is_scored && metropolis_hastings(log_ratio, gain(node), beta, u[width - 1]);
      if (is_scored) {
        EACH(j, int(groups_.size())) accepted ? groups_[j].keep() : groups_[j].undo();
        EACH(j, int(quadratics_.size())) accepted ? quadratics_[j].keep() : quadratics_[j].undo();
      }
      if (moved) prior_.settle(accepted);
      note_outcome<T>(call_.out + kCounts, i, row[kCounter], moved, accepted, is_scored ? log_ratio : -INFINITY);
    }
    store();
    return true;
  }

  const Call& call_;
  Tree<T> tree_;
  Prior<T> prior_;
  Proposer<T> proposer_;
  int32_t& cursor_;
  std::deque<Group<T>> groups_;
  std::deque<Quadratic<T>> quadratics_;
};

}  // namespace
}  // namespace jaxphylo::dated

bool jaxphylo::sweep_dated(const Call& call) { return by_type<dated::DatedSweep>(call, call.in[dated::kAges]); }
