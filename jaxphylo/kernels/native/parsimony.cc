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

// One chunk of characters. A node's state set is `full` rows of one state each, then `folded` rows
// that each hold four more states of the first 64 characters: few characters have many states.
// Its tips' rows are followed by two for each tip: it may be applicable, and it may be a gap.
class Chunk {
 public:
  // `repeated` says that this thread's last chunk was the same one, on another tree.
  Chunk(const int32_t* children, int taxa, const Plane* tips, const int32_t* layout, bool repeated)
      : children_(children), tips_(tips), joins_(taxa - 1), full_(layout[0]), folded_(layout[1]), gapped_(layout[2]),
        repeated_(repeated) {
    static thread_local Scratch<PlaneBox> space;
    steps_ = &space.reserve(size_t(taxa) * (8 + full_ + folded_))->bits;
    regions_ = steps_ + taxa, flags_ = reinterpret_cast<Flags*>(regions_ + taxa);
    // Small sets overwrite the flags as those are used up, which keeps 80 taxa in the first-level cache.
    inner_ = steps_ + (full_ + folded_ <= 3 ? 5 : 8) * taxa;
  }

  const Plane* end() const { return tips_ + size_t(joins_ + 1) * (full_ + folded_ + 2); }

  // Digit d of the steps goes to out[d * step], and the regions' digits follow.
  void count(Plane* out, int digits, int step) const {
    if (gapped_) applicability();
    const auto with_full = [&](auto k) INLINE_LAMBDA {
      if (folded_ == 0) sets<k.value, 0>();
      else if (folded_ == 1) sets<k.value, 1>();
      else if (folded_ == 2) sets<k.value, 2>();
      else sets<k.value, -1>();
    };
    if (full_ == 2) with_full(std::integral_constant<int, 2>{});
    else if (full_ == 3) with_full(std::integral_constant<int, 3>{});
    else if (full_ == 4) with_full(std::integral_constant<int, 4>{});
    else with_full(std::integral_constant<int, 0>{});
    tally(steps_, joins_, out, digits, step);
    tally(regions_, gapped_ ? joins_ : 0, out + digits * step, digits, step);
  }

 private:
  // `applicable` is what rule 1 allows, until rule 2 settles it.
  struct Flags {
    Plane applicable, gap, applicable_below;
  };

  INLINE void applicability() const {
    const int32_t* __restrict children = children_;
    const int joins = joins_;
    const Plane* tips = end() - 2 * (joins + 1);
    Flags *const flags = flags_, *const inner = flags + joins + 1;
    Plane *const steps = steps_, *const regions = regions_;
    if (repeated_)
      for (int tip = 0; tip <= joins; ++tip) flags[tip].applicable = flags[tip].applicable_below;
    else
      for (int tip = 0; tip <= joins; ++tip) flags[tip] = {tips[2 * tip], tips[2 * tip + 1], tips[2 * tip]};
    // Rule 1.
    for (ptrdiff_t i = 0; i < joins; ++i) {
      const Flags &left = flags[children[2 * i]], &right = flags[children[2 * i + 1]];
      const Plane both = left.applicable & right.applicable, gap = left.gap & right.gap;
      inner[i] = {both | ~gap, gap | ~both, left.applicable | right.applicable};
    }
    // Rules 2 and 4. A node with two applicable children is applicable, so at most one region
    // starts below each.
    for (ptrdiff_t i = joins; i--;) {
      Flags &left = flags[children[2 * i]], &right = flags[children[2 * i + 1]];
      const Plane here = inner[i].applicable;
      const Plane one = ~left.gap | (here & left.applicable_below);
      const Plane other = ~right.gap | (here & right.applicable_below);
      left.applicable = one, right.applicable = other;
      steps[i] = one & other, regions[i] = ~here & (one | other);
    }
    regions[joins - 1] |= inner[joins - 1].applicable;
  }

  // Rule 3.
  template <int K, int kFolded>
  INLINE void sets() const {
    const int32_t* __restrict children = children_;
    const ptrdiff_t taxa = joins_ + 1, full = K ? K : full_, rows = full + (kFolded < 0 ? folded_ : kFolded);
    const Flags* flags = flags_ + taxa;
    const bool gapped = gapped_;
    Plane *out = inner_, *const steps = steps_;
    const uintptr_t tips = uintptr_t(tips_), jump = uintptr_t(out) - tips - sizeof(Plane) * taxa * rows;
    // Arithmetic on addresses, since a branch on tip or inner node is unpredictable.
    const auto set_of = [=](ptrdiff_t node) INLINE_LAMBDA {
      return reinterpret_cast<const Plane*>(tips + (jump & (int64_t(taxa - 1 - node) >> 63)) + sizeof(Plane) * node * rows);
    };
    constexpr Plane kFirstWord = {~uint64_t{}};
    for (ptrdiff_t i = 0; i < taxa - 1; ++i, out += rows) {
      const Plane *left = set_of(children[2 * i]), *right = set_of(children[2 * i + 1]);
      const Plane here = gapped ? flags[i].applicable : ~Plane{};
      Plane meet = {};
      for (int s = 0; s < full; ++s) meet |= left[s] & right[s];
      if (rows > full) {
        Plane first = (meet & kFirstWord) | (left[full] & right[full]);
        for (ptrdiff_t s = full + 1; s < rows; ++s) first |= left[s] & right[s];
        first |= Plane{first[1], first[0], first[3], first[2]};
        first |= Plane{first[2], first[3], first[0], first[1]};
        meet |= first & kFirstWord;
        const Plane mask = {here[0], here[0], here[0], here[0]};
        ptrdiff_t s = full;
        do out[s] = fitch_row(left[s], right[s], first) & mask;
        while (++s < rows);
      }
      for (int s = 0; s < full; ++s) out[s] = fitch_row(left[s], right[s], meet) & here;
      steps[i] = gapped ? steps[i] & ~meet : ~meet;
    }
  }

  const int32_t* children_;
  const Plane* tips_;
  const int joins_, full_, folded_;
  const bool gapped_, repeated_;
  Plane *steps_, *regions_, *inner_;
  Flags* flags_;
};

// Inputs 0 to 2: children; the chunks' planes; [chunks, (full, folded, gapped)].
template <class Visit>
INLINE bool each_chunk(const Call& call, Visit visit) {
  const int32_t* children = call.in[0].as<int32_t>();
  const int taxa = call.in[0].dim(0) + 1;
  if (!is_postorder(children, taxa)) return false;
  const Plane* tips = reinterpret_cast<const Plane*>(call.in[1].data);
  const bool repeated = call.item > 0 && call.in[2].dim(0) == 1;  // planes are never batched
  for (int index = 0; index < call.in[2].dim(0); ++index) {
    const Chunk chunk(children, taxa, tips, call.in[2].as<int32_t>() + 3 * index, repeated);
    visit(chunk, index);
    tips = chunk.end();
  }
  return true;
}

}  // namespace

// Result: counters [(steps, regions), digits, chunks].
bool count_changes(const Call& call) {
  Plane* out = reinterpret_cast<Plane*>(call.out[0].data);
  return each_chunk(call, [&](const Chunk& chunk, int index) {
    chunk.count(out + index, call.out[0].dim(1), call.in[2].dim(0));
  });
}

// Input 3: masks [levels, (steps, regions), chunks]. Result: steps and extra regions in each level.
bool total_changes(const Call& call) {
  const int levels = call.in[3].dim(0), chunks = call.in[2].dim(0);
  const int digits = 32 - __builtin_clz(call.in[0].dim(0) + 1);
  int32_t* totals = call.out[0].as<int32_t>();
  std::fill_n(totals, levels, 0);
  return each_chunk(call, [&](const Chunk& chunk, int index) {
    Plane counters[64], any_region = {};
    chunk.count(counters, digits, 1);
    for (int d = 0; d < digits; ++d) any_region |= counters[digits + d];
    for (int level = 0; level < levels; ++level) {
      const Plane* masks = reinterpret_cast<const Plane*>(call.in[3].data) + 2 * level * chunks + index;
      int total = 0;
      for (int d = digits; d--;)
        total = 2 * total + count_bits(counters[d] & masks[0]) + count_bits(counters[digits + d] & masks[chunks]);
      totals[level] += total - count_bits(any_region & masks[chunks]);
    }
  });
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
