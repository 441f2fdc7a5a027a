// Each pixel's noise and motion, from the samples' sums.

// Stores two differences of what the sensor's own sums leave over, `size` apart and whitened.
// Returns the variance that means nothing.
__device__ __forceinline__ float store_sums(const unsigned short* packet, int x, int y,
                                            const Constants& c, float* sums, int size) {
  float left[3], powers = 0;
  bool sound = measures(x, y);
#pragma unroll
  for (int m = 0; m < 3; ++m) {
    const Steps raw = steps(packet, c, m, x, y);
    const float power = square(raw.i) + square(raw.q);
    const float turn = 4 * square(raw.i) / (power + BLANK_VARIANCE);
    left[m] = raw.sum - c.sum_model[TERMS * m] - c.sum_model[TERMS * m + 1] * sqrtf(power) -
              c.sum_model[TERMS * m + 2] * raw.i * (turn - 3) -
              c.sum_model[TERMS * m + 3] * raw.q * (turn - 1);
    powers += power;
    sound &= raw.sound;
  }
  const float whitening = sound ? c.sum_whitening : 0;
  sums[0] = (left[0] - left[2]) * 0.707106781f * whitening;
  sums[size] = (left[0] + left[2] - 2 * left[1]) * 0.408248290f * whitening;
  return c.harmonic2 * powers / square(c.noise);
}

__device__ __forceinline__ float energy(const float* sums, int size) {
  return (square(sums[0]) + square(sums[size])) / 2;
}

// The variance that the difference from the pixel `step` further on implies.
__device__ __forceinline__ float difference(const float* sums, int size, int step) {
  return (square(sums[0] - sums[step]) + square(sums[size] - sums[size + step])) / 4;
}

// The windows' reach, and beyond it the pixel to the right and the one two rows up.
#define SUMS_WIDTH (TILE_WIDTH + 2 * NOISE_REACH + 1)
#define SUMS_PIXELS (SUMS_WIDTH * (TILE_HEIGHT + 2 * ROW_REACH + 2))

// Shared: four planes. `disturbance` gets (noise, motion), both as whitened variances.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
read_sums(const unsigned short* __restrict__ packet, const Constants c,
          float2* __restrict__ disturbance) {
  float* differing = shared + 2 * SUMS_PIXELS;
  float* excess = shared + 3 * SUMS_PIXELS;
  const int left = (int)blockIdx.x * TILE_WIDTH - NOISE_REACH;
  const int top = (int)blockIdx.y * TILE_HEIGHT - ROW_REACH - 2;
  for (int at = tile_thread(); at < SUMS_PIXELS; at += TILE_THREADS) {
    const int x = left + at % SUMS_WIDTH, y = top + at / SUMS_WIDTH;
    excess[at] = store_sums(packet, x, y, c, shared + at, SUMS_PIXELS);
  }
  __syncthreads();
  for (int at = 2 * SUMS_WIDTH + tile_thread(); at < SUMS_PIXELS - 1; at += TILE_THREADS) {
    const float* sums = shared + at;
    const float harmonic = excess[at];
    const float lesser =
        fminf(difference(sums, SUMS_PIXELS, 1), difference(sums, SUMS_PIXELS, -2 * SUMS_WIDTH));
    const float near = fmaxf(energy(sums + 1, SUMS_PIXELS), energy(sums - 2 * SUMS_WIDTH, SUMS_PIXELS));
    const float most = LONE_FACTOR * (1 + near);
    differing[at] = clamp(lesser / LESSER_SHARE - harmonic, 0, fminf(most, MAX_VARIANCE));
    excess[at] = fminf(energy(sums, SUMS_PIXELS), most) - harmonic;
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
  disturbance[pixel_y() * WIDTH + pixel_x()] =
      make_float2(1 + fmaxf(noise - NOISE_MARGIN, 0),
                  c.motion_weight * fmaxf(local - MOTION_MARGIN * fmaxf(noise, 1), 0));
}
