"""Compiles the Numba kernels, or loads them from the cache, so that no frame has to wait."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from .backends.base import Backend
from .method.flags import Flag
from .method.survey import MIN_NOISE, Survey
from .pipeline import Pipeline
from .products.images import PacketJob
from .products.table import COLOR_PRODUCTS, MEASUREMENTS, PRODUCTS
from .sensor.calibration import PAPER_INTRINSICS
from .sensor.packet import HEIGHT, IR_MAX, USED_BYTES, WIDTH
from .settings import Settings

# These settings reach every kernel that follows unwrapping.
_ALL_STAGES = Settings(correct_multipath=True, smooth_depth=True, cloud_organized=False)
# Any lens will do; this one is about the colour camera's: fx, fy, cx, cy and k1.
_COLOR_LENS = (1060, 1060, 960, 540, 0.01)


def warm_up(backend: Backend | None = None, color: bool = False) -> None:
    """Make every product of an artificial frame: those of depth for `backend`, and of `color`."""
    if backend:
        blank = np.zeros(USED_BYTES, np.uint8)
        if backend.name == "cpu":  # the CUDA back end has run its self-test instead
            backend.decode(blank, {"ir": np.empty((HEIGHT, WIDTH), np.float32)})

        def draw_floor(packet: NDArray, planes: Mapping[str, NDArray]) -> Survey:
            """A level floor 1 m below the sensor, with one saturated pixel."""
            ray_y = backend.camera.ray_y
            planes["depth"][...] = planes["guess"][...] = 1 / np.where(ray_y > 0, ray_y, np.nan)
            planes["amplitude"][...] = IR_MAX
            for name in ("confidence", "vote_confidence", "amplitude_sigma", "ir"):
                planes[name][...] = 1
            planes["flags"][...] = 0
            planes["flags"][0, 1], planes["vote_confidence"][0, 1] = Flag.SATURATED, 0
            return Survey(MIN_NOISE)

        names = PRODUCTS.keys() - MEASUREMENTS
        job = PacketJob(PRODUCTS, blank, backend.calibration, _ALL_STAGES, names, None, True)
        Pipeline().process(job, draw_floor, draw_floor)
    if color:
        # The decoder works without these modules.
        from .color.calibration import ColorCamera, ColorLens
        from .color.frames import encode_jpeg
        from .products.colorizer import Colorizer

        camera = ColorCamera(ColorLens(*_COLOR_LENS), np.eye(3), np.zeros(3))
        jpeg, depth = encode_jpeg(np.zeros((2, 2, 3), np.uint8)), np.ones((HEIGHT, WIDTH), "f4")
        Colorizer(camera, PAPER_INTRINSICS, cloud_organized=False).products(
            jpeg, depth, COLOR_PRODUCTS
        )
