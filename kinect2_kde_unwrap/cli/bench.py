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
from ..simulation import Simulator, make_scene
from . import arguments as shared
from .parameters import add_parameters, make_decoder, read_parameters

_BASELINE = "whole decode"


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


def run(arguments: Namespace) -> None:
    methods = [Method.parse(text) for text in arguments.against]
    parameters = read_parameters(arguments)
    if arguments.recording:
        recording, frames = shared.recording_of(arguments, serial=parameters.options.serial)
        packet = next(recording.packets(frames))
        decoder = make_decoder(arguments, parameters, recording, PRODUCT_TOPICS)
    else:
        shared.warn_of_recording_options(arguments)
        simulator = Simulator(make_scene("hall"))
        packet = simulator.packet()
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
    for method in methods:
        work[method.name] = partial(method.open(decoder.calibration, decoder.backend), packet)
    stages, totals = [], []
    for _ in range(arguments.rounds):
        stages.append(decoder.time_stages(packet))
        totals.append({name: _milliseconds(each) for name, each in work.items()})

    width = max(map(len, work)) + 2
    for name in stages[0]:
        print(f"  {name:{width - 2}}{median(each[name] for each in stages) * 1e3:8.2f} ms")
    for name in work:
        ratio = median(each[name] / each[_BASELINE] for each in totals)
        print(f"{name:{width}}{median(each[name] for each in totals):8.2f} ms {ratio:7.2f} x")
    print(f"peak memory: {_peak_memory_mib():.0f} MiB")
