// Rectified and converted images, and points, as in products/reference.py.

// Returns the pixel that `source` names for this thread, or `fill` if it names none.
template <typename Value>
__device__ __forceinline__ Value rectified(const Value* image, const int* source, Value fill) {
  const int from = source[thread_in_line()];
  return from >= 0 ? image[from] : fill;
}

// Rounds to the nearest count. NaN becomes 0.
__device__ __forceinline__ unsigned short counts_of(float value, float scale) {
  return (int)(fmaxf(value * scale, 0) + 0.5f);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
rectify_floats(const float* __restrict__ image, const int* __restrict__ source, const float fill,
               float* __restrict__ out) {
  out[thread_in_line()] = rectified(image, source, fill);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
rectify_bytes(const unsigned char* __restrict__ image, const int* __restrict__ source,
              const float fill, unsigned char* __restrict__ out) {
  out[thread_in_line()] = rectified(image, source, (unsigned char)fill);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
rectify_to_counts(const float* __restrict__ image, const int* __restrict__ source,
                  const float scale, unsigned short* __restrict__ out) {
  out[thread_in_line()] = counts_of(rectified(image, source, 0.0f), scale);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
to_counts(const float* __restrict__ image, const float scale, unsigned short* __restrict__ out) {
  out[thread_in_line()] = counts_of(image[thread_in_line()], scale);
}

extern "C" __global__ void __launch_bounds__(TILE_THREADS)
tone_map(const unsigned short* __restrict__ counts, const unsigned char* __restrict__ curve,
         unsigned char* __restrict__ out) {
  out[thread_in_line()] = curve[counts[thread_in_line()]];
}

// The order of a point's fields, of which a cloud has the first few.
enum { FIELD_X, FIELD_Y, FIELD_Z, FIELD_INTENSITY, FIELD_CONFIDENCE, FIELD_SIGMA };

// Fills `out`, of shape (rows, columns, fields). One thread writes one field, so that a warp writes
// adjacent words, which mapped memory needs.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
project_points(const float* __restrict__ depth, const float* __restrict__ ir,
               const float* __restrict__ confidence, const float* __restrict__ sigma,
               const float* __restrict__ rays, const int row_stride, const int column_stride,
               const int rows, const int columns, const int fields, float* __restrict__ out) {
  const int index = thread_in_line(), point = index / fields, field = index % fields;
  if (point >= rows * columns) return;
  const int at = point / columns * row_stride * WIDTH + point % columns * column_stride;
  const float* image = field <= FIELD_Z            ? depth
                       : field == FIELD_INTENSITY  ? ir
                       : field == FIELD_CONFIDENCE ? confidence
                                                   : sigma;
  out[index] = field <= FIELD_Y ? image[at] * rays[field * PIXELS + at] : image[at];
}
