// NEON, which every AArch64 CPU has.
#if defined(__aarch64__)
#include <arm_neon.h>

#include "kernels.h"

namespace hdtorch::cpu {
namespace {

constexpr int kBytes = 16;
#include "generic/types.h"

// A count takes three instructions, and so does a full adder, which halves the counts.
constexpr bool kCheapCount = false;

HD_HOT Bits select(Bits mask, Bits a, Bits b) {
  return Bits(vbslq_u32(uint32x4_t(mask), uint32x4_t(a), uint32x4_t(b)));
}
#include "generic/select_logic.h"

HD_HOT Bits count_bits(Bits x) { return Bits(vpaddlq_u16(vpaddlq_u8(vcntq_u8(uint8x16_t(x))))); }

// Each lane shifts its own bit into the sign of a one.
HD_HOT Real<float> signs(float, uint32_t bits) {
  const uint32x4_t moved = vshlq_u32(vdupq_n_u32(bits), int32x4_t{31, 30, 29, 28});
  return Real<float>(vbslq_f32(vdupq_n_u32(1u << 31), float32x4_t(moved), vdupq_n_f32(1)));
}
HD_HOT Real<double> signs(double, uint32_t bits) {
  const uint64x2_t moved = vshlq_u64(vdupq_n_u64(bits), int64x2_t{63, 62});
  return Real<double>(vbslq_f64(vdupq_n_u64(1ull << 63), float64x2_t(moved), vdupq_n_f64(1)));
}

HD_HOT Word gather(uint32x4_t mask) { return vaddvq_u32(vandq_u32(mask, uint32x4_t{1, 2, 4, 8})); }
HD_HOT Word gather(uint64x2_t mask) { return vaddvq_u64(vandq_u64(mask, uint64x2_t{1, 2})); }
HD_HOT Word negative(Real<float> x) { return gather(vcltzq_f32(float32x4_t(x))); }
HD_HOT Word negative(Real<double> x) { return gather(vcltzq_f64(float64x2_t(x))); }
HD_HOT Word zero(Real<float> x) { return gather(vceqzq_f32(float32x4_t(x))); }
HD_HOT Word zero(Real<double> x) { return gather(vceqzq_f64(float64x2_t(x))); }

#include "generic/all.h"

}  // namespace

const Kernels kNeon = HD_KERNELS("neon");

}  // namespace hdtorch::cpu
#endif
