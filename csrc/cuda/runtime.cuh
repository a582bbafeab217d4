// What the kernels need from the CUDA runtime and the hardware. The tests put an emulator in the
// place of this file, and so run the same kernel source on the CPU.
#pragma once

#include <cuda_runtime.h>

#include <cstdint>
#include <stdexcept>
#include <string>

namespace hdtorch::cuda {

constexpr int64_t kMostBlocks = 1 << 20;
// Additions that take about as long as a launch. Less work is not worth a second kernel.
constexpr int64_t kLaunchWork = 1 << 23;

template <typename... Parameters, typename... Arguments>
void start(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void* stream,
           Arguments... arguments) {
  const cudaStream_t queue = static_cast<cudaStream_t>(stream);
  kernel<<<blocks, threads, 0, queue>>>(arguments...);
  if (const cudaError_t status = cudaGetLastError(); status != cudaSuccess) {
    throw std::runtime_error(std::string("hdtorch: CUDA error: ") + cudaGetErrorString(status));
  }
}

// Why the current device cannot run `kernel`; empty if it can.
template <typename Kernel>
std::string why_not(Kernel kernel) {
  cudaFuncAttributes attributes;
  const cudaError_t status = cudaFuncGetAttributes(&attributes, kernel);
  if (status == cudaSuccess) return "";
  cudaGetLastError();  // Or the next launch would report it.
  return cudaGetErrorString(status);
}

// The tensor cores multiply matrices that are spread over a warp. Lane 4 g + t holds
//   a[i]: row g + 8 (i % 2) of A, and of its eight runs of 32 bits, run t + 4 (i / 2)
//   b[i]: column g of B, run t + 4 i
//   c[i]: row g + 8 (i / 2) and column 2 t + i % 2 of C

// C += A B, for 16 x 32 and 32 x 8 signed bytes.
__device__ __forceinline__ void mma_bytes(int (&c)[4], const uint32_t (&a)[4],
                                          const uint32_t (&b)[2]) {
#if __CUDA_ARCH__ >= 800
  asm volatile(
      "mma.sync.aligned.m16n8k32.row.col.s32.s8.s8.s32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+r"(c[0]), "+r"(c[1]), "+r"(c[2]), "+r"(c[3])
      : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]));
#else
#pragma unroll
  for (int i = 0; i < 4; ++i) {  // Turing takes a quarter at a time.
    asm volatile("mma.sync.aligned.m8n8k16.row.col.s32.s8.s8.s32 {%0, %1}, {%2}, {%3}, {%0, %1};"
                 : "+r"(c[i % 2 * 2]), "+r"(c[i % 2 * 2 + 1])
                 : "r"(a[i]), "r"(b[i / 2]));
  }
#endif
}

// Ampere, Ada and Hopper multiply single bits in hardware.
#if __CUDA_ARCH__ >= 800 && __CUDA_ARCH__ <= 900
constexpr bool kHasBitProduct = true;
#else
constexpr bool kHasBitProduct = false;
#endif

// C += popcount(A AND B), for 16 x 256 and 256 x 8 bits.
__device__ __forceinline__ void mma_bits(int (&c)[4], const uint32_t (&a)[4],
                                         const uint32_t (&b)[2]) {
  if constexpr (kHasBitProduct) {
    asm volatile(
        "mma.sync.aligned.m16n8k256.row.col.s32.b1.b1.s32.and.popc "
        "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
        : "+r"(c[0]), "+r"(c[1]), "+r"(c[2]), "+r"(c[3])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]));
  }
}

}  // namespace hdtorch::cuda
