// Pruning and its derivatives over classes of sites, for four states in four rate categories.
#include "class_vectors.h"
#include "pool.h"
#include "scratch.h"
#include "site_classes.h"
#include "spans.h"

namespace jaxphylo {
namespace {

// With kDual, the results are derivatives along `Branches::direction`.
template <class T, bool kDual>
class Repeats {
  using S = Simd<T>;
  using Plain = by_class::Partial<T>;
  using PlainMatrices = by_class::Matrices<T>;
  using P = std::conditional_t<kDual, by_class::DualPartial<T>, Plain>;
  using M = std::conditional_t<kDual, by_class::DualMatrices<T>, PlainMatrices>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  using Int = typename S::Int;
  typedef Int Exponents __attribute__((vector_size(4 * sizeof(T)), aligned(sizeof(T))));
  static constexpr int L = S::kLanes, W = kDual ? 32 : 16;  // the numbers in a partial

 public:
  Repeats(const Sites<T>& sites, const Branches<T>& tree, const SiteClasses& classes, const SpanResults<T>& out)
      : sites_(sites), tree_(tree), classes_(classes), out_(out), taxa_(sites.taxa), top_(2 * taxa_ - 2),
        descends_(out.by_length || out.by_matrix), room_(std::max(sites.count, sites.width)) {
    // Depth first, few nodes wait to be read. So they take turns in a few rooms, which stay in cache.
    const int rooms = 36 - __builtin_clz(taxa_);
    size_t kept = 0;
    EACH(node, descends_ ? top_ + 1 : 0) kept += W * (classes.count(node) + 4);
    rooms_ = space_->values.reserve(W * (rooms * room_ + sites.width) + kept);
    alphabet_ = rooms_ + W * rooms * room_, next_kept_ = alphabet_ + 16 * sites.width;
    exponents_ = space_->exponents.reserve(4 * (rooms + 1) * room_), none_ = exponents_ + 4 * rooms * room_;
    nodes_ = space_->nodes.reserve(top_ + 1);
    std::fill_n(none_, 4 * sites.width, 0);
    EACH(room, rooms) free_[free_count_++] = rooms - 1 - room;
    EACH(code, sites.width) EACH(i, 16) alphabet_[16 * code + i] = sites.alphabet[i / 4 * sites.width + code];
    EACH(i, 16) root_[i] = sites.root[i % 4 * 4 + i / 4];
    if (tree.rates) PlainMatrices::arrange(tree.rates, rates_);
  }

  double run() {
    EACH(i, taxa_ - 1) ascend(tree_.order[i]);
    const double total = finish_sites();
    for (int i = taxa_ - 1; descends_ && i--;) descend(tree_.order[i]);
    return total;
  }

 private:
  struct Node {
    T *messages, *adjoints;  // the second are the derivatives by the first
    const T* matrices;
    const Int* exponents;
    int room;
  };
  struct Space {
    Scratch<T> values;
    Scratch<Int> exponents;
    Scratch<Node> nodes;
  };

  int child(int node, int side) const { return tree_.children[2 * (node - taxa_) + side]; }
  T* take_room(int node) { return rooms_ + W * room_ * (nodes_[node].room = free_[--free_count_]); }
  void free_room(int node) { free_[free_count_++] = nodes_[node].room; }

  // The derivative of P is Q P.
  INLINE PlainMatrices by_length(const PlainMatrices& p) const { return PlainMatrices::load(rates_).times(p); }

  // Gives a node room for its messages, and returns the matrices of its branch.
  INLINE M begin(int node) {
    Node& own = nodes_[node];
    T *matrices = spare_, *const room = take_room(node);
    own.messages = descends_ ? next_kept_ + 4 * W : room;
    if (descends_) own.matrices = matrices = next_kept_, next_kept_ += W * (classes_.count(node) + 4);
    if (node == top_) EACH(i, 64) matrices[i] = i < 16;
    else PlainMatrices::arrange(tree_.matrices + 64 * size_t(node), matrices);
    if constexpr (kDual) {
      by_length(PlainMatrices::load(matrices)).store(matrices + 64);
      const T step = node == top_ ? 0 : tree_.direction[node];
      EACH(i, 64) matrices[64 + i] *= step;
    }
    return M::load(matrices);
  }

  void send_tip(int tip) {
    const M matrices = begin(tip);
    T* const messages = nodes_[tip].messages;
    nodes_[tip].exponents = none_;
    EACH(code, classes_.count(tip)) matrices.times(Plain::load(alphabet_ + 16 * code)).store(messages + W * code);
  }

  void ascend(int node) {
    EACH(side, 2) if (child(node, side) < taxa_) send_tip(child(node, side));
    const M matrices = begin(node);
    const Node left = nodes_[child(node, 0)], right = nodes_[child(node, 1)];
    T* message = nodes_[node].messages;
    Int* exponents = exponents_ + 4 * room_ * nodes_[node].room;
    nodes_[node].exponents = exponents;
    for (const SiteClasses::Pair pair : classes_.clade(node).pairs) {
      const P x = P::load(left.messages + W * pair.left) * P::load(right.messages + W * pair.right);
      Ints shifts[Plain::C];
      (matrices.times(x) * x.scale(shifts)).store(message);
      Exponents sum;
      std::memcpy(&sum, shifts, sizeof sum);
      sum += *reinterpret_cast<const Exponents*>(left.exponents + 4 * pair.left) + *reinterpret_cast<const Exponents*>(right.exponents + 4 * pair.right);
      *reinterpret_cast<Exponents*>(exponents) = sum;
      message += W, exponents += 4;
    }
    EACH(side, 2) free_room(child(node, side));
  }

  T* begin_adjoints(int node) {
    T* const adjoints = nodes_[node].adjoints = take_room(node);
    return std::fill_n(adjoints, W * classes_.count(node), T(0)), adjoints;
  }

  // Turns the root's classes back into vectors of sites.
  double finish_sites() {
    const Node top = nodes_[top_];
    const uint16_t* const of_site = classes_.clade(top_).of_site.data();
    T* const adjoints = descends_ ? begin_adjoints(top_) : nullptr;
    SiteSum<T> sum;
    for (int first = 0, vectors = sites_.count / L; first < vectors; first += kLongestBlock) {
      const int count = std::min(kLongestBlock, vectors - first);
      T terms[W / 4][kLongestBlock * L];
      Int scales[4][kLongestBlock * L];
      const auto scale_at = [&](int c, int v) { return (Ints)S::load(reinterpret_cast<const T*>(scales[c] + v * L)); };
      EACH(i, count * L) {
        const int own = of_site[first * L + i];
        (P::load(top.messages + W * own) * Plain::load(root_)).store(spare_);
        const auto over_states = [](const T* x) { return (x[0] + x[4]) + (x[8] + x[12]); };
        EACH(c, 4) terms[c][i] = over_states(spare_ + c), scales[c][i] = top.exponents[4 * own + c];
        if constexpr (kDual) EACH(c, 4) terms[4 + c][i] = over_states(spare_ + 16 + c);
      }
      EACH(c, 4) EACH(v, count) sum.add(v, S::load(terms[c] + v * L), scale_at(c, v), c == 0);
      sum.finish_block(sites_, first, count, kDual ? nullptr : out_.site_logs);
      EACH(v, descends_ || kDual ? count : 0) {
        if (out_.by_invariant) S::store(out_.by_invariant + (first + v) * L, sum.share(sites_, first, v, Ints{}));
        EACH(c, 4) S::store(terms[c] + v * L, sum.share(sites_, first, v, scale_at(c, v)));
        if constexpr (kDual) {
          Vec slope = {};
          EACH(c, 4) slope += sum.over_likelihood(S::load(terms[4 + c] + v * L), v, scale_at(c, v));
          if (out_.site_logs) S::store(out_.site_logs + (first + v) * L, slope);
          EACH(c, 4) S::store(terms[4 + c] + v * L, -slope * S::load(terms[c] + v * L));
        }
      }
      EACH(i, descends_ ? count * L : 0) EACH(at, W) adjoints[W * of_site[first * L + i] + at] += terms[at / 16 * 4 + at % 4][i];
    }
    if (!descends_) return sum.total();
    P by_root{};
    EACH(own, classes_.count(top_)) {
      const P shares = P::load(adjoints + W * own);
      by_root.add_product(shares, P::load(top.messages + W * own)), (shares * Plain::load(root_)).store(adjoints + W * own);
    }
    by_root.store(spare_);
    EACH(i, out_.by_root ? 16 : 0) out_.by_root[i % 4 * 4 + i / 4] += spare_[i];
    return sum.total();
  }

  // Takes the derivatives by a branch's matrices.
  INLINE void finish_branch(int node, const M& by_matrix) {
    free_room(node);
    if (node == top_) return;
    const M p = M::load(nodes_[node].matrices);
    if constexpr (kDual) {
      out_.by_length[node] += by_length(p.value).dot(by_matrix.change) + by_length(p.change).dot(by_matrix.value);
    } else if (out_.by_length) {
      out_.by_length[node] += by_length(p).dot(by_matrix);
    } else {
      by_matrix.store(spare_);
      T* const out = out_.by_matrix + 64 * size_t(node);
#pragma GCC unroll 64
      EACH(i, 64) out[M::entry(i / 16, i / 4 % 4, i % 4)] += spare_[i];
    }
  }

  void descend(int node) {
    EACH(side, 2) begin_adjoints(child(node, side));
    const Node left = nodes_[child(node, 0)], right = nodes_[child(node, 1)];
    const M back = M::load(nodes_[node].matrices).transposed();
    const T* adjoint = nodes_[node].adjoints;
    M by_matrix{};
    for (const SiteClasses::Pair pair : classes_.clade(node).pairs) {
      const P one = P::load(left.messages + W * pair.left), other = P::load(right.messages + W * pair.right), x = one * other;
      Ints unused[Plain::C];
      const P above = P::load(adjoint) * x.scale(unused), below = back.times(above);
      by_matrix.add_outer_product(above, x);
      const auto add = [&](T* to, const P& sibling) INLINE_LAMBDA {
        P sum = P::load(to);
        sum.add_product(below, sibling), sum.store(to);
      };
      add(left.adjoints + W * pair.left, other), add(right.adjoints + W * pair.right, one);
      adjoint += W;
    }
    finish_branch(node, by_matrix);
    EACH(side, 2) {
      const int tip = child(node, side);
      if (tip >= taxa_) continue;
      M by_own{};
      EACH(code, classes_.count(tip)) by_own.add_outer_product(P::load(nodes_[tip].adjoints + W * code), Plain::load(alphabet_ + 16 * code));
      finish_branch(tip, by_own);
    }
  }

  const Sites<T>& sites_;
  const Branches<T>& tree_;
  const SiteClasses& classes_;
  const SpanResults<T>& out_;
  const int taxa_, top_;
  const bool descends_;
  const size_t room_;
  const Borrowed<Space> space_;
  T *rooms_, *alphabet_, *next_kept_;
  Int *exponents_, *none_;
  Node* nodes_;
  int free_[40], free_count_ = 0;
  alignas(64) T spare_[4 * W], rates_[64], root_[16];
};

// Whether sister tips are much more alike than tips at random. Only then do many sites repeat, and
// only such trees share their clades, which a likelihood alone needs to pay for finding the classes.
// A gradient is usually taken again and again on one tree.
template <class T>
bool fits_its_data(const Sites<T>& sites, const int32_t* children) {
  constexpr int kPairs = 16;
  const auto differences = [&](int one, int other) {
    const uint8_t *a = sites.codes + size_t(one) * sites.stride, *b = sites.codes + size_t(other) * sites.stride;
    uint16_t count = 0;
    EACH(site, sites.count) count += a[site] != b[site];
    return count;
  };
  int pairs = 0, near = 0, far = 0;
  for (int i = 0; i < sites.taxa - 1 && pairs < kPairs; ++i) {
    const int one = children[2 * i], other = children[2 * i + 1];
    if (one >= sites.taxa || other >= sites.taxa) continue;
    near += differences(one, other), far += differences(one, ++pairs * 2654435761u % sites.taxa);
  }
  return 4 * near < 3 * far;
}

}  // namespace

template <class T>
bool prune_with_repeats(const Sites<T>& sites, const Branches<T>& tree, const SpanResults<T>& out, double& total) {
  constexpr size_t kMostBytes = 256 << 20;  // of the messages that a gradient keeps
  const bool descends = out.by_length || out.by_matrix;
  if (sites.states != 4 || sites.categories != 4 || sites.soft || sites.count < 64) return false;
  if (sites.taxa < (out.by_matrix ? 8 : 48) || !(descends || fits_its_data(sites, tree.children))) return false;
  const auto classes = SiteClasses::of(sites.codes, sites.taxa, sites.stride, sites.count);
  if (const size_t count = classes->classify(tree.children); descends && (tree.direction ? 32 : 16) * sizeof(T) * count > kMostBytes) return false;
  total = tree.direction ? Repeats<T, true>(sites, tree, *classes, out).run() : Repeats<T, false>(sites, tree, *classes, out).run();
  return true;
}

template bool prune_with_repeats(const Sites<float>&, const Branches<float>&, const SpanResults<float>&, double&);
template bool prune_with_repeats(const Sites<double>&, const Branches<double>&, const SpanResults<double>&, double&);

}  // namespace jaxphylo
