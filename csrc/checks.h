// Checks of the tensors that an operator is handed. hdtorch/backends/shapes.py is their twin.
#pragma once

#include <sys/resource.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <initializer_list>
#include <optional>

#include "errors.h"
#include "format.h"
#include "projection.h"

namespace hdtorch {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

inline void check_dim(int64_t dim) {
  require(dim >= 1 && dim <= kMaxDim, "dim must be between 1 and ", kMaxDim, ", got ", dim);
}

inline void check_rank(const Tensor& t, const char* name, int64_t rank) {
  require(t.defined(), name, " must be a tensor");
  require(t.dim() == rank, name, " must have ", rank, " axes, got ", t.dim());
}

inline void check_size(const Tensor& t, const char* name, int64_t axis, int64_t size) {
  require(t.size(axis) == size, name, " must have size ", size, " on axis ", axis, ", got ",
          t.size(axis));
}

inline void check_same_device(const Tensor& a, const Tensor& b, const char* name) {
  require(a.device() == b.device(), name, " must be on the same device as the other arguments");
}

inline void check_real(const Tensor& t, const char* name, int64_t rank) {
  check_rank(t, name, rank);
  require(t.scalar_type() == ScalarType::Float || t.scalar_type() == ScalarType::Double, name,
          " must be float32 or float64");
}

inline void check_words(const Tensor& t, const char* name, int64_t rank) {
  check_rank(t, name, rank);
  require(t.scalar_type() == ScalarType::Long, name, " must be packed words of dtype int64");
  require(t.size(rank - 1) >= 1 && t.size(rank - 1) <= word_count(kMaxDim), name,
          " must have between 1 and ", word_count(kMaxDim), " words a row");
}

inline void check_columns(const Tensor& columns, const Tensor& input, int64_t count) {
  check_rank(columns, "columns", 2);
  require(columns.scalar_type() == ScalarType::Long, "columns must be int64");
  check_size(columns, "columns", 0, count);
  check_size(columns, "columns", 1, 3);
  check_same_device(columns, input, "columns");
}

// Refuses host memory that the machine lacks, which the system would grant and later kill for.
inline void check_memory(const Tensor& like, double bytes, const char* name) {
  if (bytes < 0x1p28 || !like.is_cpu()) return;
  rlimit cap{RLIM_INFINITY, RLIM_INFINITY};
  getrlimit(RLIMIT_AS, &cap);
  long mapped = 0, resident = 0, of_files = 0;  // The pages in use, on Linux.
  if (FILE* file = fopen("/proc/self/statm", "r")) {
    if (fscanf(file, "%ld %ld %ld", &mapped, &resident, &of_files) != 3) mapped = resident = 0;
    fclose(file);
  }
  const double page = double(sysconf(_SC_PAGESIZE));
  const double limit = fmin(page * double(sysconf(_SC_PHYS_PAGES) - resident + of_files),
                            double(cap.rlim_cur) - page * double(mapped));
  require(bytes <= limit, name, " would need ", bytes / 0x1p30,
          " GiB of memory; the limit here is ", limit / 0x1p30, " GiB, after what is in use");
}

inline Tensor dense(const Tensor& t, const char* name) {
  if (t.is_contiguous()) return t;
  check_memory(t, double(t.numel()) * double(t.element_size()), name);
  return torch::stable::contiguous(t);
}

template <typename T>
const T* in(const Tensor& t) {
  return static_cast<const T*>(t.const_data_ptr());
}

template <typename T>
T* out(const Tensor& t) {
  return static_cast<T*>(t.mutable_data_ptr());
}

template <typename T>
const T* in(const std::optional<Tensor>& t) {
  return t ? in<T>(*t) : nullptr;
}

template <typename T>
T* out_like(const T*, const Tensor& t) {
  return out<T>(t);
}

// Calls `body` with the floats or the doubles of a real tensor.
template <typename Body>
void by_dtype(const Tensor& t, const Body& body) {
  t.scalar_type() == ScalarType::Float ? body(in<float>(t)) : body(in<double>(t));
}

// Contiguous words of `dim` components. Looking at a GPU's stray bits would stall the stream,
// so its kernels ignore them.
inline Tensor dense_words(const Tensor& t, const char* name, int64_t rank, int64_t dim) {
  check_dim(dim);
  check_words(t, name, rank);
  const int64_t width = word_count(dim);
  require(t.size(rank - 1) == width, name, " must have ", width, " words a row for dim ", dim,
          ", got ", t.size(rank - 1));
  Tensor words = dense(t, name);
  if (words.is_cpu() && dim % 64 != 0) {
    const Word* data = in<Word>(words);
    Word last = 0;
    for (int64_t i = width - 1, end = words.numel(); i < end; i += width) last |= data[i];
    require((last & ~valid_bits(dim, width - 1)) == 0, name, " has set bits past dim ", dim);
  }
  return words;
}

inline Shape structured_shape(const Tensor& x, const Tensor& seed, int64_t features, int64_t dim) {
  check_dim(dim);
  require(features >= 1 && features <= kMaxDim, "features must be between 1 and ", kMaxDim,
          ", got ", features);
  check_rank(seed, "seed", 0);
  require(seed.scalar_type() == ScalarType::Long, "seed must be int64");
  check_same_device(x, seed, "seed");
  return {x.size(0), features, dim};
}

// `t`, contiguous, with this many rows and on the device of x.
inline Tensor dense_beside(const Tensor& x, const Tensor& t, const char* name, int64_t rows) {
  check_size(t, name, 0, rows);
  check_same_device(x, t, name);
  return dense(t, name);
}

inline void check_pair(const Tensor& a, const char* a_name, const Tensor& b, const char* b_name) {
  check_words(a, a_name, 2);
  check_words(b, b_name, 2);
  check_size(b, b_name, 1, a.size(1));
  check_same_device(a, b, b_name);
}

// Any number of rows of these sizes.
inline Tensor dense_doubles(const Tensor& t, const char* name,
                            std::initializer_list<int64_t> sizes) {
  check_rank(t, name, int64_t(sizes.size()) + 1);
  require(t.scalar_type() == ScalarType::Double, name, " must be float64");
  int64_t axis = 0;
  for (const int64_t size : sizes) check_size(t, name, ++axis, size);
  return dense(t, name);
}

inline Tensor dense_positions(const Tensor& x) {
  check_rank(x, "x", 2);
  require(x.scalar_type() == ScalarType::Double, "x must be float64");
  require(x.size(1) >= 1, "x must have at least one column");
  return dense(x, "x");
}

// A contiguous matrix with some columns, on the device of x. A size of -1 stands for any.
inline Tensor dense_table(const Tensor& x, const Tensor& t, const char* name, ScalarType type,
                          int64_t rows = -1, int64_t columns = -1) {
  check_rank(t, name, 2);
  require(t.scalar_type() == type, name, " must be ",
          type == ScalarType::Long ? "int64" : "float32");
  require(t.size(1) >= 1, name, " must have at least one column");
  if (columns >= 0) check_size(t, name, 1, columns);
  return dense_beside(x, t, name, rows < 0 ? t.size(0) : rows);
}

inline int32_t dtype_code(ScalarType type) {
  if (type == ScalarType::Float) return aoti_torch_dtype_float32();
  if (type == ScalarType::Double) return aoti_torch_dtype_float64();
  return type == ScalarType::Int ? aoti_torch_dtype_int32() : aoti_torch_dtype_int64();
}

// Of up to three axes.
inline Tensor allocate(const Tensor& like, std::initializer_list<int64_t> shape, ScalarType type) {
  double bytes = type == ScalarType::Float || type == ScalarType::Int ? 4 : 8;
  for (const int64_t size : shape) bytes *= double(size);
  check_memory(like, bytes, "the result");
  // Unlike `new_empty`, this call does not go through the dispatcher, which takes a microsecond.
  int64_t strides[3] = {1, 1, 1};
  for (int axis = int(shape.size()) - 1; axis > 0; --axis) {
    strides[axis - 1] = strides[axis] * std::max<int64_t>(shape.begin()[axis], 1);
  }
  int32_t kind, index;
  AtenTensorHandle result;
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_device_type(like.get(), &kind));
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_device_index(like.get(), &index));
  TORCH_ERROR_CODE_CHECK(aoti_torch_empty_strided(int64_t(shape.size()), shape.begin(), strides,
                                                  dtype_code(type), kind, index, &result));
  return Tensor(result);
}

}  // namespace hdtorch
