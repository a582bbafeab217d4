// The AVX-512 intrinsics that the kernels use, as plain loops, for a CPU that lacks them.
#include <immintrin.h>

namespace loops {

typedef float Floats __attribute__((vector_size(64)));
typedef double Doubles __attribute__((vector_size(64)));
typedef unsigned Lanes __attribute__((vector_size(64)));

inline __m512i logic(__m512i a, __m512i b, __m512i c, int table) {
  __m512i out{};
  for (int i = 0; i < 8; ++i) {
    if (table >> i & 1) out |= (i & 4 ? a : ~a) & (i & 2 ? b : ~b) & (i & 1 ? c : ~c);
  }
  return out;
}

template <typename V>
V blend(unsigned mask, V a, V b) {
  for (unsigned i = 0; i < 64 / sizeof a[0]; ++i) a[i] = mask >> i & 1 ? b[i] : a[i];
  return a;
}

template <typename V>
unsigned against_zero(V a, int predicate) {
  unsigned mask = 0;
  for (unsigned i = 0; i < 64 / sizeof a[0]; ++i) {
    mask |= unsigned(predicate == _CMP_LT_OQ ? a[i] < 0 : a[i] == 0) << i;
  }
  return mask;
}

inline Floats permute(Floats table, Lanes index) {
  Floats out;
  for (int i = 0; i < 16; ++i) out[i] = table[(i & 12) | (index[i] & 3)];
  return out;
}

inline Floats widen(__m128i bytes) {
  Floats out;
  for (int i = 0; i < 16; ++i) out[i] = __v16qs(bytes)[i];
  return out;
}

}  // namespace loops

#undef _mm512_ternarylogic_epi32
#undef _mm512_mask_blend_ps
#undef _mm512_mask_blend_pd
#undef _mm512_cmp_ps_mask
#undef _mm512_cmp_pd_mask
#define _mm512_ternarylogic_epi32 loops::logic
#define _mm512_set1_ps(x) (float(x) - loops::Floats{})
#define _mm512_set1_pd(x) (double(x) - loops::Doubles{})
#define _mm512_mask_blend_ps loops::blend<loops::Floats>
#define _mm512_mask_blend_pd loops::blend<loops::Doubles>
#define _mm512_mask_add_ps(rest, mask, a, b) loops::blend<loops::Floats>(mask, rest, a + b)
#define _mm512_mask_add_pd(rest, mask, a, b) loops::blend<loops::Doubles>(mask, rest, a + b)
#define _mm512_cmp_ps_mask(a, b, predicate) loops::against_zero<loops::Floats>((a) - (b), predicate)
#define _mm512_cmp_pd_mask(a, zero, predicate) loops::against_zero<loops::Doubles>(a, predicate)
#define _mm512_maskz_permutevar_ps(all, table, index) loops::permute(table, loops::Lanes(index))
#define _mm512_maskz_cvtepi8_epi32(all, bytes) loops::widen(bytes)
#define _mm512_maskz_cvtepi32_ps(all, floats) (floats)
