// The CPU as a Device: checks values, and spreads the serial kernels over threads.
#pragma once

#include <functional>

#include "../device.h"
#include "kernels.h"

namespace hdtorch::cpu {

using Range = std::function<void(int64_t begin, int64_t end)>;
// Covers [0, tasks) with calls of `body`, on as many threads as it has.
using Pool = void (*)(int64_t tasks, const Range& body);

class CpuDevice final : public Device {
 public:
  CpuDevice(const Kernels& kernels, int64_t threads, Pool pool)
      : kernels_(kernels), threads_(threads), pool_(pool) {}

#include "../overrides.inc"

  // These serve shortcuts of eager calls on the CPU, and so are no part of Device.
  void wave_scores(const double* x, uint64_t seed, const float* waves, Shape shape,
                   const float* vectors, int64_t k, float* out);
  void wave_bytes(const double* x, uint64_t seed, const float* waves, Shape shape, int8_t* out);
  void thin_dots(const int8_t* x, const float* vectors, Product p, float* out);
  void thin_sums(const int8_t* x, const float* weights, Product p, float* out);

 private:
  int64_t shares(int64_t items, double cycles_each) const;
  void split(int64_t items, double cycles_each, const Range& body) const;
  template <typename Body>
  void split_words(int64_t batch, int64_t width, double cycles_a_word, const Body& body) const;
  template <typename T>
  void pack_as(const RealKernels<T>& kernels, const T* x, int64_t rows, int64_t dim, Word* out);
  template <typename T>
  void linear_as(const RealKernels<T>& kernels, const Word* words, const T* weight, Product p,
                 T* out);
  template <typename T>
  void accumulate_as(const RealKernels<T>& kernels, const Word* words, const T* weights, Product p,
                     T* out);
  template <typename T>
  void sign_as(const RealKernels<T>& kernels, const T* x, int64_t rows, int64_t dim, T* out);
  template <typename T>
  void slopes_as(const RealKernels<T>& kernels, Probed in, const T* grad, Shape shape, double* out);
  void vote(const double* x, const Column& column, const Word* roles, const Word* ties, Shape shape,
            bool margin, Word* out);
  template <typename Kernel, typename T>
  void transform(Kernel kernel, const T* in, int64_t in_step, uint64_t seed, Shape shape, T* out,
                 int64_t out_step);
  template <typename T>
  void project_as(const RealKernels<T>& kernels, const double* x, const T* weight, const T* phases,
                  Shape shape, Word* words, Word* near);

  const Kernels& kernels_;
  int64_t threads_;
  Pool pool_;
};

// Splits batch entries and their words, never a sum: results do not depend on the thread count.
template <typename Body>
void CpuDevice::split_words(int64_t batch, int64_t width, double cycles_a_word,
                            const Body& body) const {
  const int64_t lines = ceil_div(width, 8);
  split(batch * lines, 8 * cycles_a_word, [&](int64_t begin, int64_t end) {
    for (int64_t b = begin / lines; b * lines < end; ++b) {
      body(b, Span{8 * std::max<int64_t>(begin - b * lines, 0),
                   std::min(width, 8 * (end - b * lines))});
    }
  });
}

}  // namespace hdtorch::cpu
