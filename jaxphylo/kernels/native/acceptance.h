// The one place where native and CUDA sweeps accept a proposal: the twin of posterior/turn.py.
#pragma once

#include "call.h"

namespace jaxphylo {

// The rise in log-likelihood. Each part's total is a whole number and a remainder.
template <class T>
T gain_between(const T* proposed, const T* current, int parts) {
  T gain = 0;
  EACH(part, parts) gain += (proposed[2 * part] - current[2 * part]) + (proposed[2 * part + 1] - current[2 * part + 1]);
  return gain;
}

// `log_ratio` comes in as that of the priors times the Hastings ratio, and gets the likelihood's term.
template <class Ratio, class T>
bool metropolis_hastings(Ratio& log_ratio, T gain, T beta, T u) {
  log_ratio = std::isfinite(gain) ? log_ratio + beta * gain : -INFINITY;
  return std::log(u) < log_ratio;
}

// A sweep's last three results: the fields of `Outcome` in posterior/state.py.
template <class T>
void note_outcome(const Array* outcome, int generation, int counter, bool tried, bool accepted, T log_ratio) {
  int32_t* counts = outcome[0].as<int32_t>() + counter;
  counts[0] += tried, counts[outcome[0].dim(1)] += accepted;
  outcome[1].as<bool>()[generation] = accepted, outcome[2].as<T>()[generation] = log_ratio;
}

}  // namespace jaxphylo
