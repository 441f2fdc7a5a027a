// Runs CUDA kernels on the host, one block at a time, each thread a fibre that yields at barriers.
//
// Compiled with -fsanitize=kernel-address and call threshold 0, so that g++ reports every memory
// access to the __asan_* functions below. They fault an access outside the launch's buffers, a
// read of shared memory that no thread wrote, and shared words that two threads use with no
// barrier in between.
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#define UNCHECKED __attribute__((no_sanitize("kernel-address"), noipa))
#define HOOK UNCHECKED __attribute__((visibility("hidden")))
#define HOOK_PART __attribute__((no_sanitize("kernel-address"), always_inline)) inline

struct uint3 { unsigned x, y, z; };
struct __align__(8) float2 { float x, y; };
inline float2 make_float2(float x, float y) { return {x, y}; }
inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline float __int_as_float(int bits) { float x; memcpy(&x, &bits, 4); return x; }
// As on the device with fast maths: no subnormal results, which also spares libm's slow path.
#define exp2f(x) ((x) < -100 ? 0.0f : __builtin_exp2f(x))

// The odd stack size spreads the fibres over the cache.
constexpr int MAX_THREADS = 1024, STACK_BYTES = 32768 + 448, SHARED_WORDS = 48 * 1024 / 4;
constexpr int SEVERAL = -1;
__attribute__((visibility("hidden"))) __align__(16) float shared[SHARED_WORDS];

struct Span { uintptr_t start, bytes; };
struct Word { int written_in, read_in; int writer, reader; };

static struct Machine {
  uint3 thread, block, block_size, grid_size;
  void* scheduler[5];
  void* fibres[MAX_THREADS][5];
  bool finished[MAX_THREADS];
  int created, current, buffer_count;
  void (*kernel)(void**);
  void** arguments;
  const Span* buffers;
  uintptr_t shared_bytes;
  int phase, block_began;  // a phase is the stretch between two barriers
  Word words[SHARED_WORDS];
  const char* fault;
  __align__(16) char stacks[MAX_THREADS][STACK_BYTES];
} machine;

#define threadIdx machine.thread
#define blockIdx machine.block
#define blockDim machine.block_size
#define gridDim machine.grid_size

UNCHECKED static void jump(void** to) { __builtin_longjmp(to, 1); }

UNCHECKED static void switch_fibre(void** from, void** to) {
  if (!__builtin_setjmp(from)) jump(to);
}

UNCHECKED static void __syncthreads() {
  switch_fibre(machine.fibres[machine.current], machine.scheduler);
}

UNCHECKED static void fail(const char* why) {
  machine.fault = why;
  jump(machine.scheduler);
}

HOOK_PART void check_shared(uintptr_t offset, size_t bytes, bool writing) {
  for (uintptr_t i = offset / 4; i < (offset + bytes + 3) / 4; ++i) {
    Word& word = machine.words[i];
    if (!writing && word.read_in == machine.phase && word.reader == SEVERAL) continue;
    const bool others_wrote = word.written_in == machine.phase && word.writer != machine.current;
    const bool others_read = word.read_in == machine.phase && word.reader != machine.current;
    if (others_wrote || (writing && others_read)) fail("race on shared memory");
    if (writing) {
      word.written_in = machine.phase, word.writer = machine.current;
    } else {
      if (word.written_in < machine.block_began) fail("read of unwritten shared memory");
      word.reader = others_read ? SEVERAL : machine.current, word.read_in = machine.phase;
    }
  }
}

HOOK_PART void check(uintptr_t at, size_t bytes, bool writing) {
  if (at - (uintptr_t)&machine < sizeof machine) return;  // indices and local variables
  const uintptr_t offset = at - (uintptr_t)shared;
  if (offset < machine.shared_bytes && offset + bytes <= machine.shared_bytes) {
    return check_shared(offset, bytes, writing);
  }
  for (int i = 0; i < machine.buffer_count; ++i) {
    const Span& span = machine.buffers[i];
    if (at >= span.start && at + bytes <= span.start + span.bytes) return;
  }
  fail("access out of bounds");
}

#define HOOKS(name, bytes, ...)                                                               \
  extern "C" HOOK void __asan_load##name##_noabort(uintptr_t at, ##__VA_ARGS__) {        \
    check(at, bytes, false);                                                                  \
  }                                                                                           \
  extern "C" HOOK void __asan_store##name##_noabort(uintptr_t at, ##__VA_ARGS__) {       \
    check(at, bytes, true);                                                                   \
  }
HOOKS(1, 1) HOOKS(2, 2) HOOKS(4, 4) HOOKS(8, 8) HOOKS(16, 16) HOOKS(N, bytes, size_t bytes)
extern "C" HOOK void __asan_handle_no_return() {}

UNCHECKED static void fibre_main() {
  for (;;) {
    __syncthreads();
    machine.kernel(machine.arguments);
    machine.finished[machine.current] = true;
  }
}

// ucontext only gives a fibre its stack; its switches cost a system call each.
UNCHECKED static void create_fibre(int index) {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = machine.stacks[index], context.uc_stack.ss_size = STACK_BYTES;
  makecontext(&context, fibre_main, 0);
  machine.current = index;
  if (!__builtin_setjmp(machine.scheduler)) setcontext(&context);
}

UNCHECKED static void run_block(int threads) {
  memset(machine.finished, 0, threads);
  machine.block_began = machine.phase + 1;
  for (int finished = 0; finished < threads && !machine.fault;) {
    ++machine.phase;
    for (int i = 0; i < threads && !machine.fault; ++i) {
      machine.current = i;
      machine.thread.x = i % machine.block_size.x, machine.thread.y = i / machine.block_size.x;
      switch_fibre(machine.scheduler, machine.fibres[i]);
      finished += machine.finished[i];
    }
    if (!machine.fault && finished % threads) machine.fault = "a barrier that some threads skip";
  }
}

// Returns the fault, or null.
extern "C" UNCHECKED const char* launch(void (*kernel)(void**), const unsigned* shape,
                                        size_t shared_bytes, void** arguments, const Span* buffers,
                                        int buffer_count) {
  const int threads = shape[2] * shape[3];
  if (threads > MAX_THREADS || shared_bytes > sizeof shared) return "launch beyond CUDA's limits";
  if (machine.fault) machine.created = 0, machine.fault = nullptr;
  while (machine.created < threads) create_fibre(machine.created++);
  machine.grid_size = {shape[0], shape[1], 1}, machine.block_size = {shape[2], shape[3], 1};
  machine.kernel = kernel, machine.arguments = arguments, machine.shared_bytes = shared_bytes;
  machine.buffers = buffers, machine.buffer_count = buffer_count;
  for (unsigned block = 0; block < shape[0] * shape[1] && !machine.fault; ++block) {
    machine.block = {block % shape[0], block / shape[0], 0};
    run_block(threads);
  }
  return machine.fault;
}

template <typename... Types, size_t... Index>
UNCHECKED void call(void (*kernel)(Types...), void** arguments, std::index_sequence<Index...>) {
  kernel(*static_cast<Types*>(arguments[Index])...);
}

template <typename... Types>
UNCHECKED void call(void (*kernel)(Types...), void** arguments) {
  call(kernel, arguments, std::index_sequence_for<Types...>());
}

#define EXPORT(kernel) \
  extern "C" UNCHECKED void host_##kernel(void** arguments) { call(kernel, arguments); }
