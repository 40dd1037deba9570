// Scans ordinary Newick statements into index arrays. It stops at the first statement that it does
// not fully understand; newick.py then reads that one, or says what is wrong with it.
#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "../kernels/native/export.h"
#include "bare_trees.h"
#include "powers.h"

using namespace jaxphylo;

namespace {

struct Delimiters {
  bool is[256] = {};
  constexpr Delimiters() {
    for (int c = 0; c <= ' '; ++c) is[c] = true;
    for (char c : "(),:;[]") is[int(c)] = true;
  }
};
constexpr Delimiters kDelimiters;

// Returns how many of the next kHeadBytes bytes are sure to be no delimiters.
inline int plain_bytes(const char* text) {
  uint64_t found = 1ull << kHeadBytes;
  for (size_t half = 0; half < kHeadBytes; half += 16) {
    const Bytes c = bytes_at(text + half);
    found |= bits_of((c <= ',') | ((c | 1) == ';') | (c == '[') | (c == ']')) << half;
  }
  return __builtin_ctzll(found);
}

// The text has a NUL at or after `end`, and no loop here passes one.
class Scanner {
 public:
  Scanner(const Names& names, int taxa, const char* start, const char* end)
      : at(start), names_(names), taxa_(taxa), end_(end), bare_(names, taxa), seen_(taxa), pending_(taxa + 1), opened_(taxa + 1) {}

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
    if (!lengths && misses_ < kMostMisses && at < end_) {
      if (const char* after = bare_.read(at, end_, children, collapsed)) return misses_ = 0, at = after, true;
      ++misses_;
    }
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
      *length = double(mantissa) / kExactPowers[decimals];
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
  BareTrees bare_;
  static constexpr int kMostMisses = 4;  // in a row, after which the file is taken for another kind
  int stamp_ = 0, misses_ = 0;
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
