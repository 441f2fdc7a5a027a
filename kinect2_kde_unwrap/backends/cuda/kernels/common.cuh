// Shared by all kernels. Capitalised constants are defined by program.py.

#define PIXELS (WIDTH * HEIGHT)
#define TILE_THREADS (TILE_WIDTH * TILE_HEIGHT)
#define TWO_PI 6.28318531f
#define NOT_A_NUMBER __int_as_float(0x7fc00000)
#define INFINITE __int_as_float(0x7f800000)

// Sized at launch, so that the radius needs no recompile.
extern __shared__ __align__(16) float shared[];

// Mirrors CONSTANTS in backends/constants.py. Passed by value, so it is read as constant memory.
struct Constants {
  int filter, passes, measured, radius, hypotheses, table_size, tabled;
  float bilateral_side, bilateral_min_amplitude, bilateral_log2, inverse_tolerance;
  float contrast2, inverse_target_snr, u_80_16, u_80_120, v_80_120, unwrapping_log2, phase_log2;
  float noise_limit, min_phase_noise, signal_snr2, multipath_phase2, alias_margin, alias_albedo;
  float alias_loss, saturation_amplitude, voting_range, kernel_scale, min_weight_sum, threshold;
  float min_depth, max_depth, depth_offset, motion_weight, max_albedo, past_share;
  float noise, sum_whitening, harmonic2, foreign, turn_rate, turn_shear, turn_level, offset_limit;
  float fusion_m[3], noise_g0[3], noise_g1[3], noise_g2[3], noise_gamma[3];
  float sum_model[3 * TERMS], spatial[MAX_RADIUS + 1];
  float table_u[MAX_TABLE], table_v[MAX_TABLE], table_range[MAX_TABLE];
};

// Three phasors and the variance of their components. In memory: seven planes.
struct Pixel {
  float part[6];
  float variance;
};

__device__ __forceinline__ float square(float x) { return x * x; }

__device__ __forceinline__ float gain(int m) { return m == 0 ? GAIN_0 : m == 1 ? GAIN_1 : GAIN_2; }

__device__ __forceinline__ int wrap(int m) { return m == 0 ? WRAP_0 : m == 1 ? WRAP_1 : WRAP_2; }

__device__ __forceinline__ float clamp(float x, float low, float high) {
  return fminf(fmaxf(x, low), high);
}

__device__ __forceinline__ int pixel_x() { return blockIdx.x * TILE_WIDTH + threadIdx.x; }

__device__ __forceinline__ int pixel_y() { return blockIdx.y * TILE_HEIGHT + threadIdx.y; }

__device__ __forceinline__ int tile_thread() { return threadIdx.y * TILE_WIDTH + threadIdx.x; }

// The outer columns carry no measurement.
__device__ __forceinline__ bool measures(int x, int y) {
  return x > 0 && x < WIDTH - 1 && y >= 0 && y < HEIGHT;
}

__device__ __forceinline__ Pixel absent_pixel() { return Pixel{{ABSENT, 0, 0, 0, 0, 0}, 1}; }

__device__ __forceinline__ float power(const Pixel& pixel) {
  float sum = 0;
#pragma unroll
  for (int p = 0; p < 6; ++p) sum += square(pixel.part[p]);
  return sum;
}

__device__ __forceinline__ Pixel load_pixel(const float* planes, int plane_size, int at) {
  Pixel pixel;
#pragma unroll
  for (int p = 0; p < 6; ++p) pixel.part[p] = planes[p * plane_size + at];
  pixel.variance = planes[6 * plane_size + at];
  return pixel;
}

__device__ __forceinline__ void store_pixel(float* planes, int plane_size, int at,
                                            const Pixel& pixel) {
#pragma unroll
  for (int p = 0; p < 6; ++p) planes[p * plane_size + at] = pixel.part[p];
  planes[6 * plane_size + at] = pixel.variance;
}
