// The method of CpuDevice that factorises.
#include "../errors.h"
#include "cpu_device.h"

namespace hdtorch::cpu {

void CpuDevice::resonate(const Word* words, const Word* estimates, const Word* keys,
                         const Book* books, Resonance p, Word* renewed, int64_t* indices) {
  for (int64_t f = 0; f < p.factors; ++f) {
    require(is_sound(books[f], p.keys), "books has an impossible row, ", f);
  }
  const int64_t width = word_count(p.dim);
  std::copy_n(estimates, p.rows * p.factors * width, renewed);
  std::atomic<int64_t> next{0};
  split(p.rows, double(p.steps) * double((p.keys + 100) * width), [&](int64_t, int64_t) {
    kernels_.resonate(words, keys, books, p, next, renewed, indices);
  });
}

}  // namespace hdtorch::cpu
