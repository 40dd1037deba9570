// Exact parsimony scores, with and without inapplicable data (Brazeau et al. 2019).
#include <algorithm>
#include <limits>

#include "bits.h"
#include "call.h"
#include "scratch.h"
#include "topology.h"

namespace jaxphylo {
namespace {

// Adds `count` one-bit planes into binary counters, digit d at out[d * step]. Destroys `planes`.
INLINE void tally(Plane* planes, int count, Plane* out, int digits, int step) {
  for (int digit = 0; digit < digits; ++digit) {
    Plane sum = count % 2 ? planes[count - 1] : Plane{};
    count /= 2;
    for (int i = 0; i < count; ++i) {
      const Plane a = planes[2 * i], b = planes[2 * i + 1];
      planes[i] = (a & b) | (sum & (a | b));
      sum ^= a ^ b;
    }
    out[digit * step] = sum;
  }
}

// One chunk of characters. A tip's rows are its states, then "may be applicable" and "may be a gap".
template <int K>
struct Chunk {
  const int32_t* children;
  const Plane* tips;
  int taxa, states;
  Plane *inner, *steps, *regions;

  int rows() const { return (K ? K : states) + 2; }
  Plane* own(int i) const { return inner + i * rows(); }
  const Plane* rows_of(int node) const {
    // Arithmetic on addresses, since a branch on tip or inner node is unpredictable.
    const uintptr_t base = node < taxa ? uintptr_t(tips) : uintptr_t(inner) - sizeof(Plane) * taxa * rows();
    return reinterpret_cast<const Plane*>(base + sizeof(Plane) * node * rows());
  }

  INLINE void plain() const {
    for (int i = 0; i < taxa - 1; ++i)
      steps[i] = ~fitch<K>(rows_of(children[2 * i]), rows_of(children[2 * i + 1]), own(i), states);
  }

  // `applicable` and `below` have a plane for each node.
  INLINE void inapplicable(Plane* applicable, Plane* below) const {
    const int k = rows() - 2, root = 2 * taxa - 2;
    // Rule 1. Until rule 2, `applicable` holds B = {A}, and `below` holds A in B(l) or B(r).
    for (int i = 0; i < taxa - 1; ++i) {
      const int l = children[2 * i], r = children[2 * i + 1];
      const Plane *left = rows_of(l) + k, *right = rows_of(r) + k;
      const Plane a_left = left[0], a_right = right[0], i_left = left[1], i_right = right[1];
      const Plane disjoint = ~((a_left & a_right) | (i_left & i_right));
      own(i)[k] = (a_left & a_right) | disjoint;
      own(i)[k + 1] = (i_left & i_right) | disjoint;
      below[taxa + i] = a_left | a_right;
    }
    // Rule 2, for inner nodes; a tip's result is cheaper to derive in rule 3 than to store.
    for (int i = 0; i < taxa - 1; ++i) applicable[taxa + i] = Plane{};
    below[root] = own(taxa - 2)[k], applicable[root] = ~Plane{};
    for (int i = taxa - 2; i >= 0; --i) {
      const Plane here = ~own(i)[k + 1] | (applicable[taxa + i] & below[taxa + i]);
      applicable[children[2 * i]] = applicable[children[2 * i + 1]] = here;
      own(i)[k] = here, own(i)[k + 1] = ~here;
    }
    // Rules 3 and 4. Under an applicable parent a node is applicable if its row k is set, and
    // only then is its state set not empty; under any other, if its row k + 1 is clear.
    for (int i = 0; i < taxa - 1; ++i) {
      const Plane *left = rows_of(children[2 * i]), *right = rows_of(children[2 * i + 1]);
      Plane* out = own(i);
      const Plane here = out[k];
      Plane meet = {};
      for (int s = 0; s < k; ++s) meet |= left[s] & right[s];
      const Plane either = here & ~meet;
      for (int s = 0; s < k; ++s) {
        const Plane a = left[s], b = right[s];
        out[s] = (here & a & b) | (either & (a | b));
      }
      steps[i] = either & left[k] & right[k];
      regions[2 * i] = ~(here | left[k + 1]), regions[2 * i + 1] = ~(here | right[k + 1]);
    }
    regions[root] = own(taxa - 2)[k];
  }
};

}  // namespace

// Inputs: children; tip planes, chunk after chunk as [taxa, states + 2]; [chunks, (states, gapped)].
// Result: counters [(steps, regions), digits, chunks].
bool count_changes(const Call& call) {
  const int32_t *children = call.in[0].as<int32_t>(), *layout = call.in[2].as<int32_t>();
  const int taxa = call.in[0].dim(0) + 1, chunks = call.in[2].dim(0), digits = call.out[0].dim(1);
  if (!is_postorder(children, taxa)) return false;
  static thread_local Scratch<PlaneBox> space;
  const Plane* tips = reinterpret_cast<const Plane*>(call.in[1].data);
  Plane* out = reinterpret_cast<Plane*>(call.out[0].data);
  for (int chunk = 0; chunk < chunks; ++chunk, ++out) {
    const int states = layout[2 * chunk];
    const bool gapped = layout[2 * chunk + 1];
    Plane* work = &space.reserve(size_t(taxa) * (states + 9))->bits;
    Plane *steps = work, *regions = work + taxa;
    by_states(states, [&](auto k) INLINE_LAMBDA {
      const Chunk<k.value> passes{children, tips, taxa, states, work + 7 * taxa, steps, regions};
      if (gapped) passes.inapplicable(work + 3 * taxa, work + 5 * taxa);
      else passes.plain();
    });
    tally(steps, taxa - 1, out, digits, chunks);
    tally(regions, gapped ? 2 * taxa - 1 : 0, out + digits * chunks, digits, chunks);
    tips += size_t(taxa) * (states + 2);
  }
  return true;
}

namespace {

// Inputs: children; tip costs [taxa, states, characters]; gaps [taxa, characters]; step costs
// [from, to, characters]; whether the root is a real node [characters].
// Result: [(steps, regions), characters].
template <class T>
void sankoff_scores(const Call& call) {
  const int32_t* children = call.in[0].as<int32_t>();
  const int taxa = call.in[1].dim(0), k = call.in[1].dim(1), width = call.in[1].dim(2), root = 2 * taxa - 2;
  const T *tips = call.in[1].as<T>(), *matrix = call.in[3].as<T>();
  const bool *gaps = call.in[2].as<bool>(), *rooted = call.in[4].as<bool>();
  constexpr T kNever = std::numeric_limits<T>::infinity();
  constexpr int kApplicable = 1, kGap = 2;
  static thread_local Scratch<T> cost_space;
  static thread_local Scratch<int> flag_space;
  T *cost = cost_space.reserve(size_t(root + 1 + k) * k), *step = cost + size_t(root + 1) * k;
  int *sets = flag_space.reserve(3 * (root + 1)), *below = sets + root + 1, *applicable = below + root + 1;

  for (int character = 0; character < width; ++character) {
    for (int i = 0; i < k * k; ++i) step[i] = matrix[i * width + character];
    for (int tip = 0; tip < taxa; ++tip) {
      sets[tip] = gaps[tip * width + character] ? kGap : 0;
      for (int s = 0; s < k; ++s)
        if ((cost[tip * k + s] = tips[(size_t(tip) * k + s) * width + character]) < kNever) sets[tip] |= kApplicable;
      below[tip] = sets[tip];
    }
    for (int node = taxa; node <= root; ++node) {
      const int left = sets[children[2 * (node - taxa)]], right = sets[children[2 * (node - taxa) + 1]];
      sets[node] = left & right ? left & right : kApplicable | kGap;
      below[node] = left | right;
    }
    int regions = applicable[root] = sets[root] & kApplicable;
    for (int i = 2 * (taxa - 1); i--;) {
      const int node = children[i], above = applicable[taxa + i / 2];
      applicable[node] = sets[node] == kApplicable || (above && (below[node] & kApplicable));
      regions += applicable[node] && !above;
    }
    std::fill(cost + taxa * k, cost + (root + 1) * k, T(0));
    for (int i = 0; i < 2 * (taxa - 1); ++i) {
      const int node = children[i], parent = taxa + i / 2;
      if (node < taxa && !applicable[node]) continue;
      const T* from = cost + node * k;
      T* to = cost + parent * k;
      if (!applicable[node] || !applicable[parent]) {
        const T least = *std::min_element(from, from + k);
        for (int s = 0; s < k; ++s) to[s] += least;
      } else if (node == root - 1 && !rooted[character]) {
        for (int s = 0; s < k; ++s) to[s] += from[s];
      } else {
        for (int s = 0; s < k; ++s) {
          T least = kNever;
          for (int t = 0; t < k; ++t) least = std::min(least, step[s * k + t] + from[t]);
          to[s] += least;
        }
      }
    }
    call.out[0].as<T>()[character] = *std::min_element(cost + root * k, cost + (root + 1) * k);
    call.out[0].as<T>()[width + character] = T(regions);
  }
}

}  // namespace

bool sankoff(const Call& call) {
  if (!is_postorder(call.in[0].as<int32_t>(), call.in[1].dim(0))) return false;
  call.in[1].item_bytes == 4 ? sankoff_scores<float>(call) : sankoff_scores<double>(call);
  return true;
}

}  // namespace jaxphylo
