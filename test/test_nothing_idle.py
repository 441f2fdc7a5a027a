"""Every setting takes effect, or is warned of. The cases come from the tables of settings."""

import warnings
from functools import cache

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, InputError, InputWarning, Settings
from kinect2_kde_unwrap.bridge_options import BridgeOptions, ColorOptions
from kinect2_kde_unwrap.parameter_files import UnwrapOptions
from kinect2_kde_unwrap.simulation import Conditions, SensorModel, Simulator
from support import scenes
from support.calibrations import write_iai_color, write_iai_folder

MODES = {
    "default": {},
    "residuals": {"ranking": "residuals", "adaptive_passes": 1},
    "paper": {"preset": "paper", "radius": 1},
    "inverse": {"noise_model": "inverse"},
    "tangent": {"noise_model": "tangent", "phase_filter": "none"},
}
# They say where to compute, and so change no result.
PLACES = {"threads", "cuda_device"}
SPECIAL = {"min_depth": 3.0, "mount_roll": 3.0, "saturation_amplitude": 300.0, "hypotheses": 3}
SPECIAL |= {
    "scan_min_height": 1.4,
    "mount_height": 0.3,
    "min_phase_noise": 0.9,
    "scan_max_height": 0.06,
    "body_boxes": (1, 2, -1, 1, 0, 3),
    "max_step": 0.5,
    "max_drop": 0.02,
    "max_slope": 0.02,
}


def other_value(name, spec, now):
    if name in SPECIAL:
        return SPECIAL[name]
    if spec.choices:
        return next(each for each in spec.choices if each not in (now, "auto"))
    if isinstance(now, bool | str):
        return not now if isinstance(now, bool) else "other"
    if isinstance(now, tuple):
        return tuple(np.clip(np.multiply(now, (0.3, 1, 2)), spec.low, spec.high))
    return type(now)(max(spec.low, now / 3) if now > max(spec.low, 0) else min(spec.high, 2))


@cache
def packets():
    conditions = Conditions(second_sensor=3, walker=2)
    room = Simulator(
        scenes.simulator("hall").scene, 0, SensorModel().flawed(), conditions=conditions
    )
    return [room.packet().data, *[scenes.awkward_packet()] * 2]


@cache
def result(settings):
    """The bytes of all products, and whether anything was warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        decoder = Decoder(scenes.CALIBRATION, settings, "cpu")
    names = "depth", "confidence", "points", "scan", "obstacle_points"
    made = (decoder.decode_products(packet, names).values() for packet in packets())
    digest = hash(tuple(array.tobytes() for arrays in made for array in arrays))
    return digest, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("mode", MODES)
def test_each_setting_changes_the_result_or_is_warned_of(mode):
    values = {"max_depth": 12, "ranking": "table", **MODES[mode]}
    base = Settings.preset(values.pop("preset", "default"), **values)
    for name, spec in Settings.specs().items():
        change = {"ranking": base.ranking, name: other_value(name, spec, getattr(base, name))}
        try:
            digest, said = result(base.replace(**change))
        except InputError:
            continue
        is_warned_of = any(part.startswith(f"{name} ") for part in base.replace(**change).idle())
        assert name in PLACES or (digest == result(base)[0]) == is_warned_of, name
        assert not is_warned_of or f"{name} " in said


def test_a_device_that_is_not_used_is_warned_of():
    with pytest.warns(InputWarning, match="cuda_device has no effect unless backend is cuda"):
        Decoder(scenes.CALIBRATION, Settings(cuda_device=1), "cpu")


@pytest.mark.parametrize(
    "tuned",
    [
        {"hypotheses": 3},
        {"unwrapping_variance": 0.5},
        {"residual_weights": (1, 18, 1)},
        {"multipath_phase": 0.3},
        {"wrap_around": False},
    ],
)
def test_a_setting_of_the_residuals_selects_that_ranking_until_it_is_undone(tuned):
    for settings in (Settings(**tuned), Settings().replace(**tuned), Settings.preset(**tuned)):
        assert not settings.uses_table and not settings.idle()
        untuned = settings.replace(**{name: Settings.specs()[name].default for name in tuned})
        assert untuned == Settings() and untuned.uses_table
    assert "unless ranking is residuals" in Settings(ranking="table", **tuned).idle()[0]


def test_the_bridge_warns_of_what_its_help_says_is_for_another_mode():
    for name, spec in BridgeOptions.specs().items():
        modes, _, rest = spec.help.partition(": ")
        for source in ("device", "recording", "simulator") if rest else ():
            options = BridgeOptions(source=source, color=True)
            changed = options.replace(**{name: other_value(name, spec, spec.default)})
            is_read = source in modes or (source, modes) == ("device", "auto")
            assert any(each.startswith(f"{name} ") for each in changed.idle()) != is_read, name


@pytest.mark.parametrize(
    ("node", "name"),
    [
        (node, name)
        for node, kind in (("unwrap", UnwrapOptions), ("color", ColorOptions))
        for name in kind.specs()
    ],
)
def test_decode_applies_a_nodes_parameter_or_says_why_not(cli, color_path, tmp_path, node, name):
    spec = (UnwrapOptions if node == "unwrap" else ColorOptions).specs()[name]
    value = other_value(name, spec, spec.default)
    if name == "calibration":
        value = write_iai_color(tmp_path / "c", k1=0.1)

    def decoded(text):
        (tmp_path / "p.yaml").write_text(f"{node}: {{ros__parameters: {{{text}}}}}")
        flags = "--params", tmp_path / "p.yaml", "--format", "numpy", "--overwrite"
        printed = cli("decode", color_path, "-o", tmp_path / "o", *flags)
        arrays = (
            array for file in sorted(tmp_path.glob("o/*.npz")) for array in np.load(file).values()
        )
        return printed, hash(tuple(array.tobytes() for array in arrays))

    if name == "backend":
        assert "decoded on cpu" in decoded("backend: cpu")[0]
        return
    (_, plain), (printed, changed) = decoded(""), decoded(f"{name}: {value}")
    assert (changed == plain) == (f"{name} has no effect" in printed)


@pytest.mark.parametrize(
    "flags",
    [
        ("--storage", "sqlite3"),
        ("--depth-scale", 500),
        ("--color-size", "full"),
        ("--namespace", "a"),
        ("--mount-height", 1),
        ("--cloud-stride", 2),
    ],
)
def test_a_flag_without_effect_is_warned_of(cli, hall_path, tmp_path, flags):
    usual = "decode", hall_path, "-o", tmp_path, "--format", "numpy", "--frames", 0, "--overwrite"
    assert "no effect" in cli(*usual, *flags) and "warning" not in cli(*usual)


def test_a_serial_among_the_parameters_picks_its_calibration(cli, hall_path, tmp_path):
    for serial, shift_mm in (("11", 0), ("22", 300)):
        write_iai_folder(tmp_path / "data" / serial, shift_mm)
        (tmp_path / f"{serial}.yaml").write_text(f"serial: {serial}")
    for serial in ("11", "22"):
        flags = "--params", tmp_path / f"{serial}.yaml", "--calibration", tmp_path / "data"
        cli("decode", hall_path, "-o", tmp_path / serial, "--format", "numpy", *flags)
    near, far = (np.load(tmp_path / serial / "000000.npz")["depth"] for serial in ("11", "22"))
    assert np.nanmedian(far - near) == pytest.approx(0.3, abs=0.02)
    flags = "-o", tmp_path / "again", "--calibration", tmp_path / "11/camera.yaml"
    assert "rectified" in cli("decode", hall_path, *flags, status=1)
