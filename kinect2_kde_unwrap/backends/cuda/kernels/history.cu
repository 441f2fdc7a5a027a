// The temporal filter of method/history.py.
//
// `history` holds the planes of a Pixel, in counts. A variance of 0 means no history. A further
// plane, CHANGED_PLANE, marks the pixels that changed in the last frame.

// Sets `moving` if too many strips changed. It runs as one block, with one thread per strip.
// Shared memory has one float per thread.
extern "C" __global__ void detect_camera_motion(const float* __restrict__ history,
                                                float* __restrict__ moving) {
  const int i = threadIdx.x, y = i / STRIPS_PER_ROW * STRIP_ROW_STEP;
  const int first = CHANGED_PLANE * PIXELS + y * WIDTH + 1 + i % STRIPS_PER_ROW * CHANGE_STRIP_PX;
  float changed = 0;
  for (int step = 0; step < CHANGE_STRIP_PX; ++step) changed += history[first + step];
  shared[i] = changed > 0;
  __syncthreads();
  if (i == 0) {
    float count = 0;
    for (int j = 0; j < (int)blockDim.x; ++j) count += shared[j];
    *moving = count > MAX_CHANGED_STRIP_SHARE * blockDim.x;
  }
}

// Drops all history if `always` or `moving` is set.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
clear_history(const int always, const float* __restrict__ moving, float* __restrict__ history) {
  if (always || *moving > 0) {
    store_pixel(history, PIXELS, pixel_y() * WIDTH + pixel_x(), Pixel{{0, 0, 0, 0, 0, 0}, 0});
  }
}

// Computes this frame's whitened phasors. Returns false if the pixel has no valid measurement.
__device__ __forceinline__ bool whitened_pixel(const float* samples, const float* rotations,
                                            const Constants& c, Pixel& pixel) {
  bool valid = has_measurement(pixel_x(), pixel_y());
#pragma unroll
  for (int m = 0; m < FREQUENCIES; ++m) {
    float real, imaginary;
    valid &= phasor(samples, rotations, c, m, pixel_x(), pixel_y(), real, imaginary);
    pixel.component[2 * m] = real / c.noise;
    pixel.component[2 * m + 1] = imaginary / c.noise;
  }
  return valid;
}

// Writes each component's normalised change to `changes`, and their power to its variance plane.
// Without the second launch bound, older architectures spill a register to fit more blocks.
extern "C" __global__ void __launch_bounds__(TILE_THREADS, 4)
find_changes(const float* __restrict__ samples, const float* __restrict__ rotations,
             const Constants c, const float* __restrict__ history,
             float* __restrict__ changes) {
  const int at = pixel_y() * WIDTH + pixel_x();
  const float noise = c.noise;
  Pixel pixel, change = load_pixel(history, PIXELS, at);
  const bool has_history = whitened_pixel(samples, rotations, c, pixel) && change.variance > 0;
  const float change_variance =
      (1 + change.variance / square(noise)) * (1 + SHOT_NOISE_SHARE * sqrtf(power(pixel)));
  const float scale = has_history ? rsqrtf(change_variance) : 0;
#pragma unroll
  for (int p = 0; p < COMPONENTS; ++p) {
    change.component[p] = (change.component[p] / noise - pixel.component[p]) * scale;
  }
  change.variance = power(change);
  store_pixel(changes, PIXELS, at, change);
}

// Updates the running mean of each pixel, or restarts it where the pixel has changed.
// Shared memory has a plane of COLUMNS_PIXELS per component: the changes, summed vertically.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
blend_history(const float* __restrict__ samples, const float* __restrict__ rotations,
              const Constants c, const float2* __restrict__ disturbance,
              const float* __restrict__ changes, float* __restrict__ history) {
  const int x = pixel_x(), y = pixel_y(), at = y * WIDTH + x;
  for (int column = threadIdx.x; column < COLUMNS_WIDTH; column += TILE_WIDTH) {
    const int near_x = (int)blockIdx.x * TILE_WIDTH + column - BAND_RADIUS_COLUMNS;
    for (int p = 0; p < COMPONENTS; ++p) {
      float total = 0;
#pragma unroll
      for (int near_y = y - WINDOW_RADIUS_ROWS; near_y <= y + WINDOW_RADIUS_ROWS; ++near_y) {
        if (has_measurement(near_x, near_y)) total += changes[p * PIXELS + near_y * WIDTH + near_x];
      }
      shared[p * COLUMNS_PIXELS + threadIdx.y * COLUMNS_WIDTH + column] = total;
    }
  }
  __syncthreads();
  float window_power = 0, band_power = 0;
  for (int p = 0; p < COMPONENTS; ++p) {
    const float* own = shared + p * COLUMNS_PIXELS + threadIdx.y * COLUMNS_WIDTH + threadIdx.x +
                       BAND_RADIUS_COLUMNS;
    float middle = 0, sides = 0;
#pragma unroll
    for (int dx = -WINDOW_RADIUS_ROWS; dx <= WINDOW_RADIUS_ROWS; ++dx) {
      middle += own[dx];
      if (x >= CHANGE_WINDOW_PX) sides += own[dx - CHANGE_WINDOW_PX];
      if (x + CHANGE_WINDOW_PX < WIDTH) sides += own[dx + CHANGE_WINDOW_PX];
    }
    window_power += square(middle);
    band_power += square(middle + sides);
  }
  const float pooled =
      fmaxf(window_power, band_power / WINDOWS_PER_BAND) / square(CHANGE_WINDOW_PX);
  const float change = fmaxf(changes[VARIANCE_PLANE * PIXELS + at], pooled);

  const float noise = c.noise, variance = disturbance[at].x;
  Pixel pixel, past = load_pixel(history, PIXELS, at);
  const float to_counts = whitened_pixel(samples, rotations, c, pixel) ? noise : 0;
  const float past_variance = past.variance / square(noise);
  const bool has_history = past_variance > 0 && to_counts > 0;
  const bool unchanged = has_history && change < MAX_CHANGE_POWER * variance;
  history[CHANGED_PLANE * PIXELS + at] = has_history && !unchanged;
  const float weight =
      unchanged ? fminf(variance / (variance + past_variance), c.max_history_weight) : 0;
#pragma unroll
  for (int p = 0; p < COMPONENTS; ++p) {
    past.component[p] =
        ((1 - weight) * pixel.component[p] + weight * past.component[p] / noise) * to_counts;
  }
  past.variance =
      (square(1 - weight) * variance + square(weight) * past_variance) * square(to_counts);
  store_pixel(history, PIXELS, at, past);
}
