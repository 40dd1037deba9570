// One block of a chain's sites.
#pragma once

#include "exact_sum.h"
#include "messages.h"

namespace jaxphylo {

template <class T>
struct Block {
  using S = Simd<T>;
  static constexpr int L = S::kLanes;

  // `stored` is [inner nodes, room], and may be null.
  Block(const Array* in, const Array* stored)
      : sites(in, in[kDecay].dim(1) == 1), projectors(in[kProjectors].as<T>()), series(in[kSeries].as<T>()),
        messages(stored ? stored->as<T>() : nullptr), room(stored ? stored->dims[1] : 0), modes(in[kDecay].dim(1)),
        terms(in[kSeries].dim(0)), part(*in[kPart].as<int32_t>()), rates_in_class(sites.categories * modes / in[kProjectors].dim(0)),
        spectra(in[kSpectra].dim(0) ? in[kSpectra].as<T>() : nullptr), given_decay_(in[kDecay].as<T>()) {
    together = rates_in_class < sites.categories ? 1 : sites.categories;
    chunk = spectra ? 1 : 1 << (31 - __builtin_clz(std::max(450 / ((sites.states + 1) * together), 2)));
    const int probes = in[kProbes].dim(0);
    if (!probes) return;
    factors = in[kProbes].as<T>();
    if (factors[0] < 0) constant_sites = std::min(probes, sites.count);
    else variable_only = true, first_site = probes / L * L;
    EACH(site, sites.count) weight += sites.weights[site];
  }

  size_t table_size() const { return size_t(sites.categories) * sites.states * sites.width; }
  size_t rates_size() const { return size_t(sites.categories) * sites.states * sites.states; }
  // Under a uniform model one number for each category stands for its matrix: see `changes`.
  size_t matrices_size() const { return is_uniform() ? whole_lines(sites.categories) : rates_size(); }
  bool is_uniform() const { return sites.uniform && !sites.soft; }
  size_t workspace_size() const {
    return whole_lines(sites.taxa * table_size()) + whole_lines(sites.categories * modes) + whole_lines(sites.taxa) +
           whole_lines(variable_only * sites.taxa * matrices_size()) + whole_lines(rates_size());
  }

  // Returns the end of what it takes.
  T* take_workspace(T* space) {
    const auto take = [&](size_t count) { return (space += whole_lines(count)) - whole_lines(count); };
    tip_tables = take(sites.taxa * table_size()), decay = take(sites.categories * modes);
    std::fill(std::copy_n(given_decay_, sites.categories * modes, decay), space, T(0));
    tabulated_lengths = take(sites.taxa), tip_matrices = take(variable_only * sites.taxa * matrices_size());
    std::fill_n(tabulated_lengths, sites.taxa, NAN);
    *(rates = take(rates_size())) = NAN;
    return space;
  }

  // Gives expm1(decay t) for each category and mode. Under a uniform model, P x = x + that (x - the mean of x).
  INLINE void changes(T length, T* to, int first, int last) const {
    for (int i = 0; i < (last - first) * modes; i += L) S::store(to + i, S::expm1(S::load(decay + first * modes + i) * length));
  }

  // P(t) by its series, for one category.
  template <int K>
  INLINE void by_series(T x, T reach, T* __restrict p) const {
    const int size = K ? K * K : sites.states * sites.states;
    const T damping = std::exp(-x), y = x / reach, square = y * y;
    if (size < L / 2 + 1) {
      std::fill_n(p, size, T(0));
      for (int m = terms; m--;) EACH(i, size) p[i] = p[i] * y + series[m * size + i];
      EACH(i, size) p[i] *= damping;
      return;
    }
    // Even and odd terms go side by side. A vector may reach into the next term, but not beyond the last.
    for (int next = 0; next < size; next += L) {
      const int i = std::max(std::min(next, size - L), 0);
      typename S::Vec even = {}, odd = {};
      if (size >= L) even = S::load(series + (terms - 1) * size + i);
      else EACH(j, size) even[j] = series[(terms - 1) * size + j];
      int m = terms - 1;
      if (m % 2) odd = even, even = S::load(series + --m * size + i);
      for (; m; m -= 2) odd = odd * square + S::load(series + (m - 1) * size + i), even = even * square + S::load(series + (m - 2) * size + i);
      even = (odd * y + even) * damping;
      std::memcpy(p + i, &even, std::min(size, L) * sizeof(T));
    }
  }

  // P(t) for each category, or what stands for it.
  template <int K>
  INLINE void transitions(T length, T* p) const { is_uniform() ? changes(length, p, 0, sites.categories) : whole_matrices<K>(length, p); }

  template <int K>
  void whole_matrices(T length, T* __restrict p) const {
    const int k = K ? K : sites.states;
    const T reach = std::min(T(k * k) / 8, T(32));
    constexpr int kAtOnce = 16;  // categories
    T by_mode[kAtOnce * (K ? K : kMostStates) + L];
    const T* projectors = this->projectors;
    for (int c = 0, known = 0, class_end = rates_in_class; c < sites.categories; ++c, p += k * k) {
      if (c == class_end) projectors += modes * k * k, class_end += rates_in_class;
      if (const T x = -decay[c * modes] * length; terms && x < reach) {
        by_series<K>(x, reach, p);
        continue;
      }
      if (const int first = c & -kAtOnce; c >= known) changes(length, by_mode, first, known = std::min(first + kAtOnce, sites.categories));
      const T* const own = by_mode + c % kAtOnce * modes;
      if (k * k < L) {
        EACH(i, k * k) p[i] = own[0] * projectors[i];
        EACH(m, modes - 1) EACH(i, k * k) p[i] += own[m + 1] * projectors[(m + 1) * k * k + i];
      }
      for (int next = 0; k * k >= L && next < k * k; next += L) {
        const int i = std::min(next, k * k - L);  // the last vector overlaps the one before
        typename S::Vec sum = own[0] * S::load(projectors + i);
        EACH(m, modes - 1) sum += own[m + 1] * S::load(projectors + (m + 1) * k * k + i);
        S::store(p + i, sum);
      }
      EACH(s, k) p[s * k + s] += 1;
      EACH(i, k * k) p[i] = p[i] < 0 ? 0 : p[i];
    }
  }

  // Fills `rates` with Q for each category, the first time that it is needed.
  void need_rates() const {
    if (!std::isnan(*rates)) return;
    const int size = sites.states * sites.states;
    std::fill_n(rates, rates_size(), T(0));
    EACH(c, sites.categories) EACH(m, modes) EACH(i, size) rates[c * size + i] += decay[c * modes + m] * projectors[(c / rates_in_class * modes + m) * size + i];
  }

  Sites<T> sites;
  const T *projectors, *series;
  T *messages, *decay, *tip_tables, *tip_matrices, *tabulated_lengths, *rates;
  size_t room;
  int modes, terms, part;
  int rates_in_class;  // the categories that share their projectors
  const T* spectra;    // if each site has a process of its own. `decay` then holds the categories' rates
  int together;  // the categories that go through a plan together. A mixture's go singly, or their tables would leave the cache
  int chunk;  // the vectors of sites that go through a plan together: about 320 of a message, and a power of two
  // Under +ASC the first sites are constant patterns, to be taken from 1 with these factors.
  const T* factors = nullptr;
  int constant_sites = 0;
  // Or they are variable ones, and are skipped, since constant_patterns.h has a cheaper way.
  bool variable_only = false;
  int first_site = 0;
  double weight = 0;

 private:
  static size_t whole_lines(size_t count) { return (count + 15) / 16 * 16; }
  const T* given_decay_;
};

// Sites are added in floating point within a grain, and grains exactly. Work is divided between grains.
// SITE_GRAIN in kernels/inputs.py is a multiple of each.
constexpr int grain_of(int states) { return states > 4 ? 64 : 256; }
using Sums = std::array<ExactSum, 3>;  // as in a Score

// Fills the tips' tables, and `matrices` with those of each step. It needs room for one more.
template <class T>
void prepare_block(const Block<T>&, const Plan<T>&, bool with_derivatives, T* matrices);

// Adds the sites from `first` up to `last`. Under +ASC they must be all of the block's.
template <class T>
void score_sites(const Block<T>&, const Plan<T>&, bool with_derivatives, const T* matrices, int first, int last, Sums&);

// Gives each part's score.
template <class T>
void score_parts(const std::vector<Block<T>>&, const Plan<T>&, bool with_derivatives, std::vector<Score>&);

}  // namespace jaxphylo
