// Looking up a taxon by the way that a file spells it.
#pragma once
#include <algorithm>
#include <cstdint>
#include <cstring>
#include <string>
#include <string_view>
#include <vector>

#include "byte_masks.h"

namespace jaxphylo {

constexpr size_t kHeadBytes = 32;

// A name's first bytes, padded with zeros. Names vary in length, and handling a fixed number of
// bytes spares the processor a wrong guess at each of them.
struct Head {
  uint64_t words[kHeadBytes / 8];

  // kHeadBytes bytes lie at `name`.
  Head(const char* name, size_t length) {
    static constexpr uint64_t kMasks[] = {~0ull, ~0ull, ~0ull, ~0ull, 0, 0, 0, 0};
    const char* mask = reinterpret_cast<const char*>(kMasks) + kHeadBytes - std::min(length, kHeadBytes);
    for (size_t i = 0; i < kHeadBytes / 8; ++i) words[i] = word_at(name + 8 * i) & word_at(mask + 8 * i);
  }
  bool operator==(const Head& other) const {
    uint64_t difference = 0;
    for (size_t i = 0; i < kHeadBytes / 8; ++i) difference |= words[i] ^ other.words[i];
    return !difference;
  }
};

// Spellings of the taxa, in an open-addressed table. Unless a method is told how many bytes are
// `readable` at a name, kHeadBytes must be.
class Names {
 public:
  Names(const char* text, const int64_t* ends, const int32_t* taxa, int count) : text_(text, count ? ends[count - 1] : 0) {
    text_.append(kHeadBytes, 0);
    while (last_slot_ < size_t(count) * 32) last_slot_ = 2 * last_slot_ + 1;
    table_.assign(last_slot_ + 1, -1);
    for (int i = 0; i < count; ++i) {
      const size_t start = i ? ends[i - 1] : 0, length = ends[i] - start;
      entries_.push_back({Head(&text_[start], length), start, length, taxa[i]});
      size_t at = slot(&text_[start], length);
      while (table_[at] >= 0) at = (at + 1) & last_slot_;
      table_[at] = i;
    }
  }

  size_t slot(const char* name, size_t length) const {
    const auto mixed = [](uint64_t a, uint64_t b) {
      const unsigned __int128 product = (unsigned __int128)a * b;
      return uint64_t(product) ^ uint64_t(product >> 64);
    };
    const Head head(name, length);
    uint64_t hash = mixed(head.words[0] ^ 0x9E3779B97F4A7C15, head.words[1] ^ 0xC2B2AE3D27D4EB4F) +
                    mixed(head.words[2] ^ 0xFF51AFD7ED558CCD, head.words[3] ^ 0xC4CEB9FE1A85EC53);
    if (length > kHeadBytes) hash ^= std::hash<std::string_view>()({name + kHeadBytes, length - kHeadBytes});
    return (hash ^ hash >> 32) & last_slot_;
  }

  // Returns -1 for an unknown name.
  int find_from(size_t at, const char* name, size_t length) const {
    const Head head(name, length);
    for (; table_[at] >= 0; at = (at + 1) & last_slot_) {
      const Entry& entry = entries_[table_[at]];
      if (entry.length == length && entry.head == head &&
          (length <= kHeadBytes || !std::memcmp(text_.data() + entry.start, name, length)))
        return entry.taxon;
    }
    return -1;
  }

  int find(const char* name, size_t length, size_t readable) const {
    if (readable >= kHeadBytes) return find_from(slot(name, length), name, length);
    const std::string padded = std::string(name, length).append(kHeadBytes, 0);
    return find(padded.data(), length, padded.size());
  }

 private:
  struct Entry {
    Head head;
    size_t start, length;
    int32_t taxon;
  };
  std::string text_;
  size_t last_slot_ = 63;
  std::vector<Entry> entries_;
  std::vector<int32_t> table_;
};

}  // namespace jaxphylo
