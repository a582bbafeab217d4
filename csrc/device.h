// The contract between the operators and the kernels of a device.
//
// Arrays are contiguous and row-major, W = word_count(dim), and shapes are already checked.
// No output is empty, and every element of it gets written. Values are the kernels' to check:
// the CPU throws std::invalid_argument, and a GPU asserts on the device.
#pragma once

#include "format.h"
#include "normalizer.h"
#include "projection.h"
#include "resonator.h"
#include "windows.h"

namespace hdtorch {

// `batch` independent products between `rows` packed rows and `k` real vectors.
struct Product {
  int64_t batch, rows, dim, k;
};

class Device {
 public:
  virtual ~Device() = default;

  // x [rows, dim] <-> words [rows, W]
  virtual void pack(const float* x, int64_t rows, int64_t dim, Word* out) = 0;
  virtual void pack(const double* x, int64_t rows, int64_t dim, Word* out) = 0;
  virtual void unpack(const Word* words, int64_t rows, int64_t dim, float* out) = 0;
  // Both in one step, with NaN for what is not finite.
  virtual void sign(const float* x, int64_t rows, int64_t dim, float* out) = 0;
  virtual void sign(const double* x, int64_t rows, int64_t dim, double* out) = 0;

  // Rows of `a` and `b` lie `a_step` and `b_step` words apart; a step of 0 repeats one row.
  virtual void bind(const Word* a, int64_t a_step, const Word* b, int64_t b_step, int64_t rows,
                    int64_t width, Word* out) = 0;
  // `shift` is in [0, dim).
  virtual void permute(const Word* words, int64_t rows, int64_t dim, int64_t shift, Word* out) = 0;
  // [rows, W] -> [dim, word_count(rows)]
  virtual void transpose(const Word* words, int64_t rows, int64_t dim, Word* out) = 0;
  // [batch, terms, W] -> [batch, W]
  virtual void bundle(const Word* words, int64_t batch, int64_t terms, int64_t dim, Word* out) = 0;

  // [n, width], [m, width] -> [n, m], or its k smallest a row: ascending, lower index first.
  virtual void hamming(const Word* a, int64_t n, const Word* b, int64_t m, int64_t width,
                       int32_t* out) = 0;
  virtual void topk(const Word* queries, int64_t n, const Word* keys, int64_t m, int64_t width,
                    int64_t k, int32_t* distances, int64_t* indices) = 0;

  // [batch, rows, W], [batch, k, dim] -> [batch, rows, k], divided by dim
  virtual void linear(const Word* words, const float* weight, Product p, float* out) = 0;
  virtual void linear(const Word* words, const double* weight, Product p, double* out) = 0;
  // [batch, rows, W], [batch, rows, k] -> [batch, k, dim]
  virtual void accumulate(const Word* words, const float* weights, Product p, float* out) = 0;
  virtual void accumulate(const Word* words, const double* weights, Product p, double* out) = 0;

  // x [rows, fields] -> [rows, W]: the binding of each field's encoding by its own column.
  virtual void encode_product(const double* x, const Column* columns, int64_t rows, int64_t fields,
                              int64_t dim, Word* out) = 0;
  // The majority of roles [fields, W] bound to fillers of one column. `ties` is [rows, W].
  virtual void encode_record(const double* x, const Column* column, const Word* roles,
                             const Word* ties, int64_t rows, int64_t fields, int64_t dim,
                             Word* out) = 0;
  // tokens [rows, length], padded at the end with -1 -> the majority of each text's n-grams.
  virtual void encode_ngram(const int64_t* tokens, const Column* column, int64_t rows,
                            int64_t length, int64_t n, int64_t dim, Word* out) = 0;

  // The components that `encode_record` decides by a single vote, that of `ties` included.
  virtual void record_margin(const double* x, const Column* column, const Word* roles,
                             const Word* ties, int64_t rows, int64_t fields, int64_t dim,
                             Word* out) = 0;
  // grad [rows, dim] -> [rows, features]: its products with each field's central difference.
  virtual void hashed_slopes(Probed in, const float* grad, Shape shape, double* out) = 0;
  virtual void hashed_slopes(Probed in, const double* grad, Shape shape, double* out) = 0;

  // The structured projection of projection.h, [rows, features] -> [rows, dim], and its transpose.
  virtual void hadamard(const float* x, const uint64_t* seed, Shape shape, float* out) = 0;
  virtual void hadamard(const double* x, const uint64_t* seed, Shape shape, double* out) = 0;
  virtual void hadamard_adjoint(const float* y, const uint64_t* seed, Shape shape, float* out) = 0;
  virtual void hadamard_adjoint(const double* y, const uint64_t* seed, Shape shape,
                                double* out) = 0;
  // Its signs, or with `waves` [2, dim] those of cos(waves[0] * product + waves[1]). `near` is
  // [rows, W] like `words`, or null if it is not wanted.
  virtual void encode_hadamard(const double* x, const uint64_t* seed, const double* waves,
                               Shape shape, Word* words, Word* near) = 0;
  // The same for weight [dim, features], and with `phases` [dim] for cos(product + phase).
  virtual void encode_projection(const double* x, const float* weight, const float* phases,
                                 Shape shape, Word* words, Word* near) = 0;
  virtual void encode_projection(const double* x, const double* weight, const double* phases,
                                 Shape shape, Word* words, Word* near) = 0;

  // The profiles of normalizer.h, one pair for each column.
  virtual void interval_profiles(const Geometry* columns, int64_t fields, bool bipolar,
                                 Profiles* out) = 0;
  // x [rows, fields] -> 1 / n [rows], and its slopes [rows, fields, 2]. NaN passes on.
  virtual void reciprocal_norms(const double* x, const Geometry* columns, const Profiles* profiles,
                                int64_t rows, int64_t fields, double* values, double* slopes) = 0;

  // x [rows, length] -> the components of windows.h, [rows, dim].
  virtual void count_windows(const float* x, int64_t rows, Windows bank, float* out) = 0;
  // Steps of resonator.h on words [rows, W], from estimates [rows, factors, W] to renewed ones,
  // with the indices [rows, factors] of the last step.
  virtual void resonate(const Word* words, const Word* estimates, const Word* keys,
                        const Book* books, Resonance p, Word* renewed, int64_t* indices) = 0;
};

}  // namespace hdtorch
