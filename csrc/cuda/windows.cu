// The windows of signals and images; see ../windows.h.
#include "launch.cuh"

namespace hdtorch::cuda {
namespace {

// A warp makes up to 32 components of one filter and one row. Its lanes first stand for positions,
// whose votes make half a word of each map, and then for the components that count those bits.
HD_KERNEL windows_kernel(const float* __restrict__ x, int64_t rows, Windows bank,
                         float* __restrict__ out) {
  const WindowSizes n = bank.sizes;
  const int each = int(n.levels * n.codes), codes = int(n.codes), positions = int(n.positions);
  const int64_t shares = ceil_div(each, 32), depth = 2 * word_count(n.positions);
  HD_FOR_WARPS(task, rows * n.filters * shares) {
    const int64_t f = task / shares % n.filters, r = task / shares / n.filters, g = f % n.groups;
    const int first = int(task % shares) * 32, last = int(smaller(first + 32, each)) - 1;
    const int mine = int(smaller(first + lane(), last));
    const uint32_t* mask = reinterpret_cast<const uint32_t*>(bank.masks) + g * depth;
    const uint32_t* code = reinterpret_cast<const uint32_t*>(bank.codes);
    code += (g * codes + mine % codes) * depth;
    const int64_t* taps = bank.taps + f * n.taps;
    const float *weights = bank.weights + f * n.taps, *thresholds = bank.thresholds + f * n.levels;
    for (int64_t k = lane(); k < n.taps; k += 32) {
      assert(taps[k] >= 0 && taps[k] <= n.length - positions && "a tap lies outside x");
    }
    int count = 0;
    float nothing = 0;
    for (int p = 0; p < positions; p += 32) {
      const float* from = x + r * n.length + smaller(p + lane(), positions - 1);
      float response = 0;
      for (int k = 0; k < int(n.taps); ++k) response += weights[k] * from[taps[k]];
      nothing += response * 0;
      uint32_t map = 0;
      for (int s = first / codes; s <= last / codes; ++s) {
        const uint32_t votes = __ballot_sync(kAllLanes, response > thresholds[s]);
        if (s == mine / codes) map = votes;
      }
      count += __popc((map & mask[p / 32]) ^ code[p / 32]);
    }
    assert(nothing == 0 && "x holds NaN or infinity");
    const int64_t d = f * each + first + lane();
    if (first + lane() <= last && d < n.dim) {
      out[r * n.dim + d] = (float(count) - bank.affine[d]) * bank.affine[n.dim + d];
    }
  }
}

}  // namespace

void CudaDevice::count_windows(const float* x, int64_t rows, Windows bank, float* out) {
  const WindowSizes n = bank.sizes;
  launch_warps(windows_kernel, rows * n.filters * ceil_div(n.levels * n.codes, 32), stream_, x,
               rows, bank, out);
}

}  // namespace hdtorch::cuda
