// The quickest way that each instruction set has to turn a tip's codes into four-state messages.
// A table is [state, code], with rows `width` apart, or with kByCode it is [code, state].
#pragma once
#include "simd.h"

namespace jaxphylo {

#if defined(__AVX512F__)
template <class T>
class Lookup {
  using S = Simd<T>;

 public:
  static constexpr bool kByCode = false;
  static bool serves(int span) { return span <= S::kLanes; }
  INLINE Lookup(const T* table, int width) : table_(table), width_(width) {}
  INLINE void operator()(const uint8_t* codes, typename S::Vec* out) const {
    const auto at = S::indices(codes);
    for (int s = 0; s < 4; ++s) out[s] = S::pick(S::load(table_ + s * width_), at);
  }

 private:
  const T* table_;
  int width_;
};

#elif defined(__AVX2__)
template <class T>
class Lookup;

// Permutes take up to four cycles on AMD processors, and byte shuffles one. A shuffle picks one of
// four floats or else zero, which XOR turns into a fifth: enough for the bases and the gap.
template <>
class Lookup<float> {
 public:
  static constexpr bool kByCode = false;
  static bool serves(int span) { return span <= 5; }
  INLINE Lookup(const float* table, int width) {
    for (int s = 0; s < 4; ++s, table += width) {
      fifth_[s] = (__m256i)_mm256_broadcast_ss(table + 4);
      first_four_[s] = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i*)table)) ^ fifth_[s];
    }
  }
  INLINE void operator()(const uint8_t* codes, Simd<float>::Vec* out) const {
    constexpr int kEachByte = 0x01010101;
    const __m256i eight = _mm256_broadcastq_epi64(_mm_loadl_epi64((const __m128i*)codes));
    const __m256i spread = _mm256_shuffle_epi8(eight, (__m256i)(Simd<float>::Ints{0, 1, 2, 3, 4, 5, 6, 7} * kEachByte));
    // Adding 0x70 carries the fifth code into the top bit, which asks for zero.
    const __m256i bytes = _mm256_add_epi8(_mm256_slli_epi32(spread, 2), _mm256_set1_epi32(0x73727170));
    for (int s = 0; s < 4; ++s) out[s] = (Simd<float>::Vec)(_mm256_shuffle_epi8(first_four_[s], bytes) ^ fifth_[s]);
  }

 private:
  __m256i first_four_[4], fifth_[4];
};

// With just four lanes, it is quicker to load each site's message and transpose.
template <>
class Lookup<double> {
 public:
  static constexpr bool kByCode = true;
  static bool serves(int) { return true; }
  INLINE Lookup(const double* table, int) : table_(table) {}
  INLINE void operator()(const uint8_t* codes, Simd<double>::Vec* out) const {
    const auto row = [&](int lane) INLINE_LAMBDA { return table_ + 4 * size_t(codes[lane]); };
    for (int s = 0; s < 4; s += 2) {
      const __m256d even = _mm256_loadu2_m128d(row(2) + s, row(0) + s), odd = _mm256_loadu2_m128d(row(3) + s, row(1) + s);
      out[s] = _mm256_unpacklo_pd(even, odd), out[s + 1] = _mm256_unpackhi_pd(even, odd);
    }
  }

 private:
  const double* table_;
};

#else
template <class T>
struct Lookup {
  static constexpr bool kByCode = false;
};
#endif

}  // namespace jaxphylo
