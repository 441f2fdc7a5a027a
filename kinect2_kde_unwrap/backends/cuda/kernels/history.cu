// Evidence across frames. `history` holds seven planes, in counts; a variance of 0 is no past.

__device__ __forceinline__ void take_in_history(Pixel& pixel, float* history, int at, float noise,
                                                bool calm, const Constants& c) {
  Pixel past = load_pixel(history, PIXELS, at);
  float distance = 0;
#pragma unroll
  for (int p = 0; p < 6; ++p) {
    past.part[p] = past.part[p] / noise - pixel.part[p];
    distance += square(past.part[p]);
  }
  past.variance /= square(noise);
  const float own_power = power(pixel), both = pixel.variance + past.variance;
  const float misfit = distance / (HISTORY_TOLERANCE * (both + square(HISTORY_CONTRAST) * own_power));
  const float trust = past.variance > 0 ? square(fmaxf(1 - square(misfit), 0)) : 0;
  const float share = trust * fminf(pixel.variance / both, c.past_share);
  const float to_counts = calm && own_power < square(ABSENT) / 4 ? noise : 0;
#pragma unroll
  for (int p = 0; p < 6; ++p) {
    pixel.part[p] += share * past.part[p];
    past.part[p] = pixel.part[p] * to_counts;
  }
  pixel.variance = square(1 - share) * pixel.variance + square(share) * past.variance;
  past.variance = pixel.variance * square(to_counts);
  store_pixel(history, PIXELS, at, past);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS) forget(float* __restrict__ history) {
  store_pixel(history, PIXELS, pixel_y() * WIDTH + pixel_x(), Pixel{{0, 0, 0, 0, 0, 0}, 0});
}
