// Estimates each pixel's noise and motion from its sum residuals, as method/sums.py does.

// Stores the two whitened contrasts of a pixel's sum residuals in sums[0] and sums[size].
// Returns the allowance: the variance that harmonics outside the model may cause.
__device__ __forceinline__ float store_sums(const float* samples, int x, int y,
                                            const Constants& c, float* sums, int size) {
  float residuals[FREQUENCIES], powers = 0;
  bool valid = has_measurement(x, y);
#pragma unroll
  for (int m = 0; m < FREQUENCIES; ++m) {
    const RawPhasor raw = raw_phasor(samples, c, m, x, y);
    const float power = square(raw.i) + square(raw.q);
    // The third harmonic follows from the triple-angle formulas.
    const float four_cos_squared = 4 * square(raw.i) / (power + BLANK_VARIANCE);
    const int model = MODEL_TERMS * m;
    residuals[m] = raw.sum - c.sum_model[model + TERM_BLACK_LEVEL] -
                   c.sum_model[model + TERM_LEAK] * sqrtf(power) -
                   c.sum_model[model + TERM_HARMONIC_REAL] * raw.i * (four_cos_squared - 3) -
                   c.sum_model[model + TERM_HARMONIC_IMAGINARY] * raw.q * (four_cos_squared - 1);
    powers += power;
    valid &= raw.valid;
  }
  const float whitening = valid ? c.sum_whitening : 0;
  sums[0] = (residuals[MHZ_80] - residuals[MHZ_120]) * INVERSE_SQRT_2 * whitening;
  sums[size] =
      (residuals[MHZ_80] + residuals[MHZ_120] - 2 * residuals[MHZ_16]) * INVERSE_SQRT_6 * whitening;
  return c.harmonic_allowance * powers / square(c.noise);
}

__device__ __forceinline__ float energy(const float* sums, int size) {
  return (square(sums[0]) + square(sums[size])) / 2;
}

// Estimates the variance from the difference to the pixel `step` elements away.
__device__ __forceinline__ float difference(const float* sums, int size, int step) {
  return (square(sums[0] - sums[step]) + square(sums[size] - sums[size + step])) / 4;
}

// Writes each pixel's whitened variances due to noise (x) and motion (y) to `disturbance`.
// Shared memory has four planes of SUMS_PIXELS: the two contrasts, `pixel_noise` and `excess`.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
measure_disturbance(const float* __restrict__ samples, const Constants c,
                    float2* __restrict__ disturbance) {
  float* pixel_noise = shared + 2 * SUMS_PIXELS;
  float* excess = shared + 3 * SUMS_PIXELS;
  const int left = (int)blockIdx.x * TILE_WIDTH - NOISE_RADIUS_COLUMNS;
  const int top = (int)blockIdx.y * TILE_HEIGHT - WINDOW_RADIUS_ROWS - SAME_SIGN_ROWS;
  const int up = -SAME_SIGN_ROWS * SUMS_WIDTH;  // the step to the pixel that is compared with
  for (int at = tile_thread(); at < SUMS_PIXELS; at += TILE_THREADS) {
    const int x = left + at % SUMS_WIDTH, y = top + at / SUMS_WIDTH;
    excess[at] = store_sums(samples, x, y, c, shared + at, SUMS_PIXELS);  // for now, the allowance
  }
  __syncthreads();
  for (int at = tile_thread() - up; at < SUMS_PIXELS - 1; at += TILE_THREADS) {
    const float* sums = shared + at;
    const float allowance = excess[at];
    const float lesser = fminf(difference(sums, SUMS_PIXELS, 1), difference(sums, SUMS_PIXELS, up));
    const float neighbours = fmaxf(energy(sums + 1, SUMS_PIXELS), energy(sums + up, SUMS_PIXELS));
    const float limit = MAX_NEIGHBOUR_RATIO * (1 + neighbours);
    pixel_noise[at] =
        clamp(lesser / MIN_OF_TWO_BIAS - allowance, 0, fminf(limit, MAX_NOISE_VARIANCE));
    excess[at] = fminf(energy(sums, SUMS_PIXELS), limit) - allowance;
  }
  __syncthreads();
  const int centre = (pixel_y() - top) * SUMS_WIDTH + pixel_x() - left;
  float noise = 0, mean_excess = 0;
  for (int dy = -WINDOW_RADIUS_ROWS; dy <= WINDOW_RADIUS_ROWS; ++dy) {
#pragma unroll
    for (int dx = -NOISE_RADIUS_COLUMNS; dx <= NOISE_RADIUS_COLUMNS; ++dx) {
      noise += pixel_noise[centre + dy * SUMS_WIDTH + dx];
      if (abs(dx) <= MOTION_RADIUS_COLUMNS) mean_excess += excess[centre + dy * SUMS_WIDTH + dx];
    }
  }
  noise /= (2 * WINDOW_RADIUS_ROWS + 1) * (2 * NOISE_RADIUS_COLUMNS + 1);
  mean_excess /= (2 * WINDOW_RADIUS_ROWS + 1) * (2 * MOTION_RADIUS_COLUMNS + 1);
  disturbance[pixel_y() * WIDTH + pixel_x()] =
      make_float2(1 + fmaxf(noise - NOISE_MARGIN, 0),
                  c.motion_weight * fmaxf(mean_excess - MOTION_MARGIN * fmaxf(noise, 1), 0));
}
