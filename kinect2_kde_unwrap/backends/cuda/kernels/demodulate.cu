// Unpacks samples and converts them to phasors (equation 1). sensor/packet.py describes the format.

#define WORD_BITS 16

// Returns sample n of a pixel of the unmirrored image, in counts, or NaN if it is saturated.
__device__ __forceinline__ float unpacked(const unsigned short* packet, int n, int x, int y) {
  const int column = WIDTH - 1 - x;
  const int bit = CODE_BITS * (column / ROW_PARTS + WIDTH / ROW_PARTS * (column % ROW_PARTS));
  const int stored_row = y < HEIGHT / 2 ? y : REVERSED_ROW_SUM - y;
  const int word = (n * HEIGHT + stored_row) * (WIDTH * CODE_BITS / WORD_BITS) + bit / WORD_BITS;
  const unsigned two_words = packet[word] | (unsigned)packet[word + 1] << WORD_BITS;
  const int code = (two_words >> (bit % WORD_BITS)) & CODE_MASK;
  const int magnitude = code & (SIGN_BIT - 1);
  const int exponent = magnitude / CODES_PER_EXPONENT, mantissa = magnitude % CODES_PER_EXPONENT;
  const float value = exponent <= 1 ? magnitude : (CODES_PER_EXPONENT + mantissa) << (exponent - 1);
  return code < SIGN_BIT ? value : code != SATURATED_CODE ? -value : NOT_A_NUMBER;
}

// Writes a plane for each sample. In a turn, samples of different pixels are combined, so each
// pixel's fixed offset is removed first, as `_remove_offsets` in method/turn.py does.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
unpack_samples(const unsigned short* __restrict__ packet, const Constants c,
               float* __restrict__ samples) {
  const int x = pixel_x(), y = pixel_y();
  if (!has_measurement(x, y)) return;  // nothing reads those columns
  float values[SAMPLES], total = 0;
#pragma unroll
  for (int n = 0; n < SAMPLES; ++n) total += values[n] = unpacked(packet, n, x, y);
  // If a sample is saturated, the offset is unknown.
  const bool has_offset = c.turn_rate != 0 && total == total;
  const float offset =
      has_offset ? clamp(total / SAMPLES - c.turn_level, -c.offset_limit, c.offset_limit) : 0;
#pragma unroll
  for (int n = 0; n < SAMPLES; ++n) samples[n * PIXELS + y * WIDTH + x] = values[n] - offset;
}

// Returns the sample with the camera's turn undone, as `align` in method/turn.py does.
__device__ __forceinline__ float aligned_sample(const float* samples, const Constants& c, int n,
                                                int x, int y) {
  const float* row = samples + n * PIXELS + y * WIDTH;
  if (c.turn_rate == 0) return row[x];
  const float from_centre = x / SEGMENT_PX * SEGMENT_PX + (SEGMENT_PX - WIDTH) / 2;
  const float rate =
      c.turn_rate * (1 + SIDE_GAIN * square(from_centre)) + c.turn_shear * (y - HEIGHT / 2);
  const float shift =
      clamp(rintf((n - MIDDLE_SAMPLE) * rate), -MAX_SHIFT_COLUMNS, MAX_SHIFT_COLUMNS);
  return row[(int)clamp(x + shift, 1, WIDTH - 2)];
}

// One frequency's phasor without its gain and phase offset, and its sample sum, in counts.
struct RawPhasor {
  float i, q, sum;
  bool valid;  // if a sample is saturated, this is false and the numbers are zero
};

__device__ __forceinline__ RawPhasor raw_phasor(const float* samples, const Constants& c,
                                                int m, int x, int y) {
  if (!has_measurement(x, y)) return RawPhasor{0, 0, 0, true};
  const float first = aligned_sample(samples, c, PHASE_STEPS * m, x, y);
  const float second = aligned_sample(samples, c, PHASE_STEPS * m + 1, x, y);
  const float third = aligned_sample(samples, c, PHASE_STEPS * m + 2, x, y);
  const float i = (first - 0.5f * (second + third)) * (2.0f / 3);
  if (i != i) return RawPhasor{0, 0, 0, false};
  return RawPhasor{i, (third - second) * QUADRATURE_SCALE, (first + second + third) * SUM_SCALE,
                   true};
}

// Computes frequency m's phasor without its gain. If a sample is saturated, the phasor is zero and
// the result is false.
__device__ __forceinline__ bool phasor(const float* samples, const float* rotations,
                                       const Constants& c, int m, int x, int y, float& real,
                                       float& imaginary) {
  real = imaginary = 0;
  if (!has_measurement(x, y)) return true;
  const RawPhasor raw = raw_phasor(samples, c, m, x, y);
  const int at = (y * FREQUENCIES + m) * 2 * WIDTH + x;
  const float cosine = rotations[at], sine = rotations[at + WIDTH];
  real = raw.i * cosine - raw.q * sine;
  imaginary = raw.i * sine + raw.q * cosine;
  return raw.valid;
}
