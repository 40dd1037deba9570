// Which library this processor can run. Loading one that it cannot would end the process.
#include "export.h"

#if defined(__x86_64__)
#include <cpuid.h>

// 2 for AVX-512, 1 for AVX2, else 0. The system must also save the wider registers.
EXPORT int jaxphylo_instruction_level() {
  const auto has = [](unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; };
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_FMA | bit_POPCNT)) return 0;
  asm("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has(saved, 0x06) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2)) return 0;
  return 1 + (has(saved, 0xe6) && has(b, bit_AVX512F | bit_AVX512VL | bit_AVX512DQ | bit_AVX512BW));
}
#else
EXPORT int jaxphylo_instruction_level() { return 0; }
#endif
