"""Colour finds its depth, over any rates, phases, losses and orders."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from kinect2_kde_unwrap import InputWarning, open_recording
from kinect2_kde_unwrap.color.pairing import ColorIndex, PairedRateLimit, Pairing
from kinect2_kde_unwrap.recordings.directory import write_directory
from kinect2_kde_unwrap.sensor.clock import FRAME_NS, TICK_NS
from support import scenes


def streams(seed):
    """Stamps by frame number, of depth and of colour, in their order of arrival."""
    rng = np.random.default_rng(seed)
    loop, offset_ns = rng.choice([40, 60, 1000]), rng.integers(-14_000_000, 14_000_000)

    def stream(numbers, offset_ns):
        kept = [n for n in numbers if rng.random() > 0.15]
        kept.sort(key=lambda n: n + rng.uniform(0, 3))
        jitters = rng.integers(-(10**6), 10**6, len(kept))
        return {
            n: int(n % loop * FRAME_NS + offset_ns + j) for n, j in zip(kept, jitters, strict=True)
        }

    depths, colors = (
        stream(range(120), 0),
        stream(range(rng.integers(2), 120, rng.integers(1, 3)), offset_ns),
    )
    odd = []
    for each, by_ns in ((depths, 10**10), (colors, -(10**10))):
        odd.append(int(rng.choice(list(each))))
        each[odd[-1]] += by_ns
    return depths, colors, (depths.keys() & colors.keys()) - {*odd}, rng.uniform(-4, 4)


@pytest.mark.parametrize("seed", range(40))
def test_every_pair_is_found_and_no_other(seed):
    depths, colors, expected, lag = streams(seed)
    index, numbers = ColorIndex(dict(enumerate(colors.values())), len(depths)), list(colors)
    found = {n: index.find(stamp, place) for place, (n, stamp) in enumerate(depths.items())}
    assert {n: numbers[at] for n, at in found.items() if at is not None} == {n: n for n in expected}

    arrivals = [
        (due + lag * is_color, is_color, stamp, n + 1)
        for is_color, stream in enumerate((depths, colors))
        for due, (n, stamp) in zip(sorted(stream), stream.items(), strict=True)
    ]
    pairing = Pairing()
    pairs = [(n, pairing.add(bool(kind), stamp, n)) for _, kind, stamp, n in sorted(arrivals)]
    assert sorted(pair for pair in pairs if pair[1]) == [(n + 1, n + 1) for n in sorted(expected)]
    assert 0 < pairing.unpaired[False] <= len(depths) - len(expected)


@pytest.mark.parametrize("rate", [15, 12, 10, 7.5, 5, 3, 1])
@pytest.mark.parametrize("phase", [0, 1])
@pytest.mark.parametrize("lag", [0, 1, 3])
def test_a_rate_limit_prefers_packets_with_colour(rate, phase, lag):
    limit, admitted = PairedRateLimit(), []
    for n in range(330):
        if (n - lag) % 2 == phase:
            limit.note_color((n - lag) * FRAME_NS - 10_900_000)
        if limit.admits(n * FRAME_NS, rate) and n >= 30:
            admitted.append(n)
    assert {n % 2 for n in admitted} == {phase} and len(admitted) == pytest.approx(10 * rate, abs=1)


def test_a_rate_limit_goes_on_when_the_colour_ends():
    limit = PairedRateLimit()
    for n in range(0, 20, 2):
        limit.note_color(n * FRAME_NS)
    assert sum(limit.admits(n * FRAME_NS, 10) for n in range(300)) == pytest.approx(100, abs=2)


def recording_of(path, ticks, color_ticks):
    packet, color = scenes.simulator("room").packet(), scenes.room_color()
    frames = [
        replace(frame, stamp_ns=at * TICK_NS, sequence=n)
        for n, both in enumerate(zip(ticks, color_ticks, strict=True))
        for frame, at in zip((packet, color), both, strict=True)
    ]
    write_directory(path, scenes.CALIBRATION, frames, scenes.simulator("room").color_calibration)
    return path


@pytest.mark.parametrize("error", [80_000, 2**31])
def test_one_bad_stamp_costs_its_own_frame_even_across_the_wrap(tmp_path, error):
    ticks = [2**32 - 500 + 267 * n for n in range(4)]
    colors = [at - 87 + error * (n == 1) for n, at in enumerate(ticks)]
    with pytest.warns(InputWarning, match="1 of 4 frames have no colour"):
        pairs = list(open_recording(recording_of(tmp_path / "r", ticks, colors)).pairs())
    assert [color and color.sequence for _, color in pairs] == [0, None, 2, 3]


def test_streams_far_apart_are_reported_with_their_offset(cli, tmp_path):
    path = recording_of(tmp_path / "r", [0, 267], [8000, 8267])
    printed = cli("decode", path, "-o", tmp_path / "o", "--color", "--format", "ply", status=1)
    assert "+1.000 s" in printed and (tmp_path / "o/000001.ply").exists()


def test_loose_files_take_the_colour_calibration_of_a_recording(cli, color_path, tmp_path):
    (loose := tmp_path / "loose").mkdir()
    for entry in map(json.loads, (color_path / "frames.ndjson").read_text().splitlines()):
        name = f"x_{entry['device_timestamp']}_{entry['index']}.{entry['path'].split('.')[1]}"
        shutil.copy(color_path / entry["path"], loose / name)
    cli("decode", loose, "--calibration", color_path, "-o", tmp_path / "o", "--format", "numpy")
    assert "color_rect" in np.load(tmp_path / "o/000002.npz")
