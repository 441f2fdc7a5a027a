// Removes the mirror images below a polished floor, as corrections/mirror_images.py does.

// The elements of `counts`.
enum { COUNTED, COUNTED_WITH_TWIN };

// The vote's mean confidence around this thread's pixel. Only the table's ranking measures it.
__device__ __forceinline__ float pooled_confidence(const float* pooled, const Constants& c) {
  return c.uses_table ? pooled[own_block()] : 1;
}

__device__ __forceinline__ float summed_around(const float* image, int at) {
  const float* middle = image + min(max(at, FIRST_SUMMED), LAST_SUMMED);
  float sum = 0;
#pragma unroll
  for (int dy = -SUM_ROWS; dy <= SUM_ROWS; ++dy) {
#pragma unroll
    for (int dx = -SUM_COLUMNS; dx <= SUM_COLUMNS; ++dx) sum += middle[dy * WIDTH + dx];
  }
  return sum;
}

// Marks the pixels that are mirror images if the floor is a mirror, and counts the evidence that it
// is one. `down` and `height` are the floor's, and fx, fy, cx and cy those of the rectified lens.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
find_mirror_images(const float* __restrict__ best_depth, const float* __restrict__ vote_confidence,
                   const float* __restrict__ ir, const float* __restrict__ pooled,
                   const float* __restrict__ rays, const int* __restrict__ rectify_source,
                   const Constants c, const float down_x, const float down_y, const float down_z,
                   const float height, const float fx, const float fy, const float cx,
                   const float cy, unsigned char* __restrict__ is_mirrored,
                   unsigned* __restrict__ counts) {
  const int at = pixel_y() * WIDTH + pixel_x();
  const float z = best_depth[at], x = rays[at] * z, y = rays[PIXELS + at] * z;
  const float below = down_x * x + down_y * y + down_z * z - height;
  is_mirrored[at] = false;
  if (!(below > FLOOR_SINK_M + FLOOR_SINK_M_PER_M * z && vote_confidence[at] > TESTED_CONFIDENCE)) {
    return;
  }

  const float twin_z = z - 2 * below * down_z;
  const float column = floorf((x - 2 * below * down_x) / twin_z * fx + cx + 0.5f);
  const float row = floorf((y - 2 * below * down_y) / twin_z * fy + cy + 0.5f);
  const bool is_inside = column >= 0 && column < WIDTH && row >= 0 && row < HEIGHT;
  const int twin =
      is_inside && twin_z > MIN_TWIN_DEPTH_M ? rectify_source[(int)row * WIDTH + (int)column] : -1;
  bool has_twin = false, is_hidden = true;
  if (twin >= 0) {
    const float seen_z = best_depth[twin];
    const float tolerance = TWIN_TOLERANCE_M + TWIN_TOLERANCE_M_PER_M * z;
    const float above =
        height - (down_x * rays[twin] + down_y * rays[PIXELS + twin] + down_z) * seen_z;
    is_hidden = seen_z < twin_z - tolerance;
    if (fabsf(seen_z - twin_z) < tolerance && above > MIN_TWIN_HEIGHT_SHARE * below) {
      const float lengths = rays[RAY_LENGTH * PIXELS + at] / rays[RAY_LENGTH * PIXELS + twin];
      float falloff = square(z / seen_z);
#pragma unroll
      for (int i = 0; i < RAY_LENGTH_POWER; ++i) falloff *= lengths;
      has_twin = summed_around(ir, at) * falloff < MAX_REFLECTANCE * summed_around(ir, twin);
    }
  }

  const bool is_deep = below > DEEP_M;
  if (is_deep && pixel_y() % COUNTED_ROW_STRIDE == 0 && vote_confidence[at] > COUNTED_CONFIDENCE) {
    atomicAdd(counts + COUNTED, 1);
    if (has_twin) atomicAdd(counts + COUNTED_WITH_TWIN, 1);
  }
  is_mirrored[at] =
      has_twin || (is_hidden && is_deep && pooled_confidence(pooled, c) < DOUBTFUL_CONFIDENCE);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
reject_mirror_images(const unsigned char* __restrict__ is_mirrored,
                     const unsigned* __restrict__ counts, float* __restrict__ depth,
                     float* __restrict__ confidence, unsigned char* __restrict__ flags) {
  const int at = pixel_y() * WIDTH + pixel_x();
  if (counts[COUNTED_WITH_TWIN] > MIN_TWIN_SHARE * counts[COUNTED] && is_mirrored[at]) {
    depth[at] = NOT_A_NUMBER;
    confidence[at] = 0;
    flags[at] = FLAG_MULTIPATH;
  }
}
