// Every kernel, from the primitives of the including file. See ../kernels.h.
// clang-format off
#include "bits.h"
#include "counter.h"
#include "hamming.h"
#include "lookup.h"
#include "products.h"
#include "random_rows.h"
#include "encoders.h"

#define HD_KERNELS(name)                                                          \
  Kernels {                                                                       \
    name, {pack<float>, linear<float>, accumulate<float>},                        \
        {pack<double>, linear<double>, accumulate<double>}, unpack, bind,         \
        transpose, bundle, hamming, encode_product, encode_record, encode_ngram,  \
        peak_bits                                                                 \
  }
// clang-format on
