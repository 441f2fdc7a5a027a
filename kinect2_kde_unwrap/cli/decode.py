"""Decode a recording to images, arrays, clouds or a bag, with the node's values."""

from argparse import ArgumentParser, Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import chain

from ..outputs.files import check_free_folder, new_folder
from ..outputs.writers import WRITERS, Target
from ..recordings.bag_writer import typestore
from . import arguments as shared
from .streaming import progress, read_ahead


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser)
    shared.add_output(parser, "the folder to create")
    parser.add_argument("--format", choices=WRITERS, default="png", help="default: png")
    shared.add_bag_options(parser)
    parser.add_argument(
        "--depth-scale",
        type=shared.bounded(int, 1, 10_000),
        default=1000,
        help="PNG counts a metre; default 1000. TUM's 5000 ends at 13.1 m",
    )
    shared.add_decoder(parser)


def run(arguments: Namespace) -> None:
    recording, frames = shared.recording_of(arguments)
    place = arguments.output, arguments.overwrite, [recording.path]
    check_free_folder(*place)
    if arguments.format == "bag":
        typestore()
    decoder = shared.decoder_of(arguments, recording)
    with closing(read_ahead(recording.packets(frames))) as reading:
        # An old output goes only once there is something to put in its place.
        packets = zip(frames, chain([next(reading)], reading), strict=False)
        with new_folder(*place) as folder, ThreadPoolExecutor(1) as writing:
            target = Target(
                folder,
                decoder.camera.lens,
                recording.namespace,
                arguments.storage,
                arguments.depth_scale,
            )
            # SQLite wants one thread from opening to closing.
            writer = writing.submit(WRITERS[arguments.format], target).result()
            written = writing.submit(lambda: None)
            try:
                with progress(packets, len(frames), "decoding") as counted:
                    for index, packet in counted:
                        products = decoder.decode_products(packet, writer.products)
                        written.result()
                        written = writing.submit(writer.write, index, packet.stamp_ns, products)
                    written.result()
            finally:
                writing.submit(writer.close).result()
    print(f"{len(frames)} frames, decoded on {decoder.backend}, are in {arguments.output}")
