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

// The paper's search: the three hypotheses of least cost.
__device__ __forceinline__ void search(const float* turns, float cost_log2, const Constants& c,
                                       float* ranges, float* chances) {
  const float t80 = turns[0] * WRAP_0, t16 = turns[1] * WRAP_1, t120 = turns[2] * WRAP_2;
  const float u = c.u_80_16 * (t80 - t16) + c.u_80_120 * (t80 - t120);
  const float v = c.v_80_120 * (t80 - t120);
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
  const float fused = c.fusion_m[0] * t80 + c.fusion_m[1] * t16 + c.fusion_m[2] * t120;
#pragma unroll
  for (int h = 0; h < 3; ++h) {
    ranges[h] = fused + offsets[h];
    if (ranges[h] < 0) ranges[h] += MAX_RANGE_M;
    chances[h] = exp2f(costs[h] * cost_log2);
  }
}

// Applies the adaptive filter's last pass on the way, unless `step` is 0.
// `ballots` gets (range, weight) a hypothesis; `evidence` gets (own signal, least amplitude);
// `flags` gets what to blame if the pixel is rejected.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
rank(const float* __restrict__ planes, const int step,
     const float2* __restrict__ disturbance, const unsigned* __restrict__ table,
     const float* __restrict__ rays, const Constants c,
     float2* __restrict__ ballots, float2* __restrict__ evidence,
     unsigned char* __restrict__ flags) {
  const int x = pixel_x(), y = pixel_y(), at = y * WIDTH + x;
  const Pixel pixel = step ? adaptive_cross(planes, x, y, step, c) : load_pixel(planes, PIXELS, at);
  const bool whitened = c.filter == ADAPTIVE;
  const float sigma = whitened ? c.noise : 0;
  const float disturbed = c.measured ? disturbance[at].y + c.foreign : 0;

  float amplitudes[3], turns[3], variances = 0;
#pragma unroll
  for (int m = 0; m < 3; ++m) {
    const float real = pixel.part[2 * m], imaginary = pixel.part[2 * m + 1];
    amplitudes[m] = sqrtf(square(real) + square(imaginary)) * (whitened ? sigma * gain(m) : 1);
    if (!c.measured) variances += phase_variance(amplitudes[m], m, c);
    turns[m] = phase_turns(real, imaginary);
  }
  const float brightness = amplitudes[0] + amplitudes[1] + amplitudes[2];
  const bool voting = brightness < c.saturation_amplitude;
  float signal = voting, cost_log2 = c.unwrapping_log2, snr = 0;
  int cause;
  if (c.measured) {
    const float own_power = power(pixel), variance = pixel.variance + disturbed;
    const int culprit = c.foreign > 0 ? FLAG_FOREIGN_LIGHT : FLAG_MOTION;
    cause = disturbed > pixel.variance ? culprit : FLAG_MULTIPATH;
    if (own_power <= CLEAR_SNR * pixel.variance) cause = FLAG_WEAK;
    snr = own_power / variance + 1e-6f;
    signal *= square(snr) / (square(snr) + c.signal_snr2);
    cost_log2 *= snr / (WHITE_POWER + c.multipath_phase2 * snr);
    const float amplitude_sigma = sigma * sqrtf(variance / WHITE_POWER);
    evidence[at] = make_float2(signal, amplitude_sigma * (sqrtf(snr) - c.alias_margin));
  } else {
    evidence[at] = make_float2(whitened ? signal : 1, INFINITE);
    signal *= exp2f(variances * c.phase_log2);
    cause = signal > CLEAR_LIKELIHOOD ? FLAG_MULTIPATH : FLAG_WEAK;
  }
  flags[at] = voting ? cause : FLAG_SATURATED;

  float ranges[3] = {0, 0, 0}, chances[3] = {0, 0, 0};
  if (c.tabled) {
    const float white = 3 * WHITE_AMPLITUDE * c.max_albedo / square(square(rays[2 * PIXELS + at]));
    look_up(table, turns, amplitudes, snr, brightness / white, c, ranges, chances);
  } else {
    search(turns, cost_log2, c, ranges, chances);
  }
#pragma unroll
  for (int h = 0; h < 3; ++h) {
    if (h >= c.hypotheses) break;
    const float weight = ranges[h] <= c.voting_range ? signal * chances[h] : 0;
    ballots[h * PIXELS + at] = make_float2(ranges[h], weight);
  }
}
