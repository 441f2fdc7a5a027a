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

// One frequency of a pixel, before its gain and its rotation. All zero if a sample is saturated.
struct Steps {
  float i, q, sum;
  bool sound;
};

__device__ __forceinline__ Steps steps(const unsigned short* packet, int m, int x, int y) {
  if (!measures(x, y)) return Steps{0, 0, 0, true};
  const float first = sample(packet, 3 * m, x, y);
  const float second = sample(packet, 3 * m + 1, x, y);
  const float third = sample(packet, 3 * m + 2, x, y);
  const float i = (first - 0.5f * (second + third)) * (2.0f / 3);
  if (i != i) return Steps{0, 0, 0, false};
  return Steps{i, (third - second) * 0.577350269f, (first + second + third) * SUM_SCALE, true};
}

// Frequency m's phasor before its gain. Returns false, and zero, if a sample is saturated.
__device__ __forceinline__ bool phasor(const unsigned short* packet, const float* rotations, int m,
                                       int x, int y, float& real, float& imaginary) {
  real = imaginary = 0;
  if (!measures(x, y)) return true;
  const Steps raw = steps(packet, m, x, y);
  const int at = (y * 3 + m) * 2 * WIDTH + x;
  const float cosine = rotations[at], sine = rotations[at + WIDTH];
  real = raw.i * cosine - raw.q * sine;
  imaginary = raw.i * sine + raw.q * cosine;
  return raw.sound;
}
