// Random rows and interval encodings, a slice of 2,048 components at a time, so that whatever is
// tabulated for a slice stays in L1.

constexpr int kSliceWords = 32, kSliceVectors = kSliceWords / kWords;

struct Slice {
  Bits v[kSliceVectors];
};

inline void fill_salts(int64_t first_word, Slice& salts) {
  for (int h = 0; h < 2 * kSliceWords; ++h) {
    salts.v[h / kLanes][h % kLanes] = salt(2 * first_word + h);
  }
}

HD_HOT void hash_row(const Slice& salts, uint64_t key, Slice& row) {
  HD_UNROLL
  for (int v = 0; v < kSliceVectors; ++v) {
    Bits x = salts.v[v];
    HD_HASH(x, key);
    row.v[v] = x;
  }
}

// The rows of one seed: tabulated if few of them are read often, and else hashed on demand.
class RandomRows {
 public:
  void prepare(const Slice& salts, uint64_t seed, int64_t lowest, int64_t highest, int64_t uses) {
    salts_ = &salts;
    seed_ = seed;
    lowest_ = lowest;
    const uint64_t range = uint64_t(highest) - uint64_t(lowest);
    tabulated_ = range < uint64_t(std::min(kCapacity, uses));
    for (uint64_t i = 0; tabulated_ && i <= range; ++i) {
      hash_row(salts, row_key(seed, lowest + int64_t(i)), table_[i]);
    }
  }

  HD_HOT const Slice& get(int64_t row, Slice& spare) const {
    if (tabulated_) return table_[row - lowest_];
    hash_row(*salts_, row_key(seed_, row), spare);
    return spare;
  }

 private:
  static constexpr int64_t kCapacity = 1024;
  Scratch<Slice> table_{kCapacity};
  const Slice* salts_;
  uint64_t seed_;
  int64_t lowest_;
  bool tabulated_;
};

// Encodes positions of one column. Whether phase + fraction carries is a 16-bit addition in bit
// planes. For many positions it is tabulated by nibble, which leaves three operations of the 16.
// If they share a few cells, the top nibble's table holds whole encodings, which spares two loads.
class ColumnEncoder {
 public:
  // What `prepare` needs to know of the positions that will be encoded.
  struct Extent {
    Extent(const Position* positions, int64_t uses)
        : lowest(positions[0].cell), highest(lowest), uses(uses) {
      for (int64_t i = 0; i < uses; ++i) {
        lowest = std::min({lowest, positions[i].cell, positions[i].next});
        highest = std::max({highest, positions[i].cell, positions[i].next});
        fractions |= positions[i].fraction;
      }
    }
    int64_t lowest, highest, uses;
    uint32_t fractions = 0;
  };

  void prepare(const Slice& salts, const Column& column, const Extent& extent) {
    const auto [lowest, highest, uses, fractions] = extent;
    rows_.prepare(salts, column.seed, lowest, highest, uses);
    mode_ = fractions == 0 ? kWhole : uses < 16 ? kPlanes : kTables;
    if (mode_ == kWhole) return;
    for (int b = 0; b < kPhaseBits; ++b) hash_row(salts, phase_key(column.seed, b), planes_[b]);
    for (int nibble = 0; mode_ == kTables && nibble < 4; ++nibble) {
      for (int v = 0; v < kSliceVectors; ++v) {
        HD_UNROLL
        for (int value = 0; value < 16; ++value) {
          carries_[nibble][value].v[v] = carry(4 * nibble, 4, value, v);
        }
        carries_[nibble][16].v[v] = ~Bits{};
      }
    }
    const uint64_t cells = uint64_t(highest) - uint64_t(lowest);
    if (column.period <= 0 && cells <= kFewCells && uses >= 256) prepare_steps(lowest, cells);
  }

  // out = with ^ the encoding of p
  HD_HOT void bind(const Position& p, const Word* with, Word* out) const {
    if (mode_ == kSteps) {
      const uint32_t f = p.fraction;
      const Slice* digit[3] = {&carries_[0][f & 15], &carries_[1][f >> 4 & 15],
                               &carries_[2][f >> 8 & 15]};
      const Step& step = steps_[16 * (p.cell - first_cell_) + (f >> 12)];
      HD_UNROLL
      for (int v = 0; v < kSliceVectors; ++v) {
        Bits mask = digit[0]->v[v];
        for (int d = 1; d < 3; ++d) mask = digit[d][0].v[v] | (mask & digit[d][1].v[v]);
        store(out + v * kWords,
              load<Bits>(with + v * kWords) ^ step.start.v[v] ^ (mask & step.flips.v[v]));
      }
      return;
    }
    Slice spare_here, spare_next;
    const Slice& here = rows_.get(p.cell, spare_here);
    const Slice& next = mode_ == kWhole ? here : rows_.get(p.next, spare_next);
    if (mode_ == kTables) {
      const uint32_t f = p.fraction;
      const Slice* digit[4] = {&carries_[0][f & 15], &carries_[1][f >> 4 & 15],
                               &carries_[2][f >> 8 & 15], &carries_[3][f >> 12]};
      HD_UNROLL
      for (int v = 0; v < kSliceVectors; ++v) {
        Bits mask = digit[0]->v[v];
        // A carry into a nibble makes its value one more.
        for (int d = 1; d < 4; ++d) mask = digit[d][0].v[v] | (mask & digit[d][1].v[v]);
        store(out + v * kWords, load<Bits>(with + v * kWords) ^ select(mask, next.v[v], here.v[v]));
      }
      return;
    }
    for (int v = 0; v < kSliceVectors; ++v) {
      const Bits mask = mode_ == kWhole ? Bits{} : carry(0, kPhaseBits, p.fraction, v);
      store(out + v * kWords, load<Bits>(with + v * kWords) ^ select(mask, next.v[v], here.v[v]));
    }
  }

 private:
  // A sixteenth of a cell: the encoding where it starts, and the bits that flip along it.
  struct Step {
    Slice start, flips;
  };
  static constexpr uint64_t kFewCells = 3;

  void prepare_steps(int64_t first_cell, int64_t cells) {
    mode_ = kSteps;
    first_cell_ = first_cell;
    Slice spare_here, spare_next;
    for (int64_t c = 0; c < cells; ++c) {
      const Slice& here = rows_.get(first_cell + c, spare_here);
      const Slice& next = rows_.get(first_cell + c + 1, spare_next);
      for (int value = 0; value < 16; ++value) {
        Step& step = steps_[16 * c + value];
        const Slice* top = &carries_[3][value];
        for (int v = 0; v < kSliceVectors; ++v) {
          step.start.v[v] = select(top[0].v[v], next.v[v], here.v[v]);
          step.flips.v[v] = (top[0].v[v] ^ top[1].v[v]) & (here.v[v] ^ next.v[v]);
        }
      }
    }
  }

  // The carry out of adding `value` to `count` planes from plane `first` on.
  HD_HOT Bits carry(int first, int count, uint32_t value, int v) const {
    Bits c{};
    for (int b = 0; b < count; ++b) {
      c = majority(planes_[first + b].v[v], c, Bits{} - (value >> b & 1));
    }
    return c;
  }

  Slice planes_[kPhaseBits], carries_[4][17];
  Step steps_[16 * kFewCells];
  RandomRows rows_;
  int64_t first_cell_;
  enum { kWhole, kPlanes, kTables, kSteps } mode_;
};
