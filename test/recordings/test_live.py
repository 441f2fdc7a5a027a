"""`record` and `LiveSensor`, on the real libfreenect2 and without ROS."""

import fcntl
import os
import re
import signal
import subprocess
import sys
import time

import pytest

from kinect2_kde_unwrap import open_recording
from support import doc_tables, scenes
from support.usb import FIRST


def start(sensors, *arguments):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | sensors.environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def record(sensors, *arguments):
    return start(sensors, "-m", "kinect2_kde_unwrap.cli", "record", "-o", *arguments)


def finish(process, status=0):
    printed = process.communicate(timeout=120)[0]
    assert process.returncode == status and "Traceback" not in printed, printed
    return printed


@pytest.mark.parametrize("form", ["directory", "bag"])
def test_it_records_packets_and_colour(sensors, tmp_path, form):
    sensors.set("plugged")
    process = record(sensors, tmp_path / "r", "--frames", 5, "--color", "--format", form)
    assert re.search(r"5 frames and \d colour frames .* \d+ were lost", finish(process))
    recording = open_recording(tmp_path / "r")
    packets, colors = zip(*recording.pairs(), strict=True)
    assert [bytes(each.data) for each in packets] == [scenes.simulator("hall").packet().data] * 5
    assert sum(map(bool, colors)) >= 3 and recording.color_calibration
    assert sensors.commands()[-1] == "stop"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("end", ["interrupt", "unplug"])
def test_however_it_ends_the_recording_is_whole(sensors, tmp_path, end):
    sensors.set("plugged")
    process = record(sensors, tmp_path / "r")
    while len(list(tmp_path.glob("r/frames/depth/*"))) < 3 and process.poll() is None:
        time.sleep(0.05)
    process.send_signal(signal.SIGINT) if end == "interrupt" else sensors.set("plugged", False)
    printed = finish(process, status=int(end == "unplug"))
    assert f"{len(open_recording(tmp_path / 'r'))} frames are in" in printed
    assert ("is it unplugged?" in printed) == (end == "unplug")


def test_a_sensor_that_is_absent_or_claimed_leaves_no_folder_and_is_not_reset(sensors, tmp_path):
    assert "no Kinect v2 found" in finish(record(sensors, tmp_path / "r"), 1)
    sensors.set("plugged")
    with (sensors.root / FIRST / "plugged").open() as claim:
        fcntl.flock(claim, fcntl.LOCK_EX)
        assert "in use by another program" in finish(record(sensors, tmp_path / "r"), 1)
    assert not (tmp_path / "r").exists() and not sensors.commands(log="resets")


def test_the_documented_example_runs(sensors):
    examples = re.findall(r"(?s)```python\n(.*?)```", doc_tables.PAGE.read_text())
    (example,) = (each for each in examples if "LiveSensor" in each)
    sensors.set("plugged")
    assert finish(start(sensors, "-c", example)).count("(424, 512)") == 10


def test_max_rate_thins_the_packets_and_their_colour(sensors, tmp_path):
    sensors.set("plugged")
    printed = finish(record(sensors, tmp_path / "r", "--seconds", 1, "--max-rate", 5, "--color"))
    recording = open_recording(tmp_path / "r")
    packets, colors = zip(*recording.pairs(), strict=True)
    assert len(packets) == 5 and "--max-rate skipped" in printed
    assert packets[-1].stamp_ns - packets[0].stamp_ns > 0.6e9
    assert 3 <= sum(map(bool, colors)) == recording.color_count
