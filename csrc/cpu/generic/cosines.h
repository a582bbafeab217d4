// The cosines of real Fourier features.

// Replaces each of values [rows, dim] by cos(value * radius + phase), to within 1e-6 of the rounded
// angle's. The caller sees to it that angles stay under 2^14. The loop is written so that it
// vectorises.
void cosines(float* __restrict values, const float* __restrict radii,
             const float* __restrict phases, int64_t rows, int64_t dim) {
  constexpr double kPi = 3.141592653589793;
  // The first has so few bits that its multiples are exact.
  constexpr float kPiHigh = 3.140625f, kPiLow = float(kPi - 3.140625);
  constexpr float kRounder = 0x1.8p23f;  // Adding it leaves the nearest integer in the low bits.
  for (int64_t row = 0; row < rows; ++row, values += dim) {
    for (int64_t i = 0; i < dim; ++i) {
      const float angle = values[i] * radii[i] + phases[i];
      const float shifted = angle * float(1 / kPi) + kRounder, halves = shifted - kRounder;
      const float rest = angle - halves * kPiHigh - halves * kPiLow, s = rest * rest;
      // The polynomial that meets the cosine at Chebyshev's nodes within a quarter turn.
      const float cosine =
          0.999999952f +
          s * (-0.499999033f + s * (0.0416635381f + s * (-0.00138533648f + s * 2.31463023e-05f)));
      uint32_t bits, parity;
      memcpy(&bits, &cosine, 4);
      memcpy(&parity, &shifted, 4);
      bits ^= parity << 31;
      memcpy(values + i, &bits, 4);
    }
  }
}
