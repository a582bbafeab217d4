// The normaliser of a product of intervals; see ../normalizer.h.
#include "launch.cuh"

namespace hdtorch::cuda {
namespace {

// A block solves for one profile.
HD_KERNEL profile_kernel(const Geometry* __restrict__ columns, int64_t fields, bool bipolar,
                         Profiles* __restrict__ out) {
  __shared__ ProfileWork work;
  HD_FOR_BLOCKS(task, 2 * fields) {
    const double span = columns[task / 2].span() * (task % 2 ? 1 - kNudge : 1);
    double* const profile = task % 2 ? out[task / 2].nudged : out[task / 2].exact;
    solve_profile(span, bipolar, work, profile, [](int count, const auto& body) {
      for (int i = threadIdx.x; i < count; i += kThreads) body(i);
      __syncthreads();
    });
  }
}

HD_KERNEL norms_kernel(const double* __restrict__ x, const Geometry* __restrict__ columns,
                       const Profiles* __restrict__ profiles, int64_t rows, int64_t fields,
                       double* __restrict__ values, double* __restrict__ slopes) {
  HD_FOR_THREADS(r, rows) {
    values[r] = reciprocal_norm(x + r * fields, columns, profiles, fields, slopes + 2 * r * fields);
  }
}

}  // namespace

void CudaDevice::interval_profiles(const Geometry* columns, int64_t fields, bool bipolar,
                                   Profiles* out) {
  launch(profile_kernel, 2 * fields, stream_, columns, fields, bipolar, out);
}

void CudaDevice::reciprocal_norms(const double* x, const Geometry* columns,
                                  const Profiles* profiles, int64_t rows, int64_t fields,
                                  double* values, double* slopes) {
  launch_warps(norms_kernel, ceil_div(rows, 32), stream_, x, columns, profiles, rows, fields,
               values, slopes);
}

}  // namespace hdtorch::cuda
