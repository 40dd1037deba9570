// Stands in for native/sitewise.h: one site that has a process of its own.
#pragma once
#include "partials.h"

namespace jaxphylo {

template <int K>
class Sitewise {
 public:
  INLINE Sitewise(const Real* spectra, int site) : base_(spectra + size_t(site / kSpectraGroup) * (kVectors + K) * K * kSpectraGroup + site % kSpectraGroup) {}

  INLINE States<K> send(const States<K>& x, Real time) const {
    const States<K> scaled = x * row(kRoots);
    States<K> back{};
    EACH(m, K) {
      const States<K> vector = row(kVectors + m);
      const Real change = std::expm1(at(kValues, m) * time) * scaled.dot(vector);
      EVERY(s, K) back.of[s] += change * vector.of[s];
    }
    EVERY(s, K) back.of[s] = std::max(x.of[s] + back.of[s] * at(kInverseRoots, s), Real(0));
    return back;
  }

  // Gives the likelihood from the two ends of a branch, and its derivatives by that branch's length.
  INLINE void meet(const States<K>& one, const States<K>& other, Real rate, bool with_derivatives, Real (&terms)[3]) const {
    const States<K> near = one * row(kRoots), far = other * row(kRoots);
    terms[0] = near.dot(far);
    EACH(m, with_derivatives * K) {
      const States<K> vector = row(kVectors + m);
      const Real decay = at(kValues, m) * rate, term = decay * near.dot(vector) * far.dot(vector);
      terms[1] += term, terms[2] += decay * term;
    }
  }

 private:
  INLINE Real at(int number, int column) const { return base_[(number * K + column) * kSpectraGroup]; }
  INLINE States<K> row(int number) const {
    States<K> found;
    EVERY(s, K) found.of[s] = at(number, s);
    return found;
  }
  const Real* const base_;
};

}  // namespace jaxphylo
