// The signs of structured Fourier features in float32. It knows where rounding may have decided a
// sign. The caller redoes those blocks in doubles, so the bits are those of ../../projection.h.

class QuickWaves {
 public:
  QuickWaves(uint64_t seed, const double* waves, Shape shape)
      : shape_(shape),
        size_(block_size(shape.features)),
        blocks_(shape.dim / size_),
        rounds_(seed, shape.features, blocks_) {
    // An angle is counted in half turns from where its cosine becomes positive.
    constexpr double kUnit = 2 / kRadiansATurn * (1 << kFraction);
    const double* const phases = waves + shape.dim;
    const double unit_of_levels = kUnit / double(size_);
    for (int64_t i = 0; i < blocks_ * size_; ++i) {
      radii_[i] = float(waves[i] * unit_of_levels);
      phases_[i] = float(phases[i] * kUnit + (1 << kFraction) / 2);
    }
    most_radius_ = largest(waves, shape.dim);
    most_phase_ = largest(phases, shape.dim) + kRadiansATurn / 4;
  }

  // Writes the whole blocks of up to kLanes rows.
  void encode(const double* x, int64_t rows, Word* words) {
    std::fill_n(doubts_.data(), blocks_, ~Word{0});
    if (!set_slack(rounds_.share(x, rows, shared_.data()))) return;
    const int64_t width = word_count(shape_.dim);
    for (int64_t b = 0; b < blocks_; ++b) {
      rounds_.block(b, shared_.data(), levels_.data());
      Bits least = ~Bits{};
      for (int64_t i = 0; i < size_; i += 64) {
        const Bits low = half_word_at(b, i, least), high = half_word_at(b, i + 32, least);
        for (int64_t r = 0; r < rows; ++r) {
          words[r * width + (b * size_ + i) / 64] = low[r] | Word{high[r]} << 32;
        }
      }
      doubts_[b] = negative(least <= 2 * slack_ ? V{} - 1 : V{});
    }
  }

  // Of the block from component `first` on, in a row of the last `encode`.
  HD_HOT bool is_sure(int64_t row, int64_t first) const {
    return first / size_ < blocks_ && !(doubts_[first / size_] >> row & 1);
  }

 private:
  using V = Real<float>;
  typedef int32_t Integers __attribute__((vector_size(kBytes)));
  // The bits after the point of an angle in half turns. An integer then holds 1,600 radians.
  static constexpr int kFraction = 22;

  // Returns false if a row is so long that a third of its blocks would be in doubt, or not finite.
  bool set_slack(V squares) {
    for (int r = 0; r < kLanes; ++r) {
      // No angle's product exceeds `most`. It meets a rounding in each stride, and a few more.
      const double most = std::sqrt((squares[r] + kLeastSquare) * double(size_)) * most_radius_;
      const double error = 0x1p-24 * ((3 * __builtin_ctzll(size_) + 5) * most + 3 * most_phase_);
      if (!(error * double(size_) < 0.6 && most + most_phase_ < 1500)) return false;
      slack_[r] = uint32_t(error * 2 / kRadiansATurn * (1 << kFraction)) + 2;
    }
    return true;
  }

  // The signs of 32 levels. `least` falls to twice the slack if one is that near its threshold.
  HD_HOT Bits half_word_at(int64_t block, int64_t first, Bits& least) const {
    const float *radii = &radii_[block * size_ + first], *phases = &phases_[block * size_ + first];
    const V* levels = &levels_[LaneRounds::place(first)];
    Bits half{};
    HD_PRAGMA(GCC unroll 32)
    for (int i = 31; i >= 0; --i) {
      const V angle = levels[i] * radii[i] + phases[i];
      const Bits fixed = Bits(__builtin_convertvector(angle, Integers)) + slack_;
      const Bits fraction = fixed & ((1 << kFraction) - 1);
      half = half + half + (fixed >> kFraction & 1);
      least = fraction < least ? fraction : least;
    }
    return half;
  }

  const Shape shape_;
  const int64_t size_, blocks_;
  const LaneRounds rounds_;
  Scratch<float> radii_{blocks_ * size_}, phases_{blocks_ * size_};
  Scratch<V> shared_{LaneRounds::place(size_)}, levels_{LaneRounds::place(size_)};
  Scratch<Word> doubts_{blocks_};  // A bit for each row.
  Bits slack_{};                   // Each row's largest error, in fixed point.
  double most_radius_, most_phase_;
};
