// The majority of many rows. A block makes 32 half words, one a lane; its warps share the terms.
#pragma once

#include "launch.cuh"

namespace hdtorch::cuda {

// Bit, then lane. 32-bit counts hold up to 2^31 - 1 terms.
using Tally = int[32][32];

inline void check_terms(int64_t terms) {
  if (terms > INT32_MAX) throw std::invalid_argument("a GPU bundles at most 2^31 - 1 terms");
}

// Counts in six bit planes, and empties them into the block's tally every 63 terms.
class Counter {
 public:
  __device__ explicit Counter(Tally& tally) : tally_(tally) {
    for (int bit = warp(); bit < 32; bit += kWarps) tally[bit][lane()] = 0;
    __syncthreads();
  }

  __device__ __forceinline__ void add(uint32_t term) {
#pragma unroll
    for (int p = 0; p < kPlanes; ++p) {
      const uint32_t carry = planes_[p] & term;
      planes_[p] ^= term;
      term = carry;
    }
    if (++held_ == (1 << kPlanes) - 1) flush();
  }

  // The whole block calls this. The result is that of the first warp: the majority, or with
  // `margin` the components that it won by a single vote.
  __device__ __forceinline__ uint32_t finish(int64_t terms, uint32_t ties, bool margin = false) {
    flush();
    __syncthreads();
    uint32_t result = 0;
    for (int bit = 0; warp() == 0 && bit < 32; ++bit) {
      int64_t excess = 2 * int64_t(tally_[bit][lane()]) - terms;
      if (terms % 2 == 0) excess += ties >> bit & 1 ? 1 : -1;
      result |= uint32_t(margin ? excess == 1 || excess == -1 : excess > 0) << bit;
    }
    __syncthreads();
    return result;
  }

 private:
  __device__ __forceinline__ void flush() {
#pragma unroll 1
    for (int bit = 0; held_ > 0 && bit < 32; ++bit) {
      int count = 0;
#pragma unroll
      for (int p = 0; p < kPlanes; ++p) count += (planes_[p] >> bit & 1) << p;
      atomicAdd(&tally_[bit][lane()], count);
    }
#pragma unroll
    for (int p = 0; p < kPlanes; ++p) planes_[p] = 0;
    held_ = 0;
  }

  static constexpr int kPlanes = 6;
  Tally& tally_;
  uint32_t planes_[kPlanes] = {};
  int held_ = 0;
};

__device__ __forceinline__ void store_half(uint32_t* out, int64_t row, int64_t h, int64_t dim,
                                           uint32_t bits) {
  const int64_t depth = 2 * word_count(dim);
  if (h < depth) out[row * depth + h] = bits & half_of(valid_bits(dim, h / 2), h);
}

}  // namespace hdtorch::cuda
