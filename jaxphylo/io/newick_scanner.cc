// Scans ordinary Newick statements into index arrays. It stops at the first statement that it does
// not fully understand; newick.py then reads that one, or says what is wrong with it.
#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <string>
#include <string_view>
#include <vector>
#if defined(__SSE2__)
#include <emmintrin.h>
#endif

#include "../kernels/native/export.h"

namespace {

struct Delimiters {
  bool is[256] = {};
  constexpr Delimiters() {
    for (int c = 0; c <= ' '; ++c) is[c] = true;
    for (char c : "(),:;[]") is[int(c)] = true;
  }
};
constexpr Delimiters kDelimiters;

constexpr size_t kHeadBytes = 32;

// A name's first bytes, padded with zeros. Names vary in length, and handling a fixed number of
// bytes spares the processor a wrong guess at each of them.
struct Head {
  uint64_t words[kHeadBytes / 8] = {};

  // `readable` bytes lie at `name`.
  Head(const char* name, size_t length, size_t readable) {
    static constexpr uint64_t kMasks[] = {~0ull, ~0ull, ~0ull, ~0ull, 0, 0, 0, 0};
    length = std::min(length, kHeadBytes);
    if (readable >= kHeadBytes) std::memcpy(words, name, kHeadBytes);
    else std::memcpy(words, name, length);
    uint64_t kept[kHeadBytes / 8];
    std::memcpy(kept, reinterpret_cast<const char*>(kMasks) + kHeadBytes - length, kHeadBytes);
    for (size_t i = 0; i < kHeadBytes / 8; ++i) words[i] &= kept[i];
  }
  bool operator==(const Head& other) const { return !std::memcmp(words, other.words, kHeadBytes); }
};

// Spellings of the taxa, in an open-addressed table.
class Names {
 public:
  Names(const char* text, const int64_t* ends, const int32_t* taxa, int count) : text_(text, count ? ends[count - 1] : 0) {
    size_t size = 64;
    while (size < size_t(count) * 16) size *= 2;
    table_.assign(size, -1);
    for (int i = 0; i < count; ++i) {
      const size_t start = i ? ends[i - 1] : 0, length = ends[i] - start;
      entries_.push_back({Head(text + start, length, length), start, length, taxa[i]});
      size_t at = hash(entries_[i].head, text + start, length);
      while (table_[at] >= 0) at = (at + 1) & (size - 1);
      table_[at] = i;
    }
  }

  int find(const char* name, size_t length, size_t readable) const {
    const Head head(name, length, readable);
    for (size_t at = hash(head, name, length); table_[at] >= 0; at = (at + 1) & (table_.size() - 1)) {
      const Entry& entry = entries_[table_[at]];
      if (entry.length == length && entry.head == head &&
          (length <= kHeadBytes || !std::memcmp(text_.data() + entry.start, name, length)))
        return entry.taxon;
    }
    return -1;
  }

 private:
  struct Entry {
    Head head;
    size_t start, length;
    int32_t taxon;
  };
  size_t hash(const Head& head, const char* name, size_t length) const {
    constexpr uint64_t kOdd[] = {0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53};
    uint64_t h = 0;
    for (size_t i = 0; i < kHeadBytes / 8; ++i) h += (head.words[i] ^ head.words[i] >> 32) * kOdd[i];
    if (length > kHeadBytes) h ^= std::hash<std::string_view>()({name + kHeadBytes, length - kHeadBytes});
    return (h ^ h >> 32) * kOdd[0] >> 32 & (table_.size() - 1);
  }
  std::string text_;
  std::vector<Entry> entries_;
  std::vector<int32_t> table_;
};

// Returns how many of the next kHeadBytes bytes are sure to be no delimiters.
inline int plain_bytes(const char* text) {
#if defined(__SSE2__)
  uint64_t found = 1ull << kHeadBytes;
  for (size_t half = 0; half < kHeadBytes; half += 16) {
    typedef uint8_t Bytes __attribute__((vector_size(16)));
    Bytes c;
    std::memcpy(&c, text + half, 16);
    const auto stops = (c <= ',') | ((c | 1) == ';') | (c == '[') | (c == ']');
    found |= uint64_t(_mm_movemask_epi8((__m128i)stops)) << half;
  }
  return __builtin_ctzll(found);
#else
  return 0;
#endif
}

// The text has a NUL at or after `end`, and no loop here passes one.
class Scanner {
 public:
  Scanner(const Names& names, int taxa, const char* start, const char* end)
      : at(start), names_(names), taxa_(taxa), end_(end), seen_(taxa), pending_(taxa + 1), opened_(taxa + 1) {}

  bool skip_blanks() {
    for (;; ++at) {
      if (uint8_t(*at) > ' ' && *at != '[') return true;
      if (!*at) return false;
      if (*at != '[') continue;
      for (int depth = 1; depth;) {
        if (!*++at) return false;
        depth += (*at == '[') - (*at == ']');
      }
    }
  }

  // Passes "tree NAME =".
  bool skip_heading() {
    for (char letter : {'t', 'r', 'e', 'e'})
      if ((*at++ | 32) != letter) return false;
    if (uint8_t(*at) > ' ') return false;
    for (; skip_blanks() && *at != '\'' && *at != ';'; ++at)
      if (*at == '=') return ++at, true;
    return false;
  }

  // `lengths` has a place for every node, and may be null to check the numbers without keeping them.
  bool tree(int32_t* children, double* lengths, bool* collapsed) {
    int size = 0, depth = 0, next = taxa_;
    ++stamp_;
    if (!skip_blanks() || *at != '(') return false;
    for (;;) {
      if (!skip_blanks()) return false;
      if (*at == '(') {
        if (depth == taxa_) return false;
        opened_[depth++] = size, ++at;
        continue;
      }
      const char* name = at;
      const size_t readable = std::max<int64_t>(end_ - at, 0);
      if (!skip_label(readable)) return false;
      int node = names_.find(name, at - name, readable);
      if (node < 0 || seen_[node] == stamp_) return false;
      seen_[node] = stamp_;
      for (;;) {
        if (!read_length(lengths ? lengths + node : nullptr)) return false;
        if (!depth) return *at++ == ';' && at <= end_ && next == 2 * taxa_ - 1;
        pending_[size++] = node;
        if (*at == ',') break;
        const int first = opened_[--depth];
        if (*at++ != ')' || size - first < 2) return false;
        node = pending_[first];
        for (int i = first + 1; i < size; ++i, node = next++) {
          children[2 * (next - taxa_)] = node, children[2 * (next - taxa_) + 1] = pending_[i];
          collapsed[next - taxa_] = i + 1 < size;
          if (lengths) lengths[next] = 0;
        }
        size = first;
        if (!skip_blanks() || !skip_label(0)) return false;
      }
      ++at;
    }
  }

  const char* at;

 private:
  bool skip_label(size_t readable) {
    if (*at == '"') return false;
    if (*at != '\'') {
      if (readable >= kHeadBytes) at += plain_bytes(at);
      while (!kDelimiters.is[uint8_t(*at)]) ++at;
      return true;
    }
    while (*at == '\'')
      if ((at = std::strchr(at + 1, '\''))) ++at;
      else return false;
    return true;
  }

  bool read_length(double* length) {
    if (!skip_blanks()) return false;
    if (length) *length = NAN;
    if (*at != ':') return true;
    ++at;
    if (!skip_blanks()) return false;
    // Up to 15 digits and a power of ten up to 22 are exact in a double, so one division rounds right.
    static constexpr double kPowers[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                         1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
    const auto is_digit = [&] { return unsigned(*at - '0') < 10; };
    const char* start = at;
    uint64_t mantissa = 0;
    int64_t digits = 0, decimals = 0;
    for (; is_digit(); ++at, ++digits) mantissa = mantissa * 10 + (*at - '0');
    if (*at == '.')
      for (++at; is_digit(); ++at, ++digits, ++decimals) mantissa = mantissa * 10 + (*at - '0');
    if (!digits || digits > 100) return false;
    if ((*at | 32) == 'e') {
      const int sign = *++at == '-' ? -1 : 1;
      at += *at == '-' || *at == '+';
      if (!is_digit()) return false;
      int power = *at++ - '0';
      if (is_digit()) power = power * 10 + (*at++ - '0');
      decimals -= sign * power;
    }
    if (length && digits <= 15 && decimals >= 0 && decimals <= 22) {
      *length = double(mantissa) / kPowers[decimals];
    } else if (length) {
#if defined(__cpp_lib_to_chars)
      if (std::from_chars(start, at, *length).ptr != at) return false;
#else
      char* stop;
      *length = std::strtod(start, &stop);
      if (stop != at) return false;  // a locale with a decimal comma
#endif
    }
    return skip_blanks();
  }

  const Names& names_;
  const int taxa_;
  const char* end_;
  int stamp_ = 0;
  std::vector<int> seen_, pending_, opened_;
};

}  // namespace

EXPORT void* names_new(const char* text, const int64_t* ends, const int32_t* taxa, int count) {
  return new Names(text, ends, taxa, count);
}
EXPORT void names_free(void* names) { delete static_cast<Names*>(names); }

// Returns the number of trees read. `spans` gets each one's start and end in the text.
EXPORT int64_t scan_trees(const void* names, int taxa, int nexus, const char* text, int64_t start, int64_t end,
                   int64_t most, int32_t* children, double* lengths, bool* collapsed, int64_t* spans) {
  Scanner scanner(*static_cast<const Names*>(names), taxa, text + start, text + end);
  int64_t count = 0;
  for (; count < most && scanner.skip_blanks() && scanner.at < text + end; ++count) {
    spans[2 * count] = scanner.at - text;
    if (nexus && !scanner.skip_heading()) break;
    if (!scanner.tree(children + count * 2 * (taxa - 1), lengths ? lengths + count * (2 * taxa - 1) : nullptr,
                      collapsed + count * (taxa - 1)))
      break;
    spans[2 * count + 1] = scanner.at - text;
  }
  return count;
}

EXPORT int64_t count_line_ends(const char* text, int64_t end) {
  int64_t count = 0;
  for (const char* at = text; (at = static_cast<const char*>(std::memchr(at, '\n', text + end - at))); ++at) ++count;
  return count;
}
