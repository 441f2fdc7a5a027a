// From the packed packet to phasors, and the frame's noise.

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

// Frequency m's phasor before its gain. Returns false, and zero, if a sample is saturated.
__device__ __forceinline__ bool phasor(const unsigned short* packet, const float* rotations, int m,
                                       int x, int y, float& real, float& imaginary) {
  real = imaginary = 0;
  if (!measures(x, y)) return true;
  const float first = sample(packet, 3 * m, x, y);
  const float second = sample(packet, 3 * m + 1, x, y);
  const float third = sample(packet, 3 * m + 2, x, y);
  const float i = (first - 0.5f * (second + third)) * (2.0f / 3);
  const float q = (third - second) * 0.577350269f;
  if (i != i) return false;
  const int at = (y * 3 + m) * 2 * WIDTH + x;
  const float cosine = rotations[at], sine = rotations[at + WIDTH];
  real = i * cosine - q * sine;
  imaginary = i * sine + q * cosine;
  return true;
}

// A block a segment, a thread a pixel. Shared: three floats a thread.
extern "C" __global__ void noise_segments(const unsigned short* __restrict__ packet,
                                          const float* __restrict__ rotations,
                                          float* __restrict__ variances) {
  const int i = threadIdx.x;
  float* real = shared;
  float* imaginary = real + NOISE_SEGMENT + 1;
  float* squares = imaginary + NOISE_SEGMENT + 1;
  float a, b;
  phasor(packet, rotations, 1, 1 + blockIdx.x * NOISE_SEGMENT + i, blockIdx.y * NOISE_ROW_STEP, a, b);
  real[i] = a;
  imaginary[i] = b;
  __syncthreads();
  if (i < NOISE_SEGMENT) {
    const float c = real[i + 1], d = imaginary[i + 1];
    squares[i] = 2 * square(b * c - a * d) / (square(a + c) + square(b + d) + BLANK_VARIANCE);
  }
  __syncthreads();
  if (i == 0) {
    float sum = 0;
    for (int j = 0; j < NOISE_SEGMENT; ++j) sum += squares[j];
    variances[blockIdx.y * gridDim.x + blockIdx.x] = sum / NOISE_SEGMENT;
  }
}

// One block, a thread a segment: the thread whose segment is at the quantile writes the noise.
extern "C" __global__ void noise_level(const float* __restrict__ variances, const Constants c,
                                       float* __restrict__ noise) {
  const int i = threadIdx.x;
  const float own = variances[i];
  shared[i] = own;
  __syncthreads();
  int count = 0, below = 0;
  for (int j = 0; j < (int)blockDim.x; ++j) {
    const float other = shared[j];
    if (other > BLANK_VARIANCE) {
      ++count;
      below += other < own || (other == own && j < i);
    }
  }
  if (c.sensor_noise > 0 || count == 0) {
    if (i == 0) *noise = fmaxf(c.sensor_noise, MIN_NOISE);
  } else if (own > BLANK_VARIANCE && below == NOISE_PERCENTILE * count / 100) {
    *noise = fmaxf(sqrtf(own / NOISE_QUANTILE_OF_UNIT), MIN_NOISE);
  }
}
