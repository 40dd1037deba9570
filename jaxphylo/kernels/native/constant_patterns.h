// The chance that a character is variable, for +ASC: one less the chances of the constant patterns.
// That difference needs doubles, and rows of P that add up to exactly 1.
#pragma once

#include "block.h"
#include "scratch.h"

namespace jaxphylo {

// Where a node's message of the constant patterns lies. A stored one follows those of the sites.
template <class T>
INLINE double* constant_message(const Block<T>& block, Place place, double* temporaries, size_t size) {
  if (place.kind == Place::kTemporary) return temporaries + place.index * size;
  const Sites<T>& sites = block.sites;
  return reinterpret_cast<double*>(block.messages + place.index * block.room + size_t(sites.categories) * (sites.states + 1) * sites.stride);
}

// Under a uniform model one pattern stands for all, and a message has one value for that state and one for the others.
template <class T>
Score uniformly_variable(const Block<T>& block, const Plan<T>& plan, const T* changes) {
  typedef double Pair __attribute__((vector_size(16), aligned(8)));
  static thread_local Scratch<double> space;
  const int categories = block.sites.categories, k = block.sites.states;
  double* const temporaries = space.reserve(2 * categories * (plan.temporaries + 1));
  const Pair shares = {1 - 1.0 / k, -1.0 / k}, copies = {1, k - 1.0};
  const auto held = [&](Place place) INLINE_LAMBDA { return reinterpret_cast<Pair*>(constant_message(block, place, temporaries, 2 * categories)); };
  const auto read = [&](Place place, int c) INLINE_LAMBDA -> Pair {
    return place.kind == Place::kTip ? Pair{1, 0} + double(block.tip_matrices[place.index * block.matrices_size() + c]) * shares : held(place)[c];
  };
  for (const auto& step : plan.steps) {
    EACH(c, categories) {
      const Pair x = read(step.from[0], c) * read(step.from[1], c);
      held(step.to)[c] = x + changes[c] * (x[0] - x[1]) * shares;
    }
    changes += block.matrices_size();
  }
  Score found{};
  EACH(c, categories) {
    const Pair near = read(plan.root[0], c) * read(plan.root[1], c), far = read(plan.root[2], c), both = near * far * copies;
    const double share = double(block.sites.root[c * k]) * k, slope = share * block.decay[c] * (near[0] - near[1]) * (far[0] - far[1]) * shares[0];
    found.value += share * (1 - (both[0] + both[1])), found.slope -= slope, found.second_derivative -= slope * block.decay[c];
  }
  return found;
}

// For any other model. A message is [categories, patterns, states].
template <class T, int K>
class ConstantPatterns {
 public:
  ConstantPatterns(const Block<T>& block, const Plan<T>& plan) : block_(block), plan_(plan), sites_(block.sites) {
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
      EACH(c, sites_.categories) EACH(pattern, k) {
        const int at = (c * k + pattern) * k;
        EACH(s, k) x[s] = one[at + s] * other[at + s];
        change(matrices + c * k * k, x, changed[0]);
        EACH(s, k) to[at + s] = x[s] + changed[0][s];
      }
      matrices += block_.matrices_size();
    }
    const double *one = read(plan_.root[0], 0), *other = read(plan_.root[1], 1), *last = read(plan_.root[2], 2);
    double chance = 0, slope = 0, second_derivative = 0;
    EACH(i, sites_.categories * k) chance += sites_.root[i];
    EACH(c, sites_.categories) EACH(pattern, k) {
      const int at = (c * k + pattern) * k;
      EACH(s, k) x[s] = one[at + s] * other[at + s];
      if (rates) change(rates + c * k * k, x, changed[0]), change(rates + c * k * k, last + at, changed[1]);
      EACH(s, k) {
        const double share = sites_.root[c * k + s];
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
    EACH(s, k) {
      out[s] = 0;
      EACH(j, k) out[s] += matrix[s * k + j] * (x[j] - x[s]);
    }
  }

  double* held(Place place) const { return constant_message(block_, place, work_ + 3 * block_.matrices_size(), block_.matrices_size()); }

  const double* read(Place place, int spare) const {
    if (place.kind != Place::kTip) return held(place);
    const int k = K ? K : sites_.states;
    double *message = work_ + spare * block_.matrices_size(), *out = message, x[K ? K : kMostStates];
    EACH(c, sites_.categories) EACH(pattern, k) {
      EACH(s, k) x[s] = s == pattern;
      change(block_.tip_matrices + place.index * block_.matrices_size() + c * k * k, x, out);
      out[pattern] += 1, out += k;
    }
    return message;
  }

  const Block<T>& block_;
  const Plan<T>& plan_;
  const Sites<T>& sites_;
  double* work_;
};

}  // namespace jaxphylo
