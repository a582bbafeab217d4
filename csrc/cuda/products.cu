// Products of packed rows with real numbers. No atomics: every run sums in the same order.
#include "launch.cuh"

namespace hdtorch::cuda {
namespace {

constexpr int kRows = 4;

// A warp makes kRows x Outputs scores. Its lanes read neighbouring weights, each with its own bit.
template <typename T, int Outputs>
HD_KERNEL linear_kernel(const uint32_t* __restrict__ words, const T* __restrict__ weight, Product p,
                        T* __restrict__ out) {
  const int64_t depth = 2 * word_count(p.dim);
  const int64_t down = ceil_div(p.rows, kRows), across = ceil_div(p.k, Outputs);
  HD_FOR_WARPS(task, p.batch * across * down) {
    const int64_t top = task % down * kRows, first = task / down % across * Outputs;
    const int64_t b = task / down / across;
    const uint32_t* rows = words + (b * p.rows + top) * depth;
    const T* vectors = weight + (b * p.k + first) * p.dim;
    T sums[kRows][Outputs] = {};
    for (int64_t i = lane(); i < p.dim; i += 32) {
      T w[Outputs];
#pragma unroll
      for (int j = 0; j < Outputs; ++j) w[j] = first + j < p.k ? vectors[j * p.dim + i] : T{0};
#pragma unroll
      for (int r = 0; r < kRows; ++r) {
        const bool set = top + r < p.rows && (rows[r * depth + i / 32] >> lane() & 1);
#pragma unroll
        for (int j = 0; j < Outputs; ++j) sums[r][j] += set ? -w[j] : w[j];
      }
    }
#pragma unroll
    for (int i = 0; i < kRows * Outputs; ++i) {
      const int r = i / Outputs, j = i % Outputs;
      const T sum = warp_sum(sums[r][j]);
      if (lane() == 0 && top + r < p.rows && first + j < p.k) {
        out[(b * p.rows + top + r) * p.k + first + j] = sum / T(p.dim);
      }
    }
  }
}

// A block makes 32 components of Outputs sums. Each warp loads 32 rows at a time, one a lane, and
// passes them round by shuffles; the warps' shares meet in shared memory.
template <typename T, int Outputs>
HD_KERNEL accumulate_kernel(const uint32_t* __restrict__ words, const T* __restrict__ weights,
                            Product p, T* __restrict__ out) {
  __shared__ T shares[kWarps][Outputs][32];
  const int64_t depth = 2 * word_count(p.dim);
  const int64_t along = ceil_div(p.dim, 32), across = ceil_div(p.k, Outputs);
  HD_FOR_BLOCKS(task, p.batch * across * along) {
    const int64_t h = task % along, first = task / along % across * Outputs;
    const int64_t b = task / along / across;
    T totals[Outputs] = {};
    for (int64_t top = 32 * warp(); top < p.rows; top += kThreads) {
      const int64_t r = b * p.rows + top + lane();
      const int count = p.rows - top < 32 ? int(p.rows - top) : 32;
      const uint32_t bits = lane() < count ? words[r * depth + h] : 0;
      T w[Outputs], sums[Outputs] = {};
#pragma unroll
      for (int j = 0; j < Outputs; ++j) {
        w[j] = lane() < count && first + j < p.k ? weights[r * p.k + first + j] : T{0};
      }
      for (int from = 0; from < count; ++from) {
        const bool set = __shfl_sync(kAllLanes, bits, from) >> lane() & 1;
#pragma unroll
        for (int j = 0; j < Outputs; ++j) {
          const T value = __shfl_sync(kAllLanes, w[j], from);
          sums[j] += set ? -value : value;
        }
      }
#pragma unroll
      for (int j = 0; j < Outputs; ++j) totals[j] += sums[j];
    }
#pragma unroll
    for (int j = 0; j < Outputs; ++j) shares[warp()][j][lane()] = totals[j];
    __syncthreads();
    if (warp() < Outputs && first + warp() < p.k && 32 * h + lane() < p.dim) {
      T sum = 0;
      for (int from = 0; from < kWarps; ++from) sum += shares[from][warp()][lane()];
      out[(b * p.k + first + warp()) * p.dim + 32 * h + lane()] = sum;
    }
    __syncthreads();
  }
}

template <typename T>
void run_linear(const Word* words, const T* weight, Product p, T* out, void* stream) {
  const int64_t tasks = p.batch * ceil_div(p.rows, kRows) * ceil_div(p.k, 4);
  launch(p.k == 1 ? linear_kernel<T, 1> : linear_kernel<T, 4>, ceil_div(tasks, kWarps), stream,
         halves(words), weight, p, out);
}

template <typename T>
void run_accumulate(const Word* words, const T* weights, Product p, T* out, void* stream) {
  launch(p.k == 1 ? accumulate_kernel<T, 1> : accumulate_kernel<T, 4>,
         p.batch * ceil_div(p.dim, 32) * ceil_div(p.k, 4), stream, halves(words), weights, p, out);
}

}  // namespace

void CudaDevice::linear(const Word* words, const float* weight, Product p, float* out) {
  run_linear(words, weight, p, out, stream_);
}

void CudaDevice::linear(const Word* words, const double* weight, Product p, double* out) {
  run_linear(words, weight, p, out, stream_);
}

void CudaDevice::accumulate(const Word* words, const float* weights, Product p, float* out) {
  run_accumulate(words, weights, p, out, stream_);
}

void CudaDevice::accumulate(const Word* words, const double* weights, Product p, double* out) {
  run_accumulate(words, weights, p, out, stream_);
}

}  // namespace hdtorch::cuda
