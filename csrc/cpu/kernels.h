// The serial kernels that each instruction set provides. cpu_device.cpp spreads them over threads.
//
// An instruction set's file defines a few vector primitives under its target attribute, and then
// includes generic/all.h, which builds every kernel from them:
//
//   kBytes, Bits, Real<T>   the vector width, and vectors of 32-bit lanes and of T
//   majority, select        three-input logic; select(m, a, b) is m ? a : b for each bit
//   full_add                adds two bits to a running sum, and returns the carry
//   add_pair                the same for a and b, given a and a ^ b = odd ^ flip
//   count_bits              set bits in each 32-bit lane; kCheapCount if that is one instruction
//   signs(T, bits)          -1 or +1 for each of the low bits
//   negative, zero          one bit for each lane of a Real
//   Run                     if HD_RUNS: 32 floats, and a bit for each that is above a threshold
//   four, pick              if HD_PICKS: a table of four floats, and a look-up in it for each lane
//   widened                 if HD_WIDENS: a vector of floats from as many signed bytes
//
// Every standard header is included here, ahead of the target attribute, so that no inline
// function that other files share gets compiled for a CPU that they may not have.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "../format.h"
#include "../projection.h"
#include "../resonator.h"
#include "../windows.h"

#define HD_PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define HD_TARGET_BEGIN(isa) \
  HD_PRAGMA(clang attribute push(__attribute__((target(isa))), apply_to = function))
#define HD_TARGET_END HD_PRAGMA(clang attribute pop)
#else
#define HD_TARGET_BEGIN(isa) HD_PRAGMA(GCC push_options) HD_PRAGMA(GCC target(isa))
#define HD_TARGET_END HD_PRAGMA(GCC pop_options)
#endif
#define HD_UNROLL HD_PRAGMA(GCC unroll 16)
#define HD_HOT inline __attribute__((always_inline))

namespace hdtorch::cpu {

// Words [begin, end) of each row: the share of one thread.
struct Span {
  int64_t begin, end;
};

template <typename T>
struct RealKernels {
  // Returns false if x holds NaN or infinity.
  bool (*pack)(const T* x, int64_t rows, int64_t dim, Word* out);
  void (*linear)(const Word* words, const T* weight, int64_t rows, int64_t dim, int64_t k, T* out);
  void (*accumulate)(const Word* words, const T* weights, int64_t rows, int64_t dim, int64_t k,
                     Span span, T* out);
  void (*sign)(const T* x, int64_t rows, int64_t dim, T* out);
  void (*hashed_slopes)(Probed in, const T* grad, Shape shape, double* out);
  void (*hadamard)(const T* x, uint64_t seed, Shape shape, T* out);
  void (*hadamard_adjoint)(const T* y, uint64_t seed, Shape shape, T* out);
  // These two return false like `pack`. The first takes `waves` exactly if T is double.
  bool (*encode_hadamard)(const double* x, uint64_t seed, const double* waves, Shape shape,
                          Word* words, Word* near);
  bool (*encode_projection)(const double* x, const T* weight, const T* phases, Shape shape,
                            Span span, Word* words, Word* near);
};

// Arguments are those of Device, for a single batch entry. `out_step` is the row stride of `out`.
struct Kernels {
  const char* name;
  RealKernels<float> f32;
  RealKernels<double> f64;
  void (*unpack)(const Word* words, int64_t rows, int64_t dim, float* out);
  void (*bind)(const Word* a, const Word* b, int64_t count, Word* out);
  void (*transpose)(const Word* words, int64_t rows, int64_t dim, Span span, Word* out);
  void (*bundle)(const Word* words, int64_t terms, int64_t dim, Span span, Word* out);
  void (*hamming)(const Word* a, int64_t n, const Word* b, int64_t m, int64_t width, int32_t* out,
                  int64_t out_step);
  void (*encode_product)(const double* x, const Column* columns, int64_t rows, int64_t fields,
                         int64_t dim, Word* out);
  // With `margin`, this is `record_margin`.
  void (*encode_record)(const double* x, const Column& column, const Word* roles, const Word* ties,
                        int64_t rows, int64_t fields, int64_t dim, bool margin, Word* out);
  void (*encode_ngram)(const int64_t* tokens, const Column& column, int64_t rows, int64_t length,
                       int64_t n, int64_t dim, Word* out);
  void (*count_windows)(const float* x, int64_t rows, const Windows& bank, float* out);
  // Renews the estimates in place, for the rows that it draws from `next`.
  void (*resonate)(const Word* words, const Word* keys, const Book* books, Resonance p,
                   std::atomic<int64_t>& next, Word* estimates, int64_t* indices);
  void (*wave_scores)(const double* x, uint64_t seed, const float* waves, Shape shape,
                      const float* vectors, int64_t k, float* out);
  void (*wave_bytes)(const double* x, uint64_t seed, const float* waves, Shape shape, int8_t* out);
  void (*thin_dots)(const int8_t* x, const float* vectors, int64_t rows, int64_t dim, int64_t k,
                    float* out);
  void (*thin_sums)(const int8_t* x, const float* weights, int64_t rows, int64_t dim, int64_t k,
                    Span span, float* out);
  void (*triangles)(const float* a, int64_t n, const float* b, int64_t m, int64_t columns,
                    float* out);
  void (*triangle_slopes)(const float* a, int64_t n, int64_t columns, const float* weighted,
                          double* out);
  int64_t (*peak_bits)(int64_t steps);
};

extern const Kernels kScalar, kAvx2, kAvx512, kAvx512Popcount, kNeon;

// Null if the name is unknown, or this CPU cannot run it.
const Kernels* find_kernels(const std::string& name);
const Kernels* best_kernels();
std::string features();

}  // namespace hdtorch::cpu
