// Hamming distances. A block stages 64 rows of each side in shared memory, 1,024 bits at a time.
#include "launch.cuh"

namespace hdtorch::cuda {
namespace {

constexpr int kTile = 64, kDepth = 32;

// Half words by depth, then row. The odd stride keeps the staging stores on distinct banks.
using Tile = uint32_t[kDepth][kTile + 1];

__device__ __forceinline__ void stage(Tile& tile, const uint32_t* __restrict__ rows, int64_t first,
                                      int64_t count, int64_t depth, int64_t h) {
  for (int r = warp(); r < kTile; r += kWarps) {
    const bool inside = first + r < count && h + lane() < depth;
    tile[lane()][r] = inside ? rows[(first + r) * depth + h + lane()] : 0;
  }
}

// Each thread keeps 4 x 4 distances in registers, 16 rows and columns apart.
HD_KERNEL hamming_kernel(const uint32_t* __restrict__ a, int64_t n, const uint32_t* __restrict__ b,
                         int64_t m, int64_t depth, int32_t* __restrict__ out) {
  __shared__ Tile left, right;
  const int64_t across = ceil_div(m, kTile);
  const int row = threadIdx.x / 16, column = threadIdx.x % 16;
  HD_FOR_BLOCKS(task, ceil_div(n, kTile) * across) {
    const int64_t top = task / across * kTile, first = task % across * kTile;
    int sums[4][4] = {};
    for (int64_t h = 0; h < depth; h += kDepth) {
      stage(left, a, top, n, depth, h);
      stage(right, b, first, m, depth, h);
      __syncthreads();
#pragma unroll 4
      for (int d = 0; d < kDepth; ++d) {
#pragma unroll
        for (int i = 0; i < 16; ++i) {
          sums[i / 4][i % 4] += __popc(left[d][row + i / 4 * 16] ^ right[d][column + i % 4 * 16]);
        }
      }
      __syncthreads();
    }
#pragma unroll
    for (int i = 0; i < 16; ++i) {
      const int64_t r = top + row + i / 4 * 16, c = first + column + i % 4 * 16;
      if (r < n && c < m) out[r * m + c] = sums[i / 4][i % 4];
    }
  }
}

// |a| + |b| - 2 |a AND b| on the 1-bit tensor cores. Each warp makes 16 x 32 of the tile.
HD_KERNEL tensor_core_kernel(const uint32_t* __restrict__ a, int64_t n,
                             const uint32_t* __restrict__ b, int64_t m, int64_t depth,
                             int32_t* __restrict__ out) {
  __shared__ Tile left, right;
  __shared__ int weights[2 * kTile];
  const int64_t across = ceil_div(m, kTile);
  const int group = lane() / 4, member = lane() % 4;
  const int row = warp() / 2 * 16 + group, columns = warp() % 2 * 32;
  HD_FOR_BLOCKS(task, ceil_div(n, kTile) * across) {
    const int64_t top = task / across * kTile, first = task % across * kTile;
    int both[4][4] = {}, weight = 0;
    for (int64_t h = 0; h < depth; h += kDepth) {
      stage(left, a, top, n, depth, h);
      stage(right, b, first, m, depth, h);
      __syncthreads();
      if (threadIdx.x < 2 * kTile) {
        const Tile& mine = threadIdx.x < kTile ? left : right;
        for (int d = 0; d < kDepth; ++d) weight += __popc(mine[d][threadIdx.x % kTile]);
      }
      for (int step = 0; step < kDepth; step += 8) {
        const int d = step + member;
        const uint32_t rows[4] = {left[d][row], left[d][row + 8], left[d + 4][row],
                                  left[d + 4][row + 8]};
#pragma unroll
        for (int j = 0; j < 4; ++j) {
          const int key = columns + 8 * j + group;
          const uint32_t keys[2] = {right[d][key], right[d + 4][key]};
          mma_and_popc(both[j], rows, keys);
        }
      }
      __syncthreads();
    }
    if (threadIdx.x < 2 * kTile) weights[threadIdx.x] = weight;
    __syncthreads();
#pragma unroll
    for (int i = 0; i < 16; ++i) {
      const int r = row + i % 4 / 2 * 8, c = columns + i / 4 * 8 + 2 * member + i % 2;
      if (top + r < n && first + c < m) {
        out[(top + r) * m + first + c] = weights[r] + weights[kTile + c] - 2 * both[i / 4][i % 4];
      }
    }
  }
}

// For a few queries, a tile would be mostly padding: a warp takes one pair.
HD_KERNEL pairs_kernel(const uint32_t* __restrict__ a, int64_t n, const uint32_t* __restrict__ b,
                       int64_t m, int64_t depth, int32_t* __restrict__ out) {
  HD_FOR_WARPS(task, n * m) {
    const int64_t i = task % n, j = task / n;
    int sum = 0;
    for (int64_t h = lane(); h < depth; h += 32) sum += __popc(a[i * depth + h] ^ b[j * depth + h]);
    for (int step = 16; step > 0; step /= 2) sum += __shfl_xor_sync(kAllLanes, sum, step);
    if (lane() == 0) out[i * m + j] = sum;
  }
}

bool has_bit_product() {
  const int architecture = compiled_for(tensor_core_kernel);
  return architecture >= 80 && architecture <= 90;
}

}  // namespace

void CudaDevice::hamming(const Word* a, int64_t n, const Word* b, int64_t m, int64_t width,
                         int32_t* out) {
  const bool few = n <= 4 || m <= 4, large = n >= kTile && m >= kTile;
  const auto kernel = few                                           ? pairs_kernel
                      : tensor_cores_ && large && has_bit_product() ? tensor_core_kernel
                                                                    : hamming_kernel;
  const int64_t blocks = few ? ceil_div(n * m, kWarps) : ceil_div(n, kTile) * ceil_div(m, kTile);
  launch(kernel, blocks, stream_, halves(a), n, halves(b), m, 2 * width, out);
}

}  // namespace hdtorch::cuda
