// Reads resolved trees of nothing but names, commas and parentheses, as searches write them.
//
// A tree's shape is noise to a branch predictor. So the text is first turned into bitmaps, and each
// tip then takes the same instructions, however many parentheses stand around it.
#pragma once
#include "byte_masks.h"
#include "names.h"

namespace jaxphylo {

class BareTrees {
 public:
  BareTrees(const Names& names, int taxa)
      : names_(names), taxa_(taxa), tips_(taxa), seen_(taxa), left_(kUsualCloses + taxa + 1), beneath_(taxa + 2),
        joins_(2 * (taxa + kUsualCloses)) {}

  // Returns the place after the tree's ';', or null for any other kind of tree.
  const char* read(const char* text, const char* end, int32_t* children, bool* collapsed) {
    const char* stop = static_cast<const char*>(std::memchr(text, ';', end - text));
    if (!stop || end - stop < kBlock || *text != '(' || stop[-1] != ')') return nullptr;
    if (!mark(text + 1, stop - text - 2) || !find_tips(text + 1, stop - text - 2) || !join()) {
      std::fill(beneath_.begin(), beneath_.end(), 0);
      return nullptr;
    }
    std::copy_n(joins_.data(), 2 * (taxa_ - 1), children);
    std::fill_n(collapsed, taxa_ - 1, false);
    if (tops_ == 3) collapsed[taxa_ - 3] = true;
    return stop + 1;
  }

 private:
  static constexpr int kBlock = 64, kUsualCloses = 4;
  static constexpr int kWindow = 56;  // bits that one load from a bitmap is sure to give

  // Fills the bitmaps, as if a comma ended the text. Checks that tips are "(((name))", between
  // commas. Any other byte counts as part of a name, which is then not found.
  bool mark(const char* text, size_t size) {
    const size_t blocks = size / kBlock + 1;
    commas_.resize(blocks + 1), letters_.resize(blocks + 1);
    uint64_t after_opening = 1, after_letter = 0, misplaced = 0;
    for (size_t block = 0; block < blocks; ++block) {
      uint64_t opens = 0, closes = 0, commas = 0, inside = ~0ull;
      for (int i = 0; i < kBlock; i += 16) {
        const Bytes c = bytes_at(text + block * kBlock + i);
        opens |= bits_of(c == '(') << i, closes |= bits_of(c == ')') << i, commas |= bits_of(c == ',') << i;
      }
      if (block + 1 == blocks) {
        const uint64_t last = 1ull << size % kBlock;
        commas |= last, inside = last | (last - 1);
      }
      const uint64_t letters = ~(opens | closes | commas) & inside, opening = opens | commas;
      const uint64_t starts = opens | (letters & ~(letters << 1 | after_letter));
      misplaced |= (starts ^ (opening << 1 | after_opening)) & inside;
      after_opening = opening >> 63, after_letter = letters >> 63;
      commas_[block] = commas, letters_[block] = letters;
    }
    return !misplaced;
  }

  // Returns the first place from `at` whose bit is set, or with `flip` clear. There must be one.
  static size_t next(const uint64_t* bitmap, size_t at, uint64_t flip = 0) {
    for (;; at += kWindow) {
      const uint64_t word = (word_at(reinterpret_cast<const char*>(bitmap) + at / 8) ^ flip) >> at % 8;
      if (__builtin_expect(word != 0, 1)) return at + unsigned(__builtin_ctzll(word));
    }
  }

  // One loop would make a chain of dependent steps too long for the processor to overlap tips.
  bool find_tips(const char* text, size_t size) {
    const uint64_t *commas = commas_.data(), *letters = letters_.data();
    size_t at = 0;
    for (Tip& tip : tips_) {
      if (at > size) return false;
      const size_t comma = next(commas, at), start = next(letters, at), stop = next(letters, start, ~0ull);
      tip.start = start, tip.length = stop - start, tip.opens = start - at, tip.closes = comma - stop;
      at = comma + 1;
    }
    for (Tip& tip : tips_) tip.slot = names_.slot(text + tip.start, tip.length);
    for (Tip& tip : tips_) tip.taxon = names_.find_from(tip.slot, text + tip.start, tip.length);
    return at > size;
  }

  // Compilers turn a comparison into a branch, which here is as often wrong as right.
  static int ones_if_any(int count) { return -count >> 31; }

  // Joins two or three clades, numbering nodes as the general scanner does.
  bool join() {
    const int taxa = taxa_, stamp = ++stamp_;
    int32_t *const joins = joins_.data(), *const seen = seen_.data();
    int32_t* const left = left_.data() + kUsualCloses;  // the first child, at each depth
    // A clade must close at the end of its second child. So after a tip come as many ')' as there
    // are clades on their second child directly above it: `due`. `beneath` sets that count aside.
    int* const beneath = beneath_.data();
    int depth = 0, due = 0, made = 0, top[3];
    for (int i = 1; i < taxa; ++i) joins[2 * i + 1] = taxa + i - 1;  // unless it turns out a tip
    tops_ = 0;
    for (const Tip& found : tips_) {
      const int tip = found.taxon, opens = found.opens, closes = found.closes;
      const int is_first = ones_if_any(opens);
      if (tip < 0 || seen[tip] == stamp || opens > taxa - depth || closes != (due & ~is_first)) return false;
      seen[tip] = stamp;
      beneath[depth + 1] = due & is_first;
      depth += opens;
      // What is written beyond the last ')' is written again later.
      joins[2 * made + 1] = tip;
      for (int i = 0; i < kUsualCloses; ++i) joins[2 * (made + i)] = left[depth - i];
      for (int i = kUsualCloses; i < closes; ++i) joins[2 * (made + i)] = left[depth - i];
      made += closes, depth -= closes;
      left[depth] = tip ^ ((tip ^ (taxa + made - 1)) & ones_if_any(closes));
      due = beneath[depth] + 1, beneath[depth] = 0;
      if (!depth) {
        if (tops_ == 3) return false;
        top[tops_++] = left[0], due = 0;
      }
    }
    if (depth || tops_ < 2) return false;
    for (int i = 1; i < tops_; ++i, ++made)
      joins[2 * made] = i == 1 ? top[0] : taxa + made - 1, joins[2 * made + 1] = top[i];
    return true;
  }

  struct Tip {
    uint32_t start, length, slot;
    int taxon, opens, closes;
  };
  const Names& names_;
  const int taxa_;
  int stamp_ = 0, tops_ = 0;
  std::vector<Tip> tips_;
  std::vector<int32_t> seen_, left_, beneath_, joins_;
  std::vector<uint64_t> commas_, letters_;
};

}  // namespace jaxphylo
