// Kernels that move bits: pack, unpack, sign, bind, permute and transpose.
#include "bits.cuh"

namespace hdtorch::cuda {
namespace {

// The strip of a row that a warp takes. Its lanes go through it 32 components at a time.
struct Strip {
  __device__ Strip(int64_t task, int64_t dim) {
    const int64_t r = task / strips(dim), first = task % strips(dim) * 1024;
    h = first / 32 + lane();
    half = h < 2 * word_count(dim) ? 2 * r * word_count(dim) + h : -1;
    component = r * dim + first + lane();
    left = int(dim - first) - lane();
  }

  int64_t h, half;    // This lane's half word: in its row, and in all rows, or -1 past the end.
  int64_t component;  // This lane's first.
  int left;           // From there to the end of the row.
};

template <typename T>
HD_KERNEL pack_kernel(const T* __restrict__ x, int64_t rows, int64_t dim,
                      uint32_t* __restrict__ out) {
  HD_FOR_WARPS(task, rows * strips(dim)) {
    const Strip strip(task, dim);
    uint32_t negatives = 0, zeros = 0;
    T nothing = 0;
#pragma unroll 8
    for (int i = 0; i < 32; ++i) {
      const T v = 32 * i < strip.left ? x[strip.component + 32 * i] : T{1};
      const uint32_t negative = __ballot_sync(kAllLanes, v < 0);
      const uint32_t zero = __ballot_sync(kAllLanes, v == 0);
      if (lane() == i) negatives = negative, zeros = zero;
      nothing += v * 0;
    }
    assert(nothing == 0 && "x holds NaN or infinity");
    const uint32_t ties = half_of(tie_word(strip.h / 2), strip.h);
    if (strip.half >= 0) out[strip.half] = negatives | (zeros & ties);
  }
}

HD_KERNEL unpack_kernel(const uint32_t* __restrict__ words, int64_t rows, int64_t dim,
                        float* __restrict__ out) {
  HD_FOR_WARPS(task, rows * strips(dim)) {
    const Strip strip(task, dim);
    const uint32_t mine = strip.half >= 0 ? words[strip.half] : 0;
#pragma unroll 8
    for (int i = 0; i < 32; ++i) {
      const float sign = lane_sign<float>(__shfl_sync(kAllLanes, mine, i));
      if (32 * i < strip.left) out[strip.component + 32 * i] = sign;
    }
  }
}

template <typename T>
HD_KERNEL sign_kernel(const T* __restrict__ x, int64_t rows, int64_t dim, T* __restrict__ out) {
  HD_FOR_WARPS(task, rows * strips(dim)) {
    const Strip strip(task, dim);
    const uint32_t ties = half_of(tie_word(strip.h / 2), strip.h);
#pragma unroll 8
    for (int i = 0; i < 32; ++i) {
      const T tie = lane_sign<T>(__shfl_sync(kAllLanes, ties, i));
      const T v = 32 * i < strip.left ? x[strip.component + 32 * i] : T{1};
      const T sign = (v == 0 ? tie : v < 0 ? T{-1} : T{1}) + v * T{0};
      if (32 * i < strip.left) out[strip.component + 32 * i] = sign;
    }
  }
}

HD_KERNEL bind_kernel(const Word* __restrict__ a, int64_t a_step, const Word* __restrict__ b,
                      int64_t b_step, int64_t rows, int64_t width, Word* __restrict__ out) {
  HD_FOR_THREADS(i, rows * width) {
    const int64_t r = i / width, w = i - r * width;
    out[i] = a[r * a_step + w] ^ b[r * b_step + w];
  }
}

HD_KERNEL permute_kernel(const Word* __restrict__ words, int64_t rows, int64_t dim, int64_t shift,
                         Word* __restrict__ out) {
  const int64_t width = word_count(dim);
  HD_FOR_THREADS(i, rows * width) {
    const int64_t w = i % width;
    out[i] = rolled_word(words + i - w, dim, shift, w);
  }
}

// A warp turns one half word of 64 rows into one word of 32 components.
HD_KERNEL transpose_kernel(const uint32_t* __restrict__ words, int64_t batch, int64_t rows,
                           int64_t dim, Word* __restrict__ out) {
  const int64_t depth = 2 * word_count(dim), along = ceil_div(dim, 32), down = word_count(rows);
  HD_FOR_WARPS(task, batch * down * along) {
    const int64_t h = task % along, w = task / along % down, b = task / along / down;
    Word word = 0;
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      const int64_t r = 64 * w + 32 * half + lane();
      word |= Word{warp_transpose(r < rows ? words[(b * rows + r) * depth + h] : 0)} << 32 * half;
    }
    if (32 * h + lane() < dim) out[(b * dim + 32 * h + lane()) * down + w] = word;
  }
}

}  // namespace

void CudaDevice::pack(const float* x, int64_t rows, int64_t dim, Word* out) {
  launch_warps(pack_kernel<float>, rows * strips(dim), stream_, x, rows, dim, halves(out));
}

void CudaDevice::pack(const double* x, int64_t rows, int64_t dim, Word* out) {
  launch_warps(pack_kernel<double>, rows * strips(dim), stream_, x, rows, dim, halves(out));
}

void CudaDevice::unpack(const Word* words, int64_t rows, int64_t dim, float* out) {
  launch_warps(unpack_kernel, rows * strips(dim), stream_, halves(words), rows, dim, out);
}

void CudaDevice::sign(const float* x, int64_t rows, int64_t dim, float* out) {
  launch_warps(sign_kernel<float>, rows * strips(dim), stream_, x, rows, dim, out);
}

void CudaDevice::sign(const double* x, int64_t rows, int64_t dim, double* out) {
  launch_warps(sign_kernel<double>, rows * strips(dim), stream_, x, rows, dim, out);
}

void CudaDevice::bind(const Word* a, int64_t a_step, const Word* b, int64_t b_step, int64_t rows,
                      int64_t width, Word* out) {
  launch_warps(bind_kernel, ceil_div(rows * width, 32), stream_, a, a_step, b, b_step, rows, width,
               out);
}

void CudaDevice::permute(const Word* words, int64_t rows, int64_t dim, int64_t shift, Word* out) {
  launch_warps(permute_kernel, ceil_div(rows * word_count(dim), 32), stream_, words, rows, dim,
               shift, out);
}

void CudaDevice::transpose(const Word* words, int64_t rows, int64_t dim, Word* out) {
  transpose_batch(words, 1, rows, dim, out, stream_);
}

void transpose_batch(const Word* words, int64_t batch, int64_t rows, int64_t dim, Word* out,
                     void* stream) {
  launch_warps(transpose_kernel, batch * word_count(rows) * ceil_div(dim, 32), stream,
               halves(words), batch, rows, dim, out);
}

std::string CudaDevice::refusal() { return why_not(bind_kernel); }

}  // namespace hdtorch::cuda
