"""Decode a recording to images, arrays, clouds or a bag, with the same results as the node."""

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
from .parameters import add_parameters, limit_rate, make_decoder, read_parameters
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
        help="PNG counts per metre; default 1000. TUM's 5000 reaches only 13.1 m",
    )
    parser.add_argument(
        "--measurements",
        action="store_true",
        help="numpy, bag: also the samples, phases, amplitudes and the tenth sub-image",
    )
    coloring.add_arguments(parser)
    add_parameters(parser)


def _check_format_flags(arguments: Namespace) -> None:
    if arguments.format == "bag":
        typestore()  # fails now if rosbags is missing
    if arguments.measurements and arguments.format not in ("numpy", "bag"):
        raise InputError("--measurements needs --format numpy or bag")
    shared.warn_of_bag_options(arguments)
    if arguments.format != "png":
        shared.warn_unused(shared.flags_given(arguments, "depth_scale"), "unless --format is png")


def run(arguments: Namespace) -> None:
    parameters = read_parameters(arguments)
    inputs = [*shared.inputs_of(arguments), *parameters.input_paths()]
    check_free_folder(arguments.output, arguments.overwrite, inputs)
    recording, frames = shared.recording_of(arguments, serial=parameters.options.serial)
    _check_format_flags(arguments)
    writer_type = WRITERS[arguments.format]
    names = [*writer_type.products, *(MEASUREMENTS if arguments.measurements else ())]
    decoder = make_decoder(arguments, parameters, recording, names)
    colors = coloring.Coloring(
        arguments, parameters, recording, decoder, writer_type.color_products
    )
    count = 0

    def decode(packet: Packet, color: ColorFrame | None) -> Products:
        made = decoder.decode_products(packet, {*names, "depth_rect"} if color else names)
        return {name: made[name] for name in names} | colors.products(color, made.get("depth_rect"))

    with closing(read_ahead(colors.pairs(frames))) as reading:
        # Read one frame before the output is created, in case the recording is unreadable.
        first_packet, first_color = next(reading)
        pairs = chain([(first_packet, first_color)], reading)
        numbered = zip(frames, limit_rate(pairs, parameters.options.max_rate), strict=True)
        with (
            new_folder(arguments.output, arguments.overwrite, inputs, arguments.format) as folder,
            ThreadPoolExecutor(1) as writing,
        ):
            target = Target(
                folder,
                decoder.camera.lens,
                recording.namespace,
                arguments.storage,
                arguments.depth_scale,
                first_packet.frame_id or OPTICAL_FRAME,
                colors.colorizer,
                colors.frame_id,
            )
            # The writer stays on one thread from opening to closing, as SQLite requires.
            writer = writing.submit(writer_type, target).result()
            written = writing.submit(lambda: None)
            try:
                with progress(numbered, len(frames), "decoding") as counted:
                    for index, pair in counted:
                        if pair is None:
                            continue
                        packet, color = pair
                        products = decode(packet, color)
                        count += 1
                        written.result()  # the previous frame was written during this decode
                        written = writing.submit(writer.write, index, packet.stamp_ns, products)
                    written.result()
            finally:
                writing.submit(writer.close).result()
    skipped = f"; max_rate skipped {len(frames) - count}" if count < len(frames) else ""
    print(f"{count} frames, decoded on {decoder.backend}, are in {arguments.output}{skipped}")
    colors.report()
