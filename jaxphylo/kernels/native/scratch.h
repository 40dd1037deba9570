// Working memory that a thread keeps from one call to the next.
#pragma once
#include <cstddef>
#include <new>

namespace jaxphylo {

template <class T>
class Scratch {
 public:
  Scratch() = default;
  Scratch(const Scratch&) = delete;
  ~Scratch() { release(); }

  // Room for `count` items, aligned to a cache line. Growing discards the contents.
  T* reserve(size_t count) {
    if (count > capacity_) {
      release();
      data_ = static_cast<T*>(::operator new(count * sizeof(T), kAlignment));
      capacity_ = count;
    }
    return data_;
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  void release() { ::operator delete(data_, kAlignment); }
  T* data_ = nullptr;
  size_t capacity_ = 0;
};

}  // namespace jaxphylo
