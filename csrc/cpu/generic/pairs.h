// Sums that take two bits at a time. `pick` turns the low two bits of each lane into one of four
// floats, so a vector of bits is used up by shifting it. Lane l then meets the components from 32 l
// on, and the floats have to be in that order: `Crossed`.

// The floats of one vector of bits. Lane l of `at[b]` belongs to bit b of lane l.
struct Crossed {
  Real<float> at[32];

  // Zeros follow the first `count`.
  HD_HOT void read(const float* from, int64_t count) {
    if (count < 32 * kLanes) *this = {};
    for (int64_t l = 0; l < kLanes && 32 * l < count; ++l) {
      for (int64_t b = 0; b < std::min<int64_t>(32, count - 32 * l); ++b)
        at[b][l] = from[32 * l + b];
    }
  }

  HD_HOT void add_to(float* to, int64_t count) const {
    for (int64_t l = 0; l < kLanes && 32 * l < count; ++l) {
      for (int64_t b = 0; b < std::min<int64_t>(32, count - 32 * l); ++b)
        to[32 * l + b] += at[b][l];
    }
  }
};

// Bit 2 i + Odd of `low` and of `high`, side by side at bit 2 i.
template <int Odd>
HD_HOT Bits interleave(Bits low, Bits high) {
  return select(Bits{} + 0x55555555u, low >> Odd, high << (1 - Odd));
}

// The terms that `used` marks, with the signs of `negated`, added to four sums.
HD_HOT void add_marked(const Crossed& terms, Bits negated, Bits used, Real<float> (&sums)[4]) {
  const Real<float> factors = four(0, 0, 1, -1);
  const Bits even = interleave<0>(negated, used), odd = interleave<1>(negated, used);
  HD_UNROLL
  for (int b = 0; b < 32; b += 2) {
    sums[b % 4] += pick(factors, even >> b) * terms.at[b];
    sums[b % 4 + 1] += pick(factors, odd >> b) * terms.at[b + 1];
  }
}

// Adds the signed sums of kPairs pairs of rows to every other vector of `sums`.
constexpr int kPairs = 4;
template <int Odd>
HD_HOT void add_pairs(const Bits* rows, const Real<float>* tables, Crossed& sums) {
  Bits both[kPairs];
  HD_UNROLL
  for (int p = 0; p < kPairs; ++p) both[p] = interleave<Odd>(rows[2 * p], rows[2 * p + 1]);
  HD_UNROLL
  for (int b = 0; b < 32; b += 2) {
    Real<float> sum = pick(tables[0], both[0] >> b);
    HD_UNROLL
    for (int p = 1; p < kPairs; ++p) sum += pick(tables[p], both[p] >> b);
    sums.at[b + Odd] += sum;
  }
}

// `accumulate` for one output, whose weights lie `step` apart.
inline void accumulate_by_pairs(const Word* words, const float* weights, int64_t step, int64_t rows,
                                int64_t dim, Span span, float* out) {
  constexpr int64_t kRows = 2048, kTile = 64;  // The sums of a tile of words stay in L1.
  const int64_t width = word_count(dim);
  std::fill(out + 64 * span.begin, out + std::min(dim, 64 * span.end), 0.0f);
  for (int64_t top = 0; top < rows; top += kRows) {
    for (int64_t first = span.begin; first < span.end; first += kTile) {
      const int64_t end = std::min(span.end, first + kTile);
      Crossed sums[kTile / kWords] = {};
      for (int64_t r = top; r < std::min(rows, top + kRows); r += 2 * kPairs) {
        const Word* from[2 * kPairs];
        float w[2 * kPairs];
        for (int i = 0; i < 2 * kPairs; ++i) {
          from[i] = words + std::min(r + i, rows - 1) * width;
          w[i] = r + i < rows ? weights[(r + i) * step] : 0;
        }
        Real<float> tables[kPairs];
        for (int p = 0; p < kPairs; ++p) {
          tables[p] = four(1, -1, 1, -1) * w[2 * p] + four(1, 1, -1, -1) * w[2 * p + 1];
        }
        for (int64_t at = first; at < end; at += kWords) {
          Bits bits[2 * kPairs];
          HD_UNROLL
          for (int i = 0; i < 2 * kPairs; ++i) {
            bits[i] = load_some<Bits>(from[i] + at, end - at);
            __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(from[i] + at) +
                                                             2 * kPairs * sizeof(Word) * width));
          }
          add_pairs<0>(bits, tables, sums[(at - first) / kWords]);
          add_pairs<1>(bits, tables, sums[(at - first) / kWords]);
        }
      }
      for (int64_t at = first; at < end; at += kWords) {
        sums[(at - first) / kWords].add_to(out + 64 * at, std::min(dim, 64 * end) - 64 * at);
      }
    }
  }
}
