// The frame's noise and foreign light, and each pixel's noise and motion, from the samples' sums.

enum Segment { PHASOR_NOISE, ACROSS, ENERGY, HARMONIC, SEGMENT_KINDS };

// Stores a pixel's three sums, `size` apart, and returns the power of harmonic to allow for.
__device__ __forceinline__ float store_sums(const unsigned short* packet, int x, int y, float scale,
                                            const Constants& c, float* sums, int size) {
  float powers = 0;
#pragma unroll
  for (int m = 0; m < 3; ++m) {
    const Steps raw = steps(packet, m, x, y);
    sums[m * size] = raw.sum * scale;
    powers += square(raw.i) + square(raw.q);
  }
  return c.harmonic2 * powers * square(scale);
}

__device__ __forceinline__ float energy(const float* sums, int size) {
  return (square(sums[0]) + square(sums[size]) + square(sums[2 * size])) / 3;
}

// The variance that the difference from the pixel `step` further on implies.
__device__ __forceinline__ float difference(const float* sums, int size, int step) {
  float total = 0;
#pragma unroll
  for (int m = 0; m < 3; ++m) total += square(sums[m * size] - sums[m * size + step]);
  return total / 6;
}

// A block a segment, a thread a pixel. Shared: nine floats a thread.
extern "C" __global__ void noise_segments(const unsigned short* __restrict__ packet,
                                          const float* __restrict__ rotations, const Constants c,
                                          float* __restrict__ segments) {
  const int i = threadIdx.x, size = NOISE_SEGMENT + 1;
  const int x = 1 + blockIdx.x * NOISE_SEGMENT + i, y = blockIdx.y * NOISE_ROW_STEP;
  float* found = shared + i;
  float* real = found + SEGMENT_KINDS * size;
  float* sums = real + 2 * size;
  float a, b;
  phasor(packet, rotations, 1, x, y, a, b);
  real[0] = a;
  real[size] = b;
  found[HARMONIC * size] = store_sums(packet, x, y, 1, c, sums, size);
  __syncthreads();
  if (i < NOISE_SEGMENT) {
    const float p = real[1], q = real[size + 1];
    found[PHASOR_NOISE * size] =
        2 * square(b * p - a * q) / (square(a + p) + square(b + q) + BLANK_VARIANCE);
    found[ACROSS * size] = difference(sums, size, 1);
    found[ENERGY * size] = energy(sums, size);
  }
  __syncthreads();
  if (i < SEGMENT_KINDS) {
    float sum = 0;
    for (int j = 0; j < NOISE_SEGMENT; ++j) sum += shared[i * size + j];
    segments[(i * gridDim.y + blockIdx.y) * gridDim.x + blockIdx.x] = sum / NOISE_SEGMENT;
  }
}

// Of the values that the block's threads offer; 0 if fewer than `least` do.
__device__ __forceinline__ float quantile(float own, bool offered, int percent, int least) {
  const int i = threadIdx.x;
  float* result = shared + blockDim.x;
  __syncthreads();
  shared[i] = offered ? own : INFINITE;
  if (i == 0) *result = 0;
  __syncthreads();
  int count = 0, below = 0;
  for (int j = 0; j < (int)blockDim.x; ++j) {
    const float other = shared[j];
    count += other < INFINITE;
    below += other < own || (other == own && j < i);
  }
  if (offered && count >= least && below == percent * count / 100) *result = own;
  __syncthreads();
  return *result;
}

// One block, a thread a segment. Shared: a float a thread, and one more.
extern "C" __global__ void noise_level(const float* __restrict__ segments, const Constants c,
                                       float* __restrict__ levels) {
  const float* own = segments + threadIdx.x;
  const float spread = own[PHASOR_NOISE * blockDim.x], across = own[ACROSS * blockDim.x];
  const float harmonic = own[HARMONIC * blockDim.x];
  const float excess = own[ENERGY * blockDim.x] - harmonic - (1 + FOREIGN_MARGIN) * across;
  const bool sound = across > BLANK_VARIANCE;
  const float variance = quantile(spread, spread > BLANK_VARIANCE, NOISE_PERCENTILE, 1);
  const float quiet = quantile(across, sound, NOISE_PERCENTILE, 1);
  const float foreign =
      quantile(excess, sound && 2 * harmonic < quiet, FOREIGN_PERCENTILE, FOREIGN_LEAST_SEGMENTS);
  if (threadIdx.x == 0) {
    const float measured = sqrtf(variance / NOISE_QUANTILE_OF_UNIT);
    const float noise = fmaxf(c.sensor_noise > 0 ? c.sensor_noise : measured, MIN_NOISE);
    levels[NOISE] = noise;
    levels[QUIET] = quiet / square(noise);
    levels[FOREIGN] = c.foreign_weight * fmaxf(foreign, 0) / square(noise);
  }
}

// The windows' reach, and beyond it the pixel to the right and the one two rows up.
#define SUMS_WIDTH (TILE_WIDTH + 2 * NOISE_REACH + 1)
#define SUMS_PIXELS (SUMS_WIDTH * (TILE_HEIGHT + 2 * ROW_REACH + 2))

// Shared: five planes. `disturbance` gets (noise, motion), both as whitened variances.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
read_sums(const unsigned short* __restrict__ packet, const float* __restrict__ levels,
          const Constants c, float2* __restrict__ disturbance) {
  float* differing = shared + 3 * SUMS_PIXELS;
  float* excess = shared + 4 * SUMS_PIXELS;
  const int left = (int)blockIdx.x * TILE_WIDTH - NOISE_REACH;
  const int top = (int)blockIdx.y * TILE_HEIGHT - ROW_REACH - 2;
  const float whitening = 1 / levels[NOISE];
  for (int at = tile_thread(); at < SUMS_PIXELS; at += TILE_THREADS) {
    const int x = left + at % SUMS_WIDTH, y = top + at / SUMS_WIDTH;
    excess[at] = store_sums(packet, x, y, whitening, c, shared + at, SUMS_PIXELS);
  }
  __syncthreads();
  for (int at = 2 * SUMS_WIDTH + tile_thread(); at < SUMS_PIXELS - 1; at += TILE_THREADS) {
    const float* sums = shared + at;
    const float harmonic = excess[at];
    const float lesser =
        fminf(difference(sums, SUMS_PIXELS, 1), difference(sums, SUMS_PIXELS, -2 * SUMS_WIDTH));
    differing[at] = clamp(lesser / LESSER_SHARE - harmonic, 0, MAX_VARIANCE);
    excess[at] = energy(sums, SUMS_PIXELS) - harmonic;
  }
  __syncthreads();
  const int centre = (pixel_y() - top) * SUMS_WIDTH + pixel_x() - left;
  float noise = 0, local = 0;
  for (int dy = -ROW_REACH; dy <= ROW_REACH; ++dy) {
#pragma unroll
    for (int dx = -NOISE_REACH; dx <= NOISE_REACH; ++dx) {
      noise += differing[centre + dy * SUMS_WIDTH + dx];
      if (abs(dx) <= MOTION_REACH) local += excess[centre + dy * SUMS_WIDTH + dx];
    }
  }
  noise /= (2 * ROW_REACH + 1) * (2 * NOISE_REACH + 1);
  local /= (2 * ROW_REACH + 1) * (2 * MOTION_REACH + 1);
  const float quiet = levels[QUIET];
  disturbance[pixel_y() * WIDTH + pixel_x()] =
      make_float2(1 + fmaxf(noise - NOISE_MARGIN * quiet, 0),
                  c.motion_weight * fmaxf(local - MOTION_MARGIN * fmaxf(noise, quiet), 0));
}
