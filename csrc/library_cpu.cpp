// The CPU library: declares the operators, and runs them on torch's threads.
#include <atomic>
#include <cstdlib>
#include <string>

#include "cpu/cpu_device.h"
#include "operators.h"

namespace hdtorch {
namespace {

// HDTORCH_BACKEND may name a back end that is Python's to serve or to refuse.
std::atomic<const cpu::Kernels*>& selected() {
  static std::atomic<const cpu::Kernels*> kernels{[] {
    const char* name = std::getenv("HDTORCH_BACKEND");
    const cpu::Kernels* forced = name ? cpu::find_kernels(name) : nullptr;
    return forced ? forced : cpu::best_kernels();
  }()};
  return kernels;
}

void run_on_torch_threads(int64_t tasks, const cpu::Range& body) {
  torch::stable::parallel_for(0, tasks, 1, body);
}

cpu::CpuDevice selected_device() {
  return {*selected().load(), torch::stable::get_num_threads(), run_on_torch_threads};
}

struct CpuScope {
  static constexpr bool kServesAll = true;

  explicit CpuScope(const Tensor&) : device(selected_device()) {}
  Device* operator->() { return &device; }
  cpu::CpuDevice device;
};

const char* const kSchemas[] = {
#include "../hdtorch/backends/schemas.inc"
};

}  // namespace

STABLE_TORCH_LIBRARY(hdtorch, library) {
  for (const char* schema : kSchemas) library.def(schema);
}

STABLE_TORCH_LIBRARY_IMPL(hdtorch, CPU, library) { Operators<CpuScope>::implement(library); }

}  // namespace hdtorch

// Python reads and sets the instruction set through ctypes.
#pragma GCC visibility push(default)
extern "C" {

const char* hdtorch_selected() { return hdtorch::selected().load()->name; }

bool hdtorch_supports(const char* name) { return hdtorch::cpu::find_kernels(name) != nullptr; }

bool hdtorch_select(const char* name) {
  const hdtorch::cpu::Kernels* kernels = hdtorch::cpu::find_kernels(name);
  if (kernels) hdtorch::selected() = kernels;
  return kernels != nullptr;
}

const char* hdtorch_cpu_features() {
  static const std::string features = hdtorch::cpu::features();
  return features.c_str();
}

// These serve shortcuts of eager calls on the CPU, and so are no operators. See real_waves.h,
// thin.h and triangles.h in cpu/generic.
void hdtorch_wave_scores(const double* x, const uint64_t* seed, const float* waves,
                         const float* vectors, float* out, int64_t rows, int64_t features,
                         int64_t dim, int64_t k) {
  hdtorch::selected_device().wave_scores(x, *seed, waves, {rows, features, dim}, vectors, k, out);
}

void hdtorch_wave_bytes(const double* x, const uint64_t* seed, const float* waves, int8_t* out,
                        int64_t rows, int64_t features, int64_t dim) {
  hdtorch::selected_device().wave_bytes(x, *seed, waves, {rows, features, dim}, out);
}

void hdtorch_thin_dots(const int8_t* x, const float* vectors, float* out, int64_t rows, int64_t dim,
                       int64_t k) {
  hdtorch::selected_device().thin_dots(x, vectors, {1, rows, dim, k}, out);
}

void hdtorch_thin_sums(const int8_t* x, const float* weights, float* out, int64_t rows, int64_t dim,
                       int64_t k) {
  hdtorch::selected_device().thin_sums(x, weights, {1, rows, dim, k}, out);
}

void hdtorch_triangles(const float* a, const float* b, float* out, int64_t n, int64_t m,
                       int64_t columns) {
  hdtorch::selected().load()->triangles(a, n, b, m, columns, out);
}

void hdtorch_triangle_slopes(const float* a, const float* weighted, double* out, int64_t n,
                             int64_t columns) {
  hdtorch::selected().load()->triangle_slopes(a, n, columns, weighted, out);
}

// Runs `steps` rounds of the vector instructions that count bits, with no memory traffic, and
// returns how many bits that would have compared. Benchmarks time it to find the CPU's limit.
int64_t hdtorch_peak_bits(int64_t steps) { return hdtorch::selected().load()->peak_bits(steps); }
}
#pragma GCC visibility pop
