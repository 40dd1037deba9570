// Felsenstein's pruning over a list of joins, a cache-sized block of sites at a time.
#pragma once
#include <vector>

#include "messages.h"
#include "nucleotides.h"
#include "scratch.h"

namespace jaxphylo {

template <class T, int K>
class Peeler {
  using M = Messages<T, K>;
  using S = Simd<T>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  static constexpr int L = S::kLanes, kBlock = block_length(K, false);

 public:
  // Where a partial is.
  struct Place {
    enum Kind { kTip, kTemporary } kind;
    int index;
  };
  // `matrices` is [categories, states, states].
  struct Branch {
    Place from;
    const T* matrices;
  };

  void begin(const Sites<T>& sites) {
    sites_ = &sites;
    joins_.clear(), free_.clear();
    temporaries_ = tips_ = 0;
  }

  // Plans a join into a temporary that is read once.
  Place join(Branch left, Branch right) {
    for (const Branch& branch : {left, right}) {
      if (branch.from.kind == Place::kTemporary) free_.push_back(branch.from.index);
      tips_ += branch.from.kind == Place::kTip;
    }
    if (free_.empty()) free_.push_back(temporaries_++);
    const Place to{Place::kTemporary, free_.back()};
    free_.pop_back();
    joins_.push_back({{left, right}, to, {}, {}, 0, !sites_->soft});
    return to;
  }

  // Returns the log-likelihood. The last join is the root.
  double run(T* site_logs) {
    const Sites<T>& sites = *sites_;
    const int k = M::states(sites.states), vectors = sites.count / L;
    prepare();
    work_ = work_space_.reserve(size_t(temporaries_ + 1) * kBlock * k * L);
    const bool fetches = M::should_fetch(sites, tips_);
    SiteSum<T> sum;
    for (int first = 0; first < vectors; first += kBlock) {
      const int count = std::min(kBlock, vectors - first);
      for (int c = 0; c < sites.categories; ++c) {
        Ints scale[kBlock] = {};
        for (int i = 0, joins = joins_.size(); i < joins; ++i) {
          if (fetches && i + M::kFetchAhead < joins) fetch(joins_[i + M::kFetchAhead], c, first);
          peel(joins_[i], c, first, count, scale);
        }
        const T *top = temporary(joins_.back().to.index), *root = sites.root + c * k;
        for (int v = 0; v < count; ++v) {
          Vec site = {};
          EACH(s, k) site += root[s] * S::load(top + (v * k + s) * L);
          sum.add(v, site, scale[v], c == 0);
        }
      }
      sum.finish_block(sites, first, count, site_logs);
    }
    return sum.total();
  }

 private:
  struct Join {
    Branch side[2];
    Place to;
    const T* tables[2];
    int table_sizes[2];
    uint64_t rescale;  // a bit for each category
    bool in_registers;
    const T* table(int side, int c) const { return tables[side] + c * table_sizes[side]; }
  };

  void prepare() {
    const Sites<T>& sites = *sites_;
    const int k = M::states(sites.states), categories = sites.categories;
    T* table = table_space_.reserve(size_t(tips_) * categories * k * sites.width);
    T* bounds = bound_space_.reserve(size_t(temporaries_) * categories);
    for (Join& join : joins_) {
      for (int side = 0; side < 2; ++side) {
        const Branch& branch = join.side[side];
        if (branch.from.kind != Place::kTip || sites.soft) continue;
        join.tables[side] = table;
        join.table_sizes[side] = k * M::table_width(sites.spans[branch.from.index]);
        if constexpr (M::kQuick) join.in_registers &= Lookup<T>::serves(sites.spans[branch.from.index]);
        for (int c = 0; c < categories; ++c, table += join.table_sizes[side])
          M::tabulate(branch.matrices + c * k * k, sites, branch.from.index, table);
      }
      for (int c = 0; c < categories; ++c) {
        T bound = M::shrinkage(join.side[0].matrices + c * k * k, join.side[1].matrices + c * k * k, sites.equal_input, k);
        for (const Branch& branch : join.side)
          if (branch.from.kind == Place::kTemporary) bound *= bounds[branch.from.index * categories + c];
        const bool rescale = !(bound > M::kRescaleBelow) && &join != &joins_.back();
        join.rescale |= uint64_t(rescale) << c;
        bounds[join.to.index * categories + c] = rescale ? 1 : bound;
      }
    }
  }

  T* temporary(int index) const { return work_ + size_t(index) * kBlock * M::states(sites_->states) * L; }

  INLINE typename M::View view(Place place, int first) const {
    const int k = M::states(sites_->states);
    if (place.kind == Place::kTemporary) return M::packed(temporary(place.index), k);
    return M::soft_tip(*sites_, place.index, first);
  }

  INLINE void fetch(const Join& join, int c, int first) const {
    const int k = M::states(sites_->states);
    for (int side = 0; side < 2; ++side) {
      const Branch& branch = join.side[side];
      if (join.tables[side]) M::fetch_tip(join.table(side, c), *sites_, branch.from.index, first, kBlock);
      else M::fetch(branch.matrices + c * k * k, k * k * sizeof(T));
    }
  }

  template <class Sink>
  INLINE void send(const Join& join, int side, int c, int first, int count, Sink sink) const {
    const int k = M::states(sites_->states);
    const Branch& branch = join.side[side];
    if (join.tables[side])
      M::look_up(join.table(side, c), *sites_, branch.from.index, first, count, sink);
    else
      M::through(branch.matrices + c * k * k, sites_->equal_input, view(branch.from, first), count, k, sink);
  }

  // Calls sink(v, the product of the two messages).
  template <class Sink>
  INLINE void multiply(const Join& join, int c, int first, int count, Sink sink) const {
    if constexpr (M::kQuick) {
      if (join.in_registers)
        return sites_->uniform ? multiply_in_registers<true>(join, c, first, count, sink)
                               : multiply_in_registers<false>(join, c, first, count, sink);
    }
    const int k = M::states(sites_->states);
    T* const spare = temporary(temporaries_);
    send(join, 0, c, first, count, [=](int v, const Vec* m) INLINE_LAMBDA {
      EACH(s, k) S::store(spare + (v * k + s) * L, m[s]);
    });
    send(join, 1, c, first, count, [=](int v, Vec* m) INLINE_LAMBDA {
      EACH(s, k) m[s] *= S::load(spare + (v * k + s) * L);
      sink(v, m);
    });
  }

  template <bool kUniform, class Sink>
  INLINE void multiply_in_registers(const Join& join, int c, int first, int count, Sink sink) const {
    using N = Nucleotides<T, kUniform>;
    const auto tip = [&](int side) INLINE_LAMBDA {
      const uint8_t* codes = sites_->codes + size_t(join.side[side].from.index) * sites_->stride + first * L;
      return typename N::Tip{codes, {join.table(side, c), join.table_sizes[side] / 4}};
    };
    const auto inner = [&](int side) INLINE_LAMBDA {
      const Branch& branch = join.side[side];
      return typename N::Partial{view(branch.from, first), typename N::Matrix(branch.matrices + 16 * c)};
    };
    const auto both = [&](const auto& one, const auto& other) INLINE_LAMBDA {
      for (int v = 0; v < count; ++v) {
        Vec x[4], y[4];
        one.message(v, x), other.message(v, y);
        EACH(s, 4) x[s] *= y[s];
        sink(v, x);
      }
    };
    const bool right_is_tip = join.tables[1];
    if (join.tables[0] && right_is_tip) both(tip(0), tip(1));
    else if (join.tables[0] || right_is_tip) both(inner(!right_is_tip), tip(right_is_tip));
    else both(inner(0), inner(1));
  }

  INLINE void peel(const Join& join, int c, int first, int count, Ints* scale) const {
    const int k = M::states(sites_->states);
    T* const out = temporary(join.to.index);
    if (!(join.rescale >> c & 1)) {
      multiply(join, c, first, count, [=](int v, const Vec* x) INLINE_LAMBDA {
        EACH(s, k) S::store(out + (v * k + s) * L, x[s]);
      });
      return;
    }
    multiply(join, c, first, count, [=](int v, Vec* x) INLINE_LAMBDA {
      scale[v] += M::normalise(x, k);
      EACH(s, k) S::store(out + (v * k + s) * L, x[s]);
    });
  }

  const Sites<T>* sites_ = nullptr;
  T* work_ = nullptr;
  std::vector<Join> joins_;
  std::vector<int> free_;
  int temporaries_ = 0, tips_ = 0;
  Scratch<T> work_space_, table_space_, bound_space_;
};

}  // namespace jaxphylo
