// Runs one translated kernel: one block at a time, with each thread a fibre that yields at barriers.
//
// These are faults: an access outside the kernel's buffers or its shared memory, a misaligned
// access, a read of shared memory that no thread wrote, a shared word that two threads use with no
// barrier in between, and a barrier that some threads of a block do not reach.
#include <stdint.h>
#include <ucontext.h>

#define INLINE static inline __attribute__((always_inline))
#define NOT_INLINE static __attribute__((noipa))

// PTX's types. A register holds only bits, and each instruction says how they are read.
using pred = bool;
using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s8 = int8_t;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;
using f32 = float;

INLINE f32 from_bits(u32 bits) { return __builtin_bit_cast(f32, bits); }
INLINE u32 to_bits(f32 value) { return __builtin_bit_cast(u32, value); }

// Unlike C++'s operators, these ignore an operand that is NaN.
template <typename T> INLINE T minimum(T a, T b) { return a < b || b != b ? a : b; }
template <typename T> INLINE T maximum(T a, T b) { return a > b || b != b ? a : b; }

// A conversion to an integer saturates, and turns NaN into 0.
template <typename T> INLINE T saturated(f32 value) {
  constexpr bool is_signed = T(-1) < 0;
  constexpr s64 highest = (s64(1) << (8 * sizeof(T) - is_signed)) - 1;
  constexpr s64 lowest = is_signed ? -highest - 1 : 0;
  return value != value ? 0 : value >= highest ? highest : value <= lowest ? lowest : T(value);
}

// The PTX manual allows its approximate instructions an error of one or two units in the last place.
constexpr int MAX_ERROR_ULP = 2;

// Adds such an error. It depends only on the value, so a kernel stays repeatable, as on a GPU.
INLINE f32 perturbed(f32 value) {
  const u32 bits = to_bits(value), exponent = bits >> 23 & 0xff;
  if (exponent <= 1 || exponent >= 0xfe) return value;  // zero, infinity, NaN, or next to them
  const u32 hash = bits * 0x9e3779b1 >> 16;
  return from_bits(bits + hash % (2 * MAX_ERROR_ULP + 1) - MAX_ERROR_ULP);
}

constexpr int MAX_THREADS = 1024;
constexpr int MAX_SHARED_BYTES = 48 * 1024;
// Not a power of two, so that the fibres' stacks spread over the cache.
constexpr int STACK_BYTES = 32768 + 448;
constexpr int SEVERAL_THREADS = -1;

struct Index { u32 x, y; };
struct Buffer { u64 start, bytes; };

// Has the same layout as `_Launch` in ptx.py.
struct Launch {
  Index grid, block;
  u64 shared_bytes;
  const u8* const* parameters;
  const Buffer* buffers;
  u64 buffer_count;
  u64 instructions;  // executed, summed over all threads
};

// Who last used a word of shared memory. A phase is the time between two barriers.
struct WordUse { int written_in_phase, read_in_phase, writer, reader; };

static Launch launch;
static Index tid, ctaid, ntid, nctaid;  // PTX's special registers
static const char* fault;
static int thread, phase, first_phase_of_block;
alignas(16) static u8 shared_memory[MAX_SHARED_BYTES];
static WordUse word_uses[MAX_SHARED_BYTES / 4];

static void* scheduler[5];  // buffers of __builtin_setjmp
static void* fibres[MAX_THREADS][5];
static int fibre_count;
static bool has_finished[MAX_THREADS];
static int barrier_reached[MAX_THREADS];
alignas(16) static char stacks[MAX_THREADS][STACK_BYTES];

static void kernel();

NOT_INLINE __attribute__((noreturn)) void jump(void** to) { __builtin_longjmp(to, 1); }

NOT_INLINE void switch_fibre(void** from, void** to) {
  if (!__builtin_setjmp(from)) jump(to);
}

NOT_INLINE __attribute__((noreturn)) void fail(const char* why) {
  fault = why;
  jump(scheduler);
}

// `place` tells the kernel's barriers apart.
NOT_INLINE void barrier(int place) {
  barrier_reached[thread] = place;
  switch_fibre(fibres[thread], scheduler);
}

NOT_INLINE u8* global_address(u64 address, u64 bytes, bool) {
  if (address & (bytes - 1)) fail("misaligned access");
  for (u64 i = 0; i < launch.buffer_count; ++i) {
    const Buffer& buffer = launch.buffers[i];
    const u64 offset = address - buffer.start;
    if (offset < buffer.bytes && offset + bytes <= buffer.bytes) return (u8*)address;
  }
  fail("access out of bounds");
}

NOT_INLINE u8* shared_address(u32 address, u64 bytes, bool is_write) {
  if (address & (bytes - 1)) fail("misaligned access");
  if (address + bytes > launch.shared_bytes) fail("access out of bounds");
  for (u64 i = address / 4; i < (address + bytes + 3) / 4; ++i) {
    WordUse& use = word_uses[i];
    const bool others_wrote = use.written_in_phase == phase && use.writer != thread;
    const bool others_read = use.read_in_phase == phase && use.reader != thread;
    if (others_wrote || (is_write && others_read)) fail("race on shared memory");
    if (is_write) {
      use.written_in_phase = phase, use.writer = thread;
    } else {
      if (use.written_in_phase < first_phase_of_block) fail("read of unwritten shared memory");
      use.read_in_phase = phase, use.reader = others_read ? SEVERAL_THREADS : thread;
    }
  }
  return shared_memory + address;
}

INLINE const u8* param_address(u64 address, u64, bool) { return (const u8*)address; }

NOT_INLINE void fibre_main() {
  for (;;) {
    barrier(0);
    kernel();
    has_finished[thread] = true;
  }
}

// ucontext only gives a fibre its stack, since each of its own switches costs a system call.
NOT_INLINE void create_fibre() {
  static ucontext_t context;
  thread = fibre_count++;
  getcontext(&context);
  context.uc_stack.ss_sp = stacks[thread], context.uc_stack.ss_size = STACK_BYTES;
  makecontext(&context, fibre_main, 0);
  if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

NOT_INLINE void run_block(int threads) {
  __builtin_memset(has_finished, 0, threads);
  first_phase_of_block = phase + 1;
  do {
    ++phase;
    for (thread = 0; thread < threads && !fault; ++thread) {
      tid = {thread % ntid.x, thread / ntid.x};
      switch_fibre(scheduler, fibres[thread]);
      if (!fault && barrier_reached[thread] != barrier_reached[0]) {
        fault = "a barrier that some threads skip";
      }
    }
  } while (!fault && !has_finished[0]);
}

// The kernels are compiled to flush subnormal numbers to zero.
struct FlushToZero {
#ifdef __x86_64__
  static constexpr u32 INPUTS_AND_RESULTS = 0x8040;
  const u32 before = __builtin_ia32_stmxcsr();
  FlushToZero() { __builtin_ia32_ldmxcsr(before | INPUTS_AND_RESULTS); }
  ~FlushToZero() { __builtin_ia32_ldmxcsr(before); }
#endif
};

// Returns the fault, or null.
extern "C" const char* run(Launch* given) {
  launch = *given;
  ntid = launch.block, nctaid = launch.grid;
  const int threads = ntid.x * ntid.y;
  if (threads > MAX_THREADS || launch.shared_bytes > MAX_SHARED_BYTES) return "launch too large";
  if (fault) fibre_count = 0, fault = nullptr;  // a fault leaves the fibres inside the kernel
  while (fibre_count < threads) create_fibre();
  FlushToZero flush;
  for (ctaid.y = 0; ctaid.y < nctaid.y; ++ctaid.y) {
    for (ctaid.x = 0; ctaid.x < nctaid.x && !fault; ++ctaid.x) run_block(threads);
  }
  given->instructions = launch.instructions;
  return fault;
}
