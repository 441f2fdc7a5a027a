"""What was written with the released version, or against it, still works."""

import json
import re
import shutil

import numpy as np
import pytest

from kinect2_kde_unwrap import Decoder, Settings, messages, open_recording
from kinect2_kde_unwrap.backends.reference import agreement
from kinect2_kde_unwrap.bridge_options import BridgeOptions
from kinect2_kde_unwrap.cli.main import make_parser
from kinect2_kde_unwrap.parameter_files import read_unwrap_parameters, split_parameters
from support import released

MAKE = """
import dataclasses, json
from kinect2_kde_unwrap import Settings, messages
from kinect2_kde_unwrap.bridge_options import BridgeOptions
from kinect2_kde_unwrap.cli.main import main, make_parser
from kinect2_kde_unwrap.parameter_files import UnwrapOptions
for kind in ("directory", "bag --storage mcap", "bag --storage sqlite3"):
    main(f"simulate --frames 2 -o made/{kind.split()[-1]} --format {kind}".split())
paper = "--backend reference --preset paper --radius 1"
main(f"decode made/mcap -o made/out --format numpy --frames 1 {paper}".split())
dump = dataclasses.asdict(UnwrapOptions()) | dataclasses.asdict(Settings())
open("made/dump.yaml", "w").write(json.dumps({"/kinect2/unwrap": {"ros__parameters": dump}}))
commands = make_parser()._subparsers._group_actions[0].choices
flags = {name: list(parser._option_string_actions) for name, parser in commands.items()}
names = list(Settings.specs()), list(BridgeOptions.specs())
print(json.dumps([flags, *names, messages.PRODUCT_TOPICS]))
"""


@pytest.fixture(scope="module")
def interface(released_path):
    pytest.importorskip("rosbags", reason="needs rosbags")
    return json.loads(released.run(released_path, MAKE).splitlines()[-1])


def test_its_flags_settings_and_topics_are_all_there(interface):
    flags, settings, bridge, topics = interface
    commands = make_parser()._subparsers._group_actions[0].choices
    for name, its in flags.items():
        assert set(its) <= set(commands[name]._option_string_actions)
    assert list(Settings.specs())[: len(settings)] == settings
    assert list(BridgeOptions.specs())[: len(bridge)] == bridge
    assert topics.items() <= messages.PRODUCT_TOPICS.items()


@pytest.mark.parametrize("kind", ["directory", "mcap", "sqlite3"])
def test_its_recordings_open_whole_and_paper_gives_its_depth(interface, released_path, kind):
    recording = open_recording(released_path / "made" / kind)
    decoder = Decoder(recording.calibration, Settings.preset("paper", radius=1), "cpu")
    _, depth = (decoder.decode(packet).depth for packet in recording)
    assert agreement(depth, np.load(released_path / "made/out/000001.npz")["depth"]) > 0.999


def test_its_parameter_files_load(interface, released_path):
    for name in ("made/dump.yaml", "config/kinect2.yaml", "config/navigation.yaml"):
        values = read_unwrap_parameters(released_path / name)
        options, settings = split_parameters(values)
        for key, value in values.items():
            assert np.array_equal((vars(options) | vars(settings))[key], value)


def test_its_output_is_scored_and_replaced_but_not_a_file_added_since(
    interface, released_path, cli, tmp_path
):
    recording, out = (
        released_path / "made/directory",
        shutil.copytree(released_path / "made/out", tmp_path / "o"),
    )
    assert "old" in cli(
        "evaluate", recording, "-m", "default", "--frames", 1, "--depth", f"old={out}"
    )
    decode = "decode", recording, "-o", out, "--overwrite", "--format", "ply"
    (out / "000009.npz").touch()
    assert "000009.npz" in cli(*decode, status=1)
    (out / "000009.npz").unlink()
    cli(*decode)


def test_its_documented_programs_run(interface, released_path, tmp_path, monkeypatch):
    (tmp_path / "hall").symlink_to(released_path / "made/directory")
    monkeypatch.chdir(tmp_path)
    programs = re.findall(
        r"(?s)```python\n(.*?)```", (released_path / "docs/reference.md").read_text()
    )
    assert len(programs) == 2
    for program in programs:
        exec(program, {})
