// Two hypotheses and their chances, from the table of method/table.py.

__device__ __forceinline__ int within(float place, int cells) { return clamp(place, 0, cells - 1); }

__device__ __forceinline__ float wrapped_range(float range) {
  return range - MAX_RANGE_M * floorf(range / MAX_RANGE_M);
}

// `albedo` is what the pixel's amplitude implies at a range of 1 m, over `max_albedo`.
__device__ __forceinline__ void look_up(const unsigned* table, const float* turns,
                                        const float* amplitudes, float snr, float albedo,
                                        const Constants& c, float* ranges, float* chances) {
  const float first = turns[0] - 5 * turns[1] + 0.5f, second = 3 * turns[0] - 2 * turns[2] + 0.5f;
  const float a80 = amplitudes[0] + 1e-12f, a16 = amplitudes[1] + 1e-12f;
  const float fast = a80 + amplitudes[2] + 1e-12f;
  int cell = (snr > SNR_EDGE_0) + (snr > SNR_EDGE_1) + (snr > SNR_EDGE_2) + (snr > SNR_EDGE_3) +
             (snr > SNR_EDGE_4);
  cell = cell * SLOW_CELLS + within((a16 / (a16 + fast / 2) - SLOW_FIRST) / SLOW_STEP, SLOW_CELLS);
  cell = cell * FAST_CELLS + within((a80 / fast - FAST_FIRST) / FAST_STEP, FAST_CELLS);
  cell = cell * PHASE_CELLS + within((first - floorf(first)) * PHASE_CELLS, PHASE_CELLS);
  cell = cell * PHASE_CELLS + within((second - floorf(second)) * PHASE_CELLS, PHASE_CELLS);
  const unsigned word = table[cell];
  const float base = WRAP_2 * UNIT_M * (turns[2] + 6 * floorf(first) + 8 * floorf(second));

  float doubt = 1, total = 0;
#pragma unroll
  for (int h = 0; h < 2; ++h) {
    const float rough = wrapped_range(base + (word >> 16 * h & 255) * OFFSET_STEP_M);
    float correction = 0;
#pragma unroll
    for (int m = 0; m < 3; ++m) {
      const float ahead = turns[m] - rough / (wrap(m) * UNIT_M);
      correction += c.fusion_m[m] * wrap(m) * (ahead - rintf(ahead));
    }
    ranges[h] = wrapped_range(rough + clamp(correction, -MAX_UNCORRECTED_M, MAX_UNCORRECTED_M));
    const float chance = h < c.hypotheses ? (word >> (16 * h + 8) & 255) / 255.0f : 0;
    const float excess = square(square(clamp(albedo * square(ranges[h]), 0, 100)));
    chances[h] = chance * (1 + SHINY_SHARE * excess) / (1 + excess);
    doubt -= chance, total += chances[h];
  }
  total += fmaxf(doubt, LEAST_DOUBT);
  chances[0] /= total, chances[1] /= total;
}
