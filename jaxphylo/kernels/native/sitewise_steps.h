// The steps of a chain's plan, for one vector of sites that each have a process of their own.
#pragma once

#include "block.h"
#include "sitewise.h"

namespace jaxphylo {

// A message is [categories, states + 1 (the exponent), lanes].
template <class T>
class SitewiseSteps {
  using S = Simd<T>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  using Pair = typename Sitewise<T>::Pair;
  static constexpr int K = kAminoAcids, L = S::kLanes;

 public:
  SitewiseSteps(const Block<T>& block, int vector) : block_(block), process_(block.spectra, vector), categories_(block.sites.categories) {}

  void send_tip(int tip, T length, T* message) const {
    Pair x, modes;
    const Ints exponents[2] = {};
    process_.tip(block_.sites, tip, x, modes);
    for (int first = 0; first < categories_; first += 2) finish(x, modes, exponents, first, length, message);
  }

  void send(const T* left, const T* right, T length, T* message) const {
    for (int first = 0; first < categories_; first += 2) {
      Pair x, modes;
      Ints exponents[2];
      EACH(c, 2) exponents[c] = product(left, right, category(first, c), x[c]), exponents[c] += Messages<T, K>::normalise(x[c], K);
      process_.to_modes(x, modes);
      finish(x, modes, exponents, first, length, message);
    }
  }

  // Gives each category's likelihood, and its derivatives by the length of the `last` branch.
  template <int kOrders>
  void meet(const T* left, const T* right, const T* last, Vec (*terms)[kOrders], Ints* scales) const {
    EACH(c, categories_) {
      Pair ends, modes;
      scales[c] = product(left, right, c, ends[0]) + (Ints)row(last, c, K);
      const T weight = block_.sites.root[c * K];
      Vec sums[3] = {};
      EACH(s, K) sums[0] += (ends[0][s] *= process_.root(s)) * (ends[1][s] = row(last, c, s) * process_.root(s));
      if constexpr (kOrders > 1) {
        process_.template rotate<false>(ends, modes);
        EACH(m, K) {
          const Vec decay = process_.value(m) * block_.decay[c], term = decay * modes[0][m] * modes[1][m];
          sums[1] += term, sums[2] += decay * term;
        }
      }
      EACH(order, kOrders) terms[c][order] = weight * sums[order];
    }
  }

 private:
  INLINE int category(int first, int c) const { return std::min(first + c, categories_ - 1); }
  static INLINE Vec row(const T* message, int c, int s) { return S::load(message + (c * (K + 1) + s) * L); }

  static INLINE Ints product(const T* left, const T* right, int c, Vec* x) {
    EACH(s, K) x[s] = row(left, c, s) * row(right, c, s);
    return (Ints)row(left, c, K) + (Ints)row(right, c, K);
  }

  void finish(const Pair& x, const Pair& modes, const Ints* exponents, int first, T length, T* message) const {
    Pair changes, sent;
    process_.send(x, modes, length * block_.decay[first], length * block_.decay[category(first, 1)], changes, sent);
    EACH(c, 2) {
      T* const to = message + category(first, c) * (K + 1) * L;
      EACH(s, K) S::store(to + s * L, sent[c][s]);
      S::store(to + K * L, (Vec)exponents[c]);
    }
  }

  const Block<T>& block_;
  const Sitewise<T> process_;
  const int categories_;
};

}  // namespace jaxphylo
