// The operators: check the tensors, allocate the result, and hand raw pointers to a device.
// `Scope(tensor)` makes the tensor's device current, and its `->` leads to its `device`, a Device.
// Unless it `kServesAll`, it may throw `Unserved`.
#pragma once

#include <torch/csrc/stable/library.h>

#include <optional>
#include <tuple>

#include "checks.h"
#include "device.h"
#include "handover.h"

namespace hdtorch {

template <typename Scope>
struct Operators {
  using Optional = std::optional<Tensor>;
  using Pair = std::tuple<Tensor, Tensor>;

  static Tensor pack(Tensor x) {
    check_real(x, "x", 2);
    const int64_t rows = x.size(0), dim = x.size(1);
    check_dim(dim);
    x = dense(x, "x");
    Tensor result = allocate(x, {rows, word_count(dim)}, ScalarType::Long);
    if (rows == 0) return result;
    by_dtype(x, [&](auto* data) { Scope(x)->pack(data, rows, dim, out<Word>(result)); });
    return result;
  }

  static Tensor unpack(Tensor words, int64_t dim) {
    words = dense_words(words, "words", 2, dim);
    const int64_t rows = words.size(0);
    Tensor result = allocate(words, {rows, dim}, ScalarType::Float);
    if (rows > 0) Scope(words)->unpack(in<Word>(words), rows, dim, out<float>(result));
    return result;
  }

  static Tensor sign(Tensor x) {
    check_real(x, "x", 2);
    const int64_t rows = x.size(0), dim = x.size(1);
    x = dense(x, "x");
    Tensor result = allocate(x, {rows, dim}, x.scalar_type());
    if (result.numel() == 0) return result;
    by_dtype(x, [&](auto* data) { Scope(x)->sign(data, rows, dim, out_like(data, result)); });
    return result;
  }

  static Tensor bind(Tensor a, Tensor b) {
    check_pair(a, "a", b, "b");
    const int64_t rows = a.size(0), width = a.size(1);
    check_size(b, "b", 0, rows);
    if (a.stride(1) != 1) a = dense(a, "a");
    if (b.stride(1) != 1) b = dense(b, "b");
    Tensor result = allocate(a, {rows, width}, ScalarType::Long);
    if (rows == 0) return result;
    Scope(a)->bind(in<Word>(a), a.stride(0), in<Word>(b), b.stride(0), rows, width,
                   out<Word>(result));
    return result;
  }

  static Tensor permute(Tensor words, int64_t dim, int64_t shifts) {
    words = dense_words(words, "words", 2, dim);
    const int64_t rows = words.size(0), shift = (shifts % dim + dim) % dim;
    Tensor result = allocate(words, {rows, word_count(dim)}, ScalarType::Long);
    if (rows > 0) Scope(words)->permute(in<Word>(words), rows, dim, shift, out<Word>(result));
    return result;
  }

  static Tensor transpose(Tensor words, int64_t dim) {
    words = dense_words(words, "words", 2, dim);
    const int64_t rows = words.size(0);
    Tensor result = allocate(words, {dim, word_count(rows)}, ScalarType::Long);
    if (rows > 0) Scope(words)->transpose(in<Word>(words), rows, dim, out<Word>(result));
    return result;
  }

  static Tensor bundle(Tensor words, int64_t dim) {
    words = dense_words(words, "words", 3, dim);
    const int64_t batch = words.size(0), terms = words.size(1);
    Tensor result = allocate(words, {batch, word_count(dim)}, ScalarType::Long);
    if (batch > 0) Scope(words)->bundle(in<Word>(words), batch, terms, dim, out<Word>(result));
    return result;
  }

  static Tensor hamming(Tensor a, Tensor b) {
    check_pair(a, "a", b, "b");
    const int64_t n = a.size(0), m = b.size(0);
    Tensor result = allocate(a, {n, m}, ScalarType::Int);
    if (n == 0 || m == 0) return result;
    a = dense(a, "a");
    b = dense(b, "b");
    Scope(a)->hamming(in<Word>(a), n, in<Word>(b), m, a.size(1), out<int32_t>(result));
    return result;
  }

  static Pair topk(Tensor queries, Tensor keys, int64_t k) {
    check_pair(queries, "queries", keys, "keys");
    const int64_t n = queries.size(0), m = keys.size(0);
    require(k >= 0 && k <= m, "k must be between 0 and the number of keys, ", m, ", got ", k);
    Tensor indices = allocate(queries, {n, k}, ScalarType::Long);
    Tensor distances = allocate(queries, {n, k}, ScalarType::Int);
    if (n == 0 || k == 0) return {distances, indices};
    queries = dense(queries, "queries");
    keys = dense(keys, "keys");
    Scope(keys)->topk(in<Word>(queries), n, in<Word>(keys), m, keys.size(1), k,
                      out<int32_t>(distances), out<int64_t>(indices));
    return {distances, indices};
  }

  static Tensor linear(Tensor words, Tensor weight) {
    check_real(weight, "weight", 3);
    words = dense_words(words, "words", 3, weight.size(2));
    check_same_device(words, weight, "weight");
    check_size(weight, "weight", 0, words.size(0));
    const Product p{words.size(0), words.size(1), weight.size(2), weight.size(1)};
    Tensor result = allocate(words, {p.batch, p.rows, p.k}, weight.scalar_type());
    if (result.numel() == 0) return result;
    weight = dense(weight, "weight");
    by_dtype(weight, [&](auto* data) {
      Scope(words)->linear(in<Word>(words), data, p, out_like(data, result));
    });
    return result;
  }

  static Tensor accumulate(Tensor words, Tensor weights, int64_t dim) {
    check_real(weights, "weights", 3);
    words = dense_words(words, "words", 3, dim);
    check_same_device(words, weights, "weights");
    check_size(weights, "weights", 0, words.size(0));
    check_size(weights, "weights", 1, words.size(1));
    const Product p{words.size(0), words.size(1), dim, weights.size(2)};
    Tensor result = allocate(words, {p.batch, p.k, dim}, weights.scalar_type());
    if (result.numel() == 0) return result;
    weights = dense(weights, "weights");
    by_dtype(weights, [&](auto* data) {
      Scope(words)->accumulate(in<Word>(words), data, p, out_like(data, result));
    });
    return result;
  }

  static Tensor encode_product(Tensor x, Tensor columns, int64_t dim) {
    check_dim(dim);
    x = dense_positions(x);
    const int64_t rows = x.size(0), fields = x.size(1);
    check_columns(columns, x, fields);
    columns = dense(columns, "columns");
    Tensor result = allocate(x, {rows, word_count(dim)}, ScalarType::Long);
    if (rows == 0) return result;
    Scope(x)->encode_product(in<double>(x), in<Column>(columns), rows, fields, dim,
                             out<Word>(result));
    return result;
  }

  static Tensor encode_record(Tensor x, Tensor columns, Tensor roles, Tensor ties, int64_t dim) {
    return vote(&Device::encode_record, x, columns, roles, ties, dim);
  }

  static Tensor record_margin(Tensor x, Tensor columns, Tensor roles, Tensor ties, int64_t dim) {
    return vote(&Device::record_margin, x, columns, roles, ties, dim);
  }

  static Tensor encode_ngram(Tensor tokens, Tensor columns, int64_t n, int64_t dim) {
    check_dim(dim);
    check_rank(tokens, "tokens", 2);
    require(tokens.scalar_type() == ScalarType::Long, "tokens must be int64");
    require(n >= 1 && n <= kMaxGram, "n must be between 1 and ", kMaxGram, ", got ", n);
    check_columns(columns, tokens, 1);
    tokens = dense(tokens, "tokens");
    columns = dense(columns, "columns");
    const int64_t rows = tokens.size(0);
    Tensor result = allocate(tokens, {rows, word_count(dim)}, ScalarType::Long);
    if (rows == 0) return result;
    Scope(tokens)->encode_ngram(in<int64_t>(tokens), in<Column>(columns), rows, tokens.size(1), n,
                                dim, out<Word>(result));
    return result;
  }

  static Tensor hashed_slopes(Tensor x, Tensor columns, Optional roles, Tensor words, Optional near,
                              Tensor grad) {
    x = dense_positions(x);
    check_real(grad, "grad", 2);
    const Shape shape{x.size(0), x.size(1), grad.size(1)};
    check_columns(columns, x, roles ? 1 : shape.features);
    columns = dense(columns, "columns");
    grad = dense_beside(x, grad, "grad", shape.rows);
    words = dense_beside(x, dense_words(words, "words", 2, shape.dim), "words", shape.rows);
    if (near) near = dense_beside(x, dense_words(*near, "near", 2, shape.dim), "near", shape.rows);
    if (roles) {
      roles = dense_beside(x, dense_words(*roles, "roles", 2, shape.dim), "roles", shape.features);
    }
    Tensor result = allocate(x, {shape.rows, shape.features}, ScalarType::Double);
    if (shape.rows == 0) return result;
    const Probed probed{in<double>(x), in<Column>(columns), in<Word>(roles), in<Word>(words),
                        in<Word>(near)};
    by_dtype(grad, [&](auto* data) {
      Scope(x)->hashed_slopes(probed, data, shape, out<double>(result));
    });
    return result;
  }

  static Tensor hadamard(Tensor x, Tensor seed, int64_t dim) {
    check_real(x, "x", 2);
    const Shape shape = structured_shape(x, seed, x.size(1), dim);
    x = dense(x, "x");
    Tensor result = allocate(x, {shape.rows, dim}, x.scalar_type());
    if (shape.rows == 0) return result;
    by_dtype(x, [&](auto* data) {
      Scope(x)->hadamard(data, in<uint64_t>(seed), shape, out_like(data, result));
    });
    return result;
  }

  static Tensor hadamard_adjoint(Tensor y, Tensor seed, int64_t features) {
    check_real(y, "y", 2);
    const Shape shape = structured_shape(y, seed, features, y.size(1));
    y = dense(y, "y");
    Tensor result = allocate(y, {shape.rows, features}, y.scalar_type());
    if (shape.rows == 0) return result;
    by_dtype(y, [&](auto* data) {
      Scope(y)->hadamard_adjoint(data, in<uint64_t>(seed), shape, out_like(data, result));
    });
    return result;
  }

  static Pair encode_hadamard(Tensor x, Tensor seed, Optional waves, int64_t dim, bool ramp) {
    x = dense_positions(x);
    const Shape shape = structured_shape(x, seed, x.size(1), dim);
    if (waves) {
      check_rank(*waves, "waves", 2);
      require(waves->scalar_type() == ScalarType::Double, "waves must be float64");
      check_size(*waves, "waves", 1, dim);
      waves = dense_beside(x, *waves, "waves", 2);
    }
    return threshold(x, shape, ramp, [&](Word* words, Word* near) {
      Scope(x)->encode_hadamard(in<double>(x), in<uint64_t>(seed), in<double>(waves), shape, words,
                                near);
    });
  }

  static Pair encode_projection(Tensor x, Tensor weight, Optional phases, bool ramp) {
    x = dense_positions(x);
    check_real(weight, "weight", 2);
    const Shape shape{x.size(0), x.size(1), weight.size(0)};
    check_dim(shape.dim);
    check_size(weight, "weight", 1, shape.features);
    weight = dense_beside(x, weight, "weight", shape.dim);
    if (phases) {
      check_rank(*phases, "phases", 1);
      require(phases->scalar_type() == weight.scalar_type(), "phases must have the weight's dtype");
      phases = dense_beside(x, *phases, "phases", shape.dim);
    }
    return threshold(x, shape, ramp, [&](Word* words, Word* near) {
      by_dtype(weight, [&](auto* data) {
        const auto* offsets = static_cast<decltype(data)>(in<void>(phases));
        Scope(x)->encode_projection(in<double>(x), data, offsets, shape, words, near);
      });
    });
  }

  static Tensor interval_profiles(Tensor geometry, bool bipolar) {
    geometry = dense_doubles(geometry, "geometry", {4});
    const int64_t fields = geometry.size(0);
    Tensor result = allocate(geometry, {fields, 2, kCoefficients}, ScalarType::Double);
    if (fields == 0) return result;
    Scope(geometry)->interval_profiles(in<Geometry>(geometry), fields, bipolar,
                                       out<Profiles>(result));
    return result;
  }

  static Pair reciprocal_norms(Tensor x, Tensor geometry, Tensor profiles) {
    x = dense_positions(x);
    const int64_t rows = x.size(0), fields = x.size(1);
    geometry = dense_beside(x, dense_doubles(geometry, "geometry", {4}), "geometry", fields);
    profiles = dense_beside(x, dense_doubles(profiles, "profiles", {2, kCoefficients}), "profiles",
                            fields);
    Tensor values = allocate(x, {rows}, ScalarType::Double);
    Tensor slopes = allocate(x, {rows, fields, 2}, ScalarType::Double);
    if (rows == 0) return {values, slopes};
    Scope(x)->reciprocal_norms(in<double>(x), in<Geometry>(geometry), in<Profiles>(profiles), rows,
                               fields, out<double>(values), out<double>(slopes));
    return {values, slopes};
  }

  static Tensor count_windows(Tensor x, Tensor taps, Tensor weights, Tensor thresholds,
                              Tensor masks, Tensor codes, Tensor affine, int64_t positions) {
    x = dense_table(x, x, "x", ScalarType::Float);
    require(positions >= 1 && positions <= std::min(x.size(1), kMaxDim),
            "positions must be between 1 and ", std::min(x.size(1), kMaxDim), ", got ", positions);
    taps = dense_table(x, taps, "taps", ScalarType::Long);
    weights = dense_table(x, weights, "weights", ScalarType::Float, taps.size(0), taps.size(1));
    thresholds = dense_table(x, thresholds, "thresholds", ScalarType::Float, taps.size(0));
    affine = dense_table(x, affine, "affine", ScalarType::Float, 2);
    codes = dense_words(codes, "codes", 3, positions);
    check_same_device(x, codes, "codes");
    masks = dense_beside(x, dense_words(masks, "masks", 2, positions), "masks", codes.size(0));
    const WindowSizes n{x.size(1),          positions,     taps.size(0),  taps.size(1),
                        thresholds.size(1), codes.size(0), codes.size(1), affine.size(1)};
    const double each = double(n.levels) * double(n.codes);
    require(n.groups >= 1 && each >= 1 && each <= kMaxDim &&
                n.filters == ceil_div(n.dim, int64_t(each)),
            "affine must have a column for each component, with some for the last filter");
    Tensor result = allocate(x, {x.size(0), n.dim}, ScalarType::Float);
    if (x.size(0) == 0) return result;
    const Windows bank{in<int64_t>(taps),
                       in<float>(weights),
                       in<float>(thresholds),
                       in<Word>(masks),
                       in<Word>(codes),
                       in<float>(affine),
                       n};
    Scope(x)->count_windows(in<float>(x), x.size(0), bank, out<float>(result));
    return result;
  }

  static Pair resonate(Tensor words, Tensor estimates, Tensor keys, Tensor books, int64_t dim,
                       int64_t start, int64_t steps, int64_t limit) {
    words = dense_words(words, "words", 2, dim);
    const int64_t rows = words.size(0);
    estimates = dense_beside(words, dense_words(estimates, "estimates", 3, dim), "estimates", rows);
    keys = dense_words(keys, "keys", 2, dim);
    check_same_device(words, keys, "keys");
    books = dense_table(words, books, "books", ScalarType::Long, estimates.size(1), 4);
    const Resonance p{rows, books.size(0), keys.size(0), dim, start, steps, limit};
    require(p.factors >= 1 && p.keys <= INT32_MAX,
            "there must be a book, and fewer than 2^31 keys");
    require(start >= 0 && start <= kMostSteps && steps >= 1 && steps <= kMostSteps,
            "start must be from 0, and steps from 1, to ", kMostSteps);
    require(limit >= 0 && limit <= dim, "limit must be between 0 and dim, got ", limit);
    Tensor renewed = allocate(words, {rows, p.factors, word_count(dim)}, ScalarType::Long);
    Tensor indices = allocate(words, {rows, p.factors}, ScalarType::Long);
    if (rows == 0) return {renewed, indices};
    Scope(words)->resonate(in<Word>(words), in<Word>(estimates), in<Word>(keys), in<Book>(books), p,
                           out<Word>(renewed), out<int64_t>(indices));
    return {renewed, indices};
  }

  template <typename Library>
  static void implement(Library& library) {
    add<pack>(library, "pack");
    add<unpack>(library, "unpack");
    add<bind>(library, "bind");
    add<permute>(library, "permute");
    add<transpose>(library, "transpose");
    add<bundle>(library, "bundle");
    add<hamming>(library, "hamming");
    add<topk>(library, "topk");
    add<linear>(library, "linear");
    add<accumulate>(library, "accumulate");
    add<encode_product>(library, "encode_product");
    add<encode_record>(library, "encode_record");
    add<encode_ngram>(library, "encode_ngram");
    add<sign>(library, "sign");
    add<hadamard>(library, "hadamard");
    add<hadamard_adjoint>(library, "hadamard_adjoint");
    add<encode_hadamard>(library, "encode_hadamard");
    add<encode_projection>(library, "encode_projection");
    add<record_margin>(library, "record_margin");
    add<hashed_slopes>(library, "hashed_slopes");
    add<interval_profiles>(library, "interval_profiles");
    add<reciprocal_norms>(library, "reciprocal_norms");
    add<count_windows>(library, "count_windows");
    add<resonate>(library, "resonate");
  }

 private:
  template <auto Function, typename Library>
  static void add(Library& library, const char* name) {
    if constexpr (Scope::kServesAll) {
      library.impl(name, TORCH_BOX(Function));
    } else {
      Handover<Function>::implement(library, name);
    }
  }

  static Tensor vote(decltype(&Device::encode_record) method, Tensor x, Tensor columns,
                     Tensor roles, Tensor ties, int64_t dim) {
    x = dense_positions(x);
    const int64_t rows = x.size(0), fields = x.size(1);
    check_columns(columns, x, 1);
    columns = dense(columns, "columns");
    roles = dense_words(roles, "roles", 2, dim);
    ties = dense_words(ties, "ties", 2, dim);
    check_size(roles, "roles", 0, fields);
    check_size(ties, "ties", 0, rows);
    check_same_device(x, roles, "roles");
    check_same_device(x, ties, "ties");
    Tensor result = allocate(x, {rows, word_count(dim)}, ScalarType::Long);
    if (rows == 0) return result;
    (Scope(x).device.*method)(in<double>(x), in<Column>(columns), in<Word>(roles), in<Word>(ties),
                              rows, fields, dim, out<Word>(result));
    return result;
  }

  // Allocates `words` and `near`, which has no columns unless `ramp` asks for it.
  template <typename Fill>
  static Pair threshold(const Tensor& x, Shape shape, bool ramp, const Fill& fill) {
    const int64_t width = word_count(shape.dim);
    Tensor words = allocate(x, {shape.rows, width}, ScalarType::Long);
    Tensor near = allocate(x, {shape.rows, ramp ? width : 0}, ScalarType::Long);
    if (shape.rows > 0) fill(out<Word>(words), ramp ? out<Word>(near) : nullptr);
    return {words, near};
  }
};

}  // namespace hdtorch
