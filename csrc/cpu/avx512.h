// The primitives that both AVX-512 variants share.
constexpr int kBytes = 64;
#include "generic/types.h"

template <int Table>
HD_HOT Bits logic(Bits a, Bits b, Bits c) {
  return Bits(_mm512_ternarylogic_epi32(__m512i(a), __m512i(b), __m512i(c), Table));
}
HD_HOT Bits majority(Bits a, Bits b, Bits c) { return logic<0xe8>(a, b, c); }
HD_HOT Bits select(Bits mask, Bits a, Bits b) { return logic<0xca>(mask, a, b); }

// The instruction overwrites an operand, so the carry is taken from the new sum to spare a copy.
HD_HOT Bits full_add(Bits& sum, Bits a, Bits b) {
  sum = logic<0x96>(sum, a, b);
  return logic<0xd4>(a, b, sum);
}

HD_HOT Bits add_pair(Bits& sum, Bits a, Bits odd, Bits flip) {
  const Bits before = sum;
  sum = logic<0x96>(odd, before, flip);
  return logic<0xd4>(a, before, sum);
}

HD_HOT Real<float> signs(float, uint32_t bits) {
  return _mm512_mask_blend_ps(__mmask16(bits), _mm512_set1_ps(1), _mm512_set1_ps(-1));
}
HD_HOT Real<double> signs(double, uint32_t bits) {
  return _mm512_mask_blend_pd(__mmask8(bits), _mm512_set1_pd(1), _mm512_set1_pd(-1));
}

#define HD_MASKED_ADDS
HD_HOT Real<float> add_where(Real<float> sum, uint32_t bits, Real<float> w) {
  return _mm512_mask_add_ps(sum, __mmask16(bits), sum, w);
}
HD_HOT Real<double> add_where(Real<double> sum, uint32_t bits, Real<double> w) {
  return _mm512_mask_add_pd(sum, __mmask8(bits), sum, w);
}

#define HD_PICKS
HD_HOT Real<float> four(float a, float b, float c, float d) {
  return Real<float>{a, b, c, d, a, b, c, d, a, b, c, d, a, b, c, d};
}
HD_HOT Real<float> pick(Real<float> table, Bits index) {
  return _mm512_maskz_permutevar_ps(0xffff, table, __m512i(index));
}

#define HD_WIDENS
HD_HOT Real<float> widened(const int8_t* from) {
  return _mm512_maskz_cvtepi32_ps(0xffff, _mm512_maskz_cvtepi8_epi32(0xffff, load<__m128i>(from)));
}

HD_HOT Word negative(Real<float> x) { return _mm512_cmp_ps_mask(x, __m512{}, _CMP_LT_OQ); }
HD_HOT Word negative(Real<double> x) { return _mm512_cmp_pd_mask(x, __m512d{}, _CMP_LT_OQ); }
HD_HOT Word zero(Real<float> x) { return _mm512_cmp_ps_mask(x, __m512{}, _CMP_EQ_OQ); }
HD_HOT Word zero(Real<double> x) { return _mm512_cmp_pd_mask(x, __m512d{}, _CMP_EQ_OQ); }

// Each mask goes to memory as it is, which costs less than joining them.
#define HD_RUNS
struct Run {
  Real<float> v[2];
  HD_HOT void set(const Real<float>* sums) { v[0] = sums[0], v[1] = sums[1]; }
  HD_HOT void above(float threshold, char* to) const {
    for (int i = 0; i < 2; ++i) {
      const uint16_t bits = _mm512_cmp_ps_mask(_mm512_set1_ps(threshold), v[i], _CMP_LT_OQ);
      store(to + 2 * i, bits);
      asm("" : "+m"(*reinterpret_cast<char (*)[2]>(to + 2 * i)));
    }
  }
};
