// Picks an instruction set at run time.
#include "kernels.h"

namespace hdtorch::cpu {

const Kernels* find_kernels(const std::string& name) {
  if (name == "scalar") return &kScalar;
#if defined(__x86_64__)
  __builtin_cpu_init();
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                    __builtin_cpu_supports("bmi2");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
  if (name == "avx2" && avx2) return &kAvx2;
  if (name == "avx512" && avx512) {
    return __builtin_cpu_supports("avx512vpopcntdq") ? &kAvx512Popcount : &kAvx512;
  }
#elif defined(__aarch64__)
  if (name == "neon") return &kNeon;
#endif
  return nullptr;
}

const Kernels* best_kernels() {
  for (const char* name : {"avx512", "avx2", "neon"}) {
    if (const Kernels* kernels = find_kernels(name)) return kernels;
  }
  return &kScalar;
}

std::string features() {
  std::string found;
#if defined(__x86_64__)
  __builtin_cpu_init();
#define HD_FEATURE(name) \
  if (__builtin_cpu_supports(name)) found += name " "
  HD_FEATURE("avx2");
  HD_FEATURE("fma");
  HD_FEATURE("bmi2");
  HD_FEATURE("avx512f");
  HD_FEATURE("avx512bw");
  HD_FEATURE("avx512dq");
  HD_FEATURE("avx512vpopcntdq");
#elif defined(__aarch64__)
  found = "neon";
#endif
  return found;
}

}  // namespace hdtorch::cpu
