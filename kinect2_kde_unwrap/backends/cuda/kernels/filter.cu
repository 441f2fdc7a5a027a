// The filters of method/bilateral.py and method/adaptive.py. Their 3 x 3 pass is in the same kernel
// as the demodulation. A halo is the border of neighbours around a tile.

// A weighted mean of a pixel and those neighbours that differ from it by no more than noise.
struct AdaptiveMean {
  const Pixel own;
  Pixel sum;
  float own_power, weights;

  __device__ __forceinline__ explicit AdaptiveMean(const Pixel& pixel)
      : own(pixel), sum(pixel), own_power(power(pixel)), weights(1) {}

  __device__ __forceinline__ void add(const Pixel& other, float strength, const Constants& c) {
    float distance = 0;
#pragma unroll
    for (int p = 0; p < COMPONENTS; ++p) distance += square(own.component[p] - other.component[p]);
    const float contrast = c.contrast_squared * fminf(own_power, power(other));
    const float misfit =
        distance * c.inverse_tolerance / (own.variance + other.variance + contrast);
    const float weight = strength * square(fmaxf(1 - square(misfit), 0));
#pragma unroll
    for (int p = 0; p < COMPONENTS; ++p) sum.component[p] += weight * other.component[p];
    sum.variance += square(weight) * other.variance;
    weights += weight;
  }

  __device__ __forceinline__ Pixel mean() const {
    Pixel result;
#pragma unroll
    for (int p = 0; p < COMPONENTS; ++p) result.component[p] = sum.component[p] / weights;
    result.variance = sum.variance / square(weights);
    return result;
  }
};

// The adaptive filter's 3 x 3 pass, for the pixel at index `at` of shared memory.
__device__ __forceinline__ Pixel adaptive_first(int at, const Constants& c) {
  AdaptiveMean mean(load_pixel(shared, HALO_PIXELS, at));
  for (int dy = -1; dy <= 1; ++dy) {
#pragma unroll
    for (int dx = -1; dx <= 1; ++dx) {
      if (dx || dy) mean.add(load_pixel(shared, HALO_PIXELS, at + dy * HALO_WIDTH + dx), 1, c);
    }
  }
  return mean.mean();
}

// A later pass, over the four pixels `step` away. It reads global memory, because the halo would
// be larger than the tile.
__device__ __forceinline__ Pixel adaptive_cross(const float* planes, int x, int y, int step,
                                                const Constants& c) {
  AdaptiveMean mean(load_pixel(planes, PIXELS, y * WIDTH + x));
  const float strength =
      1 / (1 + square(mean.own_power / mean.own.variance * c.inverse_target_snr));
#pragma unroll
  for (int side = 0; side < 4; ++side) {
    const int reach = side % 2 ? step : -step;
    const int near_x = side < 2 ? x + reach : x, near_y = side < 2 ? y : y + reach;
    if (has_measurement(near_x, near_y)) {
      mean.add(load_pixel(planes, PIXELS, near_y * WIDTH + near_x), strength, c);
    }
  }
  return mean.mean();
}

// The bilateral filter, for the pixel at index `at` of shared memory.
__device__ __forceinline__ Pixel bilateral(int at, const Constants& c) {
  Pixel result;
  result.variance = 1;
  const float min_power = square(c.bilateral_min_amplitude);
#pragma unroll
  for (int m = 0; m < FREQUENCIES; ++m) {
    const float* real = shared + 2 * m * HALO_PIXELS + at;
    const float* imaginary = real + HALO_PIXELS;
    const float own_real = real[0], own_imaginary = imaginary[0];
    const float own_power = square(own_real) + square(own_imaginary);
    float real_sum = 0, imaginary_sum = 0, weights = 0;
    for (int dy = -1; dy <= 1; ++dy) {
#pragma unroll
      for (int dx = -1; dx <= 1; ++dx) {
        const float a = real[dy * HALO_WIDTH + dx], b = imaginary[dy * HALO_WIDTH + dx];
        float weight = (dx ? c.bilateral_side : 1) * (dy ? c.bilateral_side : 1);
        if (own_power >= min_power) {
          const float other_power = a * a + b * b;
          const float cosine = (a * own_real + b * own_imaginary) * rsqrtf(own_power * other_power);
          weight = other_power >= min_power ? weight * exp2f(c.bilateral_log2 * (cosine - 1)) : 0;
        }
        real_sum += weight * a;
        imaginary_sum += weight * b;
        weights += weight;
      }
    }
    result.component[2 * m] = real_sum / weights;
    result.component[2 * m + 1] = imaginary_sum / weights;
  }
  return result;
}

// Writes the IR image, and the phasors after the 3 x 3 pass. They are whitened for the adaptive
// filter, and otherwise in counts. Shared memory has the planes of a Pixel, of HALO_PIXELS each.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
demodulate_filter(const float* __restrict__ samples, const float* __restrict__ rotations,
                  const float2* __restrict__ disturbance,
                  const float* __restrict__ history, const Constants c,
                  float* __restrict__ out, float* __restrict__ ir) {
  const bool whitened = c.filter == ADAPTIVE;
  const float whitening = whitened ? 1 / c.noise : 0;
  for (int at = tile_thread(); at < HALO_PIXELS; at += TILE_THREADS) {
    const int tile_x = at % HALO_WIDTH - 1, tile_y = at / HALO_WIDTH - 1;
    const int x = (int)blockIdx.x * TILE_WIDTH + tile_x, y = (int)blockIdx.y * TILE_HEIGHT + tile_y;
    Pixel pixel;
    pixel.variance = c.measured && has_measurement(x, y) ? disturbance[y * WIDTH + x].x : 1;
    bool valid = true;
    float amplitudes = 0;
#pragma unroll
    for (int m = 0; m < FREQUENCIES; ++m) {
      float real, imaginary;
      valid &= phasor(samples, rotations, c, m, x, y, real, imaginary);
      amplitudes += gain(m) * sqrtf(square(real) + square(imaginary));
      pixel.component[2 * m] = real * (whitened ? whitening : gain(m));
      pixel.component[2 * m + 1] = imaginary * (whitened ? whitening : gain(m));
    }
    if (c.max_history_weight > 0 && has_measurement(x, y)) {  // the history includes this frame
      pixel = load_pixel(history, PIXELS, y * WIDTH + x);
#pragma unroll
      for (int p = 0; p < COMPONENTS; ++p) pixel.component[p] *= whitening;
      pixel.variance *= square(whitening);
    }
    if (whitened && !(valid && has_measurement(x, y))) pixel = absent_pixel();
    store_pixel(shared, HALO_PIXELS, at, pixel);
    if (tile_x >= 0 && tile_x < TILE_WIDTH && tile_y >= 0 && tile_y < TILE_HEIGHT) {
      ir[y * WIDTH + x] = valid ? fminf(amplitudes * (IR_SCALE / FREQUENCIES), IR_MAX) : IR_MAX;
    }
  }
  __syncthreads();

  const int x = pixel_x(), y = pixel_y();
  const int at = (threadIdx.y + 1) * HALO_WIDTH + threadIdx.x + 1;
  Pixel result;
  if (whitened) {
    result = adaptive_first(at, c);
  } else if (c.filter == BILATERAL && y > 0 && y < HEIGHT - 1) {
    result = bilateral(at, c);
  } else {
    result = load_pixel(shared, HALO_PIXELS, at);
  }
  store_pixel(out, PIXELS, y * WIDTH + x, result);
}

// A later pass of the adaptive filter. The last pass is part of the kernel `rank`.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
filter_cross(const float* __restrict__ planes, const int step, const Constants c,
             float* __restrict__ out) {
  const int x = pixel_x(), y = pixel_y();
  store_pixel(out, PIXELS, y * WIDTH + x, adaptive_cross(planes, x, y, step, c));
}
