// Proteins whose sites each have a process of their own, as under PMSF (Wang et al. 2018).
// A branch is crossed in the eigenbasis, so no transition matrix is ever made.
#pragma once

#include "messages.h"

namespace jaxphylo {

// The eigensystems of one vector of sites, as `in_site_groups` in kernels/inputs.py lays them out.
template <class T>
class Sitewise {
  using S = Simd<T>;
  using M = Messages<T, kAminoAcids>;

 public:
  using Vec = typename S::Vec;
  static constexpr int K = kAminoAcids, L = S::kLanes;
  // Two categories go together, since each load of an eigenvector then serves both.
  using Pair = Vec[2][K];

  Sitewise(const T* spectra, int vector)
      : base_(spectra + size_t(vector * L / kSpectraGroup) * (kVectors + K) * K * kSpectraGroup + vector * L % kSpectraGroup), vector_(vector) {}

  INLINE Vec root(int s) const { return at(kRoots, s); }  // of the frequency
  INLINE Vec inverse_root(int s) const { return at(kInverseRoots, s); }
  INLINE Vec value(int mode) const { return at(kValues, mode); }

  // From states to modes, or with kBack from modes to states.
  template <bool kBack, int kCount = 2>
  __attribute__((noinline)) void rotate(const Vec (*x)[K], Vec (*__restrict y)[K]) const {
    constexpr int kRows = 5;
    for (int top = 0; top < K; top += kRows) {
      Vec sums[kCount][kRows] = {};
#pragma GCC unroll 4
      EACH(j, K) EACH(i, kRows) {
        Vec entry = kBack ? at(kVectors + j, top + i) : at(kVectors + top + i, j);
#if defined(__AVX2__)
        asm("" : "+v"(entry));  // or it is loaded again for each category
#endif
        EACH(c, kCount) sums[c][i] += entry * x[c][j];
      }
      EACH(c, kCount) EACH(i, kRows) y[c][top + i] = sums[c][i];
    }
  }

  void to_modes(const Pair& x, Pair& modes) const {
    Pair scaled;
    EACH(c, 2) EACH(s, K) scaled[c][s] = x[c][s] * root(s);
    rotate<false>(scaled, modes);
  }

  // A tip is the same in every category.
  void tip(const Sites<T>& sites, int taxon, Pair& x, Pair& modes) const {
    Vec scaled[1][K];
    if (sites.soft) EACH(s, K) x[0][s] = S::load(M::soft_tip(sites, taxon, vector_).data + size_t(s) * sites.stride);
    else M::template look_up<true>(sites.alphabet, sites, taxon, vector_, 1, [&](int, const Vec* m) INLINE_LAMBDA { EACH(s, K) x[0][s] = m[s]; });
    EACH(s, K) scaled[0][s] = (x[1][s] = x[0][s]) * root(s);
    rotate<false, 1>(scaled, modes);
    EACH(m, K) modes[1][m] = modes[0][m];
  }

  // Gives P x for each of two times, and expm1(value time) in `changes`.
  void send(const Pair& x, const Pair& modes, T first_time, T second_time, Pair& changes, Pair& sent) const {
    Pair changed, back;
    EACH(c, 2) EACH(m, K) changed[c][m] = (changes[c][m] = S::expm1(value(m) * (c ? second_time : first_time))) * modes[c][m];
    rotate<true>(changed, back);
    EACH(c, 2) EACH(s, K) sent[c][s] = S::max(x[c][s] + back[c][s] * inverse_root(s), Vec{});
  }

 private:
  INLINE Vec at(int row, int column) const { return S::load(base_ + (row * K + column) * kSpectraGroup); }
  const T* const base_;
  const int vector_;
};

}  // namespace jaxphylo
