// Handling many bytes of text at once, on a little-endian processor.
#pragma once
#include <cstdint>
#include <cstring>
#if defined(__SSE2__)
#include <emmintrin.h>
#endif

namespace jaxphylo {

typedef uint8_t Bytes __attribute__((vector_size(16)));

inline Bytes bytes_at(const char* text) {
  Bytes bytes;
  std::memcpy(&bytes, text, sizeof bytes);
  return bytes;
}

inline uint64_t word_at(const char* text) {
  uint64_t word;
  std::memcpy(&word, text, sizeof word);
  return word;
}

// Returns a bit for each byte of a comparison's result.
template <class Comparison>
uint64_t bits_of(Comparison holds) {
#if defined(__SSE2__)
  return _mm_movemask_epi8((__m128i)holds);
#else
  uint64_t halves[2];
  std::memcpy(halves, &holds, sizeof halves);
  const auto gathered = [](uint64_t half) { return (half & 0x8080808080808080) * 0x0002040810204081 >> 56; };
  return gathered(halves[0]) | gathered(halves[1]) << 8;
#endif
}

}  // namespace jaxphylo
