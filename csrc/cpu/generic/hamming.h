// Hamming distances. Keys are interleaved into a panel, one key a lane, and each half word of a
// query is broadcast against it. Every lane then sums its own distance: no horizontal sums.

constexpr int64_t kPanelWords = 160;   // 16 keys of this many words fill 20 KiB of L1.
constexpr int64_t kQueryBlock = 512;   // The queries that meet a panel stay in L2.
constexpr int64_t kFewestQueries = 5;  // With fewer, interleaving costs more than it saves.

HD_HOT uint32_t half_word(const Word* row, int64_t h) {
  return load<uint32_t>(reinterpret_cast<const char*>(row) + 4 * h);
}

// For the adders, the high half of each word is replaced by the XOR of both halves, in keys and
// queries alike. A word's two differences then take three instructions to add, in place of four.
HD_HOT Word folded(Word word) { return kCheapCount ? word : word ^ word << 32; }

// From so many words of each key. Lanes past the last key repeat it.
HD_HOT void fill_panel(const Word* keys, int64_t count, int64_t width, int64_t words, Bits* panel) {
  for (int lane = 0; lane < kLanes; ++lane) {
    const Word* key = keys + std::min<int64_t>(lane, count - 1) * width;
    char* to = reinterpret_cast<char*>(panel) + 4 * lane;
    for (int64_t h = 0; h < 2 * words; ++h) store(to + h * kBytes, half_word(key, h));
  }
  for (int64_t t = 0; !kCheapCount && t < words; ++t) panel[2 * t + 1] ^= panel[2 * t];
}

// Adds the differences in one word to `ones`, and returns the carry.
struct Differences {
  const Bits* panel;
  const Word* query;
  Bits& ones;
  HD_HOT Bits operator()(int w) const {
    return add_pair(ones, panel[2 * w] ^ half_word(query, 2 * w), panel[2 * w + 1],
                    Bits{} + half_word(query, 2 * w + 1));
  }
};

// The distances of Count queries to a panel, all of `words` words. With adders, Count is 1.
template <int Count>
HD_HOT void against_panel(const Word* queries, const Bits* panel, int64_t words, Bits* sums) {
  if constexpr (kCheapCount) {
    HD_UNROLL
    for (int q = 0; q < Count; ++q) sums[q] = Bits{};
    for (int64_t h = 0; h < 2 * words; ++h) {
      HD_UNROLL
      for (int q = 0; q < Count; ++q) {
        sums[q] += count_bits(panel[h] ^ half_word(queries + q * words, h));
      }
    }
  } else {
    // Carry-save adders leave one count for 64 vectors.
    Bits ones{}, planes[5] = {}, total{};
    const int64_t grouped = words / 32 * 32;
    for (int64_t w = 0; w < grouped; w += 32) {
      total += count_bits(add_terms<5>(planes, Differences{panel + 2 * w, queries + w, ones}));
    }
    if (grouped > 0) {
      HD_UNROLL
      for (int p = 4; p >= 0; --p) total = total + total + count_bits(planes[p]);
    }
    for (int64_t w = grouped; w < words; ++w) {
      total += count_bits(Differences{panel + 2 * w, queries + w, ones}(0));
    }
    *sums = total + total + count_bits(ones);
  }
}

template <int Count>
HD_HOT void add_distances(const Word* queries, const Bits* panel, int64_t words, bool first,
                          int64_t keys, int32_t* out, int64_t out_step) {
  Bits sums[Count];
  against_panel<Count>(queries, panel, words, sums);
  HD_UNROLL
  for (int q = 0; q < Count; ++q, out += out_step) {
    store_some(out, first ? sums[q] : sums[q] + load_some<Bits>(out, keys), keys);
  }
}

// One pair along its rows, for so few queries that memory sets the pace.
HD_HOT int32_t distance(const Word* a, const Word* key, int64_t width) {
  Bits ones{}, twos{};
  int64_t w = 0;
  for (; w + 2 * kWords <= width; w += 2 * kWords) {
    for (int line = 0; line < 2 * kBytes; line += 64) {
      __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(key + w) + 4096 + line), 0, 2);
    }
    twos += count_bits(full_add(ones, load<Bits>(a + w) ^ load<Bits>(key + w),
                                load<Bits>(a + w + kWords) ^ load<Bits>(key + w + kWords)));
  }
  Bits total = twos + twos + count_bits(ones);
  for (; w < width; w += kWords) {
    total += count_bits(load_some<Bits>(a + w, width - w) ^ load_some<Bits>(key + w, width - w));
  }
  uint32_t sum = 0;
  for (int lane = 0; lane < kLanes; ++lane) sum += total[lane];
  return int32_t(sum);
}

void hamming(const Word* a, int64_t n, const Word* b, int64_t m, int64_t width, int32_t* out,
             int64_t out_step) {
  if (n < kFewestQueries || m < kLanes / 2) {
    for (int64_t j = 0; j < m; ++j) {
      for (int64_t i = 0; i < n; ++i) {
        out[i * out_step + j] = distance(a + i * width, b + j * width, width);
      }
    }
    return;
  }
  constexpr int kTile = kCheapCount ? 8 : 1;
  Bits panel[2 * kPanelWords];
  const int64_t block = ceil_div(n, ceil_div(n, kQueryBlock));
  Scratch<Word> queries(block * std::min(kPanelWords, width));
  for (int64_t first = 0; first < n; first += block) {
    const int64_t last = std::min(n, first + block);
    for (int64_t w = 0; w < width; w += kPanelWords) {
      const int64_t words = std::min(kPanelWords, width - w);
      for (int64_t i = first; i < last; ++i) {
        for (int64_t t = 0; t < words; ++t)
          queries[(i - first) * words + t] = folded(a[i * width + w + t]);
      }
      for (int64_t j = 0; j < m; j += kLanes) {
        const int64_t keys = std::min<int64_t>(kLanes, m - j);
        fill_panel(b + j * width + w, keys, width, words, panel);
        int64_t i = first;
        for (; i + kTile <= last; i += kTile) {
          add_distances<kTile>(&queries[(i - first) * words], panel, words, w == 0, keys,
                               out + i * out_step + j, out_step);
        }
        for (; i < last; ++i) {
          add_distances<1>(&queries[(i - first) * words], panel, words, w == 0, keys,
                           out + i * out_step + j, out_step);
        }
      }
    }
  }
}

// The inner loop alone, on one query and one panel that never leave L1.
int64_t peak_bits(int64_t steps) {
  constexpr int kTile = kCheapCount ? 8 : 1;
  Bits panel[2 * kPanelWords] = {}, sums[kTile];
  Word queries[kTile * kPanelWords] = {};
  for (int64_t step = 0; step < steps; ++step) {
    asm volatile("" : : "r"(panel), "r"(queries), "r"(sums) : "memory");
    against_panel<kTile>(queries, panel, kPanelWords, sums);
  }
  return steps * kTile * kLanes * kPanelWords * 64;
}
