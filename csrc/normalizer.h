// The normaliser n(x) of a product of intervals, for the kernels of every device.
// hdtorch/backends/profiles.py is its twin, and explains the method.
#pragma once

#include "format.h"

namespace hdtorch {

constexpr int kCells = 256, kKnots = 2 * kCells + 1, kCoefficients = kKnots + 2;
constexpr int kProfileSteps = 24;
constexpr double kLongestProfile = 10;  // In length scales.
constexpr double kNudge = 0x1p-23;      // The share by which a second profile is shorter.

// One column: a row of the `geometry` tensor.
struct Geometry {
  double origin, scale, low, high;

  HD_INLINE double length() const { return fmin(high - low, 1e100) / scale; }
  HD_INLINE double span() const { return length() > kLongestProfile ? kLongestProfile : length(); }
};

// The cubic B-spline of a column's 1 / n, and that of its nudged span.
struct Profiles {
  double exact[kCoefficients], nudged[kCoefficients];
};

// The integral of an interval's expected kernel from 0 to d length scales.
HD_INLINE double kernel_integral(double d, bool bipolar) {
  constexpr double kPi = 3.141592653589793;
  const double u = fabs(d) > 1 ? 1 : fabs(d), angle = 2 * kPi * u;
  if (bipolar) return copysign(u - u * u / 2, d);
  const double waves = (1 - u) * sin(angle) / (2 * kPi) + (1 - cos(angle)) / (kPi * kPi);
  return copysign((2 * u - u * u + waves) / 8, d);
}

struct ProfileWork {
  double masses[2 * kKnots - 3];  // Of the kernel at knot i over cell j, at i - 2 j + kKnots - 3.
  double cells[2][kCells];        // 1 / n, before and after a step.
  double knots[kKnots + 4];       // 1 / n, with two more beyond each end.

  // The integral of the kernel at a knot, times the function g of the cells.
  HD_INLINE double integral(int knot, const double* g) const {
    double sums[4] = {};
    for (int j = 0; j < kCells; j += 4) {
      for (int i = 0; i < 4; ++i) sums[i] += masses[knot - 2 * (j + i) + kKnots - 3] * g[j + i];
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
};

// `each(count, body)` calls body(i) for all i below count, and returns when all are done.
template <typename Each>
HD_INLINE void solve_profile(double span, bool bipolar, ProfileWork& work, double* out, Each each) {
  each(2 * kKnots - 3, [&](int i) {
    const double step = span / (kKnots - 1), ahead = i - (kKnots - 3);
    work.masses[i] =
        kernel_integral(ahead * step, bipolar) - kernel_integral((ahead - 2) * step, bipolar);
    if (i < kCells) work.cells[0][i] = 1;
  });
  // The profile is symmetric, so half of it will do.
  for (int step = 0; step <= kProfileSteps; ++step) {
    each(kCells / 2, [&](int j) {
      const double* g = work.cells[step % 2];
      double* next = work.cells[1 - step % 2];
      next[j] = next[kCells - 1 - j] = sqrt(g[j] / work.integral(2 * j + 1, g));
    });
  }
  double* const g = work.knots + 2;
  each(kCells + 1, [&](int i) {
    g[i] = g[kKnots - 1 - i] = 1 / work.integral(i, work.cells[1 - kProfileSteps % 2]);
  });
  each(1, [&](int) {
    for (int i = -1; i >= -2; --i) {
      g[i] = g[kKnots - 1 - i] = 4 * g[i + 1] - 6 * g[i + 2] + 4 * g[i + 3] - g[i + 4];
    }
  });
  each(kCoefficients, [&](int i) { out[i] = g[i - 1] - (g[i - 2] - 2 * g[i - 1] + g[i]) / 6; });
}

// 1 / n of one row. `slopes` [fields, 2] gets its derivatives in each x and in each length scale.
HD_INLINE double reciprocal_norm(const double* x, const Geometry* columns, const Profiles* profiles,
                                 int64_t fields, double* slopes) {
  constexpr int kPieces = kCoefficients - 3;
  double product = 1;
  for (int64_t f = 0; f < fields; ++f) {
    const Geometry column = columns[f];
    const double above = x[f] - column.low, below = column.high - x[f];
    const double nearer = above < below ? above : below, reach = column.scale * column.span();
    const bool varies = nearer >= 0 && 2 * nearer <= reach && reach > 0;
    const double share = varies ? nearer / reach : nearer > 0 ? 0.5 : 0;
    const int piece = int(share * kPieces);
    const double u = share * kPieces - piece, v = 1 - u;
    const double basis[4] = {v * v * v, 4 + u * u * (3 * u - 6), 4 + v * v * (3 * v - 6),
                             u * u * u};
    const double rates[4] = {-v * v, u * (3 * u - 4), v * (4 - 3 * v), u * u};
    double value = 0, rate = 0, growth = 0;
    for (int i = 0; i < 4; ++i) {
      const double c = profiles[f].exact[piece + i];
      value += basis[i] * c / 6;
      rate += rates[i] * c * (kPieces / 2);
      growth += basis[i] * (c - profiles[f].nudged[piece + i]) / (6 * kNudge);
    }
    product *= nearer == nearer ? value / sqrt(column.scale) : nearer;
    // A longer scale shortens the span, or once that is capped, the distance to the bound.
    if (column.length() > kLongestProfile) growth = varies ? rate * share : 0;
    slopes[2 * f] = varies ? ((above < below) - (above > below)) * rate / (reach * value) : 0;
    slopes[2 * f + 1] = -(0.5 + growth / value) / column.scale;
  }
  for (int64_t i = 0; i < 2 * fields; ++i) slopes[i] *= product;
  return product;
}

}  // namespace hdtorch
