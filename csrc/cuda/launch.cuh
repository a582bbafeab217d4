// What the kernels need from the CUDA runtime. The tests define HD_EMULATOR to supply all of it,
// and so run the same kernel source on the CPU.
#pragma once

#include <cassert>
#include <stdexcept>
#include <string>

#include "cuda_device.h"

#ifdef HD_EMULATOR
#include HD_EMULATOR
#else
#include <cuda_runtime.h>

namespace hdtorch::cuda {

constexpr int64_t kMostBlocks = 1 << 20;

inline void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  throw std::runtime_error(std::string("hdtorch: CUDA error: ") + cudaGetErrorString(status));
}

template <typename... Parameters, typename... Arguments>
void start(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void* stream,
           Arguments... arguments) {
  const cudaStream_t queue = static_cast<cudaStream_t>(stream);
  kernel<<<blocks, threads, 0, queue>>>(arguments...);
  check(cudaGetLastError());
}

// The architecture that `kernel` was compiled for on the current device, such as 80.
template <typename Kernel>
int compiled_for(Kernel kernel) {
  cudaFuncAttributes attributes;
  check(cudaFuncGetAttributes(&attributes, kernel));
  return attributes.ptxVersion;
}

// c += popcount(a AND b) over a 16 x 256 and a 256 x 8 matrix of bits, spread over a warp.
__device__ __forceinline__ void mma_and_popc(int (&c)[4], const uint32_t (&a)[4],
                                             const uint32_t (&b)[2]) {
#if __CUDA_ARCH__ >= 800 && __CUDA_ARCH__ <= 900
  asm("mma.sync.aligned.m16n8k256.row.col.s32.b1.b1.s32.and.popc "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+r"(c[0]), "+r"(c[1]), "+r"(c[2]), "+r"(c[3])
      : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]));
#else
  __trap();
#endif
}

}  // namespace hdtorch::cuda
#endif

namespace hdtorch::cuda {

constexpr int kThreads = 256, kWarps = kThreads / 32;
constexpr unsigned kAllLanes = 0xffffffff;

#define HD_KERNEL __global__ void __launch_bounds__(kThreads, 2)

// Every kernel strides over its tasks with 64-bit counters, so a capped grid serves any size.
template <typename Kernel, typename... Arguments>
void launch(Kernel kernel, int64_t blocks, void* stream, Arguments... arguments) {
  start(kernel, unsigned(blocks < kMostBlocks ? blocks : kMostBlocks), kThreads, stream,
        arguments...);
}

#define HD_FOR_BLOCKS(i, count) for (int64_t i = blockIdx.x; i < (count); i += gridDim.x)
#define HD_FOR_WARPS(i, count)                                         \
  for (int64_t i = int64_t(blockIdx.x) * kWarps + warp(); i < (count); \
       i += int64_t(gridDim.x) * kWarps)
#define HD_FOR_THREADS(i, count)                                              \
  for (int64_t i = int64_t(blockIdx.x) * kThreads + threadIdx.x; i < (count); \
       i += int64_t(gridDim.x) * kThreads)

__device__ __forceinline__ int lane() { return threadIdx.x % 32; }
__device__ __forceinline__ int warp() { return threadIdx.x / 32; }

__device__ __forceinline__ int lowest_bit(uint32_t bits) { return __popc(~bits & (bits - 1)); }

// The whole warp calls this, and every lane gets the same sum.
template <typename T>
__device__ __forceinline__ T warp_sum(T sum) {
  for (int step = 16; step > 0; step /= 2) sum += __shfl_xor_sync(kAllLanes, sum, step);
  return sum;
}

// GPU registers hold 32 bits, so most kernels see a row as 2 W half words.
inline const uint32_t* halves(const Word* words) {
  return reinterpret_cast<const uint32_t*>(words);
}
inline uint32_t* halves(Word* words) { return reinterpret_cast<uint32_t*>(words); }

__device__ __forceinline__ uint32_t half_of(Word word, int64_t h) {
  return uint32_t(word >> (h % 2 * 32));
}

}  // namespace hdtorch::cuda
