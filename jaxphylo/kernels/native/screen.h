// Fitch's constraint, and the cost of a branch, on the characters of a `Screen`.
#pragma once
#include <algorithm>

#include "bits.h"
#include "call.h"
#include "scratch.h"

namespace jaxphylo {

// The first chunk has K rows, or any number if K is 0. With kFolded, one more row follows those,
// with eight further states of its first 32 characters: they come first, and few have many states.
template <int K, bool kFolded = false>
struct Screen {
  // The arrays are tip planes [taxa, rows]; states of each chunk; weight planes [chunks, levels]; each level's value.
  explicit Screen(const Array* in)
      : tips(reinterpret_cast<const Plane*>(in[0].data)), rows(0), tip_rows(in[0].dim(1)), states_(in[1].as<int32_t>()),
        weights_(reinterpret_cast<const Plane*>(in[2].data)), values_(in[3].as<float>()), chunks_(in[1].dim(0)), levels_(in[3].dim(0)) {
    while (chunks_ > 1 && !states_[chunks_ - 1]) --chunks_;  // padding
    EACH(chunk, chunks_) rows += states_[chunk];
    if (!kFolded) return;
    static thread_local Scratch<PlaneBox> space;
    const int first = states_[0], rest = rows - first;
    Plane *const folded = &space.reserve(size_t(in[0].dim(0)) * (K + 1 + rest))->bits, *to = folded;
    for (int tip = 0; tip < in[0].dim(0); ++tip, tips += tip_rows) {
      for (int s = 0; s < K; ++s) *to++ = tips[s];
      Plane row = {};
      for (int s = 0; s < first - K; ++s) row[s / 2] |= (tips[K + s][0] & 0xffffffff) << 32 * (s % 2);
      *to++ = row;
      for (int s = first; s < rows; ++s) *to++ = tips[s];
    }
    tips = folded, tip_rows = rows = K + 1 + rest;
  }

  INLINE void join(const Plane* a, const Plane* b, Plane* out) const {
    Half everywhere;
    Plane joined[K + 1];
    const Plane meet = first_meet(a, b, everywhere);
    for (int s = 0; s < (K ? K : states_[0]); ++s) (K ? joined : out)[s] = fitch_row(a[s], b[s], meet);
    for (int half = 2 * K; half < 2 * (K + kFolded); ++half) {
      const Half one = reinterpret_cast<const Half*>(a)[half], other = reinterpret_cast<const Half*>(b)[half];
      reinterpret_cast<Half*>(out)[half] = (one & other) | (~everywhere & (one | other));
    }
    for (int s = 0; s < K; ++s) out[s] = joined[s];
    for (int chunk = 1, row = first_rows(); chunk < chunks_; row += states_[chunk++])
      by_few_states(states_[chunk], [&](auto k) INLINE_LAMBDA { fitch<k.value>(a + row, b + row, out + row, states_[chunk]); });
  }

  // The weight of the characters whose sets do not meet; it may stop early once above `bound`.
  INLINE float cost(const Plane* a, const Plane* b, float bound) const {
    Half everywhere;
    Plane meet = first_meet(a, b, everywhere);
    float total = 0;
    for (int chunk = 0, row = first_rows();;) {
      for (int level = 0; level < levels_; ++level) {
        total += values_[level] * count_bits(~meet & weights_[chunk * levels_ + level]);
        if (total > bound) return total;
      }
      if (++chunk == chunks_) return total;
      meet = Plane{};
      by_few_states(states_[chunk], [&](auto k) INLINE_LAMBDA {
        for (int s = 0; s < (k.value ? k.value : states_[chunk]); ++s) meet |= a[row + s] & b[row + s];
      });
      row += states_[chunk];
    }
  }

  const Plane* tips;
  int rows, tip_rows;  // the second counts the padding

 private:
  INLINE int first_rows() const { return K ? K + kFolded : states_[0]; }

  // `everywhere` gets the first 32 characters' answer for each of the folded states.
  INLINE Plane first_meet(const Plane* a, const Plane* b, Half& everywhere) const {
    Plane meet = {};
    for (int s = 0; s < (K ? K : states_[0]); ++s) meet |= a[s] & b[s];
    if (!kFolded) return meet;
    // Shuffles across the halves of a vector are slow, so each half is read on its own.
    const Half *const left = reinterpret_cast<const Half*>(a + K), *const right = reinterpret_cast<const Half*>(b + K);
    Half x = (left[0] & right[0]) | (left[1] & right[1]) | (low_half(meet) & Half{~0u});
    x |= Half{x[2], x[3], x[0], x[1]};
    everywhere = x | Half{x[1], x[0], x[3], x[2]};
    return meet | widened(everywhere & Half{~0u});
  }

  const int32_t* states_;
  const Plane* weights_;
  const float* values_;
  int chunks_, levels_;
};

// Returns body(screen), for the form that suits these arrays.
template <class Body>
bool with_screen(const Array* in, Body body) {
  switch (*in[1].as<int32_t>()) {
    case 2: return body(Screen<2>(in));
    case 3: return body(Screen<3>(in));
    case 4: return body(Screen<4>(in));
    default: return body(Screen<0>(in));
  }
}

// Folding takes a pass over the tips, so it is for work on many cuts.
template <class Body>
bool with_folded_screen(const Array* in, Body body) {
  const int states = *in[1].as<int32_t>();
  int full = std::max(states - 8, 2);
  for (int tip = 0; tip < in[0].dim(0); ++tip)
    for (int s = full; s < states; ++s) {
      const Plane& row = reinterpret_cast<const Plane*>(in[0].data)[size_t(tip) * in[0].dim(1) + s];
      if (row[0] >> 32 | row[1] | row[2] | row[3]) full = s + 1;
    }
  switch (full + 2 < states ? full : 0) {
    case 2: return body(Screen<2, true>(in));
    case 3: return body(Screen<3, true>(in));
    case 4: return body(Screen<4, true>(in));
    default: return with_screen(in, body);
  }
}

}  // namespace jaxphylo
