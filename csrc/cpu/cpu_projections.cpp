// The methods of CpuDevice that project.
#include <atomic>

#include "../errors.h"
#include "cpu_device.h"

namespace hdtorch::cpu {
namespace {

double structured_cycles(Shape shape) { return double(shape.dim + 3 * block_size(shape.features)); }

}  // namespace

template <typename Kernel, typename T>
void CpuDevice::transform(Kernel kernel, const T* in, int64_t in_step, uint64_t seed, Shape shape,
                          T* out, int64_t out_step) {
  split(shape.rows, structured_cycles(shape), [&](int64_t begin, int64_t end) {
    kernel(in + begin * in_step, seed, {end - begin, shape.features, shape.dim},
           out + begin * out_step);
  });
}

void CpuDevice::hadamard(const float* x, const uint64_t* seed, Shape shape, float* out) {
  transform(kernels_.f32.hadamard, x, shape.features, *seed, shape, out, shape.dim);
}

void CpuDevice::hadamard(const double* x, const uint64_t* seed, Shape shape, double* out) {
  transform(kernels_.f64.hadamard, x, shape.features, *seed, shape, out, shape.dim);
}

void CpuDevice::hadamard_adjoint(const float* y, const uint64_t* seed, Shape shape, float* out) {
  transform(kernels_.f32.hadamard_adjoint, y, shape.dim, *seed, shape, out, shape.features);
}

void CpuDevice::hadamard_adjoint(const double* y, const uint64_t* seed, Shape shape, double* out) {
  transform(kernels_.f64.hadamard_adjoint, y, shape.dim, *seed, shape, out, shape.features);
}

void CpuDevice::encode_hadamard(const double* x, const uint64_t* seed, const double* waves,
                                Shape shape, Word* words, Word* near) {
  const auto kernel = waves ? kernels_.f64.encode_hadamard : kernels_.f32.encode_hadamard;
  const int64_t width = word_count(shape.dim);
  std::atomic<bool> finite{true};
  split(shape.rows, structured_cycles(shape), [&](int64_t begin, int64_t end) {
    if (!kernel(x + begin * shape.features, *seed, waves, {end - begin, shape.features, shape.dim},
                words + begin * width, near ? near + begin * width : nullptr)) {
      finite = false;
    }
  });
  require(finite, "x holds NaN or infinity");
}

void CpuDevice::wave_scores(const double* x, uint64_t seed, const float* waves, Shape shape,
                            const float* vectors, int64_t k, float* out) {
  split(
      shape.rows, structured_cycles(shape) + shape.dim * k / 16.0, [&](int64_t begin, int64_t end) {
        kernels_.wave_scores(x + begin * shape.features, seed, waves,
                             {end - begin, shape.features, shape.dim}, vectors, k, out + begin * k);
      });
}

void CpuDevice::wave_bytes(const double* x, uint64_t seed, const float* waves, Shape shape,
                           int8_t* out) {
  split(shape.rows, structured_cycles(shape), [&](int64_t begin, int64_t end) {
    kernels_.wave_bytes(x + begin * shape.features, seed, waves,
                        {end - begin, shape.features, shape.dim}, out + begin * shape.dim);
  });
}

// A block of rows stays in the second-level cache while the weights stream past it.
template <typename T>
void CpuDevice::project_as(const RealKernels<T>& kernels, const double* x, const T* weight,
                           const T* phases, Shape shape, Word* words, Word* near) {
  const int64_t features = shape.features, width = word_count(shape.dim);
  const int64_t fits = (1 << 19) / (features * int64_t(sizeof(T))) / 32 * 32;
  const int64_t block = std::min(shape.rows, std::clamp<int64_t>(fits, 64, 512));
  std::atomic<bool> finite{true};
  const double cycles = 2.0 * (block + 8) * (features + 16);
  split_words(ceil_div(shape.rows, block), width, cycles, [&](int64_t b, Span span) {
    const int64_t top = b * block;
    if (!kernels.encode_projection(x + top * features, weight, phases,
                                   {std::min(block, shape.rows - top), features, shape.dim}, span,
                                   words + top * width, near ? near + top * width : nullptr)) {
      finite = false;
    }
  });
  require(finite, "x, the weight or their product holds NaN or infinity");
}

void CpuDevice::encode_projection(const double* x, const float* weight, const float* phases,
                                  Shape shape, Word* words, Word* near) {
  project_as(kernels_.f32, x, weight, phases, shape, words, near);
}

void CpuDevice::encode_projection(const double* x, const double* weight, const double* phases,
                                  Shape shape, Word* words, Word* near) {
  project_as(kernels_.f64, x, weight, phases, shape, words, near);
}

}  // namespace hdtorch::cpu
