// The one pass over the points that hdtorch/encoders/shared/cumulative.py needs. That shortcut
// serves eager fits on the CPU only, so this is a plain function for ctypes, and no operator.
#include "../format.h"

// Adds each weight to sums[cell * bins + bin_of_step[step]]. Cells count from `lowest`; a point
// outside `cells` of them, at most 2^15, falls into the nearest bin. Weights lie `stride` apart.
extern "C" __attribute__((visibility("default"))) void hdtorch_histogram(
    const double* x, const double* weights, int64_t stride, int64_t count, double origin,
    double scale, int64_t lowest, int64_t cells, const uint16_t* bin_of_step, int64_t bins,
    double* sums) {
  constexpr double kSteps = 1 << hdtorch::kPhaseBits;
  const double first = double(lowest) * kSteps, last = double(lowest + cells) * kSteps - 1;
  // In batches: the steps in vectors, then their places, and then the additions, whose cache
  // misses can so overlap.
  constexpr int64_t kBatch = 256;
  for (int64_t start = 0; start < count; start += kBatch) {
    const int64_t some = count - start < kBatch ? count - start : kBatch;
    double positions[kBatch];
    int32_t places[kBatch];
    for (int64_t i = 0; i < some; ++i) {
      const double position = (x[start + i] - origin) / scale * kSteps;
      const double above = position > first ? position : first;
      positions[i] = above < last ? above : last;
    }
    for (int64_t i = 0; i < some; ++i) {
      const double nearest = (positions[i] + 0x1.8p52) - 0x1.8p52;
      places[i] = int32_t(nearest - first + (nearest > positions[i] ? -1.0 : 0.0));
    }
    for (int64_t i = 0; i < some; ++i) {
      places[i] = (places[i] >> hdtorch::kPhaseBits) * bins + bin_of_step[uint16_t(places[i])];
    }
    for (int64_t i = 0; i < some; ++i) sums[places[i]] += weights[(start + i) * stride];
  }
}
