// Products of packed rows with real numbers. Small ones are summed here, in floating point.
#include "bits.cuh"
#include "fixed_point.cuh"

namespace hdtorch::cuda {
namespace {

constexpr int64_t kLeastDims = 4096, kLeastRows = 256;  // That are worth a part of their own.
constexpr int64_t kFewRows = 32;                        // That one warp sums alone.

// A block makes one part of Rows x Outputs scores. Its warps take the words by turns, and its lanes
// read neighbouring weights. Rows and outputs past the end repeat the last, and are not stored.
template <typename T, int Rows, int Outputs>
HD_KERNEL linear_kernel(const Word* __restrict__ words, const T* __restrict__ weight, Product p,
                        Cut cut, Sums<T> out) {
  __shared__ T shares[Rows * Outputs][kWarps];
  const int64_t width = word_count(p.dim);
  const int64_t down = ceil_div(p.rows, Rows), across = ceil_div(p.k, Outputs);
  HD_FOR_BLOCKS(task, p.batch * cut.parts * across * down) {
    const int64_t top = task % down * Rows, first = task / down % across * Outputs;
    const int64_t part = task / down / across % cut.parts, b = task / down / across / cut.parts;
    const Word* rows[Rows];
    const T* vectors[Outputs];
#pragma unroll
    for (int r = 0; r < Rows; ++r) {
      rows[r] = words + (b * p.rows + smaller(top + r, p.rows - 1)) * width;
    }
#pragma unroll
    for (int j = 0; j < Outputs; ++j) {
      vectors[j] = weight + (b * p.k + smaller(first + j, p.k - 1)) * p.dim + lane();
    }
    T sums[Rows][Outputs] = {};
    const auto add_half = [&](int w, int half) {
#pragma unroll
      for (int r = 0; r < Rows; ++r) {
        const T sign = lane_sign<T>(half_of(rows[r][w], half));
#pragma unroll
        for (int j = 0; j < Outputs; ++j) sums[r][j] += sign * vectors[j][64 * w + 32 * half];
      }
    };
    const int end = int(smaller((part + 1) * cut.span, p.dim));
    int w = int(part * cut.span / 64) + warp();
#pragma unroll(Outputs == 1 ? 4 : 2)
    for (; w < end / 64; w += kWarps) add_half(w, 0), add_half(w, 1);
    if (64 * w + lane() < end) add_half(w, 0);
    if (64 * w + 32 + lane() < end) add_half(w, 1);

#pragma unroll
    for (int i = 0; i < Rows * Outputs; ++i) {
      const T sum = warp_sum(sums[i / Outputs][i % Outputs]);
      if (lane() == 0) shares[i][warp()] = sum;
    }
    __syncthreads();
    const int64_t r = top + threadIdx.x / Outputs, j = first + threadIdx.x % Outputs;
    if (threadIdx.x < Rows * Outputs && r < p.rows && j < p.k) {
      T sum = 0;
      for (const T share : shares[threadIdx.x]) sum += share;
      out.store(part, (b * p.rows + r) * p.k + j, sum);
    }
    __syncthreads();
  }
}

// Weighted sums of some rows, of which a lane has one component in each half word.
template <typename T, int Outputs, int Words>
struct Strip {
  T sums[Outputs][2 * Words] = {};

  // Of `count` rows from `top`, with the words from `w` and the outputs from `first`.
  __device__ __forceinline__ void add(const Word* __restrict__ words, const T* __restrict__ weights,
                                      Product p, int64_t top, int count, int64_t w, int64_t first) {
    const int64_t width = word_count(p.dim);
    words += top * width + w;
    weights += top * p.k + first;
#pragma unroll(Words == 1 ? 4 : 1)
    for (int r = 0; r < count; ++r, words += width, weights += p.k) {
      T factors[Outputs];
#pragma unroll
      for (int j = 0; j < Outputs; ++j) factors[j] = j == 0 || first + j < p.k ? weights[j] : 0;
#pragma unroll
      for (int h = 0; h < 2 * Words; ++h) {
        const T sign = lane_sign<T>(half_of(h < 2 || w + h / 2 < width ? words[h / 2] : 0, h));
#pragma unroll
        for (int j = 0; j < Outputs; ++j) sums[j][h] += sign * factors[j];
      }
    }
  }
};

// A warp sums all the rows, for this many words and outputs.
template <typename T, int Outputs, int Words>
HD_KERNEL few_rows_kernel(const Word* __restrict__ words, const T* __restrict__ weights, Product p,
                          T* __restrict__ out) {
  const int64_t along = ceil_div(word_count(p.dim), Words), across = ceil_div(p.k, Outputs);
  HD_FOR_WARPS(task, p.batch * across * along) {
    const int64_t w = task % along * Words, first = task / along % across * Outputs;
    const int64_t b = task / along / across;
    Strip<T, Outputs, Words> strip;
    strip.add(words, weights, p, b * p.rows, int(p.rows), w, first);
#pragma unroll
    for (int i = 0; i < Outputs * 2 * Words; ++i) {
      const int64_t j = first + i % Outputs, c = 64 * w + 32 * (i / Outputs) + lane();
      if (j < p.k && c < p.dim)
        out[(b * p.k + j) * p.dim + c] = strip.sums[i % Outputs][i / Outputs];
    }
  }
}

// A block makes one part of one word of Outputs sums. Its warps take runs of rows by turns.
template <typename T, int Outputs>
HD_KERNEL accumulate_kernel(const Word* __restrict__ words, const T* __restrict__ weights,
                            Product p, Cut cut, Sums<T> out) {
  __shared__ T shares[kWarps][Outputs][64];
  const int64_t width = word_count(p.dim), across = ceil_div(p.k, Outputs);
  HD_FOR_BLOCKS(task, p.batch * cut.parts * across * width) {
    const int64_t w = task % width, first = task / width % across * Outputs;
    const int64_t part = task / width / across % cut.parts, b = task / width / across / cut.parts;
    const int64_t end = smaller((part + 1) * cut.span, p.rows);
    const int64_t run = smaller(ceil_div(p.rows, kWarps), kFewRows);
    T totals[2 * Outputs] = {};
    for (int64_t top = part * cut.span + run * warp(); top < end; top += run * kWarps) {
      Strip<T, Outputs, 1> strip;
      strip.add(words, weights, p, b * p.rows + top, int(smaller(run, end - top)), w, first);
#pragma unroll
      for (int i = 0; i < 2 * Outputs; ++i) totals[i] += strip.sums[i / 2][i % 2];
    }
#pragma unroll
    for (int i = 0; i < 2 * Outputs; ++i) shares[warp()][i / 2][i % 2 * 32 + lane()] = totals[i];
    __syncthreads();
    const int j = threadIdx.x / 64, bit = threadIdx.x % 64;
    if (j < Outputs && first + j < p.k && 64 * w + bit < p.dim) {
      T sum = 0;
      for (int from = 0; from < kWarps; ++from) sum += shares[from][j][bit];
      out.store(part, (b * p.k + first + j) * p.dim + 64 * w + bit, sum);
    }
    __syncthreads();
  }
}

// Whether the tensor cores make up for their further launches, and for padding the rows. Doubles go
// there sooner, since most GPUs add them slowly.
template <typename T>
bool is_large(Product p) {
  const double work = double(p.batch) * double(p.rows) * double(p.dim) * double(p.k);
  return p.rows > kFewRows && work * (sizeof(T) == 8 ? 16 : 1) >= kLaunchWork;
}

template <typename T, int Rows, int Outputs>
void small_linear(const CudaDevice& device, const Word* words, const T* weight, Product p,
                  Sums<T> out) {
  const int64_t blocks = p.batch * ceil_div(p.rows, Rows) * ceil_div(p.k, Outputs);
  const Cut spans = cut(p.dim, kLeastDims, blocks);
  in_parts(device, spans.parts, out, [&](Sums<T> sums) {
    launch(linear_kernel<T, Rows, Outputs>, blocks * spans.parts, device.stream(), words, weight, p,
           spans, sums);
  });
}

template <typename T, int Outputs>
void small_accumulate(const CudaDevice& device, const Word* words, const T* weights, Product p,
                      Sums<T> out) {
  const int64_t vectors = p.batch * ceil_div(p.k, Outputs), width = word_count(p.dim);
  if (p.rows <= kFewRows) {
    constexpr int kWords = Outputs == 1 ? 4 : 2;
    return launch_warps(few_rows_kernel<T, Outputs, kWords>, vectors * ceil_div(width, kWords),
                        device.stream(), words, weights, p, out.data);
  }
  const Cut spans = cut(p.rows, kLeastRows, vectors * width);
  in_parts(device, spans.parts, out, [&](Sums<T> sums) {
    launch(accumulate_kernel<T, Outputs>, vectors * width * spans.parts, device.stream(), words,
           weights, p, spans, sums);
  });
}

template <typename T>
void run_linear(const CudaDevice& device, const Word* words, const T* weight, Product p,
                T* result) {
  const Sums<T> out{result, p.batch * p.rows * p.k, T(p.dim)};
  if (device.has_tensor_cores() && is_large<T>(p)) {
    multiply_in_fixed_point<T>(device, {p.batch, p.rows, p.dim, p.k, words, weight, out, false});
  } else {
    (p.k == 1 ? small_linear<T, 2, 1> : small_linear<T, 4, 4>)(device, words, weight, p, out);
  }
}

template <typename T>
void run_accumulate(const CudaDevice& device, const Word* words, const T* weights, Product p,
                    T* result) {
  const Sums<T> out{result, p.batch * p.k * p.dim, 1};
  if (device.has_tensor_cores() && is_large<T>(p)) {
    Word* const turned = device.scratch<Word>(p.batch * p.dim * word_count(p.rows));
    transpose_batch(words, p.batch, p.rows, p.dim, turned, device.stream());
    multiply_in_fixed_point<T>(device, {p.batch, p.dim, p.rows, p.k, turned, weights, out, true});
  } else {
    (p.k == 1 ? small_accumulate<T, 1> : small_accumulate<T, 4>)(device, words, weights, p, out);
  }
}

}  // namespace

void CudaDevice::linear(const Word* words, const float* weight, Product p, float* out) {
  run_linear(*this, words, weight, p, out);
}

void CudaDevice::linear(const Word* words, const double* weight, Product p, double* out) {
  run_linear(*this, words, weight, p, out);
}

void CudaDevice::accumulate(const Word* words, const float* weights, Product p, float* out) {
  run_accumulate(*this, words, weights, p, out);
}

void CudaDevice::accumulate(const Word* words, const double* weights, Product p, double* out) {
  run_accumulate(*this, words, weights, p, out);
}

}  // namespace hdtorch::cuda
