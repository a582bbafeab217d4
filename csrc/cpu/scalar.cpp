// Portable kernels, one 64-bit word at a time.
#include "kernels.h"

namespace hdtorch::cpu {
namespace {

constexpr int kBytes = 8;
constexpr bool kCheapCount = false;
#include "generic/types.h"

#include "generic/plain_logic.h"

HD_HOT Bits count_bits(Bits x) {
  x -= (x >> 1) & 0x55555555u;
  x = (x & 0x33333333u) + ((x >> 2) & 0x33333333u);
  x = (x + (x >> 4)) & 0x0f0f0f0fu;
  x += x >> 8;
  return (x + (x >> 16)) & 0x3fu;
}

template <typename T>
HD_HOT Real<T> signs(T, uint32_t bits) {
  static constexpr T kTable[4][2] = {{1, 1}, {-1, 1}, {1, -1}, {-1, -1}};
  return load<Real<T>>(kTable[bits & 3]);
}

HD_HOT Word negative(Real<float> x) { return (x[0] < 0) | (x[1] < 0) << 1; }
HD_HOT Word negative(Real<double> x) { return x[0] < 0; }
HD_HOT Word zero(Real<float> x) { return (x[0] == 0) | (x[1] == 0) << 1; }
HD_HOT Word zero(Real<double> x) { return x[0] == 0; }

#include "generic/all.h"

}  // namespace

const Kernels kScalar = HD_KERNELS("scalar");

}  // namespace hdtorch::cpu
