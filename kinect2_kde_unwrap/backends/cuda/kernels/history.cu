// Evidence across frames. `history` holds seven planes, in counts; a variance of 0 is no past.
// An eighth marks the pixels where the last frame differed from it.

// One block, a thread a segment. Shared: a float a thread.
extern "C" __global__ void find_moving(const float* __restrict__ history, float* __restrict__ moving) {
  const int across = (WIDTH - 3) / MOVING_SEGMENT, i = threadIdx.x;
  const int first = i / across * ROW_STEP * WIDTH + 1 + i % across * MOVING_SEGMENT;
  float changed = 0;
  for (int step = 0; step < MOVING_SEGMENT; ++step) changed += history[7 * PIXELS + first + step];
  shared[i] = changed > 0;
  __syncthreads();
  if (i == 0) {
    float count = 0;
    for (int j = 0; j < (int)blockDim.x; ++j) count += shared[j];
    *moving = count > MOVING_SHARE * blockDim.x;
  }
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
forget(const int always, const float* __restrict__ moving, float* __restrict__ history) {
  if (always || *moving > 0) {
    store_pixel(history, PIXELS, pixel_y() * WIDTH + pixel_x(), Pixel{{0, 0, 0, 0, 0, 0}, 0});
  }
}

// This frame's whitened phasors. Returns false if the pixel has none.
__device__ __forceinline__ bool fresh_pixel(const unsigned short* packet, const float* rotations,
                                            const Constants& c, Pixel& pixel) {
  bool sound = measures(pixel_x(), pixel_y());
#pragma unroll
  for (int m = 0; m < 3; ++m) {
    float real, imaginary;
    sound &= phasor(packet, rotations, c, m, pixel_x(), pixel_y(), real, imaginary);
    pixel.part[2 * m] = real / c.noise, pixel.part[2 * m + 1] = imaginary / c.noise;
  }
  return sound;
}

// `changes` gets each component's change, and in place of a variance their power. Without the
// second bound, older architectures spill a register to fit more blocks.
extern "C" __global__ void __launch_bounds__(TILE_THREADS, 4)
find_changes(const unsigned short* __restrict__ packet, const float* __restrict__ rotations,
             const Constants c, const float* __restrict__ history,
             float* __restrict__ changes) {
  const int at = pixel_y() * WIDTH + pixel_x();
  const float noise = c.noise;
  Pixel pixel, change = load_pixel(history, PIXELS, at);
  const bool known = fresh_pixel(packet, rotations, c, pixel) && change.variance > 0;
  const float spread = (1 + change.variance / square(noise)) * (1 + SHOT_SHARE * sqrtf(power(pixel)));
  const float scale = known ? rsqrtf(spread) : 0;
#pragma unroll
  for (int p = 0; p < 6; ++p) change.part[p] = (change.part[p] / noise - pixel.part[p]) * scale;
  change.variance = power(change);
  store_pixel(changes, PIXELS, at, change);
}

#define CHANGE_REACH (CHANGE_SIDE + ROW_REACH)
#define COLUMNS_WIDTH (TILE_WIDTH + 2 * CHANGE_REACH)
#define COLUMNS_PIXELS (COLUMNS_WIDTH * TILE_HEIGHT)

// Shared: six planes of sums down the columns.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
take_in_history(const unsigned short* __restrict__ packet, const float* __restrict__ rotations,
                const Constants c, const float2* __restrict__ disturbance,
                const float* __restrict__ changes, float* __restrict__ history) {
  const int x = pixel_x(), y = pixel_y(), at = y * WIDTH + x;
  for (int column = threadIdx.x; column < COLUMNS_WIDTH; column += TILE_WIDTH) {
    const int near_x = (int)blockIdx.x * TILE_WIDTH + column - CHANGE_REACH;
    for (int p = 0; p < 6; ++p) {
      float total = 0;
#pragma unroll
      for (int near_y = y - ROW_REACH; near_y <= y + ROW_REACH; ++near_y) {
        if (measures(near_x, near_y)) total += changes[p * PIXELS + near_y * WIDTH + near_x];
      }
      shared[p * COLUMNS_PIXELS + threadIdx.y * COLUMNS_WIDTH + column] = total;
    }
  }
  __syncthreads();
  float near = 0, wide = 0;
  for (int p = 0; p < 6; ++p) {
    const float* own = shared + p * COLUMNS_PIXELS + threadIdx.y * COLUMNS_WIDTH + threadIdx.x + CHANGE_REACH;
    float middle = 0, sides = 0;
#pragma unroll
    for (int dx = -ROW_REACH; dx <= ROW_REACH; ++dx) {
      middle += own[dx];
      if (x >= CHANGE_SIDE) sides += own[dx - CHANGE_SIDE];
      if (x + CHANGE_SIDE < WIDTH) sides += own[dx + CHANGE_SIDE];
    }
    near += square(middle), wide += square(middle + sides);
  }
  const float change = fmaxf(changes[6 * PIXELS + at], fmaxf(near, wide / 3) / square(CHANGE_SIDE));

  const float noise = c.noise, variance = disturbance[at].x;
  Pixel pixel, past = load_pixel(history, PIXELS, at);
  const float to_counts = fresh_pixel(packet, rotations, c, pixel) ? noise : 0;
  const float past_variance = past.variance / square(noise);
  const bool known = past_variance > 0 && to_counts > 0;
  const bool agrees = known && change < CHANGE_LIMIT * variance;
  history[7 * PIXELS + at] = known && !agrees;
  const float share = agrees ? fminf(variance / (variance + past_variance), c.past_share) : 0;
#pragma unroll
  for (int p = 0; p < 6; ++p) {
    past.part[p] = ((1 - share) * pixel.part[p] + share * past.part[p] / noise) * to_counts;
  }
  past.variance = (square(1 - share) * variance + square(share) * past_variance) * square(to_counts);
  store_pixel(history, PIXELS, at, past);
}
