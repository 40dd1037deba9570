// The most that one core does in a second of each kind of work that the native kernels need.
// Vectors are as wide as the kernels': 64 bytes of floats with AVX-512, and 32-byte bit planes.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#ifdef __AVX512F__
#define VECTOR_BYTES 64
#else
#define VECTOR_BYTES 32
#endif
#ifdef __x86_64__
#define IN_REGISTER(vector) __asm__ volatile("" : "+v"(vector))
#else
#define IN_REGISTER(vector) __asm__ volatile("" : "+m"(vector))
#endif
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); ++i)

typedef float Floats __attribute__((vector_size(VECTOR_BYTES)));
typedef uint64_t Plane __attribute__((vector_size(32)));
enum { ROUNDS = 1 << 22, CHAINS = 12 };

static double multiply_adds(void) {
  Floats sums[CHAINS] = {}, factor = {0.5f};
  IN_REGISTER(factor);
  for (int round = 0; round < ROUNDS; ++round) EACH(i, CHAINS) {
    sums[i] += sums[i] * factor;
    IN_REGISTER(sums[i]);
  }
  return (double)ROUNDS * CHAINS * VECTOR_BYTES / sizeof(float);
}

static double plane_logic(void) {
  Plane planes[CHAINS] = {}, mask = {1};
  IN_REGISTER(mask);
  for (int round = 0; round < ROUNDS; ++round) EACH(i, CHAINS) {
    planes[i] ^= mask;
    IN_REGISTER(planes[i]);
  }
  return (double)ROUNDS * CHAINS;
}

static double plane_stores(void) {
  static volatile Plane planes[16];
  const Plane value = {1};
  for (int round = 0; round < ROUNDS; ++round) EACH(i, 16) planes[i] = value;
  return (double)ROUNDS * 16;
}

static double bit_counts(void) {
  uint64_t words[8] = {};
  for (int round = 0; round < ROUNDS; ++round) EACH(i, 8) {
    words[i] = __builtin_popcountll(words[i]);
    __asm__ volatile("" : "+r"(words[i]));
  }
  return (double)ROUNDS * 8;
}

static double dependent_loads(void) {
  static volatile int32_t next[1];
  int32_t at = 0;
  for (int round = 0; round < ROUNDS; ++round) EACH(i, 4) at = next[at];
  return (double)ROUNDS * 4;
}

// Reads a working set of the size of one chain's partials on a large tree.
static double streamed_bytes(void) {
  enum { COUNT = (32 << 20) / sizeof(Floats), PASSES = 8 };
  static Floats* buffer;
  if (!buffer) buffer = memset(aligned_alloc(64, COUNT * sizeof(Floats)), 1, COUNT * sizeof(Floats));
  for (int pass = 0; pass < PASSES; ++pass)
    for (size_t i = 0; i < COUNT; ++i) (void)((volatile Floats*)buffer)[i];
  return (double)PASSES * COUNT * sizeof(Floats);
}

static void print_best(const char* name, double (*work)(void)) {
  double best = 0;
  for (int attempt = 0; attempt < 5; ++attempt) {
    const clock_t start = clock();
    const double count = work(), rate = count * CLOCKS_PER_SEC / (clock() - start);
    if (rate > best) best = rate;
  }
  printf("%s %g\n", name, best);
}

#define MEASURE(work) print_best(#work, work)

int main(void) {
  MEASURE(multiply_adds), MEASURE(plane_logic), MEASURE(plane_stores);
  MEASURE(bit_counts), MEASURE(dependent_loads), MEASURE(streamed_bytes);
}
