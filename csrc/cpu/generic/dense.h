// Dense projections, fused with their threshold. The weights are read once and never copied.
// Levels come in the weights' precision; the few that ../../projection.h doubts are redone.

// One bit for each lane.
struct Marks {
  Word negative, near, sure;
};

template <typename T>
class DenseProjection {
 public:
  using V = Real<T>;
  // Many rows lie across the lanes of two vectors, and meet kTile components at a time.
  static constexpr int kPanel = 2 * kReals<T>, kTile = kBytes == 32 || kBytes == 8 ? 6 : 12;
  static constexpr int64_t kFewRows = 6, kGroup = 4, kStrip = 64 * kTile;

  DenseProjection(const double* x, const T* weight, const T* phases, Shape shape, Word* words,
                  Word* near)
      : x_(x), weight_(weight), phases_(phases), shape_(shape), words_(words), near_(near) {}

  // Returns false if a row, a weight or a product is not finite.
  bool run(Span span) {
    const int64_t features = shape_.features;
    const bool few = shape_.rows <= kFewRows;
    Scratch<T> row(features), scaled((few ? shape_.rows : padded_) * features);
    for (int64_t r = 0; r < (few ? shape_.rows : padded_); ++r) {
      const double* given = x_ + std::min(r, shape_.rows - 1) * features;
      const double most = largest(given, features), factor = unit_factor(most);
      if (most != most) return false;
      norms_[r] = T(scale_row(given, features, factor, few ? &scaled[r * features] : row.data()));
      scales_[r] = T(1 / factor);
      T* panel = scaled.data() + r / kPanel * kPanel * features;
      for (int64_t f = 0; !few && f < features; ++f) panel[f * kPanel + r % kPanel] = row[f];
    }
    if (few) {
      for (int64_t w = span.begin; w < span.end; ++w) by_rows(scaled.data(), w);
    } else {
      const int64_t end = std::min(shape_.dim, 64 * span.end);
      for (int64_t c = 64 * span.begin; c < end; c += kStrip) {
        by_panels(scaled.data(), c, std::min(kStrip, end - c));
      }
    }
    return finite_;
  }

 private:
  // The products of a row with kGroup components. With `Squares`, it also sums their squared
  // weights, and as the first to read those asks for the ones that come next.
  template <bool Squares>
  static HD_HOT void dots(const T* row, const T* const* weights, int64_t count, T* out,
                          V& squares) {
    constexpr int64_t kStep = kReals<T>;
    V totals[kGroup] = {};
    for (int64_t first = 0; first < count; first += kRun * kStep) {
      const int64_t end = std::min(count, first + kRun * kStep);
      V sums[kGroup] = {}, own[kGroup] = {};
      int64_t i = first;
      for (; i + kStep <= end; i += kStep) {
        const V x = load<V>(row + i);
        HD_UNROLL
        for (int j = 0; j < kGroup; ++j) {
          const V w = load<V>(weights[j] + i);
          sums[j] += x * w;
          if (Squares) own[j] += w * w, ask_for(weights[j] + i, kGroup * count);
        }
      }
      HD_UNROLL
      for (int j = 0; j < kGroup; ++j) {
        if (i < end) {
          const V w = load_some<V>(weights[j] + i, end - i);
          sums[j] += load_some<V>(row + i, end - i) * w;
          own[j] += w * w;
        }
        totals[j] += sums[j];
        if (Squares) squares += own[j];
      }
    }
    HD_UNROLL
    for (int j = 0; j < kGroup; ++j) out[j] = sum_lanes<T>(totals[j]);
  }

  static HD_HOT void ask_for(const T* at, int64_t ahead) {
    __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(at) + ahead * sizeof(T)), 0, 2);
  }

  static HD_HOT T length_from(V squares) {
    return std::sqrt(sum_lanes<T>(squares) + T(kLeastSquare));
  }

  HD_HOT const T* weights_of(int64_t c) const { return weight_ + c * shape_.features; }

  // Points at `count` components from c on, and repeats the last of all to fill them up.
  HD_HOT void gather(int64_t c, int count, const T** weights) const {
    for (int j = 0; j < count; ++j) weights[j] = weights_of(std::min(c + j, shape_.dim - 1));
  }

  HD_HOT T length_of(int64_t c) const {
    const T* w = weights_of(c);
    V total{};
    for (int64_t first = 0; first < shape_.features; first += kRun * kReals<T>) {
      const int64_t end = std::min(shape_.features, first + kRun * kReals<T>);
      V even{}, odd{};
      for (int64_t i = first; i < end; i += 2 * kReals<T>) {
        const V a = load_some<V>(w + i, end - i);
        const V b = load_some<V>(w + std::min(end, i + kReals<T>), end - i - kReals<T>);
        even += a * a, odd += b * b;
        ask_for(w + i, 1536), ask_for(w + i, 1536 + kReals<T>);
      }
      total += even + odd;
    }
    return length_from(total);
  }

  // `level` and `norm` are those of rows divided by `scale`. NaN is never sure.
  HD_HOT Marks judge(V level, V scale, V norm, V length, V phase) const {
    V slack = bound_ * norm * length, reach = T(kRamp) * norm;
    if (phases_) {
      level = wave<T>(level * scale + phase);
      slack = slack * scale + rounding_bound<T>(0) * (magnitude(phase) + 1);
      reach = T(kWaveRamp) - V{};
    }
    const V size = magnitude(level);
    Marks marks{negative(level), 0, negative(slack - size)};
    if (near_) {
      marks.near = negative(size - reach);
      marks.sure &= negative(slack + bound_ * reach - magnitude(size - reach));
    }
    return marks;
  }

  void redo(int64_t r, int64_t c, int lane, Marks& marks) {
    typedef T Narrow __attribute__((vector_size(kReals<double> * sizeof(T))));
    const int64_t features = norms_[r] == 0 ? 0 : shape_.features;  // Padding is all ties.
    const double* x = x_ + r * features;
    const T* w = weights_of(c);
    Real<double> sums{};
    int64_t f = 0;
    for (; f + kReals<double> <= features; f += kReals<double>) {
      sums +=
          load<Real<double>>(x + f) * __builtin_convertvector(load<Narrow>(w + f), Real<double>);
    }
    double level = sum_lanes<double>(sums), reach = kRamp;
    for (; f < features; ++f) level += x[f] * w[f];
    if (phases_) {
      level = std::cos(level + phases_[c]);
    } else if (near_) {
      const double factor = unit_factor(largest(x, features));
      double squares = 0;
      for (f = 0; f < features; ++f) squares += (x[f] * factor) * (x[f] * factor);
      reach *= std::sqrt(squares) / factor;
    }
    finite_ &= level - level == 0;
    const Verdict found = verdict(level, reach, c);
    marks.negative = (marks.negative & ~(Word{1} << lane)) | Word{found.negative} << lane;
    marks.near = (marks.near & ~(Word{1} << lane)) | Word{found.near} << lane;
  }

  // Word w of a few rows, with components across the lanes.
  void by_rows(const T* scaled, int64_t w) {
    const int64_t count = std::min<int64_t>(64, shape_.dim - 64 * w), features = shape_.features;
    T phases[64] = {}, levels[kFewRows][64] = {};
    if (phases_) std::copy_n(phases_ + 64 * w, count, phases);
    V squares{};
    for (int64_t i = 0; i < count; i += kGroup) {
      const T* weights[kGroup];
      gather(64 * w + i, kGroup, weights);
      dots<true>(scaled, weights, features, levels[0] + i, squares);
      for (int64_t r = 1; r < shape_.rows; ++r) {
        dots<false>(scaled + r * features, weights, features, levels[r] + i, squares);
      }
    }
    const V length = length_from(squares) - V{};  // Of all the word's weights, which bounds each.
    for (int64_t r = 0; r < shape_.rows; ++r) {
      Marks all{};
      for (int i = 0; i < 64; i += kReals<T>) {
        const Marks some = judge(load<V>(levels[r] + i), scales_[r] - V{}, norms_[r] - V{}, length,
                                 load<V>(phases + i));
        all = {all.negative | some.negative << i, all.near | some.near << i,
               all.sure | some.sure << i};
      }
      const Word valid = valid_bits(count, 0);
      for (Word doubts = ~all.sure & valid; doubts != 0; doubts &= doubts - 1) {
        redo(r, 64 * w + __builtin_ctzll(doubts), __builtin_ctzll(doubts), all);
      }
      words_[r * word_count(shape_.dim) + w] = all.negative & valid;
      if (near_) near_[r * word_count(shape_.dim) + w] = all.near & valid;
    }
  }

  // levels += one run of the products of a panel with kTile components
  static __attribute__((noinline)) void multiply(const T* panel, const T* const* weights,
                                                 int64_t first, int64_t end, V (*levels)[2]) {
    V sums[kTile][2] = {};
    for (int64_t f = first; f < end; ++f) {
      const V low = load<V>(panel + f * kPanel), high = load<V>(panel + f * kPanel + kReals<T>);
      HD_UNROLL
      for (int j = 0; j < kTile; ++j) {
        const V w = weights[j][f] - V{};
        sums[j][0] += w * low;
        sums[j][1] += w * high;
      }
    }
    HD_UNROLL
    for (int j = 0; j < kTile; ++j) {
      for (int v = 0; v < 2; ++v)
        levels[j][v] = first == 0 ? sums[j][v] : levels[j][v] + sums[j][v];
    }
  }

  // `count` components from `first` on. Their bits gather by component, and are then transposed.
  void by_panels(const T* panels, int64_t first, int64_t count) {
    const int64_t features = shape_.features, depth = word_count(shape_.rows);
    std::vector<Word> negatives(count * depth), nears(count * depth);
    for (int64_t c = 0; c < count; c += kTile) {
      const int tile = int(std::min<int64_t>(kTile, count - c));
      const T* weights[kTile];
      T lengths[kTile];
      gather(first + c, kTile, weights);
      for (int j = 0; j < tile; ++j) lengths[j] = length_of(first + c + j);
      for (int64_t top = 0; top < shape_.rows; top += kPanel) {
        V levels[kTile][2];
        for (int64_t f = 0; f < features; f += kRun) {
          multiply(panels + top * features, weights, f, std::min(features, f + kRun), levels);
        }
        for (int64_t r = top; r < std::min(shape_.rows, top + kPanel); r += kReals<T>) {
          const V scale = load<V>(&scales_[r]), norm = load<V>(&norms_[r]);
          const Word valid = valid_bits(std::min<int64_t>(kReals<T>, shape_.rows - r), 0);
          for (int j = 0; j < tile; ++j) {
            const V phase = (phases_ ? phases_[first + c + j] : T{0}) - V{};
            Marks marks = judge(levels[j][r != top], scale, norm, lengths[j] - V{}, phase);
            for (Word doubts = ~marks.sure & valid; doubts != 0; doubts &= doubts - 1) {
              redo(r + __builtin_ctzll(doubts), first + c + j, __builtin_ctzll(doubts), marks);
            }
            negatives[(c + j) * depth + r / 64] |= marks.negative << r % 64;
            nears[(c + j) * depth + r / 64] |= marks.near << r % 64;
          }
        }
      }
    }
    turn(negatives.data(), first, count, words_);
    if (near_) turn(nears.data(), first, count, near_);
  }

  void turn(const Word* by_component, int64_t first, int64_t count, Word* out) const {
    const int64_t width = word_count(count);
    Scratch<Word> by_row(shape_.rows * width);
    transpose(by_component, count, shape_.rows, {0, word_count(shape_.rows)}, by_row.data());
    for (int64_t r = 0; r < shape_.rows; ++r) {
      std::copy_n(&by_row[r * width], width, out + r * word_count(shape_.dim) + first / 64);
    }
  }

  const double* const x_;
  const T *const weight_, *const phases_;
  const Shape shape_;
  Word *const words_, *const near_;
  const T bound_ = rounding_bound<T>(shape_.features);
  const int64_t padded_ = ceil_div(shape_.rows, kPanel) * kPanel;
  Scratch<T> scales_{padded_}, norms_{padded_};
  bool finite_ = true;
};

template <typename T>
bool encode_projection(const double* x, const T* weight, const T* phases, Shape shape, Span span,
                       Word* words, Word* near) {
  return DenseProjection<T>(x, weight, phases, shape, words, near).run(span);
}
