// Exact parsimony on bit planes, with and without inapplicable data (Brazeau et al. 2019).
#pragma once
#include <algorithm>

#include "bits.h"
#include "call.h"
#include "scratch.h"

namespace jaxphylo {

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

// `planes` are the chunks' rows, and [chunks, (full, folded, gapped)]. `repeated` says that this
// thread's last call had the same ones.
template <class Visit>
INLINE void each_chunk(const int32_t* children, int taxa, const Array* planes, bool repeated, Visit visit) {
  const Plane* tips = reinterpret_cast<const Plane*>(planes[0].data);
  for (int index = 0; index < planes[1].dim(0); ++index) {
    const Chunk chunk(children, taxa, tips, planes[1].as<int32_t>() + 3 * index, repeated && planes[1].dim(0) == 1);
    visit(chunk, index);
    tips = chunk.end();
  }
}

// After the planes come masks [levels, (steps, regions), chunks]. Gives the steps and extra regions in each level.
INLINE void add_changes(const int32_t* children, int taxa, const Array* planes, bool repeated, int32_t* totals) {
  const int levels = planes[2].dim(0), chunks = planes[1].dim(0), digits = 32 - __builtin_clz(taxa);
  std::fill_n(totals, levels, 0);
  each_chunk(children, taxa, planes, repeated, [&](const Chunk& chunk, int index) {
    Plane counters[64], any_region = {};
    chunk.count(counters, digits, 1);
    for (int d = 0; d < digits; ++d) any_region |= counters[digits + d];
    for (int level = 0; level < levels; ++level) {
      const Plane* masks = reinterpret_cast<const Plane*>(planes[2].data) + 2 * level * chunks + index;
      int total = 0;
      for (int d = digits; d--;)
        total = 2 * total + count_bits(counters[d] & masks[0]) + count_bits(counters[digits + d] & masks[chunks]);
      totals[level] += total - count_bits(any_region & masks[chunks]);
    }
  });
}

}  // namespace jaxphylo
