// How kernels are launched, and what the lanes of a warp do together.
#pragma once

#include <cassert>
#include <stdexcept>

#include "cuda_device.h"

#ifdef HD_EMULATOR
#include HD_EMULATOR
#else
#include "runtime.cuh"
#endif

namespace hdtorch::cuda {

constexpr int kThreads = 256, kWarps = kThreads / 32;
constexpr unsigned kAllLanes = 0xffffffff;
// Blocks that keep a large GPU busy. It is not the device's own count, so that every GPU splits a
// sum alike, and rounds alike.
constexpr int64_t kFullGrid = 128;

#define HD_KERNEL __global__ void __launch_bounds__(kThreads, 2)

// Every kernel strides over its tasks with 64-bit counters, so a capped grid serves any size.
template <typename Kernel, typename... Arguments>
void launch(Kernel kernel, int64_t blocks, void* stream, Arguments... arguments) {
  start(kernel, unsigned(blocks < kMostBlocks ? blocks : kMostBlocks), kThreads, stream,
        arguments...);
}

// For kernels whose warps work alone. Few warps come in smaller blocks, to spread over the GPU.
template <typename Kernel, typename... Arguments>
void launch_warps(Kernel kernel, int64_t warps, void* stream, Arguments... arguments) {
  int each = kWarps;
  while (each > 1 && warps < each * kFullGrid) each /= 2;
  const int64_t blocks = ceil_div(warps, each);
  start(kernel, unsigned(blocks < kMostBlocks ? blocks : kMostBlocks), 32 * each, stream,
        arguments...);
}

#define HD_FOR_BLOCKS(i, count) for (int64_t i = blockIdx.x; i < (count); i += gridDim.x)
#define HD_FOR_WARPS(i, count)                                                    \
  for (int64_t i = int64_t(blockIdx.x) * (blockDim.x / 32) + warp(); i < (count); \
       i += int64_t(gridDim.x) * (blockDim.x / 32))
#define HD_FOR_THREADS(i, count)                                                \
  for (int64_t i = int64_t(blockIdx.x) * blockDim.x + threadIdx.x; i < (count); \
       i += int64_t(gridDim.x) * blockDim.x)

__device__ __forceinline__ int lane() { return threadIdx.x % 32; }
__device__ __forceinline__ int warp() { return threadIdx.x / 32; }

__device__ __forceinline__ int lowest_bit(uint32_t bits) { return __popc(~bits & (bits - 1)); }

// The whole warp calls this, and every lane gets the same sum.
template <typename T>
__device__ __forceinline__ T warp_sum(T sum) {
  for (int step = 16; step > 0; step /= 2) sum += __shfl_xor_sync(kAllLanes, sum, step);
  return sum;
}

// Transposes the 32 x 32 bits that a warp holds, a row to a lane, by swapping ever smaller corners.
__device__ __forceinline__ uint32_t warp_transpose(uint32_t bits) {
  uint32_t lower = 0x0000ffff;
#pragma unroll
  for (int step = 16; step > 0; step /= 2, lower ^= lower << step) {
    const uint32_t theirs = __shfl_xor_sync(kAllLanes, bits, step);
    const uint32_t kept = lane() & step ? ~lower : lower;
    const uint32_t moved = __funnelshift_l(theirs, theirs, lane() & step ? 32 - step : step);
    bits = (bits & kept) | (moved & ~kept);
  }
  return bits;
}

HD_INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

// GPU registers hold 32 bits, so most kernels see a row as 2 W half words.
inline const uint32_t* halves(const Word* words) {
  return reinterpret_cast<const uint32_t*>(words);
}
inline uint32_t* halves(Word* words) { return reinterpret_cast<uint32_t*>(words); }

__device__ __forceinline__ uint32_t half_of(Word word, int64_t h) {
  return uint32_t(word >> (h % 2 * 32));
}

// A strip is 32 half words of a row, one for each lane.
HD_INLINE int64_t strips(int64_t dim) { return ceil_div(word_count(dim), 16); }

// 1, or -1 if this lane's bit is set.
template <typename T>
__device__ __forceinline__ T lane_sign(uint32_t half) {
  return half & 1u << lane() ? T{-1} : T{1};
}

}  // namespace hdtorch::cuda
