// The signs of structured projections, and of their waves.

// Turns products into levels that have the sign of cos(radius * product + phase), and the same
// `near`. Past a million radians the triangle wave would lose digits, so the cosine is taken.
inline void bend(double* levels, int64_t count, double factor, const double* radii,
                 const double* phases, bool far) {
  for (int64_t i = 0; i < count; i += kReals<double>) {
    using V = Real<double>;
    const V angle = load<V>(levels + i) * factor * load_some<V>(radii + i, count - i) +
                    load_some<V>(phases + i, count - i);
    store(levels + i, wave<double>(angle));
    for (int lane = 0; far && lane < kReals<double>; ++lane) {
      levels[i + lane] = std::cos(angle[lane]) * (kWaveRamp / kRamp);
    }
  }
}

// In float32 for the signs of the product, and in float64 for those of `waves`.
template <typename T>
bool encode_hadamard(const double* x, uint64_t seed, const double* waves, Shape shape, Word* words,
                     Word* near) {
  constexpr bool kWaves = sizeof(T) == 8;
  const Rounds<T> rounds(seed, shape);
  const int64_t width = word_count(shape.dim);
  std::optional<QuickWaves> quick;
  if (kWaves && !near && shape.rows >= kLanes) quick.emplace(seed, waves, shape);
  for (int64_t r = 0; r < shape.rows; ++r, x += shape.features) {
    if (quick && r % kLanes == 0) {
      quick->encode(x, std::min<int64_t>(kLanes, shape.rows - r), words + r * width);
    }
    const auto skip_sure = [&](int64_t first) {
      while (quick && quick->is_sure(r % kLanes, first)) first += rounds.size;
      return first;
    };
    int64_t first = skip_sure(0);
    if (first >= shape.dim) continue;
    const double most = largest(x, shape.features);
    if (most != most) return false;
    const double norm =
        scale_row(x, shape.features, kWaves ? 1 : unit_factor(most), rounds.input());
    const T reach = T(kWaves ? kWaveRamp : kRamp * norm * double(rounds.size));
    rounds.share();
    for (; first < shape.dim; first = skip_sure(first + rounds.size)) {
      T* levels = rounds.block(first);
      const int64_t count = std::min(rounds.size, shape.dim - first);
      if constexpr (kWaves) {
        bend(levels, count, 1 / T(rounds.size), waves + first, waves + shape.dim + first,
             norm > 1e6);
      }
      for (int64_t w = first / 64; 64 * w < first + count; ++w, levels += 64) {
        words[r * width + w] = sign_word(levels, w);
        if (near) near[r * width + w] = near_word(levels, reach);
      }
    }
  }
  clear_stray_bits(shape.rows, shape.dim, words);
  if (near) clear_stray_bits(shape.rows, shape.dim, near);
  return true;
}
