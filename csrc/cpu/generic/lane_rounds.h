// The structured projection of ../../projection.h in float32, with one row in each lane, so that no
// butterfly crosses lanes.

class LaneRounds {
 public:
  using V = Real<float>;

  // For so many blocks of components.
  LaneRounds(uint64_t seed, int64_t features, int64_t blocks)
      : size(block_size(features)), features_(features), signs_((2 + blocks) * size) {
    for (int64_t h = 0; 32 * h < (2 + blocks) * size; ++h) {
      const int64_t round = std::min<int64_t>(32 * h / size, 2);
      const uint32_t bits = round_signs(seed, int(round), h - round * size / 32);
      for (int i = 0; i < 32; i += kLanes) {
        store(&signs_[32 * h + i], signs(float{}, bits >> i & ((1 << kLanes) - 1)));
      }
    }
  }

  // Each word's 64 numbers are followed by a spare one. Long strides of a power of two would meet
  // in a few sets of the cache. So the arrays below have `place(size)` vectors.
  static HD_HOT int64_t place(int64_t i) { return i + i / 64; }

  // The two rounds that all blocks share, of up to kLanes rows. Returns their squared norms.
  V share(const double* x, int64_t rows, V* shared) const {
    std::fill_n(shared, place(size), V{});
    V squares{};
    for (int64_t f = 0; f < features_; ++f) {
      V column;
      HD_UNROLL
      for (int r = 0; r < kLanes; ++r) {
        column[r] = float(x[std::min<int64_t>(r, rows - 1) * features_ + f]);
      }
      shared[place(f)] = column;
      squares += column * column;
    }
    for (int round = 0; round < 2; ++round) transform(&signs_[round * size], shared, shared);
    return squares;
  }

  // `size` times the components of one block.
  HD_HOT void block(int64_t index, const V* shared, V* levels) const {
    transform(&signs_[(2 + index) * size], shared, levels);
  }

  const int64_t size;

 private:
  // out = H (signs * in)
  void transform(const float* signs, const V* in, V* out) const {
    for (int64_t word = 0; word < place(size); word += place(64)) {
      for (int64_t first = word; first < word + 64; first += 8) {
        V v[8];
        HD_UNROLL
        for (int i = 0; i < 8; ++i) v[i] = in[first + i] * *signs++;
        across_vectors(v, 1, out + first);
      }
      butterfly_pass<8>(out + word, 64, 8);
      out[word + 64] = V{};
    }
    wider_butterflies(out, place(size), place(64));
  }

  const int64_t features_;
  Scratch<float> signs_;
};
