// What both kinds of projection need to know of a row.
#pragma once

#include "launch.cuh"

namespace hdtorch::cuda {

struct RowScale {
  double factor;  // The `unit_factor` of the row.
  double norm;    // That of the row times the factor.
};

// The whole warp calls this, and every lane gets the result.
__device__ __forceinline__ RowScale measure_row(const double* __restrict__ x, int64_t features) {
  double most = 0, squares = 0;
  for (int64_t f = lane(); f < features; f += 32) {
    assert(x[f] - x[f] == 0 && "x holds NaN or infinity");
    most = fmax(most, fabs(x[f]));
  }
  for (int step = 16; step > 0; step /= 2)
    most = fmax(most, __shfl_xor_sync(kAllLanes, most, step));
  const double factor = unit_factor(most);
  for (int64_t f = lane(); f < features; f += 32) squares += (x[f] * factor) * (x[f] * factor);
  return {factor, sqrt(warp_sum(squares))};
}

}  // namespace hdtorch::cuda
