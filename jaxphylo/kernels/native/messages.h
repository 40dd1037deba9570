// Sending a block of partial likelihoods along a branch: the inner loop of every likelihood kernel.
#pragma once

#include "call.h"
#include "lookup.h"
#include "plan.h"
#include "simd.h"

namespace jaxphylo {

// Vectors of sites that go through the whole tree together. Longer blocks spread each node's
// bookkeeping, for as long as they fit the cache. The gradient keeps more of them there.
constexpr int kLongestBlock = 32;
constexpr int block_length(int states, bool for_gradient) {
  if (states < 1 || states > 4) return kVectorBytes < 64 ? 16 : 8;
  return for_gradient ? 16 : kLongestBlock;
}

// Bits of `options`, mirrored in compiled/likelihood.py.
constexpr int kEqualInput = 1, kFullGradient = 2;

// The first inputs of every likelihood kernel.
template <class T>
struct Sites {
  explicit Sites(const Call& call) : Sites(call.in, call.options & kEqualInput) {}
  Sites(const Array* in, bool equal_input)
      : codes(in[0].as<uint8_t>()), soft(in[0].item_bytes > 1 ? in[0].as<T>() : nullptr), alphabet(in[1].as<T>()),
        spans(in[2].as<int32_t>()), weights(in[3].as<T>()), invariant(in[4].dim(0) ? in[4].as<T>() : nullptr),
        root(in[5].as<T>()), taxa(in[0].dim(0)), stride(in[3].dim(0)),
        count((std::clamp(*in[6].as<int32_t>(), 0, stride / 16 * 16) + Simd<T>::kLanes - 1) & -Simd<T>::kLanes), categories(in[5].dim(0)), states(in[5].dim(1)),
        width(in[1].dim(1)), equal_input(equal_input),
        uniform(equal_input && root[0] > 0) {
    EACH(c, categories) uniform = uniform && std::equal(root + c * states + 1, root + (c + 1) * states, root + c * states);
  }

  const uint8_t* codes;  // [taxa, sites]
  const T* soft;         // [taxa, states, sites], in place of codes
  const T* alphabet;     // [states, width]: the states that each code allows
  const int32_t* spans;  // [taxa]: one more than a taxon's highest code
  const T* weights;      // [sites]
  const T* invariant;    // [sites], added to the likelihood; may be null
  const T* root;         // [categories, states]
  int taxa, stride, count, categories, states, width;  // the sites after `count` are padding
  bool equal_input;  // every matrix is a multiple of the identity plus identical rows
  bool uniform;      // and the frequencies are equal too
};

// K is the number of states, or 0 where it is known only at run time.
template <class T, int K>
struct Messages {
  using S = Simd<T>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  static constexpr int L = S::kLanes, kRoom = K ? K : kMostStates;
  static constexpr bool kInRegisters = K > 0 && K <= 6;

  struct View {
    const T* data;
    ptrdiff_t state_step, vector_step;
  };
  static INLINE int states(int k) { return K ? K : k; }
  static INLINE View packed(const T* data, int k) { return {data, L, states(k) * L}; }

  // Calls sink(v, P x) for each vector v of the block, or sink(v, P' x) if kTransposed.
  template <bool kTransposed = false, class Sink>
  static INLINE void through(const T* p, bool equal_input, View x, int count, int states_, Sink sink) {
    const int k = states(states_);
    Vec in[kRoom], out[kRoom];
    if (equal_input) {
      Vec column[kRoom];
      EACH(j, k) column[j] = S::all(p[(j ? 0 : k) + j]);
      const Vec stay = S::all(p[0] - p[k]);
      for (int v = 0; v < count; ++v, x.data += x.vector_step) {
        EACH(j, k) in[j] = S::load(x.data + j * x.state_step);
        Vec mixed = kTransposed ? in[0] : column[0] * in[0];
        EACH(j, k - 1) mixed += kTransposed ? in[j + 1] : column[j + 1] * in[j + 1];
        EACH(s, k) out[s] = stay * in[s] + (kTransposed ? column[s] * mixed : mixed);
        sink(v, out);
      }
      return;
    }
    T local[kInRegisters ? K * K : 1];
    if constexpr (kInRegisters) p = static_cast<const T*>(std::memcpy(local, p, sizeof local));
    const int row = kTransposed ? 1 : k, column = kTransposed ? k : 1;
    if constexpr (!kInRegisters) {
      // Five rows of two vectors keep their sums in registers. The last rows overlap those before.
      constexpr int kRows = 5;
      for (int v = 0; k >= kRows && v < count; v += 2) {
        const T *const one = x.data + v * x.vector_step, *const other = v + 1 < count ? one + x.vector_step : one;
        Vec both[2][kRoom];
        for (int next = 0; next < k; next += kRows) {
          const int top = std::min(next, k - kRows);
          Vec sums[2][kRows] = {};
#pragma GCC unroll 4
          EACH(j, k) {
            const Vec a = S::load(one + j * x.state_step), b = S::load(other + j * x.state_step);
            EACH(s, kRows) {
              const Vec entry = S::all(p[(top + s) * row + j * column]);
              sums[0][s] += entry * a, sums[1][s] += entry * b;
            }
          }
          EACH(s, kRows) both[0][top + s] = sums[0][s], both[1][top + s] = sums[1][s];
        }
        EACH(i, std::min(2, count - v)) sink(v + i, both[i]);
      }
      if (k >= kRows) return;
    }
    for (int v = 0; v < count; ++v, x.data += x.vector_step) {
      const Vec first = S::load(x.data);
      EACH(s, k) out[s] = p[s * row] * first;
      for (int j = 1; j < k; ++j) {
        const Vec next = S::load(x.data + j * x.state_step);
        EACH(s, k) out[s] += p[s * row + j * column] * next;
      }
      sink(v, out);
    }
  }

  // A tip's table holds the message that each of its codes sends, laid out as lookup.h says.
  static constexpr bool kQuick = K == 4 && S::kPermutes, kByCode = kQuick && Lookup<T>::kByCode;
  static int table_width(int span) { return kByCode ? span : (span + L - 1) / L * L; }

  // With `rates`, it also tabulates the messages' derivatives by branch length.
  static void tabulate(const T* p, const Sites<T>& sites, int tip, T* table, const T* rates = nullptr,
                       T* slopes = nullptr) {
    const int k = states(sites.states), span = sites.spans[tip], width = table_width(span);
    const auto put = [=](T* to, int v, const Vec* m) INLINE_LAMBDA {
      if constexpr (kByCode) EACH(lane, std::min(L, span - v * L)) EACH(s, 4) to[4 * (v * L + lane) + s] = m[s][lane];
      else EACH(s, k) S::store(to + s * width + v * L, m[s]);
    };
    through(p, false, {sites.alphabet, sites.width, L}, (span + L - 1) / L, k, [&](int v, const Vec* m) INLINE_LAMBDA {
      put(table, v, m);
      if (rates)
        through(rates, false, packed((const T*)m, k), 1, k, [&](int, const Vec* d) INLINE_LAMBDA { put(slopes, v, d); });
    });
  }

  template <bool kAlphabet = false, class Sink>
  static INLINE void look_up(const T* table, const Sites<T>& sites, int tip, int first, int count, Sink sink) {
    const int k = states(sites.states), span = sites.spans[tip], width = kAlphabet ? sites.width : table_width(span);
    const uint8_t* codes = sites.codes + size_t(tip) * sites.stride + first * L;
    Vec out[kRoom];
    if constexpr (kQuick && !(kAlphabet && kByCode)) {
      if (Lookup<T>::serves(span)) {
        const Lookup<T> lookup(table, width);
        for (int v = 0; v < count; ++v) lookup(codes + v * L, out), sink(v, out);
        return;
      }
    }
    if constexpr (S::kPermutes) {
      if (span <= 2 * L) {
        Vec low[kRoom], high[kRoom];
        EACH(s, k) low[s] = S::load(table + s * width);
        if (span <= L) {
          for (int v = 0; v < count; ++v) {
            const Ints at = S::indices(codes + v * L);
            EACH(s, k) out[s] = S::pick(low[s], at);
            sink(v, out);
          }
          return;
        }
        EACH(s, k) high[s] = S::load(table + s * width + L);
        for (int v = 0; v < count; ++v) {
          const Ints at = S::indices(codes + v * L);
          EACH(s, k) out[s] = S::pick(low[s], high[s], at);
          sink(v, out);
        }
        return;
      }
      if (span <= 4 * L && K == kAminoAcids) {
        for (int v = 0; v < count; ++v) {
          const Ints at = S::indices(codes + v * L), within = at & (2 * L - 1);
          EACH(s, k) {
            const T* const row = table + s * width;
            const Vec high = span <= 3 * L ? S::pick(S::load(row + 2 * L), within) : S::pick(S::load(row + 2 * L), S::load(row + 3 * L), within);
            out[s] = at < 2 * L ? S::pick(S::load(row), S::load(row + L), within) : high;
          }
          sink(v, out);
        }
        return;
      }
    }
    for (int v = 0; v < count; ++v) {
      EACH(s, k) {
        Vec entries = {};
        for (int lane = 0; lane < L; ++lane) entries[lane] = table[s * width + codes[v * L + lane]];
        out[s] = entries;
      }
      sink(v, out);
    }
  }

  // A large tree's codes, tables and matrices overflow the cache, and no hardware can guess the next.
  static constexpr int kFetchAhead = 2;
  static bool should_fetch(const Sites<T>& sites, size_t tables) {
    return tables * sites.categories * sites.states * table_width(5) * sizeof(T) > 128 << 10;
  }
  static INLINE void fetch(const void* start, size_t bytes) {
    for (size_t at = 0; at < std::min<size_t>(bytes, 512); at += 64) __builtin_prefetch((const char*)start + at);
  }
  static INLINE void fetch_tip(const T* table, const Sites<T>& sites, int tip, int first, int count) {
    fetch(sites.codes + size_t(tip) * sites.stride + first * L, count * L + 1);
    fetch(table, states(sites.states) * table_width(5) * sizeof(T));
  }

  static INLINE View soft_tip(const Sites<T>& sites, int tip, int first) {
    return {sites.soft + size_t(tip) * sites.states * sites.stride + first * L, sites.stride, L};
  }

  // Returns the exponent of `size`, and gives the power of two that undoes it.
  static INLINE Ints scale_of(Vec size, Vec& factor) {
    const Ints bits = (Ints)size & (Ints)S::all(INFINITY);
    factor = (Vec)(2 * (Ints)S::all(1) - bits);
    return (bits >> S::kMantissaBits) - S::kBias;
  }

  // Divides x by the power of two that brings its largest state into [1, 2); returns the exponent.
  static INLINE Ints normalise(Vec* x, int k) {
    Vec largest = x[0];
    if constexpr (K == 4) largest = S::max(S::max(x[0], x[1]), S::max(x[2], x[3]));
    else EACH(s, states(k) - 1) largest = S::max(largest, x[s + 1]);
    Vec factor;
    const Ints exponent = scale_of(largest, factor);
    EACH(s, states(k)) x[s] *= factor;
    return exponent;
  }

  // Rescaling costs a third of a step, so it waits until this lower bound on a node's largest
  // state, relative to its children's, says that underflow is in reach.
  static constexpr T kRescaleBelow = S::kSingle ? 0x1p-30 : 0x1p-300;
  static T shrinkage(const T* left, const T* right, bool equal_input, int states_) {
    const int k = states(states_);
    T least[2], diagonal[2];
    for (int side = 0; side < 2; ++side) {
      const T* p = side ? right : left;
      least[side] = diagonal[side] = 1;
      EACH(i, equal_input ? 2 * k : k * k) least[side] = std::min(least[side], p[i]);
      EACH(s, k) diagonal[side] = std::min(diagonal[side], p[s * k + s]);
    }
    return std::max(least[0] * diagonal[1], least[1] * diagonal[0]);
  }
};

// Adds up the categories of each site, then the sites' logarithms.
template <class T>
class SiteSum {
  using S = Simd<T>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  static constexpr int L = S::kLanes, kNothing = -(1 << 29);

 public:
  // A site's likelihood is value * 2^exponent.
  Vec value[kLongestBlock];
  Ints exponent[kLongestBlock];

  INLINE void add(int v, Vec term, Ints scale, bool first) {
    if (first) {
      value[v] = term, exponent[v] = scale;
      return;
    }
    Vec sum = value[v];
    const Ints old = reduce(sum, exponent[v]), now = reduce(term, scale), top = S::max(old, now);
    value[v] = sum * S::power_or_zero(old - top) + term * S::power_or_zero(now - top);
    exponent[v] = top;
  }

  void finish_block(const Sites<T>& sites, int first, int count, T* site_logs) {
    Vec logs = {}, powers = {};
    for (int v = 0; v < count; ++v) {
      const int at = (first + v) * L;
      if (sites.invariant) add(v, S::load(sites.invariant + at), Ints{}, false);
      const Ints shift = S::exponent(value[v] * T(1.4142135623730951));
      const Vec x = value[v] *= S::power(-shift);
      const Vec power = __builtin_convertvector(exponent[v] += shift, Vec);
      const Vec log = x == 0 ? S::all(-std::numeric_limits<T>::infinity()) : S::log_near_one(x);
      const Vec weight = S::load(sites.weights + at);
      logs += weight == 0 ? Vec{} : weight * log;
      powers += weight * power;
      if (site_logs) S::store(site_logs + at, log + power * T(kLogTwo));
    }
    total_ += S::sum(logs) + kLogTwo * S::sum(powers);
  }

  double total() const { return total_; }

  // After `finish_block`: x * 2^scale / likelihood, and 0 at a site that is impossible.
  INLINE Vec over_likelihood(Vec x, int v, Ints scale) const {
    const Ints lift = -S::max(exponent[v] - scale, Ints{} - (S::kBias - 24));
    return value[v] == 0 ? Vec{} : x * S::power_or_zero(lift) / value[v];
  }
  INLINE Vec share(const Sites<T>& sites, int first, int v, Ints scale) const {
    return over_likelihood(S::load(sites.weights + (first + v) * L), v, scale);
  }

 private:
  static constexpr double kLogTwo = 0.6931471805599453;
  static INLINE Ints reduce(Vec& x, Ints scale) {
    const Ints shift = S::exponent(x);
    x *= S::power(-shift);
    return x == 0 ? Ints{} + kNothing : scale + shift;
  }
  double total_ = 0;
};

// Calls body(K) with the number of states as a constant, or with 0 where it has no code of its own.
template <class Body>
bool by_state_count(int states, Body body) {
  switch (states) {
    case 2: return body(std::integral_constant<int, 2>{});
    case 4: return body(std::integral_constant<int, 4>{});
    case 20: return body(std::integral_constant<int, 20>{});
    default: return states <= kMostStates && body(std::integral_constant<int, 0>{});
  }
}

// Calls Body<T, K>::run(call) for the call's precision and number of states.
template <template <class, int> class Body>
bool by_type_and_states(const Call& call) {
  return by_state_count(call.in[5].dim(1), [&](auto k) {
    return call.in[5].item_bytes == 4 ? Body<float, k.value>::run(call) : Body<double, k.value>::run(call);
  });
}

}  // namespace jaxphylo
