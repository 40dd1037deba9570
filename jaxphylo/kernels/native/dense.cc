// Pruning on a user's own arrays, as they lie in memory, with the gradient by any of them.
//
// Inputs: children, tips [taxa, sites, states], matrices [branches, sites or 1, from, to], root [sites or 1, states],
// and the sites' weights for the gradient. Results: site logs, which are NaN where an input is negative,
// and derivatives by tips, matrices and root. Those that are not wanted are empty.
#include "messages.h"
#include "records.h"
#include "scratch.h"
#include "threads.h"
#include "topology.h"

namespace jaxphylo {
namespace {

// K is 4, or 0 for any number of states.
template <class T, int K>
class Dense {
  using M = Messages<T, K>;
  using S = Simd<T>;
  using R = Records<T>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  static constexpr int L = S::kLanes, kBlock = K ? 32 : 8, kFetchBytes = 2048;

 public:
  // `sums` takes the derivatives by the matrices and then the root, where sites share them.
  Dense(const Call& call, const int* order, T* sums)
      : call_(call), children_(call.in[0].as<int32_t>()), order_(order), taxa_(call.in[1].dim(0)), sites_(call.in[1].dim(1)),
        states_(call.in[1].dim(2)), top_(2 * taxa_ - 2), by_site_(call.in[2].dim(1) > 1), descends_(call.in[4].dim(0)),
        block_(descends_ ? 8 : kBlock), sums_(sums) {
    static thread_local Scratch<Vec> vectors;
    static thread_local Scratch<int> rooms;
    // Without a gradient, only the few nodes that wait on the depth-first stack need room.
    room_ = rooms.reserve(top_ + 1);
    for (int i = 0, depth = 0; i < taxa_ - 1; ++i) {
      EACH(side, 2) if (child(order[i], side) < taxa_) room_[child(order[i], side)] = depth++;
      room_[order[i]] = (depth -= 2)++;
    }
    EACH(node, descends_ ? top_ + 1 : 0) room_[node] = node;
    matrix_ = vectors.reserve(k() * k() + size_t(1 + *std::max_element(room_, room_ + top_)) * room_size() + room_size());
    rooms_ = matrix_ + k() * k();
  }

  void run(int from, int to) {
    for (first_ = from; first_ < to; first_ += block_ * L) {
      count_ = std::min(block_, (to - first_ + L - 1) / L);
      std::fill_n(scales_, kBlock, Ints{}), std::fill_n(least_, kBlock, Vec{});
      EACH(i, taxa_ - 1) ascend(order_[i]);
      finish_sites();
      for (int i = taxa_ - 1; descends_ && i--;) descend(order_[i]);
    }
  }

 private:
  int k() const { return M::states(states_); }
  int child(int node, int side) const { return children_[2 * (node - taxa_) + side]; }
  size_t room_size() const { return block_ * (2 * k() + 1); }
  // On the way down, the derivative by a node's partial takes the place of its message.
  Vec* message(int node) const { return rooms_ + room_[node] * room_size(); }
  Vec* partial(int node) const { return message(node) + block_ * k(); }
  Vec* factors(int node) const { return partial(node) + block_ * k(); }
  int site(int v) const { return first_ + v * L; }
  T* wanted(int result) const { return call_.out[result].bytes() ? call_.out[result].template as<T>() : nullptr; }

  // The hardware does not fetch ahead across pages.
  template <int N>
  INLINE void read(const T* from, int size, int v, Vec* to) const {
    EACH(line, N * kVectorBytes / 64) __builtin_prefetch((const char*)from + kFetchBytes + 64 * line);
    R::template read<N>(from, size, sites_ - site(v), to);
  }

  // Calls sink(v, P x), or sink(v, P' x), for each vector of sites.
  template <bool kTransposed, class Sink>
  INLINE void through(int node, const Vec* x, Sink sink) {
    const int k = this->k();
    const T* const all = call_.in[2].template as<T>();
    if (!by_site_) return M::template through<kTransposed>(all + size_t(node) * k * k, false, M::packed((const T*)x, k), count_, k, sink);
    for (int v = 0; v < count_; ++v, x += k) {
      Vec local[K ? K * K : 1], *const p = K ? local : matrix_, y[M::kRoom], least = least_[v];
      read<K * K>(all + (size_t(node) * sites_ + site(v)) * k * k, k * k, v, p);
      EACH(s, k) {
        y[s] = Vec{};
        EACH(j, k) y[s] += p[kTransposed ? j * k + s : s * k + j] * x[j], least = S::min(least, p[s * k + j]);
      }
      least_[v] = least, sink(v, y);
    }
  }

  // `fill(v, x)` gives the node's partial.
  template <class Fill>
  INLINE void send(int node, Fill fill) {
    const int k = this->k(), count = count_;
    Vec *const own = partial(node), *const factor = factors(node), *const sent = message(node);
    EACH(v, count) {
      Vec x[M::kRoom];
      fill(v, x);
      const Ints exponent = M::normalise(x, k);
      scales_[v] += exponent, factor[v] = S::power(-exponent);
      EACH(s, k) own[v * k + s] = x[s];
    }
    if (node != top_) through<false>(node, own, [&](int v, const Vec* y) INLINE_LAMBDA { EACH(s, k) sent[v * k + s] = y[s]; });
  }

  void ascend(int node) {
    const int k = this->k();
    EACH(side, 2) {
      if (const int tip = child(node, side); tip < taxa_)
        send(tip, [&, tips = call_.in[1].template as<T>() + size_t(tip) * sites_ * k](int v, Vec* x) INLINE_LAMBDA {
          read<K>(tips + size_t(site(v)) * k, k, v, x);
          EACH(s, k) least_[v] = S::min(least_[v], x[s]);
        });
    }
    const Vec *const left = message(child(node, 0)), *const right = message(child(node, 1));
    send(node, [&](int v, Vec* x) INLINE_LAMBDA { EACH(s, k) x[s] = left[v * k + s] * right[v * k + s]; });
  }

  void finish_sites() {
    const int k = this->k();
    const bool own_roots = call_.in[3].dim(0) > 1;
    const T* const roots = call_.in[3].template as<T>();
    EACH(v, count_) {
      const int lanes = std::min(L, sites_ - site(v));
      Vec root[M::kRoom], *const x = partial(top_) + v * k, value = {}, weight = {};
      if (own_roots) R::template read<K>(roots + size_t(site(v)) * k, k, lanes, root);
      else EACH(s, k) root[s] = S::all(roots[s]);
      EACH(s, k) value += root[s] * x[s], least_[v] = S::min(least_[v], root[s]);
      const Ints shift = S::exponent(value * T(1.4142135623730951));
      Vec log = S::log_near_one(value * S::power(-shift)) + __builtin_convertvector(scales_[v] + shift, Vec) * T(0.6931471805599453);
      log = least_[v] < 0 ? S::all(NAN) : value == 0 ? S::all(-INFINITY) : log;
      std::memcpy(call_.out[0].template as<T>() + site(v), &log, lanes * sizeof(T));
      if (!descends_) continue;
      std::memcpy(&weight, call_.in[4].template as<T>() + site(v), lanes * sizeof(T));
      const Vec share = least_[v] < 0 ? S::all(NAN) : value == 0 ? Vec{} : weight / value;
      EACH(s, k) message(top_)[v * k + s] = share * root[s], x[s] *= share;
      if (wanted(3) && own_roots) R::template write<K>(x, k, lanes, wanted(3) + size_t(site(v)) * k);
      else if (wanted(3)) EACH(s, k) sums_[(by_site_ ? 0 : size_t(top_) * k * k) + s] += S::sum(x[s]);
    }
  }

  void add_by_matrix(int node, const Vec* upper) {
    const int k = this->k();
    const Vec* const x = partial(node);
    Vec local[K ? K * K : 1], *const outer = K ? local : matrix_;
    if (by_site_) {
      EACH(v, count_) {
        EACH(s, k) EACH(j, k) outer[s * k + j] = upper[v * k + s] * x[v * k + j];
        R::template write<K * K>(outer, k * k, sites_ - site(v), wanted(2) + (size_t(node) * sites_ + site(v)) * k * k);
      }
      return;
    }
    EACH(i, k * k) outer[i] = Vec{};
    EACH(v, count_) EACH(s, k) EACH(j, k) outer[s * k + j] += upper[v * k + s] * x[v * k + j];
    EACH(i, k * k) sums_[size_t(node) * k * k + i] += S::sum(outer[i]);
  }

  void descend(int node) {
    const int k = this->k();
    Vec *const left = message(child(node, 0)), *const right = message(child(node, 1));
    EACH(v, count_) EACH(s, k) {
      const Vec own = message(node)[v * k + s] * factors(node)[v], from_left = left[v * k + s];
      left[v * k + s] = own * right[v * k + s], right[v * k + s] = own * from_left;
    }
    EACH(side, 2) {
      const int below = child(node, side);
      Vec* const upper = message(below);
      if (wanted(2)) add_by_matrix(below, upper);
      if (below < taxa_ && !wanted(1)) continue;
      through<true>(below, upper, [&](int v, const Vec* y) INLINE_LAMBDA { EACH(s, k) upper[v * k + s] = y[s]; });
      EACH(v, below < taxa_ ? count_ : 0) {
        EACH(s, k) upper[v * k + s] *= factors(below)[v];
        R::template write<K>(upper + v * k, k, sites_ - site(v), wanted(1) + (size_t(below) * sites_ + site(v)) * k);
      }
    }
  }

  const Call& call_;
  const int32_t* children_;
  const int* order_;
  const int taxa_, sites_, states_, top_;
  const bool by_site_, descends_;
  const int block_;
  T* sums_;
  int *room_, first_ = 0, count_ = 0;
  Vec *matrix_, *rooms_, least_[kBlock];
  Ints scales_[kBlock];
};

// Sites go in at most so many spans, whose sums are added in order, whichever threads made them.
constexpr int kMostSpans = 16, kSpanMultiple = 1024;

template <class T>
struct AllSites {
  static bool run(const Call& call) {
    const int taxa = call.in[1].dim(0), sites = call.in[1].dim(1), states = call.in[1].dim(2);
    const int* const order = depth_first(call.in[0].as<int32_t>(), taxa);
    if (!order || states > kMostStates) return false;
    const int size = (sites / (kMostSpans * kSpanMultiple) + 1) * kSpanMultiple, spans = (sites + size - 1) / size;
    const size_t matrices = call.in[2].dim(1) > 1 ? 0 : call.in[2].bytes() / sizeof(T), shared = call.in[4].dim(0) ? matrices + states : 0;
    std::vector<T> sums(spans * shared);
    in_parallel(spans, [&](int span) {
      const int from = span * size, to = std::min(from + size, sites);
      if (states == 4) Dense<T, 4>(call, order, sums.data() + span * shared).run(from, to);
      else Dense<T, 0>(call, order, sums.data() + span * shared).run(from, to);
    });
    for (size_t i = shared; i < sums.size(); ++i) sums[i % shared] += sums[i];
    if (call.out[2].bytes()) std::copy_n(sums.data(), matrices, call.out[2].as<T>());
    if (call.out[3].bytes() && call.in[3].dim(0) == 1) std::copy_n(sums.data() + matrices, states, call.out[3].as<T>());
    // Shared matrices are checked once, and not for each site.
    T least = 0;
    for (size_t i = 0; i < matrices; ++i) least = std::min(least, call.in[2].as<T>()[i]);
    EACH(i, least < 0 ? call.results : 0) std::fill_n(call.out[i].as<T>(), call.out[i].bytes() / sizeof(T), T(NAN));
    return true;
  }
};

}  // namespace

bool prune_dense(const Call& call) { return by_type<AllSites>(call, call.in[1]); }

}  // namespace jaxphylo
