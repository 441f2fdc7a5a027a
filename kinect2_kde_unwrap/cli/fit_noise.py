"""Fit the paper's phase-noise models to a still recording, and write a parameter file."""

from argparse import ArgumentParser, Namespace

from ..evaluation.noise_fit import FILTERS, fit_models, measure
from ..outputs import plots
from ..outputs.files import whole_file
from ..parameter_files import format_sections
from ..settings import Settings
from . import arguments as shared
from .streaming import progress, read_ahead


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser)
    shared.add_output(parser, "a .yaml file for the unwrap node; the plot is the .png beside it")
    parser.add_argument(
        "--phase-filter", choices=FILTERS, default="bilateral", help="the filter to write it for"
    )


def run(arguments: Namespace) -> None:
    recording, frames = shared.recording_of(arguments)
    picture = shared.check_output_and_picture(arguments, ".yaml", ".yml")
    plots.check_available()
    with progress(read_ahead(recording.packets(frames)), len(frames), "measuring") as packets:
        measured = measure(packets, recording.calibration)
    fits = {name: fit_models(spread) for name, spread in measured.spreads.items()}
    settings = {name: Settings.preset("paper", **fit) for name, fit in fits.items()}

    chosen = {"preset": "paper", "phase_filter": arguments.phase_filter}
    with whole_file(arguments.output) as partial:
        partial.write_text(format_sections({"/**/unwrap": chosen | fits[arguments.phase_filter]}))
    plots.plot_noise(picture, {name: (measured.spreads[name], settings[name]) for name in fits})
    print(f"read noise: {measured.read_noise:.3f} counts")
    print(f"shot noise: {measured.shot_noise:.3f} squared counts per unit amplitude")
    for name, fit in fits.items():
        print(f"\n{'filter: ' + name:18}{'80 MHz':>12}{'16 MHz':>12}{'120 MHz':>12}")
        for setting, values in fit.items():
            print(f"{setting:18}" + "".join(f"{value:12.4g}" for value in values))
    print(f"\nwrote {arguments.output} and {picture}")
