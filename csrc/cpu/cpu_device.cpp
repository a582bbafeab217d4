#include "cpu_device.h"

#include <atomic>

#include "../errors.h"

namespace hdtorch::cpu {
namespace {

// A thread must get about 50 microseconds of work to be worth waking.
constexpr double kCyclesPerShare = 1.2e5;

void check_value(const Column& column, double x) {
  if (accepts(column, x)) return;
  require(x - x == 0, "x holds NaN or infinity");
  require(false, "x holds the unknown symbol ", x, ": symbols are integers from 0 to ",
          column.symbols - 1);
}

// The k smallest candidates seen so far, in a max-heap.
class Nearest {
 public:
  Nearest(uint64_t* heap, int64_t k) : heap_(heap), k_(k) {}

  // Keys come in ascending order, so one that ties with the worst loses to it.
  void offer(const int32_t* distances, int64_t first, int64_t count) {
    int32_t worst = int32_t(heap_[0] >> kIndexBits);
    for (int64_t j = 0; j < count; ++j) {
      if (distances[j] >= worst) continue;
      std::pop_heap(heap_, heap_ + k_);
      heap_[k_ - 1] = uint64_t(distances[j]) << kIndexBits | uint64_t(first + j);
      std::push_heap(heap_, heap_ + k_);
      worst = int32_t(heap_[0] >> kIndexBits);
    }
  }

 private:
  uint64_t* heap_;
  int64_t k_;
};

}  // namespace

int64_t CpuDevice::shares(int64_t items, double cycles_each) const {
  const double worthwhile = std::min(double(items) * cycles_each / kCyclesPerShare, 1e6);
  return std::max<int64_t>(1, std::min({threads_, items, int64_t(worthwhile)}));
}

void CpuDevice::split(int64_t items, double cycles_each, const Range& body) const {
  const int64_t parts = shares(items, cycles_each);
  if (parts == 1) return body(0, items);
  pool_(parts,
        [&](int64_t begin, int64_t end) { body(items * begin / parts, items * end / parts); });
}

template <typename T>
void CpuDevice::pack_as(const RealKernels<T>& kernels, const T* x, int64_t rows, int64_t dim,
                        Word* out) {
  std::atomic<bool> finite{true};
  split(rows, dim / 2.0, [&](int64_t begin, int64_t end) {
    if (!kernels.pack(x + begin * dim, end - begin, dim, out + begin * word_count(dim))) {
      finite = false;
    }
  });
  require(finite, "x holds NaN or infinity");
}

void CpuDevice::pack(const float* x, int64_t rows, int64_t dim, Word* out) {
  pack_as(kernels_.f32, x, rows, dim, out);
}

void CpuDevice::pack(const double* x, int64_t rows, int64_t dim, Word* out) {
  pack_as(kernels_.f64, x, rows, dim, out);
}

void CpuDevice::unpack(const Word* words, int64_t rows, int64_t dim, float* out) {
  split(rows, dim / 2.0, [&](int64_t begin, int64_t end) {
    kernels_.unpack(words + begin * word_count(dim), end - begin, dim, out + begin * dim);
  });
}

template <typename T>
void CpuDevice::sign_as(const RealKernels<T>& kernels, const T* x, int64_t rows, int64_t dim,
                        T* out) {
  split(rows, double(dim), [&](int64_t begin, int64_t end) {
    kernels.sign(x + begin * dim, end - begin, dim, out + begin * dim);
  });
}

void CpuDevice::sign(const float* x, int64_t rows, int64_t dim, float* out) {
  sign_as(kernels_.f32, x, rows, dim, out);
}

void CpuDevice::sign(const double* x, int64_t rows, int64_t dim, double* out) {
  sign_as(kernels_.f64, x, rows, dim, out);
}

void CpuDevice::bind(const Word* a, int64_t a_step, const Word* b, int64_t b_step, int64_t rows,
                     int64_t width, Word* out) {
  split(rows, 2.0 * width, [&](int64_t begin, int64_t end) {
    const int64_t run = a_step == width && b_step == width ? end - begin : 1;
    for (int64_t r = begin; r < end; r += run) {
      kernels_.bind(a + r * a_step, b + r * b_step, run * width, out + r * width);
    }
  });
}

void CpuDevice::permute(const Word* words, int64_t rows, int64_t dim, int64_t shift, Word* out) {
  const int64_t width = word_count(dim);
  split(rows, 8.0 * width, [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      for (int64_t w = 0; w < width; ++w) {
        out[r * width + w] = rolled_word(words + r * width, dim, shift, w);
      }
    }
  });
}

void CpuDevice::transpose(const Word* words, int64_t rows, int64_t dim, Word* out) {
  split_words(1, word_count(dim), 4.0 * rows, [&](int64_t, Span span) {
    kernels_.transpose(words, rows, dim, span, out + 64 * span.begin * word_count(rows));
  });
}

void CpuDevice::bundle(const Word* words, int64_t batch, int64_t terms, int64_t dim, Word* out) {
  const int64_t width = word_count(dim);
  split_words(batch, width, terms + 8.0, [&](int64_t b, Span span) {
    kernels_.bundle(words + b * terms * width, terms, dim, span, out + b * width);
  });
}

void CpuDevice::hamming(const Word* a, int64_t n, const Word* b, int64_t m, int64_t width,
                        int32_t* out) {
  if (n >= m) {
    split(n, m * (width / 4.0 + 1), [&](int64_t begin, int64_t end) {
      kernels_.hamming(a + begin * width, end - begin, b, m, width, out + begin * m, m);
    });
  } else {
    split(m, (n + 4) * (width / 4.0 + 1), [&](int64_t begin, int64_t end) {
      kernels_.hamming(a, n, b + begin * width, end - begin, width, out + begin, m);
    });
  }
}

// Threads share out the keys, each with its own heaps, which are merged for each block of queries.
void CpuDevice::topk(const Word* queries, int64_t n, const Word* keys, int64_t m, int64_t width,
                     int64_t k, int32_t* distances, int64_t* indices) {
  constexpr int64_t kKeys = 256;
  const int64_t block = std::min(n, std::clamp<int64_t>((1 << 20) / k, 1, 384));
  const int64_t parts = shares(m, (block + 4) * (width / 4.0 + 1));
  std::vector<uint64_t> heaps(block * parts * k);
  for (int64_t first = 0; first < n; first += block) {
    const int64_t count = std::min(block, n - first);
    std::fill(heaps.begin(), heaps.end(), UINT64_MAX);
    split(parts, kCyclesPerShare, [&](int64_t begin, int64_t end) {
      std::vector<int32_t> tile(count * kKeys);
      for (int64_t part = begin; part < end; ++part) {
        const int64_t last = m * (part + 1) / parts;
        for (int64_t j = m * part / parts; j < last; j += kKeys) {
          const int64_t some = std::min(kKeys, last - j);
          kernels_.hamming(queries + first * width, count, keys + j * width, some, width,
                           tile.data(), kKeys);
          for (int64_t i = 0; i < count; ++i) {
            Nearest(&heaps[(i * parts + part) * k], k).offer(&tile[i * kKeys], j, some);
          }
        }
      }
    });
    for (int64_t i = 0; i < count; ++i) {
      uint64_t* found = &heaps[i * parts * k];
      std::partial_sort(found, found + k, found + parts * k);
      for (int64_t j = 0; j < k; ++j) {
        distances[(first + i) * k + j] = int32_t(found[j] >> kIndexBits);
        indices[(first + i) * k + j] = int64_t(found[j] & valid_bits(kIndexBits, 0));
      }
    }
  }
}

template <typename T>
void CpuDevice::linear_as(const RealKernels<T>& kernels, const Word* words, const T* weight,
                          Product p, T* out) {
  split(p.batch * p.rows, p.dim / 32.0 * (p.k + 1), [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end;) {
      const int64_t b = r / p.rows, count = std::min(end, (b + 1) * p.rows) - r;
      kernels.linear(words + r * word_count(p.dim), weight + b * p.k * p.dim, count, p.dim, p.k,
                     out + r * p.k);
      r += count;
    }
  });
}

void CpuDevice::linear(const Word* words, const float* weight, Product p, float* out) {
  linear_as(kernels_.f32, words, weight, p, out);
}

void CpuDevice::linear(const Word* words, const double* weight, Product p, double* out) {
  linear_as(kernels_.f64, words, weight, p, out);
}

template <typename T>
void CpuDevice::accumulate_as(const RealKernels<T>& kernels, const Word* words, const T* weights,
                              Product p, T* out) {
  const int64_t width = word_count(p.dim);
  split_words(p.batch, width, 2.0 * (p.rows + 8) * (p.k + 1), [&](int64_t b, Span span) {
    kernels.accumulate(words + b * p.rows * width, weights + b * p.rows * p.k, p.rows, p.dim, p.k,
                       span, out + b * p.k * p.dim);
  });
}

void CpuDevice::accumulate(const Word* words, const float* weights, Product p, float* out) {
  accumulate_as(kernels_.f32, words, weights, p, out);
}

void CpuDevice::accumulate(const Word* words, const double* weights, Product p, double* out) {
  accumulate_as(kernels_.f64, words, weights, p, out);
}

void CpuDevice::thin_dots(const int8_t* x, const float* vectors, Product p, float* out) {
  split(p.rows, p.dim / 16.0 * (p.k + 2), [&](int64_t begin, int64_t end) {
    kernels_.thin_dots(x + begin * p.dim, vectors, end - begin, p.dim, p.k, out + begin * p.k);
  });
}

void CpuDevice::thin_sums(const int8_t* x, const float* weights, Product p, float* out) {
  split_words(1, word_count(p.dim), 4.0 * p.rows * (p.k + 2), [&](int64_t, Span span) {
    kernels_.thin_sums(x, weights, p.rows, p.dim, p.k, span, out);
  });
}

void CpuDevice::encode_product(const double* x, const Column* columns, int64_t rows, int64_t fields,
                               int64_t dim, Word* out) {
  for (int64_t r = 0; r < rows; ++r) {
    for (int64_t f = 0; f < fields; ++f) check_value(columns[f], x[r * fields + f]);
  }
  const int64_t width = word_count(dim);
  split(rows, fields * (width + 32.0), [&](int64_t begin, int64_t end) {
    kernels_.encode_product(x + begin * fields, columns, end - begin, fields, dim,
                            out + begin * width);
  });
}

void CpuDevice::vote(const double* x, const Column& column, const Word* roles, const Word* ties,
                     Shape shape, bool margin, Word* out) {
  const int64_t fields = shape.features, width = word_count(shape.dim);
  for (int64_t i = 0; i < shape.rows * fields; ++i) check_value(column, x[i]);
  split(shape.rows, fields * (width + 32.0), [&](int64_t begin, int64_t end) {
    kernels_.encode_record(x + begin * fields, column, roles, ties + begin * width, end - begin,
                           fields, shape.dim, margin, out + begin * width);
  });
}

void CpuDevice::encode_record(const double* x, const Column* column, const Word* roles,
                              const Word* ties, int64_t rows, int64_t fields, int64_t dim,
                              Word* out) {
  vote(x, *column, roles, ties, {rows, fields, dim}, false, out);
}

void CpuDevice::record_margin(const double* x, const Column* column, const Word* roles,
                              const Word* ties, int64_t rows, int64_t fields, int64_t dim,
                              Word* out) {
  vote(x, *column, roles, ties, {rows, fields, dim}, true, out);
}

template <typename T>
void CpuDevice::slopes_as(const RealKernels<T>& kernels, Probed in, const T* grad, Shape shape,
                          double* out) {
  const int64_t fields = shape.features, width = word_count(shape.dim);
  for (int64_t r = 0; r < shape.rows; ++r) {
    for (int64_t f = 0; f < fields; ++f) {
      check_value(in.columns[in.roles ? 0 : f], in.x[r * fields + f]);
    }
  }
  split(shape.rows, 10.0 * fields * (width + 32), [&](int64_t begin, int64_t end) {
    const Probed part{in.x + begin * fields, in.columns, in.roles, in.words + begin * width,
                      in.near ? in.near + begin * width : nullptr};
    kernels.hashed_slopes(part, grad + begin * shape.dim, {end - begin, fields, shape.dim},
                          out + begin * fields);
  });
}

void CpuDevice::hashed_slopes(Probed in, const float* grad, Shape shape, double* out) {
  slopes_as(kernels_.f32, in, grad, shape, out);
}

void CpuDevice::hashed_slopes(Probed in, const double* grad, Shape shape, double* out) {
  slopes_as(kernels_.f64, in, grad, shape, out);
}

void CpuDevice::encode_ngram(const int64_t* tokens, const Column* column, int64_t rows,
                             int64_t length, int64_t n, int64_t dim, Word* out) {
  for (int64_t r = 0; r < rows; ++r) {
    const int64_t* text = tokens + r * length;
    int64_t i = 0;
    while (i < length && text[i] >= 0 && text[i] < column->symbols) ++i;
    while (i < length && text[i] == -1) ++i;
    if (i == length) continue;
    require(false, "tokens holds the unknown symbol ", text[i], ", or one after padding: symbols ",
            "are integers from 0 to ", uint64_t(column->symbols) - 1, ", and -1 pads the end");
  }
  const int64_t width = word_count(dim);
  split(rows, (length + 16) * (width / 2.0 + 8), [&](int64_t begin, int64_t end) {
    kernels_.encode_ngram(tokens + begin * length, *column, end - begin, length, n, dim,
                          out + begin * width);
  });
}

}  // namespace hdtorch::cpu
