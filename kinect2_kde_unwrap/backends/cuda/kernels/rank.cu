// From filtered phasors to each pixel's hypotheses and their weights.

__device__ __forceinline__ float phase_turns(float real, float imaginary) {
  if (real == 0 && imaginary == 0) return 0;
  const float turns = atan2f(imaginary, real) / TWO_PI;
  return turns < 0 ? turns + 1 : turns;
}

__device__ __forceinline__ float phase_variance(float amplitude, int m, const Constants& c) {
  const float q = fabsf(c.noise_g0[m] + amplitude * (c.noise_g1[m] + amplitude * c.noise_g2[m]));
  const float sigma = q > 1 ? asinf(1 / q) : fminf(c.noise_gamma[m] / amplitude, c.noise_limit);
  return square(fmaxf(sigma, c.min_phase_noise));
}

// Applies the adaptive filter's last pass on the way, unless `step` is 0.
// `ballots` gets (range, weight) a hypothesis; `evidence` gets (own signal, least amplitude).
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
rank(const float* __restrict__ planes, const int step, const float* __restrict__ noise,
     const Constants c, float2* __restrict__ ballots, float2* __restrict__ evidence) {
  const int x = pixel_x(), y = pixel_y(), at = y * WIDTH + x;
  const Pixel pixel = step ? adaptive_cross(planes, x, y, step, c) : load_pixel(planes, PIXELS, at);
  const bool whitened = c.filter == ADAPTIVE;
  const float sigma = whitened ? *noise : 0;

  float amplitudes = 0, variances = 0, wrapped[3];
#pragma unroll
  for (int m = 0; m < 3; ++m) {
    const float real = pixel.part[2 * m], imaginary = pixel.part[2 * m + 1];
    const float amplitude = sqrtf(square(real) + square(imaginary)) * (whitened ? sigma * gain(m) : 1);
    amplitudes += amplitude;
    if (!c.measured) variances += phase_variance(amplitude, m, c);
    wrapped[m] = phase_turns(real, imaginary) * (m == 0 ? WRAP_0 : m == 1 ? WRAP_1 : WRAP_2);
  }
  float signal = amplitudes < c.saturation_amplitude, cost_log2 = c.unwrapping_log2;
  if (c.measured) {
    const float snr = power(pixel) / pixel.variance + 1e-6f;
    signal *= square(snr) / (square(snr) + c.signal_snr2);
    cost_log2 *= snr / (WHITE_POWER + c.multipath_phase2 * snr);
    const float amplitude_sigma = sigma * sqrtf(pixel.variance / WHITE_POWER);
    evidence[at] = make_float2(signal, amplitude_sigma * (sqrtf(snr) - c.alias_margin));
  } else {
    evidence[at] = make_float2(whitened ? signal : 1, INFINITE);
    signal *= exp2f(variances * c.phase_log2);
  }

  const float u = c.u_80_16 * (wrapped[0] - wrapped[1]) + c.u_80_120 * (wrapped[0] - wrapped[2]);
  const float v = c.v_80_120 * (wrapped[0] - wrapped[2]);
  float costs[3] = {INFINITE, INFINITE, INFINITE}, offsets[3] = {0, 0, 0};
  for (int index = 0; index < c.table_size; ++index) {
    const float cost = square(u + c.table_u[index]) + square(v + c.table_v[index]);
    const float offset = c.table_range[index];
#pragma unroll
    for (int h = 2; h >= 0; --h) {
      if (cost < costs[h]) {
        if (h < 2) costs[h + 1] = costs[h], offsets[h + 1] = offsets[h];
        costs[h] = cost, offsets[h] = offset;
      }
    }
  }
  const float fused =
      c.fusion_m[0] * wrapped[0] + c.fusion_m[1] * wrapped[1] + c.fusion_m[2] * wrapped[2];
#pragma unroll
  for (int h = 0; h < 3; ++h) {
    if (h >= c.hypotheses) break;
    float range = fused + offsets[h];
    if (range < 0) range += MAX_RANGE_M;
    const float weight = range <= c.voting_range ? signal * exp2f(costs[h] * cost_log2) : 0;
    ballots[h * PIXELS + at] = make_float2(range, weight);
  }
}
