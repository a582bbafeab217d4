// Hamming distances. Keys are interleaved into a panel, one key a lane, and each half word of a
// query is broadcast against it. Every lane then sums its own distance: no horizontal sums.

constexpr int64_t kPanelWords = 160;   // 16 keys of this many words fill 20 KiB of L1.
constexpr int64_t kQueryBlock = 384;   // The queries that meet a panel stay in L2.
constexpr int64_t kFewestQueries = 5;  // With fewer, interleaving costs more than it saves.

HD_HOT uint32_t half_word(const Word* row, int64_t h) {
  return load<uint32_t>(reinterpret_cast<const char*>(row) + 4 * h);
}

struct Differences {
  const Bits* panel;
  const Word* query;
  HD_HOT Bits operator()(int h) const { return panel[h] ^ half_word(query, h); }
};

// The distances of Count queries, `width` words apart, to a panel of `words` words.
template <int Count>
HD_HOT void against_panel(const Word* queries, int64_t width, const Bits* panel, int64_t words,
                          Bits* sums) {
  int64_t done = 0;
  HD_UNROLL
  for (int q = 0; q < Count; ++q) sums[q] = Bits{};
  if constexpr (!kCheapCount) {
    // Carry-save adders leave one count for 32 vectors.
    done = words / 16 * 16;
    for (int q = 0; q < Count && done > 0; ++q) {
      Bits planes[5] = {}, total{};
      for (int64_t w = 0; w < done; w += 16) {
        total +=
            count_bits(add_terms<5>(planes, Differences{panel + 2 * w, queries + q * width + w}));
      }
      HD_UNROLL
      for (int p = 4; p >= 0; --p) total = total + total + count_bits(planes[p]);
      sums[q] = total;
    }
  }
  for (int64_t h = 2 * done; h < 2 * words; ++h) {
    HD_UNROLL
    for (int q = 0; q < Count; ++q) {
      sums[q] += count_bits(panel[h] ^ half_word(queries + q * width, h));
    }
  }
}

template <int Count>
HD_HOT void add_distances(const Word* queries, int64_t width, const Bits* panel, int64_t words,
                          bool first, int64_t keys, int32_t* out, int64_t out_step) {
  Bits sums[Count];
  against_panel<Count>(queries, width, panel, words, sums);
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
  for (int64_t first = 0; first < n; first += block) {
    const int64_t last = std::min(n, first + block);
    for (int64_t w = 0; w < width; w += kPanelWords) {
      const int64_t words = std::min(kPanelWords, width - w);
      for (int64_t j = 0; j < m; j += kLanes) {
        const int64_t keys = std::min<int64_t>(kLanes, m - j);
        for (int lane = 0; lane < kLanes; ++lane) {
          const Word* key = b + (j + std::min<int64_t>(lane, keys - 1)) * width + w;
          char* to = reinterpret_cast<char*>(panel) + 4 * lane;
          for (int64_t h = 0; h < 2 * words; ++h) store(to + h * kBytes, half_word(key, h));
        }
        int64_t i = first;
        for (; i + kTile <= last; i += kTile) {
          add_distances<kTile>(a + i * width + w, width, panel, words, w == 0, keys,
                               out + i * out_step + j, out_step);
        }
        for (; i < last; ++i) {
          add_distances<1>(a + i * width + w, width, panel, words, w == 0, keys,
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
    against_panel<kTile>(queries, kPanelWords, panel, kPanelWords, sums);
  }
  return steps * kTile * kLanes * kPanelWords * 64;
}
