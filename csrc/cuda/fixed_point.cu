// The reals of an output become integers, in units of 2^-30 of their largest (2^-62 for doubles),
// and those are written as signed digits of base 256. The tensor cores sum each digit exactly. That
// is as precise as a sum in the reals' own type, and doubles need next to no float64 arithmetic.
#include "fixed_point.cuh"

#include "bits.cuh"

namespace hdtorch::cuda {
namespace {

template <typename T>
constexpr int kFractionBits = 8 * sizeof(T) - 2;
constexpr int kNotFinite = INT32_MAX;      // In the place of an exponent.
constexpr int64_t kLongestSpan = 1 << 22;  // Whose digits 32 bits can sum.

// The tensor cores take tiles of 8 columns: two digits of four outputs. A lane then gets all the
// digits of one output from these tiles.
template <typename T>
constexpr int kTilesOfFour = sizeof(T) / 2;

// A lane's operands B for two successive shifts.
struct alignas(16) Operands {
  uint32_t b[2][2];
};

// One step of one tile. Warps load it as it lies, so they need no shared memory.
struct Tile {
  Operands of[4][32];  // Pair of shifts, then lane.
};

template <typename T>
struct Plan {
  SignedProduct<T> product;
  Cut cut;
  int64_t steps, tiles;
  Tile* digits;    // [batch, steps, tiles]. Those past the last output are never written or used.
  int* exponents;  // [batch, outputs, parts]: the reals of a part lie below 2 to this power.
};

// The whole block calls this, and every thread gets the result.
template <typename T>
__device__ __forceinline__ int exponent_above(const T* reals, int64_t stride, int64_t count) {
  __shared__ T shares[kWarps];
  T most = 0;
  for (int64_t i = threadIdx.x; i < count; i += kThreads) {
    const T v = reals[i * stride];
    most = fmax(most, v - v == 0 ? fabs(v) : T(INFINITY));
  }
  for (int step = 16; step > 0; step /= 2)
    most = fmax(most, __shfl_xor_sync(kAllLanes, most, step));
  if (lane() == 0) shares[warp()] = most;
  __syncthreads();
  for (const T share : shares) most = fmax(most, share);
  __syncthreads();
  int exponent;
  frexp(most, &exponent);
  return most < T(INFINITY) ? exponent : kNotFinite;
}

// A block writes the digits of one part of one output. A thread takes the four terms whose signs
// `sign_bytes` puts in one register.
template <typename T>
HD_KERNEL digits_kernel(Plan<T> plan) {
  const SignedProduct<T> p = plan.product;
  constexpr uint64_t kHalfway = 0x8080808080808080;
  HD_FOR_BLOCKS(task, p.batch * p.outputs * plan.cut.parts) {
    const int64_t first = task % plan.cut.parts * plan.cut.span;
    const int64_t j = task / plan.cut.parts % p.outputs, b = task / plan.cut.parts / p.outputs;
    const int64_t stride = p.transposed ? p.outputs : 1;
    const int64_t count = smaller(plan.cut.span, p.terms - first);
    const T* reals = p.reals + b * p.outputs * p.terms + j * (p.transposed ? 1 : p.terms);
    reals += first * stride;
    const int exponent = exponent_above(reals, stride, count);
    if (threadIdx.x == 0) plan.exponents[task] = exponent;

    const int shift = threadIdx.x % 8, h = threadIdx.x / 8 % 8;
    for (int step = threadIdx.x / 64; step < ceil_div(count, kStep); step += kThreads / 64) {
      uint32_t digits[sizeof(T)] = {};
#pragma unroll
      for (int byte = 0; byte < 4; ++byte) {
        const int i = step * kStep + 32 * h + 8 * byte + shift;
        const bool counts = i < count && exponent != kNotFinite;
        const int64_t whole =
            counts ? llrint(ldexp(reals[i * stride], kFractionBits<T> - exponent)) : 0;
        const uint64_t bytes = (uint64_t(whole) + kHalfway) ^ kHalfway;  // Each from -128 to 127.
#pragma unroll
        for (int d = 0; d < int(sizeof(T)); ++d) {
          digits[d] |= uint32_t(bytes >> 8 * d & 0xff) << 8 * byte;
        }
      }
      Tile* tiles = plan.digits + (b * plan.steps + first / kStep + step) * plan.tiles;
      tiles += j / 4 * kTilesOfFour<T>;
#pragma unroll
      for (int d = 0; d < int(sizeof(T)); ++d) {
        const int column = 2 * int(j % 4) + d % 2;
        tiles[d / 2].of[shift / 2][4 * column + h / 2].b[shift % 2][h % 2] = digits[d];
      }
    }
  }
}

// From the sums of an output's digits, which lie at `c` and `c` + 1 of its tiles.
template <typename T>
__device__ __forceinline__ T real_of(const int (*tiles)[4], int c, int exponent) {
  T sum = 0;
#pragma unroll
  for (int i = kTilesOfFour<T> - 2; i >= 0; i -= 2) {
    const int64_t low = tiles[i][c] + int64_t{256} * tiles[i][c + 1];
    const int64_t high = tiles[i + 1][c] + int64_t{256} * tiles[i + 1][c + 1];
    sum = sum * T(0x1p32) + T(low + 65536 * high);
  }
  return exponent == kNotFinite ? T(NAN) : ldexp(sum, exponent - kFractionBits<T>);
}

// A warp multiplies one part of 32 rows by this many tiles. The warps of a block share the tiles.
// Many tiles take all the registers that a thread can have, and so a multiprocessor for each block.
template <typename T, int Tiles>
__global__ void __launch_bounds__(kThreads, Tiles > 2 ? 1 : 2)
    fixed_point_kernel(Plan<T> plan, Sums<T> out) {
  const SignedProduct<T> p = plan.product;
  const int64_t down = ceil_div(p.rows, 32), across = plan.tiles / Tiles;
  const int64_t width = word_count(p.terms);
  HD_FOR_WARPS(task, p.batch * plan.cut.parts * across * down) {
    const int64_t top = task % down * 32 + lane() / 4, tile = task / down % across * Tiles;
    const int64_t part = task / down / across % plan.cut.parts;
    const int64_t b = task / down / across / plan.cut.parts, first = part * plan.cut.span / 64;
    const Word* rows[4];
#pragma unroll
    for (int i = 0; i < 4; ++i) {
      rows[i] = p.words + (b * p.rows + smaller(top + 8 * i, p.rows - 1)) * width + first;
    }
    const Tile* tiles = plan.digits + (b * plan.steps + first / kStepWords) * plan.tiles + tile;
    const int words = int(smaller(plan.cut.span / 64, width - first));

    int sums[2][Tiles][4] = {};
#pragma unroll 1
    for (int w = 0; w < words; w += kStepWords, tiles += plan.tiles) {
      Word bits[4];
      const int mine = w + lane() % 4 < words ? w + lane() % 4 : 0;  // Past the end, digits are 0.
#pragma unroll
      for (int i = 0; i < 4; ++i) bits[i] = __ldg(rows[i] + mine);
#pragma unroll
      for (int pair = 0; pair < 4; ++pair) {
        uint32_t a[4][4];
#pragma unroll
        for (int i = 0; i < 4; ++i) {
          unpack_rows(bits[i % 2 * 2], bits[i % 2 * 2 + 1], 2 * pair + i / 2, a[i]);
        }
#pragma unroll
        for (int t = 0; t < Tiles; ++t) {
          const Operands operands = tiles[t].of[pair][lane()];
#pragma unroll
          for (int i = 0; i < 4; ++i) mma_bytes(sums[i % 2][t], a[i], operands.b[i / 2]);
        }
      }
    }

    const int tall = int(smaller(p.rows - top, 32));
    const int64_t row_step = p.transposed ? 1 : p.outputs, output_step = p.transposed ? p.rows : 1;
    const int64_t corner = b * p.rows * p.outputs + top * row_step;
#pragma unroll
    for (int t = 0; t < Tiles; t += kTilesOfFour<T>) {
      const int64_t j = (tile + t) / kTilesOfFour<T> * 4 + lane() % 4;
      if (j >= p.outputs) continue;
      const int exponent = plan.exponents[(b * p.outputs + j) * plan.cut.parts + part];
#pragma unroll
      for (int i = 0; i < 4; ++i) {
        if (8 * i >= tall) continue;
        const T sum = real_of<T>(sums[i / 2] + t, i % 2 * 2, exponent);
        out.store(part, corner + 8 * i * row_step + j * output_step, sum);
      }
    }
  }
}

template <typename T, int Tiles>
void run(const CudaDevice& device, SignedProduct<T> p) {
  const int64_t across = ceil_div(ceil_div(p.outputs, 4) * kTilesOfFour<T>, Tiles);
  const int64_t warps = p.batch * across * ceil_div(p.rows, 32), steps = ceil_div(p.terms, kStep);
  const Cut spans = cut(p.terms, kStep, ceil_div(warps, kWarps), kLongestSpan);
  const int64_t scales = p.batch * p.outputs * spans.parts;
  Tile* const digits = device.scratch<Tile>(p.batch * steps * across * Tiles);
  const Plan<T> plan{p, spans, steps, across * Tiles, digits, device.scratch<int>(scales)};
  launch(digits_kernel<T>, scales, device.stream(), plan);
  in_parts(device, spans.parts, p.out, [&](Sums<T> out) {
    launch_warps(fixed_point_kernel<T, Tiles>, warps * spans.parts, device.stream(), plan, out);
  });
}

}  // namespace

template <typename T>
void multiply_in_fixed_point(const CudaDevice& device, SignedProduct<T> product) {
  (product.outputs <= 4 ? run<T, kTilesOfFour<T>> : run<T, 8>)(device, product);
}

template void multiply_in_fixed_point(const CudaDevice&, SignedProduct<float>);
template void multiply_in_fixed_point(const CudaDevice&, SignedProduct<double>);

}  // namespace hdtorch::cuda
