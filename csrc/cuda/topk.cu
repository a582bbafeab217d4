// Top-k: the distances to one slab of keys at a time are merged into a sorted list for each query.
#include <algorithm>

#include "launch.cuh"

namespace hdtorch::cuda {
namespace {

// A slab holds at most this many distances. The emulator's small grid also makes slabs small.
constexpr int64_t kSlab = 2048 * (kMostBlocks < 8192 ? kMostBlocks : 8192);

// A block serves a query. Its k candidates are kept sorted in `lists`, with k more words to merge
// into. Placeholders lie above every real candidate, and all differ, so that ranks are unique.
HD_KERNEL merge_kernel(const int32_t* __restrict__ slab, int64_t n, int64_t first, int64_t count,
                       int64_t k, uint64_t* lists, int32_t* __restrict__ distances,
                       int64_t* __restrict__ indices) {
  __shared__ uint64_t arrivals[kThreads];
  __shared__ int arrived;
  HD_FOR_BLOCKS(query, n) {
    uint64_t *const home = lists + 2 * k * query, *list = home, *spare = home + k;
    for (int64_t i = threadIdx.x; first == 0 && i < k; i += kThreads) list[i] = UINT64_MAX - k + i;
    for (int64_t start = 0; start < count; start += kThreads) {
      if (threadIdx.x == 0) arrived = 0;
      __syncthreads();
      const int64_t j = start + threadIdx.x;
      const uint64_t mine =
          j < count ? uint64_t(slab[query * count + j]) << kIndexBits | (first + j) : UINT64_MAX;
      const bool better = mine < list[k - 1];
      if (better) arrivals[atomicAdd(&arrived, 1)] = mine;
      __syncthreads();
      const int fresh = arrived;
      if (fresh > 0) {
        // An entry's new place is its rank among the list and the arrivals together.
        for (int64_t i = threadIdx.x; i < k; i += kThreads) {
          int64_t place = i;
          for (int other = 0; other < fresh; ++other) place += arrivals[other] < list[i];
          if (place < k) spare[place] = list[i];
        }
        if (better) {
          int64_t place = 0;
          for (int64_t end = k; place < end;) {
            const int64_t middle = (place + end) / 2;
            if (list[middle] < mine) {
              place = middle + 1;
            } else {
              end = middle;
            }
          }
          for (int other = 0; other < fresh; ++other) place += arrivals[other] < mine;
          if (place < k) spare[place] = mine;
        }
        uint64_t* const merged = spare;
        spare = list;
        list = merged;
      }
      __syncthreads();
    }
    for (int64_t i = threadIdx.x; i < k; i += kThreads) {
      const uint64_t entry = home[i] = list[i];
      distances[query * k + i] = int32_t(entry >> kIndexBits);
      indices[query * k + i] = int64_t(entry & valid_bits(kIndexBits, 0));
    }
  }
}

}  // namespace

void CudaDevice::topk(const Word* queries, int64_t n, const Word* keys, int64_t m, int64_t width,
                      int64_t k, int32_t* distances, int64_t* indices) {
  const int64_t block = std::min(n, std::clamp<int64_t>(kSlab / 16 / k, 1, 4096));
  const int64_t step = std::min(m, kSlab / block);
  int32_t* slab = reinterpret_cast<int32_t*>(allocate_(ceil_div(block * step, 2)));
  uint64_t* lists = allocate_(2 * k * block);
  for (int64_t top = 0; top < n; top += block) {
    const int64_t rows = std::min(block, n - top);
    for (int64_t first = 0; first < m; first += step) {
      const int64_t count = std::min(step, m - first);
      hamming(queries + top * width, rows, keys + first * width, count, width, slab);
      launch(merge_kernel, rows, stream_, slab, rows, first, count, k, lists, distances + top * k,
             indices + top * k);
    }
  }
}

}  // namespace hdtorch::cuda
