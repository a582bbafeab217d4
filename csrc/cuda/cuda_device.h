// A GPU as a Device. No method waits for the stream or copies to the host.
#pragma once

#include <functional>
#include <string>
#include <utility>

#include "../device.h"

namespace hdtorch::cuda {

class CudaDevice final : public Device {
 public:
  // Gives device memory for this many 64-bit words, valid for the work of this call.
  using Allocator = std::function<uint64_t*(int64_t words)>;

  CudaDevice(void* stream, bool tensor_cores, Allocator allocate)
      : stream_(stream), tensor_cores_(tensor_cores), allocate_(std::move(allocate)) {}

  // Why the current GPU cannot run these kernels; empty if it can.
  static std::string refusal();

#include "../overrides.inc"

  void* stream() const { return stream_; }
  bool has_tensor_cores() const { return tensor_cores_; }

  // Working memory, aligned to 16 bytes.
  template <typename T>
  T* scratch(int64_t count) const {
    return reinterpret_cast<T*>(allocate_(ceil_div(count * int64_t(sizeof(T)), 8)));
  }

 private:
  void* stream_;
  bool tensor_cores_;
  Allocator allocate_;
};

}  // namespace hdtorch::cuda
