// Lets a library pass on the calls that a device cannot run.
#pragma once

#include <torch/csrc/stable/library.h>

#include <algorithm>
#include <stdexcept>
#include <string>
#include <tuple>

namespace hdtorch {

// A Scope throws this for a device that its kernels were not built for.
struct Unserved : std::runtime_error {
  using std::runtime_error::runtime_error;
};

template <auto Function>
struct Handover;

// Calls the operator. If its arguments pass the checks but its device is not served, it calls the
// operator of the same name in `hdtorch_fallback`, which Python provides.
template <typename Result, typename... Arguments, Result (*Function)(Arguments...)>
struct Handover<Function> {
  static inline const char* operator_name = nullptr;

  static Result call(Arguments... arguments) {
    try {
      return Function(arguments...);
    } catch (const Unserved& refusal) {
      using torch::stable::Tensor;
      using torch::stable::detail::from;
      using torch::stable::detail::to;
      const std::string fallback = std::string("hdtorch_fallback::") + operator_name;
      StableIValue stack[std::max<size_t>(sizeof...(arguments), 2)] = {from(arguments)...};
      if (torch_call_dispatcher(fallback.c_str(), "", stack, TORCH_ABI_VERSION) != 0) {
        throw std::runtime_error(std::string(refusal.what()) + "; and " + fallback + " failed");
      }
      if constexpr (std::is_same_v<Result, Tensor>) {
        return to<Tensor>(stack[0]);
      } else {
        return {to<Tensor>(stack[0]), to<Tensor>(stack[1])};
      }
    }
  }

  template <typename Library>
  static void implement(Library& library, const char* name) {
    operator_name = name;
    library.impl(name, TORCH_BOX(&call));
  }
};

}  // namespace hdtorch
