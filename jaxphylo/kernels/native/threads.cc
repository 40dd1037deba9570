// A step of a chain may last only microseconds, so helpers wait by spinning before they sleep.
#include "threads.h"

#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <thread>
#include <vector>

#include "export.h"
#include "pool.h"

namespace jaxphylo {
namespace {

std::atomic<int> wanted_threads{1};
thread_local bool in_task = false;

// Spins until `done`, or until `patience` is spent. It soon lets any other program have the core.
template <class Done>
bool spin_until(Done done, std::chrono::microseconds patience) {
  for (int i = 0; i < 1000; ++i) {
    if (done()) return true;
#ifdef __SSE2__
    __builtin_ia32_pause();
#endif
  }
  for (const auto end = std::chrono::steady_clock::now() + patience; !done(); std::this_thread::yield())
    if (std::chrono::steady_clock::now() > end) return false;
  return true;
}

// Each thread begins with the same share of the tasks every time, which keeps its sites in its cache.
// It then takes from the ends of the others', so a helper that is asleep holds nothing up.
class Team {
 public:
  explicit Team(int size) : size(size), shares_(size) {
    std::fenv_t rounding;  // XLA flushes tiny numbers to 0, and the helpers must too
    std::fegetenv(&rounding);
    for (int me = 1; me < size; ++me) std::thread([=] { std::fesetenv(&rounding), help(me); }).detach();
  }

  void run(int count, void (*body)(const void*, int), const void* context) {
    body_ = body, context_ = context, pending_ = count;
    for (int i = size; i--;) shares_[i].tasks = uint64_t(count) * (i + 1) / size << 32 | uint64_t(count) * i / size;
    ++jobs_;
    if (sleepers_) std::lock_guard{mutex_}, wake_.notify_all();
    work(0);
    while (!spin_until([&] { return !pending_; }, kPatience)) std::this_thread::sleep_for(kPatience / 10);
  }

  const int size;

 private:
  static constexpr std::chrono::microseconds kPatience{2000};
  struct alignas(64) Share {
    std::atomic<uint64_t> tasks{0};  // the next is in the low half, and the end in the high
  };

  void work(int me) {
    int done = 0;
    in_task = true;
    for (int step = 0; step < size; ++step) {
      std::atomic<uint64_t>& tasks = shares_[(me + step) % size].tasks;
      for (uint64_t seen = tasks; uint32_t(seen) < seen >> 32;)
        if (tasks.compare_exchange_weak(seen, step ? seen - (uint64_t{1} << 32) : seen + 1))
          body_(context_, step ? (seen >> 32) - 1 : uint32_t(seen)), ++done, seen = tasks;
    }
    in_task = false;
    if (done) pending_ -= done;
  }

  void help(int me) {
    for (uint64_t seen = 0;; seen = jobs_, work(me)) {
      const auto is_new = [&] { return jobs_ != seen; };
      if (spin_until(is_new, kPatience)) continue;
      std::unique_lock lock(mutex_);
      ++sleepers_, wake_.wait(lock, is_new), --sleepers_;
    }
  }

  std::vector<Share> shares_;
  void (*body_)(const void*, int);  // read only by a thread that holds a task, so never stale
  const void* context_;
  alignas(64) std::atomic<uint64_t> jobs_{0};
  alignas(64) std::atomic<int> pending_{0};
  std::atomic<int> sleepers_{0};
  std::mutex mutex_;
  std::condition_variable wake_;
};

}  // namespace

void (*add_across_processes)(double*, int, double) = nullptr;

int thread_count() { return in_task ? 1 : wanted_threads.load(std::memory_order_relaxed); }

void run_tasks(int count, void (*run)(const void*, int), const void* context) {
  const int size = thread_count();
  const Borrowed<Team> team([=](const Team& own) { return own.size == size; }, [=] { return new Team(size); });
  team->run(count, run, context);
}

}  // namespace jaxphylo

EXPORT void jaxphylo_set_threads(int count) { jaxphylo::wanted_threads = count; }
EXPORT void jaxphylo_set_adder(void (*add)(double*, int, double)) { jaxphylo::add_across_processes = add; }
