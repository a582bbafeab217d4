// In the place of the CUDA runtime, under nvcc: prints each launch, and runs nothing.
#pragma once

#include <cstdio>

#define start start_on_gpu
#include "cuda/runtime.cuh"
#undef start

namespace hdtorch::cuda {

template <typename Kernel, typename... Arguments>
void start(Kernel kernel, unsigned blocks, unsigned, void*, Arguments...) {
  fprintf(stderr, "launch %p %u\n", reinterpret_cast<void*>(kernel), blocks);
}

inline void choose_hardware(const std::string&) {}
inline void report_call(int64_t scratch) { fprintf(stderr, "scratch %lld\n", (long long)scratch); }

}  // namespace hdtorch::cuda
