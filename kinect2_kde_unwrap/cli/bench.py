"""Measure the time of a decode, for each stage and in total."""

import resource
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from statistics import median

from ..decoder import Decoder
from ..evaluation.methods import SYNTAX, Method
from ..messages import PRODUCT_TOPICS
from ..simulation import Conditions, Simulator, make_scene
from . import arguments as shared
from .parameters import add_parameters, make_decoder, read_parameters

_BASELINE = "whole decode"
# A brisk turn of a mobile robot, in radians a second.
_TURN_RATE = 1.0


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser, nargs="?")
    parser.add_argument("--rounds", type=shared.bounded(int, 1, 1e5), default=30, help="default 30")
    parser.add_argument(
        "--against",
        action="append",
        default=[],
        metavar="METHOD",
        help=f"repeatable; also time this method, alternately, and print the ratio: {SYNTAX}",
    )
    add_parameters(parser)


def _milliseconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) * 1e3


def _peak_memory_mib() -> float:
    # Linux reports KiB, and macOS reports bytes.
    units_per_mib = 2**10 if sys.platform == "linux" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_mib


def _median_ms(rounds: list[dict[str, float]], stage: str) -> float:
    return median(each.get(stage, 0) for each in rounds) * 1e3


def _print_kernel_table(stages: dict[str, list[dict[str, float]]]) -> None:
    """Print the GPU's own times as a Markdown table, with a column for each scene."""
    names = dict.fromkeys(name for rounds in stages.values() for name in rounds[0])
    times = {name: [_median_ms(rounds, name) for rounds in stages.values()] for name in names}
    times["total"] = [sum(column) for column in zip(*times.values(), strict=True)]
    print("\nThe GPU's times for rectified depth, IR and points. Paste this into a report.\n")
    print("| Kernel |", " | ".join(f"{scene}, ms" for scene in stages), "|")
    print("|---" * (1 + len(stages)) + "|")
    for name, row in times.items():
        print(f"| {name} |", " | ".join(f"{each:.3f}" for each in row), "|")
    print()


def run(arguments: Namespace) -> None:
    methods = [Method.parse(text) for text in arguments.against]
    parameters = read_parameters(arguments)
    if arguments.recording:
        recording, frames = shared.recording_of(arguments, serial=parameters.options.serial)
        packet = next(recording.packets(frames))
        packets = {"recording": packet}
        decoder = make_decoder(arguments, parameters, recording, PRODUCT_TOPICS)
    else:
        shared.warn_of_recording_options(arguments)
        simulator = Simulator(make_scene("hall"))
        packet = simulator.packet()
        turning = Simulator(simulator.scene, conditions=Conditions(turn_rate=_TURN_RATE))
        packets = {"still": packet, "turning": turning.packet()}
        decoder = Decoder(simulator.calibration, parameters.settings, parameters.options.backend)
    print(f"back end {decoder.describe()}")
    print(
        f"packet: {arguments.recording or 'simulated hall'}; medians of {arguments.rounds} rounds"
    )

    topics = decoder.decode_products(packet, PRODUCT_TOPICS)
    work: dict[str, Callable[[], object]] = {
        _BASELINE: partial(decoder.decode, packet.data),
        "with every topic's product": partial(
            decoder.decode_products, packet.data, list(topics), topics
        ),
    }
    if "turning" in packets:
        work["turning"] = partial(decoder.decode, packets["turning"].data)
    for method in methods:
        work[method.name] = partial(method.open(decoder.calibration, decoder.backend), packet)
    stages: dict[str, list[dict[str, float]]] = {scene: [] for scene in packets}
    totals = []
    for _ in range(arguments.rounds):
        for scene, rounds in stages.items():
            rounds.append(decoder.time_stages(packets[scene]))
        totals.append({name: _milliseconds(each) for name, each in work.items()})

    width = max(map(len, work)) + 2
    if decoder.backend == "cuda":
        _print_kernel_table(stages)
    else:
        rounds = next(iter(stages.values()))
        for name in rounds[0]:
            print(f"  {name:{width - 2}}{_median_ms(rounds, name):8.2f} ms")
    for name in work:
        ratio = median(each[name] / each[_BASELINE] for each in totals)
        print(f"{name:{width}}{median(each[name] for each in totals):8.2f} ms {ratio:7.2f} x")
    print(f"peak memory: {_peak_memory_mib():.0f} MiB")
