// Runs operator cases on a Device, with no torch: `runner DEVICE < cases > results`.
// A case is a line "name ints... | bytes of each input... | bytes of each output...", and then its
// inputs. Each array gets an allocation of its exact size, so that a sanitizer sees any overrun.
#include <iostream>
#include <list>
#include <sstream>
#include <thread>

#ifdef HD_EMULATOR
#include "cuda/launch.cuh"
#else
#include "cpu/cpu_device.h"
#include "shortcuts.h"
#endif

using namespace hdtorch;

struct Array {
  explicit Array(size_t size) : size(size), bytes(new char[size]) {
    memset(bytes.get(), 0xa5, size);
  }
  template <typename T>
  operator T*() const {
    return reinterpret_cast<T*>(bytes.get());
  }
  // For an optional argument, which is left out if it is empty.
  template <typename T>
  T* given() const {
    return size > 0 ? static_cast<T*>(*this) : nullptr;
  }
  size_t size;
  std::unique_ptr<char[]> bytes;
};

template <typename T>
void run_real(Device& d, const std::string& name, const int64_t* n, const Array* a) {
  if (name == "pack") return d.pack(static_cast<const T*>(a[0]), n[0], n[1], a[1]);
  const Shape shape{n[0], n[1], n[2]};
  const T* real = a[0];
  if (name == "sign") return d.sign(real, n[0], n[1], static_cast<T*>(a[1]));
  if (name == "hadamard") return d.hadamard(real, a[1], shape, static_cast<T*>(a[2]));
  if (name == "hadamard_adjoint")
    return d.hadamard_adjoint(real, a[1], shape, static_cast<T*>(a[2]));
  if (name == "encode_projection") {
    return d.encode_projection(a[0], static_cast<const T*>(a[1]), a[2].given<T>(), shape, a[3],
                               a[4].given<Word>());
  }
  if (name == "hashed_slopes") {
    const Probed in{a[0], a[1], a[2].given<Word>(), a[3], a[4].given<Word>()};
    return d.hashed_slopes(in, static_cast<const T*>(a[5]), shape, a[6]);
  }
  const Product p{n[0], n[1], n[2], n[3]};
  if (name == "linear")
    return d.linear(a[0], static_cast<const T*>(a[1]), p, static_cast<T*>(a[2]));
  if (name != "accumulate") throw std::logic_error("unknown operator " + name);
  d.accumulate(a[0], static_cast<const T*>(a[1]), p, static_cast<T*>(a[2]));
}

void run(Device& d, const std::string& name, const std::vector<int64_t>& n, const Array* a) {
  if (name == "unpack") return d.unpack(a[0], n[0], n[1], a[1]);
  if (name == "bind") return d.bind(a[0], n[0], a[1], n[1], n[2], n[3], a[2]);
  if (name == "permute") return d.permute(a[0], n[0], n[1], n[2], a[1]);
  if (name == "transpose") return d.transpose(a[0], n[0], n[1], a[1]);
  if (name == "bundle") return d.bundle(a[0], n[0], n[1], n[2], a[1]);
  if (name == "hamming") return d.hamming(a[0], n[0], a[1], n[1], n[2], a[2]);
  if (name == "topk") return d.topk(a[0], n[0], a[1], n[1], n[2], n[3], a[2], a[3]);
  if (name == "encode_product") return d.encode_product(a[0], a[1], n[0], n[1], n[2], a[2]);
  if (name == "encode_record")
    return d.encode_record(a[0], a[1], a[2], a[3], n[0], n[1], n[2], a[4]);
  if (name == "encode_ngram") return d.encode_ngram(a[0], a[1], n[0], n[1], n[2], n[3], a[2]);
  if (name == "record_margin")
    return d.record_margin(a[0], a[1], a[2], a[3], n[0], n[1], n[2], a[4]);
  if (name == "encode_hadamard") {
    return d.encode_hadamard(a[0], a[1], a[2].given<double>(), {n[0], n[1], n[2]}, a[3],
                             a[4].given<Word>());
  }
  if (name == "interval_profiles") return d.interval_profiles(a[0], n[0], n[1], a[1]);
  if (name == "reciprocal_norms")
    return d.reciprocal_norms(a[0], a[1], a[2], n[0], n[1], a[3], a[4]);
  if (name == "count_windows") {
    const WindowSizes sizes{n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8]};
    return d.count_windows(a[0], n[0], {a[1], a[2], a[3], a[4], a[5], a[6], sizes}, a[7]);
  }
  if (name == "resonate") {
    const Resonance sizes{n[0], n[1], n[2], n[3], n[4], n[5], n[6]};
    return d.resonate(a[0], a[1], a[2], a[3], sizes, a[4], a[5]);
  }
  (n.back() == 8 ? run_real<double> : run_real<float>)(d, name, n.data(), a);
}

std::vector<int64_t> numbers(std::istream& line) {
  std::vector<int64_t> found;
  for (std::string word; line >> word && word != "|";) found.push_back(std::stoll(word));
  return found;
}

int main(int, char** argv) {
  const std::string which = argv[1];
#ifdef HD_EMULATOR
  std::list<Array> scratch;
  cuda::choose_hardware(which);
  cuda::CudaDevice device(nullptr, which != "plain", [&](int64_t words) -> uint64_t* {
    return scratch.emplace_back(8 * words);
  });
#else
  const cpu::Kernels* kernels = which == "best" ? cpu::best_kernels() : cpu::find_kernels(which);
#ifdef HD_EXTRA_KERNELS
  if (which == "extra") kernels = &cpu::HD_EXTRA_KERNELS;
#endif
  if (!kernels) return 2;
  std::cerr << "kernels " << kernels->name << "\n";
  if (!shortcuts::agree(*kernels)) return 3;
  cpu::CpuDevice device(*kernels, 3, [](int64_t tasks, const cpu::Range& body) {
    std::vector<std::thread> pool;
    for (int64_t task = 0; task < tasks; ++task) pool.emplace_back(body, task, task + 1);
    for (std::thread& thread : pool) thread.join();
  });
#endif
  for (std::string text, name; std::getline(std::cin, text);) {
    std::istringstream line(text);
    line >> name;
    const std::vector<int64_t> ints = numbers(line), inputs = numbers(line),
                               outputs = numbers(line);
    std::vector<Array> arrays;
    for (const int64_t size : inputs) std::cin.read(arrays.emplace_back(size), size);
    for (const int64_t size : outputs) arrays.emplace_back(size);
    run(device, name, ints, arrays.data());
    for (size_t i = inputs.size(); i < arrays.size(); ++i)
      std::cout.write(arrays[i], arrays[i].size);
#ifdef HD_EMULATOR
    int64_t bytes = 0;
    for (; !scratch.empty(); scratch.pop_back()) bytes += scratch.back().size;
    cuda::report_call(bytes);
#endif
  }
}
