// The partials and matrices of repeats.cc. Classes of sites are scattered, so a vector holds one class's
// four states in four rate categories, state by state, and not several sites.
#pragma once
#include "messages.h"

namespace jaxphylo::by_class {

template <class T>
struct Partial {
  using S = Simd<T>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  // The registers of a partial, and those that hold one number for each category.
  static constexpr int L = S::kLanes, R = 16 / L, C = L < 4 ? 4 / L : 1;
  Vec v[R];

  static INLINE Partial load(const T* from) {
    Partial x;
    EACH(r, R) x.v[r] = S::load(from + r * L);
    return x;
  }
  INLINE void store(T* to) const { EACH(r, R) S::store(to + r * L, v[r]); }
  INLINE Partial operator+(const Partial& other) const {
    Partial x;
    EACH(r, R) x.v[r] = v[r] + other.v[r];
    return x;
  }
  INLINE void add_product(const Partial& a, const Partial& b) { EACH(r, R) v[r] += a.v[r] * b.v[r]; }
  INLINE Partial operator*(const Partial& other) const {
    Partial x;
    EACH(r, R) x.v[r] = v[r] * other.v[r];
    return x;
  }

  // State s gets the values of state s ^ kBy.
  template <int kBy>
  INLINE Partial flipped() const {
    Partial x;
    EACH(r, R) x.v[r] = S::template exchanged<4 * kBy % L>(v[r ^ 4 * kBy / L]);
    return x;
  }

  // Each category's power of two that brings its largest state into [1, 2). `exponents` undo it.
  INLINE Partial scale(Ints* exponents) const {
    Vec factors[C];
    EACH(i, C) {
      Vec largest = v[i];
      for (int r = i + C; r < R; r += C) largest = S::max(largest, v[r]);
      if constexpr (L > 8) largest = S::max(largest, S::template exchanged<8>(largest));
      if constexpr (L > 4) largest = S::max(largest, S::template exchanged<4>(largest));
      exponents[i] = Messages<T, 4>::scale_of(largest, factors[i]);
    }
    Partial x;
    EACH(r, R) x.v[r] = factors[r % C];
    return x;
  }
};

// Four categories' matrices. Entry (s, s ^ d) is at state s of rows[d], so a product needs no sum across lanes.
template <class T>
struct Matrices {
  using P = Partial<T>;
  P rows[4];

  static constexpr int entry(int d, int s, int c) { return 16 * c + 4 * s + (s ^ d); }
  static void arrange(const T* matrices, T* to) {
#pragma GCC unroll 64
    EACH(i, 64) to[i] = matrices[entry(i / 16, i / 4 % 4, i % 4)];
  }
  static INLINE Matrices load(const T* from) { return {{P::load(from), P::load(from + 16), P::load(from + 32), P::load(from + 48)}}; }

  INLINE Matrices transposed() const {
    return {{rows[0], rows[1].template flipped<1>(), rows[2].template flipped<2>(), rows[3].template flipped<3>()}};
  }
  INLINE void store(T* to) const { EACH(d, 4) rows[d].store(to + 16 * d); }
  INLINE Matrices times(const Matrices& other) const {
    Matrices product;
    EACH(d, 4) {
      P& row = product.rows[d] = rows[0] * other.rows[d];
      row.add_product(rows[1], other.rows[d ^ 1].template flipped<1>()), row.add_product(rows[2], other.rows[d ^ 2].template flipped<2>());
      row.add_product(rows[3], other.rows[d ^ 3].template flipped<3>());
    }
    return product;
  }
  // The sum of the products of all entries.
  INLINE T dot(const Matrices& other) const {
    P sums{};
    EACH(d, 4) sums.add_product(rows[d], other.rows[d]);
    EACH(r, P::R - 1) sums.v[0] += sums.v[r + 1];
    return Simd<T>::sum(sums.v[0]);
  }
  INLINE P times(const P& x) const {
    const P once = x.template flipped<1>();
    P y = rows[0] * x;
    y.add_product(rows[2], x.template flipped<2>()), y.add_product(rows[1], once), y.add_product(rows[3], once.template flipped<2>());
    return y;
  }
  INLINE void add_outer_product(const P& a, const P& x) {
    const P once = x.template flipped<1>();
    rows[0].add_product(a, x), rows[1].add_product(a, once);
    rows[2].add_product(a, x.template flipped<2>()), rows[3].add_product(a, once.template flipped<2>());
  }
};

// The same as dual numbers: each value is followed by its derivative along a direction.
template <class T>
struct DualPartial {
  using P = Partial<T>;
  P value, change;

  static INLINE DualPartial load(const T* from) { return {P::load(from), P::load(from + 16)}; }
  INLINE void store(T* to) const { value.store(to), change.store(to + 16); }
  INLINE void add_product(const DualPartial& a, const DualPartial& b) {
    value.add_product(a.value, b.value), change.add_product(a.value, b.change), change.add_product(a.change, b.value);
  }
  INLINE DualPartial operator*(const P& constant) const { return {value * constant, change * constant}; }
  INLINE DualPartial operator*(const DualPartial& other) const { return {value * other.value, value * other.change + change * other.value}; }
  INLINE P scale(typename P::Ints* exponents) const { return value.scale(exponents); }
};

template <class T>
struct DualMatrices {
  using M = Matrices<T>;
  using D = DualPartial<T>;
  M value, change;

  static INLINE DualMatrices load(const T* from) { return {M::load(from), M::load(from + 64)}; }
  INLINE DualMatrices transposed() const { return {value.transposed(), change.transposed()}; }
  INLINE D times(const Partial<T>& x) const { return {value.times(x), change.times(x)}; }
  INLINE D times(const D& x) const { return {value.times(x.value), value.times(x.change) + change.times(x.value)}; }
  INLINE void add_outer_product(const D& a, const Partial<T>& x) { value.add_outer_product(a.value, x), change.add_outer_product(a.change, x); }
  INLINE void add_outer_product(const D& a, const D& x) { add_outer_product(a, x.value), change.add_outer_product(a.value, x.change); }
};

}  // namespace jaxphylo::by_class
