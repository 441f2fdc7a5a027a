"""Fit the ranking table of the preset `default` to path-traced rooms. Takes about ten minutes."""

from argparse import ArgumentParser, Namespace

import numpy as np

from ..evaluation import table_fit
from ..outputs.files import check_free, whole_file
from ..simulation import ROOMS
from . import arguments as shared
from .streaming import progress


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_output(parser, "a .npz file, to replace the package's method/table.npz")
    count = shared.bounded(int, 1, 10_000)
    parser.add_argument("--seeds", type=count, default=48, help="rooms of each kind; default 48")
    parser.add_argument(
        "--batches",
        type=count,
        default=160,
        help=f"batches of {table_fit.BATCH} examples; default 160",
    )


def run(arguments: Namespace) -> None:
    check_free(arguments.output, arguments.overwrite)
    rooms = table_fit.traced_examples(arguments.seeds)
    with progress(rooms, arguments.seeds * len(ROOMS), "tracing") as counted:
        traced = np.hstack(list(counted))
    with progress(range(arguments.batches), arguments.batches, "counting") as batches:
        planes = table_fit.table_of(table_fit.count(traced, batches))
    with whole_file(arguments.output) as partial:
        table_fit.write_table(partial, planes)
    print(f"wrote {arguments.output}, {arguments.output.stat().st_size // 1000} kB")
