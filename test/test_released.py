"""What was written with a released version, or against it, still works."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Settings, open_recording
from kinect2_kde_unwrap.backends.reference import agreement
from kinect2_kde_unwrap.bridge_options import BridgeOptions, ColorOptions
from kinect2_kde_unwrap.parameter_files import read_sections, split_parameters, values_for_node
from support import interface, released

ROOT = Path(__file__).resolve().parents[1]
# The reference back end, so that no released version has to compile its kernels.
MAKE_FILES = """
from kinect2_kde_unwrap.cli.main import main
for kind in ("directory", "bag --storage mcap", "bag --storage sqlite3"):
    assert not main(f"simulate --frames 2 -o made/{kind.split()[-1]} --format {kind}".split())
paper = "--backend reference --preset paper --radius 1"
assert not main(f"decode made/mcap -o made/out --format numpy --frames 1 {paper}".split())
"""


@pytest.fixture(scope="module", params=released.COMMITS)
def release(request, tmp_path_factory):
    """The folder of one released version."""
    return released.check_out(tmp_path_factory.mktemp(request.param), request.param)


@pytest.fixture(scope="module")
def names(release):
    return json.loads(released.run(release, Path(interface.__file__).read_text()))


@pytest.fixture(scope="module")
def made(release):
    """The folder of the files that the released version wrote."""
    pytest.importorskip("rosbags", reason="needs rosbags")
    released.run(release, MAKE_FILES)
    return release / "made"


def accepts_the_same_calls(old, new):
    old_positions, new_positions = (
        [name for name, is_positional, _ in each if is_positional] for each in (old, new)
    )
    old_required, new_required = (
        {name for name, _, is_required in each if is_required} for each in (old, new)
    )
    return (
        new_positions[: len(old_positions)] == old_positions
        and {name for name, *_ in old} <= {name for name, *_ in new}
        and new_required <= old_required
    )


def test_its_python_names_exist_and_take_the_same_arguments(names):
    assert "Decoder.decode_products" in names["python"]
    found = {name: interface.find(name) for name in names["python"]}
    missing = [name for name, value in found.items() if value is interface.MISSING]
    changed = [
        name
        for name, old in names["python"].items()
        if not accepts_the_same_calls(old, interface.parameters(found[name]))
    ]
    assert (missing, changed) == ([], [])


def test_its_flags_parameters_topics_and_launch_arguments_exist(names):
    for kind, current in interface.other_names(ROOT).items():
        assert names["other"][kind], kind
        assert not set(names["other"][kind]) - set(current), kind


@pytest.mark.parametrize("kind", ["directory", "mcap", "sqlite3"])
def test_its_recordings_open_whole_and_paper_gives_its_depth(made, kind):
    recording = open_recording(made / kind)
    decoder = Decoder(recording.calibration, Settings.preset("paper", radius=1), "cpu")
    _, depth = (decoder.decode(packet).depth for packet in recording)
    assert agreement(depth, np.load(made / "out/000001.npz")["depth"]) > 0.999


def test_its_parameter_files_load(names, release):
    shipped = [file for file in release.glob("config/*.yaml") if "nav2" not in file.name]
    for file in (release / "defaults.yaml", *shipped):
        sections = read_sections(file)
        values = values_for_node(sections, "/kinect2/unwrap")
        options, settings = split_parameters(values)
        assert values, file
        for key, value in values.items():
            assert np.array_equal((vars(options) | vars(settings))[key], value), (file, key)
        BridgeOptions().replace(**values_for_node(sections, "/kinect2/bridge"))
        ColorOptions().replace(**values_for_node(sections, "/kinect2/color"))


def test_its_output_is_scored_and_replaced_but_not_a_file_added_since(made, cli, tmp_path):
    recording, out = made / "directory", shutil.copytree(made / "out", tmp_path / "o")
    assert "old" in cli(
        "evaluate", recording, "-m", "default", "--frames", 1, "--depth", f"old={out}"
    )
    decode = "decode", recording, "-o", out, "--overwrite", "--format", "ply"
    (out / "000009.npz").touch()
    assert "000009.npz" in cli(*decode, status=1)
    (out / "000009.npz").unlink()
    cli(*decode)


def test_its_documented_programs_run(release, made, color_path, cli, tmp_path, monkeypatch):
    (tmp_path / "hall").symlink_to(made / "directory")
    (tmp_path / "rgbd").symlink_to(color_path)
    monkeypatch.chdir(tmp_path)
    text = "".join(page.read_text() for page in release.glob("docs/*.md"))
    if "rgbd_frames" in text:
        cli("decode", "rgbd", "-o", "rgbd_frames", "--format", "numpy")
    programs = re.findall(r"(?s)```python\n(.*?)```", text)
    assert len(programs) >= 2
    for program in programs:
        if "LiveSensor" not in program:  # it needs a sensor
            exec(program, {})
