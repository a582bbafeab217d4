// The method of CpuDevice for signals and images.
#include "../errors.h"
#include "cpu_device.h"

namespace hdtorch::cpu {

void CpuDevice::count_windows(const float* x, int64_t rows, Windows bank, float* out) {
  const WindowSizes n = bank.sizes;
  const auto [least, most] = std::minmax_element(bank.taps, bank.taps + n.filters * n.taps);
  require(*least >= 0 && *most <= n.length - n.positions, "taps must lie between 0 and ",
          n.length - n.positions);
  int spoilt = 0;
  for (int64_t i = 0; i < rows * n.length; ++i) spoilt |= !(x[i] - x[i] == 0);
  require(!spoilt, "x holds NaN or infinity");
  const double cycles = n.filters * (n.taps + n.levels) * (n.positions / 8.0 + 4) + 4.0 * n.dim;
  split(rows, cycles, [&](int64_t begin, int64_t end) {
    kernels_.count_windows(x + begin * n.length, end - begin, bank, out + begin * n.dim);
  });
}

}  // namespace hdtorch::cpu
