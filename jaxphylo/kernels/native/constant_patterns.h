// The chance that a character is variable, for +ASC: one less the chances of the constant patterns.
// That difference needs doubles, and rows of P that add up to exactly 1.
#pragma once

#include "block.h"
#include "scratch.h"

namespace jaxphylo {

// A message is [categories, patterns, states]. Under a uniform model one pattern stands for all.
template <class T, int K>
class ConstantPatterns {
 public:
  ConstantPatterns(const Block<T>& block, const Plan<T>& plan)
      : block_(block), plan_(plan), sites_(block.sites), patterns_(sites_.uniform ? 1 : sites_.states) {
    static thread_local Scratch<double> space;
    work_ = space.reserve((plan.temporaries + 3) * block.matrices_size());
  }

  // `matrices` are those of the steps. With `rates`, it gives the derivatives too.
  Score variable(const T* matrices, const T* rates) const {
    const int k = K ? K : sites_.states;
    double x[K ? K : kMostStates], changed[2][K ? K : kMostStates];
    for (const auto& step : plan_.steps) {
      const double *one = read(step.from[0], 0), *other = read(step.from[1], 1);
      double* to = held(step.to);
      EACH(c, sites_.categories) EACH(pattern, patterns_) {
        const int at = (c * patterns_ + pattern) * k;
        EACH(s, k) x[s] = one[at + s] * other[at + s];
        change(matrices + c * k * k, x, changed[0]);
        EACH(s, k) to[at + s] = x[s] + changed[0][s];
      }
      matrices += block_.matrices_size();
    }
    const double *one = read(plan_.root[0], 0), *other = read(plan_.root[1], 1), *last = read(plan_.root[2], 2);
    double chance = 0, slope = 0, second_derivative = 0;
    EACH(i, sites_.categories * k) chance += sites_.root[i];
    EACH(c, sites_.categories) EACH(pattern, patterns_) {
      const int at = (c * patterns_ + pattern) * k;
      EACH(s, k) x[s] = one[at + s] * other[at + s];
      if (rates) change(rates + c * k * k, x, changed[0]), change(rates + c * k * k, last + at, changed[1]);
      EACH(s, k) {
        const double share = double(sites_.root[c * k + s]) * (k / patterns_);
        chance -= share * x[s] * last[at + s];
        if (rates) slope -= share * x[s] * changed[1][s], second_derivative -= share * changed[0][s] * changed[1][s];
      }
    }
    return {chance, slope, second_derivative};
  }

 private:
  // (P - I) x or Q x, from the entries off the diagonal alone.
  INLINE void change(const T* matrix, const double* x, double* out) const {
    const int k = K ? K : sites_.states;
    if (sites_.uniform) {
      EACH(s, k) out[s] = matrix[1] * (s ? x[0] - x[1] : (k - 1) * (x[1] - x[0]));
      return;
    }
    EACH(s, k) {
      out[s] = 0;
      EACH(j, k) out[s] += matrix[s * k + j] * (x[j] - x[s]);
    }
  }

  // A stored message follows those of the sites.
  double* held(Place place) const {
    if (place.kind == Place::kTemporary) return work_ + (place.index + 3) * block_.matrices_size();
    const size_t sites = size_t(sites_.categories) * (sites_.states + 1) * sites_.stride;
    return reinterpret_cast<double*>(block_.messages + place.index * block_.room + sites);
  }

  const double* read(Place place, int spare) const {
    if (place.kind != Place::kTip) return held(place);
    const int k = K ? K : sites_.states;
    double *message = work_ + spare * block_.matrices_size(), *out = message, x[K ? K : kMostStates];
    EACH(c, sites_.categories) EACH(pattern, patterns_) {
      EACH(s, k) x[s] = s == pattern;
      change(block_.tip_matrices + place.index * block_.matrices_size() + c * k * k, x, out);
      out[pattern] += 1, out += k;
    }
    return message;
  }

  const Block<T>& block_;
  const Plan<T>& plan_;
  const Sites<T>& sites_;
  const int patterns_;
  double* work_;
};

}  // namespace jaxphylo
