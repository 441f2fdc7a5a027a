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
from .streaming import progress

_DEFAULT_METHODS = (*PRESETS, "crt", "crt:max_depth=8", "crt-all", "crt-all:max_depth=8")
_DEFAULT_SCENES = ("room", "hall", "long_hall")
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
_MORE_IS_BETTER = ("inliers", "thin", "within")
Figures = dict[str, float | None]
_CURVE_STEP = 10
_MAX_PANELS = 4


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
    parser.add_argument("--seed", type=int, default=0, help="of the first simulated scene")
    parser.add_argument(
        "--seeds",
        type=shared.bounded(int, 1, 1000),
        default=1,
        help="scenes of each kind to average",
    )
    evaluate_hazards.add_arguments(parser)
    shared.add_sensor_model(parser)


def _recordings(paths: list[Path]) -> Iterator[Path]:
    for path in paths:
        # The paper's dataset keeps its logs in logs/, and their true depth in data/.
        logs = [*path.glob("logs/*.h5"), *path.glob("*.h5")]
        yield from sorted(logs, key=numeric_order) or [path]


def _brought(arguments: Namespace, methods: list[Method]) -> dict[str, Path]:
    places: dict[str, Path] = {}
    for each in arguments.depth:
        name, _, place = each.partition("=")
        if not place or name in places or name in (method.name for method in methods):
            raise InputError(f"--depth takes a new NAME=PATH, got '{each}'")
        places[name] = shared.user_path(place)
    return places


def _on_recording(path: Path, methods: list[Method], arguments: Namespace) -> Comparison:
    recording, frames = shared.recording_of(arguments, path)
    truth_path = arguments.truth or depth_files.find_truth(path)
    depth_of, stamps_ns = depth_files.truth_by_frame(truth_path), []
    brought = {
        name: depth_files.DepthSeries(place, frames, len(recording), arguments.mirrored)
        for name, place in _brought(arguments, methods).items()
    }

    def truth_of(frame: int) -> Truth:
        return Truth(depth_of(frame), depth_files.read_exposure(truth_path, frame))

    def pairs() -> Iterator[tuple[Packet, Truth]]:
        truth = None
        for frame, packet in zip(frames, recording.packets(frames), strict=True):
            stamps_ns.append(packet.stamp_ns)
            truth = truth if truth and not truth_path.is_dir() else truth_of(frame)
            yield packet, truth

    with progress(pairs(), len(frames), path.name) as counted:
        comparison = compare(counted, recording.calibration, methods, arguments.backend)
    camera = camera_of(recording.calibration.intrinsics)
    for name, series in brought.items():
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
    """All its seeds together, and each by itself."""
    seeds = range(arguments.seed, arguments.seed + arguments.seeds)
    together, apart, calibration = Comparison(), [], synthetic_calibration()
    with progress(seeds, len(seeds), scene) as counted:
        for seed in counted:
            simulator = shared.simulator_of(arguments, scene, seed)
            frame = simulator.packet(), Truth(simulator.truth(), simulator.exposure().truths)
            apart.append(compare([frame], calibration, methods, arguments.backend))
            together.merge(apart[-1])
    return together, apart


def _figures(score: Score) -> Figures:
    return score.summary() | score.errors()


def _largest(values: list[float]) -> float:
    return max(values, key=abs)


def _across(results: Iterable[Comparison], worst: bool) -> dict[str, Figures]:
    """Each figure's mean over the scenes that have it, or its worst."""
    values: dict[str, dict[str, list[float]]] = {}
    for result in results:
        for name, score in result.scores.items():
            for key, value in _figures(score).items():
                values.setdefault(name, {}).setdefault(key, []).extend(
                    [] if value is None else [value]
                )

    def combine(key: str, found: list[float]) -> float | None:
        how = np.mean if not worst else min if key.startswith(_MORE_IS_BETTER) else _largest
        return float(how(found)) if found else None

    return {name: {k: combine(k, v) for k, v in each.items()} for name, each in values.items()}


def _print_table(title: str, rows: dict[str, Figures]) -> None:
    width = max(map(len, [title, *rows]))
    print(f"{title:{width}}" + "".join(f"{column:>12}" for column in _COLUMNS.values()))
    for name, figures in rows.items():
        forms = {"phantoms": ".0f", "median_error_mm": ".1f", "signed_error_mm": "+.1f"}
        cells = (
            "-" if figures.get(key) is None else format(figures[key], forms.get(key, ".2%"))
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
            *shared.simulation_flags(arguments),
            *shared.flags_given(arguments, "seed", "seeds"),
        ]
        shared.warn_unused(unread, "on a recording; add --scene")
    if not arguments.depth:
        shared.warn_unused(shared.flags_given(arguments, "mirrored"), "without --depth")
    inputs = [*shared.inputs_of(arguments), *_brought(arguments, methods).values()]
    inputs += [method.file for method in methods if method.file]
    if arguments.output:
        check_free_folder(arguments.output, arguments.overwrite, inputs)
        plots.check_available()

    results: dict[str, Comparison] = {}
    scenes: list[Comparison] = []

    def record(name: str, together: Comparison, apart: list[Comparison] | None = None) -> None:
        name += f" {len(results) + 1}" if name in results else ""
        results[name] = together
        scenes.extend(apart or [together])
        _print_table(name, {method: _figures(score) for method, score in together.scores.items()})

    for path in paths:
        record(path.resolve().stem, _on_recording(path, methods, arguments))
    for scene in arguments.scene or (() if paths else _DEFAULT_SCENES):
        record(f"simulated {scene}", *_on_scene(scene, methods, arguments))
    overall = {"mean": _across(scenes, worst=False), "worst": _across(scenes, worst=True)}
    if len(scenes) > 1:
        for title, rows in overall.items():
            _print_table(f"{title} of {len(scenes)} scenes", rows)
    if arguments.output:
        with new_folder(arguments.output, arguments.overwrite, inputs, "report") as folder:
            _write(folder, results, dict(overall))
        print(f"results.json, curves.png and pictures are in {arguments.output}")
