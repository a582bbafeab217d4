// Kernels that move bits: pack, unpack, sign, bind and transpose.

// The bits of vector `i` of a packed row.
template <typename T>
HD_HOT uint32_t bits_at(const Word* row, int64_t i) {
  constexpr int n = kReals<T>;
  const uint8_t* bytes = reinterpret_cast<const uint8_t*>(row);
  if constexpr (n == 16) {
    return load<uint16_t>(bytes + 2 * i);
  } else {
    return bytes[uint64_t(i) * n / 8] >> (uint64_t(i) * n % 8) & ((1 << n) - 1);
  }
}

// `poison` stays zero until it meets NaN or infinity.
template <typename T>
HD_HOT Word pack_word(const T* x, int64_t w, Real<T>& poison) {
  Word below = 0, tied = 0;
  Real<T> spoilt{};
  HD_UNROLL
  for (int i = 0; i < 64; i += kReals<T>) {
    // The hardware prefetcher stops at each page; this one does not.
    if (i * sizeof(T) % 64 == 0) {
      __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(x + i) + 4096), 0, 2);
    }
    const Real<T> v = load<Real<T>>(x + i);
    below |= negative(v) << i;
    tied |= zero(v) << i;
    spoilt += v * T{0};
  }
  poison += spoilt;
  return tied ? below | (tied & tie_word(w)) : below;
}

template <typename T>
bool pack(const T* x, int64_t rows, int64_t dim, Word* out) {
  Real<T> poison{};
  for (int64_t r = 0; r < rows; ++r, x += dim) {
    for (int64_t w = 0; w < dim / 64; ++w) *out++ = pack_word(x + 64 * w, w, poison);
    if (dim % 64 != 0) {
      T tail[64] = {};
      memcpy(tail, x + dim / 64 * 64, dim % 64 * sizeof(T));
      *out++ = pack_word(tail, dim / 64, poison) & valid_bits(dim, dim / 64);
    }
  }
  return zero(poison) == valid_bits(kReals<T>, 0);
}

void unpack(const Word* words, int64_t rows, int64_t dim, float* out) {
  for (int64_t r = 0; r < rows; ++r, words += word_count(dim), out += dim) {
    for (int64_t i = 0; i * kLanes < dim; ++i) {
      store_some(out + i * kLanes, signs(0.0f, bits_at<float>(words, i)), dim - i * kLanes);
    }
  }
}

template <typename T>
HD_HOT void sign_of_word(const T* x, int64_t w, T* out) {
  Real<T> unused{};
  const Word word = pack_word(x, w, unused);
  HD_UNROLL
  for (int i = 0; i < 64; i += kReals<T>) {
    store(out + i, signs(T{}, bits_at<T>(&word, i / kReals<T>)) + load<Real<T>>(x + i) * T{0});
  }
}

template <typename T>
void sign(const T* x, int64_t rows, int64_t dim, T* out) {
  const int64_t whole = dim / 64 * 64;
  for (int64_t r = 0; r < rows; ++r, x += dim, out += dim) {
    for (int64_t i = 0; i < whole; i += 64) sign_of_word(x + i, i / 64, out + i);
    if (whole < dim) {
      T tail[64] = {};
      std::copy(x + whole, x + dim, tail);
      sign_of_word(tail, whole / 64, tail);
      std::copy_n(tail, dim - whole, out + whole);
    }
  }
}

void bind(const Word* a, const Word* b, int64_t count, Word* out) {
  // Memory sets the pace, and vectors of 512 bits would only lower the clock.
  typedef Word Some __attribute__((vector_size(kBytes < 32 ? kBytes : 32)));
  constexpr int64_t kSome = sizeof(Some) / 8;
  int64_t i = 0;
  for (; i + 8 <= count; i += 8) {
    __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(out + i) + 2048), 1);
    HD_UNROLL
    for (int64_t j = 0; j < 8; j += kSome) {
      store(out + i + j, load<Some>(a + i + j) ^ load<Some>(b + i + j));
    }
  }
  for (; i < count; ++i) out[i] = a[i] ^ b[i];
}

// Transposes kWords blocks of 64 x 64 bits side by side, by swapping ever smaller quadrants.
// Row 0 of `out` is component 64 * span.begin.
void transpose(const Word* words, int64_t rows, int64_t dim, Span span, Word* out) {
  const int64_t width = word_count(dim), out_width = word_count(rows);
  for (int64_t w = span.begin; w < span.end; w += kWords) {
    const int64_t components = std::min(dim, 64 * std::min(span.end, w + kWords)) - 64 * w;
    for (int64_t block = 0; block < out_width; ++block) {
      Words tile[64];
      for (int64_t i = 0, r = 64 * block; i < 64; ++i, ++r) {
        tile[i] = r < rows ? load_some<Words>(words + r * width + w, span.end - w) : Words{};
      }
      Word mask = 0xffffffff;
      for (int half = 32; half > 0; half /= 2, mask ^= mask << half) {
        for (int i = 0; i < 64; i = (i + half + 1) & ~half) {
          const Words swapped = ((tile[i] >> half) ^ tile[i + half]) & mask;
          tile[i] ^= swapped << half;
          tile[i + half] ^= swapped;
        }
      }
      Word* to = out + 64 * (w - span.begin) * out_width + block;
      for (int64_t c = 0; c < components; ++c) to[c * out_width] = tile[c & 63][c >> 6];
    }
  }
}
