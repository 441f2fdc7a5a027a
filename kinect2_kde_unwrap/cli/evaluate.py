"""Compare decoders by the paper's inlier and outlier rates, on recordings or simulated scenes."""

import json
import re
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError, InputWarning
from ..evaluation import depth_files
from ..evaluation.comparison import Comparison, compare
from ..evaluation.methods import SYNTAX, Method
from ..evaluation.rates import Score, Truth
from ..outputs import plots
from ..outputs.files import check_free_folder, new_folder
from ..outputs.pictures import DEPTH_KEY, colour_depth, save_png, side_by_side
from ..recordings.base import numeric_order
from ..sensor.geometry import camera_of
from ..sensor.packet import Packet
from ..settings import PRESETS
from ..simulation import ALL_SCENES, synthetic_calibration
from . import arguments as shared
from . import evaluate_hazards
from .simulator_flags import add_simulator_flags, make_simulator, simulator_flags_given
from .streaming import progress

_DEFAULT_METHODS = (*PRESETS, "crt", "crt:max_depth=8", "crt-all", "crt-all:max_depth=8")
_DEFAULT_SCENES = ("room", "hall", "long_hall")
# The column title of each figure.
_COLUMNS = {
    "inliers": "inliers",
    "outliers": "outliers",
    "inliers_within_1_percent": "in at 1%",
    "inliers_within_0.1_percent": "in at 0.1%",
    "thin_correct": "thin",
    "flying": "flying",
    "sky_valid": "sky",
    "phantoms": "phantoms",
    "median_error_mm": "median mm",
    "signed_error_mm": "signed mm",
    "within_2_cm": "within 2 cm",
}
# The number format of the figures that are not percentages.
_FORMATS = {"phantoms": ".0f", "median_error_mm": ".1f", "signed_error_mm": "+.1f"}
# Prefixes of the figures for which a higher value is better.
_MORE_IS_BETTER = ("inliers", "thin", "within")
# results.json holds every n-th point of a curve, to stay small.
_CURVE_STEP = 10
# A scene's picture shows the depth of at most this many methods, side by side.
_MAX_PANELS = 4

Figures = dict[str, float | None]


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser, nargs="*")
    shared.add_output(parser, "a folder for JSON, curves and pictures", required=False)
    parser.add_argument("-m", "--method", action="append", help=f"repeatable; {SYNTAX}")
    parser.add_argument(
        "--truth", type=shared.user_path, help="true depth: one file, or a folder of frames"
    )
    parser.add_argument(
        "--depth",
        action="append",
        default=[],
        metavar="NAME=PATH",
        help="repeatable; another decoder's unrectified depth images, or an output of decode",
    )
    parser.add_argument("--mirrored", action="store_true", help="the --depth images are mirrored")
    shared.add_backend(parser)
    parser.add_argument(
        "--scene", action="append", choices=ALL_SCENES, help="repeatable; simulate it"
    )
    parser.add_argument("--seed", type=int, default=0, help="seed of the first simulated scene")
    parser.add_argument(
        "--seeds",
        type=shared.bounded(int, 1, 1000),
        default=1,
        help="scenes of each kind to average",
    )
    evaluate_hazards.add_arguments(parser)
    add_simulator_flags(parser)


def _recordings(paths: list[Path]) -> Iterator[Path]:
    for path in paths:
        # The paper's dataset keeps its logs in logs/, and their true depth in data/.
        logs = [*path.glob("logs/*.h5"), *path.glob("*.h5")]
        yield from sorted(logs, key=numeric_order) or [path]


def _external_depth_paths(arguments: Namespace, methods: list[Method]) -> dict[str, Path]:
    """Parse `--depth NAME=PATH`, which gives depth images made by other decoders."""
    paths: dict[str, Path] = {}
    for each in arguments.depth:
        name, _, depth_path = each.partition("=")
        if not depth_path or name in paths or name in (method.name for method in methods):
            raise InputError(f"--depth takes a new NAME=PATH, got '{each}'")
        paths[name] = shared.user_path(depth_path)
    return paths


def _on_recording(path: Path, methods: list[Method], arguments: Namespace) -> Comparison:
    recording, frames = shared.recording_of(arguments, path)
    truth_path = arguments.truth or depth_files.find_truth(path)
    depth_of = depth_files.truth_by_frame(truth_path)
    stamps_ns = []
    external = {
        name: depth_files.DepthSeries(depth_path, frames, len(recording), arguments.mirrored)
        for name, depth_path in _external_depth_paths(arguments, methods).items()
    }

    def truth_of(frame: int) -> Truth:
        return Truth(depth_of(frame), depth_files.read_exposure(truth_path, frame))

    def pairs() -> Iterator[tuple[Packet, Truth]]:
        truth = None
        for frame, packet in zip(frames, recording.packets(frames), strict=True):
            stamps_ns.append(packet.stamp_ns)
            if truth is None or truth_path.is_dir():  # a single file applies to every frame
                truth = truth_of(frame)
            yield packet, truth

    with progress(pairs(), len(frames), path.name) as counted:
        comparison = compare(counted, recording.calibration, methods, arguments.backend)
    camera = camera_of(recording.calibration.intrinsics)
    for name, series in external.items():
        for frame, stamp_ns in zip(frames, stamps_ns, strict=True):
            if (depth := series.at(frame, stamp_ns)) is not None:
                truth = truth_of(frame)
                comparison.add(
                    name, 0.0, truth.rectified(camera) if series.rectified else truth, depth
                )
        if name not in comparison.scores:
            raise InputError(f"--depth {name} has no image of any selected frame")
        if (found := comparison.scores[name].frames) < len(frames):
            message = f"--depth {name} has only {found} of the {len(frames)} frames"
            warnings.warn(message, InputWarning, stacklevel=2)
    return comparison


def _on_scene(
    scene: str, methods: list[Method], arguments: Namespace
) -> tuple[Comparison, list[Comparison]]:
    """Evaluate a simulated scene. Return the result over all seeds, and that of each seed."""
    seeds = range(arguments.seed, arguments.seed + arguments.seeds)
    calibration = synthetic_calibration()
    merged = Comparison()
    per_seed = []
    with progress(seeds, len(seeds), scene) as counted:
        for seed in counted:
            simulator = make_simulator(arguments, scene, seed)
            frame = simulator.packet(), Truth(simulator.truth(), simulator.exposure().truths)
            per_seed.append(compare([frame], calibration, methods, arguments.backend))
            merged.merge(per_seed[-1])
    return merged, per_seed


def _figures(score: Score) -> Figures:
    return score.summary() | score.errors()


def _combine(key: str, values: list[float], worst: bool) -> float | None:
    if not values:
        return None
    if not worst:
        return float(np.mean(values))
    return float(min(values) if key.startswith(_MORE_IS_BETTER) else max(values, key=abs))


def _summarize(results: Iterable[Comparison], worst: bool) -> dict[str, Figures]:
    """Return each method's mean or worst figures, over the scenes that have them."""
    by_method: dict[str, dict[str, list[float]]] = {}
    for result in results:
        for name, score in result.scores.items():
            for key, value in _figures(score).items():
                values = by_method.setdefault(name, {}).setdefault(key, [])
                if value is not None:
                    values.append(value)
    return {
        name: {key: _combine(key, values, worst) for key, values in figures.items()}
        for name, figures in by_method.items()
    }


def _print_table(title: str, rows: dict[str, Figures]) -> None:
    width = max(map(len, [title, *rows]))
    print(f"{title:{width}}" + "".join(f"{column:>12}" for column in _COLUMNS.values()))
    for name, figures in rows.items():
        cells = (
            "-" if figures.get(key) is None else format(figures[key], _FORMATS.get(key, ".2%"))
            for key in _COLUMNS
        )
        print(f"{name:{width}}" + "".join(f"{cell:>12}" for cell in cells))
    print()


def _as_json(score: Score) -> dict[str, object]:
    columns = (values[::_CURVE_STEP].round(6).tolist() for values in score.curve())
    curve = dict(zip(("threshold", "inliers", "outliers"), columns, strict=True))
    return {"frames": score.frames, "threshold": score.threshold, **_figures(score), "curve": curve}


def _write(folder: Path, results: dict[str, Comparison], overall: dict[str, object]) -> None:
    scenes = {scene: result.scores for scene, result in results.items()}
    report = {
        scene: {name: _as_json(score) for name, score in scores.items()}
        for scene, scores in scenes.items()
    }
    content = {"version": 1, "scenes": report, **overall}
    (folder / "results.json").write_text(json.dumps(content) + "\n")
    plots.plot_curves(folder / "curves.png", scenes)
    for scene, result in results.items():
        examples = list(result.examples.items())[:_MAX_PANELS]
        panels = {f"{name}, {scene}: {DEPTH_KEY}": colour_depth(depth) for name, depth in examples}
        save_png(folder / f"depth_{re.sub('[ /]', '_', scene)}.png", side_by_side(panels))


def run(arguments: Namespace) -> None:
    if arguments.hazards is not None:
        evaluate_hazards.run(arguments, list(map(Method.parse, arguments.method or ["default"])))
        return
    if arguments.mount:
        raise InputError("--mount goes with --hazards")
    methods = [Method.parse(text) for text in dict.fromkeys(arguments.method or _DEFAULT_METHODS)]
    paths = list(_recordings(arguments.recording))
    if (arguments.truth or arguments.depth) and len(paths) != 1:
        raise InputError("--truth and --depth go with exactly one recording")
    if not paths:
        shared.warn_of_recording_options(arguments)
    elif not arguments.scene:
        unread = [
            *simulator_flags_given(arguments),
            *shared.flags_given(arguments, "seed", "seeds"),
        ]
        shared.warn_unused(unread, "on a recording; add --scene")
    if not arguments.depth:
        shared.warn_unused(shared.flags_given(arguments, "mirrored"), "without --depth")
    inputs = [*shared.inputs_of(arguments), *_external_depth_paths(arguments, methods).values()]
    inputs += [method.file for method in methods if method.file]
    if arguments.output:
        check_free_folder(arguments.output, arguments.overwrite, inputs)
        plots.check_available()

    results: dict[str, Comparison] = {}
    scenes: list[Comparison] = []

    def record(name: str, merged: Comparison, per_seed: list[Comparison] | None = None) -> None:
        if name in results:
            name += f" {len(results) + 1}"
        results[name] = merged
        scenes.extend(per_seed or [merged])
        _print_table(name, {method: _figures(score) for method, score in merged.scores.items()})

    for path in paths:
        record(path.resolve().stem, _on_recording(path, methods, arguments))
    for scene in arguments.scene or (() if paths else _DEFAULT_SCENES):
        record(f"simulated {scene}", *_on_scene(scene, methods, arguments))
    overall = {"mean": _summarize(scenes, worst=False), "worst": _summarize(scenes, worst=True)}
    if len(scenes) > 1:
        for title, rows in overall.items():
            _print_table(f"{title} of {len(scenes)} scenes", rows)
    if arguments.output:
        with new_folder(arguments.output, arguments.overwrite, inputs, "report") as folder:
            _write(folder, results, dict(overall))
        print(f"results.json, curves.png and pictures are in {arguments.output}")
