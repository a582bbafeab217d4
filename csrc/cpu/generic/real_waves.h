// Real structured Fourier features, cos(radius * level + phase), used up as they are made. `waves`
// has the radii, and then the phases. The caller sees to it that angles stay under 2^14.

// To within 1e-6.
HD_HOT Real<float> cosine(Real<float> angle) {
  constexpr double kPi = 3.141592653589793;
  // The first has so few bits that its multiples are exact.
  constexpr float kPiHigh = 3.140625f, kPiLow = float(kPi - 3.140625);
  constexpr float kRounder = 0x1.8p23f;  // Adding it leaves the nearest integer in the low bits.
  const Real<float> shifted = angle * float(1 / kPi) + kRounder, halves = shifted - kRounder;
  const Real<float> rest = angle - halves * kPiHigh - halves * kPiLow, s = rest * rest;
  // The polynomial that meets the cosine at Chebyshev's nodes within a quarter turn.
  const Real<float> value =
      0.999999952f +
      s * (-0.499999033f + s * (0.0416635381f + s * (-0.00138533648f + s * 2.31463023e-05f)));
  return Real<float>(Bits(value) ^ Bits(shifted) << 31);
}

// Adds the products of one block's features [count][kThinDepth] with vectors that lie `dim` apart.
struct ScoresTile {
  const Real<float>* features;
  const float* vectors;
  Real<float>* totals;  // [k][kThinDepth]
  int64_t count, dim;

  template <int Outputs>
  void run(int64_t output) const {
    Real<float> sums[Outputs][kThinDepth] = {};
    for (int64_t i = 0; i < count; ++i) {
      HD_UNROLL
      for (int j = 0; j < Outputs; ++j) {
        const float factor = vectors[(output + j) * dim + i];
        HD_UNROLL
        for (int g = 0; g < kThinDepth; ++g) sums[j][g] += features[i * kThinDepth + g] * factor;
      }
    }
    HD_UNROLL
    for (int j = 0; j < Outputs; ++j) {
      HD_UNROLL
      for (int g = 0; g < kThinDepth; ++g) totals[(output + j) * kThinDepth + g] += sums[j][g];
    }
  }
};

// out [rows, k] = features [rows, dim] vectors [k, dim]ᵀ
void wave_scores(const double* x, uint64_t seed, const float* waves, Shape shape,
                 const float* vectors, int64_t k, float* out) {
  using V = Real<float>;
  const int64_t size = block_size(shape.features), length = LaneRounds::place(size);
  const LaneRounds rounds(seed, shape.features, ceil_div(shape.dim, size));
  Scratch<V> shared(kThinDepth * length), levels(length);
  Scratch<V> features(size * kThinDepth), totals(k * kThinDepth);
  std::fill_n(features.data(), size * kThinDepth, V{});
  const float unit = 1 / float(size);
  for (int64_t top = 0; top < shape.rows; top += kThinDepth * kLanes) {
    const int64_t rows = std::min<int64_t>(kThinDepth * kLanes, shape.rows - top);
    for (int64_t g = 0; g * kLanes < rows; ++g) {
      rounds.share(x + (top + g * kLanes) * shape.features, rows - g * kLanes, &shared[g * length]);
    }
    std::fill_n(totals.data(), k * kThinDepth, V{});
    for (int64_t first = 0; first < shape.dim; first += size) {
      const int64_t count = std::min(size, shape.dim - first);
      const float *radii = waves + first, *phases = radii + shape.dim;
      for (int64_t g = 0; g * kLanes < rows; ++g) {
        rounds.block(first / size, &shared[g * length], levels.data());
        const V* const from = levels.data();
        V* const to = &features[g];
        for (int64_t i = 0; i < count; ++i) {
          to[i * kThinDepth] = cosine(from[LaneRounds::place(i)] * (unit * radii[i]) + phases[i]);
        }
      }
      by_outputs(k, ScoresTile{features.data(), vectors + first, totals.data(), count, shape.dim});
    }
    for (int64_t r = 0; r < rows; ++r) {
      for (int64_t j = 0; j < k; ++j) {
        out[(top + r) * k + j] = totals[j * kThinDepth + r / kLanes][r % kLanes];
      }
    }
  }
}

// out [rows, dim] = the nearest integers to 127 times the features.
void wave_bytes(const double* x, uint64_t seed, const float* waves, Shape shape, int8_t* out) {
  using V = Real<float>;
  const Rounds<float> rounds(seed, shape);
  const float unit = 1 / float(rounds.size);
  for (int64_t r = 0; r < shape.rows; ++r) {
    std::copy_n(x + r * shape.features, shape.features, rounds.input());
    rounds.share();
    for (int64_t first = 0; first < shape.dim; first += rounds.size) {
      float* const levels = rounds.block(first);
      const int64_t count = std::min(rounds.size, shape.dim - first);
      for (int64_t i = 0; i < count; i += kLanes) {
        const V radii = load_some<V>(waves + first + i, count - i);
        const V phases = load_some<V>(waves + shape.dim + first + i, count - i);
        // The last term leaves the nearest integer in the low bits.
        store(levels + i, cosine(load<V>(levels + i) * unit * radii + phases) * 127 + 0x1.8p23f);
      }
      int8_t* __restrict const to = out + r * shape.dim + first;
      for (int64_t i = 0; i < count; ++i) to[i] = int8_t(load<uint32_t>(levels + i));
    }
  }
}
