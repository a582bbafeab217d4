#include "majority.cuh"

namespace hdtorch::cuda {
namespace {

HD_KERNEL bundle_kernel(const uint32_t* __restrict__ words, int64_t batch, int64_t terms,
                        int64_t dim, uint32_t* __restrict__ out) {
  __shared__ Tally tally;
  const int64_t depth = 2 * word_count(dim);
  HD_FOR_BLOCKS(task, batch * strips(dim)) {
    const int64_t b = task / strips(dim), h = task % strips(dim) * 32 + lane();
    Counter counter(tally);
    for (int64_t t = warp(); t < terms && h < depth; t += kWarps) {
      counter.add(words[(b * terms + t) * depth + h]);
    }
    const uint32_t result = counter.finish(terms, half_of(tie_word(h / 2), h));
    if (warp() == 0) store_half(out, b, h, dim, result);
  }
}

}  // namespace

void CudaDevice::bundle(const Word* words, int64_t batch, int64_t terms, int64_t dim, Word* out) {
  check_terms(terms);
  launch(bundle_kernel, batch * strips(dim), stream_, halves(words), batch, terms, dim,
         halves(out));
}

}  // namespace hdtorch::cuda
