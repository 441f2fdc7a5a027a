// What the host needs of every frame: the thinned grid, and whether any pixel is saturated.

// One thread covers the cell of the image around one pixel of the thinned grid.
extern "C" __global__ void __launch_bounds__(TILE_THREADS)
summarise(const float* __restrict__ best_depth, const float* __restrict__ vote_confidence,
          const unsigned char* __restrict__ flags, float* __restrict__ summary) {
  const int cell = thread_in_line(), cells_per_row = WIDTH / CELL_COLUMNS;
  const int cells = PIXELS / (CELL_ROWS * CELL_COLUMNS);
  if (cell >= cells) return;
  const int corner = cell / cells_per_row * CELL_ROWS * WIDTH + cell % cells_per_row * CELL_COLUMNS;
  int combined_flags = 0;
  float best_confidence = 0;
#pragma unroll 1
  for (int row = 0; row < CELL_ROWS; ++row) {
#pragma unroll
    for (int column = 0; column < CELL_COLUMNS; ++column) {
      combined_flags |= flags[corner + row * WIDTH + column];
      best_confidence = fmaxf(best_confidence, vote_confidence[corner + row * WIDTH + column]);
    }
  }
  const int sampled = corner + SAMPLED_ROW * WIDTH + SAMPLED_COLUMN;
  summary[SAMPLED_DEPTH * cells + cell] = best_depth[sampled];
  summary[SAMPLED_CONFIDENCE * cells + cell] = vote_confidence[sampled];
  summary[SAMPLED_FLAGS * cells + cell] = flags[sampled];
  summary[BEST_CONFIDENCE * cells + cell] = best_confidence;
  summary[ANY_SATURATED * cells + cell] = combined_flags & FLAG_SATURATED;
}
