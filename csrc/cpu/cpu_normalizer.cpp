// The methods of CpuDevice that normalise.
#include "cpu_device.h"

namespace hdtorch::cpu {

void CpuDevice::interval_profiles(const Geometry* columns, int64_t fields, bool bipolar,
                                  Profiles* out) {
  split(2 * fields, 1e6, [&](int64_t begin, int64_t end) {
    ProfileWork work;
    for (int64_t task = begin; task < end; ++task) {
      const double span = columns[task / 2].span() * (task % 2 ? 1 - kNudge : 1);
      double* const profile = task % 2 ? out[task / 2].nudged : out[task / 2].exact;
      solve_profile(span, bipolar, work, profile, [](int count, const auto& body) {
        for (int i = 0; i < count; ++i) body(i);
      });
    }
  });
}

void CpuDevice::reciprocal_norms(const double* x, const Geometry* columns, const Profiles* profiles,
                                 int64_t rows, int64_t fields, double* values, double* slopes) {
  split(rows, 100.0 * double(fields), [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      values[r] =
          reciprocal_norm(x + r * fields, columns, profiles, fields, slopes + 2 * r * fields);
    }
  });
}

}  // namespace hdtorch::cpu
