// The kernel density vote, and depth from its winner.

// Shared: (range, weight) of each hypothesis, for the tile with a halo of the radius.
template <int COUNT>
__device__ __forceinline__ void vote(const float2* ballots, const float2* evidence,
                                     const float* rays, const Constants& c, float* depth,
                                     float* confidence) {
  float2* tile = reinterpret_cast<float2*>(shared);
  const int radius = c.radius, width = TILE_WIDTH + 2 * radius;
  const int height = TILE_HEIGHT + 2 * radius, size = width * height;
  // With ranges scaled by this, the kernel is a bare power of two.
  const float scale = 0.849321800f / c.kernel_scale;
  for (int row = threadIdx.y; row < height; row += TILE_HEIGHT) {
    for (int column = threadIdx.x; column < width; column += TILE_WIDTH) {
      const int x = (int)blockIdx.x * TILE_WIDTH + column - radius;
      const int y = (int)blockIdx.y * TILE_HEIGHT + row - radius;
#pragma unroll
      for (int h = 0; h < COUNT; ++h) {
        float2 ballot = make_float2(0, 0);
        if (measures(x, y)) ballot = ballots[h * PIXELS + y * WIDTH + x];
        tile[h * size + row * width + column] = make_float2(ballot.x * scale, ballot.y);
      }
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
#pragma unroll
      for (int j = 0; j < COUNT; ++j) {
        const float2 other = centre[j * size + dy * width + dx];
        const float weight = spatial * other.y;
        total += weight;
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
  const float ratio = fminf(fmaxf(pixel.y / alias, 0), 100);
  float sure = best / fmaxf(total, c.min_weight_sum) * pixel.x;
  sure *= 1 - c.alias_loss / (1 + square(square(square(ratio))));
  sure = length > 0 ? fminf(sure, 1) : 0;

  const float z = square(range) / (range * length - LIGHT_X_M / 2 * ray_x) + c.depth_offset;
  const bool valid = sure >= c.threshold && range > MIN_RANGE_M && z >= c.min_depth && z <= c.max_depth;
  depth[at] = valid ? z : NOT_A_NUMBER;
  confidence[at] = sure;
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
vote_1(const float2* __restrict__ ballots, const float2* __restrict__ evidence,
       const float* __restrict__ rays, const Constants c, float* __restrict__ depth,
       float* __restrict__ confidence) {
  vote<1>(ballots, evidence, rays, c, depth, confidence);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
vote_2(const float2* __restrict__ ballots, const float2* __restrict__ evidence,
       const float* __restrict__ rays, const Constants c, float* __restrict__ depth,
       float* __restrict__ confidence) {
  vote<2>(ballots, evidence, rays, c, depth, confidence);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
vote_3(const float2* __restrict__ ballots, const float2* __restrict__ evidence,
       const float* __restrict__ rays, const Constants c, float* __restrict__ depth,
       float* __restrict__ confidence) {
  vote<3>(ballots, evidence, rays, c, depth, confidence);
}
