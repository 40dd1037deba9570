// Things that are dear to make, lent to one call at a time. XLA moves calls from thread to thread, so
// if each thread kept its own there would be many more. They last as long as the process.
#pragma once
#include <algorithm>
#include <mutex>
#include <vector>

namespace jaxphylo {

template <class Thing>
class Borrowed {
 public:
  template <class Suits, class Make>
  Borrowed(Suits suits, Make make) {
    const std::lock_guard lock(pool().mutex);
    std::vector<Thing*>& idle = pool().idle;
    const auto found = std::find_if(idle.rbegin(), idle.rend(), [&](const Thing* own) { return suits(*own); });
    if (found == idle.rend()) thing_ = make();
    else thing_ = *found, idle.erase(std::next(found).base());
  }
  Borrowed() : Borrowed([](const Thing&) { return true; }, [] { return new Thing; }) {}
  Borrowed(const Borrowed&) = delete;
  ~Borrowed() {
    const std::lock_guard lock(pool().mutex);
    pool().idle.push_back(thing_);
  }

  Thing* operator->() const { return thing_; }

 private:
  struct Pool {
    std::mutex mutex;
    std::vector<Thing*> idle;
  };
  static Pool& pool() {
    static Pool& only = *new Pool;
    return only;
  }
  Thing* thing_;
};

}  // namespace jaxphylo
