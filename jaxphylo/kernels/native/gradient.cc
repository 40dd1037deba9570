// The likelihood with its gradient: one postorder and one preorder pass for each block of sites.
//
// Inputs 7 to 9: children, matrices [branches, categories, states, states], and each category's
// rate matrix. Results: the total, site logs, then derivatives by branch length or, with
// kFullGradient, by matrices, root, invariant terms and soft tips.
#include "gradient_plan.h"
#include "messages.h"
#include "nucleotides.h"
#include "scratch.h"
#include "spans.h"
#include "threads.h"
#include "topology.h"

namespace jaxphylo {
namespace {

template <class T, int K>
class Gradient {
  using M = Messages<T, K>;
  using S = Simd<T>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  static constexpr int L = S::kLanes, kBlock = block_length(K, true);

 public:
  static bool run(const Call& call) {
    const Sites<T> sites(call);
    const int32_t* children = call.in[7].as<int32_t>();
    const Branches<T> tree{children, depth_first(children, sites.taxa), call.in[8].as<T>(), call.in[9].as<T>()};
    if (!tree.order) return false;
    for (int i = 1; i < call.results; ++i) std::memset(call.out[i].data, 0, call.out[i].bytes());

    // Spans go in waves, each with sums of its own. The first span's are the results.
    const Spans<T> spans(sites);
    const bool full = call.options & kFullGradient;
    const size_t branch_size = call.out[2].bytes() / sizeof(T), root_size = call.out[3].bytes() / sizeof(T), size = branch_size + root_size;
    const int wave = std::min(thread_count() > 1 ? 8 * thread_count() : 1, spans.count);
    static thread_local Scratch<T> sum_space;
    static thread_local Scratch<double> total_space;
    T *const sums = sum_space.reserve(spans.count > 1 ? wave * size : 0), *const by_branch = call.out[2].as<T>(), *const by_root = call.out[3].as<T>();
    double *const totals = total_space.reserve(wave), total = 0;
    for (int first = 0; first < spans.count; first += wave) {
      const int count = std::min(wave, spans.count - first);
      in_parallel(count, [&](int i) {
        const int span = first + i;
        const auto by_site = [&](int result) { return call.out[result].dim(0) ? call.out[result].as<T>() + span * spans.size : nullptr; };
        T *const own = span ? sums + i * size : by_branch, *const own_root = span ? own + branch_size : by_root;
        if (span) std::fill_n(own, size, T(0));
        const SpanResults<T> out{by_site(1), full ? nullptr : own, full ? own : nullptr, full ? own_root : nullptr, by_site(4), by_site(5)};
        if (!(K == 4 && prune_with_repeats(spans[span], tree, out, totals[i]))) totals[i] = Gradient(spans[span], tree, out).sweep();
      });
      EACH(i, count) {
        total += totals[i];
        if (!(first + i)) continue;
        for (size_t at = 0; at < branch_size; ++at) by_branch[at] += sums[i * size + at];
        for (size_t at = 0; at < root_size; ++at) by_root[at] += sums[i * size + branch_size + at];
      }
    }
    return write_total(total, call.out[0].as<T>()), true;
  }

 private:
  Gradient(const Sites<T>& sites, const Branches<T>& tree, const SpanResults<T>& out)
      : out_(out), sites_(sites), taxa_(sites_.taxa), top_(2 * taxa_ - 2), full_(out.by_matrix),
        fetches_(M::should_fetch(sites_, 2 * taxa_)), children_(tree.children), matrices_(tree.matrices), rates_(tree.rates),
        size_(size_t(kBlock) * k() * L),
        table_size_(k() * M::table_width(*std::max_element(sites_.spans, sites_.spans + taxa_))),
        plan_(children_, tree.order, taxa_, sites_.categories, size_ * sizeof(T), full_) {
    static thread_local Scratch<T> sent, work, tables, bounds;
    static thread_local Scratch<bool> rescale;
    sent_ = sent.reserve(plan_.rooms * (size_ + kBlock * L));
    factors_ = sent_ + plan_.rooms * size_;
    work_ = work.reserve((plan_.adjoints + kSpares) * size_ + size_t(top_) * L);
    slopes_ = work_ + kSpares * size_;
    adjoints_ = slopes_ + size_t(top_) * L;
    std::fill_n(slopes_, size_t(top_) * L, T(0));
    tables_ = tables.reserve(size_t(taxa_) * sites_.categories * 2 * table_size_);
    rescale_ = rescale.reserve(size_t(taxa_ - 1) * sites_.categories);
    prepare(bounds.reserve(top_ + 1));
  }

  static constexpr int kSpares = 4;
  int k() const { return M::states(sites_.states); }
  size_t join(int node, int c) const { return size_t(c) * (taxa_ - 1) + node - taxa_; }
  int child(int node, int side) const { return children_[2 * (node - taxa_) + side]; }
  size_t matrix_at(int node, int c) const { return (size_t(node) * sites_.categories + c) * k() * k(); }
  const T* matrix(int node, int c) const { return matrices_ + matrix_at(node, c); }
  T* table(int tip, int c, bool slope) const {
    return tables_ + ((size_t(2 * c + slope) * taxa_) + plan_.rank(tip)) * table_size_;
  }
  T* sent(int node, int c) const { return sent_ + plan_.room(node, c) * size_; }
  T* factors(int node, int c) const { return factors_ + plan_.room(node, c) * kBlock * L; }
  T* spare(int index) const { return work_ + index * size_; }
  T* adjoint(int node) const { return adjoints_ + plan_.adjoint(node) * size_; }

  void prepare(T* bound) {
    std::fill_n(bound, taxa_, T(1));
    for (int c = 0; c < sites_.categories; ++c) {
      for (int tip = 0; tip < taxa_ && !sites_.soft; ++tip)
        M::tabulate(matrix(tip, c), sites_, tip, table(tip, c, false), rates_ + c * k() * k(), table(tip, c, true));
      for (int node = taxa_; node <= top_; ++node) {
        const int left = child(node, 0), right = child(node, 1);
        bound[node] = bound[left] * bound[right] *
                      M::shrinkage(matrix(left, c), matrix(right, c), sites_.equal_input, k());
        if ((rescale_[join(node, c)] = !(bound[node] > M::kRescaleBelow))) bound[node] = 1;
      }
    }
  }

  INLINE auto into(T* out) const {
    return [out, k = k()](int v, const Vec* m) INLINE_LAMBDA {
      EACH(s, M::states(k)) S::store(out + (v * M::states(k) + s) * L, m[s]);
    };
  }

  // What `node` sends up its branch. Tips are cheaper to look up again than to keep.
  INLINE const T* message(int node, int c, T* room) const {
    if (node >= taxa_) return sent(node, c);
    if (sites_.soft)
      M::through(matrix(node, c), sites_.equal_input, M::soft_tip(sites_, node, first_), count_, k(), into(room));
    else
      M::look_up(table(node, c, false), sites_, node, first_, count_, into(room));
    return room;
  }

  // If nucleotides.h serves this node, calls body(its class, left, right, their nodes).
  template <class Body>
  INLINE bool fused(int node, int c, Body body) const {
    if constexpr (M::kQuick) {
      const int low = std::min(child(node, 0), child(node, 1)), high = std::max(child(node, 0), child(node, 1));
      const auto is_wide = [&](int n) { return n < taxa_ && !Lookup<T>::serves(sites_.spans[n]); };
      if (sites_.soft || is_wide(low) || is_wide(high)) return false;
      const auto with = [&](auto form) INLINE_LAMBDA {
        using N = decltype(form);
        const auto inner = [&](int n) INLINE_LAMBDA {
          return typename N::Inner{sent(n, c), typename N::Matrix(matrix(n, c)), adjoint(n)};
        };
        const auto tip = [&](int n) INLINE_LAMBDA {
          const uint8_t* codes = sites_.codes + size_t(n) * sites_.stride + first_ * L;
          const int width = M::table_width(sites_.spans[n]);
          return typename N::TipWithSlopes{{codes, {table(n, c, false), width}}, {table(n, c, true), width}};
        };
        if (high < taxa_) body(form, tip(low), tip(high), low, high);
        else if (low < taxa_) body(form, tip(low), inner(high), low, high);
        else body(form, inner(low), inner(high), low, high);
      };
      sites_.uniform ? with(Nucleotides<T, true>{}) : with(Nucleotides<T, false>{});
      return true;
    }
    return false;
  }
  T* factors_if_any(int node, int c) const { return rescale_[join(node, c)] ? factors(node, c) : nullptr; }

  __attribute__((noinline)) void ascend(int node, int c, Ints* scale) const {
    if (node != top_ && fused(node, c, [&](auto form, const auto& left, const auto& right, int, int) INLINE_LAMBDA {
          const typename decltype(form)::Matrix above(matrix(node, c));
          form.ascend(left, right, above, count_, sent(node, c), factors_if_any(node, c), scale);
        }))
      return;
    const int k = this->k(), count = count_;
    const T *left = message(child(node, 0), c, spare(0)), *right = message(child(node, 1), c, spare(1));
    T *partial = node == top_ ? sent(node, c) : spare(2), *factor = factors(node, c);
    const bool rescale = rescale_[join(node, c)];
    for (int v = 0; v < count; ++v) {
      Vec x[M::kRoom];
      EACH(s, k) x[s] = S::load(left + (v * k + s) * L) * S::load(right + (v * k + s) * L);
      if (rescale) {
        const Ints exponent = M::normalise(x, k);
        scale[v] += exponent;
        S::store(factor + v * L, S::power(-exponent));
      }
      into(partial)(v, x);
    }
    if (node != top_)
      M::through(matrix(node, c), sites_.equal_input, M::packed(partial, k), count, k, into(sent(node, c)));
  }

  // adjoint(node) holds the derivative by the node's partial; this passes it to the children.
  __attribute__((noinline)) void descend(int node, int c) const {
    if (!full_ && fused(node, c, [&](auto form, const auto& left, const auto& right, int low, int high) INLINE_LAMBDA {
          form.descend(left, right, rates_ + c * 16, count_, adjoint(node), factors_if_any(node, c), wholes_,
                       slopes_ + low * L, slopes_ + high * L);
        }))
      return;
    const int k = this->k(), count = count_;
    const T* messages[2] = {message(child(node, 0), c, spare(0)), message(child(node, 1), c, spare(1))};
    T* own = adjoint(node);
    if (rescale_[join(node, c)]) {
      const T* factor = factors(node, c);
      for (int v = 0; v < count; ++v) {
        const Vec by = S::load(factor + v * L);
        EACH(s, k) S::store(own + (v * k + s) * L, S::load(own + (v * k + s) * L) * by);
      }
    }
    for (int side = 0; side < 2; ++side) {
      const int below = child(node, side);
      const T* sibling = messages[1 - side];
      T* upper = spare(2);  // the derivative by the message from below
      if (full_) {
        for (int i = 0; i < count * k * L; i += L) S::store(upper + i, S::load(own + i) * S::load(sibling + i));
        by_matrix(below, c, upper);
      } else {
        Vec slope = S::load(slopes_ + below * L);
        const bool inner = below >= taxa_;
        const auto dot = [=, &slope](int v, const Vec* change) INLINE_LAMBDA {
          Vec sum = {};
          EACH(s, k) {
            const int at = (v * k + s) * L;
            const Vec u = S::load(own + at) * S::load(sibling + at);
            if (inner) S::store(upper + at, u);
            sum += u * change[s];
          }
          slope += sum;
        };
        if (inner || sites_.soft)
          M::through(rates_ + c * k * k, sites_.equal_input, M::packed(messages[side], k), count, k, dot);
        else
          M::look_up(table(below, c, true), sites_, below, first_, count, dot);
        S::store(slopes_ + below * L, slope);
      }
      if (below >= taxa_)
        M::template through<true>(matrix(below, c), sites_.equal_input, M::packed(upper, k), count, k,
                                  into(adjoint(below)));
    }
  }

  void by_matrix(int node, int c, const T* upper) const {
    const int k = this->k(), count = count_;
    typename M::View partial = M::packed(spare(3), k);
    if (node >= taxa_) {
      T* x = spare(3);
      const T* left = message(child(node, 0), c, x);
      const T* right = message(child(node, 1), c, adjoint(node));
      const T* factor = factors_if_any(node, c);
      for (int v = 0; v < count; ++v) {
        const Vec by = factor ? S::load(factor + v * L) : S::all(1);
        EACH(s, k) {
          const int at = (v * k + s) * L;
          S::store(x + at, S::load(left + at) * S::load(right + at) * by);
        }
      }
    } else if (sites_.soft) {
      partial = M::soft_tip(sites_, node, first_);
      T* out = out_.by_tips + (partial.data - sites_.soft);
      const size_t step = sites_.stride;
      M::template through<true>(matrix(node, c), sites_.equal_input, M::packed(upper, k), count, k,
                                [=](int v, const Vec* m) INLINE_LAMBDA {
                                  EACH(s, k) S::store(out + s * step + v * L, S::load(out + s * step + v * L) + m[s]);
                                });
    } else {
      M::template look_up<true>(sites_.alphabet, sites_, node, first_, count, into(spare(3)));
    }
    T* out = out_.by_matrix + matrix_at(node, c);
    if constexpr (K == 20) {  // in tiles whose sums stay in registers
      for (int s = 0; s < K; s += 2) {
        for (int first = 0; first < K; first += 5) {
          Vec tile[2][5] = {};
          EACH(v, count) {
            const Vec one = S::load(upper + (v * K + s) * L), other = S::load(upper + (v * K + s + 1) * L);
            EACH(j, 5) {
              const Vec x = S::load(partial.data + v * partial.vector_step + (first + j) * partial.state_step);
              tile[0][j] += one * x, tile[1][j] += other * x;
            }
          }
          EACH(i, 2) EACH(j, 5) out[(s + i) * K + first + j] += S::sum(tile[i][j]);
        }
      }
      return;
    }
    for (int s = 0; s < k; ++s) {
      Vec row[M::kRoom];
      EACH(j, k) row[j] = Vec{};
      for (int v = 0; v < count; ++v) {
        const Vec u = S::load(upper + (v * k + s) * L);
        EACH(j, k) row[j] += u * S::load(partial.data + v * partial.vector_step + j * partial.state_step);
      }
      EACH(j, k) out[s * k + j] += S::sum(row[j]);
    }
  }

  INLINE void fetch(int step, int c, bool descending) const {
    if (!fetches_ || step < 0 || step >= taxa_ - 2) return;
    const int node = plan_.order[step];
    if (!descending) M::fetch(matrix(node, c), k() * k() * sizeof(T));
    for (int below : {child(node, 0), child(node, 1)}) {
      if (below < taxa_) M::fetch_tip(table(below, c, descending), sites_, below, first_, kBlock);
      if (descending) M::fetch(slopes_ + below * L, 1);
    }
  }

  void ascend_run(int from, int to, int c, Ints* scale) const {
    for (int i = from; i < to; ++i) {
      fetch(i + M::kFetchAhead, c, false);
      ascend(plan_.order[i], c, scale);
    }
  }

  void descend_all(int c) const {
    Ints unused[kBlock] = {};
    for (int to = taxa_ - 1, from; to > 0; to = from) {
      from = plan_.run_before(to);
      const bool is_fresh = plan_.keeps_all || (to == taxa_ - 1 && c + 1 == sites_.categories);
      if (!is_fresh) ascend_run(from, to, c, unused);
      for (int i = to; i-- > from;) {
        fetch(i - M::kFetchAhead, c, true);
        descend(plan_.order[i], c);
      }
    }
  }

  double sweep() {
    const int k = this->k(), vectors = sites_.count / L, categories = sites_.categories;
    SiteSum<T> sum;
    Ints scales[64][kBlock];
    for (first_ = 0; first_ < vectors; first_ += kBlock) {
      count_ = std::min(kBlock, vectors - first_);
      for (int c = 0; c < categories; ++c) {
        std::fill_n(scales[c], kBlock, Ints{});
        ascend_run(0, taxa_ - 1, c, scales[c]);
        for (int v = 0; v < count_; ++v) {
          Vec site = {};
          EACH(s, k) site += sites_.root[c * k + s] * S::load(sent(top_, c) + (v * k + s) * L);
          sum.add(v, site, scales[c][v], c == 0);
        }
      }
      sum.finish_block(sites_, first_, count_, out_.site_logs);
      for (int v = 0; v < count_ && out_.by_invariant; ++v)
        S::store(out_.by_invariant + (first_ + v) * L, sum.share(sites_, first_, v, Ints{}));
      for (int c = categories; c--;) {
        for (int v = 0; v < count_; ++v) {
          const Vec part = sum.share(sites_, first_, v, scales[c][v]);
          EACH(s, k) S::store(adjoint(top_) + (v * k + s) * L, part * sites_.root[c * k + s]);
          wholes_[v] = Vec{};
          EACH(s, k) wholes_[v] += part * sites_.root[c * k + s] * S::load(sent(top_, c) + (v * k + s) * L);
          if (full_) EACH(s, k) out_.by_root[c * k + s] += S::sum(part * S::load(sent(top_, c) + (v * k + s) * L));
        }
        descend_all(c);
      }
    }
    for (int node = 0; node < top_ && !full_; ++node) out_.by_length[node] = S::sum(S::load(slopes_ + node * L));
    return sum.total();
  }

  const SpanResults<T> out_;
  const Sites<T> sites_;
  const int taxa_, top_;
  const bool full_, fetches_;
  const int32_t* children_;
  const T *matrices_, *rates_;
  const size_t size_, table_size_;
  const GradientPlan plan_;
  int first_ = 0, count_ = 0;
  T *sent_, *factors_, *work_, *slopes_, *adjoints_, *tables_;
  bool* rescale_;
  Vec wholes_[kBlock];
};

}  // namespace

bool prune_gradient(const Call& call) { return by_type_and_states<Gradient>(call); }

}  // namespace jaxphylo
