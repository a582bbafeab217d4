// Products of packed rows with real numbers. With few outputs, bits become signs in registers and
// feed multiply-adds; with many, lookup.h takes over.

// Adds `w` with the signs of vector i of a row. With mask registers it is cheaper to add only the
// negative terms, and for `settle` to take them twice from the sum of all.
template <typename T>
HD_HOT void add_signed(Real<T>& sum, const Word* row, int64_t i, Real<T> w) {
#ifdef HD_MASKED_ADDS
  sum = add_where(sum, bits_at<T>(row, i), w);
#else
  sum += signs(T{}, bits_at<T>(row, i)) * w;
#endif
}

template <typename V>
HD_HOT V settle(V sum, [[maybe_unused]] V all) {
#ifdef HD_MASKED_ADDS
  return (all - sum) - sum;
#else
  return sum;
#endif
}

template <typename T, int Rows, int Outputs>
HD_HOT void linear_tile(const Word* words, const T* weight, int64_t dim, int64_t k, T* out) {
  using V = Real<T>;
  const int64_t width = word_count(dim), vectors = ceil_div(dim, kReals<T>);
  V totals[Rows][Outputs] = {};
  // Partial sums of 256 terms a lane keep the rounding error small for any dim.
  for (int64_t first = 0; first < vectors; first += 256) {
    V sums[Rows][Outputs] = {}, all[Outputs] = {};
    const int64_t whole = std::min(dim / kReals<T>, first + 256);
    for (int64_t i = first; i < whole; ++i) {
      HD_UNROLL
      for (int j = 0; j < Outputs; ++j) {
        const V w = load<V>(weight + j * dim + i * kReals<T>);
        all[j] += w;
        HD_UNROLL
        for (int r = 0; r < Rows; ++r) add_signed<T>(sums[r][j], words + r * width, i, w);
      }
    }
    HD_UNROLL
    for (int r = 0; r < Rows; ++r) {
      HD_UNROLL
      for (int j = 0; j < Outputs; ++j) totals[r][j] += settle(sums[r][j], all[j]);
    }
  }
  const int64_t tail = dim % kReals<T>;
  for (int r = 0; r < Rows; ++r) {
    for (int j = 0; j < Outputs; ++j) {
      V total = totals[r][j];
      if (tail != 0) {
        total += signs(T{}, bits_at<T>(words + r * width, vectors - 1)) *
                 load_some<V>(weight + (j + 1) * dim - tail, tail);
      }
      T sum = 0;
      for (int lane = 0; lane < kReals<T>; ++lane) sum += total[lane];
      out[r * k + j] = sum / T(dim);
    }
  }
}

template <typename T, int Rows, int Outputs>
void linear_rows(const Word* words, const T* weight, int64_t rows, int64_t dim, int64_t k, T* out) {
  const int64_t width = word_count(dim);
  int64_t r = 0;
  for (; r + Rows <= rows; r += Rows) {
    linear_tile<T, Rows, Outputs>(words + r * width, weight, dim, k, out + r * k);
  }
  for (; r < rows; ++r) linear_tile<T, 1, Outputs>(words + r * width, weight, dim, k, out + r * k);
}

template <typename T>
void linear(const Word* words, const T* weight, int64_t rows, int64_t dim, int64_t k, T* out) {
  if (prefers_lookup<T>(rows, k)) {
    std::fill(out, out + rows * k, T{0});
    return lookup<T>(words, rows, dim, {weight, 1, dim}, k, T(1) / T(dim), {out, k, 1});
  }
  int64_t j = 0;
  // So few rows need more outputs at a time to hide the additions' latency.
  for (; rows < 4 && j + 5 <= k; j += 5) {
    linear_rows<T, 1, 5>(words, weight + j * dim, rows, dim, k, out + j);
  }
  for (; j + 2 <= k; j += 2) linear_rows<T, 4, 2>(words, weight + j * dim, rows, dim, k, out + j);
  if (j < k) linear_rows<T, 8, 1>(words, weight + j * dim, rows, dim, k, out + j);
}

// Adds the weighted rows to Count vectors of `out`, from vector `first` on.
template <typename T, int Count>
HD_HOT void accumulate_tile(const Word* words, const T* weights, int64_t rows, int64_t dim,
                            int64_t k, int64_t first, bool fresh, T* out) {
  const int64_t width = word_count(dim);
  Real<T> sums[Count] = {}, all{};
  const Word* row = words + first * kReals<T> / 64;
  const int64_t within = kReals<T> * Count >= 64 ? 0 : first % (64 / kReals<T>);
  for (int64_t r = 0; r < rows; ++r) {
    const Real<T> w = weights[r * k] - Real<T>{};
    all += w;
    HD_UNROLL
    for (int c = 0; c < Count; ++c) add_signed<T>(sums[c], row + r * width, within + c, w);
  }
  HD_UNROLL
  for (int c = 0; c < Count; ++c) {
    const int64_t at = (first + c) * kReals<T>;
    if (at >= dim) break;
    sums[c] = settle(sums[c], all);
    if (!fresh) sums[c] += load_some<Real<T>>(out + at, dim - at);
    store_some(out + at, sums[c], dim - at);
  }
}

// Sums over rows are `linear` on the transposed bits.
template <typename T>
void accumulate_by_lookup(const Word* words, const T* weights, int64_t rows, int64_t dim, int64_t k,
                          Span span, T* out) {
  constexpr int64_t kRows = 2048, kSpan = kLookupRows / 64;
  for (int64_t j = 0; j < k; ++j) {
    std::fill(out + j * dim + 64 * span.begin, out + j * dim + std::min(dim, 64 * span.end), T{0});
  }
  Scratch<Word> columns(kLookupRows * kRows / 64);
  for (int64_t r = 0; r < rows; r += kRows) {
    const int64_t depth = std::min(kRows, rows - r);
    for (int64_t w = span.begin; w < span.end; w += kSpan) {
      const int64_t end = std::min(span.end, w + kSpan);
      transpose(words + r * word_count(dim), depth, dim, {w, end}, columns.data());
      lookup<T>(columns.data(), std::min(dim, 64 * end) - 64 * w, depth, {weights + r * k, k, 1}, k,
                T{1}, {out + 64 * w, 1, dim});
    }
  }
}

template <typename T>
void accumulate(const Word* words, const T* weights, int64_t rows, int64_t dim, int64_t k,
                Span span, T* out) {
  if (prefers_lookup<T>(rows, k)) {
    return accumulate_by_lookup(words, weights, rows, dim, k, span, out);
  }
#ifdef HD_PICKS
  if constexpr (sizeof(T) == 4) {
    // Masked additions are as fast while the rows are in the cache, but read them out of order.
    if (rows >= 128 && (kBytes < 64 || rows * dim >= 1 << 23)) {
      for (int64_t j = 0; j < k; ++j) {
        accumulate_by_pairs(words, weights + j, k, rows, dim, span, out + j * dim);
      }
      return;
    }
  }
#endif
  constexpr int64_t kRows = 128, kPerWord = 64 / kReals<T>;
  const int64_t end = span.end * kPerWord;
  for (int64_t r = 0; r == 0 || r < rows; r += kRows) {
    const Word* block = words + r * word_count(dim);
    const int64_t count = std::min(kRows, rows - r);
    for (int64_t j = 0; j < k; ++j) {
      const T* column = count > 0 ? weights + r * k + j : weights;
      int64_t i = span.begin * kPerWord;
      for (; kBytes == 64 && i + 16 <= end; i += 16) {
        accumulate_tile<T, 16>(block, column, count, dim, k, i, r == 0, out + j * dim);
      }
      for (; i + 8 <= end; i += 8) {
        accumulate_tile<T, 8>(block, column, count, dim, k, i, r == 0, out + j * dim);
      }
      if (i < end) accumulate_tile<T, 4>(block, column, count, dim, k, i, r == 0, out + j * dim);
    }
  }
}
