// What the projection kernels of every device agree on. Stored models depend on these definitions.
// hdtorch/backends/reference.py is their twin.
#pragma once

#include "format.h"

namespace hdtorch {

// `rows` inputs of `features` numbers, each mapped to `dim` components.
struct Shape {
  int64_t rows, features, dim;
};

// A component is `near` its threshold, and so passes a gradient, where its level lies within kRamp
// of zero. The level is the product divided by the row's norm, or the cosine of an angle.
constexpr double kRamp = 0.2;

// The triangle wave asin(cos(angle)) has the cosine's sign and is cheaper. It lies within kWaveRamp
// of zero where the cosine lies within kRamp.
constexpr double kWaveRamp = 0.2013579207903308, kRadiansATurn = 6.283185307179586;

// A structured projection pads its input with zeros to this size P. With H the P x P Hadamard
// matrix of ones and minus ones, block b of the result is H S2[b] H S1 H S0 x / P. Each H adds in
// strides of 1, 2, 4 and so on, and nothing else rounds, so every device gets the same numbers.
HD_INLINE int64_t block_size(int64_t features) {
  int64_t size = 256;
  while (size < features) size *= 2;
  return size;
}

// Half word h of the signs S of a round. Those of round 2 run on through all the blocks.
HD_INLINE uint32_t round_signs(uint64_t seed, int round, int64_t h) {
  return hash_half(salt(h), row_key(seed, round));
}

// A structured projection takes its signs in float32, from the row times this factor.
HD_INLINE double unit_factor(double largest) { return 1 / fmax(largest, 0x1p-1000); }

// A dense projection sums in its weights' precision, in runs of kRun terms, and redoes in double
// precision what rounding may have decided. So a bit depends on neither batch nor device.
constexpr int64_t kRun = 256;

// Bounds the error of such a sum, relative to the product of the two norms.
template <typename T>
HD_INLINE T rounding_bound(int64_t features) {
  const double unit = sizeof(T) == 4 ? 0x1p-24 : 0x1p-53;
  return T(unit * double((features < kRun ? features : kRun) + features / kRun + 32));
}

// Added to a weight's squared norm, so that weights whose products may underflow get redone.
constexpr double kLeastSquare = 1e-30;

// What a threshold makes of one level.
struct Verdict {
  bool negative, near;
};

HD_INLINE Verdict verdict(double level, double reach, int64_t component) {
  const bool tie = tie_word(component / 64) >> (component % 64) & 1;
  return {level < 0 || (level == 0 && tie), fabs(level) <= reach};
}

}  // namespace hdtorch
