// Between arrays that hold a record of values for each site, and vectors of sites for each value.
#pragma once
#include "simd.h"
#include "standard.h"

namespace jaxphylo {

template <class T>
class Records {
  using S = Simd<T>;
  using Vec = typename S::Vec;
  static constexpr int L = S::kLanes;

 public:
  // N is the size of a record if that is a power of two, and otherwise 0. Lanes after `sites` repeat the last.
  template <int N>
  static INLINE void read(const T* from, int size, int sites, Vec* to) {
    if (!N || sites < L) return read_any(from, size, sites, to);
    if constexpr (N > 0) {
#pragma GCC unroll 16
      EACH(i, N) to[i] = S::load(from + i * L);
      unzip<N, N>(to);
    }
  }

  // This spoils `from`.
  template <int N>
  static INLINE void write(Vec* from, int size, int sites, T* to) {
    if (!N || sites < L) return write_any(from, size, sites, to);
    if constexpr (N > 0) {
      unzip<N, L>(from);
#pragma GCC unroll 16
      EACH(i, N) S::store(to + i * L, from[i]);
    }
  }

 private:
  template <int kOffset, int... kLane>
  static INLINE Vec every_other(Vec a, Vec b, std::integer_sequence<int, kLane...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, (2 * kLane + kOffset)...);
#else
    return __builtin_shuffle(a, b, typename S::Ints{(2 * kLane + kOffset)...});
#endif
  }

  // Transposes N vectors that hold rows of kWidth values. Each round puts the even places before the odd.
  template <int N, int kWidth>
  static INLINE void unzip(Vec* x) {
    if constexpr (kWidth > 1) {
      constexpr auto kLanes = std::make_integer_sequence<int, L>{};
      Vec y[N];
#pragma GCC unroll 16
      EACH(i, N / 2) y[i] = every_other<0>(x[2 * i], x[2 * i + 1], kLanes), y[N / 2 + i] = every_other<1>(x[2 * i], x[2 * i + 1], kLanes);
#pragma GCC unroll 16
      EACH(i, N) x[i] = y[i];
      unzip<N, kWidth / 2>(x);
    }
  }

  // Long records go in square tiles, the last of which overlaps the one before.
  __attribute__((noinline)) static void read_any(const T* from, int size, int sites, Vec* to) {
    for (int next = 0; size >= L && next < size; next += L) {
      const int first = std::min(next, size - L);
      EACH(lane, L) to[first + lane] = S::load(from + std::min(lane, sites - 1) * size + first);
      unzip<L, L>(to + first);
    }
    EACH(i, size < L ? size : 0) EACH(lane, L) to[i][lane] = from[std::min(lane, sites - 1) * size + i];
  }

  __attribute__((noinline)) static void write_any(const Vec* from, int size, int sites, T* to) {
    for (int next = 0; size >= L && next < size; next += L) {
      const int first = std::min(next, size - L);
      Vec tile[L];
      std::copy_n(from + first, L, tile), unzip<L, L>(tile);
      EACH(lane, std::min(sites, L)) S::store(to + lane * size + first, tile[lane]);
    }
    EACH(i, size < L ? size : 0) EACH(lane, std::min(sites, L)) to[lane * size + i] = from[i][lane];
  }
};

}  // namespace jaxphylo
