// Runs a scripted hdtorch model on one row, with libtorch and no Python.
#include <ATen/ops/tensor.h>
#include <dlfcn.h>
#include <torch/csrc/jit/serialization/import.h>

#include <iomanip>
#include <iostream>
#include <string>
#include <vector>

int main(int argc, char** argv) {
  if (argc < 4) {
    std::cerr << "usage: predict libhdtorch_cpu.so model.pt x1 [x2 ...]\n";
    return 2;
  }
  // Loading the library registers its operators.
  if (!dlopen(argv[1], RTLD_NOW)) {
    std::cerr << dlerror() << "\n";
    return 1;
  }
  try {
    torch::jit::Module model = torch::jit::load(argv[2]);
    std::vector<double> row;
    for (int i = 3; i < argc; ++i) row.push_back(std::stod(argv[i]));
    const at::Tensor y = model.forward({at::tensor(row).unsqueeze(0)}).toTensor().flatten();
    for (int64_t i = 0; i < y.numel(); ++i) {
      std::cout << std::setprecision(9) << y[i].item<double>() << "\n";
    }
  } catch (const std::exception& error) {
    std::cerr << error.what() << "\n";
    return 1;
  }
}
