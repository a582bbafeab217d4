// AVX2 with FMA and BMI2: Haswell, Zen and later.
#if defined(__x86_64__)
#include <immintrin.h>

#include "kernels.h"

namespace hdtorch::cpu {
namespace {

// One load turns a byte into eight signs, where shifts and masks take three instructions.
template <typename T, int Lanes>
struct alignas(32) SignTable {
  T rows[1 << Lanes][Lanes] = {};
  constexpr SignTable() {
    for (int bits = 0; bits < 1 << Lanes; ++bits) {
      for (int i = 0; i < Lanes; ++i) rows[bits][i] = bits >> i & 1 ? -1 : 1;
    }
  }
};
constexpr SignTable<float, 8> kFloatSigns;
constexpr SignTable<double, 4> kDoubleSigns;

HD_TARGET_BEGIN("avx2,fma,bmi2")

constexpr int kBytes = 32;
constexpr bool kCheapCount = false;
#include "generic/types.h"

#include "generic/plain_logic.h"

// Looks up both nibbles of each byte, then sums four bytes: eight instructions.
HD_HOT Bits count_bits(Bits x) {
  const __m256i table =
      _mm256_broadcastsi128_si256(_mm_set_epi64x(0x0403030203020201, 0x0302020102010100));
  const __m256i bytes = _mm256_add_epi8(_mm256_shuffle_epi8(table, __m256i(x & 0x0f0f0f0fu)),
                                        _mm256_shuffle_epi8(table, __m256i(x >> 4 & 0x0f0f0f0fu)));
  return Bits(
      _mm256_madd_epi16(_mm256_maddubs_epi16(bytes, _mm256_set1_epi8(1)), _mm256_set1_epi16(1)));
}

HD_HOT Real<float> signs(float, uint32_t bits) { return _mm256_load_ps(kFloatSigns.rows[bits]); }
HD_HOT Real<double> signs(double, uint32_t bits) { return _mm256_load_pd(kDoubleSigns.rows[bits]); }

#define HD_PICKS
HD_HOT Real<float> four(float a, float b, float c, float d) {
  return _mm256_setr_ps(a, b, c, d, a, b, c, d);
}
HD_HOT Real<float> pick(Real<float> table, Bits index) {
  return _mm256_permutevar_ps(table, __m256i(index));
}

#define HD_WIDENS
HD_HOT Real<float> widened(const int8_t* from) {
  return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_cvtsi64_si128(load<int64_t>(from))));
}

HD_HOT Word negative(Real<float> x) { return _mm256_movemask_ps(__m256(x < 0)); }
HD_HOT Word negative(Real<double> x) { return _mm256_movemask_pd(__m256d(x < 0)); }
HD_HOT Word zero(Real<float> x) { return _mm256_movemask_ps(__m256(x == 0)); }
HD_HOT Word zero(Real<double> x) { return _mm256_movemask_pd(__m256d(x == 0)); }

// Narrows four comparisons to bytes, which one instruction then gathers. Narrowing works within
// halves of a register, so the halves are first put where it leaves them in order.
#define HD_RUNS
struct Run {
  Real<float> v[4];
  HD_HOT void set(const Real<float>* sums) {
    for (int i = 0; i < 2; ++i) {
      v[2 * i] = _mm256_insertf128_ps(sums[i], _mm256_castps256_ps128(sums[i + 2]), 1);
      v[2 * i + 1] = _mm256_permute2f128_ps(sums[i], sums[i + 2], 0x31);
    }
  }
  HD_HOT void above(float t, char* to) const {
    store(to, _mm256_movemask_epi8(
                  _mm256_packs_epi16(_mm256_packs_epi32(__m256i(v[0] > t), __m256i(v[1] > t)),
                                     _mm256_packs_epi32(__m256i(v[2] > t), __m256i(v[3] > t)))));
  }
};

#include "generic/all.h"

HD_TARGET_END

}  // namespace

const Kernels kAvx2 = HD_KERNELS("avx2");

}  // namespace hdtorch::cpu
#endif
