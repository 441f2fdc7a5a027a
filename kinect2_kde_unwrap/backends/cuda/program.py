"""Builds the CUDA source: constants generated from the Python ones, followed by the kernels."""

import math
import re
from pathlib import Path
from types import ModuleType

from ...corrections import confidence, mirror_images, sigma
from ...floor.search import THINNED
from ...method import adaptive, flags, history, likelihood, segments, sums, table, turn
from ...method.hypotheses import KINECT
from ...sensor import geometry, packet
from ...settings import MAX_HYPOTHESES, TABLE_HYPOTHESES, Settings
from .. import base, constants

# In the order in which they are joined. Each may use what the earlier ones define.
_FILES = """common.cuh demodulate.cu sums.cu history.cu filter.cu table.cu rank.cu vote.cu
confidence.cu summary.cu mirror_images.cu sigma.cu products.cu""".split()

# Both divide the image, so no tiled kernel needs a bounds check. One row of a tile is one warp.
TILE_WIDTH = 32
TILE_HEIGHT = 8

# A `Pixel` in memory is a plane per component and then the variance. The history has one more.
_VARIANCE_PLANE = packet.COMPONENTS
PIXEL_PLANES = _VARIANCE_PLANE + 1
_CHANGED_PLANE = PIXEL_PLANES
HISTORY_PLANES = _CHANGED_PLANE + 1

# Each kernel's shared memory covers its tile and the neighbours that it reads.
_FLOAT_BYTES = 4
# The 3 x 3 filters.
_HALO_WIDTH = TILE_WIDTH + 2
_HALO_PIXELS = _HALO_WIDTH * (TILE_HEIGHT + 2)
FILTER_SHARED_BYTES = PIXEL_PLANES * _HALO_PIXELS * _FLOAT_BYTES
# The windows of the sums, and beyond them the pixels to the right and above that are compared with.
_SUMS_WIDTH = TILE_WIDTH + 2 * sums.NOISE_RADIUS_COLUMNS + 1
_SUMS_PIXELS = _SUMS_WIDTH * (TILE_HEIGHT + 2 * sums.WINDOW_RADIUS_ROWS + sums.SAME_SIGN_ROWS)
_SUMS_PLANES = 4
SUMS_SHARED_BYTES = _SUMS_PLANES * _SUMS_PIXELS * _FLOAT_BYTES
# The band of windows in which the history looks for changes.
_BAND_RADIUS_COLUMNS = history.CHANGE_WINDOW_PX + sums.WINDOW_RADIUS_ROWS
_COLUMNS_WIDTH = TILE_WIDTH + 2 * _BAND_RADIUS_COLUMNS
_COLUMNS_PIXELS = _COLUMNS_WIDTH * TILE_HEIGHT
HISTORY_SHARED_BYTES = packet.COMPONENTS * _COLUMNS_PIXELS * _FLOAT_BYTES
# The strips of `camera_moved`.
_STRIPS_PER_ROW = packet.WIDTH // history.CHANGE_STRIP_PX
STRIPS = _STRIPS_PER_ROW * math.ceil(packet.HEIGHT / adaptive.STRIP_ROW_STEP)
STRIPS_SHARED_BYTES = STRIPS * _FLOAT_BYTES

# A frame's summary has a cell for each pixel of the floor's thinned grid, and these planes: that
# pixel's values, and then two of the whole cell.
SAMPLED_DEPTH, SAMPLED_CONFIDENCE, SAMPLED_FLAGS, BEST_CONFIDENCE, ANY_SATURATED = range(5)
_ROWS, _COLUMNS = THINNED[-2:]
SUMMARY_SHAPE = (ANY_SATURATED + 1, packet.HEIGHT // _ROWS.step, packet.WIDTH // _COLUMNS.step)


def vote_shared_bytes(settings: Settings) -> int:
    """Return the size of a range and a weight per hypothesis, and the sum of the weights."""
    planes, halo = 2 * constants.hypotheses_of(settings) + 1, 2 * settings.radius
    return planes * (TILE_WIDTH + halo) * (TILE_HEIGHT + halo) * _FLOAT_BYTES


def _named(module: ModuleType, names: str) -> dict[str, float]:
    return {name: getattr(module, name) for name in names.split()}


_MEGAHERTZ = [round(frequency / 1e6) for frequency in packet.FREQUENCIES_HZ]

# Each of these becomes a #define. A test checks that the kernels use all of them.
DEFINES: dict[str, float] = {
    **_named(packet, "WIDTH HEIGHT FREQUENCIES PHASE_STEPS SAMPLES COMPONENTS"),
    **_named(packet, "MHZ_80 MHZ_16 MHZ_120 MAX_RANGE_M IR_SCALE IR_MAX"),
    **_named(packet, "CODE_BITS CODE_MASK SIGN_BIT CODES_PER_EXPONENT SATURATED_CODE"),
    **_named(packet, "ROW_PARTS REVERSED_ROW_SUM"),
    **_named(geometry, "LIGHT_X_M WHITE_AMPLITUDE RAY_LENGTH"),
    **_named(base, "MIN_RANGE_M"),
    **_named(constants, "NO_FILTER BILATERAL ADAPTIVE ABSENT TINY_SNR"),
    **_named(adaptive, "BLANK_VARIANCE STRIP_ROW_STEP"),
    **_named(flags, "CLEAR_SNR CLEAR_LIKELIHOOD"),
    **_named(history, "MAX_CHANGE_POWER SHOT_NOISE_SHARE CHANGE_WINDOW_PX WINDOWS_PER_BAND"),
    **_named(history, "CHANGE_STRIP_PX MAX_CHANGED_STRIP_SHARE"),
    **_named(likelihood, "SHINY_PRIOR MIN_ERROR_PROBABILITY MAX_RATIO"),
    **_named(segments, "SEGMENT_PX"),
    **_named(sums, "MODEL_TERMS TERM_BLACK_LEVEL TERM_LEAK TERM_HARMONIC_REAL"),
    **_named(sums, "TERM_HARMONIC_IMAGINARY SUM_SCALE SAME_SIGN_ROWS MIN_OF_TWO_BIAS"),
    **_named(sums, "WINDOW_RADIUS_ROWS NOISE_RADIUS_COLUMNS MOTION_RADIUS_COLUMNS"),
    **_named(sums, "NOISE_MARGIN MOTION_MARGIN MAX_NOISE_VARIANCE MAX_NEIGHBOUR_RATIO"),
    **_named(table, "SLOW_RATIO_CELLS SLOW_RATIO_START SLOW_RATIO_STEP PHASE_CELLS"),
    **_named(table, "FAST_RATIO_CELLS FAST_RATIO_START FAST_RATIO_STEP AMPLITUDE_FLOOR"),
    **_named(table, "FIRST_DIFFERENCE_16 SECOND_DIFFERENCE_80 SECOND_DIFFERENCE_120"),
    **_named(table, "WRAPS_PER_FIRST_DIFFERENCE WRAPS_PER_SECOND_DIFFERENCE"),
    "TABLE_HYPOTHESES": TABLE_HYPOTHESES,
    **_named(table, "FIRST_OFFSET FIRST_PROBABILITY PROBABILITY_STEPS"),
    **_named(table, "OFFSET_STEP_M MAX_REFINEMENT_M"),
    **_named(turn, "SIDE_GAIN MIDDLE_SAMPLE MAX_SHIFT_COLUMNS"),
    **_named(confidence, "BLOCK_ROWS POOL_COLUMNS POOL_PIXELS ODDS_LIMIT PRIOR_ODDS FLYING_ODDS"),
    **_named(confidence, "FLYING_BEHIND_M EDGE_M EDGE_REACH_PX NEIGHBOUR_CONFIDENCE"),
    **_named(confidence, "NEIGHBOUR_AMPLITUDE_SHARE FLYING_CONFIDENCE POOLED_CONFIDENCE"),
    **_named(confidence, "POOLED_SIGMAS POOLED_PRIOR_PIXELS MIN_POOL_CONFIDENCE"),
    **_named(confidence, "ACCEPTED_PROBABILITY DEFAULT_THRESHOLD RISE_SLOPE DOUBTFUL_SLOPE"),
    **_named(confidence, "ALIAS_SLOPE"),
    **_named(mirror_images, "FLOOR_SINK_M FLOOR_SINK_M_PER_M MIN_TWIN_DEPTH_M TWIN_TOLERANCE_M"),
    **_named(mirror_images, "TWIN_TOLERANCE_M_PER_M MIN_TWIN_HEIGHT_SHARE MAX_REFLECTANCE DEEP_M"),
    **_named(mirror_images, "DOUBTFUL_CONFIDENCE MIN_TWIN_SHARE COUNTED_ROW_STRIDE"),
    **_named(mirror_images, "COUNTED_CONFIDENCE TESTED_CONFIDENCE SUM_ROWS SUM_COLUMNS"),
    **_named(mirror_images, "RAY_LENGTH_POWER FIRST_SUMMED LAST_SUMMED"),
    **_named(sigma, "FILTERED_SHARE READ_VARIANCE SHOT_VARIANCE BRIGHT_VARIANCE"),
    **_named(sigma, "MAX_VARIANCE_RATIO FIRST_PASS_REDUCTION MIN_AMPLITUDE CORRECTION_SIGMA_SHARE"),
    **_named(sigma, "SMOOTHING_SIGMAS SMOOTH_ENOUGH_M"),
    **{f"FLAG_{flag.name}": flag.value for flag in flags.Flag},
    **{f"SNR_EDGE_{level}": edge for level, edge in enumerate(table.SNR_EDGES)},
    **{f"GAIN_{mhz}": gain for mhz, gain in zip(_MEGAHERTZ, KINECT.gains, strict=True)},
    **{f"WRAP_{mhz}": wrap for mhz, wrap in zip(_MEGAHERTZ, KINECT.wraps, strict=True)},
    "UNIT_M": KINECT.unit_m,
    "UNIT_WHITENED_POWER": KINECT.unit_whitened_power,
    "MAX_HYPOTHESES": MAX_HYPOTHESES,
    "QUADRATURE_SCALE": 2 / 3 * sums.SINE_OF_PHASE_STEP,
    "TWO_PI": 2 * math.pi,
    "INVERSE_SQRT_2": 2**-0.5,
    "INVERSE_SQRT_6": 0.408248290,
    "SQRT_HALF_LOG2_E": math.sqrt(math.log2(math.e) / 2),
    "PIXELS": packet.WIDTH * packet.HEIGHT,
    "TILE_WIDTH": TILE_WIDTH,
    "TILE_HEIGHT": TILE_HEIGHT,
    "TILE_THREADS": TILE_WIDTH * TILE_HEIGHT,
    "VARIANCE_PLANE": _VARIANCE_PLANE,
    "CHANGED_PLANE": _CHANGED_PLANE,
    "HALO_WIDTH": _HALO_WIDTH,
    "HALO_PIXELS": _HALO_PIXELS,
    "SUMS_WIDTH": _SUMS_WIDTH,
    "SUMS_PIXELS": _SUMS_PIXELS,
    "BAND_RADIUS_COLUMNS": _BAND_RADIUS_COLUMNS,
    "COLUMNS_WIDTH": _COLUMNS_WIDTH,
    "COLUMNS_PIXELS": _COLUMNS_PIXELS,
    "STRIPS_PER_ROW": _STRIPS_PER_ROW,
    "CELL_ROWS": _ROWS.step,
    "CELL_COLUMNS": _COLUMNS.step,
    "SAMPLED_ROW": _ROWS.start,
    "SAMPLED_COLUMN": _COLUMNS.start,
    "SAMPLED_DEPTH": SAMPLED_DEPTH,
    "SAMPLED_CONFIDENCE": SAMPLED_CONFIDENCE,
    "SAMPLED_FLAGS": SAMPLED_FLAGS,
    "BEST_CONFIDENCE": BEST_CONFIDENCE,
    "ANY_SATURATED": ANY_SATURATED,
}


def _generated_header() -> str:
    """Return `DEFINES` and the record `CONSTANTS` as C++."""
    lines = []
    for name, value in DEFINES.items():
        suffix = "f" if isinstance(value, float) else ""
        lines.append(f"#define {name} ({value}{suffix})")
    lines.append("struct Constants {")
    for name in constants.CONSTANTS.names or ():
        field = constants.CONSTANTS[name]
        c_type = "float" if field.base.kind == "f" else "int"
        extent = "".join(f"[{size}]" for size in field.shape)
        lines.append(f"  {c_type} {name}{extent};")
    return "\n".join([*lines, "};\n"])


def kernel_source() -> str:
    """Join the kernel files."""
    folder = Path(__file__).with_name("kernels")
    return "".join(f'#line 1 "{name}"\n{(folder / name).read_text("ascii")}' for name in _FILES)


def kernels() -> list[str]:
    """Return the names of the kernels."""
    return re.findall(r"__global__ void(?: __launch_bounds__\(.*\))?\s+(\w+)\(", kernel_source())


def source() -> str:
    """Return the whole program as one text."""
    return _generated_header() + kernel_source()
