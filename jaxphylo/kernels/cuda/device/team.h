// A thread block: its place in the grid, its barrier and its memory. Only this file differs between
// a GPU and the emulator.
#pragma once
#include "launch.h"

#ifdef __CUDACC__
#define BUILT_IN(name) ::name
#define INLINE __forceinline__
#define thread_local
extern __shared__ __align__(16) char jaxphylo_shared[];
#else
#define BUILT_IN(name) __builtin_##name
extern "C" __attribute__((const)) const jaxphylo::EmulatedThread* jaxphylo_emulated_thread();
extern "C" void jaxphylo_emulated_barrier();
extern "C" void jaxphylo_emulated_pause();
#define INLINE inline __attribute__((always_inline))
#endif

namespace jaxphylo {

#ifdef __CUDACC__
INLINE int thread_index() { return threadIdx.x; }
INLINE int block_index() { return blockIdx.x; }
INLINE int block_count() { return gridDim.x; }
INLINE char* shared_memory() { return jaxphylo_shared; }
// Unlike __syncthreads, this lets threads arrive from different places in the code.
INLINE void barrier() { asm volatile("barrier.sync 0;" ::: "memory"); }
INLINE void trap() { __trap(); }
INLINE int count_bits(uint32_t word) { return __popc(word); }
// For memory that other blocks use too.
INLINE void add_atomically(double* to, double term) { atomicAdd(to, term); }
INLINE double read_afresh(const double* from) { return *static_cast<const volatile double*>(from); }
INLINE void arrive_and_wait(unsigned long long* count, unsigned long long all) {
  __threadfence(), atomicAdd(count, 1ull);
  while (*static_cast<volatile unsigned long long*>(count) < all) {}
  __threadfence();
}
#else
INLINE int thread_index() { return jaxphylo_emulated_thread()->index; }
INLINE int block_index() { return jaxphylo_emulated_thread()->block; }
INLINE int block_count() { return jaxphylo_emulated_thread()->blocks; }
INLINE char* shared_memory() { return jaxphylo_emulated_thread()->shared; }
INLINE void barrier() { jaxphylo_emulated_barrier(); }
INLINE void trap() { __builtin_trap(); }
INLINE int count_bits(uint32_t word) { return __builtin_popcount(word); }
INLINE double read_afresh(const double* from) { return *from; }
INLINE void add_atomically(double* to, double term) {
  double old = 0, sum = term;
  while (!__atomic_compare_exchange(to, &old, &sum, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) sum = old + term;
}
INLINE void arrive_and_wait(unsigned long long* count, unsigned long long all) {
  __atomic_fetch_add(count, 1, __ATOMIC_ACQ_REL);
  while (__atomic_load_n(count, __ATOMIC_ACQUIRE) < all) jaxphylo_emulated_pause();
}
#endif

template <class To, class From>
INLINE To bit_cast(From from) {
  To to;
  BUILT_IN(memcpy)(&to, &from, sizeof to);
  return to;
}

using Real = JAXPHYLO_REAL;
using Launch = LaunchOf<JAXPHYLO_BUFFERS>;
constexpr int kWorkers = 128;

// Hands out shared memory while that lasts, and then the block's part of the workspace.
struct Space {
  char *near, *near_end, *far, *far_end;

  template <class T>
  INLINE T* take(size_t count) {
    const int64_t bytes = (count * sizeof(T) + 15) / 16 * 16;
    if (bytes <= near_end - near) return reinterpret_cast<T*>((near += bytes) - bytes);
    if (bytes > far_end - far) trap();
    return reinterpret_cast<T*>((far += bytes) - bytes);
  }

  // Splits off half of the shared memory, and `bytes` of the workspace.
  INLINE Space part(int64_t bytes) {
    char* const middle = near + (near_end - near) / 32 * 16;
    const Space first{near, middle, far, far + bytes};
    near = middle, far += bytes;
    return first;
  }
};

// The blocks that share one chain's sites. All make the same proposals, and add their sums on a board.
struct Group {
  int member, members;
  char* board;  // a count of arrivals, and then three sets of sums, which take turns
  unsigned long long meetings;

  INLINE void meet() { arrive_and_wait(reinterpret_cast<unsigned long long*>(board), ++meetings * members); }
  INLINE double* sums(int count, int later) const { return reinterpret_cast<double*>(board) + 1 + (meetings + later) % 3 * count; }
};

// It heads the shared memory. Its first thread writes it, and the others read it after a barrier.
struct alignas(16) Team {
  Space heap;
  Group group;
  char* scratch;
  size_t scratch_bytes;
  int job;
  alignas(16) char notice[112];  // what the first thread tells the others

  INLINE void start(Space space) { heap = space, scratch_bytes = 0; }
  template <class T>
  INLINE T& notice_of() {
    static_assert(sizeof(T) <= sizeof notice);
    return *reinterpret_cast<T*>(notice);
  }
};

INLINE Team& team() { return *reinterpret_cast<Team*>(shared_memory()); }

INLINE Space space_of(const Launch& launch) {
  char* const far = launch.workspace + block_index() * launch.workspace_bytes;
  return {shared_memory() + sizeof(Team), shared_memory() + launch.shared_bytes, far, far + launch.workspace_bytes};
}

}  // namespace jaxphylo
