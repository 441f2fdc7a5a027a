// The products that were asked for, packed into one buffer for one download.

template <typename T>
__device__ __forceinline__ void put(unsigned char* out, int offset, int at, T value) {
  reinterpret_cast<T*>(out + offset)[at] = value;
}

__device__ __forceinline__ unsigned short counts(float value) {
  return value > 0 ? (unsigned short)(value + 0.5f) : 0;
}

// Each `*_at` is a product's byte offset in `out`, or -1 if it is not wanted.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
project_images(const float* __restrict__ depth, const float* __restrict__ confidence,
               const float* __restrict__ ir, const unsigned char* __restrict__ flags,
               const int* __restrict__ sources, const int depth_at,
               const int confidence_at, const int ir_at, const int depth_rect_at,
               const int depth_rect_mm_at, const int confidence_rect_at, const int ir_rect_at,
               const int flags_at, const int flags_rect_at, unsigned char* __restrict__ out) {
  const int at = pixel_y() * WIDTH + pixel_x(), source = sources[at];
  const bool seen = source >= 0;
  if (depth_at >= 0) put(out, depth_at, at, depth[at]);
  if (confidence_at >= 0) put(out, confidence_at, at, confidence[at]);
  if (ir_at >= 0) put(out, ir_at, at, ir[at]);
  if (depth_rect_at >= 0) put(out, depth_rect_at, at, seen ? depth[source] : NOT_A_NUMBER);
  if (depth_rect_mm_at >= 0) put(out, depth_rect_mm_at, at, counts(seen ? depth[source] * 1000 : 0));
  if (confidence_rect_at >= 0) put(out, confidence_rect_at, at, seen ? confidence[source] : 0.0f);
  if (ir_rect_at >= 0) put(out, ir_rect_at, at, counts(seen ? ir[source] : 0));
  if (flags_at >= 0) out[flags_at + at] = flags[at];
  if (flags_rect_at >= 0) out[flags_rect_at + at] = seen ? flags[source] : FLAG_NO_MEASUREMENT;
}

// A thread a float, not a point, so that the writes coalesce.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
project_points(const float* __restrict__ depth, const float* __restrict__ confidence,
               const float* __restrict__ ir, const float* __restrict__ rays, const int row_stride,
               const int column_stride, const int columns, const int fields, const int floats,
               const int points_at, unsigned char* __restrict__ out) {
  const int index = blockIdx.x * TILE_THREADS + threadIdx.x;
  if (index >= floats) return;
  const int point = index / fields, field = index % fields;
  const int at = point / columns * row_stride * WIDTH + point % columns * column_stride;
  float value = (field < 3 ? depth : field == 3 ? ir : confidence)[at];
  if (field < 2) value *= rays[field * PIXELS + at];
  put(out, points_at, index, value);
}
