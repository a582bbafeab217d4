// The resonator network. hdtorch/backends/resonator.py is its twin.
//
// A step renews each factor's estimate in turn. It unbinds the other estimates from the input, and
// weighs each key of the factor's book by its dot product with that. The estimate becomes the sign
// of the keys' weighted sum, and stays as it was where that is zero. The factor's index is that of
// its heaviest key, the first of equals. A problem ends when those keys' binding is near its input.
#pragma once

#include "format.h"

namespace hdtorch {

constexpr int64_t kMostSteps = int64_t{1} << 48;

// One factor: a row of the `books` tensor.
struct Book {
  int64_t first, count;  // Its keys.
  int64_t threshold;     // At least 1. A dot product below it, noise included, weighs nothing.
  int64_t noise;         // Each dot product gains a whole number below this, which is at least 1.
};

struct Resonance {
  int64_t rows, factors, keys, dim;
  int64_t start, steps;  // The number of the first step, which names its noise, and how many.
  int64_t limit;         // The Hamming distance that counts as near.
};

HD_INLINE bool is_sound(const Book& book, int64_t keys) {
  return book.first >= 0 && book.count >= 1 && book.count <= keys - book.first &&
         book.threshold >= 1 && book.noise >= 1 && book.noise <= kMaxDim;
}

HD_INLINE uint64_t noise_key(int64_t step) { return row_key(kGolden, step); }

// Of the key at `place` among all keys.
HD_INLINE int64_t key_weight(const Book& book, uint64_t step_key, int64_t place, int64_t dot) {
  const int64_t noisy = dot + (int64_t(hash_half(uint32_t(place), step_key)) * book.noise >> 32);
  return noisy >= book.threshold ? noisy : 0;
}

}  // namespace hdtorch
