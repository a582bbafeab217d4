// The resonator network; see ../resonator.h. A block runs one problem, for all of its steps.
#include "launch.cuh"

namespace hdtorch::cuda {
namespace {

constexpr int64_t kMostProblems = 8 * kFullGrid;  // At a time. Each needs working memory.

struct Survivor {
  int32_t place, weight;
};

struct Problems {
  const uint32_t *words, *estimates, *keys;
  const Book* books;
  Resonance sizes;
  uint32_t* residuals;  // [blocks, 2 W]: the input, unbound from the estimates.
  Survivor* survivors;  // [blocks, keys], in any order, since they are summed as integers.
};

// The whole block calls this, and every thread gets the result.
template <typename Join>
__device__ __forceinline__ int64_t block_reduce(int64_t value, const Join& join) {
  __shared__ int64_t shares[kWarps];
  for (int step = 16; step > 0; step /= 2) {
    value = join(value, __shfl_xor_sync(kAllLanes, value, step));
  }
  if (lane() == 0) shares[warp()] = value;
  __syncthreads();
  value = shares[0];
  for (int i = 1; i < kWarps; ++i) value = join(value, shares[i]);
  __syncthreads();
  return value;
}

HD_KERNEL resonator_kernel(Problems in, uint32_t* renewed, int64_t* indices) {
  __shared__ int listed;
  const Resonance p = in.sizes;
  const int depth = int(2 * word_count(p.dim)), factors = int(p.factors);
  uint32_t* const residual = in.residuals + int64_t(blockIdx.x) * depth;
  Survivor* const survivors = in.survivors + blockIdx.x * p.keys;
  HD_FOR_BLOCKS(r, p.rows) {
    uint32_t* const estimates = renewed + r * factors * depth;
    for (int h = threadIdx.x; h < depth; h += kThreads) {
      uint32_t bits = in.words[r * depth + h];
      for (int64_t at = h; at < int64_t(factors) * depth; at += depth) {
        bits ^= estimates[at] = in.estimates[r * factors * depth + at];
      }
      residual[h] = bits;
    }
    for (int64_t step = p.start; step < p.start + p.steps; ++step) {
      for (int f = 0; f < factors; ++f) {
        const Book book = in.books[f];
        assert(is_sound(book, p.keys) && "books has an impossible row");
        uint32_t* const estimate = estimates + int64_t(f) * depth;
        if (threadIdx.x == 0) listed = 0;
        __syncthreads();
        int64_t best = INT32_MAX;  // The weight, and below it what the index lacks of this.
        for (int64_t j = threadIdx.x; j < book.count; j += kThreads) {
          const uint32_t* key = in.keys + (book.first + j) * depth;
          int distance = 0;
#pragma unroll 4
          for (int h = 0; h < depth; ++h) distance += __popc(residual[h] ^ estimate[h] ^ key[h]);
          const int64_t weight =
              key_weight(book, noise_key(step), book.first + j, p.dim - 2 * distance);
          if (weight == 0) continue;
          survivors[atomicAdd(&listed, 1)] = {int32_t(book.first + j), int32_t(weight)};
          if (weight > best >> 32) best = weight << 32 | (INT32_MAX - j);
        }
        best = block_reduce(best, [](int64_t a, int64_t b) { return a > b ? a : b; });
        if (threadIdx.x == 0) indices[r * factors + f] = INT32_MAX - (best & INT32_MAX);
        for (int h = warp(), count = listed; h < depth; h += kWarps) {
          int64_t sum = 0;
          for (int i = 0; i < count; ++i) {
            const Survivor one = survivors[i];
            sum += lane_sign<int32_t>(in.keys[int64_t(one.place) * depth + h]) * one.weight;
          }
          const uint32_t below = __ballot_sync(kAllLanes, sum < 0);
          const uint32_t tied = __ballot_sync(kAllLanes, sum == 0);
          if (lane() != 0) continue;
          const uint32_t bits = below | (tied & estimate[h]);
          residual[h] ^= bits ^ estimate[h];
          estimate[h] = bits;
        }
        __syncthreads();
      }
      int64_t distance = 0;
      for (int h = threadIdx.x; h < depth; h += kThreads) {
        uint32_t bits = in.words[r * depth + h];
        for (int f = 0; f < factors; ++f) {
          bits ^= in.keys[(in.books[f].first + indices[r * factors + f]) * depth + h];
        }
        distance += __popc(bits);
      }
      if (block_reduce(distance, [](int64_t a, int64_t b) { return a + b; }) <= p.limit) break;
    }
  }
}

}  // namespace

void CudaDevice::resonate(const Word* words, const Word* estimates, const Word* keys,
                          const Book* books, Resonance p, Word* renewed, int64_t* indices) {
  const int64_t blocks = smaller(p.rows, kMostProblems);
  const Problems in{halves(words),
                    halves(estimates),
                    halves(keys),
                    books,
                    p,
                    scratch<uint32_t>(blocks * 2 * word_count(p.dim)),
                    scratch<Survivor>(blocks * p.keys)};
  launch(resonator_kernel, blocks, stream_, in, halves(renewed), indices);
}

}  // namespace hdtorch::cuda
