// Sums that are cut into parts, because too few of them would leave the GPU idle. A second kernel
// adds the parts in order. With no atomics, every run rounds alike.
#pragma once

#include <algorithm>

#include "launch.cuh"

namespace hdtorch::cuda {

struct Cut {
  int64_t span, parts;
};

// Cuts `length` terms into spans of whole `units`, until a grid of `blocks` for each span is full.
inline Cut cut(int64_t length, int64_t unit, int64_t blocks, int64_t longest = INT64_MAX) {
  const int64_t units = std::max<int64_t>(ceil_div(length, unit), 1);
  const int64_t each = std::clamp<int64_t>(units / ceil_div(kFullGrid, blocks), 1, longest / unit);
  return {each * unit, ceil_div(units, each)};
}

// Where a kernel puts its sums: `count` of them for each part.
template <typename T>
struct Sums {
  T* data;
  int64_t count;
  T divisor;

  __device__ __forceinline__ void store(int64_t part, int64_t i, T sum) const {
    data[part * count + i] = divisor == 1 ? sum : sum / divisor;
  }
};

template <typename T>
static HD_KERNEL add_parts_kernel(const T* __restrict__ shares, int64_t parts, Sums<T> out) {
  HD_FOR_THREADS(i, out.count) {
    T sum = 0;
    for (int64_t part = 0; part < parts; ++part) sum += shares[part * out.count + i];
    out.store(0, i, sum);
  }
}

// Calls `fill` with the Sums that its kernel is to store, and leaves their totals in `out`.
template <typename T, typename Fill>
void in_parts(const CudaDevice& device, int64_t parts, Sums<T> out, const Fill& fill) {
  if (parts == 1) return fill(out);
  T* const shares = device.scratch<T>(parts * out.count);
  fill(Sums<T>{shares, out.count, 1});
  launch_warps(add_parts_kernel<T>, ceil_div(out.count, 32), device.stream(), shares, parts, out);
}

}  // namespace hdtorch::cuda
