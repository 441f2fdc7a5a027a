"""The kernels' source, and the options that it is compiled with."""

from pathlib import Path

from ...method import adaptive, flags, history, likelihood, runs, sums, table, turn
from ...method.hypotheses import KINECT
from ...sensor import geometry, packet
from ...settings import MAX_RADIUS, Settings
from .. import base, constants

# Both divide the image, so no tiled kernel needs a bounds check. A row of a tile is one warp.
TILE_WIDTH, TILE_HEIGHT = 32, 8

_FILES = "common.cuh demodulate.cu sums.cu history.cu filter.cu table.cu rank.cu vote.cu".split()
KERNELS = """read_sums find_moving forget find_changes take_in_history demodulate_filter widen rank
vote_1 vote_2 vote_3""".split()

_DEFINES: dict[str, float] = {
    "WIDTH": packet.WIDTH,
    "HEIGHT": packet.HEIGHT,
    "TILE_WIDTH": TILE_WIDTH,
    "TILE_HEIGHT": TILE_HEIGHT,
    "MAX_RADIUS": MAX_RADIUS,
    "MAX_TABLE": constants.MAX_TABLE,
    "BILATERAL": constants.BILATERAL,
    "ADAPTIVE": constants.ADAPTIVE,
    "ABSENT": constants.ABSENT,
    "IR_SCALE": packet.IR_SCALE,
    "IR_MAX": packet.IR_MAX,
    "MAX_RANGE_M": packet.MAX_RANGE_M,
    "MIN_RANGE_M": base.MIN_RANGE_M,
    "LIGHT_X_M": geometry.LIGHT_X_M,
    "WHITE_AMPLITUDE": geometry.WHITE_AMPLITUDE,
    "WHITE_POWER": KINECT.white_power,
    "UNIT_M": KINECT.unit_m,
    # Every public number of these modules, under its own name.
    **{
        name: value
        for module in (adaptive, flags, history, likelihood, runs, sums, table, turn)
        for name, value in vars(module).items()
        if name.isupper() and not name.startswith("_") and type(value) in (int, float)
    },
    **{f"FLAG_{flag.name}": flag.value for flag in flags.Flag},
    **{f"SNR_EDGE_{level}": edge for level, edge in enumerate(table.SNR_EDGES)},
    **{f"GAIN_{m}": gain for m, gain in enumerate(KINECT.gains)},
    **{f"WRAP_{m}": wrap for m, wrap in enumerate(KINECT.wraps)},
}
DEFINES = tuple(
    f"-D{name}={value}{'f' if isinstance(value, float) else ''}" for name, value in _DEFINES.items()
)
OPTIONS = ("--std=c++17", "--use_fast_math", *DEFINES)


def source() -> str:
    """One text, not includes: CuPy's cache does not notice when an included file changes."""
    folder = Path(__file__).with_name("kernels")
    return "".join(f'#line 1 "{name}"\n{(folder / name).read_text("ascii")}' for name in _FILES)


def filter_shared_bytes() -> int:
    return 7 * 4 * (TILE_WIDTH + 2) * (TILE_HEIGHT + 2)


def sums_shared_bytes() -> int:
    return 4 * 4 * (TILE_WIDTH + 2 * sums.NOISE_REACH + 1) * (TILE_HEIGHT + 2 * sums.ROW_REACH + 2)


def history_shared_bytes() -> int:
    return 6 * 4 * (TILE_WIDTH + 2 * (history.CHANGE_SIDE + sums.ROW_REACH)) * TILE_HEIGHT


def vote_shared_bytes(settings: Settings) -> int:
    halo = 2 * settings.radius
    return (constants.hypotheses_of(settings) * 8 + 4) * (TILE_WIDTH + halo) * (TILE_HEIGHT + halo)
