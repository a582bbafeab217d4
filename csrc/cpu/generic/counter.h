// Counting in bit planes: plane p holds bit p of every component's count.

// Adds terms First to First + 2^Level - 1 to planes 0 to Level - 1, and returns the carry out
// of them. This is Harley and Seal's tree: one full adder for each term.
template <int Level, int First = 0, typename Terms>
HD_HOT Bits add_terms(Bits* planes, const Terms& terms) {
  if constexpr (Level == 0) {
    return terms(First);
  } else {
    const Bits a = add_terms<Level - 1, First>(planes, terms);
    const Bits b = add_terms<Level - 1, First + (1 << (Level - 1))>(planes, terms);
    return full_add(planes[Level - 1], a, b);
  }
}

// The majority of rows of up to kCapacity words. Rows are read in whole vectors.
class Majority {
 public:
  static constexpr int kCapacity = 256, kGroup = 16;

  // An even number of terms gets `ties` as one more.
  void start(int64_t terms, int64_t words, const Word* ties) {
    vectors_ = ceil_div(words, kWords);
    needed_ = terms / 2 + 1;
    pending_ = 0;
    for (depth_ = 4; (terms + 1) >> depth_ != 0;) ++depth_;
    for (int64_t v = 0; v < vectors_; ++v) {
      Bits* planes = &planes_[v * depth_];
      planes[0] = terms % 2 == 0 ? load_some<Bits>(ties + v * kWords, words - v * kWords) : Bits{};
      for (int p = 1; p < depth_; ++p) planes[p] = Bits{};
    }
  }

  // Room for the next row, for callers that compute it.
  HD_HOT Word* room() { return &rooms_[pending_ * vectors_ * kWords]; }

  HD_HOT void add(const Word* row) {
    rows_[pending_] = row;
    if (++pending_ == kGroup) flush();
  }

  // The majority, or with `margin` the components that it won by a single vote.
  void finish(int64_t words, Word* out, bool margin = false) {
    alignas(64) static constexpr Word kZeros[kCapacity] = {};
    while (pending_ != 0) add(kZeros);
    for (int64_t v = 0; v < vectors_; ++v) {
      const Bits bits =
          margin ? reaches(v, needed_ - 1) & ~reaches(v, needed_ + 1) : reaches(v, needed_);
      store_some(out + v * kWords, bits, words - v * kWords);
    }
  }

 private:
  // A count reaches `least` if subtracting that borrows nothing from beyond the top plane.
  HD_HOT Bits reaches(int64_t v, int64_t least) const {
    Bits carry = ~Bits{};
    for (int p = 0; p < depth_; ++p) {
      carry = majority(planes_[v * depth_ + p], carry, Bits{} - uint32_t(~least >> p & 1));
    }
    return carry;
  }

  struct Terms {
    const Word* const* rows;
    int64_t offset;
    HD_HOT Bits operator()(int i) const { return load<Bits>(rows[i] + offset); }
  };

  void flush() {
    const int depth = depth_;
    Bits* planes = planes_.data();
    for (int64_t v = 0, end = vectors_; v < end; ++v, planes += depth) {
      Bits low[4] = {planes[0], planes[1], planes[2], planes[3]};
      Bits carry = add_terms<4>(low, Terms{rows_, v * kWords});
      for (int p = 0; p < 4; ++p) planes[p] = low[p];
      for (int p = 4; p < depth; ++p) {
        const Bits before = planes[p];
        planes[p] = before ^ carry;
        carry &= before;
      }
    }
    pending_ = 0;
  }

  Scratch<Bits> planes_{48 * kCapacity / kWords};  // Memory cannot hold 2^47 terms.
  Scratch<Word> rooms_{kGroup * kCapacity};
  const Word* rows_[kGroup];
  int64_t vectors_, needed_;
  int depth_, pending_;
};

void bundle(const Word* words, int64_t terms, int64_t dim, Span span, Word* out) {
  const int64_t width = word_count(dim);
  Majority counter;
  for (int64_t w = span.begin; w < span.end; w += Majority::kCapacity) {
    const int64_t count = std::min<int64_t>(Majority::kCapacity, span.end - w);
    const int64_t padded = ceil_div(count, kWords) * kWords;
    Word ties[Majority::kCapacity];
    for (int64_t i = 0; i < count; ++i) ties[i] = tie_word(w + i) & valid_bits(dim, w + i);
    counter.start(terms, count, ties);
    for (int64_t t = 0; t < terms; ++t) {
      const Word* row = words + t * width + w;
      if (t * width + w + padded > terms * width) {  // A whole vector would pass the array's end.
        Word* room = counter.room();
        std::fill(std::copy(row, row + count, room), room + padded, 0);
        row = room;
      }
      counter.add(row);
    }
    counter.finish(count, out + w);
  }
}
