// Vectors of sites, as wide as the instruction set that this file is compiled for.
#pragma once
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define INLINE_LAMBDA __attribute__((always_inline))

namespace jaxphylo {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T>
struct Simd {
  static constexpr bool kSingle = sizeof(T) == 4;
  static constexpr int kLanes = kVectorBytes / sizeof(T);
  static constexpr int kMantissaBits = kSingle ? 23 : 52, kBias = kSingle ? 127 : 1023;
  using Int = std::conditional_t<kSingle, int32_t, int64_t>;
  typedef T Vec __attribute__((vector_size(kVectorBytes)));
  typedef Int Ints __attribute__((vector_size(kVectorBytes)));

  static INLINE Vec load(const T* from) {
    Vec v;
    std::memcpy(&v, from, sizeof v);
    return v;
  }
  static INLINE void store(T* to, Vec v) { std::memcpy(to, &v, sizeof v); }
  static INLINE Vec all(T x) { return x - Vec{}; }
  static INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }
  static INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
  static INLINE Ints max(Ints a, Ints b) { return a > b ? a : b; }

  static INLINE T sum(Vec v) {
#if defined(__AVX512F__)
    if constexpr (kSingle) return _mm512_reduce_add_ps((__m512)v);
    else return _mm512_reduce_add_pd((__m512d)v);
#else
    T total = 0;
    for (int lane = 0; lane < kLanes; ++lane) total += v[lane];
    return total;
#endif
  }

  // Lane i gets lane i ^ kBy.
  template <int kBy>
  static INLINE Vec exchanged(Vec v) {
    return kBy ? exchanged<kBy>(v, std::make_integer_sequence<int, kLanes>{}) : v;
  }
  template <int kBy, int... kLane>
  static INLINE Vec exchanged(Vec v, std::integer_sequence<int, kLane...>) {
#ifdef __clang__
    return __builtin_shufflevector(v, v, (kLane ^ kBy)...);
#else
    return __builtin_shuffle(v, Ints{(kLane ^ kBy)...});
#endif
  }

  // floor(log2 v) for v > 0, and -kBias for 0.
  static INLINE Ints exponent(Vec v) { return (((Ints)v >> kMantissaBits) & (2 * kBias + 1)) - kBias; }
  // 2^e for e in [-kBias, kBias]; the lowest gives 0.
  static INLINE Vec power(Ints e) { return (Vec)((e + kBias) << kMantissaBits); }
  static INLINE Vec power_or_zero(Ints e) { return power(max(e, Ints{} - kBias)); }

  // For v in [sqrt(1/2), sqrt(2)]: 2 atanh((v - 1) / (v + 1)) by its series.
  static INLINE Vec log_near_one(Vec v) {
    const Vec s = (v - 1) / (v + 1), square = s * s;
    Vec series = {};
#pragma GCC unroll 12
    for (int term = kSingle ? 4 : 10; term >= 0; --term)
      series = series * square + T(2) / T(2 * term + 1);
    return s * series;
  }

  // For x up to a few hundred, or a few dozen in float32.
  static INLINE Vec expm1(Vec x) {
    constexpr T kRounder = kSingle ? 0x1.8p23 : 0x1.8p52, kLeast = kSingle ? -80 : -700;
    x = x < kLeast ? all(kLeast) : x;
    const Vec rounded = x * T(1.4426950408889634) + kRounder, whole = rounded - kRounder;
    const Vec rest = x - whole * T(0.693359375) + whole * T(2.1219444005469058e-4);
    Vec series = {};
    double coefficient = kSingle ? 1 / 5040.0 : 1 / 6227020800.0;
#pragma GCC unroll 13
    for (int term = kSingle ? 7 : 13; term > 0; coefficient *= term--) series = series * rest + T(coefficient);
    const Vec scale = power((Ints)rounded - (Ints)all(kRounder));
    return scale * (series * rest) + (scale - 1);
  }

  // Table lookups: one permute serves kLanes entries.
#if defined(__AVX512F__)
  static constexpr bool kPermutes = true;
  static INLINE Ints indices(const uint8_t* codes) {
    if constexpr (kSingle) return (Ints)_mm512_cvtepu8_epi32(_mm_loadu_si128((const __m128i*)codes));
    else return (Ints)_mm512_cvtepu8_epi64(_mm_loadl_epi64((const __m128i*)codes));
  }
  static INLINE Vec pick(Vec table, Ints at) {
    if constexpr (kSingle) return (Vec)_mm512_permutexvar_ps((__m512i)at, (__m512)table);
    else return (Vec)_mm512_permutexvar_pd((__m512i)at, (__m512d)table);
  }
  static INLINE Vec pick(Vec low, Vec high, Ints at) {
    if constexpr (kSingle) return (Vec)_mm512_permutex2var_ps((__m512)low, (__m512i)at, (__m512)high);
    else return (Vec)_mm512_permutex2var_pd((__m512d)low, (__m512i)at, (__m512d)high);
  }
#elif defined(__AVX2__)
  static constexpr bool kPermutes = true;
  static INLINE Ints indices(const uint8_t* codes) {
    if constexpr (kSingle) {
      return (Ints)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)codes));
    } else {
      int32_t four;
      std::memcpy(&four, codes, 4);
      return (Ints)_mm256_cvtepu8_epi64(_mm_cvtsi32_si128(four));
    }
  }
  static INLINE Vec pick(Vec table, Ints at) {
    // AVX2 permutes 32-bit lanes only, so a double moves as two halves.
    if constexpr (!kSingle) at = (at << 1) | (at << 33) | (Int{1} << 32);
    return (Vec)_mm256_permutevar8x32_ps((__m256)table, (__m256i)at);
  }
  static INLINE Vec pick(Vec low, Vec high, Ints at) {
    return at > kLanes - 1 ? pick(high, at) : pick(low, at);
  }
#else
  static constexpr bool kPermutes = false;
#endif
};

}  // namespace jaxphylo
