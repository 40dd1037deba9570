// Stands in for native/standard.h. NVRTC has no standard library, so this is the part of it that the
// chain's code uses. Only a block's first thread may allocate.
#pragma once

using int16_t = short;
using int32_t = int;
using int64_t = decltype(static_cast<char*>(nullptr) - static_cast<char*>(nullptr));
using uint8_t = unsigned char;
using uint32_t = unsigned;
using size_t = decltype(sizeof 0);

// Only loops of known length may be unrolled, which halves the time to compile.
#define EVERY(s, count) for (int s = 0; s < (count); ++s)
#define EACH(s, count) _Pragma("unroll 1") EVERY(s, count)

#include "team.h"

#define INFINITY jaxphylo::bit_cast<float>(0x7f800000)
#define NAN jaxphylo::bit_cast<float>(0x7fc00000)

// Builds an object in the block's heap. No header declares the usual form.
inline void* operator new(size_t bytes, jaxphylo::Space& heap) { return heap.take<char>(bytes); }

namespace std {

#define IN_BOTH_PRECISIONS(name)                          \
  inline float name(float x) { return BUILT_IN(name##f)(x); } \
  inline double name(double x) { return BUILT_IN(name)(x); }
IN_BOTH_PRECISIONS(cbrt)
IN_BOTH_PRECISIONS(erfc)
IN_BOTH_PRECISIONS(exp)
IN_BOTH_PRECISIONS(expm1)
IN_BOTH_PRECISIONS(floor)
IN_BOTH_PRECISIONS(log)
IN_BOTH_PRECISIONS(log1p)
IN_BOTH_PRECISIONS(nearbyint)
IN_BOTH_PRECISIONS(sqrt)
inline double log2(double x) { return BUILT_IN(log2)(x); }
inline double ldexp(double x, int power) { return BUILT_IN(ldexp)(x, power); }
template <class T> T pow(T x, T y) { return exp(y * log(x)); }
template <class T> T abs(T x) { return x < 0 ? -x : x; }
template <class T> bool isnan(T x) { return x != x; }
template <class T> bool isfinite(T x) { return abs(x) < INFINITY; }

template <class T> T min(T a, T b) { return b < a ? b : a; }
template <class T> T max(T a, T b) { return a < b ? b : a; }
template <class T, class New> T exchange(T& place, New value) {
  const T old = place;
  return place = value, old;
}
template <class T> void swap(T& a, T& b) { a = exchange(b, a); }

template <class T, class Value> void fill(T* first, T* last, Value value) {
  _Pragma("unroll 1") while (first != last) *first++ = value;
}
template <class T, class Value> void fill_n(T* first, size_t count, Value value) { fill(first, first + count, value); }
template <class T> void copy(const T* first, const T* last, T* to) {
  _Pragma("unroll 1") while (first != last) *to++ = *first++;
}
template <class T> void copy_n(const T* first, size_t count, T* to) { copy(first, first + count, to); }
template <class T> const T* find(const T* first, const T* last, T value) {
  while (first != last && *first != value) ++first;
  return first;
}
template <class T> int count(const T* first, const T* last, T value) {
  int found = 0;
  while (first != last) found += *first++ == value;
  return found;
}
template <class T> const T* upper_bound(const T* first, const T* last, T value) {
  while (first != last) {
    const T* middle = first + (last - first) / 2;
    if (value < *middle) last = middle;
    else first = middle + 1;
  }
  return first;
}
inline void memcpy(char* to, const char* from, size_t bytes) { copy_n(from, bytes, to); }
inline void memset(char* to, int value, size_t bytes) { fill_n(to, bytes, char(value)); }

template <class T, int N>
struct array {
  T items[N];
  T operator[](int i) const { return items[i]; }
  const T* begin() const { return items; }
  const T* end() const { return items + N; }
};

// For plain items. Its memory comes from the block's heap, which is emptied for each item of a batch.
template <class T>
class vector {
 public:
  vector() = default;
  vector(const vector&) = delete;
  explicit vector(size_t count, T value = T()) { resize(count, value); }
  vector(const T* first, const T* last) { assign(first, last); }

  size_t size() const { return size_; }
  bool empty() const { return !size_; }
  T* data() const { return data_; }
  T* begin() const { return data_; }
  T* end() const { return data_ + size_; }
  T& operator[](int i) const { return data_[i]; }
  T& back() const { return data_[size_ - 1]; }

  void clear() { size_ = 0; }
  void pop_back() { --size_; }
  void push_back(const T& item) { reserve(size_ + 1), data_[size_++] = item; }
  template <class... Arguments>
  T& emplace_back(Arguments... arguments) { return push_back(T(arguments...)), back(); }
  void assign(const T* first, const T* last) { reserve(last - first), copy(first, last, data_), size_ = last - first; }
  void resize(int count, T value = T()) {
    for (reserve(count); size_ < count;) data_[size_++] = value;
    size_ = count;
  }

 private:
  void reserve(int count) {
    if (count <= capacity_) return;
    T* const larger = jaxphylo::team().heap.take<T>(capacity_ = max(count, 2 * capacity_));
    copy(begin(), end(), larger), data_ = larger;
  }
  T* data_ = nullptr;
  int size_ = 0, capacity_ = 0;
};

// For items that cannot be copied. They are never destroyed.
template <class T>
class deque {
 public:
  size_t size() const { return items_.size(); }
  bool empty() const { return items_.empty(); }
  T& operator[](int i) const { return *items_[i]; }
  template <class... Arguments>
  T& emplace_back(Arguments&&... arguments) {
    T* const item = new (jaxphylo::team().heap) T(arguments...);
    return items_.push_back(item), *item;
  }

 private:
  vector<T*> items_;
};

}  // namespace std
