// Large products of packed rows with real numbers, on the integer tensor cores.
#pragma once

#include "parts.cuh"

namespace hdtorch::cuda {

// For each of a batch: out(r, j) = the sum over i of sign(r, i) * reals(j, i).
template <typename T>
struct SignedProduct {
  int64_t batch, rows, terms, outputs;
  const Word* words;  // [batch, rows, word_count(terms)]
  const T* reals;     // [batch, outputs, terms]
  Sums<T> out;        // [batch, rows, outputs]
  bool transposed;    // Whether both `reals` and `out` have their last two axes swapped.
};

template <typename T>
void multiply_in_fixed_point(const CudaDevice& device, SignedProduct<T> product);

}  // namespace hdtorch::cuda
