// The encoding of one column. A lane makes one half word, and keeps its phases in registers. The
// costly steps from an input to its keys are taken once, by one lane, and reach the others by
// shuffles.
#pragma once

#include "launch.cuh"

namespace hdtorch::cuda {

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

}  // namespace hdtorch::cuda
