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
#include <string>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__ static  // Blocks run one after another.

struct Index {
  unsigned x;
};
inline Index threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

constexpr size_t kStack = 1 << 16, kMostThreads = 256;
enum State { kRunning, kAtCollective, kAtBarrier, kDone };

struct Thread {
  ucontext_t context;   // Where it starts.
  void* place[5] = {};  // Where it goes on. The second is the address, once it has started.
  std::vector<char> stack = std::vector<char>(kStack);
  State state;
  const void* site;  // Where it waits.
  unsigned turn;     // Collectives alternate between two slots.
  unsigned char slots[2][24];
};

inline std::vector<Thread> threads;
inline void* scheduler[5];
inline const void* scheduler_stack;
inline size_t scheduler_size;
inline std::function<void()> body;
inline int64_t byte_products = 0, bit_products = 0;

inline void fail(const char* why) {
  fprintf(stderr, "emulator: %s\n", why);
  abort();
}

// Not swapcontext, which calls the system, and under the sanitizer wipes what it knows of a stack.
[[gnu::noipa, gnu::no_sanitize("address", "undefined")]] inline void go(void** place,
                                                                        ucontext_t* start) {
  if (place[1]) __builtin_longjmp(place, 1);
  setcontext(start);
}

[[gnu::noipa, gnu::no_sanitize("address", "undefined")]] inline void jump(void** from, void** to,
                                                                          ucontext_t* start,
                                                                          const void* stack,
                                                                          size_t size) {
  void* fake = nullptr;
  if (__builtin_setjmp(from) == 0) {
    __sanitizer_start_switch_fiber(&fake, stack, size);
    go(to, start);
  }
  __sanitizer_finish_switch_fiber(fake, nullptr, nullptr);
}

inline void wait(State state, const void* site) {
  Thread& self = threads[threadIdx.x];
  self.state = state;
  self.site = site;
  jump(self.place, scheduler, nullptr, scheduler_stack, scheduler_size);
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
      jump(scheduler, thread.place, &thread.context, thread.stack.data(), kStack);
    }
    for (unsigned t = first; t < first + 32; ++t) {
      if (threads[t].site != threads[first].site) fail("the lanes of a warp diverged");
    }
  } while (threads[first].state == kAtCollective);
}

inline void run_block(unsigned count) {
  if (threads.empty()) {
    threads.resize(kMostThreads);
    for (Thread& thread : threads) {
      getcontext(&thread.context);
      thread.context.uc_stack = {thread.stack.data(), 0, kStack};
      makecontext(&thread.context, thread_main, 0);
    }
  }
  if (count > kMostThreads || count % 32 != 0) fail("unsupported block size");
  static bool backwards = false;
  backwards = !backwards;
  do {
    for (unsigned t = 0; t < count; t += 32) run_warp(backwards ? count - 32 - t : t, backwards);
    for (unsigned t = 0; t < count; ++t) {
      if (threads[t].site != threads[0].site) fail("not all threads reached the same barrier");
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
inline int __popcll(uint64_t x) { return __builtin_popcountll(x); }
inline uint64_t __ldg(const uint64_t* from) { return *from; }

inline uint32_t __funnelshift_l(uint32_t low, uint32_t high, int shift) {
  return uint32_t((uint64_t(high) << 32 | low) << shift % 32 >> 32);
}

template <typename T>
T atomicAdd(T* to, T value) {
  const T before = *to;
  *to += value;
  return before;
}

namespace hdtorch::cuda {

constexpr int64_t kMostBlocks = 3;        // So that every kernel has to stride.
constexpr int64_t kLaunchWork = 1 << 12;  // So that small products reach the tensor cores.

template <typename... Parameters, typename... Arguments>
void start(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void*,
           Arguments... arguments) {
  if (blocks == 0) emulator::fail("an empty grid");
  emulator::body = [=] { kernel(arguments...); };
  gridDim.x = blocks;
  blockDim.x = threads;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) emulator::run_block(threads);
}

template <typename Kernel>
std::string why_not(Kernel) {
  return "";
}

// The layout is that which runtime.cuh states. `dot` multiplies two runs of 32 bits.
template <typename Dot>
void mma(int (&c)[4], const uint32_t (&a)[4], const uint32_t (&b)[2], Dot dot) {
  struct Fragments {
    uint32_t a[4], b[2];
  };
  const Fragments mine{{a[0], a[1], a[2], a[3]}, {b[0], b[1]}};
  const auto of = emulator::exchange(0xffffffff, mine, HD_SITE);
  const int lane = threadIdx.x % 32;
  for (int t = 0; t < 4; ++t) {
    const Fragments rows = of(lane / 4 * 4 + t);
    for (int side = 0; side < 2; ++side) {
      const Fragments column = of(4 * (2 * (lane % 4) + side) + t);
      for (int i = 0; i < 4; ++i) c[i % 2 * 2 + side] += dot(rows.a[i], column.b[i / 2]);
    }
  }
}

inline void mma_bytes(int (&c)[4], const uint32_t (&a)[4], const uint32_t (&b)[2]) {
  ++emulator::byte_products;
  mma(c, a, b, [](uint32_t p, uint32_t q) {
    int sum = 0;
    for (int at = 0; at < 32; at += 8) sum += int8_t(p >> at) * int8_t(q >> at);
    return sum;
  });
}

inline bool kHasBitProduct = false;

inline void choose_hardware(const std::string& which) { kHasBitProduct = which == "bits"; }

inline void report_call(int64_t) {
  if (std::exchange(emulator::byte_products, 0)) fputs("multiplied bytes\n", stderr);
  if (std::exchange(emulator::bit_products, 0)) fputs("multiplied bits\n", stderr);
}

inline void mma_bits(int (&c)[4], const uint32_t (&a)[4], const uint32_t (&b)[2]) {
  ++emulator::bit_products;
  mma(c, a, b, [](uint32_t p, uint32_t q) { return __popc(p & q); });
}

}  // namespace hdtorch::cuda
