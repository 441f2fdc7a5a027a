// The depth's standard deviation, and smoothing, as in corrections/sigma.py.

// Writes the part of the deviation that is noise, and the whole, in metres. `multipath_error` is
// read only if `is_corrected`. The floats after it are what sigma.py's functions return.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
find_sigma(const float* __restrict__ depth, const float* __restrict__ vote_confidence,
           const float* __restrict__ amplitudes, const float* __restrict__ amplitude_sigma,
           const float* __restrict__ ir, const float* __restrict__ pooled,
           const float* __restrict__ multipath_error, const float* __restrict__ rays,
           const Constants c, const int is_corrected, const float unfiltered_sigma,
           const float metres_per_noise, const float base_sigma, const float doubt_sigma,
           float* __restrict__ noise, float* __restrict__ total) {
  const int at = pixel_y() * WIDTH + pixel_x();
  const float predicted = (c.filter == NO_FILTER ? 1 : FILTERED_SHARE) * unfiltered_sigma;
  const float sigma = c.measured ? amplitude_sigma[at] : predicted;
  const float amplitude = fmaxf(c.measured ? amplitudes[at] : ir[at] / IR_SCALE, MIN_AMPLITUDE);
  const float reduction = square(unfiltered_sigma / sigma) / FIRST_PASS_REDUCTION;
  const float filtered = square(sigma) * sqrtf(sqrtf(fmaxf(reduction, 1)));
  const float shot = amplitude * (SHOT_VARIANCE + BRIGHT_VARIANCE * amplitude);
  const float most = MAX_VARIANCE_RATIO * square(FILTERED_SHARE * unfiltered_sigma);
  const float variance = fmaxf(fminf(filtered, most), (1 + shot) * fminf(filtered, READ_VARIANCE));
  const float own =
      metres_per_noise * sqrtf(variance) / (amplitude * rays[RAY_LENGTH * PIXELS + at]);
  noise[at] = own;

  const float vote = vote_confidence[at];
  const float shortfall = 1 - (vote + fmaxf(pooled_confidence(pooled, c), vote)) / 2;
  const float correction = is_corrected ? CORRECTION_SIGMA_SHARE * multipath_error[at] : 0;
  const float sum =
      square(own) + square(base_sigma) + square(doubt_sigma * shortfall) + square(correction);
  total[at] = depth[at] == depth[at] ? sqrtf(sum) : NOT_A_NUMBER;
}

// One pass, over the pairs of neighbours `step` pixels away. The result is kept within the limits.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
smooth_depth(const float* __restrict__ depth, const float* __restrict__ noise, const int step,
             const float min_depth, const float max_depth, float* __restrict__ out) {
  const int at = pixel_y() * WIDTH + pixel_x();
  const float inverse = 1 / depth[at];
  const float tolerance = SMOOTHING_SIGMAS * noise[at] * square(inverse);
  const float strength = square(noise[at]) / (square(noise[at]) + square(SMOOTH_ENOUGH_M));
  const int rows[] = {0, 1, 1, 1}, columns[] = {1, 0, 1, -1};  // `DIRECTIONS`
  float shift = 0, weights = 1;
#pragma unroll
  for (int direction = 0; direction < 4; ++direction) {
    const int dy = rows[direction] * step, dx = columns[direction] * step;
    const float pair = 1 / depth[flat_neighbour(dy, dx)] + 1 / depth[flat_neighbour(-dy, -dx)];
    const float difference = pair / 2 - inverse;
    // A pair counts as two pixels.
    const float weight = 2 * strength * (1 - square(difference / tolerance));
    if (weight > 0) shift += weight * difference, weights += weight;
  }
  const float smoothed = clamp(1 / (inverse + shift / weights), min_depth, max_depth);
  out[at] = inverse == inverse ? smoothed : NOT_A_NUMBER;
}
