// The windows of signals and images. hdtorch/backends/windows.py is its twin.
//
// A filter's response at position p is the sum over its taps of weight * x[tap + p], added in order
// in float32. With weights that are powers of two, every device gets the same sum. The positions
// where it exceeds a threshold, and that a mask lets through, make a map of bits. A component is
// the Hamming distance of one map to one code, less a centre and times a gain.
#pragma once

#include "format.h"

namespace hdtorch {

// Filter f belongs to group f % groups. Its map s and its group's code r make the component
// (f * levels + s) * codes + r, if that lies below `dim`.
struct WindowSizes {
  int64_t length, positions, filters, taps, levels, groups, codes, dim;
};

// With P = word_count(positions).
struct Windows {
  const int64_t* taps;      // [filters, taps], each from 0 to length - positions
  const float* weights;     // [filters, taps]
  const float* thresholds;  // [filters, levels]
  const Word* masks;        // [groups, P]
  const Word* codes;        // [groups, codes, P]
  const float* affine;      // [2, dim]: the centres, and the gains
  WindowSizes sizes;
};

}  // namespace hdtorch
