// Derivatives along a direction of branch lengths: those of each site's log-likelihood, and of the
// gradient, which is a Hessian-vector product (Pearlmutter 1994). Each message carries its own derivative.
//
// Inputs 7 to 10: children, matrices, each category's rate matrix, and the direction [branches].
// Results: by site, and by branch. Either may be empty.
#include "messages.h"
#include "nucleotides.h"
#include "scratch.h"
#include "spans.h"
#include "threads.h"
#include "topology.h"

namespace jaxphylo {
namespace {

template <class T>
class AnyMatrix {
  using Vec = typename Simd<T>::Vec;
  using M = Messages<T, 0>;

 public:
  AnyMatrix(const T* p, int states) : p_(p), k_(states) {}
  template <bool kTransposed = false>
  __attribute__((noinline)) void times(const Vec* x, Vec* y) const {
    M::template through<kTransposed>(p_, false, M::packed((const T*)x, k_), 1, k_, [&](int, const Vec* m) { std::copy_n(m, k_, y); });
  }

 private:
  const T* p_;
  int k_;
};

// K is 4, or 0 for any number of states.
template <class T, int K, bool kUniform>
class Hessian {
  using M = Messages<T, K>;
  using S = Simd<T>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  static constexpr int L = S::kLanes, kLongest = 16, kTables = 3;  // of P, Q P and Q Q P
  static constexpr size_t kCachedBytes = 512 << 10;

 public:
  Hessian(const Sites<T>& sites, const Branches<T>& tree, const SpanResults<T>& out)
      : sites_(sites), tree_(tree), out_(out), taxa_(sites.taxa), top_(2 * taxa_ - 2),
        block_(std::clamp<int>(kCachedBytes / (sizeof(Vec) * record() * taxa_ * sites.categories), 4, kLongest)),
        table_size_(k() * M::table_width(*std::max_element(sites.spans, sites.spans + taxa_))) {
    static thread_local Scratch<Vec> vectors;
    static thread_local Scratch<T> tables;
    sums_ = vectors.reserve(top_ + (size_t(taxa_ - 1) * sites.categories + 2) * block_ * record());
    std::fill_n(sums_, top_, Vec{});
    spares_ = sums_ + top_, kept_ = spares_ + 2 * block_ * record();
    tables_ = tables.reserve(size_t(taxa_) * sites.categories * kTables * table_size_);
    EACH(c, sites.soft ? 0 : sites.categories) EACH(tip, taxa_) {
      const T *const p = matrix(tip, c), *const q = rates(c);
      M::tabulate(p, sites, tip, table(tip, c, 0), q, table(tip, c, 1));
      if constexpr (M::kQuick) {
        T slope[16] = {};
        EACH(i, 4) EACH(m, 4) EACH(j, 4) slope[4 * i + j] += q[4 * i + m] * p[4 * m + j];
        M::tabulate(slope, sites, tip, table(tip, c, 1), q, table(tip, c, 2));
      }
    }
  }

  void run() {
    SiteSum<T> sum;
    Ints scales[64][kLongest];
    const int k = this->k(), vectors = sites_.count / L, categories = sites_.categories;
    const auto at_root = [&](int c, int v, int offset) {
      Vec site = {};
      EACH(s, k) site += sites_.root[c * k + s] * kept(top_, c)[v * record() + offset + s];
      return site;
    };
    for (first_ = 0; first_ < vectors; first_ += block_) {
      count_ = std::min(block_, vectors - first_);
      EACH(c, categories) {
        std::fill_n(scales[c], kLongest, Ints{});
        EACH(i, taxa_ - 1) ascend(tree_.order[i], c, scales[c]);
        EACH(v, count_) sum.add(v, at_root(c, v, 0), scales[c][v], c == 0);
      }
      sum.finish_block(sites_, first_, count_, nullptr);
      EACH(v, count_) {
        Vec slope = {};
        EACH(c, categories) slope += sum.over_likelihood(at_root(c, v, k), v, scales[c][v]);
        if (out_.site_logs) S::store(out_.site_logs + (first_ + v) * L, slope);
        EACH(c, categories) {
          Vec *const adjoint = kept(top_, c) + v * record(), share = sum.share(sites_, first_, v, scales[c][v]);
          EACH(s, k) adjoint[s] = share * sites_.root[c * k + s], adjoint[k + s] = -slope * adjoint[s];
        }
      }
      for (int c = categories; out_.by_length && c--;)
        for (int i = taxa_ - 1; i--;) descend(tree_.order[i], c);
    }
    EACH(node, out_.by_length ? top_ : 0) out_.by_length[node] = S::sum(sums_[node]);
  }

 private:
  using Matrix = std::conditional_t<K == 4, typename Nucleotides<T, kUniform>::Matrix, AnyMatrix<T>>;
  static INLINE Matrix matrix_of(const T* p, int k) {
    if constexpr (K == 4) return Matrix(p);
    else return Matrix(p, k);
  }

  // A node keeps its message, that message's derivative, and the factor that rescaled them.
  // On the way down, the derivatives by its partial take the place of the first two.
  int k() const { return M::states(sites_.states); }
  int record() const { return 2 * k() + 1; }
  Vec* kept(int node, int c) const { return kept_ + (size_t(c) * (taxa_ - 1) + node - taxa_) * block_ * record(); }
  const T* matrix(int node, int c) const { return tree_.matrices + (size_t(node) * sites_.categories + c) * k() * k(); }
  const T* rates(int c) const { return tree_.rates + c * k() * k(); }
  T* table(int tip, int c, int power) const { return tables_ + ((size_t(c) * taxa_ + tip) * kTables + power) * table_size_; }

  // A child gives its message m and the change dm. Given the derivative u by m, and du, it returns
  // the change in its length's gradient, u Q m.
  struct Stored {
    Vec* records;
    const Matrix p;
    const T step;
    const int states;
    INLINE void message(int v, Vec* m, Vec* dm) const {
      const int k = M::states(states);
      EACH(s, k) m[s] = records[v * (2 * k + 1) + s], dm[s] = records[v * (2 * k + 1) + k + s];
    }
    INLINE Vec take(int v, const Matrix& q, const Vec* m, const Vec* dm, const Vec* u, Vec* du) const {
      const int k = M::states(states);
      Vec slope[M::kRoom], back[M::kRoom], sum = {}, *const own = records + v * (2 * k + 1);
      q.times(m, slope), q.template times<true>(u, back);
      EACH(s, k) sum += du[s] * slope[s] + back[s] * dm[s], du[s] += step * back[s];
      p.template times<true>(u, slope), p.template times<true>(du, back);
      EACH(s, k) own[s] = slope[s], own[k + s] = back[s];
      return sum;
    }
  };
  struct Tip {
    const uint8_t* codes;
    const Lookup<T> messages, slopes, curvatures;
    const T step;
    INLINE void message(int v, Vec* m, Vec* dm) const {
      messages(codes + v * L, m), slopes(codes + v * L, dm);
      EACH(s, 4) dm[s] *= step;
    }
    INLINE Vec take(int v, const Matrix&, const Vec*, const Vec*, const Vec* u, Vec* du) const {
      Vec slope[4], curvature[4];
      slopes(codes + v * L, slope), curvatures(codes + v * L, curvature);
      return Nucleotides<T, false>::dot(du, slope) + step * Nucleotides<T, false>::dot(u, curvature);
    }
  };

  // For a tip that `Tip` cannot serve.
  __attribute__((noinline)) Vec* expanded(int tip, int c, int side) const {
    const int k = this->k();
    Vec* const room = spares_ + side * block_ * record();
    const auto keep = [&](int v, const Vec* m) INLINE_LAMBDA { std::copy_n(m, k, room + v * record()); };
    if (sites_.soft) M::through(matrix(tip, c), false, M::soft_tip(sites_, tip, first_), count_, k, keep);
    else M::look_up(table(tip, c, 0), sites_, tip, first_, count_, keep);
    EACH(v, count_) {
      Vec* const own = room + v * record();
      matrix_of(rates(c), k).times(own, own + k);
      EACH(s, k) own[k + s] *= tree_.direction[tip];
    }
    return room;
  }

  // Calls body(left, right, their nodes).
  template <class Body>
  INLINE void with_children(int node, int c, Body body) const {
    const int32_t* const pair = tree_.children + 2 * (node - taxa_);
    const int low = std::min(pair[0], pair[1]), high = std::max(pair[0], pair[1]);
    const auto stored = [&](int n, int side) INLINE_LAMBDA {
      return Stored{n < taxa_ ? expanded(n, c, side) : kept(n, c), matrix_of(matrix(n, c), k()), tree_.direction[n], k()};
    };
    if constexpr (M::kQuick) {
      const auto is_quick = [&](int n) { return n < taxa_ && !sites_.soft && Lookup<T>::serves(sites_.spans[n]); };
      const auto tip = [&](int n) INLINE_LAMBDA {
        const int width = M::table_width(sites_.spans[n]);
        const uint8_t* const codes = sites_.codes + size_t(n) * sites_.stride + first_ * L;
        return Tip{codes, {table(n, c, 0), width}, {table(n, c, 1), width}, {table(n, c, 2), width}, tree_.direction[n]};
      };
      if (is_quick(low)) return is_quick(high) ? body(tip(low), tip(high), low, high) : body(tip(low), stored(high, 1), low, high);
    }
    body(stored(low, 0), stored(high, 1), low, high);
  }

  __attribute__((noinline)) void ascend(int node, int c, Ints* scale) const {
    with_children(node, c, [&](const auto& left, const auto& right, int, int) INLINE_LAMBDA {
      const int k = this->k(), count = count_, branch = std::min(node, top_ - 1);
      const bool is_top = node == top_;
      const Matrix p = matrix_of(matrix(branch, c), k), q = matrix_of(rates(c), k);
      const T step = tree_.direction[branch];
      Vec* own = kept(node, c);
      for (int v = 0; v < count; ++v, own += 2 * k + 1) {
        Vec x[M::kRoom], dx[M::kRoom], y[M::kRoom], dy[M::kRoom];
        left.message(v, x, dx), right.message(v, y, dy);
        EACH(s, k) dx[s] = dx[s] * y[s] + x[s] * dy[s], x[s] *= y[s];
        const Ints exponent = M::normalise(x, k);
        scale[v] += exponent;
        const Vec factor = own[2 * k] = S::power(-exponent);
        if (is_top) {
          EACH(s, k) own[s] = x[s], own[k + s] = dx[s] * factor;
          continue;
        }
        p.times(x, y), p.times(dx, dy), q.times(y, x);
        EACH(s, k) own[s] = y[s], own[k + s] = dy[s] * factor + step * x[s];
      }
    });
  }

  __attribute__((noinline)) void descend(int node, int c) const {
    with_children(node, c, [&](const auto& left, const auto& right, int low, int high) INLINE_LAMBDA {
      const int k = this->k(), count = count_;
      const Matrix q = matrix_of(rates(c), k);
      const Vec* own = kept(node, c);
      Vec sums[2] = {};
      for (int v = 0; v < count; ++v, own += 2 * k + 1) {
        Vec m[2][M::kRoom], dm[2][M::kRoom];
        left.message(v, m[0], dm[0]), right.message(v, m[1], dm[1]);
        const auto serve = [&](const auto& child, int side) INLINE_LAMBDA {
          Vec u[M::kRoom], du[M::kRoom];
          EACH(s, k) {
            const Vec a = own[s] * own[2 * k], da = own[k + s] * own[2 * k];
            u[s] = a * m[1 - side][s], du[s] = da * m[1 - side][s] + a * dm[1 - side][s];
          }
          sums[side] += child.take(v, q, m[side], dm[side], u, du);
        };
        serve(left, 0), serve(right, 1);
      }
      sums_[low] += sums[0], sums_[high] += sums[1];
    });
  }

  const Sites<T>& sites_;
  const Branches<T>& tree_;
  const SpanResults<T>& out_;
  const int taxa_, top_, block_;
  const size_t table_size_;
  int first_ = 0, count_ = 0;
  Vec *sums_, *spares_, *kept_;
  T* tables_;
};

template <class T>
struct AllSpans {
  static bool run(const Call& call) {
    const Sites<T> sites(call);
    const int32_t* children = call.in[7].as<int32_t>();
    const Branches<T> tree{children, depth_first(children, sites.taxa), call.in[8].as<T>(), call.in[9].as<T>(), call.in[10].as<T>()};
    if (!tree.order || sites.states > kMostStates) return false;
    EACH(i, call.results) std::memset(call.out[i].data, 0, call.out[i].bytes());
    const Spans<T> spans(sites);
    const size_t branches = call.out[1].dim(0);
    std::vector<T> sums(spans.count * branches);
    in_parallel(spans.count, [&](int span) {
      const Sites<T> own = spans[span];
      const SpanResults<T> out{call.out[0].dim(0) ? call.out[0].as<T>() + span * spans.size : nullptr, branches ? &sums[span * branches] : nullptr};
      if (double unused; prune_with_repeats(own, tree, out, unused)) return;
      if (own.states != 4) Hessian<T, 0, false>(own, tree, out).run();
      else if (own.uniform) Hessian<T, 4, true>(own, tree, out).run();
      else Hessian<T, 4, false>(own, tree, out).run();
    });
    EACH(span, spans.count) EACH(i, int(branches)) call.out[1].as<T>()[i] += sums[span * branches + i];
    return true;
  }
};

}  // namespace

bool prune_hessian(const Call& call) { return by_type<AllSpans>(call, call.in[5]); }

}  // namespace jaxphylo
