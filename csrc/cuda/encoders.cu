// Fused encoders. A lane makes one half word, and keeps its phases in registers. The costly steps
// from an input to its keys are taken once, by one lane, and reach the others by shuffles.
#include "majority.cuh"

namespace hdtorch::cuda {
namespace {

struct Keys {
  uint64_t here = 0, next = 0;
  uint32_t fraction = 0;
};

__device__ __forceinline__ Keys keys_of(const Column& column, double x) {
  assert(accepts(column, x) && "x holds NaN, infinity or an unknown symbol");
  const Position p = locate(column, x);
  return {row_key(column.seed, p.cell), row_key(column.seed, p.next), p.fraction};
}

class Phases {
 public:
  __device__ __forceinline__ Phases(uint64_t seed, int64_t h) : salt_(salt(h)) {
    const uint64_t key = phase_key(seed, lane() % kPhaseBits);
#pragma unroll
    for (int b = 0; b < kPhaseBits; ++b)
      planes_[b] = hash_half(salt_, __shfl_sync(kAllLanes, key, b));
  }

  // The encoding of the input whose keys lane `from` holds.
  __device__ __forceinline__ uint32_t encode(const Keys& mine, int from) const {
    const uint32_t fraction = __shfl_sync(kAllLanes, mine.fraction, from);
    const uint32_t here = hash_half(salt_, __shfl_sync(kAllLanes, mine.here, from));
    const uint32_t next = hash_half(salt_, __shfl_sync(kAllLanes, mine.next, from));
    uint32_t carry = 0;
#pragma unroll
    for (int b = 0; b < kPhaseBits; ++b) {
      carry = fraction >> b & 1 ? planes_[b] | carry : planes_[b] & carry;
    }
    return (carry & next) | (~carry & here);
  }

 private:
  uint32_t salt_, planes_[kPhaseBits];
};

constexpr int kRows = 8;

// A warp makes one strip of kRows rows.
HD_KERNEL product_kernel(const double* __restrict__ x, const Column* __restrict__ columns,
                         int64_t rows, int64_t fields, int64_t dim, uint32_t* __restrict__ out) {
  HD_FOR_WARPS(task, ceil_div(rows, kRows) * strips(dim)) {
    const int64_t top = task / strips(dim) * kRows, h = task % strips(dim) * 32 + lane();
    uint32_t bound[kRows] = {};
    for (int64_t f = 0; f < fields; ++f) {
      const Phases phases(columns[f].seed, h);
      const bool loads = lane() < kRows && top + lane() < rows;
      const Keys keys = loads ? keys_of(columns[f], x[(top + lane()) * fields + f]) : Keys{};
#pragma unroll
      for (int r = 0; r < kRows; ++r) bound[r] ^= phases.encode(keys, r);
    }
#pragma unroll
    for (int r = 0; r < kRows; ++r) {
      if (top + r < rows) store_half(out, top + r, h, dim, bound[r]);
    }
  }
}

HD_KERNEL record_kernel(const double* __restrict__ x, const Column* __restrict__ column,
                        const uint32_t* __restrict__ roles, const uint32_t* __restrict__ ties,
                        int64_t rows, int64_t fields, int64_t dim, uint32_t* __restrict__ out) {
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
    const uint32_t result = counter.finish(fields, h < depth ? ties[r * depth + h] : 0);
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
    for (int64_t first = kRows * warp(); first < grams; first += kRows * kWarps) {
      uint32_t terms[kRows] = {};
      for (int64_t j = 0; j < n; ++j) {
        const int64_t at = first + lane() % kRows + j;
        const uint64_t key = row_key(seed, gram_row(at < length ? text[at] : -1, j, n));
#pragma unroll
        for (int g = 0; g < kRows; ++g)
          terms[g] ^= hash_half(salted, __shfl_sync(kAllLanes, key, g));
      }
#pragma unroll
      for (int g = 0; g < kRows; ++g) {
        if (first + g < grams) counter.add(terms[g]);
      }
    }
    __syncthreads();
    const uint32_t result = counter.finish(grams, hash_half(salted, digest));
    if (warp() == 0) store_half(out, r, h, dim, result);
  }
}

}  // namespace

void CudaDevice::encode_product(const double* x, const Column* columns, int64_t rows,
                                int64_t fields, int64_t dim, Word* out) {
  launch(product_kernel, ceil_div(ceil_div(rows, kRows) * strips(dim), kWarps), stream_, x, columns,
         rows, fields, dim, halves(out));
}

void CudaDevice::encode_record(const double* x, const Column* column, const Word* roles,
                               const Word* ties, int64_t rows, int64_t fields, int64_t dim,
                               Word* out) {
  check_terms(fields);
  launch(record_kernel, rows * strips(dim), stream_, x, column, halves(roles), halves(ties), rows,
         fields, dim, halves(out));
}

void CudaDevice::encode_ngram(const int64_t* tokens, const Column* column, int64_t rows,
                              int64_t length, int64_t n, int64_t dim, Word* out) {
  check_terms(length);
  launch(ngram_kernel, rows * strips(dim), stream_, tokens, column, rows, length, n, dim,
         halves(out));
}

}  // namespace hdtorch::cuda
