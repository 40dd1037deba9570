// What a chain asks of a block of its sites, on any processor.
#pragma once
#include "standard.h"

namespace jaxphylo {

constexpr int kMostStates = 64, kAminoAcids = 20;
// The sites whose spectra lie together, and the rows of those, as in kernels/inputs.py.
constexpr int kSpectraGroup = 16;
enum { kRoots, kInverseRoots, kValues, kVectors };
constexpr int kSiteInputs = 7;
// Below this, rounding decides a chance that is left over from 1.
template <class T>
constexpr double kLeastChance = sizeof(T) == 4 ? 1e-4 : 1e-11;

// A node's message is its partial likelihood, sent along the branch that leads towards the root.
struct Place {
  enum Kind { kTip, kStored, kTemporary } kind;
  int index;
};

// One plan serves every block.
template <class T>
struct Plan {
  struct Step {
    Place from[2], to;
    T length;
  };
  std::vector<Step> steps;
  Place root[3];
  int temporaries;
  const T* tip_lengths;
};

// A log-likelihood, and its derivatives by the length of the root's last branch.
struct Score {
  double value, slope, second_derivative;
};

// As a whole number and a remainder, which keeps float32 differences accurate.
template <class T>
void write_total(double total, T* pair) {
  pair[0] = T(std::nearbyint(total));
  pair[1] = std::isfinite(total) ? T(total - pair[0]) : 0;
}

// A stack's inputs are those of Sites and then these, each with an axis of blocks in front.
enum { kDecay = kSiteInputs, kProjectors, kSeries, kProbes, kPart, kSpectra, kBlockInputs };

}  // namespace jaxphylo
