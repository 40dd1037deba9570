// Bit planes: one bit for each of 256 characters, one plane for each state.
#pragma once
#include <cstdint>
#include <cstring>

#include "simd.h"

namespace jaxphylo {

// XLA aligns buffers to less than a plane on some platforms.
typedef uint64_t Plane __attribute__((vector_size(32), aligned(4), may_alias));

// Scratch<Plane> would drop the attributes above.
struct PlaneBox {
  Plane bits;
};

typedef uint32_t Half __attribute__((vector_size(16), aligned(4), may_alias));
#if defined(__AVX2__)
INLINE Half low_half(Plane plane) { return (Half)_mm256_castsi256_si128((__m256i)plane); }
INLINE Plane widened(Half half) { return (Plane)_mm256_zextsi128_si256((__m128i)half); }
#else
INLINE Half low_half(Plane plane) { return *reinterpret_cast<const Half*>(&plane); }
INLINE Plane widened(Half half) { return Plane{half[0] | uint64_t(half[1]) << 32, half[2] | uint64_t(half[3]) << 32}; }
#endif

INLINE int count_bits(const Plane& plane) {
  return __builtin_popcountll(plane[0]) + __builtin_popcountll(plane[1]) +
         __builtin_popcountll(plane[2]) + __builtin_popcountll(plane[3]);
}

// One state of Fitch's rule, given the characters whose two sets meet.
INLINE Plane fitch_row(Plane a, Plane b, Plane meet) { return (a & b) | (~meet & (a | b)); }

template <int K>
INLINE void fitch(const Plane* left, const Plane* right, Plane* out, int states) {
  const int k = K ? K : states;
  Plane meet = {};
  for (int s = 0; s < k; ++s) meet |= left[s] & right[s];
  for (int s = 0; s < k; ++s) out[s] = fitch_row(left[s], right[s], meet);
}

// Calls body(K), where K::value is `states` if that is small, and otherwise 0.
template <class Body>
INLINE void by_few_states(int states, Body body) {
  switch (states) {
    case 2: return body(std::integral_constant<int, 2>{});
    case 3: return body(std::integral_constant<int, 3>{});
    case 4: return body(std::integral_constant<int, 4>{});
    default: return body(std::integral_constant<int, 0>{});
  }
}

}  // namespace jaxphylo
