// Dense projections, fused with their threshold. Levels come in the weights' precision, never in
// TF32; the few that ../projection.h doubts are redone in double precision, by a whole warp.
#include "levels.cuh"

namespace hdtorch::cuda {
namespace {

constexpr int kDepth = 32;
template <typename T>
constexpr int kRows = 32 / sizeof(T);  // Of each warp.

template <typename T>
struct Operands {
  const double* x;
  const T *weight, *phases;
  Shape shape;
  RowScale* scales;
  T* scaled;  // x times each row's factor.
};

template <typename T>
HD_KERNEL scale_kernel(Operands<T> in) {
  const int64_t features = in.shape.features;
  HD_FOR_WARPS(r, in.shape.rows) {
    const RowScale scale = measure_row(in.x + r * features, features);
    if (lane() == 0) in.scales[r] = scale;
    for (int64_t f = r * features + lane(); f < (r + 1) * features; f += 32) {
      in.scaled[f] = T(in.x[f] * scale.factor);
    }
  }
}

template <typename T>
__device__ __forceinline__ T wave(T angle) {
  const T turns = angle * T(1 / kRadiansATurn);
  return T(kRadiansATurn) * (T(0.25) - T(fabs(turns - rint(turns))));
}

template <typename T>
__device__ __forceinline__ Verdict redo(const Operands<T>& in, int64_t r, int64_t c) {
  const int64_t features = in.shape.features;
  double level = 0;
  for (int64_t f = lane(); f < features; f += 32) {
    level += in.x[r * features + f] * in.weight[c * features + f];
  }
  level = warp_sum(level);
  if (in.phases) level = cos(level + in.phases[c]);
  assert(level - level == 0 && "the weight or its product with x holds NaN or infinity");
  return verdict(level, in.phases ? kRamp : kRamp * in.scales[r].norm / in.scales[r].factor, c);
}

// A block makes one word of kWarps * kRows rows. A lane has two components of each of its warp's
// rows, 32 apart, so that one ballot gives a half word.
template <typename T>
HD_KERNEL dense_kernel(Operands<T> in, uint32_t* __restrict__ words, uint32_t* __restrict__ near) {
  constexpr int kTall = kWarps * kRows<T>;
  __shared__ T inputs[kTall][kDepth], weights[64][kDepth + 1];
  const int64_t features = in.shape.features, width = word_count(in.shape.dim);
  const int64_t down = ceil_div(in.shape.rows, kTall);
  const T bound = rounding_bound<T>(features);
  HD_FOR_BLOCKS(task, down * width) {
    const int64_t top = task % down * kTall, w = task / down;
    T levels[kRows<T>][2] = {}, squares[2] = {};
    for (int64_t run = 0; run < features; run += kRun) {
      T sums[kRows<T>][2] = {};
      for (int64_t first = run; first < features && first < run + kRun; first += kDepth) {
        const int64_t f = first + lane();
        for (int i = warp(); i < 64; i += kWarps) {
          const int64_t r = top + i, c = 64 * w + i;
          if (i < kTall) {
            inputs[i][lane()] = r < in.shape.rows && f < features ? in.scaled[r * features + f] : 0;
          }
          weights[i][lane()] = c < in.shape.dim && f < features ? in.weight[c * features + f] : 0;
        }
        __syncthreads();
#pragma unroll 4
        for (int k = 0; k < kDepth; ++k) {
#pragma unroll
          for (int half = 0; half < 2; ++half) {
            const T v = weights[32 * half + lane()][k];
            squares[half] += v * v;
#pragma unroll
            for (int i = 0; i < kRows<T>; ++i)
              sums[i][half] += v * inputs[warp() * kRows<T> + i][k];
          }
        }
        __syncthreads();
      }
#pragma unroll
      for (int i = 0; i < 2 * kRows<T>; ++i) levels[i / 2][i % 2] += sums[i / 2][i % 2];
    }

    // Lane 2 i + half keeps the bits of that half of row i.
    const int64_t mine = top + warp() * kRows<T>;
    uint32_t negatives = 0, nears = 0, doubts = 0;
#pragma unroll
    for (int i = 0; i < 2 * kRows<T>; ++i) {
      const int64_t r = mine + i / 2, c = 64 * w + 32 * (i % 2) + lane();
      const bool inside = r < in.shape.rows && c < in.shape.dim;
      const RowScale scale = in.scales[inside ? r : 0];
      T level = levels[i / 2][i % 2], reach = T(kRamp) * T(scale.norm);
      T slack = bound * T(scale.norm) * sqrt(squares[i % 2] + T(kLeastSquare));
      if (in.phases) {
        const T phase = in.phases[inside ? c : 0];
        level = wave<T>(level / T(scale.factor) + phase);
        slack = slack / T(scale.factor) + rounding_bound<T>(0) * (fabs(phase) + 1);
        reach = T(kWaveRamp);
      }
      const T size = fabs(level);
      const bool sure = size > slack && (!near || fabs(size - reach) > slack + bound * reach);
      const uint32_t negative = __ballot_sync(kAllLanes, inside && level < 0);
      const uint32_t close = __ballot_sync(kAllLanes, inside && size < reach);
      const uint32_t doubt = __ballot_sync(kAllLanes, inside && !sure);
      if (lane() == i) negatives = negative, nears = close, doubts = doubt;
    }
    for (int i = 0; i < 2 * kRows<T>; ++i) {
      for (uint32_t left = __shfl_sync(kAllLanes, doubts, i); left != 0; left &= left - 1) {
        const int bit = lowest_bit(left);
        const Verdict found = redo(in, mine + i / 2, 64 * w + 32 * (i % 2) + bit);
        if (lane() != i) continue;
        negatives = (negatives & ~(1u << bit)) | uint32_t(found.negative) << bit;
        nears = (nears & ~(1u << bit)) | uint32_t(found.near) << bit;
      }
    }
    if (lane() < 2 * kRows<T> && mine + lane() / 2 < in.shape.rows) {
      const int64_t at = 2 * ((mine + lane() / 2) * width + w) + lane() % 2;
      words[at] = negatives;
      if (near) near[at] = nears;
    }
  }
}

template <typename T>
void run(const CudaDevice& device, const double* x, const T* weight, const T* phases, Shape shape,
         Word* words, Word* near) {
  RowScale* const scales = device.scratch<RowScale>(shape.rows);
  T* const scaled = device.scratch<T>(shape.rows * shape.features);
  const Operands<T> in{x, weight, phases, shape, scales, scaled};
  launch_warps(scale_kernel<T>, shape.rows, device.stream(), in);
  launch(dense_kernel<T>, ceil_div(shape.rows, kWarps * kRows<T>) * word_count(shape.dim),
         device.stream(), in, halves(words), halves(near));
}

}  // namespace

void CudaDevice::encode_projection(const double* x, const float* weight, const float* phases,
                                   Shape shape, Word* words, Word* near) {
  run(*this, x, weight, phases, shape, words, near);
}

void CudaDevice::encode_projection(const double* x, const double* weight, const double* phases,
                                   Shape shape, Word* words, Word* near) {
  run(*this, x, weight, phases, shape, words, near);
}

}  // namespace hdtorch::cuda
