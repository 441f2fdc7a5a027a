"""Time the decode, stage by stage and in all."""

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


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser, nargs="?")
    parser.add_argument("--rounds", type=shared.bounded(int, 1, 1e5), default=30, help="default 30")
    parser.add_argument(
        "--against",
        action="append",
        default=[],
        metavar="METHOD",
        help=f"repeatable; time this too, in turns, and print the ratio: {SYNTAX}",
    )
    shared.add_decoder(parser)


def _milliseconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) * 1e3


def run(arguments: Namespace) -> None:
    methods = [Method.parse(text) for text in arguments.against]
    if arguments.recording:
        recording, frames = shared.recording_of(arguments)
        packet = next(recording.packets(frames))
        decoder = shared.decoder_of(arguments, recording, PRODUCT_TOPICS)
    else:
        shared.warn_of_recording_options(arguments)
        options, settings = shared.parameters_of(arguments)
        simulator = Simulator(make_scene("hall"))
        packet, decoder = (
            simulator.packet(),
            Decoder(simulator.calibration, settings, options.backend),
        )
    print(f"back end {decoder.describe()}")
    print(
        f"packet: {arguments.recording or 'simulated hall'}; medians of {arguments.rounds} rounds"
    )

    topics = decoder.decode_products(packet, PRODUCT_TOPICS)
    work: dict[str, Callable[[], object]] = {
        "whole decode": partial(decoder.decode, packet.data),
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
        ratio = median(each[name] / each["whole decode"] for each in totals)
        print(f"{name:{width}}{median(each[name] for each in totals):8.2f} ms {ratio:7.2f} x")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1 if sys.platform == "linux" else 1024
    )
    print(f"peak memory: {peak / 1024:.0f} MiB")
