// Hamming distances: by popcounts for few pairs, and else on the tensor cores.
#include "bits.cuh"
#include "parts.cuh"

namespace hdtorch::cuda {
namespace {

constexpr int kTall = 32, kWide = 64;  // A warp's tile of distances.
constexpr int64_t kLeastWords = 1024;  // Of a pair, that are worth a part of their own.

struct Pairs {
  const Word *a, *b;
  int64_t n, m, width;
  Cut cut;  // In words.
};

// A warp takes one part of one pair.
HD_KERNEL pairs_kernel(Pairs p, Sums<int32_t> out) {
  HD_FOR_WARPS(task, p.cut.parts * p.n * p.m) {
    const int64_t pair = task % (p.n * p.m), part = task / (p.n * p.m);
    // Neighbouring warps share a row of the longer side.
    const int64_t i = p.n < p.m ? pair % p.n : pair / p.m, j = p.n < p.m ? pair / p.n : pair % p.m;
    const Word *a = p.a + i * p.width, *b = p.b + j * p.width;
    const int end = int(smaller((part + 1) * p.cut.span, p.width));
    int sum = 0;
    for (int w = int(part * p.cut.span) + lane(); w < end; w += 32) {
      sum += __popcll(__ldg(a + w) ^ __ldg(b + w));
    }
    sum = warp_sum(sum);
    if (lane() == 0) out.store(part, i * p.m + j, sum);
  }
}

// This lane's word `w` of every eighth row. Rows past `last` repeat it, and words past the end are
// 0.
template <int Count>
__device__ __forceinline__ void load_step(const Word* rows, int last, int width, int w, bool inside,
                                          Word (&bits)[Count]) {
#pragma unroll
  for (int i = 0; i < Count; ++i) {
    const int r = 8 * i + lane() / 4;
    bits[i] = inside ? __ldg(rows + ((r < last ? r : last) * width + w)) : 0;
  }
}

using Tile = int[kTall / 16][kWide / 8][4];

// Adds the bits that only one side has set.
__device__ __forceinline__ void add_differences(Tile& sums, const Word* left, const Word* right) {
#pragma unroll
  for (int t = 0; t < 2 * kWide / 8; ++t) {
    const Word flip = t < kWide / 8 ? 0 : ~Word{0}, key = right[t % (kWide / 8)] ^ ~flip;
#pragma unroll
    for (int i = 0; i < kTall / 16; ++i) {
      const Word upper = left[2 * i] ^ flip, lower = left[2 * i + 1] ^ flip;
      mma_bits(sums[i][t % (kWide / 8)],
               {half_of(upper, 0), half_of(lower, 0), half_of(upper, 1), half_of(lower, 1)},
               {half_of(key, 0), half_of(key, 1)});
    }
  }
}

// Adds the products of the signs.
__device__ __forceinline__ void add_products(Tile& sums, const Word* left, const Word* right) {
#pragma unroll 1
  for (int shift = 0; shift < 8; ++shift) {
    uint32_t a[kTall / 16][4];
#pragma unroll
    for (int i = 0; i < kTall / 16; ++i) unpack_rows(left[2 * i], left[2 * i + 1], shift, a[i]);
#pragma unroll
    for (int t = 0; t < kWide / 8; ++t) {
      const uint32_t b[2] = {sign_bytes(half_of(right[t], 0), shift),
                             sign_bytes(half_of(right[t], 1), shift)};
#pragma unroll
      for (int i = 0; i < kTall / 16; ++i) mma_bytes(sums[i][t], a[i], b);
    }
  }
}

// A warp takes one part of one tile. It loads its operands as they lie, with no shared memory.
HD_KERNEL tiles_kernel(Pairs p, Sums<int32_t> out) {
  const int64_t down = ceil_div(p.n, kTall), across = ceil_div(p.m, kWide);
  HD_FOR_WARPS(task, p.cut.parts * across * down) {
    const int64_t top = task % down * kTall, first = task / down % across * kWide;
    const int part = int(task / down / across), start = part * int(p.cut.span);
    const int end = int(smaller(start + p.cut.span, p.width));
    const int rows = int(smaller(p.n - top, kTall)), columns = int(smaller(p.m - first, kWide));
    Tile sums = {};
#pragma unroll 1
    for (int w = start + lane() % 4; w - lane() % 4 < end; w += kStepWords) {
      Word left[kTall / 8], right[kWide / 8];
      load_step(p.a + top * p.width, rows - 1, int(p.width), w, w < end, left);
      load_step(p.b + first * p.width, columns - 1, int(p.width), w, w < end, right);
      kHasBitProduct ? add_differences(sums, left, right) : add_products(sums, left, right);
    }
    const int terms = int(ceil_div(end - start, kStepWords)) * kStep;
    int32_t* const corner = out.data + part * out.count + top * p.m + first;
#pragma unroll
    for (int i = 0; i < kTall * kWide / 32; ++i) {
      const int r = i / 32 * 16 + i % 4 / 2 * 8 + lane() / 4;
      const int c = i % 32 / 4 * 8 + lane() % 4 * 2 + i % 2, sum = sums[i / 32][i % 32 / 4][i % 4];
      if (r < rows && c < columns) corner[r * p.m + c] = kHasBitProduct ? sum : (terms - sum) / 2;
    }
  }
}

}  // namespace

void CudaDevice::hamming(const Word* a, int64_t n, const Word* b, int64_t m, int64_t width,
                         int32_t* out) {
  // A word's popcounts take as long as four additions.
  const bool is_tiled = tensor_cores_ && n > 4 && m > 4 && 4 * n * m >= kLaunchWork / width;
  const int64_t warps = is_tiled ? ceil_div(n, kTall) * ceil_div(m, kWide) : n * m;
  const Cut spans = cut(width, is_tiled ? kStepWords : kLeastWords, ceil_div(warps, kWarps));
  in_parts(*this, spans.parts, Sums<int32_t>{out, n * m, 1}, [&](Sums<int32_t> sums) {
    launch_warps(is_tiled ? tiles_kernel : pairs_kernel, warps * spans.parts, stream_,
                 Pairs{a, b, n, m, width, spans}, sums);
  });
}

}  // namespace hdtorch::cuda
