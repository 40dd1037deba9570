// Whole trees whose sites each have a process of their own.
//
// Inputs 7 to 10: children, times [branches, categories], the sites' spectra, and weights [categories, sites] or none.
// Results: the log-likelihoods [categories, sites], and with weights their weighted sum's derivatives by the times.
#include "sitewise.h"

#include "scratch.h"
#include "spans.h"
#include "threads.h"
#include "topology.h"

namespace jaxphylo {
namespace {

template <class T>
class SitewiseTree {
  using S = Simd<T>;
  using M = Messages<T, kAminoAcids>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  using Pair = typename Sitewise<T>::Pair;
  static constexpr int K = kAminoAcids, L = S::kLanes;

  struct Node {
    Pair sent;  // and on the way down, the derivative by that
    Pair modes, changes;
    Vec factors[2];
  };

 public:
  static bool run(const Call& call) {
    const Sites<T> sites(call);
    const int* const order = depth_first(call.in[7].as<int32_t>(), sites.taxa);
    if (!order || sites.states != K) return false;
    EACH(i, 2) std::memset(call.out[i].data, 0, call.out[i].bytes());
    const Spans<T> spans(sites);
    const size_t size = call.out[1].bytes() / sizeof(T);
    static thread_local Scratch<double> space;
    double* const slopes = space.reserve(spans.count * size);
    std::fill_n(slopes, spans.count * size, 0.0);
    in_parallel(spans.count, [&](int span) {
      SitewiseTree tree(call, sites, order, size ? slopes + span * size : nullptr);
      EACH(v, spans[span].count / L) for (int c = 0; c < sites.categories; c += 2) tree.score(span * spans.size / L + v, c);
    });
    for (size_t at = 0; at < size; ++at) {
      double sum = 0;
      EACH(span, spans.count) sum += slopes[span * size + at];
      call.out[1].as<T>()[at] = sum;
    }
    return true;
  }

 private:
  SitewiseTree(const Call& call, const Sites<T>& sites, const int* order, double* slopes)
      : sites_(sites), taxa_(sites.taxa), top_(2 * taxa_ - 2), order_(order), children_(call.in[7].as<int32_t>()), times_(call.in[8].as<T>()),
        spectra_(call.in[9].as<T>()), weights_(call.in[10].as<T>()), logs_(call.out[0].as<T>()), slopes_(slopes) {
    static thread_local Scratch<Node> space;
    nodes_ = space.reserve(top_ + 1);
  }

  int child(int node, int side) const { return children_[2 * (node - taxa_) + side]; }

  // Scores one vector of sites in category `first` and the next. The last of an odd number goes twice.
  void score(int vector, int first) {
    const Sitewise<T> process(spectra_, vector);
    const int categories[2] = {first, std::min(first + 1, sites_.categories - 1)};
    const auto send = [&](int node, const Pair& x, Pair& sent) INLINE_LAMBDA {
      const T* const times = times_ + node * sites_.categories;
      Node& own = nodes_[slopes_ ? node : 0];  // without a gradient only the message is needed later
      process.send(x, own.modes, times[categories[0]], times[categories[1]], own.changes, sent);
    };
    Pair x;
    Ints exponents[2] = {};
    EACH(i, taxa_ - 1) {
      const int node = order_[i];
      EACH(side, 2) {
        if (const int tip = child(node, side); tip < taxa_) process.tip(sites_, tip, x, nodes_[slopes_ ? tip : 0].modes), send(tip, x, nodes_[tip].sent);
      }
      EACH(c, 2) {
        EACH(s, K) x[c][s] = nodes_[child(node, 0)].sent[c][s] * nodes_[child(node, 1)].sent[c][s];
        const Ints exponent = M::normalise(x[c], K);
        exponents[c] += exponent, nodes_[node].factors[c] = S::power(-exponent);
      }
      if (node != top_) process.to_modes(x, nodes_[slopes_ ? node : 0].modes), send(node, x, nodes_[node].sent);
    }
    Pair adjoint;
    EACH(c, 2) {
      Vec value = {};
      EACH(s, K) value += (adjoint[c][s] = process.root(s) * process.root(s)) * x[c][s];
      const Ints shift = S::exponent(value * T(1.4142135623730951));
      const Vec log = S::log_near_one(value * S::power(-shift)) + T(0.6931471805599453) * __builtin_convertvector(exponents[c] + shift, Vec);
      const size_t at = size_t(categories[c]) * sites_.stride + vector * L;
      S::store(logs_ + at, value == 0 ? S::all(-INFINITY) : log);
      if (!slopes_) continue;
      const Vec share = value == 0 ? Vec{} : S::load(weights_ + at) / value;
      EACH(s, K) adjoint[c][s] *= share;
    }
    if (slopes_) descend(process, categories, adjoint);
  }

  void descend(const Sitewise<T>& process, const int* categories, Pair& adjoint) {
    for (int i = taxa_ - 1; i--;) {
      const int node = order_[i];
      if (node != top_) cross(process, node, categories, &adjoint);
      Node &left = nodes_[child(node, 0)], &right = nodes_[child(node, 1)];
      EACH(c, 2) EACH(s, K) {
        const Vec own = adjoint[c][s] * nodes_[node].factors[c], other = left.sent[c][s];
        left.sent[c][s] = own * right.sent[c][s], right.sent[c][s] = own * other;
      }
      EACH(side, 2) if (child(node, side) < taxa_) cross(process, child(node, side), categories, nullptr);
    }
  }

  // Adds the derivative by a branch's times, and gives that by the partial `below` it.
  void cross(const Sitewise<T>& process, int node, const int* categories, Pair* below) {
    const Node& own = nodes_[node];
    Pair scaled, upper;
    EACH(c, 2) EACH(s, K) scaled[c][s] = own.sent[c][s] * process.inverse_root(s);
    process.template rotate<false>(scaled, upper);
    EACH(c, 1 + (categories[1] > categories[0])) {
      Vec slope = {};
      EACH(m, K) slope += process.value(m) * (1 + own.changes[c][m]) * own.modes[c][m] * upper[c][m];
      slopes_[node * sites_.categories + categories[c]] += S::sum(slope);
    }
    if (!below) return;
    EACH(c, 2) EACH(m, K) upper[c][m] *= own.changes[c][m];
    process.template rotate<true>(upper, scaled);
    EACH(c, 2) EACH(s, K) (*below)[c][s] = own.sent[c][s] + scaled[c][s] * process.root(s);
  }

  const Sites<T>& sites_;
  const int taxa_, top_;
  const int* const order_;
  const int32_t* const children_;
  const T *const times_, *const spectra_, *const weights_;
  T* const logs_;
  double* const slopes_;
  Node* nodes_;
};

}  // namespace

bool prune_sitewise(const Call& call) { return by_type<SitewiseTree>(call, call.in[5]); }

}  // namespace jaxphylo
