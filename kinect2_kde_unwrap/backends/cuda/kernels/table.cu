// Looks up a pixel's two hypotheses, as method/table.py does.

__device__ __forceinline__ int cell_index(float position, int cells) {
  return clamp(position, 0, cells - 1);
}

__device__ __forceinline__ int cell_byte(unsigned word, int byte) {
  return word >> 8 * byte & 0xff;
}

__device__ __forceinline__ float wrapped_range(float range) {
  return range - MAX_RANGE_M * floorf(range / MAX_RANGE_M);
}

// Writes two ranges in metres, and their probabilities after `weigh_by_brightness`. `albedo` is the
// one that the pixel's amplitude would imply at a range of 1 m, relative to `max_albedo`.
__device__ __forceinline__ void look_up(const unsigned* table, const float* turns,
                                        const float* amplitudes, float snr, float albedo,
                                        const Constants& c, float* ranges, float* probabilities) {
  const float first = turns[MHZ_80] - FIRST_DIFFERENCE_16 * turns[MHZ_16] + 0.5f;
  const float second =
      SECOND_DIFFERENCE_80 * turns[MHZ_80] - SECOND_DIFFERENCE_120 * turns[MHZ_120] + 0.5f;
  const float a80 = amplitudes[MHZ_80] + AMPLITUDE_FLOOR;
  const float a16 = amplitudes[MHZ_16] + AMPLITUDE_FLOOR;
  const float fast = a80 + amplitudes[MHZ_120] + AMPLITUDE_FLOOR;
  int cell = (snr > SNR_EDGE_0) + (snr > SNR_EDGE_1) + (snr > SNR_EDGE_2) + (snr > SNR_EDGE_3) +
             (snr > SNR_EDGE_4);
  const float slow_position = (a16 / (a16 + fast / 2) - SLOW_RATIO_START) / SLOW_RATIO_STEP;
  const float fast_position = (a80 / fast - FAST_RATIO_START) / FAST_RATIO_STEP;
  cell = cell * SLOW_RATIO_CELLS + cell_index(slow_position, SLOW_RATIO_CELLS);
  cell = cell * FAST_RATIO_CELLS + cell_index(fast_position, FAST_RATIO_CELLS);
  cell = cell * PHASE_CELLS + cell_index((first - floorf(first)) * PHASE_CELLS, PHASE_CELLS);
  cell = cell * PHASE_CELLS + cell_index((second - floorf(second)) * PHASE_CELLS, PHASE_CELLS);
  const unsigned word = table[cell];
  const float unwrapped = turns[MHZ_120] + WRAPS_PER_FIRST_DIFFERENCE * floorf(first) +
                          WRAPS_PER_SECOND_DIFFERENCE * floorf(second);
  const float base = WRAP_120 * UNIT_M * unwrapped;

  float error_probability = 1, total = 0;
#pragma unroll
  for (int h = 0; h < TABLE_HYPOTHESES; ++h) {
    const int offset = cell_byte(word, 2 * h + FIRST_OFFSET);
    const float stored_probability = cell_byte(word, 2 * h + FIRST_PROBABILITY);
    const float coarse = wrapped_range(base + offset * OFFSET_STEP_M);
    float refinement = 0;
#pragma unroll
    for (int m = 0; m < FREQUENCIES; ++m) {
      const float difference = turns[m] - coarse / (wrap(m) * UNIT_M);
      refinement += c.fusion_m[m] * wrap(m) * (difference - rintf(difference));
    }
    ranges[h] = wrapped_range(coarse + clamp(refinement, -MAX_REFINEMENT_M, MAX_REFINEMENT_M));
    const float probability = h < c.hypotheses ? stored_probability / PROBABILITY_STEPS : 0;
    const float excess = square(square(clamp(albedo * square(ranges[h]), 0, MAX_RATIO)));
    probabilities[h] = probability * (1 + SHINY_PRIOR * excess) / (1 + excess);
    error_probability -= probability;
    total += probabilities[h];
  }
  total += fmaxf(error_probability, MIN_ERROR_PROBABILITY);
  probabilities[0] /= total;
  probabilities[1] /= total;
}
