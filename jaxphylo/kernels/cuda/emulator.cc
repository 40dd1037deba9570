// A stand-in for the driver's launch call, which runs a kernel's own source on the CPU. A block's
// threads are fibres; with JAXPHYLO_REAL_THREADS they are threads, which sanitizers can watch.
#undef _FORTIFY_SOURCE  // its longjmp refuses to change stacks
#define _XOPEN_SOURCE 700
#include <pthread.h>
#include <setjmp.h>
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <memory>
#include <thread>

#include "../native/standard.h"
#include "device/launch.h"

using jaxphylo::EmulatedThread;

namespace {

using Kernel = void(const void* launch);
constexpr unsigned kMostThreads = 1024, kMostSharedBytes = 48 << 10;  // without asking a device for more
constexpr unsigned kMostResidentBlocks = 3 * 132;  // as on an H100
constexpr int kInvalidValue = 1, kCooperativeLaunchTooLarge = 720;
constexpr char kJunk = char(0xff);  // NaN, or -1: shared memory does not start at zero

#ifdef JAXPHYLO_REAL_THREADS

thread_local EmulatedThread* current;
thread_local pthread_barrier_t* block_barriers;
thread_local unsigned waits;

// Two barriers take turns. With one, ThreadSanitizer orders a thread that has reached the next wait
// before a thread that is still leaving this one, and misses their race.
void wait_for_block() { pthread_barrier_wait(block_barriers + waits++ % 2); }

void run_grid(Kernel* kernel, const void* launch, int blocks, int threads, size_t shared_bytes, bool) {
  std::vector<pthread_barrier_t> barriers(2 * blocks);
  std::vector<std::vector<char>> shared(blocks, std::vector<char>(shared_bytes, kJunk));
  std::vector<std::thread> all;
  for (auto& barrier : barriers) pthread_barrier_init(&barrier, nullptr, threads);
  for (int i = 0; i < blocks * threads; ++i)
    all.emplace_back([&, block = i / threads, index = i % threads] {
      EmulatedThread own{index, block, blocks, shared[block].data()};
      current = &own, block_barriers = &barriers[2 * block];
      kernel(launch);
    });
  for (std::thread& thread : all) thread.join();
}

#else

constexpr size_t kStackBytes = 1 << 16;

// Unlike swapcontext, _longjmp makes no system call.
struct Fibre : EmulatedThread {
  jmp_buf place;
  bool is_done;
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
};
thread_local Fibre* current;
thread_local jmp_buf scheduler;
thread_local Kernel* current_kernel;
thread_local const void* current_launch;

void wait_for_block() {
  if (!_setjmp(current->place)) _longjmp(scheduler, 1);
}

void live() {
  for (;;) wait_for_block(), current_kernel(current_launch), current->is_done = true;
}

void give_birth(Fibre* fibre) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = fibre->stack.get(), context.uc_stack.ss_size = kStackBytes, context.uc_link = nullptr;
  makecontext(&context, live, 0);
  current = fibre;
  if (!_setjmp(scheduler)) setcontext(&context);
}

void resume(Fibre* fibre) {
  current = fibre;
  if (!_setjmp(scheduler)) _longjmp(fibre->place, 1);
}

void run_block(Kernel* kernel, const void* launch, int block, int blocks, int threads, size_t shared_bytes) {
  static thread_local std::vector<std::unique_ptr<Fibre>> fibres;
  while (int(fibres.size()) < threads) give_birth(fibres.emplace_back(new Fibre).get());
  current_kernel = kernel, current_launch = launch;
  std::vector<char> shared(shared_bytes, kJunk);
  for (int i = 0; i < threads; ++i) static_cast<EmulatedThread&>(*fibres[i]) = {i, block, blocks, shared.data()}, fibres[i]->is_done = false;
  // Each round runs to the next barrier. The order alternates, so that no kernel can rely on it.
  for (int round = block, done = 0; !done; ++round) {
    for (int i = 0; i < threads; ++i) {
      Fibre* fibre = fibres[round % 2 ? threads - 1 - i : i].get();
      resume(fibre), done += fibre->is_done;
    }
    if (done % threads) std::fputs("jaxphylo: only some threads of a block reached a barrier\n", stderr), std::abort();
  }
}

// Only a cooperative launch promises that blocks run together, so in any other they run in turn.
void run_grid(Kernel* kernel, const void* launch, int blocks, int threads, size_t shared_bytes, bool together) {
  std::vector<std::thread> all;
  for (int block = 0; block < blocks; ++block) {
    if (together) all.emplace_back(run_block, kernel, launch, block, blocks, threads, shared_bytes);
    else run_block(kernel, launch, block, blocks, threads, shared_bytes);
  }
  for (std::thread& thread : all) thread.join();
}

#endif

int launch(void* kernel, unsigned blocks, unsigned threads, bool is_flat, unsigned shared_bytes, void** parameters, bool together) {
  if (!kernel || !blocks || !threads || !is_flat || !parameters || threads > kMostThreads || shared_bytes > kMostSharedBytes) return kInvalidValue;
  if (together && blocks > kMostResidentBlocks) return kCooperativeLaunchTooLarge;
  run_grid(reinterpret_cast<Kernel*>(kernel), parameters[0], blocks, threads, shared_bytes, together);
  return 0;
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

const EmulatedThread* jaxphylo_emulated_thread() { return current; }
void jaxphylo_emulated_barrier() { wait_for_block(); }
void jaxphylo_emulated_pause() { std::this_thread::yield(); }

int jaxphylo_emulated_launch(void* kernel, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads, unsigned block_y,
                             unsigned block_z, unsigned shared_bytes, void*, void** parameters, void** extra) {
  return launch(kernel, blocks, threads, grid_y * grid_z * block_y * block_z == 1 && !extra, shared_bytes, parameters, false);
}

int jaxphylo_emulated_launch_together(void* kernel, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads, unsigned block_y,
                                      unsigned block_z, unsigned shared_bytes, void*, void** parameters) {
  return launch(kernel, blocks, threads, grid_y * grid_z * block_y * block_z == 1, shared_bytes, parameters, true);
}

}
#pragma GCC visibility pop
