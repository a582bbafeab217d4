// The kernel of a product of intervals, Π max(0, 1 − |a − b|) over the columns, and its slopes.
// Points are given column by column, in units of the length scales.

// out [n, m], from a [columns, n] and b [columns, m].
void triangles(const float* a, int64_t n, const float* b, int64_t m, int64_t columns, float* out) {
  using V = Real<float>;
  constexpr int kTile = 8;
  for (int64_t top = 0; top < n; top += kTile) {
    for (int64_t j = 0; j < m; j += kLanes) {
      V products[kTile];
      HD_UNROLL
      for (int r = 0; r < kTile; ++r) products[r] = V{} + 1;
      for (int64_t f = 0; f < columns; ++f) {
        const V others = load_some<V>(b + f * m + j, m - j);
        HD_UNROLL
        for (int r = 0; r < kTile; ++r) {
          const V factor = 1 - magnitude(others - a[f * n + std::min(top + r, n - 1)]);
          products[r] *= factor > 0 ? factor : V{};
        }
      }
      for (int r = 0; r < kTile && top + r < n; ++r) {
        store_some(out + (top + r) * m + j, products[r], m - j);
      }
    }
  }
}

// The slope of Σ weights × kernel in each log length scale, from that symmetric product [n, n].
void triangle_slopes(const float* a, int64_t n, int64_t columns, const float* weighted,
                     double* out) {
  using V = Real<float>;
  std::fill_n(out, columns, 0.0);
  const int64_t width = ceil_div(n, kLanes);
  Scratch<V> row(width), points(columns * width);
  for (int64_t f = 0; f < columns; ++f) {
    for (int64_t j = 0; j < width; ++j) {
      points[f * width + j] = load_some<V>(a + f * n + j * kLanes, n - j * kLanes);
    }
  }
  for (int64_t i = 1; i < n; ++i) {
    const int64_t count = ceil_div(i, kLanes);  // Of the vectors left of the diagonal.
    for (int64_t j = 0; j < count; ++j) {
      row[j] = load_some<V>(weighted + i * n + j * kLanes, i - j * kLanes);
    }
    for (int64_t f = 0; f < columns; ++f) {
      V sum{};
      for (int64_t j = 0; j < count; ++j) {
        // Where a factor is zero, so is the product, and any finite ratio will do.
        const V distance = magnitude(points[f * width + j] - a[f * n + i]), factor = 1 - distance;
        sum += row[j] * distance / (factor > 0 ? factor : V{} + 1);
      }
      out[f] += 2 * sum_lanes<float>(sum);
    }
  }
}
