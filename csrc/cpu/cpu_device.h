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

  const Kernels& kernels_;
  int64_t threads_;
  Pool pool_;
};

}  // namespace hdtorch::cpu
