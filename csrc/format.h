// The packed format and the hash behind the encoders, shared by the CPU and CUDA kernels.
// Stored models depend on every bit defined here. hdtorch/backends/reference.py is its twin.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

#ifdef __CUDACC__
#define HD_INLINE __host__ __device__ __forceinline__
#else
#define HD_INLINE inline
#endif

namespace hdtorch {

// Component i is bit i % 64 of word i / 64. A set bit means -1. Bits past `dim` are zero.
using Word = uint64_t;

constexpr int64_t kMaxDim = int64_t{1} << 24;
constexpr int64_t kMaxGram = 64;
constexpr int kPhaseBits = 16;
// A top-k candidate is distance << kIndexBits | index, so that one comparison orders both.
constexpr int kIndexBits = 38;
constexpr uint64_t kGolden = 0x9e3779b97f4a7c15;

HD_INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
HD_INLINE int64_t word_count(int64_t dim) { return ceil_div(dim, 64); }

// The bits of word `w` that lie below `dim`.
HD_INLINE Word valid_bits(int64_t dim, int64_t w) {
  return dim - 64 * w >= 64 ? ~Word{0} : (Word{1} << (dim - 64 * w)) - 1;
}

// The SplitMix64 finaliser.
HD_INLINE uint64_t mix(uint64_t z) {
  z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
  z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
  return z ^ (z >> 31);
}

// The signs that zeros take at a threshold.
HD_INLINE Word tie_word(int64_t w) { return mix(uint64_t(w + 1) * kGolden); }

// A seed names an endless table of random rows; a key names one row of it.
HD_INLINE uint64_t row_key(uint64_t seed, int64_t row) {
  return mix(seed + uint64_t(row) * kGolden);
}

// Bit b of every component's phase is one row of the complementary seed's table.
HD_INLINE uint64_t phase_key(uint64_t seed, int b) { return row_key(~seed, b); }

// Rows are hashed in halves of 32 bits, the widest multiply that every vector unit has.
// Half h of a row is HD_HASH(salt(h), key). A macro, since `x` may be a vector of any target.
HD_INLINE uint32_t salt(int64_t half) { return uint32_t(mix(uint64_t(half + 1)) >> 32); }

#define HD_HASH(x, key)                        \
  do {                                         \
    x = (x ^ uint32_t(key)) * 0x85ebca6bu;     \
    x = (x ^ (x >> 15)) + uint32_t(key >> 32); \
    x *= 0xc2b2ae35u;                          \
    x ^= x >> 16;                              \
  } while (false)

HD_INLINE uint32_t hash_half(uint32_t x, uint64_t key) {
  HD_HASH(x, key);
  return x;
}

// One input column of an encoder: a row of the `columns` tensor.
struct Column {
  uint64_t seed;
  int64_t period;   // If positive, cells repeat after this many.
  int64_t symbols;  // If positive, inputs are integers below this.
};

HD_INLINE bool accepts(const Column& column, double x) {
  if (column.symbols > 0) return x >= 0 && x < double(column.symbols) && x == floor(x);
  return x - x == 0;
}

// An input x, in units of the length scale, lies `fraction` / 2^16 of the way through `cell`.
// A component reads the row `next` if its phase plus `fraction` carries, and else the row `cell`.
struct Position {
  int64_t cell, next;
  uint32_t fraction;
};

HD_INLINE Position locate(const Column& column, double x) {
  Position p;
  const double whole = floor(x);
  if (fabs(x) < 0x1p62) {
    p.cell = int64_t(whole);
  } else {
    memcpy(&p.cell, &x, sizeof x);  // Doubles this large are cells apart: their bits name the cell.
  }
  const double steps = (x - whole) * 65536.0;
  p.fraction = uint32_t(steps < 65535.0 ? steps : 65535.0);
  p.next = int64_t(uint64_t(p.cell) + 1);
  if (column.period > 0) {
    p.cell %= column.period;
    if (p.cell < 0) p.cell += column.period;
    p.next = p.cell + 1 == column.period ? 0 : p.cell + 1;
  }
  return p;
}

// A hashed encoder's gradient is the difference of two probes, this many cells to either side.
constexpr double kProbe = 0.25;

// Rows x [rows, fields] and their encodings `words`. A probe is an encoding in which one field has
// moved: a bit flips where that field's own encoding flips. With `near` [rows, W] it flips only
// there. With `roles` [fields, W] there is one column for all fields, and a bit flips only where
// the field, bound to its role, voted for it. Either may be null.
struct Probed {
  const double* x;
  const Column* columns;
  const Word *roles, *words, *near;
};

// The row of `token` at `place` in an n-gram. Padding (-1) has rows too, for texts below n.
HD_INLINE int64_t gram_row(int64_t token, int64_t place, int64_t n) {
  return int64_t(uint64_t(token + 1) * uint64_t(n) + uint64_t(place));
}

// A text breaks its ties with the row whose key is the sum of this over its n-grams.
HD_INLINE uint64_t gram_digest(uint64_t seed, const int64_t* text, int64_t length, int64_t start,
                               int64_t n) {
  uint64_t digest = seed;
  for (int64_t j = start; j < start + n; ++j) {
    digest = (digest + uint64_t(j < length ? text[j] : -1)) * kGolden;
  }
  return mix(digest);
}

// Word `w` of a row of `dim` components after it is rolled up by `shift`, in [0, dim).
HD_INLINE Word rolled_word(const Word* row, int64_t dim, int64_t shift, int64_t w) {
  const int64_t wanted = dim - 64 * w < 64 ? dim - 64 * w : 64;
  int64_t from = 64 * w - shift + (64 * w < shift ? dim : 0);
  if (from + 128 <= dim && wanted == 64) {  // Two whole words hold it.
    return row[from / 64] >> from % 64 | row[from / 64 + 1] << 1 << (63 - from % 64);
  }
  Word out = 0;
  for (int64_t filled = 0; filled < wanted;) {
    int64_t run = 64 - from % 64;
    if (run > dim - from) run = dim - from;
    out |= ((row[from / 64] >> (from % 64)) & valid_bits(run, 0)) << filled;
    filled += run;
    from = from + run == dim ? 0 : from + run;
  }
  return out & valid_bits(dim, w);
}

}  // namespace hdtorch
