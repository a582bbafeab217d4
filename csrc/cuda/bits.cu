// Kernels that move bits: pack, unpack, sign, bind, permute and transpose.
#include "launch.cuh"

namespace hdtorch::cuda {
namespace {

// A warp reads 64 neighbouring components, and two ballots make them a word.
template <typename T>
HD_KERNEL pack_kernel(const T* __restrict__ x, int64_t rows, int64_t dim, Word* __restrict__ out) {
  const int64_t width = word_count(dim);
  HD_FOR_WARPS(task, rows * width) {
    const int64_t r = task / width, w = task - r * width;
    Word word = 0;
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      const int bit = 32 * half + lane();
      const T v = 64 * w + bit < dim ? x[r * dim + 64 * w + bit] : T{1};
      assert(v - v == 0 && "x holds NaN or infinity");
      const bool set = v < 0 || (v == 0 && (tie_word(w) >> bit & 1));
      word |= Word{__ballot_sync(kAllLanes, set)} << 32 * half;
    }
    if (lane() == 0) out[task] = word;
  }
}

HD_KERNEL unpack_kernel(const Word* __restrict__ words, int64_t rows, int64_t dim,
                        float* __restrict__ out) {
  const int64_t width = word_count(dim);
  HD_FOR_WARPS(task, rows * width) {
    const int64_t r = task / width, w = task - r * width;
    const Word word = words[task];
    for (int bit = lane(); bit < 64 && 64 * w + bit < dim; bit += 32) {
      out[r * dim + 64 * w + bit] = word >> bit & 1 ? -1.0f : 1.0f;
    }
  }
}

template <typename T>
HD_KERNEL sign_kernel(const T* __restrict__ x, int64_t rows, int64_t dim, T* __restrict__ out) {
  const int64_t width = word_count(dim);
  HD_FOR_WARPS(task, rows * width) {
    const int64_t r = task / width, w = task - r * width;
    for (int bit = lane(); bit < 64 && 64 * w + bit < dim; bit += 32) {
      const T v = x[r * dim + 64 * w + bit];
      const bool set = v < 0 || (v == 0 && (tie_word(w) >> bit & 1));
      out[r * dim + 64 * w + bit] = (set ? T{-1} : T{1}) + v * T{0};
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

// A block stages 64 rows of kWarps words. Each warp then turns one 64 x 64 square by ballots.
HD_KERNEL transpose_kernel(const Word* __restrict__ words, int64_t rows, int64_t dim,
                           Word* __restrict__ out) {
  __shared__ Word tile[64][kWarps + 1];
  const int64_t width = word_count(dim), out_width = word_count(rows);
  HD_FOR_BLOCKS(task, out_width * ceil_div(width, kWarps)) {
    const int64_t block = task % out_width, first = task / out_width * kWarps;
    for (int i = threadIdx.x; i < 64 * kWarps; i += kThreads) {
      const int64_t r = 64 * block + i / kWarps, w = first + i % kWarps;
      tile[i / kWarps][i % kWarps] = r < rows && w < width ? words[r * width + w] : 0;
    }
    __syncthreads();
    const Word low = tile[lane()][warp()], high = tile[32 + lane()][warp()];
    for (int half = 0; half < 2; ++half) {
      Word mine = 0;
      for (int i = 0; i < 32; ++i) {
        const int bit = 32 * half + i;
        const Word first_rows = __ballot_sync(kAllLanes, low >> bit & 1);
        const Word last_rows = __ballot_sync(kAllLanes, high >> bit & 1);
        if (lane() == i) mine = first_rows | last_rows << 32;
      }
      const int64_t component = 64 * (first + warp()) + 32 * half + lane();
      if (component < dim) out[component * out_width + block] = mine;
    }
    __syncthreads();
  }
}

int64_t warp_a_word(int64_t rows, int64_t dim) { return ceil_div(rows * word_count(dim), kWarps); }

}  // namespace

void CudaDevice::pack(const float* x, int64_t rows, int64_t dim, Word* out) {
  launch(pack_kernel<float>, warp_a_word(rows, dim), stream_, x, rows, dim, out);
}

void CudaDevice::pack(const double* x, int64_t rows, int64_t dim, Word* out) {
  launch(pack_kernel<double>, warp_a_word(rows, dim), stream_, x, rows, dim, out);
}

void CudaDevice::unpack(const Word* words, int64_t rows, int64_t dim, float* out) {
  launch(unpack_kernel, warp_a_word(rows, dim), stream_, words, rows, dim, out);
}

void CudaDevice::sign(const float* x, int64_t rows, int64_t dim, float* out) {
  launch(sign_kernel<float>, warp_a_word(rows, dim), stream_, x, rows, dim, out);
}

void CudaDevice::sign(const double* x, int64_t rows, int64_t dim, double* out) {
  launch(sign_kernel<double>, warp_a_word(rows, dim), stream_, x, rows, dim, out);
}

void CudaDevice::bind(const Word* a, int64_t a_step, const Word* b, int64_t b_step, int64_t rows,
                      int64_t width, Word* out) {
  launch(bind_kernel, ceil_div(rows * width, kThreads), stream_, a, a_step, b, b_step, rows, width,
         out);
}

void CudaDevice::permute(const Word* words, int64_t rows, int64_t dim, int64_t shift, Word* out) {
  launch(permute_kernel, ceil_div(rows * word_count(dim), kThreads), stream_, words, rows, dim,
         shift, out);
}

void CudaDevice::transpose(const Word* words, int64_t rows, int64_t dim, Word* out) {
  launch(transpose_kernel, word_count(rows) * ceil_div(word_count(dim), kWarps), stream_, words,
         rows, dim, out);
}

}  // namespace hdtorch::cuda
