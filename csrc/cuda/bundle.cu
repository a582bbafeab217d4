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

// For few bundles of many terms, a block makes a single half word. A warp loads it from 32 terms at
// a time and transposes those, so that each lane counts one component.
HD_KERNEL narrow_bundle_kernel(const uint32_t* __restrict__ words, int64_t batch, int64_t terms,
                               int64_t dim, uint32_t* __restrict__ out) {
  __shared__ int counts[kWarps][32];
  const int64_t depth = 2 * word_count(dim);
  HD_FOR_BLOCKS(task, batch * depth) {
    const int64_t b = task / depth, h = task % depth;
    int count = 0;
    for (int64_t t = threadIdx.x; t - lane() < terms; t += kThreads) {
      count += __popc(warp_transpose(t < terms ? words[(b * terms + t) * depth + h] : 0));
    }
    counts[warp()][lane()] = count;
    __syncthreads();
    int64_t excess = -terms;
    for (int from = 0; from < kWarps; ++from) excess += 2 * int64_t(counts[from][lane()]);
    const bool tie = half_of(tie_word(h / 2), h) >> lane() & 1;
    const uint32_t result = __ballot_sync(kAllLanes, excess > 0 || (excess == 0 && tie));
    if (threadIdx.x == 0) store_half(out, b, h, dim, result);
    __syncthreads();
  }
}

}  // namespace

void CudaDevice::bundle(const Word* words, int64_t batch, int64_t terms, int64_t dim, Word* out) {
  check_terms(terms);
  const bool is_narrow = terms > 32 && batch * strips(dim) < kFullGrid;
  launch(is_narrow ? narrow_bundle_kernel : bundle_kernel,
         batch * (is_narrow ? 2 * word_count(dim) : strips(dim)), stream_, halves(words), batch,
         terms, dim, halves(out));
}

}  // namespace hdtorch::cuda
