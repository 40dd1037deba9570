// A whole tree's sites go in spans, whose bounds depend on the data alone. Threads take a span each,
// and the spans' results are added in order.
#pragma once
#include "messages.h"

namespace jaxphylo {

constexpr int kLongestSpan = 2048;

template <class T>
struct Spans {
  explicit Spans(const Sites<T>& sites) : sites(sites) {
    const int longest = sites.states > 4 ? kLongestSpan / 4 : kLongestSpan;
    count = std::max((sites.count + longest - 1) / longest, 1);
    size = ((sites.count + count - 1) / count + 15) / 16 * 16;
  }

  Sites<T> operator[](int span) const {
    Sites<T> own = sites;
    const int first = span * size;
    own.codes += first, own.weights += first, own.count = std::clamp(sites.count - first, 0, size);
    if (own.soft) own.soft += first;
    if (own.invariant) own.invariant += first;
    return own;
  }

  const Sites<T>& sites;
  int count, size;
};

// A rooted tree as the kernels take it, with its inner nodes in the `order` of `depth_first`.
template <class T>
struct Branches {
  const int32_t* children;
  const int* order;
  const T* matrices;  // [branches, categories, states, states]
  const T* rates;     // each category's rate matrix, for derivatives by length
  const T* direction;  // if given, each result is replaced by its derivative along these changes of length
};

// Where a span's results go. Null is for those that are not wanted, and the sums start at 0.
template <class T>
struct SpanResults {
  T* site_logs;
  T *by_length, *by_matrix, *by_root;  // sums over sites
  T *by_invariant, *by_tips;
};

// Gives the log-likelihood through site repeats, and returns false where they would not pay.
template <class T>
bool prune_with_repeats(const Sites<T>&, const Branches<T>&, const SpanResults<T>&, double& total);

}  // namespace jaxphylo
