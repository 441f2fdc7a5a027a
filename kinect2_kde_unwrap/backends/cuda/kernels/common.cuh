// Helpers for all kernels. method/ defines what the kernels compute, and the terms that they use.
//
// program.py generates the capitalised constants and `struct Constants` from the Python ones.
// Kernels take that struct by value, as `c`, so that it is read from constant memory. A block of
// threads works on one tile of the image. `m` is a frequency, `p` a phasor component and `h` a
// hypothesis.

#define NOT_A_NUMBER __int_as_float(0x7fc00000)
#define INFINITE __int_as_float(0x7f800000)

// Its size is given at launch, so that a change of the radius needs no recompile.
extern __shared__ __align__(16) float shared[];

// The real and imaginary part of each frequency's phasor, and the variance of one such component.
// In memory, each field is a separate plane.
struct Pixel {
  float component[COMPONENTS];
  float variance;
};

__device__ __forceinline__ float square(float x) { return x * x; }

__device__ __forceinline__ float gain(int m) {
  return m == MHZ_80 ? GAIN_80 : m == MHZ_16 ? GAIN_16 : GAIN_120;
}

// The range at which frequency m wraps, in units of UNIT_M.
__device__ __forceinline__ int wrap(int m) {
  return m == MHZ_80 ? WRAP_80 : m == MHZ_16 ? WRAP_16 : WRAP_120;
}

__device__ __forceinline__ float clamp(float x, float low, float high) {
  return fminf(fmaxf(x, low), high);
}

__device__ __forceinline__ int pixel_x() { return blockIdx.x * TILE_WIDTH + threadIdx.x; }

__device__ __forceinline__ int pixel_y() { return blockIdx.y * TILE_HEIGHT + threadIdx.y; }

// The thread's index within its tile.
__device__ __forceinline__ int tile_thread() { return threadIdx.y * TILE_WIDTH + threadIdx.x; }

// The thread's index in a kernel whose threads form one line.
__device__ __forceinline__ int thread_in_line() { return blockIdx.x * TILE_THREADS + threadIdx.x; }

// False outside the image, and in its first and last column.
__device__ __forceinline__ bool has_measurement(int x, int y) {
  return x > 0 && x < WIDTH - 1 && y >= 0 && y < HEIGHT;
}

__device__ __forceinline__ Pixel absent_pixel() { return Pixel{{ABSENT, 0, 0, 0, 0, 0}, 1}; }

__device__ __forceinline__ float power(const Pixel& pixel) {
  float sum = 0;
#pragma unroll
  for (int p = 0; p < COMPONENTS; ++p) sum += square(pixel.component[p]);
  return sum;
}

__device__ __forceinline__ Pixel load_pixel(const float* planes, int plane_size, int at) {
  Pixel pixel;
#pragma unroll
  for (int p = 0; p < COMPONENTS; ++p) pixel.component[p] = planes[p * plane_size + at];
  pixel.variance = planes[VARIANCE_PLANE * plane_size + at];
  return pixel;
}

__device__ __forceinline__ void store_pixel(float* planes, int plane_size, int at,
                                            const Pixel& pixel) {
#pragma unroll
  for (int p = 0; p < COMPONENTS; ++p) planes[p * plane_size + at] = pixel.component[p];
  planes[VARIANCE_PLANE * plane_size + at] = pixel.variance;
}
