// From the packed packet to phasors.

// One sample of the unmirrored image; NaN if saturated.
__device__ __forceinline__ float sample(const unsigned short* packet, int sub_image, int x, int y) {
  const int column = WIDTH - 1 - x;
  const int bit = 11 * (column / 4 + 128 * (column % 4));
  const int stored_row = y < HEIGHT / 2 ? y : 635 - y;
  const int word = (sub_image * HEIGHT + stored_row) * (WIDTH * 11 / 16) + bit / 16;
  const unsigned both = packet[word] | (unsigned)packet[word + 1] << 16;
  const int code = (both >> (bit % 16)) & 2047, level = code & 1023;
  const float value = level < 256 ? level : (128 + level % 128) << (level / 128 - 1);
  return code < 1024 ? value : code > 1024 ? -value : NOT_A_NUMBER;
}

// The same where it was at the time of the middle sample, if the camera turns.
__device__ __forceinline__ float aligned(const unsigned short* packet, const Constants& c, int n,
                                         int x, int y) {
  if (c.turn_rate == 0) return sample(packet, n, x, y);
  const float across = x / RUN * RUN + (RUN - WIDTH) / 2;
  const float rate = c.turn_rate * (1 + SIDE_GAIN * square(across)) + c.turn_shear * (y - HEIGHT / 2);
  const int from = (int)clamp(x + clamp(rintf((n - 4) * rate), -MAX_SHIFT, MAX_SHIFT), 1, WIDTH - 2);
  float total = 0, own = 0;
#pragma unroll 1
  for (int other = 0; other < 9; ++other) {
    const float value = sample(packet, other, from, y);
    total += value;
    if (other == n) own = value;
  }
  return total == total ? own - clamp(total / 9 - c.turn_level, -c.offset_limit, c.offset_limit) : own;
}

// One frequency of a pixel, before its gain and its rotation. All zero if a sample is saturated.
struct Steps {
  float i, q, sum;
  bool sound;
};

__device__ __forceinline__ Steps steps(const unsigned short* packet, const Constants& c, int m,
                                       int x, int y) {
  if (!measures(x, y)) return Steps{0, 0, 0, true};
  const float first = aligned(packet, c, 3 * m, x, y);
  const float second = aligned(packet, c, 3 * m + 1, x, y);
  const float third = aligned(packet, c, 3 * m + 2, x, y);
  const float i = (first - 0.5f * (second + third)) * (2.0f / 3);
  if (i != i) return Steps{0, 0, 0, false};
  return Steps{i, (third - second) * 0.577350269f, (first + second + third) * SUM_SCALE, true};
}

// Frequency m's phasor before its gain. Returns false, and zero, if a sample is saturated.
__device__ __forceinline__ bool phasor(const unsigned short* packet, const float* rotations,
                                       const Constants& c, int m, int x, int y, float& real,
                                       float& imaginary) {
  real = imaginary = 0;
  if (!measures(x, y)) return true;
  const Steps raw = steps(packet, c, m, x, y);
  const int at = (y * 3 + m) * 2 * WIDTH + x;
  const float cosine = rotations[at], sine = rotations[at + WIDTH];
  real = raw.i * cosine - raw.q * sine;
  imaginary = raw.i * sine + raw.q * cosine;
  return raw.sound;
}
