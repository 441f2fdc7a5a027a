// The kernel density vote (equations 11 to 13, 24 and 25), the alias guard, and depth from range.

// COUNT is the number of hypotheses. Shared memory covers the tile with a halo of the radius. It
// has a (range, weight) plane per hypothesis, and a plane for each pixel's total weight.
template <int COUNT>
__device__ __forceinline__ void vote(const float2* hypotheses, const float* signals,
                                     const float* amplitude, const float* amplitude_sigma,
                                     const float* rays, const float* ir, const Constants& c,
                                     float* depth, float* confidence, float* best_depth,
                                     unsigned char* flags, float* vote_confidence) {
  float2* tile = reinterpret_cast<float2*>(shared);
  const int radius = c.radius, width = TILE_WIDTH + 2 * radius;
  const int height = TILE_HEIGHT + 2 * radius, size = width * height;
  float* total_weights = shared + 2 * COUNT * size;
  // With ranges scaled by this, the Gaussian kernel is exp2(-difference^2).
  const float scale = SQRT_HALF_LOG2_E / c.kernel_scale;
  for (int row = threadIdx.y; row < height; row += TILE_HEIGHT) {
    for (int column = threadIdx.x; column < width; column += TILE_WIDTH) {
      const int x = (int)blockIdx.x * TILE_WIDTH + column - radius;
      const int y = (int)blockIdx.y * TILE_HEIGHT + row - radius;
      float weights = 0;
#pragma unroll
      for (int h = 0; h < COUNT; ++h) {
        float2 hypothesis = make_float2(0, 0);
        if (has_measurement(x, y)) hypothesis = hypotheses[h * PIXELS + y * WIDTH + x];
        tile[h * size + row * width + column] = make_float2(hypothesis.x * scale, hypothesis.y);
        weights += hypothesis.y;
      }
      // The table's probabilities need not sum to 1. The rest must count against the confidence.
      total_weights[row * width + column] =
          c.uses_table && has_measurement(x, y) ? signals[y * WIDTH + x] : weights;
    }
  }
  __syncthreads();

  const float2* centre = tile + (threadIdx.y + radius) * width + threadIdx.x + radius;
  float own[COUNT], density[COUNT], total = 0;
#pragma unroll
  for (int h = 0; h < COUNT; ++h) own[h] = centre[h * size].x, density[h] = 0;
  for (int dy = -radius; dy <= radius; ++dy) {
    for (int dx = -radius; dx <= radius; ++dx) {
      const float spatial = c.spatial[abs(dy)] * c.spatial[abs(dx)];
      total += spatial * total_weights[centre - tile + dy * width + dx];
#pragma unroll
      for (int j = 0; j < COUNT; ++j) {
        const float2 other = centre[j * size + dy * width + dx];
        const float weight = spatial * other.y;
        if (weight == 0) continue;  // usual for the table's second hypothesis, across whole warps
#pragma unroll
        for (int h = 0; h < COUNT; ++h) density[h] += weight * exp2f(-square(own[h] - other.x));
      }
    }
  }
  float best = density[0], range = own[0];
#pragma unroll
  for (int h = 1; h < COUNT; ++h) {
    if (density[h] > best) best = density[h], range = own[h];
  }
  range /= scale;

  const int at = pixel_y() * WIDTH + pixel_x();
  const float ray_x = rays[at], length = rays[RAY_LENGTH * PIXELS + at];
  const float min_amplitude = amplitude[at] - c.alias_margin * amplitude_sigma[at];
  // The alias guard, as in `alias_factor`. The ray length accounts for the illumination.
  const float alias =
      WHITE_AMPLITUDE * c.alias_albedo / square((range + MAX_RANGE_M) * square(length));
  const float ratio = clamp(min_amplitude / alias, 0, MAX_RATIO);
  float score = best / fmaxf(total, c.min_weight_sum) * signals[at];
  score = length > 0 ? fminf(score, 1) : 0;
  vote_confidence[at] = score;
  int cause = flags[at];
  if (score >= c.threshold && cause <= FLAG_MULTIPATH) cause = FLAG_ALIAS;
  if (ir[at] >= IR_MAX) cause = FLAG_SATURATED;
  score *= 1 - c.alias_loss / (1 + square(square(square(ratio))));

  // As in `Camera.depth_from_range`. The length is NaN where a pixel has no ray.
  const float z = square(range) / (range * length - LIGHT_X_M / 2 * ray_x) + c.depth_offset;
  const bool in_range = range > MIN_RANGE_M && z >= c.min_depth && z <= c.max_depth;
  if (score >= c.threshold) cause = in_range ? 0 : FLAG_OUT_OF_RANGE;
  depth[at] = cause ? NOT_A_NUMBER : z;
  best_depth[at] = z;
  confidence[at] = score;
  flags[at] = length > 0 ? cause : FLAG_NO_MEASUREMENT;
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
vote_1(const float2* __restrict__ hypotheses, const float* __restrict__ signals,
       const float* __restrict__ amplitude, const float* __restrict__ amplitude_sigma,
       const float* __restrict__ rays, const float* __restrict__ ir, const Constants c,
       float* __restrict__ depth, float* __restrict__ confidence, float* __restrict__ best_depth,
       unsigned char* __restrict__ flags, float* __restrict__ vote_confidence) {
  vote<1>(hypotheses, signals, amplitude, amplitude_sigma, rays, ir, c, depth, confidence,
          best_depth, flags, vote_confidence);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
vote_2(const float2* __restrict__ hypotheses, const float* __restrict__ signals,
       const float* __restrict__ amplitude, const float* __restrict__ amplitude_sigma,
       const float* __restrict__ rays, const float* __restrict__ ir, const Constants c,
       float* __restrict__ depth, float* __restrict__ confidence, float* __restrict__ best_depth,
       unsigned char* __restrict__ flags, float* __restrict__ vote_confidence) {
  vote<2>(hypotheses, signals, amplitude, amplitude_sigma, rays, ir, c, depth, confidence,
          best_depth, flags, vote_confidence);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
vote_3(const float2* __restrict__ hypotheses, const float* __restrict__ signals,
       const float* __restrict__ amplitude, const float* __restrict__ amplitude_sigma,
       const float* __restrict__ rays, const float* __restrict__ ir, const Constants c,
       float* __restrict__ depth, float* __restrict__ confidence, float* __restrict__ best_depth,
       unsigned char* __restrict__ flags, float* __restrict__ vote_confidence) {
  vote<3>(hypotheses, signals, amplitude, amplitude_sigma, rays, ir, c, depth, confidence,
          best_depth, flags, vote_confidence);
}
