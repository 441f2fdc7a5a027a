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
    place = arguments.output, arguments.overwrite, shared.inputs_of(arguments)
    check_free_folder(*place)
    recording, frames = shared.recording_of(arguments)
    if arguments.format == "bag":
        typestore()
    if arguments.measurements and arguments.format not in ("numpy", "bag"):
        raise InputError("--measurements needs --format numpy or bag")
    shared.warn_of_bag_options(arguments)
    if arguments.format != "png":
        shared.warn_unused(shared.flags_given(arguments, "depth_scale"), "unless --format is png")
    kind = WRITERS[arguments.format]
    names = [*kind.products, *(MEASUREMENTS if arguments.measurements else ())]
    decoder = shared.decoder_of(arguments, recording, names)
    colors, count = coloring.Coloring(arguments, recording, decoder, kind.color_products), 0

    def decode(packet: Packet, color: ColorFrame | None) -> Products:
        made = decoder.decode_products(packet, {*names, "depth_rect"} if color else names)
        return {name: made[name] for name in names} | colors.products(color, made.get("depth_rect"))

    with closing(read_ahead(colors.pairs(frames))) as reading:
        # An old output goes only once there is something to put in its place.
        first = next(reading)
        chosen = shared.frames_within_rate(arguments, chain([first], reading))
        numbered = zip(frames, chosen, strict=True)
        with new_folder(*place, arguments.format) as folder, ThreadPoolExecutor(1) as writing:
            target = Target(
                folder,
                decoder.camera.lens,
                recording.namespace,
                arguments.storage,
                arguments.depth_scale,
                first[0].frame_id or OPTICAL_FRAME,
                colors.colorizer,
                colors.frame_id,
            )
            # SQLite wants one thread from opening to closing.
            writer = writing.submit(kind, target).result()
            written = writing.submit(lambda: None)
            try:
                with progress(numbered, len(frames), "decoding") as counted:
                    for index, (packet, color) in ((n, pair) for n, pair in counted if pair):
                        products, count = decode(packet, color), count + 1
                        written.result()
                        written = writing.submit(writer.write, index, packet.stamp_ns, products)
                    written.result()
            finally:
                writing.submit(writer.close).result()
    skipped = f"; max_rate skipped {len(frames) - count}" if count < len(frames) else ""
    print(f"{count} frames, decoded on {decoder.backend}, are in {arguments.output}{skipped}")
    colors.report()
