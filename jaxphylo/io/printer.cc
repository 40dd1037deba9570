// Spells trees and rows of numbers, byte for byte as their twins in printer.py do.
#include <charconv>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "../kernels/native/export.h"
#include "powers.h"

namespace {

using jaxphylo::kExactPowers;

char* put(char* out, const char* text) { return std::strcpy(out, text) + std::strlen(text); }
char* put_whole(char* out, int64_t number) { return std::to_chars(out, out + 20, number).ptr; }

struct Decimal {
  int digits, exponent;  // seven digits, with the point after the first
};

Decimal rounded(double positive) {
  int exponent = int(std::floor(std::ilogb(positive) * 0.30102999566398));  // right, or one short
  if (exponent > -16 && exponent < 27) {
    const auto scaled = [&] {
      return exponent <= 6 ? positive * kExactPowers[6 - exponent] : positive / kExactPowers[exponent - 6];
    };
    exponent += scaled() >= 1e7;
    const int digits = int(scaled() + 0.5);
    if (std::fabs(scaled() - digits) < 0.499999)  // nearer a tie, the scaling's own rounding could decide
      return digits == 10000000 ? Decimal{1000000, exponent + 1} : Decimal{digits, exponent};
  }
  char text[32];
  std::snprintf(text, sizeof text, "%.6e", positive);
  const char* mark = std::strrchr(text, 'e');  // the locale chooses the point, so it is passed over
  return {(text[0] - '0') * 1000000 + std::atoi(mark - 6), std::atoi(mark + 1)};
}

// As "%.6e".
char* put_scientific(char* out, double number) {
  if (std::isnan(number)) return put(out, "nan");
  if (std::signbit(number)) *out++ = '-';
  if (std::isinf(number)) return put(out, "inf");
  auto [digits, exponent] = number ? rounded(std::fabs(number)) : Decimal{0, 0};
  for (int place = 7; place > 1; --place, digits /= 10) out[place] = '0' + digits % 10;
  out[0] = '0' + digits, out[1] = '.', out[8] = 'e', out[9] = exponent < 0 ? '-' : '+', out[10] = '0';
  return put_whole(out + 10 + (std::abs(exponent) < 10), std::abs(exponent));
}

}  // namespace

// Each function returns the number of bytes written.
EXPORT int64_t print_rows(const double* values, int64_t rows, int width, int64_t first, int64_t step, int whole,
                          char* text) {
  char* out = text;
  for (int64_t row = 0; row < rows; ++row) {
    out = put_whole(out, first + row * step);
    for (int column = 0; column < width; ++column, ++values) {
      *out++ = '\t';
      out = whole ? put_whole(out, int64_t(*values)) : put_scientific(out, *values);
    }
    *out++ = '\n';
  }
  return out - text;
}

// `tops` has the `width` children of each root. Returns -1 if the arrays do not hold trees.
EXPORT int64_t print_trees(const int32_t* children, const int32_t* tops, const double* lengths, int64_t count,
                           int taxa, int width, char* text) {
  const int branches = 2 * taxa - width;
  char* out = text;
  std::vector<int> waiting;  // a node to start, or the complement of one to close
  for (; count--; children += 2 * (taxa - 1), tops += width, lengths += branches) {
    int started = 0;
    const auto open = [&](const int32_t* below, int size) {
      *out++ = '(';
      for (int i = size; i--;) {
        if (below[i] < 0 || below[i] >= branches || ++started > branches) return false;
        waiting.push_back(below[i]);
      }
      return true;
    };
    if (!open(tops, width)) return -1;
    while (!waiting.empty()) {
      int node = waiting.back();
      waiting.pop_back();
      if (node >= taxa) {
        waiting.push_back(~node);
        if (!open(children + 2 * (node - taxa), 2)) return -1;
        continue;
      }
      if (node < 0) out[-1] = ')', node = ~node;
      else out = put_whole(out, node + 1);
      *out++ = ':';
      out = put_scientific(out, lengths[node]);
      *out++ = ',';
    }
    out = put(out - 1, ");\n");
  }
  return out - text;
}
