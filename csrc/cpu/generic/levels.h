// What the projections do with a row before their product, and with its levels after it.

template <typename V>
HD_HOT V magnitude(V v) {
  return v < 0 ? -v : v;
}

// Adds to each lane the one that is Half away, and so on for ever nearer ones.
template <typename T, int Half, size_t... Lane>
HD_HOT Real<T> fold(Real<T> v, std::index_sequence<Lane...> lanes) {
  if constexpr (Half > 0) return fold<T, Half / 2>(v + Real<T>{v[Lane ^ Half]...}, lanes);
  return v;
}

template <typename T>
HD_HOT T sum_lanes(Real<T> v) {
  return fold<T, kReals<T> / 2>(v, std::make_index_sequence<kReals<T>>{})[0];
}

// The largest magnitude of a row; NaN if any of it is not finite.
inline double largest(const double* x, int64_t count) {
  Real<double> most{}, poison{};
  for (int64_t i = 0; i < count; i += kReals<double>) {
    const Real<double> v = magnitude(load_some<Real<double>>(x + i, count - i));
    most = v > most ? v : most;
    poison += v * 0.0;
  }
  double found = 0;
  for (int lane = 0; lane < kReals<double>; ++lane) found = std::max(found, double(most[lane]));
  return found + sum_lanes<double>(poison);
}

// Writes x * factor to `out`, and returns the norm of that.
template <typename T>
double scale_row(const double* x, int64_t count, double factor, T* out) {
  for (int64_t i = 0; i < count; ++i) out[i] = T(x[i] * factor);
  Real<double> squares{};
  for (int64_t i = 0; i < count; i += kReals<double>) {
    const Real<double> v = load_some<Real<double>>(x + i, count - i) * factor;
    squares += v * v;
  }
  return std::sqrt(sum_lanes<double>(squares));
}

// The triangle wave of ../../projection.h, in five instructions.
template <typename T, typename V>
HD_HOT V wave(V angle) {
  constexpr T kTurn = T(kRadiansATurn), kWhole = T(sizeof(T) == 4 ? 0x1.8p23 : 0x1.8p52);
  const V turns = angle * (1 / kTurn), nearest = (turns + kWhole) - kWhole;
  return kTurn / 4 - kTurn * magnitude(turns - nearest);
}

// The components of a word whose levels lie within `reach` of zero.
template <typename T>
HD_HOT Word near_word(const T* levels, T reach) {
  Word far = 0;
  HD_UNROLL
  for (int i = 0; i < 64; i += kReals<T>) {
    far |= negative(reach - magnitude(load<Real<T>>(levels + i))) << i;
  }
  return ~far;
}

template <typename T>
HD_HOT Word sign_word(const T* levels, int64_t w) {
  Word below = 0;
  Real<T> least = T{1} - Real<T>{};
  HD_UNROLL
  for (int i = 0; i < 64; i += kReals<T>) {
    const Real<T> v = load<Real<T>>(levels + i), square = v * v;
    below |= negative(v) << i;
    least = square < least ? square : least;
  }
  if (zero(least) == 0) return below;
  for (int i = 0; i < 64; i += kReals<T>) {
    below |= zero(load<Real<T>>(levels + i)) << i & tie_word(w);
  }
  return below;
}
