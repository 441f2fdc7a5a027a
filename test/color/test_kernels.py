"""The colour kernels give what their NumPy reference gives."""

from dataclasses import replace

import numpy as np
import pytest

from kinect2_kde_unwrap.color import (
    COLOR_PRODUCTS,
    ColorCamera,
    Colorizer,
    FactoryColor,
    reference,
    registration,
)
from support import scenes

LENS = scenes.CALIBRATION.intrinsics.to_ros()
FACTORY = ColorCamera.fitted(FactoryColor.ideal(scenes.CALIBRATION.intrinsics))
_COSINE, _SINE = np.cos(0.02), np.sin(0.02)
# Its rectified image has black corners, and the depth reaches past all four sides of it.
DISTORTED = ColorCamera(
    replace(FACTORY.lens, fx=1500, fy=1450, k1=0.1, p1=0.01),
    np.array([[_COSINE, -_SINE, 0], [_SINE, _COSINE, 0], [0, 0, 1]]),
    np.array([-0.052, 0.003, 0.01]),
)
# Colours may differ by this much. The kernel `rectify` interpolates in fixed point.
COLOR_TOLERANCES = {"color": 0, "color_rect": 2}


def make_inputs():
    """Random colours, and a room with a steep near ramp, isolated pixels and missing depth."""
    rng = np.random.default_rng(0)
    depth = scenes.simulator("room").truth()
    depth[150:250, 200:260] = np.geomspace(0.5, 2, 60) * np.geomspace(1, 3, 100)[:, None]
    depth[300:340, 100:140] = rng.uniform(0.6, 3, (40, 40))
    depth[60:70, 300:340], depth[70:80, 300:340] = 0, np.nan
    depth[:, [0, -1]] = 3
    return rng.integers(0, 256, (540, 960, 3), np.uint8), depth


def all_outputs(colorizer, rgb, depth):
    outputs = colorizer.products(rgb, depth, COLOR_PRODUCTS)
    return outputs | {"positions": colorizer.positions(depth), "visible": colorizer.visible(depth)}


@pytest.mark.parametrize(
    ("camera", "full_size", "strides"),
    [(FACTORY, False, (1, 1)), (DISTORTED, False, (3, 2)), (FACTORY, True, (2, 5))],
    ids=["factory", "distorted", "full size"],
)
def test_every_output_agrees_with_the_reference(monkeypatch, camera, full_size, strides):
    colorizer, inputs = Colorizer(camera, LENS, full_size, strides), make_inputs()
    actual = all_outputs(colorizer, *inputs)
    monkeypatch.setattr(registration, "_kernels", lambda: reference)
    expected = all_outputs(colorizer, *inputs)
    assert 0.3 < expected["visible"].mean() < 0.95
    assert np.isfinite(expected["depth_in_color"]).mean() > 0.5

    for outputs in (actual, expected):
        for name in ("color_points", "color_grid_points"):
            outputs[f"{name} colours"] = outputs[name][..., 3:].copy().view(np.uint8)
            outputs[name] = outputs[name][..., :3]
    for name, array in actual.items():
        if array.dtype == np.uint8:
            tolerance = COLOR_TOLERANCES.get(name, 2 if camera is DISTORTED else 1)
            assert abs(array.mean() - expected[name].mean()) < 0.03, f"{name} is biased"
        else:
            tolerance = {"depth_in_color_mm": 1, "positions": 1e-3}.get(name, 1e-5)
        close = np.isclose(np.float32(array), expected[name], 1e-6, tolerance, equal_nan=True)
        # Rounding decides whether a footprint that ends at a pixel's centre covers that pixel.
        assert np.count_nonzero(~close) <= 5e-5 * close.size, name
