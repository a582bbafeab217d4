// The windows of ../../windows.h. Lanes run along the positions, and so do the bits of a map: one
// population count then serves 64 positions of a component.

constexpr int kRunVectors = 32 / kLanes;  // A run of 32 positions makes half a word.

#ifndef HD_RUNS
struct Run {
  Real<float> v[kRunVectors];
  HD_HOT void set(const Real<float>* sums) { std::copy_n(sums, kRunVectors, v); }
  HD_HOT void above(float threshold, char* to) const {
    uint32_t bits = 0;
    HD_UNROLL
    for (int i = 0; i < kRunVectors; ++i) bits |= negative(threshold - v[i]) << i * kLanes;
    store(to, bits);
  }
};
#endif

// Writes Runs half words of each of a filter's maps, from the start of a word on. Each word of a
// map lies beside the same word of the others, and `pitch` words before its next.
template <int Runs>
HD_HOT void map_runs(const float* x, const int64_t* taps, const float* weights, int64_t count,
                     const float* thresholds, int64_t levels, int64_t pitch, Word* maps) {
  Real<float> sums[Runs * kRunVectors] = {};
  for (int64_t k = 0; k < count; ++k) {
    const float* from = x + taps[k];
    asm("" : "+r"(from));  // Or each vector gets an indexed address, which is slower to decode.
    HD_UNROLL
    for (int v = 0; v < Runs * kRunVectors; ++v) {
      sums[v] += weights[k] * load<Real<float>>(from + v * kLanes);
    }
  }
  Run runs[Runs];
  HD_UNROLL
  for (int i = 0; i < Runs; ++i) runs[i].set(sums + i * kRunVectors);
  for (int64_t s = 0; s < levels; ++s) {
    const float threshold = thresholds[s];
    HD_UNROLL
    for (int i = 0; i < Runs; ++i) {
      runs[i].above(threshold, reinterpret_cast<char*>(maps + i / 2 * pitch + s) + i % 2 * 4);
    }
  }
}

// A row of x, and where each tap reads it. A row that is short enough for the cache is copied once
// for each lane, shifted by one each time, so that no load straddles two vectors.
class TappedRow {
 public:
  explicit TappedRow(const Windows& bank)
      : length_(bank.sizes.length),
        stride_(ceil_div(length_ + 32, kLanes) * kLanes),
        copies_(stride_ * kBytes <= kMostCopied ? kLanes : 1),
        values_(copies_ * stride_),
        places_(bank.taps, bank.taps + bank.sizes.filters * bank.sizes.taps) {
    std::fill_n(values_.data(), copies_ * stride_, 0.0f);
    if (copies_ == 1) return;
    for (int64_t& place : places_) place += (place & (kLanes - 1)) * (stride_ - 1);
  }

  void set(const float* x) {
    for (int64_t i = 0; i < std::min(copies_, length_); ++i) {
      std::copy(x + i, x + length_, &values_[i * stride_]);
    }
  }
  HD_HOT const float* values() const { return values_.data(); }
  HD_HOT const int64_t* places() const { return places_.data(); }

 private:
  static constexpr int64_t kMostCopied = 32768;  // Bytes.
  int64_t length_, stride_, copies_;
  Scratch<float> values_;
  std::vector<int64_t> places_;
};

// Writes a filter's maps. It has `count` taps.
HD_HOT void map_filter(const float* x, const int64_t* taps, const float* weights, int64_t count,
                       const float* thresholds, int64_t levels, int64_t runs, int64_t pitch,
                       Word* maps) {
  constexpr int kTile = kLanes >= 16 ? 4 : 2;  // Runs that the registers hold.
  for (; runs >= kTile; runs -= kTile, x += 32 * kTile, maps += kTile / 2 * pitch) {
    map_runs<kTile>(x, taps, weights, count, thresholds, levels, pitch, maps);
  }
  if (kTile > 2 && runs >= 2) {
    map_runs<2>(x, taps, weights, count, thresholds, levels, pitch, maps);
    runs -= 2, x += 64, maps += pitch;
  }
  if (runs > 0) map_runs<1>(x, taps, weights, count, thresholds, levels, pitch, maps);
}

// Adds up the two lanes of each word, and writes kWords counts.
HD_HOT void store_counts(int32_t* to, Bits counts) {
  typedef int32_t Counts __attribute__((vector_size(kBytes / 2)));
  store(to, __builtin_convertvector(Words(counts) + (Words(counts) >> 32), Counts));
}

// The distances of a filter's maps to its group's codes. A vector holds one word of several codes,
// or of several maps if there is only one code. Up to kWords counts past the last are overwritten.
class Codes {
 public:
  explicit Codes(const Windows& bank)
      : masks_(bank.masks),
        levels_(bank.sizes.levels),
        count_(bank.sizes.codes),
        width_(word_count(bank.sizes.positions)),
        pitch_(count_ == 1 ? 1 : ceil_div(count_, kWords) * kWords),
        words_(bank.sizes.groups * width_ * pitch_) {
    for (int64_t i = 0; i < bank.sizes.groups * width_; ++i) {
      const Word* first = bank.codes + i / width_ * count_ * width_ + i % width_;
      for (int64_t r = 0; r < pitch_; ++r)
        words_[i * pitch_ + r] = r < count_ ? first[r * width_] : 0;
    }
  }

  HD_HOT void distances(const Word* maps, int64_t map_pitch, int64_t group, int32_t* out) const {
    const int64_t width = width_, pitch = pitch_;
    const Word *mask = masks_ + group * width, *codes = &words_[group * width * pitch];
    if (count_ == 1) {
      for (int64_t s = 0; s < levels_; s += kWords) {
        Bits sum{};
        for (int64_t w = 0; w < width; ++w) {
          sum += count_bits(Bits((load<Words>(maps + w * map_pitch + s) & mask[w]) ^ codes[w]));
        }
        store_counts(out + s, sum);
      }
      return;
    }
    for (int64_t s = 0; s < levels_; ++s, out += count_) {
      for (int64_t r = 0; r < count_; r += kWords) {
        Bits sum{};
        for (int64_t w = 0; w < width; ++w) {
          const Word map = maps[w * map_pitch + s] & mask[w];
          sum += count_bits(Bits(load<Words>(codes + w * pitch + r) ^ map));
        }
        store_counts(out + r, sum);
      }
    }
  }

 private:
  const Word* masks_;
  int64_t levels_, count_, width_, pitch_;
  Scratch<Word> words_;  // [groups, width, pitch]
};

void count_windows(const float* x, int64_t rows, const Windows& bank, float* out) {
  // Filters at a time. A word that was just written in parts is slow to read whole.
  constexpr int64_t kBlock = 8;
  const WindowSizes n = bank.sizes;
  const int64_t pitch = n.codes == 1 ? ceil_div(n.levels, kWords) * kWords : n.levels;
  const int64_t runs = ceil_div(n.positions, 32), each = word_count(n.positions) * pitch;
  TappedRow row(bank);
  const Codes codes(bank);
  const Scratch<Word> maps(kBlock * each);
  std::fill_n(maps.data(), kBlock * each, 0);
  std::vector<int32_t> counts(n.filters * n.levels * n.codes + kWords);
  std::vector<int64_t> used(n.filters, n.taps);  // Taps, less the zeros at their end.
  for (int64_t f = 0; f < n.filters; ++f) {
    while (used[f] > 0 && bank.weights[f * n.taps + used[f] - 1] == 0) --used[f];
  }
  for (int64_t r = 0; r < rows; ++r, out += n.dim) {
    row.set(x + r * n.length);
    for (int64_t first = 0, g = 0; first < n.filters; first += kBlock) {
      const int64_t end = std::min(first + kBlock, n.filters);
      for (int64_t f = first; f < end; ++f) {
        map_filter(row.values(), row.places() + f * n.taps, bank.weights + f * n.taps, used[f],
                   bank.thresholds + f * n.levels, n.levels, runs, pitch,
                   &maps[(f - first) * each]);
      }
      for (int64_t f = first; f < end; ++f, g = g + 1 == n.groups ? 0 : g + 1) {
        codes.distances(&maps[(f - first) * each], pitch, g, &counts[f * n.levels * n.codes]);
      }
    }
    const float *centres = bank.affine, *gains = bank.affine + n.dim;
    for (int64_t d = 0; d < n.dim; ++d) out[d] = (float(counts[d]) - centres[d]) * gains[d];
  }
}
