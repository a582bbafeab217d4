// The gradient of hashed encoders. A field's two probes exist for one slice at a time.

// The sum of grad * (up - down) over `count` components of a slice.
template <typename T>
HD_HOT T difference(const Word* up, const Word* down, const T* grad, int64_t count) {
  using V = Real<T>;
  constexpr int kChains = 4;
  V ups[kChains] = {}, downs[kChains] = {};
  int64_t i = 0;
  for (; (i + kChains) * kReals<T> <= count; i += kChains) {
    HD_UNROLL
    for (int c = 0; c < kChains; ++c) {
      const V g = load<V>(grad + (i + c) * kReals<T>);
      add_signed<T>(ups[c], up, i + c, g);
      add_signed<T>(downs[c], down, i + c, g);
    }
  }
  for (; i * kReals<T> < count; ++i) {
    const V g = load_some<V>(grad + i * kReals<T>, count - i * kReals<T>);
    add_signed<T>(ups[0], up, i, g);
    add_signed<T>(downs[0], down, i, g);
  }
  V total{};
  for (int c = 0; c < kChains; ++c) total += ups[c] - downs[c];
  return sum_lanes<T>(settle(total, V{}));
}

template <typename T>
void hashed_slopes(Probed in, const T* grad, Shape shape, double* out) {
  const int64_t fields = shape.features, width = word_count(shape.dim);
  // The fields of a record share one column, and so one prepared encoder.
  const int64_t group = in.roles ? fields : 1;
  const int64_t block = std::min(shape.rows, std::clamp<int64_t>(16384 / fields, 1, 64));
  Scratch<Position> positions(3 * block * fields);
  alignas(64) static constexpr Word kZeros[kSliceWords] = {};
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
      for (int64_t first = 0; first < fields; first += group) {
        if (in.columns[first].symbols > 0) continue;
        const Position* p = &positions[3 * count * first];
        encoder.prepare(salts, in.columns[first], p, 3 * count * group);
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
              // Where the probes agree both get a plus, which keeps large sums from cancelling.
              const Bits u = load<Bits>(up + i), d = load<Bits>(down + i), apart = (u ^ d) & open;
              store(up + i, (word ^ u) & apart);
              store(down + i, (word ^ d) & apart);
            }
            const T* g = grad + r * shape.dim + 64 * w;
            out[r * fields + f] += difference(up, down, g, components) / (2 * kProbe);
          }
        }
      }
    }
  }
}
