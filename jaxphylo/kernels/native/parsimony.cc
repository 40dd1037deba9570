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
  Plane* rows_of(int node) const {
    // Arithmetic on addresses, since a branch on tip or inner node is unpredictable.
    const uintptr_t jump = uintptr_t(inner) - uintptr_t(tips) - sizeof(Plane) * taxa * rows();
    const uintptr_t base = uintptr_t(tips) + (jump & -uintptr_t(node >= taxa));
    return reinterpret_cast<Plane*>(base + sizeof(Plane) * node * rows());
  }

  INLINE void plain() const {
    for (int i = 0; i < taxa - 1; ++i)
      steps[i] = ~fitch<K>(rows_of(children[2 * i]), rows_of(children[2 * i + 1]), own(i), states);
  }

  // Until rule 3 fills them, an inner node's first two state rows serve as working space; that
  // keeps a chunk of some 80 taxa within the first-level cache.
  INLINE void inapplicable(void** below) const {
    const int k = rows() - 2, last = taxa - 2;
    constexpr int kChildMayApply = 0, kParentApplies = 1;
    // Rule 1.
    for (int i = 0; i <= last; ++i) {
      Plane *left = rows_of(children[2 * i]), *right = rows_of(children[2 * i + 1]);
      below[2 * i] = left, below[2 * i + 1] = right;
      const Plane a_left = left[k], a_right = right[k], gap = left[k + 1] & right[k + 1];
      Plane* out = own(i);
      out[k] = (a_left & a_right) | ~gap;
      out[k + 1] = gap | ~(a_left & a_right);
      out[kChildMayApply] = a_left | a_right;
    }
    // Rule 2, for inner nodes; a tip's result is cheaper to derive in rule 3 than to store.
    own(last)[kChildMayApply] = own(last)[k], own(last)[kParentApplies] = ~Plane{};
    for (int i = last; i >= 0; --i) {
      Plane* out = own(i);
      const Plane here = ~out[k + 1] | (out[kParentApplies] & out[kChildMayApply]);
      out[k] = here, out[k + 1] = ~here;
      for (int side = 0; side < 2; ++side) {
        const uintptr_t tip = -uintptr_t(children[2 * i + side] < taxa);  // tips are read-only
        reinterpret_cast<Plane*>((tip & uintptr_t(out)) | (~tip & uintptr_t(below[2 * i + side])))[kParentApplies] = here;
      }
    }
    // Rules 3 and 4. Under an applicable parent a node is applicable if its row k is set, and
    // only then is its state set not empty; under any other, if its row k + 1 is clear. A node
    // with two applicable children is applicable, so at most one region starts below each.
    for (int i = 0; i <= last; ++i) {
      const Plane *left = static_cast<Plane*>(below[2 * i]), *right = static_cast<Plane*>(below[2 * i + 1]);
      Plane* out = own(i);
      const Plane here = out[k];
      const Plane meet = fitch<K>(left, right, out, states, here);
      steps[i] = here & ~meet & left[k] & right[k];
      regions[i] = ~(here | (left[k + 1] & right[k + 1]));
    }
    regions[last] |= own(last)[k];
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
  static thread_local Scratch<void*> addresses;
  const Plane* tips = reinterpret_cast<const Plane*>(call.in[1].data);
  Plane* out = reinterpret_cast<Plane*>(call.out[0].data);
  for (int chunk = 0; chunk < chunks; ++chunk, ++out) {
    const int states = layout[2 * chunk];
    const bool gapped = layout[2 * chunk + 1];
    Plane* work = &space.reserve(size_t(taxa) * (states + 4))->bits;
    Plane *steps = work, *regions = work + taxa;
    by_states(states, [&](auto k) INLINE_LAMBDA {
      const Chunk<k.value> passes{children, tips, taxa, states, work + 2 * taxa, steps, regions};
      if (gapped) passes.inapplicable(addresses.reserve(2 * taxa));
      else passes.plain();
    });
    tally(steps, taxa - 1, out, digits, chunks);
    tally(regions, gapped ? taxa - 1 : 0, out + digits * chunks, digits, chunks);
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
