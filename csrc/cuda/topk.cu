// Top-k: the distances to one slab of keys at a time are merged into sorted lists. Few queries get
// several lists each, which are merged in the end.
#include "parts.cuh"

namespace hdtorch::cuda {
namespace {

// A slab holds at most this many distances. The emulator's small grid also makes slabs small.
constexpr int64_t kSlab = 2048 * (kMostBlocks < 8192 ? kMostBlocks : 8192);
constexpr uint64_t kNothing = UINT64_MAX;

// The candidates of each query: its distances to `count` keys from `first` on.
struct FromSlab {
  const int32_t* distances;
  int64_t first, count;

  __device__ uint64_t at(int64_t query, int64_t j) const {
    return uint64_t(distances[query * count + j]) << kIndexBits | (first + j);
  }
};

// Or those that its lists hold.
struct FromLists {
  const uint64_t* lists;
  int64_t k, count;
  static constexpr int64_t first = 0;

  __device__ uint64_t at(int64_t query, int64_t j) const {
    const uint64_t entry = lists[2 * (query * count + j - j % k) + j % k];
    return entry < kNothing - k ? entry : kNothing;
  }
};

// A block serves one part of one query. Its k candidates are kept sorted in `lists`, with k more
// words to merge into. Placeholders lie above every real candidate, and all differ, so that ranks
// are unique. A query's only list is also its result.
template <typename Source>
HD_KERNEL merge_kernel(Source source, int64_t n, Cut cut, int64_t k, uint64_t* lists,
                       int32_t* __restrict__ distances, int64_t* __restrict__ indices) {
  __shared__ uint64_t arrivals[kThreads];
  __shared__ int arrived;
  HD_FOR_BLOCKS(task, n * cut.parts) {
    const int64_t query = task / cut.parts, part = task % cut.parts;
    const int64_t stop = smaller((part + 1) * cut.span, source.count);
    uint64_t *const home = lists + 2 * k * task, *list = home, *spare = home + k;
    for (int64_t i = threadIdx.x; source.first == 0 && i < k; i += kThreads) {
      list[i] = kNothing - k + i;
    }
    for (int64_t start = part * cut.span; start < stop; start += kThreads) {
      if (threadIdx.x == 0) arrived = 0;
      __syncthreads();
      const int64_t j = start + threadIdx.x;
      const uint64_t mine = j < stop ? source.at(query, j) : kNothing;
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
      if (cut.parts > 1) continue;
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
  const Cut spans = cut(step, 4 * std::max<int64_t>(k, kThreads), block);
  int32_t* const slab = scratch<int32_t>(block * step);
  uint64_t* const lists = scratch<uint64_t>(2 * k * block * spans.parts);
  uint64_t* const merged = spans.parts > 1 ? scratch<uint64_t>(2 * k * block) : nullptr;
  for (int64_t top = 0; top < n; top += block) {
    const int64_t rows = std::min(block, n - top), held = k * spans.parts;
    for (int64_t first = 0; first < m; first += step) {
      const int64_t count = std::min(step, m - first);
      hamming(queries + top * width, rows, keys + first * width, count, width, slab);
      launch(merge_kernel<FromSlab>, rows * spans.parts, stream_, FromSlab{slab, first, count},
             rows, spans, k, lists, distances + top * k, indices + top * k);
    }
    if (spans.parts == 1) continue;
    launch(merge_kernel<FromLists>, rows, stream_, FromLists{lists, k, held}, rows, Cut{held, 1}, k,
           merged, distances + top * k, indices + top * k);
  }
}

}  // namespace hdtorch::cuda
