// The confidence as a probability, as in corrections/confidence.py.

#define BLOCKS (PIXELS / BLOCK_ROWS)

// As `flat_neighbours`: the outer rows repeat, and a row continues into the next one.
__device__ __forceinline__ int flat_neighbour(int dy, int dx) {
  const int y = min(max(pixel_y() + dy, 0), HEIGHT - 1);
  return min(max(y * WIDTH + pixel_x() + dx, 0), PIXELS - 1);
}

// The index of this thread's pixel in an image that has one row for each block of rows.
__device__ __forceinline__ int own_block() { return pixel_y() / BLOCK_ROWS * WIDTH + pixel_x(); }

// The albedo for each count of amplitude, over `alias_albedo`, of a surface one wrap farther away.
__device__ __forceinline__ float albedo_per_count(float depth, float length, const Constants& c) {
  const float far_range = depth * length + MAX_RANGE_M;
  return square(far_range * square(length)) / (WHITE_AMPLITUDE * c.alias_albedo);
}

__device__ __forceinline__ bool is_dim(float amplitude, float sigma, float per_count,
                                       const Constants& c) {
  return !((amplitude - c.alias_margin * sigma) * per_count > 1);
}

// Sums each block's rows. The planes of `sums` are the confidence, the albedo of the pixels that
// may be aliases, and the number of those.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
sum_blocks(const float* __restrict__ best_depth, const float* __restrict__ vote_confidence,
           const float* __restrict__ amplitude, const float* __restrict__ amplitude_sigma,
           const float* __restrict__ rays, const Constants c, float* __restrict__ sums) {
  const int block = thread_in_line();
  if (block >= BLOCKS) return;
  float confidence = 0, albedo = 0, count = 0;
#pragma unroll
  for (int row = 0; row < BLOCK_ROWS; ++row) {
    const int at = (block / WIDTH * BLOCK_ROWS + row) * WIDTH + block % WIDTH;
    const float per_count = albedo_per_count(best_depth[at], rays[RAY_LENGTH * PIXELS + at], c);
    confidence += vote_confidence[at];
    if (vote_confidence[at] > POOLED_CONFIDENCE &&
        is_dim(amplitude[at], amplitude_sigma[at], per_count, c)) {
      albedo += (amplitude[at] - POOLED_SIGMAS * amplitude_sigma[at]) * per_count;
      count += 1;
    }
  }
  sums[block] = confidence;
  sums[BLOCKS + block] = albedo;
  sums[2 * BLOCKS + block] = count;
}

// Writes each block's mean confidence over its neighbourhood, and whether that is too bright to be
// an alias.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
pool_blocks(const float* __restrict__ sums, float* __restrict__ pooled,
            unsigned char* __restrict__ is_near) {
  const int block = thread_in_line(), x = block % WIDTH;
  if (block >= BLOCKS) return;
  float confidence = 0, albedo = 0, count = 0;
#pragma unroll 1
  for (int dy = -1; dy <= 1; ++dy) {
    const int middle = block + dy * WIDTH;
    if (middle < 0 || middle >= BLOCKS) continue;
#pragma unroll
    for (int dx = -POOL_COLUMNS; dx <= POOL_COLUMNS; ++dx) {
      if (x + dx < 0 || x + dx >= WIDTH) continue;
      confidence += sums[middle + dx];
      albedo += sums[BLOCKS + middle + dx];
      count += sums[2 * BLOCKS + middle + dx];
    }
  }
  confidence /= POOL_PIXELS;
  pooled[block] = confidence;
  is_near[block] = albedo > count + POOLED_PRIOR_PIXELS && confidence > MIN_POOL_CONFIDENCE;
}

__device__ __forceinline__ bool is_flying(const float* best_depth, const float* vote_confidence,
                                          const float* amplitude, int at) {
  if (vote_confidence[at] >= FLYING_CONFIDENCE) return false;
  const float depth = best_depth[at], min_amplitude = NEIGHBOUR_AMPLITUDE_SHARE * amplitude[at];
  float nearest = depth, farthest = depth;
#pragma unroll
  for (int dy = -EDGE_REACH_PX; dy <= EDGE_REACH_PX; dy += EDGE_REACH_PX) {
#pragma unroll
    for (int dx = -EDGE_REACH_PX; dx <= EDGE_REACH_PX; dx += EDGE_REACH_PX) {
      const int other = flat_neighbour(dy, dx);
      if (vote_confidence[other] <= NEIGHBOUR_CONFIDENCE) continue;
      if (amplitude[other] > min_amplitude) nearest = fminf(nearest, best_depth[other]);
      farthest = fmaxf(farthest, best_depth[other]);
    }
  }
  return farthest - nearest > EDGE_M && depth - nearest > FLYING_BEHIND_M;
}

__device__ __forceinline__ float odds_of(float confidence) {
  return confidence / (ODDS_LIMIT - confidence);
}

// Rewrites the depth, the confidence and the flags.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
calibrate_confidence(const float* __restrict__ best_depth,
                     const float* __restrict__ vote_confidence,
                     const float* __restrict__ amplitude,
                     const float* __restrict__ amplitude_sigma, const float* __restrict__ rays,
                     const Constants c, const float* __restrict__ pooled,
                     const unsigned char* __restrict__ is_near, const float alias_confidence,
                     float* __restrict__ depth, float* __restrict__ confidence,
                     unsigned char* __restrict__ flags) {
  const int at = pixel_y() * WIDTH + pixel_x();
  const float z = best_depth[at], own_odds = odds_of(vote_confidence[at]);
  float odds = PRIOR_ODDS * own_odds * sqrtf(own_odds * sqrtf(odds_of(pooled[own_block()])));
  if (is_flying(best_depth, vote_confidence, amplitude, at)) odds *= FLYING_ODDS;
  const float probability = odds / (1 + odds), excess = probability - ACCEPTED_PROBABILITY;
  float reported =
      fminf(probability, DEFAULT_THRESHOLD + fmaxf(DOUBTFUL_SLOPE * excess, RISE_SLOPE * excess));

  const float per_count = albedo_per_count(z, rays[RAY_LENGTH * PIXELS + at], c);
  const bool dim = is_dim(amplitude[at], amplitude_sigma[at], per_count, c);
  const bool is_alias = dim && !is_near[own_block()];
  if (is_alias) reported = fminf(reported, alias_confidence * (1 + ALIAS_SLOPE * (reported - 1)));

  int cause = flags[at];
  const bool is_disturbed = cause == FLAG_MOTION || cause == FLAG_FOREIGN_LIGHT;
  if (cause == 0 || cause == FLAG_OUT_OF_RANGE || cause == FLAG_ALIAS) {
    cause = dim ? FLAG_WEAK : FLAG_MULTIPATH;
  }
  if (is_alias && probability >= c.threshold && !is_disturbed) cause = FLAG_ALIAS;
  if (reported >= c.threshold) cause = z >= c.min_depth && z <= c.max_depth ? 0 : FLAG_OUT_OF_RANGE;
  depth[at] = cause ? NOT_A_NUMBER : z;
  confidence[at] = reported;
  flags[at] = cause;
}
