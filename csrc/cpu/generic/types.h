// Vector types of kBytes bytes, and unaligned access to them.
typedef uint32_t Bits __attribute__((vector_size(kBytes)));
typedef uint64_t Words __attribute__((vector_size(kBytes)));

template <typename T>
struct RealOf {
  typedef T type __attribute__((vector_size(kBytes)));
};
template <typename T>
using Real = typename RealOf<T>::type;

constexpr int kLanes = kBytes / 4;
constexpr int kWords = kBytes / 8;
template <typename T>
constexpr int kReals = kBytes / sizeof(T);

template <typename V>
HD_HOT V load(const void* from) {
  V v;
  memcpy(&v, from, sizeof v);
  return v;
}

template <typename V>
HD_HOT void store(void* to, V v) {
  memcpy(to, &v, sizeof v);
}

// The first `count` elements, and zeros after them.
template <typename V, typename T>
HD_HOT V load_some(const T* from, int64_t count) {
  if (count * int64_t(sizeof(T)) >= kBytes) return load<V>(from);
  V v{};
  if (count > 0) memcpy(&v, from, count * sizeof(T));
  return v;
}

template <typename V, typename T>
HD_HOT void store_some(T* to, V v, int64_t count) {
  if (count * int64_t(sizeof(T)) >= kBytes) return store(to, v);
  if (count > 0) memcpy(to, &v, count * sizeof(T));
}

// Uninitialised working memory that starts on a cache line.
template <typename T>
class Scratch {
 public:
  explicit Scratch(int64_t count) : memory_(new char[count * sizeof(T) + 64]) {}
  HD_HOT T* data() const {
    return reinterpret_cast<T*>((reinterpret_cast<uintptr_t>(memory_.get()) + 63) & ~uintptr_t{63});
  }
  HD_HOT T& operator[](int64_t i) const { return data()[i]; }

 private:
  std::unique_ptr<char[]> memory_;
};
