// The resonator network of ../../resonator.h. Its books are laid out in panels once, as for
// hamming.h, and then serve every step of every problem.

typedef int32_t Ints __attribute__((vector_size(kBytes)));

class Resonator {
 public:
  Resonator(const Word* keys, const Book* books, Resonance p)
      : keys_(keys),
        books_(books),
        p_(p),
        width_(word_count(p.dim)),
        panels_(panel_count(books, p.factors) * 2 * width_),
        residual_(width_),
        query_(width_) {
    Bits* panel = panels_.data();
    for (const Book* book = books; book < books + p.factors; ++book) {
      for (int64_t j = 0; j < book->count; j += kLanes, panel += 2 * width_) {
        fill_panel(key(*book, j), std::min<int64_t>(kLanes, book->count - j), width_, width_,
                   panel);
      }
    }
  }

  // One problem.
  void run(const Word* input, Word* estimates, int64_t* indices) {
    std::copy_n(input, width_, residual_.data());
    for (int64_t f = 0; f < p_.factors; ++f) flip(residual_.data(), estimates + f * width_);
    for (int64_t step = p_.start; step < p_.start + p_.steps; ++step) {
      const Bits* panel = panels_.data();
      for (int64_t f = 0; f < p_.factors; ++f) {
        Word* const estimate = estimates + f * width_;
        flip(residual_.data(), estimate);
        indices[f] = weigh(books_[f], noise_key(step), panel);
        total_ < 1 << 24 ? renew<float>(estimate) : renew<double>(estimate);
        flip(residual_.data(), estimate);
        panel += ceil_div(books_[f].count, kLanes) * 2 * width_;
      }
      std::copy_n(input, width_, query_.data());
      for (int64_t f = 0; f < p_.factors; ++f) flip(query_.data(), key(books_[f], indices[f]));
      int64_t distance = 0;
      for (int64_t w = 0; w < width_; ++w) distance += __builtin_popcountll(query_[w]);
      if (distance <= p_.limit) return;
    }
  }

 private:
  struct Survivor {
    const Word* key;
    int64_t weight;
  };

  static int64_t panel_count(const Book* books, int64_t factors) {
    int64_t count = 0;
    for (int64_t f = 0; f < factors; ++f) count += ceil_div(books[f].count, kLanes);
    return count;
  }

  const Word* key(const Book& book, int64_t j) const { return keys_ + (book.first + j) * width_; }

  HD_HOT void flip(Word* words, const Word* by) const {
    for (int64_t w = 0, end = width_; w < end; ++w) words[w] ^= by[w];
  }

  // Lists the keys that have any weight, and returns the heaviest.
  int64_t weigh(const Book& book, uint64_t step_key, const Bits* panel) {
    for (int64_t w = 0; w < width_; ++w) query_[w] = folded(residual_[w]);
    // No noise lifts a key from this distance on over the threshold.
    const int32_t hopeless =
        int32_t(std::max<int64_t>(p_.dim + book.noise - book.threshold, 0) / 2 + 1);
    int64_t best = 0, most = 0;
    survivors_.clear();
    total_ = 0;
    for (int64_t first = 0; first < book.count; first += kLanes, panel += 2 * width_) {
      Bits distances;
      against_panel<1>(query_.data(), panel, width_, &distances);
      Word near = negative(__builtin_convertvector(Ints(distances) - hopeless, Real<float>));
      for (near &= valid_bits(book.count - first, 0); near != 0; near &= near - 1) {
        const int lane = __builtin_ctzll(near);
        const int64_t j = first + lane, dot = p_.dim - 2 * int64_t(distances[lane]);
        const int64_t weight = key_weight(book, step_key, book.first + j, dot);
        if (weight > most) most = weight, best = j;
        if (weight > 0) survivors_.push_back({key(book, j), weight});
        total_ += weight;
      }
    }
    return best;
  }

  // T must hold the total weight exactly.
  template <typename T>
  void renew(Word* estimate) const {
    constexpr int kVectors = 64 / kReals<T>;
    for (int64_t w = 0; w < width_; ++w) {
      Real<T> sums[kVectors] = {};
      for (const Survivor& survivor : survivors_) {
        const T weight = T(survivor.weight);
        HD_UNROLL
        for (int v = 0; v < kVectors; ++v) {
          sums[v] += weight * signs(T{}, bits_at<T>(survivor.key + w, v));
        }
      }
      Word below = 0, tied = 0;
      HD_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        below |= negative(sums[v]) << v * kReals<T>;
        tied |= zero(sums[v]) << v * kReals<T>;
      }
      estimate[w] = below | (tied & estimate[w]);
    }
  }

  const Word* keys_;
  const Book* books_;
  Resonance p_;
  int64_t width_, total_ = 0;
  Scratch<Bits> panels_;
  Scratch<Word> residual_, query_;  // The first is the input, unbound from every estimate.
  std::vector<Survivor> survivors_;
};

// Takes one problem after another from `next`, since some take far longer than others.
void resonate(const Word* words, const Word* keys, const Book* books, Resonance p,
              std::atomic<int64_t>& next, Word* estimates, int64_t* indices) {
  const int64_t width = word_count(p.dim);
  Resonator network(keys, books, p);
  for (int64_t r = next++; r < p.rows; r = next++) {
    network.run(words + r * width, estimates + r * p.factors * width, indices + r * p.factors);
  }
}
