// Finds each filtered pixel's hypotheses and their weights.

// Equation 2, in turns from 0 to 1.
__device__ __forceinline__ float phase_turns(float real, float imaginary) {
  if (real == 0 && imaginary == 0) return 0;
  const float turns = atan2f(imaginary, real) / TWO_PI;
  return turns < 0 ? turns + 1 : turns;
}

// The square of `NoiseCurve.sigma` (equations 19 to 22).
__device__ __forceinline__ float phase_variance(float amplitude, int m, const Constants& c) {
  const float q = fabsf(c.noise_g0[m] + amplitude * (c.noise_g1[m] + amplitude * c.noise_g2[m]));
  const float sigma = q > 1 ? asinf(1 / q) : fminf(c.noise_gamma[m] / amplitude, c.noise_limit);
  return square(fmaxf(sigma, c.min_phase_noise));
}

// The paper's search (equations 10, 14 and 15). Writes the ranges and likelihoods of the candidates
// of least cost, best first. A cost is a squared distance in the plane (u, v).
__device__ __forceinline__ void search(const float* turns, float cost_log2, const Constants& c,
                                       float* ranges, float* probabilities) {
  const float t80 = turns[MHZ_80] * WRAP_80;
  const float t16 = turns[MHZ_16] * WRAP_16;
  const float t120 = turns[MHZ_120] * WRAP_120;
  const float u = c.u_80_16 * (t80 - t16) + c.u_80_120 * (t80 - t120);
  const float v = c.v_80_120 * (t80 - t120);
  float costs[MAX_HYPOTHESES] = {INFINITE, INFINITE, INFINITE};
  float offsets[MAX_HYPOTHESES] = {0, 0, 0};
  for (int index = 0; index < c.candidate_count; ++index) {
    const float cost = square(u + c.candidate_u[index]) + square(v + c.candidate_v[index]);
    const float offset = c.candidate_range_m[index];
#pragma unroll
    for (int h = MAX_HYPOTHESES - 1; h >= 0; --h) {  // insert into the sorted list
      if (cost < costs[h]) {
        if (h < MAX_HYPOTHESES - 1) costs[h + 1] = costs[h], offsets[h + 1] = offsets[h];
        costs[h] = cost, offsets[h] = offset;
      }
    }
  }
  const float fused =
      c.fusion_m[MHZ_80] * t80 + c.fusion_m[MHZ_16] * t16 + c.fusion_m[MHZ_120] * t120;
#pragma unroll
  for (int h = 0; h < MAX_HYPOTHESES; ++h) {
    ranges[h] = fused + offsets[h];
    if (ranges[h] < 0) ranges[h] += MAX_RANGE_M;
    probabilities[h] = exp2f(costs[h] * cost_log2);
  }
}

// Applies the adaptive filter's last pass, unless `step` is 0, and finds each pixel's hypotheses.
// `hypotheses` gets one plane per hypothesis, with the range in metres (x) and the weight (y).
// `signals` gets a factor on the confidence. `flags` gets the flag that the pixel will have if it is rejected.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
rank(const float* __restrict__ planes, const int step,
     const float2* __restrict__ disturbance, const unsigned* __restrict__ table,
     const float* __restrict__ rays, const Constants c,
     float2* __restrict__ hypotheses, float* __restrict__ signals,
     float* __restrict__ amplitude, float* __restrict__ amplitude_sigma,
     unsigned char* __restrict__ flags) {
  const int x = pixel_x(), y = pixel_y(), at = y * WIDTH + x;
  const Pixel pixel = step ? adaptive_cross(planes, x, y, step, c) : load_pixel(planes, PIXELS, at);
  const bool whitened = c.filter == ADAPTIVE;
  const float sigma = whitened ? c.noise : 0;
  const float disturbed = c.measured ? disturbance[at].y + c.foreign : 0;

  float amplitudes[FREQUENCIES], turns[FREQUENCIES], variances = 0;
#pragma unroll
  for (int m = 0; m < FREQUENCIES; ++m) {
    const float real = pixel.component[2 * m], imaginary = pixel.component[2 * m + 1];
    amplitudes[m] = sqrtf(square(real) + square(imaginary)) * (whitened ? sigma * gain(m) : 1);
    if (!c.measured) variances += phase_variance(amplitudes[m], m, c);
    turns[m] = phase_turns(real, imaginary);
  }
  const float brightness = amplitudes[MHZ_80] + amplitudes[MHZ_16] + amplitudes[MHZ_120];
  const bool voting = brightness < c.saturation_amplitude;
  float signal = voting, cost_log2 = c.unwrapping_log2, snr = 0;
  int cause;
  if (c.measured) {
    const float own_power = power(pixel), variance = pixel.variance + disturbed;
    const int disturbance_flag = c.foreign > 0 ? FLAG_FOREIGN_LIGHT : FLAG_MOTION;
    cause = disturbed > pixel.variance ? disturbance_flag : FLAG_MULTIPATH;
    if (own_power <= CLEAR_SNR * pixel.variance) cause = FLAG_WEAK;
    snr = own_power / variance + TINY_SNR;
    signal *= square(snr) / (square(snr) + c.signal_snr_squared);
    cost_log2 *= snr / (UNIT_WHITENED_POWER + c.multipath_phase_squared * snr);
    const bool measures = voting && rays[RAY_LENGTH * PIXELS + at] > 0;
    const float deviation = measures ? sigma * sqrtf(variance / UNIT_WHITENED_POWER) : 0;
    signals[at] = signal;
    amplitude[at] = deviation * sqrtf(snr);
    amplitude_sigma[at] = deviation;
  } else {
    signals[at] = whitened ? signal : 1;
    amplitude[at] = amplitude_sigma[at] = 0;
    signal *= exp2f(variances * c.phase_log2);
    cause = signal > CLEAR_LIKELIHOOD ? FLAG_MULTIPATH : FLAG_WEAK;
  }
  flags[at] = voting ? cause : FLAG_SATURATED;

  float ranges[MAX_HYPOTHESES] = {0, 0, 0}, probabilities[MAX_HYPOTHESES] = {0, 0, 0};
  if (c.uses_table) {
    const float white = FREQUENCIES * WHITE_AMPLITUDE * c.max_albedo /
                        square(square(rays[RAY_LENGTH * PIXELS + at]));
    look_up(table, turns, amplitudes, snr, brightness / white, c, ranges, probabilities);
  } else {
    search(turns, cost_log2, c, ranges, probabilities);
  }
#pragma unroll
  for (int h = 0; h < MAX_HYPOTHESES; ++h) {
    if (h >= c.hypotheses) break;
    const float weight = ranges[h] <= c.max_voting_range_m ? signal * probabilities[h] : 0;
    hypotheses[h * PIXELS + at] = make_float2(ranges[h], weight);
  }
}
