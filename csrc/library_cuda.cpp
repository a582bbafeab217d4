// The CUDA library: runs the operators on the current stream of the tensors' device.
#include <torch/csrc/inductor/aoti_torch/c/shim.h>
#include <torch/csrc/stable/accelerator.h>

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
  return value && std::string(value) == "1";
}

struct CudaScope {
  // Working memory comes from torch's allocator, which keeps it valid for the stream's queued work.
  explicit CudaScope(const Tensor& t)
      : guard(t.get_device_index()),
        device(current_stream(t), wants_tensor_cores(), [this, t](int64_t words) {
          scratch.push_back(allocate(t, {words}, ScalarType::Long));
          return out<uint64_t>(scratch.back());
        }) {}
  Device* operator->() { return &device; }

  torch::stable::accelerator::DeviceGuard guard;
  std::vector<Tensor> scratch;
  cuda::CudaDevice device;
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(hdtorch, CUDA, library) { Operators<CudaScope>::implement(library); }

}  // namespace hdtorch
