// Runs the CPU's kernels that are no operators on awkward shapes, in arrays of their exact sizes,
// and compares them with the scalar ones. The Python tests compare them with torch.
#include <cmath>
#include <random>

namespace shortcuts {

template <typename T>
std::vector<T> drawn(int64_t count, double most) {
  std::mt19937 generator(count);
  std::vector<T> values(count);
  for (T& value : values) value = T(std::uniform_real_distribution<>(-most, most)(generator));
  return values;
}

// Every result, scaled to about 1.
inline std::vector<double> results(const hdtorch::cpu::Kernels& kernels, hdtorch::Shape shape,
                                   int64_t k) {
  const auto [rows, features, dim] = shape;
  const auto x = drawn<double>(rows * features, 1);
  const auto waves = drawn<float>(2 * dim, 1), vectors = drawn<float>(k * dim, 1);
  const auto points = drawn<float>(features * rows, 1.0 / features);
  std::vector<float> scores(rows * k), dots(rows * k), sums(k * dim), kernel(rows * rows);
  std::vector<int8_t> bytes(rows * dim), given = drawn<int8_t>(rows * dim, 127);
  std::vector<double> all(features);
  kernels.wave_scores(x.data(), 7, waves.data(), shape, vectors.data(), k, scores.data());
  kernels.wave_bytes(x.data(), 7, waves.data(), shape, bytes.data());
  kernels.thin_dots(given.data(), vectors.data(), rows, dim, k, dots.data());
  kernels.thin_sums(given.data(), drawn<float>(rows * k, 1).data(), rows, dim, k,
                    {0, hdtorch::word_count(dim)}, sums.data());
  kernels.triangles(points.data(), rows, points.data(), rows, features, kernel.data());
  kernels.triangle_slopes(points.data(), rows, features, kernel.data(), all.data());
  for (const float value : scores) all.push_back(value);
  for (const float value : kernel) all.push_back(value);
  for (const float value : dots) all.push_back(value / 127);
  for (const float value : sums) all.push_back(value / 127);
  for (const int8_t value : bytes) all.push_back(value / 127.0);
  return all;
}

inline bool agree(const hdtorch::cpu::Kernels& kernels) {
  for (const hdtorch::Shape shape : {hdtorch::Shape{1, 1, 1}, {17, 3, 130}, {67, 300, 2100}}) {
    const auto found = results(kernels, shape, 9), known = results(hdtorch::cpu::kScalar, shape, 9);
    for (size_t i = 0; i < known.size(); ++i) {
      if (!(std::abs(found[i] - known[i]) < 0.01)) return false;  // A byte may round the other way.
    }
  }
  return true;
}

}  // namespace shortcuts
