// AVX-512 without a population count: Skylake and Cascade Lake.
#if defined(__x86_64__)
#include <immintrin.h>

#include "kernels.h"

namespace hdtorch::cpu {
namespace {

HD_TARGET_BEGIN("avx512f,avx512bw,avx512dq,avx2,fma,bmi2")

#include "avx512.h"

constexpr bool kCheapCount = false;

// Looks up both nibbles of each byte, then sums four bytes: eight instructions.
HD_HOT Bits count_bits(Bits x) {
  const __m512i table = _mm512_set4_epi32(0x04030302, 0x03020201, 0x03020201, 0x02010100);
  const __m512i bytes = _mm512_add_epi8(_mm512_shuffle_epi8(table, __m512i(x & 0x0f0f0f0fu)),
                                        _mm512_shuffle_epi8(table, __m512i(x >> 4 & 0x0f0f0f0fu)));
  return Bits(
      _mm512_madd_epi16(_mm512_maddubs_epi16(bytes, _mm512_set1_epi8(1)), _mm512_set1_epi16(1)));
}

#include "generic/all.h"

HD_TARGET_END

}  // namespace

const Kernels kAvx512 = HD_KERNELS("avx512");

}  // namespace hdtorch::cpu
#endif
