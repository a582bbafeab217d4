// A GPU as a Device. No method waits for the stream or copies to the host.
#pragma once

#include <functional>
#include <utility>

#include "../device.h"

namespace hdtorch::cuda {

class CudaDevice final : public Device {
 public:
  // Gives device memory for this many 64-bit words, valid for the work of this call.
  using Allocator = std::function<uint64_t*(int64_t words)>;

  CudaDevice(void* stream, bool tensor_cores, Allocator allocate)
      : stream_(stream), tensor_cores_(tensor_cores), allocate_(std::move(allocate)) {}

#include "../overrides.inc"

 private:
  void* stream_;
  bool tensor_cores_;
  Allocator allocate_;
};

}  // namespace hdtorch::cuda
