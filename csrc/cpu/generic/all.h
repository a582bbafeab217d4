// Every kernel, from the primitives of the including file. See ../kernels.h.
// clang-format off
#include "bits.h"
#include "counter.h"
#include "hamming.h"
#include "lookup.h"
#ifdef HD_PICKS
#include "pairs.h"
#endif
#include "products.h"
#include "random_rows.h"
#include "encoders.h"
#include "levels.h"
#include "slopes.h"
#include "hadamard.h"
#include "lane_rounds.h"
#include "quick_waves.h"
#include "hadamard_signs.h"
#include "thin.h"
#include "real_waves.h"
#include "triangles.h"
#include "dense.h"
#include "windows.h"
#include "resonator.h"

#define HD_REAL_KERNELS(T)                                                        \
  {pack<T>, linear<T>, accumulate<T>, sign<T>, hashed_slopes<T>, hadamard<T>,     \
   hadamard_adjoint<T>, encode_hadamard<T>, encode_projection<T>}

#define HD_KERNELS(name)                                                          \
  Kernels {                                                                       \
    name, HD_REAL_KERNELS(float), HD_REAL_KERNELS(double), unpack, bind,          \
        transpose, bundle, hamming, encode_product, encode_record, encode_ngram,  \
        count_windows, resonate, wave_scores, wave_bytes, thin_dots,              \
        thin_sums, triangles, triangle_slopes, peak_bits                          \
  }
// clang-format on
