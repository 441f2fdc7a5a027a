"""Compare decoders by the paper's inlier and outlier rates, on recordings or simulated scenes."""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..evaluation import depth_files
from ..evaluation.comparison import Comparison, compare
from ..evaluation.methods import SYNTAX, Method
from ..evaluation.rates import Score, Truth
from ..outputs import plots
from ..outputs.files import check_free_folder, new_folder
from ..outputs.pictures import DEPTH_KEY, colour_depth, save_png, side_by_side
from ..recordings.base import numeric_order
from ..settings import PRESETS
from ..simulation import SCENES, synthetic_calibration
from . import arguments as shared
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
}
_CURVE_STEP = 10
_MAX_PANELS = 4


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_recording(parser, nargs="*")
    shared.add_output(parser, "a folder for JSON, curves and pictures", required=False)
    parser.add_argument("-m", "--method", action="append", help=f"repeatable; {SYNTAX}")
    parser.add_argument("--truth", type=Path, help="true depth: one file, or a folder of frames")
    parser.add_argument(
        "--depth",
        action="append",
        default=[],
        metavar="NAME=PATH",
        help="repeatable; another decoder's unrectified depth images, a file or a folder",
    )
    parser.add_argument("--mirrored", action="store_true", help="the --depth images are mirrored")
    shared.add_backend(parser)
    parser.add_argument("--scene", action="append", choices=SCENES, help="repeatable; simulate it")
    parser.add_argument("--seed", type=int, default=0, help="of the first simulated scene")
    parser.add_argument(
        "--seeds",
        type=shared.bounded(int, 1, 1000),
        default=1,
        help="scenes of each kind to average",
    )
    shared.add_sensor_model(parser)


def _recordings(paths: list[Path]) -> Iterator[Path]:
    for path in paths:
        # The paper's dataset keeps its logs in logs/, and their true depth in data/.
        logs = [*path.glob("logs/*.h5"), *path.glob("*.h5")]
        yield from sorted(logs, key=numeric_order) or [path]


def _on_recording(path: Path, methods: list[Method], arguments: Namespace) -> Comparison:
    recording, frames = shared.recording_of(arguments, path)
    truth_of = depth_files.truth_by_frame(arguments.truth or depth_files.find_truth(path))
    brought = {}
    for each in arguments.depth:
        name, _, place = each.partition("=")
        if not place or name in brought or name in (method.name for method in methods):
            raise InputError(f"--depth takes a new NAME=PATH, got '{each}'")
        brought[name] = depth_files.depth_files(Path(place))
    pairs = zip(recording.packets(frames), map(truth_of, frames), strict=True)
    with progress(pairs, len(frames), path.name) as counted:
        comparison = compare(counted, recording.calibration, methods, arguments.backend)
    for name, files in brought.items():
        for frame, file in enumerate(files):
            depth = depth_files.read_depth(file, arguments.mirrored)
            comparison.add(name, 0.0, Truth(truth_of(frame)), depth)
    return comparison


def _on_scene(scene: str, methods: list[Method], arguments: Namespace) -> Comparison:
    seeds = range(arguments.seed, arguments.seed + arguments.seeds)
    simulators = (shared.simulator_of(arguments, scene, seed) for seed in seeds)
    with progress(
        ((each.packet(), each.truth()) for each in simulators), len(seeds), scene
    ) as pairs:
        return compare(pairs, synthetic_calibration(), methods, arguments.backend)


def _print_table(scene: str, scores: dict[str, Score]) -> None:
    width = max(map(len, [scene, *scores]))
    print(f"{scene:{width}}" + "".join(f"{title:>12}" for title in _COLUMNS.values()))
    for name, score in scores.items():
        shares = map(score.summary().get, _COLUMNS)
        cells = ("-" if share is None else f"{share:.2%}" for share in shares)
        print(f"{name:{width}}" + "".join(f"{cell:>12}" for cell in cells))
    print()


def _as_json(score: Score) -> dict[str, object]:
    columns = (values[::_CURVE_STEP].round(6).tolist() for values in score.curve())
    curve = dict(zip(("threshold", "inliers", "outliers"), columns, strict=True))
    return {"frames": score.frames, "threshold": score.threshold, **score.summary(), "curve": curve}


def _write(folder: Path, results: dict[str, Comparison]) -> None:
    scenes = {scene: result.scores for scene, result in results.items()}
    report = {
        scene: {name: _as_json(score) for name, score in scores.items()}
        for scene, scores in scenes.items()
    }
    (folder / "results.json").write_text(json.dumps({"version": 1, "scenes": report}) + "\n")
    plots.plot_curves(folder / "curves.png", scenes)
    for scene, result in results.items():
        examples = list(result.examples.items())[:_MAX_PANELS]
        panels = {f"{name}, {scene}: {DEPTH_KEY}": colour_depth(depth) for name, depth in examples}
        save_png(folder / f"depth_{scene.replace(' ', '_')}.png", side_by_side(panels))


def run(arguments: Namespace) -> None:
    methods = [Method.parse(text) for text in dict.fromkeys(arguments.method or _DEFAULT_METHODS)]
    paths = list(_recordings(arguments.recording))
    if (arguments.truth or arguments.depth) and len(paths) != 1:
        raise InputError("--truth and --depth go with exactly one recording")
    inputs = [*paths, *filter(None, [arguments.truth])]
    inputs += [Path(each.partition("=")[2]) for each in arguments.depth]
    if arguments.output:
        check_free_folder(arguments.output, arguments.overwrite, inputs)
        plots.check_available()

    results: dict[str, Comparison] = {}

    def record(name: str, comparison: Comparison) -> None:
        name += f" {len(results) + 1}" if name in results else ""
        results[name] = comparison
        _print_table(name, comparison.scores)

    for path in paths:
        record(path.resolve().stem, _on_recording(path, methods, arguments))
    for scene in arguments.scene or (() if paths else _DEFAULT_SCENES):
        record(f"simulated {scene}", _on_scene(scene, methods, arguments))
    if arguments.output:
        with new_folder(arguments.output, arguments.overwrite, inputs) as folder:
            _write(folder, results)
        print(f"results.json, curves.png and pictures are in {arguments.output}")
