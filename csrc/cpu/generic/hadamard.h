// Structured projections: the signed Walsh-Hadamard transforms of ../../projection.h. Every
// multiplication is by 1 or -1, so fusing one with an addition changes no result.

// The butterflies between the lanes of one vector.
template <typename T, int Stride, size_t... Lane>
HD_HOT Real<T> across_lanes(Real<T> v, std::index_sequence<Lane...> lanes) {
  if constexpr (Stride < kReals<T>) {
    const Real<T> partner{v[Lane ^ Stride]...}, own{(Lane & Stride ? T{-1} : T{1})...};
    return across_lanes<T, 2 * Stride>(partner + own * v, lanes);
  } else {
    return v;
  }
}

// The butterflies between Count vectors in registers, which then go `step` vectors apart in `out`.
template <int Count, typename V>
HD_HOT void across_vectors(V (&v)[Count], int64_t step, V* out) {
  HD_UNROLL
  for (int level = 0; level < __builtin_ctz(Count); ++level) {
    HD_UNROLL
    for (int i = 0; i < Count; ++i) {
      if (i >> level & 1) continue;
      const V a = v[i], b = v[i | 1 << level];
      v[i] = a + b;
      v[i | 1 << level] = a - b;
    }
  }
  HD_UNROLL
  for (int i = 0; i < Count; ++i) out[i * step] = v[i];
}

template <int Count, typename V>
HD_HOT void butterfly_pass(V* data, int64_t vectors, int64_t step) {
  for (int64_t first = 0; first < vectors; first += Count * step) {
    for (int64_t at = first; at < first + step; ++at) {
      V v[Count];
      HD_UNROLL
      for (int i = 0; i < Count; ++i) v[i] = data[at + i * step];
      across_vectors(v, step, data + at);
    }
  }
}

// All the butterflies between vectors that lie `step` or more apart.
template <typename V>
HD_HOT void wider_butterflies(V* data, int64_t vectors, int64_t step) {
  for (; step < vectors; step *= 8) {
    if (8 * step <= vectors) {
      butterfly_pass<8>(data, vectors, step);
    } else if (4 * step == vectors) {
      butterfly_pass<4>(data, vectors, step);
    } else {
      butterfly_pass<2>(data, vectors, step);
    }
  }
}

// out = H (signs * in), of `size` numbers on a cache line. The two may be the same array.
template <typename T>
void signed_transform(const T* in, const Word* bits, int64_t size, T* out) {
  using V = Real<T>;
  constexpr int kGroup = kBytes == 64 ? 16 : 8;
  const int64_t vectors = size / kReals<T>;
  V* const data = reinterpret_cast<V*>(out);
  for (int64_t first = 0; first < vectors; first += kGroup) {
    V v[kGroup];
    HD_UNROLL
    for (int i = 0; i < kGroup; ++i) {
      const V term =
          load<V>(in + (first + i) * kReals<T>) * signs(T{}, bits_at<T>(bits, first + i));
      v[i] = across_lanes<T, 1>(term, std::make_index_sequence<kReals<T>>{});
    }
    across_vectors(v, 1, data + first);
  }
  wider_butterflies(data, vectors, kGroup);
}

// The signs of one seed, and working memory for one row.
template <typename T>
class Rounds {
 public:
  Rounds(uint64_t seed, Shape shape)
      : size(block_size(shape.features)),
        shape_(shape),
        signs_((3 + ceil_div(shape.dim, size)) * size / 64),
        memory_(2 * size) {
    const int64_t width = size / 64;
    std::fill_n(signs_.data(), width, 0);
    for (int round = 0; round < 3; ++round) {
      Word* to = &signs_[(1 + round) * width];
      for (int64_t w = 0; w < (round < 2 ? 1 : ceil_div(shape.dim, size)) * width; ++w) {
        to[w] = round_signs(seed, round, 2 * w) | Word{round_signs(seed, round, 2 * w + 1)} << 32;
      }
    }
  }

  // Where the row goes, before `share`.
  HD_HOT T* input() const { return memory_.data(); }

  // The two rounds that all blocks share.
  void share() const {
    std::fill(input() + shape_.features, input() + size, T{0});
    for (int round = 0; round < 2; ++round) signed_transform(input(), bits(round), size, input());
  }

  // P times the components from `first` on, a multiple of P.
  HD_HOT T* block(int64_t first) const {
    signed_transform(input(), bits(2) + first / 64, size, input() + size);
    return input() + size;
  }

  // The transposed map, from y [dim] to out [features].
  void pull(const T* y, T* out) const {
    T *const sum = input(), *const work = sum + size;
    std::fill_n(sum, size, T{0});
    for (int64_t first = 0; first < shape_.dim; first += size) {
      const T* part = y + first;
      if (first + size > shape_.dim) {
        std::fill(std::copy(part, y + shape_.dim, work), work + size, T{0});
        part = work;
      }
      signed_transform(part, signs_.data(), size, work);
      for (int64_t i = 0; i < size; i += kReals<T>) {
        const Real<T> sign = signs(T{}, bits_at<T>(bits(2) + first / 64, i / kReals<T>));
        store(sum + i, load<Real<T>>(sum + i) + sign * load<Real<T>>(work + i));
      }
    }
    signed_transform(sum, signs_.data(), size, sum);
    signed_transform(sum, bits(1), size, sum);
    for (int64_t i = 0; i < shape_.features; i += kReals<T>) {
      const Real<T> sign = signs(T{}, bits_at<T>(bits(0), i / kReals<T>));
      store_some(out + i, sign * load<Real<T>>(sum + i) * (1 / T(size)), shape_.features - i);
    }
  }

  const int64_t size;

 private:
  HD_HOT const Word* bits(int round) const { return &signs_[(1 + round) * size / 64]; }

  const Shape shape_;
  Scratch<Word> signs_;  // A block of plus signs, and then the three rounds.
  Scratch<T> memory_;
};

template <typename T>
void hadamard(const T* x, uint64_t seed, Shape shape, T* out) {
  const Rounds<T> rounds(seed, shape);
  const T factor = 1 / T(rounds.size);
  for (int64_t r = 0; r < shape.rows; ++r, out += shape.dim) {
    std::copy_n(x + r * shape.features, shape.features, rounds.input());
    rounds.share();
    for (int64_t first = 0; first < shape.dim; first += rounds.size) {
      const T* levels = rounds.block(first);
      const int64_t count = std::min(rounds.size, shape.dim - first);
      for (int64_t i = 0; i < count; ++i) out[first + i] = levels[i] * factor;
    }
  }
}

template <typename T>
void hadamard_adjoint(const T* y, uint64_t seed, Shape shape, T* out) {
  const Rounds<T> rounds(seed, shape);
  for (int64_t r = 0; r < shape.rows; ++r) rounds.pull(y + r * shape.dim, out + r * shape.features);
}
