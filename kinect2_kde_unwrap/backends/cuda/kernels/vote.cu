// The kernel density vote, and depth from its winner.

// Shared: (range, weight) of each hypothesis, then each pixel's share of the denominator,
// for the tile with a halo of the radius.
template <int COUNT>
__device__ __forceinline__ void vote(const float2* ballots, const float2* evidence,
                                     const float* rays, const float* ir, const Constants& c,
                                     float* depth, float* confidence, float* guess,
                                     unsigned char* flags) {
  float2* tile = reinterpret_cast<float2*>(shared);
  const int radius = c.radius, width = TILE_WIDTH + 2 * radius;
  const int height = TILE_HEIGHT + 2 * radius, size = width * height;
  float* voters = shared + 2 * COUNT * size;
  // With ranges scaled by this, the kernel is a bare power of two.
  const float scale = 0.849321800f / c.kernel_scale;
  for (int row = threadIdx.y; row < height; row += TILE_HEIGHT) {
    for (int column = threadIdx.x; column < width; column += TILE_WIDTH) {
      const int x = (int)blockIdx.x * TILE_WIDTH + column - radius;
      const int y = (int)blockIdx.y * TILE_HEIGHT + row - radius;
      float weights = 0;
#pragma unroll
      for (int h = 0; h < COUNT; ++h) {
        float2 ballot = make_float2(0, 0);
        if (measures(x, y)) ballot = ballots[h * PIXELS + y * WIDTH + x];
        tile[h * size + row * width + column] = make_float2(ballot.x * scale, ballot.y);
        weights += ballot.y;
      }
      // The table's chances are absolute: what they leave over is the chance of some other range.
      voters[row * width + column] = c.tabled && measures(x, y) ? evidence[y * WIDTH + x].x : weights;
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
      total += spatial * voters[centre - tile + dy * width + dx];
#pragma unroll
      for (int j = 0; j < COUNT; ++j) {
        const float2 other = centre[j * size + dy * width + dx];
        const float weight = spatial * other.y;
        if (weight == 0) continue;  // as most of the table's second hypotheses are, warp by warp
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
  const float ray_x = rays[at], length = rays[2 * PIXELS + at];
  const float2 pixel = evidence[at];
  const float alias = WHITE_AMPLITUDE * c.alias_albedo / square((range + MAX_RANGE_M) * square(length));
  const float ratio = clamp(pixel.y / alias, 0, 100);
  float sure = best / fmaxf(total, c.min_weight_sum) * pixel.x;
  int cause = flags[at];
  if (sure >= c.threshold && cause <= FLAG_MULTIPATH) cause = FLAG_ALIAS;
  if (ir[at] >= IR_MAX) cause = FLAG_SATURATED;
  sure *= 1 - c.alias_loss / (1 + square(square(square(ratio))));
  sure = length > 0 ? fminf(sure, 1) : 0;

  const float z = square(range) / (range * length - LIGHT_X_M / 2 * ray_x) + c.depth_offset;
  const bool in_range = range > MIN_RANGE_M && z >= c.min_depth && z <= c.max_depth;
  if (sure >= c.threshold) cause = in_range ? 0 : FLAG_OUT_OF_RANGE;
  depth[at] = cause ? NOT_A_NUMBER : z;
  guess[at] = z;
  confidence[at] = sure;
  flags[at] = length > 0 ? cause : FLAG_NO_MEASUREMENT;
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
vote_1(const float2* __restrict__ ballots, const float2* __restrict__ evidence,
       const float* __restrict__ rays, const float* __restrict__ ir, const Constants c,
       float* __restrict__ depth, float* __restrict__ confidence, float* __restrict__ guess,
       unsigned char* __restrict__ flags) {
  vote<1>(ballots, evidence, rays, ir, c, depth, confidence, guess, flags);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
vote_2(const float2* __restrict__ ballots, const float2* __restrict__ evidence,
       const float* __restrict__ rays, const float* __restrict__ ir, const Constants c,
       float* __restrict__ depth, float* __restrict__ confidence, float* __restrict__ guess,
       unsigned char* __restrict__ flags) {
  vote<2>(ballots, evidence, rays, ir, c, depth, confidence, guess, flags);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
vote_3(const float2* __restrict__ ballots, const float2* __restrict__ evidence,
       const float* __restrict__ rays, const float* __restrict__ ir, const Constants c,
       float* __restrict__ depth, float* __restrict__ confidence, float* __restrict__ guess,
       unsigned char* __restrict__ flags) {
  vote<3>(ballots, evidence, rays, ir, c, depth, confidence, guess, flags);
}
