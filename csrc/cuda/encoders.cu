// Fused encoders that draw from a hash, and their gradient.
#include "columns.cuh"
#include "majority.cuh"
#include "parts.cuh"

namespace hdtorch::cuda {
namespace {

constexpr int kGrams = 8;  // That a warp hashes at a time.

// A warp makes one strip of this many rows.
template <int Rows>
HD_KERNEL product_kernel(const double* __restrict__ x, const Column* __restrict__ columns,
                         int64_t rows, int64_t fields, int64_t dim, uint32_t* __restrict__ out) {
  HD_FOR_WARPS(task, ceil_div(rows, Rows) * strips(dim)) {
    const int64_t top = task / strips(dim) * Rows, h = task % strips(dim) * 32 + lane();
    uint32_t bound[Rows] = {};
    for (int64_t f = 0; f < fields; ++f) {
      const Phases phases(columns[f].seed, h);
      const bool loads = lane() < Rows && top + lane() < rows;
      const Keys keys = loads ? keys_of(columns[f], x[(top + lane()) * fields + f]) : Keys{};
#pragma unroll
      for (int r = 0; r < Rows; ++r) bound[r] ^= phases.encode(keys, r);
    }
#pragma unroll
    for (int r = 0; r < Rows; ++r) {
      if (top + r < rows) store_half(out, top + r, h, dim, bound[r]);
    }
  }
}

HD_KERNEL record_kernel(const double* __restrict__ x, const Column* __restrict__ column,
                        const uint32_t* __restrict__ roles, const uint32_t* __restrict__ ties,
                        int64_t rows, int64_t fields, int64_t dim, bool margin,
                        uint32_t* __restrict__ out) {
  __shared__ Tally tally;
  const int64_t depth = 2 * word_count(dim);
  HD_FOR_BLOCKS(task, rows * strips(dim)) {
    const int64_t r = task / strips(dim), h = task % strips(dim) * 32 + lane();
    const Phases phases(column->seed, h);
    Counter counter(tally);
    for (int64_t first = 32 * warp(); first < fields; first += kThreads) {
      const int count = fields - first < 32 ? int(fields - first) : 32;
      const Keys keys = lane() < count ? keys_of(*column, x[r * fields + first + lane()]) : Keys{};
      for (int i = 0; i < count; ++i) {
        const uint32_t filler = phases.encode(keys, i);
        counter.add(h < depth ? filler ^ roles[(first + i) * depth + h] : 0);
      }
    }
    const uint32_t result = counter.finish(fields, h < depth ? ties[r * depth + h] : 0, margin);
    if (warp() == 0) store_half(out, r, h, dim, result);
  }
}

HD_KERNEL ngram_kernel(const int64_t* __restrict__ tokens, const Column* __restrict__ column,
                       int64_t rows, int64_t length, int64_t n, int64_t dim,
                       uint32_t* __restrict__ out) {
  __shared__ Tally tally;
  __shared__ unsigned long long used, digest;
  const uint64_t seed = column->seed;
  HD_FOR_BLOCKS(task, rows * strips(dim)) {
    const int64_t r = task / strips(dim), h = task % strips(dim) * 32 + lane();
    const int64_t* text = tokens + r * length;
    if (threadIdx.x == 0) used = digest = 0;
    Counter counter(tally);
    for (int64_t i = threadIdx.x; i < length; i += kThreads) {
      const bool last = i + 1 == length || text[i + 1] == -1;
      assert((text[i] == -1 ? last : text[i] >= 0 && text[i] < column->symbols) &&
             "tokens holds an unknown symbol, or one after padding");
      if (text[i] >= 0 && last) used = i + 1;
    }
    __syncthreads();
    const int64_t grams = int64_t(used) > n ? int64_t(used) - n + 1 : 1;
    unsigned long long share = 0;
    for (int64_t g = threadIdx.x; g < grams; g += kThreads) {
      share += gram_digest(seed, text, length, g, n);
    }
    if (share != 0) atomicAdd(&digest, share);
    const uint32_t salted = salt(h);
    for (int64_t first = kGrams * warp(); first < grams; first += kGrams * kWarps) {
      uint32_t terms[kGrams] = {};
      for (int64_t j = 0; j < n; ++j) {
        const int64_t at = first + lane() % kGrams + j;
        const uint64_t key = row_key(seed, gram_row(at < length ? text[at] : -1, j, n));
#pragma unroll
        for (int g = 0; g < kGrams; ++g)
          terms[g] ^= hash_half(salted, __shfl_sync(kAllLanes, key, g));
      }
#pragma unroll
      for (int g = 0; g < kGrams; ++g) {
        if (first + g < grams) counter.add(terms[g]);
      }
    }
    __syncthreads();
    const uint32_t result = counter.finish(grams, hash_half(salted, digest));
    if (warp() == 0) store_half(out, r, h, dim, result);
  }
}

// A warp makes one part of the slope of one field of one row. Its two probes differ in few
// components, and each lane visits those of its own half word.
template <typename T>
HD_KERNEL slopes_kernel(Probed in, const T* __restrict__ grad, Shape shape, Cut cut,
                        Sums<double> out) {
  const int64_t width = word_count(shape.dim);
  HD_FOR_WARPS(task, out.count * cut.parts) {
    const int64_t at = task / cut.parts, r = at / shape.features, f = at % shape.features;
    const int64_t part = task % cut.parts, end = smaller((part + 1) * cut.span, 2 * width);
    const Column column = in.columns[in.roles ? 0 : f];
    const double step = column.symbols > 0 ? 0 : lane() == 1 ? kProbe : lane() == 2 ? -kProbe : 0;
    const Keys keys = keys_of(column, in.x[at] + step);
    T sum = 0;
    for (int64_t first = part * cut.span; column.symbols <= 0 && first < end; first += 32) {
      const int64_t h = first + lane(), w = h / 2;
      const Phases phases(column.seed, h);
      const uint32_t here = phases.encode(keys, 0), up = phases.encode(keys, 1);
      uint32_t apart = up ^ phases.encode(keys, 2);
      if (w >= width) continue;
      const uint32_t word = half_of(in.words[r * width + w], h);
      apart &= half_of(valid_bits(shape.dim, w), h);
      if (in.near) apart &= half_of(in.near[r * width + w], h);
      if (in.roles) apart &= ~(here ^ word ^ half_of(in.roles[f * width + w], h));
      for (; apart != 0; apart &= apart - 1) {
        const int bit = lowest_bit(apart);
        const T g = grad[r * shape.dim + 32 * h + bit];
        sum += (word ^ here ^ up) >> bit & 1 ? -g : g;
      }
    }
    sum = warp_sum(sum);
    if (lane() == 0) out.store(part, at, sum / kProbe);
  }
}

template <typename T>
void run_slopes(const CudaDevice& device, Probed in, const T* grad, Shape shape, double* out) {
  const int64_t count = shape.rows * shape.features;
  const Cut spans = cut(2 * word_count(shape.dim), 32, ceil_div(count, kWarps));
  in_parts(device, spans.parts, Sums<double>{out, count, 1}, [&](Sums<double> sums) {
    launch_warps(slopes_kernel<T>, count * spans.parts, device.stream(), in, grad, shape, spans,
                 sums);
  });
}

}  // namespace

void CudaDevice::encode_product(const double* x, const Column* columns, int64_t rows,
                                int64_t fields, int64_t dim, Word* out) {
  // More rows to a warp share the hashing of its phases, but make fewer warps.
  const bool is_long = ceil_div(rows, 8) * strips(dim) >= kWarps * kFullGrid;
  launch_warps(is_long ? product_kernel<8> : product_kernel<2>,
               ceil_div(rows, is_long ? 8 : 2) * strips(dim), stream_, x, columns, rows, fields,
               dim, halves(out));
}

void CudaDevice::encode_record(const double* x, const Column* column, const Word* roles,
                               const Word* ties, int64_t rows, int64_t fields, int64_t dim,
                               Word* out) {
  check_terms(fields);
  launch(record_kernel, rows * strips(dim), stream_, x, column, halves(roles), halves(ties), rows,
         fields, dim, false, halves(out));
}

void CudaDevice::record_margin(const double* x, const Column* column, const Word* roles,
                               const Word* ties, int64_t rows, int64_t fields, int64_t dim,
                               Word* out) {
  check_terms(fields);
  launch(record_kernel, rows * strips(dim), stream_, x, column, halves(roles), halves(ties), rows,
         fields, dim, true, halves(out));
}

void CudaDevice::hashed_slopes(Probed in, const float* grad, Shape shape, double* out) {
  run_slopes(*this, in, grad, shape, out);
}

void CudaDevice::hashed_slopes(Probed in, const double* grad, Shape shape, double* out) {
  run_slopes(*this, in, grad, shape, out);
}

void CudaDevice::encode_ngram(const int64_t* tokens, const Column* column, int64_t rows,
                              int64_t length, int64_t n, int64_t dim, Word* out) {
  check_terms(length);
  launch(ngram_kernel, rows * strips(dim), stream_, tokens, column, rows, length, n, dim,
         halves(out));
}

}  // namespace hdtorch::cuda
