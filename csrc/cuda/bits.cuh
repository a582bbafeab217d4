// Rearranges bits for the tensor cores.
#pragma once

#include "launch.cuh"

namespace hdtorch::cuda {

// [batch, rows, W] -> [batch, dim, word_count(rows)]
void transpose_batch(const Word* words, int64_t batch, int64_t rows, int64_t dim, Word* out,
                     void* stream);

// A product may take its terms in any order. So a lane loads one word of a row, and the four lanes
// that share the row take a step of 256 terms.
constexpr int kStepWords = 4, kStep = 64 * kStepWords;

// Bits `shift`, `shift` + 8, + 16 and + 24 of a half word, as bytes of 1 or -1.
__device__ __forceinline__ uint32_t sign_bytes(uint32_t half, int shift) {
  return (half >> shift & 0x01010101) * 0xfe + 0x01010101;
}

// The operand A of `mma_bytes`, from a lane's words of its upper and its lower row.
__device__ __forceinline__ void unpack_rows(Word upper, Word lower, int shift, uint32_t (&a)[4]) {
#pragma unroll
  for (int i = 0; i < 4; ++i) a[i] = sign_bytes(half_of(i % 2 ? lower : upper, i / 2), shift);
}

}  // namespace hdtorch::cuda
