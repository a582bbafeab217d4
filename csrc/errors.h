#pragma once

#include <sstream>
#include <stdexcept>

namespace hdtorch {

// Python sees std::invalid_argument as ValueError.
template <typename... Parts>
void require(bool ok, const Parts&... parts) {
  if (ok) return;
  std::ostringstream message;
  (message << ... << parts);
  throw std::invalid_argument(message.str());
}

}  // namespace hdtorch
