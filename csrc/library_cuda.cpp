// The CUDA library: runs the operators on the current stream of the tensors' device.
#include <torch/csrc/inductor/aoti_torch/c/shim.h>
#include <torch/csrc/stable/accelerator.h>

#include <atomic>
#include <cstdlib>
#include <string>

#include "cuda/cuda_device.h"
#include "operators.h"

namespace hdtorch {
namespace {

void* current_stream(const Tensor& t) {
  void* stream = nullptr;
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(t.get_device_index(), &stream));
  return stream;
}

bool wants_tensor_cores() {
  const char* value = std::getenv("HDTORCH_TENSOR_CORES");
  return !value || std::string(value) != "0";
}

// Of the current GPU, which has this index.
void require_served(int32_t index) {
  static std::atomic<uint64_t> served{0};
  const uint64_t bit = index < 64 ? uint64_t{1} << index : 0;
  if (served.load(std::memory_order_relaxed) & bit) return;
  const std::string refusal = cuda::CudaDevice::refusal();
  if (!refusal.empty()) throw Unserved("hdtorch's CUDA library cannot run on this GPU: " + refusal);
  served |= bit;
}

struct CudaScope {
  static constexpr bool kServesAll = false;

  // Working memory comes from torch's allocator, which keeps it valid for the stream's queued work.
  explicit CudaScope(const Tensor& t)
      : guard(t.get_device_index()),
        device(current_stream(t), wants_tensor_cores(), [this, t](int64_t words) {
          scratch.push_back(allocate(t, {words}, ScalarType::Long));
          return out<uint64_t>(scratch.back());
        }) {
    require_served(t.get_device_index());
  }
  Device* operator->() { return &device; }

  torch::stable::accelerator::DeviceGuard guard;
  std::vector<Tensor> scratch;
  cuda::CudaDevice device;
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(hdtorch, CUDA, library) { Operators<CudaScope>::implement(library); }

}  // namespace hdtorch

// Why the current GPU cannot run this library; empty if it can. Python asks through ctypes.
extern "C" __attribute__((visibility("default"))) const char* hdtorch_cuda_refusal() {
  static thread_local std::string refusal;
  return (refusal = hdtorch::cuda::CudaDevice::refusal()).c_str();
}
