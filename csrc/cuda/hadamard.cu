// Structured projections. A block works on one row, in two buffers of P numbers: in shared memory
// if they fit, and else in working memory. Number i always belongs to thread i % kThreads.
#include <algorithm>

#include "levels.cuh"

namespace hdtorch::cuda {
namespace {

constexpr int64_t kSharedBytes = 32768;

// buffer = H load, over `size` numbers. The whole block calls this.
template <typename T, typename Load>
__device__ __forceinline__ void transform(T* buffer, int size, Load load) {
  for (int i = threadIdx.x; i < size; i += kThreads) {
    T v = load(i);
#pragma unroll
    for (int stride = 1; stride < 32; stride *= 2) {
      const T partner = __shfl_xor_sync(kAllLanes, v, stride);
      v = lane() & stride ? partner - v : partner + v;
    }
    buffer[i] = v;
  }
  __syncthreads();
  for (int stride = 32; stride < size; stride *= 2) {
    for (int j = threadIdx.x; j < size / 2; j += kThreads) {
      const int i = 2 * j - (j & (stride - 1));
      const T a = buffer[i], b = buffer[i + stride];
      buffer[i] = a + b;
      buffer[i + stride] = a - b;
    }
    __syncthreads();
  }
}

template <typename T>
__device__ __forceinline__ T flipped(T v, uint64_t seed, int round, int64_t i) {
  return round_signs(seed, round, i / 32) >> (i % 32) & 1 ? -v : v;
}

// Few rows leave a GPU idle, so each is split into `parts` that share out its blocks.
struct Plan {
  Shape shape;
  int size;
  int64_t parts;
  void* memory;  // Null if shared memory will do.
};

template <typename T>
__device__ __forceinline__ T* buffers(const Plan& plan, double* shared) {
  if (!plan.memory) return reinterpret_cast<T*>(shared);
  return static_cast<T*>(plan.memory) + 2 * int64_t(plan.size) * blockIdx.x;
}

// Calls emit(component, P * level) for one part of the row that `load` reads, in whole blocks.
template <typename T, typename Load, typename Emit>
__device__ __forceinline__ void project(const Plan& plan, int64_t part, uint64_t seed, T* mixed,
                                        Load load, Emit emit) {
  T* const work = mixed + plan.size;
  transform(mixed, plan.size,
            [&](int i) { return flipped(i < plan.shape.features ? load(i) : T{0}, seed, 0, i); });
  transform(mixed, plan.size, [&](int i) { return flipped(mixed[i], seed, 1, i); });
  for (int64_t first = part * plan.size; first < plan.shape.dim; first += plan.parts * plan.size) {
    transform(work, plan.size, [&](int i) { return flipped(mixed[i], seed, 2, first + i); });
    for (int i = threadIdx.x; i < plan.size; i += kThreads) emit(first + i, work[i]);
  }
}

template <typename T>
HD_KERNEL hadamard_kernel(Plan plan, const T* __restrict__ x, const uint64_t* __restrict__ seed,
                          T* __restrict__ out) {
  __shared__ double shared[kSharedBytes / 8];
  const Shape shape = plan.shape;
  const T factor = 1 / T(plan.size);
  HD_FOR_BLOCKS(task, shape.rows * plan.parts) {
    const int64_t r = task / plan.parts;
    project(
        plan, task % plan.parts, *seed, buffers<T>(plan, shared),
        [&](int i) { return x[r * shape.features + i]; },
        [&](int64_t c, T level) {
          if (c < shape.dim) out[r * shape.dim + c] = level * factor;
        });
  }
}

// In float32 for the signs of the product, and in float64 for those of `waves`.
template <typename T>
HD_KERNEL encode_kernel(Plan plan, const double* __restrict__ x, const uint64_t* __restrict__ seed,
                        const double* __restrict__ waves, uint32_t* __restrict__ words,
                        uint32_t* __restrict__ near) {
  __shared__ double shared[kSharedBytes / 8];
  constexpr bool kWaves = sizeof(T) == 8;
  const Shape shape = plan.shape;
  const int64_t depth = 2 * word_count(shape.dim);
  HD_FOR_BLOCKS(task, shape.rows * plan.parts) {
    const int64_t r = task / plan.parts;
    const double* row = x + r * shape.features;
    const RowScale scale = measure_row(row, shape.features);
    const T reach = T(kWaves ? kRamp : kRamp * scale.norm * plan.size), factor = 1 / T(plan.size);
    project(
        plan, task % plan.parts, *seed, buffers<T>(plan, shared),
        [&](int i) { return T(kWaves ? row[i] : row[i] * scale.factor); },
        [&](int64_t c, T level) {
          const bool inside = c < shape.dim;
          if (kWaves && inside) level = cos(level * factor * waves[c] + waves[shape.dim + c]);
          const Verdict found = verdict(level, reach, c);
          const uint32_t negative = __ballot_sync(kAllLanes, inside && found.negative);
          const uint32_t close = __ballot_sync(kAllLanes, inside && found.near);
          if (lane() != 0 || c / 32 >= depth) return;
          words[r * depth + c / 32] = negative;
          if (near) near[r * depth + c / 32] = close;
        });
  }
}

template <typename T>
HD_KERNEL adjoint_kernel(Plan plan, const T* __restrict__ y, const uint64_t* __restrict__ seed,
                         T* __restrict__ out) {
  __shared__ double shared[kSharedBytes / 8];
  const Shape shape = plan.shape;
  T *const sum = buffers<T>(plan, shared), *const work = sum + plan.size;
  HD_FOR_BLOCKS(r, shape.rows) {
    for (int64_t first = 0; first < shape.dim; first += plan.size) {
      transform(work, plan.size,
                [&](int i) { return first + i < shape.dim ? y[r * shape.dim + first + i] : T{0}; });
      for (int i = threadIdx.x; i < plan.size; i += kThreads) {
        sum[i] = (first == 0 ? T{0} : sum[i]) + flipped(work[i], *seed, 2, first + i);
      }
    }
    transform(sum, plan.size, [&](int i) { return sum[i]; });
    transform(sum, plan.size, [&](int i) { return flipped(sum[i], *seed, 1, i); });
    for (int i = threadIdx.x; i < shape.features; i += kThreads) {
      out[r * shape.features + i] = flipped(sum[i], *seed, 0, i) / T(plan.size);
    }
  }
}

template <typename T, typename Kernel, typename... Arguments>
void run(const CudaDevice& device, Kernel kernel, Shape shape, bool split, Arguments... arguments) {
  const int64_t size = block_size(shape.features), bytes = 2 * size * int64_t(sizeof(T));
  const int64_t parts = split ? std::min(ceil_div(shape.dim, size), ceil_div(512, shape.rows)) : 1;
  Plan plan{shape, int(size), parts, nullptr};
  int64_t blocks = shape.rows * parts;
  if (bytes > kSharedBytes) {
    blocks = std::min(blocks, ceil_div(1 << 26, bytes));
    plan.memory = device.scratch<char>(blocks * bytes);
  }
  launch(kernel, blocks, device.stream(), plan, arguments...);
}

}  // namespace

void CudaDevice::hadamard(const float* x, const uint64_t* seed, Shape shape, float* out) {
  run<float>(*this, hadamard_kernel<float>, shape, true, x, seed, out);
}

void CudaDevice::hadamard(const double* x, const uint64_t* seed, Shape shape, double* out) {
  run<double>(*this, hadamard_kernel<double>, shape, true, x, seed, out);
}

void CudaDevice::hadamard_adjoint(const float* y, const uint64_t* seed, Shape shape, float* out) {
  run<float>(*this, adjoint_kernel<float>, shape, false, y, seed, out);
}

void CudaDevice::hadamard_adjoint(const double* y, const uint64_t* seed, Shape shape, double* out) {
  run<double>(*this, adjoint_kernel<double>, shape, false, y, seed, out);
}

void CudaDevice::encode_hadamard(const double* x, const uint64_t* seed, const double* waves,
                                 Shape shape, Word* words, Word* near) {
  if (waves) {
    run<double>(*this, encode_kernel<double>, shape, true, x, seed, waves, halves(words),
                halves(near));
  } else {
    run<float>(*this, encode_kernel<float>, shape, true, x, seed, waves, halves(words),
               halves(near));
  }
}

}  // namespace hdtorch::cuda
