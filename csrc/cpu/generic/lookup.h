// Products of packed rows with many real vectors, by table look-up. The 16 signed sums of four
// components' weights are tabulated, with the outputs across the lanes. One load and one add then
// do the work of four multiply-adds.

constexpr int64_t kLookupRows = 1024;

template <typename T>
struct Strided {
  T* data;
  int64_t item_step, output_step;
  HD_HOT T& at(int64_t item, int64_t output) const {
    return data[item * item_step + output * output_step];
  }
};

template <typename T>
constexpr bool prefers_lookup(int64_t rows, int64_t k) {
  return rows >= 64 && k >= (kReals<T> >= 16 ? 6 : 3);
}

// out(r, j) += scale * sum over i < depth of sign(r, i) * weight(i, j), for j < k <= Count vectors
// and up to kLookupRows rows.
template <typename T, int Count>
void lookup_block(const Word* words, int64_t rows, int64_t depth, Strided<const T> weight,
                  int64_t k, T scale, Strided<T> out) {
  using V = Real<T>;
  const int64_t width = word_count(depth);
  Scratch<V> scratch(rows * Count);
  V* const sums = scratch.data();
  for (int64_t i = 0; i < rows * Count; ++i) sums[i] = V{};
  V table[8][16][Count];
  alignas(64) T group[32][Count * kReals<T>] = {};
  // One cache line of each row at a time. Long rows would else miss the cache for every half word.
  Scratch<Word> lines(8 * rows);
  for (int64_t h = 0; 32 * h < depth; ++h) {
    for (int64_t r = 0; h % 16 == 0 && r < rows; ++r) {
      const Word* const from = words + r * width + h / 2;
      if (h / 2 + 8 <= width) {
        memcpy(&lines[8 * r], from, 8 * sizeof(Word));
      } else {
        std::copy(from, words + (r + 1) * width, &lines[8 * r]);
      }
    }
    for (int64_t j = 0; j < k; ++j) {
      for (int64_t i = 0; i < 32; ++i) {
        group[i][j] = 32 * h + i < depth ? weight.at(32 * h + i, j) : T{0};
      }
    }
    for (int nibble = 0; nibble < 8; ++nibble) {
      for (int c = 0; c < Count; ++c) {
        V w[4];
        for (int i = 0; i < 4; ++i) w[i] = load<V>(group[4 * nibble + i] + c * kReals<T>);
        const V low[4] = {w[0] + w[1], w[1] - w[0], w[0] - w[1], -w[0] - w[1]};
        const V high[4] = {w[2] + w[3], w[3] - w[2], w[2] - w[3], -w[2] - w[3]};
        HD_UNROLL
        for (int bits = 0; bits < 16; ++bits)
          table[nibble][bits][c] = low[bits & 3] + high[bits >> 2];
      }
    }
    for (int64_t r = 0; r < rows; ++r) {
      const uint32_t bits = half_word(&lines[8 * r], h % 16);
      const char* tables = reinterpret_cast<const char*>(table);
      asm volatile(
          ""
          : "+r"(tables));  // Else each table's address takes a register, and they run out.
      V part[Count];
      HD_UNROLL
      for (int nibble = 0; nibble < 8; ++nibble) {
        // One rotation and one mask give the entry's offset in bytes.
        constexpr int kShift = __builtin_ctz(sizeof table[0][0]);
        const int turn = (4 * nibble - kShift) & 31;
        const uint32_t offset = (bits >> turn | bits << (-turn & 31)) & 15 << kShift;
        const V* entry = reinterpret_cast<const V*>(tables + offset + nibble * sizeof table[0]);
        HD_UNROLL
        for (int c = 0; c < Count; ++c) part[c] = nibble == 0 ? entry[c] : part[c] + entry[c];
      }
      HD_UNROLL
      for (int c = 0; c < Count; ++c) sums[r * Count + c] += part[c];
    }
  }
  for (int64_t j = 0; j < k; ++j) {
    for (int64_t r = 0; r < rows; ++r) {
      out.at(r, j) += scale * sums[r * Count + j / kReals<T>][j % kReals<T>];
    }
  }
}

template <typename T>
void lookup(const Word* words, int64_t rows, int64_t depth, Strided<const T> weight, int64_t k,
            T scale, Strided<T> out) {
  constexpr int kMost = kBytes == 64 ? 2 : 4;  // The tables take 16 KiB of L1 at most.
  const int64_t block = ceil_div(rows, ceil_div(rows, kLookupRows));
  for (int64_t r = 0; r < rows; r += block) {
    for (int64_t j = 0; j < k; j += kMost * kReals<T>) {
      const int64_t outputs = std::min<int64_t>(kMost * kReals<T>, k - j);
      const auto kernel = outputs <= kReals<T>       ? lookup_block<T, 1>
                          : outputs <= 2 * kReals<T> ? lookup_block<T, 2>
                                                     : lookup_block<T, kMost>;
      kernel(words + r * word_count(depth), std::min(block, rows - r), depth,
             {&weight.at(0, j), weight.item_step, weight.output_step}, outputs, scale,
             {&out.at(r, j), out.item_step, out.output_step});
    }
  }
}
