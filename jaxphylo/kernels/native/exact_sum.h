// Sums that come out the same in any order, so under any division of the sites.
#pragma once
#include "standard.h"

namespace jaxphylo {

// Each term is cut at three fixed binary places, and pieces of one size add without rounding (after
// Demmel & Nguyen 2013). That holds for 2^17 terms, whose sum is below 2^73.
struct ExactSum {
  double pieces[3];

  void operator+=(double term) {
    if (!std::isfinite(term)) return void(pieces[0] += term);
    for (int i = 0; i < 3; ++i) {
      const double rounder = i == 0 ? 0x1.8p74 : i == 1 ? 0x1.8p38 : 0x1.8p2, piece = (term + rounder) - rounder;
      pieces[i] += piece, term -= piece;
    }
  }
  void operator+=(const ExactSum& other) {
    for (int i = 0; i < 3; ++i) pieces[i] += other.pieces[i];
  }
  double total() const { return (pieces[0] + pieces[1]) + pieces[2]; }
};

}  // namespace jaxphylo
