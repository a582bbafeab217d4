// The gradient of hashed encoders. A field's two probes exist for one slice at a time.

// The gradient of a slice of a row, and its sum over the components that are `used`.
template <typename T>
class SliceGradient {
 public:
  HD_HOT void read(const T* grad, int64_t count) { grad_ = grad, count_ = count; }

  // Half the difference of two signed sums, in both of which an unused term has a plus.
  HD_HOT T sum(const Word* negated, const Word* used) const {
    using V = Real<T>;
    constexpr int kChains = 4;
    alignas(64) Word first[kSliceWords], second[kSliceWords];
    for (int w = 0; w < word_count(count_); ++w) {
      first[w] = negated[w] & used[w];
      second[w] = ~negated[w] & used[w];
    }
    V firsts[kChains] = {}, seconds[kChains] = {};
    int64_t i = 0;
    for (; (i + kChains) * kReals<T> <= count_; i += kChains) {
      HD_UNROLL
      for (int c = 0; c < kChains; ++c) {
        const V g = load<V>(grad_ + (i + c) * kReals<T>);
        add_signed<T>(firsts[c], first, i + c, g);
        add_signed<T>(seconds[c], second, i + c, g);
      }
    }
    for (; i * kReals<T> < count_; ++i) {
      const V g = load_some<V>(grad_ + i * kReals<T>, count_ - i * kReals<T>);
      add_signed<T>(firsts[0], first, i, g);
      add_signed<T>(seconds[0], second, i, g);
    }
    V total{};
    for (int c = 0; c < kChains; ++c) total += firsts[c] - seconds[c];
    return sum_lanes<T>(settle(total, V{})) / 2;
  }

 private:
  const T* grad_;
  int64_t count_;
};

#ifdef HD_PICKS
// The same, faster once its floats are reordered. That pays if several fields use them.
class CrossedGradient {
 public:
  HD_HOT void read(const float* grad, int64_t count) {
    vectors_ = ceil_div(count, 32 * kLanes);
    for (int v = 0; v < vectors_; ++v)
      parts_[v].read(grad + 32 * kLanes * v, count - 32 * kLanes * v);
  }

  HD_HOT float sum(const Word* negated, const Word* used) const {
    Real<float> sums[4] = {};
    for (int v = 0; v < vectors_; ++v) {
      add_marked(parts_[v], load<Bits>(negated + v * kWords), load<Bits>(used + v * kWords), sums);
    }
    return sum_lanes<float>((sums[0] + sums[1]) + (sums[2] + sums[3]));
  }

 private:
  Crossed parts_[kSliceVectors];
  int64_t vectors_;
};
#endif

template <typename Gradient, typename T>
void slopes_by(Probed in, const T* grad, Shape shape, double* out) {
  const int64_t fields = shape.features, width = word_count(shape.dim);
  // The fields of a record share one column, and so one prepared encoder.
  const int64_t group = in.roles ? fields : 1;
  const int64_t block = std::min(shape.rows, std::clamp<int64_t>(16384 / fields, 1, 64));
  Scratch<Position> positions(3 * block * fields);
  alignas(64) static constexpr Word kZeros[kSliceWords] = {};
  Scratch<Gradient> gradients(block);
  ColumnEncoder encoder;
  Slice salts;
  std::fill_n(out, shape.rows * fields, 0.0);
  for (int64_t top = 0; top < shape.rows; top += block) {
    const int64_t count = std::min(block, shape.rows - top);
    Position* next = positions.data();
    for (int64_t first = 0; first < fields; first += group) {
      for (int64_t r = top; r < top + count; ++r) {
        for (int64_t f = first; f < first + group; ++f) {
          for (const double step : {0.0, kProbe, -kProbe}) {
            *next++ = locate(in.columns[first], in.x[r * fields + f] + step);
          }
        }
      }
    }
    for (int64_t w = 0; w < width; w += kSliceWords) {
      const int64_t some = slice_words(shape.dim, w);
      const int64_t components = std::min(64 * some, shape.dim - 64 * w);
      fill_salts(w, salts);
      for (int64_t r = 0; r < count; ++r) {
        gradients[r].read(grad + (top + r) * shape.dim + 64 * w, components);
      }
      for (int64_t first = 0; first < fields; first += group) {
        if (in.columns[first].symbols > 0) continue;
        const Position* p = &positions[3 * count * first];
        encoder.prepare(salts, in.columns[first], {p, 3 * count * group});
        for (int64_t r = top; r < top + count; ++r) {
          for (int64_t f = first; f < first + group; ++f, p += 3) {
            alignas(64) Word here[kSliceWords], up[kSliceWords], down[kSliceWords];
            encoder.bind(p[0], kZeros, here);
            encoder.bind(p[1], here, up);
            encoder.bind(p[2], here, down);
            for (int64_t i = 0; i < some; i += kWords) {
              const int64_t at = r * width + w + i;
              const Bits word = load_some<Bits>(in.words + at, some - i);
              Bits open = in.near ? load_some<Bits>(in.near + at, some - i) : ~Bits{};
              if (in.roles) {
                const Bits role = load_some<Bits>(in.roles + f * width + w + i, some - i);
                open &= ~(load<Bits>(here + i) ^ role ^ word);
              }
              const Bits u = load<Bits>(up + i);
              store(down + i, (u ^ load<Bits>(down + i)) & open);  // Where the probes differ,
              store(up + i, word ^ u);  // and there the sign of up - down.
            }
            out[r * fields + f] += gradients[r - top].sum(up, down) / kProbe;
          }
        }
      }
    }
  }
}

template <typename T>
void hashed_slopes(Probed in, const T* grad, Shape shape, double* out) {
#ifdef HD_PICKS
  if constexpr (sizeof(T) == 4) {
    if (shape.features >= 8) return slopes_by<CrossedGradient>(in, grad, shape, out);
  }
#endif
  slopes_by<SliceGradient<T>>(in, grad, shape, out);
}
