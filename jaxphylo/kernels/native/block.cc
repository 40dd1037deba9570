// Carries out a plan on one block, a chunk of sites at a time, so that temporaries stay in cache.
#include "block.h"

#include "constant_patterns.h"
#include "scratch.h"
#include "sitewise_steps.h"

namespace jaxphylo {
namespace {

template <class T>
Score log_of(Score chance) {
  const double slope = chance.slope / chance.value;
  return {chance.value > kLeastChance<T> ? std::log(chance.value) : NAN, slope, chance.second_derivative / chance.value - slope * slope};
}

// A chunk of a message is [categories, vectors, states + 1 (the exponent), lanes].
template <class T, int K>
class Scorer {
  using M = Messages<T, K>;
  using S = Simd<T>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  static constexpr int L = S::kLanes, kNothing = -(1 << 29);
  static constexpr bool kReadsCodes = M::kInRegisters && S::kPermutes;

 public:
  Scorer(const Block<T>& block, const Plan<T>& plan)
      : block_(block), plan_(plan), sites_(block.sites), categories_(sites_.categories),
        chunk_(block.chunk), chunk_size_(size_t(chunk_) * block.together * (k() + 1) * L) {}

  void prepare(bool with_derivatives, T* matrices) const {
    if (is_sitewise()) return;
    const size_t size = block_.matrices_size(), steps = plan_.steps.size();
    T* const spare = matrices + steps * size;
    for (size_t i = 0; i < steps; ++i) {
      block_.template transitions<K>(plan_.steps[i].length, matrices + i * size);
      for (Place from : plan_.steps[i].from) tabulate(from, spare);
    }
    for (Place from : plan_.root) tabulate(from, spare);
    if (with_derivatives) block_.need_rates();
  }

  void run(bool with_derivatives, const T* matrices, int first, int last, Sums& sums) {
    static thread_local Scratch<T> work_space;
    const size_t size = block_.matrices_size(), steps = plan_.steps.size();
    const T* const rates = with_derivatives ? block_.rates : nullptr;
    const size_t messages = (plan_.temporaries + kSpares) * chunk_size_;
    work_ = work_space.reserve(messages + size_t(4 * L) * categories_ * chunk_), terms_ = work_ + messages, last_ = last;
    Score chance{1, 0, 0};
    for (first_ = first / L; first_ < last / L; first_ += chunk_) {
      count_ = std::min(chunk_, last / L - first_);
      for (low_ = 0; (high_ = low_ + block_.together) <= categories_; low_ = high_) {
        for (size_t i = 0; i < steps; ++i) send(plan_.steps[i], matrices + i * size);
        with_derivatives ? meet<3>(rates) : meet<1>(nullptr);
      }
      with_derivatives ? add_up<3>(sums, chance) : add_up<1>(sums, chance);
    }
    if (!block_.factors) return;
    const Score variable = !block_.variable_only ? log_of<T>(chance)
                           : block_.is_uniform() ? log_of<double>(uniformly_variable(block_, plan_, matrices))
                                                 : log_of<double>(ConstantPatterns<T, K>(block_, plan_).variable(matrices, rates));
    sums[0] += -block_.weight * variable.value;
    if (with_derivatives) sums[1] += -block_.weight * variable.slope, sums[2] += -block_.weight * variable.second_derivative;
  }

 private:
  static constexpr int kSpares = M::kInRegisters ? 3 : 4;
  INLINE int k() const { return K ? K : sites_.states; }

  INLINE bool is_sitewise() const { return K == kAminoAcids && block_.spectra; }

  T* table(int tip, int c) const {
    const int width = sites_.soft ? k() : M::table_width(sites_.spans[tip]);
    return block_.tip_tables + tip * block_.table_size() + c * k() * width;
  }

  // A soft tip's table is just its matrices.
  void tabulate(Place place, T* matrices) const {
    const int tip = place.index;
    if (place.kind != Place::kTip || block_.tabulated_lengths[tip] == plan_.tip_lengths[tip]) return;
    if (block_.variable_only) matrices = block_.tip_matrices + tip * block_.matrices_size();
    block_.template transitions<K>(block_.tabulated_lengths[tip] = plan_.tip_lengths[tip], matrices);
    if (sites_.soft) std::copy_n(matrices, block_.matrices_size(), table(tip, 0));
    else if (sites_.uniform) tabulate_uniformly(tip, matrices);
    else EACH(c, categories_) M::tabulate(matrices + c * k() * k(), sites_, tip, table(tip, c));
  }

  INLINE void tabulate_uniformly(int tip, const T* changes) const {
    const int k = this->k(), span = sites_.spans[tip], width = M::table_width(span);
    for (int first = 0; first < span; first += L) {
      Vec allowed[M::kRoom], mean = {};
      EACH(s, M::states(k)) mean += allowed[s] = S::load(sites_.alphabet + s * sites_.width + first);
      mean *= T(1) / k;
      EACH(c, categories_) {
        T* const to = table(tip, c);
        const Vec stay = S::all(1 + changes[c]), mixed = -changes[c] * mean;
        EACH(s, M::states(k)) {
          const Vec message = stay * allowed[s] + mixed;
          if constexpr (M::kByCode) EACH(lane, std::min(L, span - first)) to[4 * (first + lane) + s] = message[lane];
          else S::store(to + s * width + first, message);
        }
      }
    }
  }

  T* held(Place place) const {
    if (place.kind == Place::kTemporary) return work_ + (kSpares + place.index) * chunk_size_;
    return block_.messages + place.index * block_.room + (size_t(first_) * categories_ + low_ * count_) * (k() + 1) * L;
  }
  // Where a category starts in what `held` gives.
  INLINE int start_of(int c) const { return (c - low_) * count_ * (k() + 1) * L; }

  const T* written_out(Place place, int spare) const {
    if (place.kind != Place::kTip) return held(place);
    const int k = this->k();
    T* const message = work_ + spare * chunk_size_;
    if constexpr (K == kAminoAcids) {
      if (is_sitewise()) return SitewiseSteps<T>(block_, first_).send_tip(place.index, plan_.tip_lengths[place.index], message), message;
    }
    for (int c = low_; c < high_; ++c) {
      const auto sink = [=, to = message + start_of(c)](int v, const Vec* m) INLINE_LAMBDA {
        EACH(s, k) S::store(to + (v * (k + 1) + s) * L, m[s]);
        S::store(to + (v * (k + 1) + k) * L, Vec{});
      };
      if (sites_.soft) M::through(table(place.index, c), false, M::soft_tip(sites_, place.index, first_), count_, k, sink);
      else M::look_up(table(place.index, c), sites_, place.index, first_, count_, sink);
    }
    return message;
  }

  // These read one category of a message, and return a vector's exponent.
  struct Held {
    const T* data;
    int states;
    INLINE Ints operator()(int v, Vec* m) const {
      const int k = M::states(states);
      EACH(s, k) m[s] = S::load(data + (v * (k + 1) + s) * L);
      return (Ints)S::load(data + (v * (k + 1) + k) * L);
    }
  };
  INLINE Held reader(const T* message, int c) const { return {message + start_of(c), k()}; }
  INLINE auto reader(int tip, int c) const {
    const uint8_t* codes = sites_.codes + size_t(tip) * sites_.stride + first_ * L;
    if constexpr (K == 4) {
      return [codes, lookup = Lookup<T>(table(tip, c), M::table_width(sites_.spans[tip]))](int v, Vec* m) INLINE_LAMBDA {
        return lookup(codes + v * L, m), Ints{};
      };
    } else {
      return [codes, rows = table(tip, c)](int v, Vec* m) INLINE_LAMBDA {
        const Ints at = S::indices(codes + v * L);
        EACH(s, K) m[s] = S::pick(S::load(rows + s * L), at);
        return Ints{};
      };
    }
  }

  bool has_quick_codes(Place place) const {
    if (place.kind != Place::kTip || sites_.soft) return false;
    if constexpr (K == 4) return Lookup<T>::serves(sites_.spans[place.index]);
    return sites_.spans[place.index] <= L;
  }

  // Calls body(c, product), where product(v, x) gives that of the two messages, and its exponent.
  template <class Body>
  INLINE void each_category(Place one, Place other, Body body) const {
    const auto with = [&](auto a, auto b) INLINE_LAMBDA {
      for (int c = low_, high = high_; c < high; ++c)
        body(c, [left = reader(a, c), right = reader(b, c), k = k()](int v, Vec* x) INLINE_LAMBDA {
          Vec y[M::kRoom];
          const Ints exponent = left(v, x) + right(v, y);
          EACH(s, M::states(k)) x[s] *= y[s];
          return exponent;
        });
    };
    if constexpr (kReadsCodes) {
      if (has_quick_codes(one)) std::swap(one, other);
      if (has_quick_codes(one)) return with(one.index, other.index);
      if (has_quick_codes(other)) return with(written_out(one, 0), other.index);
    }
    with(written_out(one, 0), written_out(other, 1));
  }

  static INLINE void times(const T* p, const Vec* x, Vec* y, int states) {
    const int k = M::states(states);
#pragma GCC unroll 6
    EACH(s, k) {
      Vec sum = p[s * k] * x[0];
#pragma GCC unroll 6
      EACH(j, k - 1) sum += p[s * k + j + 1] * x[j + 1];
      y[s] = sum;
    }
  }

  // The product needs the states' sum, so that sets the scale, which then goes into the matrix.
  void send_uniformly(const typename Plan<T>::Step& step, const T* changes) const {
    each_category(step.from[0], step.from[1], [=, message = held(step.to), count = count_, states = k()](int c, auto product) INLINE_LAMBDA {
      const int k = M::states(states);
      const T stay = 1 + changes[c], change = changes[c] * (T(-1) / k);
      T* to = message + start_of(c);
      for (int v = 0; v < count; ++v, to += (k + 1) * L) {
        Vec x[M::kRoom], factor;
        const Ints exponent = product(v, x);
        Vec sum = x[0] + x[1];
        if constexpr (K == 4) sum += x[2] + x[3];
        else for (int s = 2; s < k; ++s) sum += x[s];
        S::store(to + k * L, (Vec)(exponent + M::scale_of(sum, factor)));
        const Vec mixed = change * (sum * factor), kept = stay * factor;
        EACH(s, k) S::store(to + s * L, kept * x[s] + mixed);
      }
    });
  }

  void send_in_registers(const typename Plan<T>::Step& step, const T* matrices) const {
    each_category(step.from[0], step.from[1], [=, message = held(step.to), count = count_](int c, auto product) INLINE_LAMBDA {
      T local[K * K], *to = message + start_of(c);
      const T* p = matrices + c * K * K;
      if constexpr (K <= 4) p = static_cast<const T*>(std::memcpy(local, p, sizeof local));
      // Each vector is sent while the next is normalised; in sequence, the two would wait on each other.
      Vec x[K], y[K];
      const auto prepare = [&](int v) INLINE_LAMBDA {
        const Ints exponent = product(v, x);
        S::store(to + (v * (K + 1) + K) * L, (Vec)(exponent + M::normalise(x, K)));
      };
      const auto finish = [&](int v, const Vec* partial) INLINE_LAMBDA {
        times(p, partial, y, K);
        EACH(s, K) S::store(to + (v * (K + 1) + s) * L, y[s]);
      };
      prepare(0);
      for (int v = 1; v < count; ++v) {
        Vec last[K];
        EACH(s, K) last[s] = x[s];
        prepare(v), finish(v - 1, last);
      }
      finish(count - 1, x);
    });
  }

  void send(const typename Plan<T>::Step& step, const T* matrices) const {
    if constexpr (K == kAminoAcids) {
      if (is_sitewise()) return SitewiseSteps<T>(block_, first_).send(written_out(step.from[0], 0), written_out(step.from[1], 1), step.length, held(step.to));
    }
    if (block_.is_uniform()) return send_uniformly(step, matrices);
    if constexpr (M::kInRegisters) {
      send_in_registers(step, matrices);
    } else {
      const int k = this->k();
      T* const partial = work_ + 2 * chunk_size_;
      each_category(step.from[0], step.from[1], [&](int c, auto product) INLINE_LAMBDA {
        T* const to = held(step.to) + start_of(c);
        EACH(v, count_) {
          Vec x[M::kRoom];
          const Ints exponent = product(v, x);
          S::store(to + (v * (k + 1) + k) * L, (Vec)(exponent + M::normalise(x, k)));
          EACH(s, k) S::store(partial + (v * k + s) * L, x[s]);
        }
        M::through(matrices + c * k * k, sites_.equal_input, M::packed(partial, k), count_, k, [=](int v, const Vec* m) INLINE_LAMBDA {
          EACH(s, M::states(k)) S::store(to + (v * (k + 1) + s) * L, m[s]);
        });
      });
    }
  }

  // Joins the root's three messages. Each derivative multiplies the last by Q once more.
  template <int kOrders>
  void meet(const T* rates) {
    Place ends[3] = {plan_.root[0], plan_.root[1], plan_.root[2]};
    if (kOrders == 1 && ends[2].kind == Place::kTip) std::swap(ends[2], ends[ends[0].kind == Place::kTip]);
    const T* const last = written_out(ends[2], 2);
    const int k = this->k(), count = count_;
    const auto terms = reinterpret_cast<Vec(*)[kOrders]>(terms_);
    Ints* const scales = reinterpret_cast<Ints*>(terms + categories_ * count);
    if constexpr (K == kAminoAcids) {
      if (is_sitewise()) return SitewiseSteps<T>(block_, first_).meet(written_out(ends[0], 0), written_out(ends[1], 1), last, terms, scales);
    }
    each_category(ends[0], ends[1], [&](int c, auto product) INLINE_LAMBDA {
      const Held third = reader(last, c);
      const T* const root = sites_.root + c * k;
      if constexpr (!M::kInRegisters && kOrders > 1) {
        // With many states, Q goes through the whole chunk at once, and acts on the near end.
        T* const near = work_ + 3 * chunk_size_;
        EACH(v, count) {
          Vec x[M::kRoom], sum = {};
          scales[c * count + v] = product(v, x) + (Ints)S::load(third.data + (v * (k + 1) + k) * L);
          EACH(s, M::states(k)) S::store(near + (v * k + s) * L, x[s] *= root[s]), sum += x[s] * S::load(third.data + (v * (k + 1) + s) * L);
          terms[c * count + v][0] = sum;
        }
        EACH(order, kOrders - 1) {
          M::template through<true>(rates + c * k * k, false, M::packed(near, k), count, k, [&](int v, const Vec* x) INLINE_LAMBDA {
            Vec sum = {};
            EACH(s, M::states(k)) S::store(near + (v * k + s) * L, x[s]), sum += x[s] * S::load(third.data + (v * (k + 1) + s) * L);
            terms[c * count + v][order + 1] = sum;
          });
        }
        return;
      }
      EACH(v, count) {
        Vec x[M::kRoom], y[M::kRoom], *const term = terms[c * count + v];
        scales[c * count + v] = product(v, x) + third(v, y);
        EACH(s, M::states(k)) x[s] *= root[s];
        EACH(order, kOrders) {
          if (order) {
            Vec last[M::kRoom];
            EACH(s, M::states(k)) last[s] = y[s];
            times(rates + c * k * k, last, y, k);
          }
          Vec sum = x[0] * y[0];
          EACH(s, M::states(k) - 1) sum += x[s + 1] * y[s + 1];
          term[order] = sum;
        }
      }
    });
  }

  // Adds each site's categories, and then the sites.
  template <int kOrders>
  void add_up(Sums& totals, Score& chance) {
    const int k = this->k(), count = count_;
    const auto terms = reinterpret_cast<const Vec(*)[kOrders]>(terms_);
    const Ints* const scales = reinterpret_cast<const Ints*>(terms + categories_ * count);
    Vec logs = grain_[0], powers = grain_[1], slopes = grain_[2], second_derivatives = grain_[3];
    const auto size_of = [](Vec term, Ints scale) INLINE_LAMBDA { return term > 0 ? scale + S::exponent(term) : Ints{} + kNothing; };
    const auto factor = [](Ints exponent) INLINE_LAMBDA { return S::power_or_zero(-S::max(-exponent, Ints{} - S::kBias)); };
    EACH(v, count) {
      const int site = (first_ + v) * L;
      Vec sums[kOrders];
      Ints top = scales[v];
      EACH(order, kOrders) sums[order] = terms[v][order];
      if (categories_ > 1 || sites_.invariant) {
        const Vec frozen = sites_.invariant ? S::load(sites_.invariant + site) : Vec{};
        top = size_of(frozen, Ints{});
        EACH(c, categories_) top = S::max(top, size_of(terms[c * count + v][0], scales[c * count + v]));
        EACH(order, kOrders) sums[order] = order ? Vec{} : frozen * factor(-top);
        EACH(c, categories_) EACH(order, kOrders) sums[order] += terms[c * count + v][order] * factor(scales[c * count + v] - top);
      }
      EACH(lane, std::min(L, block_.constant_sites - site)) {
        const double scale = block_.factors[site + lane] * double(factor(top)[lane]);
        chance.value += scale * sums[0][lane];
        if constexpr (kOrders > 1) chance.slope += scale * sums[1][lane], chance.second_derivative += scale * sums[2][lane];
      }
      const Vec weight = S::load(sites_.weights + site);
      const Ints shift = S::exponent(sums[0] * T(1.4142135623730951));
      const Vec log = sums[0] == 0 ? S::all(-INFINITY) : S::log_near_one(sums[0] * S::power(-shift));
      logs += weight == 0 ? Vec{} : weight * log;
      powers += weight * __builtin_convertvector(top + shift, Vec);
      if constexpr (kOrders > 1) {
        const Vec slope = sums[1] / sums[0];
        slopes += weight == 0 ? Vec{} : weight * slope;
        second_derivatives += weight == 0 ? Vec{} : weight * (sums[2] / sums[0] - slope * slope);
      }
      if ((site + L) & (grain_of(k) - 1) && site + L < last_) continue;
      totals[0] += S::sum(logs) + 0.6931471805599453 * S::sum(powers);
      if constexpr (kOrders > 1) totals[1] += S::sum(slopes), totals[2] += S::sum(second_derivatives);
      logs = powers = slopes = second_derivatives = Vec{};
    }
    grain_[0] = logs, grain_[1] = powers, grain_[2] = slopes, grain_[3] = second_derivatives;
  }

  const Block<T>& block_;
  const Plan<T>& plan_;
  const Sites<T>& sites_;
  const int categories_, chunk_;
  const size_t chunk_size_;
  T *work_, *terms_;
  int first_, count_;  // the present chunk, in vectors
  int low_, high_;     // the present categories
  int last_;           // the site at which to stop
  Vec grain_[4] = {};  // the sums so far of a grain that goes on in the next chunk
};

template <class T, class Body>
void with_scorer(const Block<T>& block, const Plan<T>& plan, Body body) {
  switch (block.sites.states) {
    case 2: return body(Scorer<T, 2>(block, plan));
    case 3: return body(Scorer<T, 3>(block, plan));
    case 4: return body(Scorer<T, 4>(block, plan));
    case 5: return body(Scorer<T, 5>(block, plan));
    case 6: return body(Scorer<T, 6>(block, plan));
    case 20: return body(Scorer<T, 20>(block, plan));
    default: return body(Scorer<T, 0>(block, plan));
  }
}

}  // namespace

template <class T>
void prepare_block(const Block<T>& block, const Plan<T>& plan, bool with_derivatives, T* matrices) {
  with_scorer(block, plan, [&](auto&& scorer) { scorer.prepare(with_derivatives, matrices); });
}

template <class T>
void score_sites(const Block<T>& block, const Plan<T>& plan, bool with_derivatives, const T* matrices, int first, int last, Sums& sums) {
  with_scorer(block, plan, [&](auto&& scorer) { scorer.run(with_derivatives, matrices, first, last, sums); });
}

template void prepare_block(const Block<float>&, const Plan<float>&, bool, float*);
template void prepare_block(const Block<double>&, const Plan<double>&, bool, double*);
template void score_sites(const Block<float>&, const Plan<float>&, bool, const float*, int, int, Sums&);
template void score_sites(const Block<double>&, const Plan<double>&, bool, const double*, int, int, Sums&);

}  // namespace jaxphylo
