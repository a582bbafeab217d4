// Fused encoders: inputs to packed bits, with nothing unpacked on the way.

inline void clear_stray_bits(int64_t rows, int64_t dim, Word* out) {
  const int64_t width = word_count(dim);
  for (int64_t r = 1; r <= rows; ++r) out[r * width - 1] &= valid_bits(dim, width - 1);
}

inline int64_t slice_words(int64_t dim, int64_t w) {
  return std::min<int64_t>(kSliceWords, word_count(dim) - w);
}

void encode_product(const double* x, const Column* columns, int64_t rows, int64_t fields,
                    int64_t dim, Word* out) {
  const int64_t width = word_count(dim);
  const int64_t block = std::min(rows, std::clamp<int64_t>(65536 / fields, 1, 512));
  Scratch<Position> positions(block * fields);
  Scratch<Word> bound(block * kSliceWords);
  alignas(64) static constexpr Word kZeros[kSliceWords] = {};
  ColumnEncoder encoder;
  Slice salts;
  for (int64_t first = 0; first < rows; first += block) {
    const int64_t count = std::min(block, rows - first);
    for (int64_t r = 0; r < count; ++r) {
      for (int64_t f = 0; f < fields; ++f) {
        positions[f * count + r] = locate(columns[f], x[(first + r) * fields + f]);
      }
    }
    for (int64_t w = 0; w < width; w += kSliceWords) {
      const int64_t words = slice_words(dim, w);
      fill_salts(w, salts);
      for (int64_t f = 0; f < fields; ++f) {
        encoder.prepare(salts, columns[f], {&positions[f * count], count});
        const bool last = f == fields - 1;
        for (int64_t r = 0; r < count; ++r) {
          Word *so_far = &bound[r * kSliceWords], *to = out + (first + r) * width + w;
          encoder.bind(positions[f * count + r], f == 0 ? kZeros : so_far,
                       last && words == kSliceWords ? to : so_far);
          if (last && words < kSliceWords) std::copy(so_far, so_far + words, to);
        }
      }
    }
  }
  clear_stray_bits(rows, dim, out);
}

void encode_record(const double* x, const Column& column, const Word* roles, const Word* ties,
                   int64_t rows, int64_t fields, int64_t dim, bool margin, Word* out) {
  const int64_t width = word_count(dim);
  const int64_t block = ceil_div(rows, ceil_div(rows, std::max<int64_t>(16384 / fields, 1)));
  Scratch<Position> positions(block * fields);
  // The roles, slice by slice, so that each pass over the fields reads them in sequence.
  Scratch<Word> sliced(fields * ceil_div(width, kSliceWords) * kSliceWords);
  for (int64_t w = 0; w < width; w += kSliceWords) {
    for (int64_t f = 0; f < fields; ++f) {
      Word* to = &sliced[w * fields + f * kSliceWords];
      std::fill(std::copy_n(roles + f * width + w, slice_words(dim, w), to), to + kSliceWords, 0);
    }
  }
  ColumnEncoder encoder;
  Majority counter;
  Slice salts;
  for (int64_t first = 0; first < rows; first += block) {
    const int64_t count = std::min(block, rows - first);
    for (int64_t i = 0; i < count * fields; ++i) {
      positions[i] = locate(column, x[first * fields + i]);
    }
    const ColumnEncoder::Extent extent(positions.data(), count * fields);
    for (int64_t w = 0; w < width; w += kSliceWords) {
      fill_salts(w, salts);
      encoder.prepare(salts, column, extent);
      for (int64_t r = 0; r < count; ++r) {
        const int64_t at = (first + r) * width + w;
        Word tie[kSliceWords] = {};
        std::copy_n(ties + at, slice_words(dim, w), tie);
        counter.start(fields, kSliceWords, tie);
        for (int64_t f = 0; f < fields; ++f) {
          Word* term = counter.room();
          encoder.bind(positions[r * fields + f], &sliced[w * fields + f * kSliceWords], term);
          counter.add(term);
        }
        counter.finish(slice_words(dim, w), out + at, margin);
      }
    }
  }
  clear_stray_bits(rows, dim, out);
}

void encode_ngram(const int64_t* tokens, const Column& column, int64_t rows, int64_t length,
                  int64_t n, int64_t dim, Word* out) {
  constexpr int64_t kBlock = 128;
  const int64_t width = word_count(dim);
  RandomRows table;
  Majority counter;
  Slice salts, spare;
  for (int64_t first = 0; first < rows; first += kBlock) {
    const int64_t count = std::min(kBlock, rows - first);
    int64_t grams[kBlock], highest = -1, uses = 0;
    uint64_t digests[kBlock] = {};
    for (int64_t r = 0; r < count; ++r) {
      const int64_t* text = tokens + (first + r) * length;
      int64_t used = 0;
      for (; used < length && text[used] >= 0; ++used) highest = std::max(highest, text[used]);
      grams[r] = std::max<int64_t>(used - n + 1, 1);
      uses += grams[r] * n;
      for (int64_t g = 0; grams[r] % 2 == 0 && g < grams[r]; ++g) {
        digests[r] += gram_digest(column.seed, text, length, g, n);
      }
    }
    // Past 2^32 the row numbers may wrap, and no table would hold them.
    const int64_t top = highest >> 32 > 0 ? INT64_MAX : gram_row(highest, n - 1, n);
    for (int64_t w = 0; w < width; w += kSliceWords) {
      fill_salts(w, salts);
      table.prepare(salts, column.seed, 0, top, uses);
      for (int64_t r = 0; r < count; ++r) {
        const int64_t* text = tokens + (first + r) * length;
        alignas(64) Word tie[kSliceWords];
        hash_row(salts, digests[r], spare);
        memcpy(tie, &spare, sizeof tie);
        counter.start(grams[r], kSliceWords, tie);
        for (int64_t g = 0; g < grams[r]; ++g) {
          Bits term[kSliceVectors] = {};
          for (int64_t j = 0; j < n; ++j) {
            const Slice& row = table.get(gram_row(g + j < length ? text[g + j] : -1, j, n), spare);
            HD_UNROLL
            for (int v = 0; v < kSliceVectors; ++v) term[v] ^= row.v[v];
          }
          Word* room = counter.room();
          HD_UNROLL
          for (int v = 0; v < kSliceVectors; ++v) store(room + v * kWords, term[v]);
          counter.add(room);
        }
        counter.finish(slice_words(dim, w), out + (first + r) * width + w);
      }
    }
  }
  clear_stray_bits(rows, dim, out);
}
