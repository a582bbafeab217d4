// Runs CUDA kernel source on the CPU. Each thread of a block is a fiber that runs until it meets a
// barrier or a warp collective. One warp runs as far as it can before the next starts, first to
// last or last to first by turns, so a missing barrier shows as a wrong result.
#pragma once

#include <sanitizer/common_interface_defs.h>
#include <ucontext.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__ static  // Blocks run one after another.

struct Index {
  unsigned x;
};
inline Index threadIdx, blockIdx, gridDim;

namespace emulator {

constexpr size_t kStack = 1 << 16;
enum State { kRunning, kAtCollective, kAtBarrier, kDone };

struct Thread {
  ucontext_t context;
  std::vector<char> stack = std::vector<char>(kStack);
  State state;
  const void* site;  // Where it waits.
  unsigned turn;     // Collectives alternate between two slots.
  unsigned char slots[2][24];
};

inline std::vector<Thread> threads;
inline ucontext_t scheduler;
inline const void* scheduler_stack;
inline size_t scheduler_size;
inline std::function<void()> body;
inline int64_t tensor_core_calls = 0;

inline void fail(const char* why) {
  fprintf(stderr, "emulator: %s\n", why);
  abort();
}

// getcontext and setcontext, because the sanitizer's swapcontext wipes what it knows of a stack.
inline void jump(ucontext_t& from, ucontext_t& to, const void* stack, size_t size) {
  void* fake = nullptr;
  volatile bool back = false;
  getcontext(&from);
  if (!back) {
    back = true;
    __sanitizer_start_switch_fiber(&fake, stack, size);
    setcontext(&to);
  }
  __sanitizer_finish_switch_fiber(fake, nullptr, nullptr);
}

inline void wait(State state, const void* site) {
  Thread& self = threads[threadIdx.x];
  self.state = state;
  self.site = site;
  jump(self.context, scheduler, scheduler_stack, scheduler_size);
}

inline void thread_main() {
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_size);
  for (;;) {
    body();
    wait(kDone, nullptr);
  }
}

// Runs a warp until all of it is at a barrier, or done.
inline void run_warp(unsigned first, bool backwards) {
  do {
    for (unsigned i = 0; i < 32; ++i) {
      threadIdx.x = first + (backwards ? 31 - i : i);
      Thread& thread = threads[threadIdx.x];
      jump(scheduler, thread.context, thread.stack.data(), kStack);
    }
    for (unsigned t = first; t < first + 32; ++t) {
      if (threads[t].site != threads[first].site) fail("the lanes of a warp diverged");
    }
  } while (threads[first].state == kAtCollective);
}

inline void run_block(unsigned count) {
  if (threads.empty()) {
    threads.resize(count);
    for (Thread& thread : threads) {
      getcontext(&thread.context);
      thread.context.uc_stack = {thread.stack.data(), 0, kStack};
      makecontext(&thread.context, thread_main, 0);
    }
  }
  if (count != threads.size() || count % 32 != 0) fail("unsupported block size");
  static bool backwards = false;
  backwards = !backwards;
  do {
    for (unsigned t = 0; t < count; t += 32) run_warp(backwards ? count - 32 - t : t, backwards);
    for (const Thread& thread : threads) {
      if (thread.site != threads[0].site) fail("not all threads reached the same barrier");
    }
  } while (threads[0].state == kAtBarrier);
}

// Publishes a value to the warp, and gives a function that reads any lane's.
template <typename T>
auto exchange(unsigned mask, const T& value, const void* site) {
  static_assert(sizeof(T) <= sizeof(Thread::slots[0]));
  if (mask != 0xffffffff) fail("only full masks are emulated");
  const unsigned first = threadIdx.x / 32 * 32, slot = threads[threadIdx.x].turn++ % 2;
  memcpy(threads[threadIdx.x].slots[slot], &value, sizeof value);
  wait(kAtCollective, site);
  return [=](int lane) {
    T theirs;
    memcpy(&theirs, threads[first + lane % 32].slots[slot], sizeof theirs);
    return theirs;
  };
}

}  // namespace emulator

// Each call in the source has its own address, which tells whether all threads wait at the same.
#define HD_SITE                 \
  ([] {                         \
    static const char site = 0; \
    return &site;               \
  }())
#define __syncthreads() emulator::wait(emulator::kAtBarrier, HD_SITE)
#define __shfl_sync(mask, value, from) emulator::exchange(mask, value, HD_SITE)(from)
#define __shfl_xor_sync(mask, value, step) __shfl_sync(mask, value, int(threadIdx.x % 32) ^ (step))
#define __ballot_sync(mask, vote) emulated_ballot(emulator::exchange(mask, bool(vote), HD_SITE))

template <typename Votes>
unsigned emulated_ballot(Votes votes) {
  unsigned bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= unsigned(votes(lane)) << lane;
  return bits;
}

inline int __popc(unsigned x) { return __builtin_popcount(x); }

template <typename T>
T atomicAdd(T* to, T value) {
  const T before = *to;
  *to += value;
  return before;
}

namespace hdtorch::cuda {

constexpr int64_t kMostBlocks = 3;  // So that every kernel has to stride.

template <typename... Parameters, typename... Arguments>
void start(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void*,
           Arguments... arguments) {
  if (blocks == 0) emulator::fail("an empty grid");
  emulator::body = [=] { kernel(arguments...); };
  gridDim.x = blocks;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) emulator::run_block(threads);
}

template <typename Kernel>
int compiled_for(Kernel) {
  return 80;
}

// mma.m16n8k256 with .b1 operands. Lane 4 g + t holds, 32 bits to a register:
//   a[i]: row g + 8 (i % 2) of A, from column 32 t + 128 (i / 2)
//   b[i]: column g of B, from row 32 t + 128 i
//   c[i]: row g + 8 (i / 2) and column 2 t + i % 2 of C
inline void mma_and_popc(int (&c)[4], const uint32_t (&a)[4], const uint32_t (&b)[2]) {
  struct Fragments {
    uint32_t a[4], b[2];
  };
  const Fragments mine{{a[0], a[1], a[2], a[3]}, {b[0], b[1]}};
  const auto of = emulator::exchange(0xffffffff, mine, HD_SITE);
  const int lane = threadIdx.x % 32;
  for (int i = 0; i < 4; ++i) {
    const int row = lane / 4 + 8 * (i / 2), column = 2 * (lane % 4) + i % 2;
    for (int k = 0; k < 256; k += 32) {
      const int t = k % 128 / 32;
      c[i] +=
          __popc(of(4 * (row % 8) + t).a[row / 8 + 2 * (k / 128)] & of(4 * column + t).b[k / 128]);
    }
  }
  ++emulator::tensor_core_calls;
}

}  // namespace hdtorch::cuda
