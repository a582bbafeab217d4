// AVX-512 with VPOPCNTDQ: Ice Lake, Zen 4 and later.
#if defined(__x86_64__)
#include <immintrin.h>

#include "kernels.h"

namespace hdtorch::cpu {
namespace {

HD_TARGET_BEGIN("avx512vpopcntdq,avx512f,avx512bw,avx512dq,avx2,fma,bmi2")

#include "avx512.h"

constexpr bool kCheapCount = true;

HD_HOT Bits count_bits(Bits x) { return Bits(_mm512_popcnt_epi32(__m512i(x))); }

#include "generic/all.h"

HD_TARGET_END

}  // namespace

const Kernels kAvx512Popcount = HD_KERNELS("avx512");

}  // namespace hdtorch::cpu
#endif
