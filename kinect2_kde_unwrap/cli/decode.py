"""Decode a recording to images, arrays, clouds or a bag, with the node's values."""

from argparse import ArgumentParser, Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import chain

from ..color import ColorFrame
from ..errors import InputError
from ..messages import OPTICAL_FRAME
from ..outputs.files import check_free_folder, new_folder
from ..outputs.writers import WRITERS, Products, Target
from ..products.table import MEASUREMENTS
from ..recordings.bag_writer import typestore
from ..sensor.packet import Packet
from . import arguments as shared
from . import coloring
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
    parser.add_argument(
        "--measurements",
        action="store_true",
        help="numpy, bag: also the samples, phases, amplitudes and the tenth sub-image",
    )
    coloring.add_arguments(parser)
    shared.add_decoder(parser)


def run(arguments: Namespace) -> None:
    recording, frames = shared.recording_of(arguments)
    place = arguments.output, arguments.overwrite, shared.inputs_of(arguments)
    check_free_folder(*place)
    if arguments.format == "bag":
        typestore()
    if arguments.measurements and arguments.format not in ("numpy", "bag"):
        raise InputError("--measurements needs --format numpy or bag")
    decoder = shared.decoder_of(arguments, recording)
    colorizer = coloring.colorizer_of(arguments, recording, decoder)
    kind = WRITERS[arguments.format]
    names = [*kind.products, *(MEASUREMENTS if arguments.measurements else ())]

    def decode(packet: Packet, color: ColorFrame | None) -> Products:
        made = decoder.decode_products(packet, {*names, "depth_rect"} if color else names)
        products = {name: made[name] for name in names}
        if color:
            products |= coloring.color_products(
                colorizer, color, made["depth_rect"], kind.color_products
            )
        return products

    pairs = recording.pairs(frames) if colorizer else ((p, None) for p in recording.packets(frames))
    with closing(read_ahead(pairs)) as reading:
        # An old output goes only once there is something to put in its place.
        first = next(reading)
        numbered = zip(frames, chain([first], reading), strict=False)
        with new_folder(*place, arguments.format) as folder, ThreadPoolExecutor(1) as writing:
            target = Target(
                folder,
                decoder.camera.lens,
                recording.namespace,
                arguments.storage,
                arguments.depth_scale,
                first[0].frame_id or OPTICAL_FRAME,
                colorizer,
            )
            # SQLite wants one thread from opening to closing.
            writer = writing.submit(kind, target).result()
            written = writing.submit(lambda: None)
            try:
                with progress(numbered, len(frames), "decoding") as counted:
                    for index, (packet, color) in counted:
                        products = decode(packet, color)
                        written.result()
                        written = writing.submit(writer.write, index, packet.stamp_ns, products)
                    written.result()
            finally:
                writing.submit(writer.close).result()
    print(f"{len(frames)} frames, decoded on {decoder.backend}, are in {arguments.output}")
