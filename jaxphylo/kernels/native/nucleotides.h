// Four states fit in registers, so here a node's whole step is one loop.
#pragma once
#include "messages.h"

namespace jaxphylo {

// With kUniform, each matrix has one value on its diagonal and one other.
template <class T, bool kUniform>
struct Nucleotides {
  using S = Simd<T>;
  using Vec = typename S::Vec;
  using Ints = typename S::Ints;
  static constexpr int L = S::kLanes;

  static INLINE Vec total(const Vec* x) { return (x[0] + x[1]) + (x[2] + x[3]); }
  static INLINE Vec dot(const Vec* x, const Vec* y) { return x[0] * y[0] + x[1] * y[1] + x[2] * y[2] + x[3] * y[3]; }

  // Keeps the compiler from fusing a product into each sum that uses it, which repeats it.
  static INLINE Vec once(Vec product) {
#if defined(__AVX2__)
    asm("" : "+v"(product));
#endif
    return product;
  }

  class Matrix {
   public:
    explicit INLINE Matrix(const T* p) {
      if constexpr (kUniform) p_[0] = p[0] - p[1], p_[1] = p[1];
      else std::memcpy(p_, p, sizeof p_);
    }

    template <bool kTransposed = false>
    INLINE void times(const Vec* x, Vec* y) const {
      if constexpr (kUniform) {
        const Vec mixed = once(p_[1] * total(x));
        EACH(s, 4) y[s] = p_[0] * x[s] + mixed;
      } else {
        constexpr int row = kTransposed ? 1 : 4, step = kTransposed ? 4 : 1;
        EACH(s, 4) {
          const T* p = p_ + s * row;
          y[s] = p[0] * x[0] + p[step] * x[1] + p[2 * step] * x[2] + p[3 * step] * x[3];
        }
      }
    }

   private:
    T p_[kUniform ? 2 : 16];
  };

  // A child is an inner node, or a tip that Lookup serves. Each gives its message, that
  // message's derivative by branch length, and takes the derivative by its message.
  struct Inner {
    const T* sent;
    const Matrix matrix;
    T* adjoint;
    INLINE void message(int v, Vec* m) const { EACH(s, 4) m[s] = S::load(sent + (4 * v + s) * L); }
    INLINE void change(int, const Matrix& rates, const Vec* m, Vec* out) const { rates.times(m, out); }
    INLINE void take(int v, const Vec* upper) const {
      Vec below[4];
      matrix.template times<true>(upper, below);
      EACH(s, 4) S::store(adjoint + (4 * v + s) * L, below[s]);
    }
  };
  struct Tip {
    const uint8_t* codes;
    const Lookup<T> messages;
    INLINE void message(int v, Vec* m) const { messages(codes + v * L, m); }
  };
  struct TipWithSlopes : Tip {
    const Lookup<T> changes;
    INLINE void change(int v, const Matrix&, const Vec*, Vec* out) const { changes(this->codes + v * L, out); }
    INLINE void take(int, const Vec*) const {}
  };

  // A partial that has yet to be sent along its branch.
  struct Partial {
    typename Messages<T, 4>::View view;
    const Matrix matrix;
    INLINE void message(int v, Vec* m) const {
      Vec x[4];
      EACH(s, 4) x[s] = S::load(view.data + v * view.vector_step + s * L);
      matrix.times(x, m);
    }
  };

  // `factors` is null unless the node is rescaled.
  template <class Left, class Right>
  static INLINE void ascend(const Left& left, const Right& right, const Matrix& matrix, int count, T* sent,
                            T* factors, Ints* scale) {
    for (int v = 0; v < count; ++v) {
      Vec x[4], y[4];
      left.message(v, x), right.message(v, y);
      EACH(s, 4) x[s] *= y[s];
      if (factors) {
        const Ints exponent = Messages<T, 4>::normalise(x, 4);
        scale[v] += exponent;
        S::store(factors + v * L, S::power(-exponent));
      }
      matrix.times(x, y);
      EACH(s, 4) S::store(sent + (4 * v + s) * L, y[s]);
    }
  }

  // `wholes` are the dot products of a message with its derivative, which are the same on every branch.
  template <class Left, class Right>
  static INLINE void descend(const Left& left, const Right& right, const T* q, int count, const T* adjoint,
                             const T* factors, const Vec* wholes, T* left_slope, T* right_slope) {
    const Matrix rates(q);
    Vec sums[2] = {};
    for (int v = 0; v < count; ++v) {
      Vec own[4], messages[2][4];
      EACH(s, 4) own[s] = S::load(adjoint + (4 * v + s) * L);
      if (factors) EACH(s, 4) own[s] *= S::load(factors + v * L);
      left.message(v, messages[0]), right.message(v, messages[1]);
      Vec uppers[2][4];
      EACH(side, 2) EACH(s, 4) uppers[side][s] = once(own[s] * messages[1 - side][s]);
      const auto serve = [&](const auto& child, int side) INLINE_LAMBDA {
        const Vec* upper = uppers[side];
        if constexpr (kUniform) {
          sums[side] += total(upper) * total(messages[side]) - 4 * wholes[v];  // Q is q[1] (J - 4 I)
        } else {
          Vec change[4];
          child.change(v, rates, messages[side], change);
          sums[side] += dot(upper, change);
        }
        child.take(v, upper);
      };
      serve(left, 0), serve(right, 1);
    }
    const T scale = kUniform ? q[1] : 1;
    S::store(left_slope, S::load(left_slope) + scale * sums[0]), S::store(right_slope, S::load(right_slope) + scale * sums[1]);
  }
};

}  // namespace jaxphylo
