// Products of many rows of signed bytes with a few float vectors.

// A tile keeps kThinDepth × Outputs sums in registers.
constexpr int kThinDepth = kBytes == 64 ? 4 : 3, kThinOutputs = kBytes == 64 ? 6 : 4;

HD_HOT Real<float> as_floats(const int8_t* from) {
#ifdef HD_WIDENS
  return widened(from);
#else
  Real<float> v;
  for (int lane = 0; lane < kLanes; ++lane) v[lane] = from[lane];
  return v;
#endif
}

// Covers k outputs with calls of `tile.run<Outputs>(first)`.
template <typename Tile>
HD_HOT void by_outputs(int64_t k, const Tile& tile) {
  int64_t j = 0;
  for (; j + kThinOutputs <= k; j += kThinOutputs) tile.template run<kThinOutputs>(j);
  for (; j + 2 <= k; j += 2) tile.template run<2>(j);
  if (j < k) tile.template run<1>(j);
}

// Adds the dot products of some rows over components [first, end).
struct DotsTile {
  const int8_t* x;
  const float* vectors;
  float* out;
  int64_t rows, dim, k, first, end;

  template <int Outputs>
  void run(int64_t output) const {
    const float* const v = vectors + output * dim;
    for (int64_t top = 0; top < rows; top += kThinDepth) {
      const int8_t* from[kThinDepth];
      for (int r = 0; r < kThinDepth; ++r) from[r] = x + std::min(top + r, rows - 1) * dim;
      Real<float> sums[kThinDepth][Outputs] = {};
      int64_t i = first;
      for (; i + kLanes <= end; i += kLanes) {
        Real<float> values[kThinDepth];
        HD_UNROLL
        for (int r = 0; r < kThinDepth; ++r) values[r] = as_floats(from[r] + i);
        HD_UNROLL
        for (int j = 0; j < Outputs; ++j) {
          const Real<float> factor = load<Real<float>>(v + j * dim + i);
          HD_UNROLL
          for (int r = 0; r < kThinDepth; ++r) sums[r][j] += values[r] * factor;
        }
      }
      float totals[kThinDepth][Outputs];
      HD_UNROLL
      for (int r = 0; r < kThinDepth; ++r) {
        HD_UNROLL
        for (int j = 0; j < Outputs; ++j) totals[r][j] = sum_lanes<float>(sums[r][j]);
      }
      for (int r = 0; r < kThinDepth && top + r < rows; ++r) {
        for (int j = 0; j < Outputs; ++j) {
          for (int64_t t = i; t < end; ++t) totals[r][j] += from[r][t] * v[j * dim + t];
          out[(top + r) * k + output + j] += totals[r][j];
        }
      }
    }
  }
};

// out [rows, k] = x [rows, dim] vectors [k, dim]ᵀ
void thin_dots(const int8_t* x, const float* vectors, int64_t rows, int64_t dim, int64_t k,
               float* out) {
  // A stretch of a block of rows stays in the cache while the vectors pass. With one or two outputs
  // nothing is read twice, and long stretches suit the prefetcher.
  constexpr int64_t kRows = 48;
  const int64_t stretch = k <= 2 ? 8192 : 2048;
  std::fill_n(out, rows * k, 0.0f);
  for (int64_t top = 0; top < rows; top += kRows) {
    for (int64_t first = 0; first < dim; first += stretch) {
      by_outputs(k, DotsTile{x + top * dim, vectors, out + top * k, std::min(kRows, rows - top),
                             dim, k, first, std::min(dim, first + stretch)});
    }
  }
}

// Adds some weighted rows to components [first, end) of the sums.
struct SumsTile {
  const int8_t* x;
  const float* weights;
  float* out;
  int64_t rows, dim, k, first, end;

  template <int Outputs>
  void run(int64_t output) const {
    const float* const w = weights + output;
    float* const to = out + output * dim;
    int64_t i = first;
    for (; i + kThinDepth * kLanes <= end; i += kThinDepth * kLanes) {
      add<Outputs, kThinDepth>(w, i, to);
    }
    for (; i + kLanes <= end; i += kLanes) add<Outputs, 1>(w, i, to);
    for (; i < end; ++i) {
      for (int j = 0; j < Outputs; ++j) {
        for (int64_t r = 0; r < rows; ++r) to[j * dim + i] += x[r * dim + i] * w[r * k + j];
      }
    }
  }

  template <int Outputs, int Depth>
  HD_HOT void add(const float* w, int64_t i, float* to) const {
    Real<float> sums[Outputs][Depth] = {};
    for (int64_t r = 0; r < rows; ++r) {
      Real<float> values[Depth];
      HD_UNROLL
      for (int c = 0; c < Depth; ++c) values[c] = as_floats(x + r * dim + i + c * kLanes);
      HD_UNROLL
      for (int j = 0; j < Outputs; ++j) {
        HD_UNROLL
        for (int c = 0; c < Depth; ++c) sums[j][c] += values[c] * w[r * k + j];
      }
    }
    HD_UNROLL
    for (int j = 0; j < Outputs; ++j) {
      HD_UNROLL
      for (int c = 0; c < Depth; ++c) {
        float* const at = to + j * dim + i + c * kLanes;
        store(at, load<Real<float>>(at) + sums[j][c]);
      }
    }
  }
};

// out [k, dim] = weights [rows, k]ᵀ x [rows, dim], for the 64 components of each word of a span.
void thin_sums(const int8_t* x, const float* weights, int64_t rows, int64_t dim, int64_t k,
               Span span, float* out) {
  const int64_t first = 64 * span.begin, end = std::min(dim, 64 * span.end);
  // Few rows at a time suit the prefetcher, and many outputs are worth loading less often.
  const int64_t block = k <= 2 ? 8 : 16;
  for (int64_t j = 0; j < k; ++j) std::fill(out + j * dim + first, out + j * dim + end, 0.0f);
  for (int64_t top = 0; top < rows; top += block) {
    by_outputs(k, SumsTile{x + top * dim, weights + top * k, out, std::min(block, rows - top), dim,
                           k, first, end});
  }
}
