"""Depth images on disk: true depth, and other decoders' output."""

import re
from collections.abc import Callable
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import InputError, error_context
from ..recordings.base import numeric_order
from ..sensor.calibration_files import DECODED_CAMERA
from ..sensor.packet import HEIGHT, WIDTH
from ..textfiles import read_yaml

# A still scene has one file of true depth. A moving one has a folder, with a file per frame.
TRUTH_FILE = "truth.npy"
TRUTH_FOLDER = "truth"
# These hold the true depth at several moments within a frame.
EXPOSURE_FILE = "exposure.npz"
EXPOSURE_FOLDER = "exposure"
_MM_PER_M = 1000
_SUFFIXES = (".png", ".npy", ".npz", ".bin")


def read_depth(
    path: Path, mirrored: bool = False, counts_per_metre: float = _MM_PER_M
) -> NDArray[np.float32]:
    """Read unmirrored depth in metres, NaN where there is none.

    Integer images are divided by `counts_per_metre`. A .bin file holds millimetres.
    """
    with error_context(path):
        try:
            stored, always_mirrored, per_metre = _load(path, counts_per_metre)
        except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
            raise InputError(f"not a readable depth image ({error})") from error
        if stored.shape != (HEIGHT, WIDTH) or stored.dtype.kind not in "uif" or stored.itemsize < 2:
            raise InputError(f"it is {stored.dtype} {stored.shape}, not {HEIGHT}x{WIDTH} depth")
    depth = np.where(stored > 0, stored / per_metre, np.nan).astype(np.float32)
    return depth[:, ::-1] if mirrored or always_mirrored else depth


def _load(path: Path, counts_per_metre: float) -> tuple[NDArray, bool, float]:
    """Return the stored image, whether its format is mirrored, and its counts per metre."""
    if path.suffix.lower() == ".bin":
        # The paper's dataset is stored column by column, without the outer two columns.
        stored = np.fromfile(path, "<f4").reshape(WIDTH - 2, HEIGHT).T
        return np.pad(stored, ((0, 0), (1, 1))), True, _MM_PER_M
    if path.suffix.lower() == ".npz":
        with np.load(path) as arrays:
            is_truth = "truth" in arrays
            return arrays["truth" if is_truth else "depth"], is_truth, 1
    if path.suffix.lower() == ".npy":
        stored = np.load(path)
    else:
        with Image.open(path) as image:
            stored = np.asarray(image)
    return stored, False, 1 if stored.dtype.kind == "f" else counts_per_metre


def write_truth(path: Path, depth: NDArray) -> None:
    """Write depth in metres as .npy, or in the paper's format if the suffix is .bin."""
    if path.suffix == ".bin":
        millimetres = np.nan_to_num(depth[:, ::-1] * _MM_PER_M, posinf=0)
        millimetres[:, 1:-1].T.astype("<f4").tofile(path)
    else:
        np.save(path, depth.astype(np.float32))


def write_exposure(path: Path, truths: NDArray) -> None:
    np.savez(path, truths=truths.astype(np.float32))


def read_exposure(truth: Path, frame: int) -> NDArray | None:
    """Read the true depth at several moments of a frame, as (moment, row, column), if saved."""
    exposure_names = {TRUTH_FILE: EXPOSURE_FILE, TRUTH_FOLDER: f"{EXPOSURE_FOLDER}/{frame:06d}.npz"}
    path = truth.parent / exposure_names.get(truth.name, truth.name)
    if truth.name not in exposure_names or not path.exists():
        return None
    try:
        with np.load(path) as arrays:
            return arrays["truths"].astype(np.float32).reshape(-1, HEIGHT, WIDTH)
    except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
        raise InputError(f"{path}: not readable as true depths ({error})") from error


def depth_files(path: Path) -> list[Path]:
    """List the file itself, or the depth images of a folder in numeric order."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if not path.is_dir():
        return [path]
    files = [p for p in path.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    if not files:
        raise InputError(f"{path} holds no depth images ({', '.join(_SUFFIXES)})")
    return sorted(files, key=numeric_order)


def find_truth(recording: Path) -> Path:
    """Look for the true depth that belongs to a recording, in the usual places."""
    folder = recording if recording.is_dir() else recording.parent
    papers = folder.resolve().parent / "data" / f"{recording.stem}_gt.bin"
    for path in (papers, folder / TRUTH_FOLDER, folder / TRUTH_FILE, folder / "expected.npz"):
        if path.exists():
            return path
    raise InputError(f"no true depth found for {recording}; give it with --truth")


def tum_stamp(stamp_ns: int) -> str:
    """Format a stamp as in the TUM RGB-D dataset's file names: seconds with six decimals."""
    return "{}.{:06d}".format(*divmod(stamp_ns // 1000, 10**6))


class DepthSeries:
    """Depth images, each matched to its frame of a recording.

    `decode` names its files by frame or by stamp. Other files go in numeric order, if there is one
    for each frame of the recording or of the selection; one file alone holds for every frame.
    """

    def __init__(self, path: Path, frames: range, length: int, mirrored: bool = False) -> None:
        folder = path if path.is_dir() else path.parent
        self.rectified, self._per_metre, self._mirrored = False, float(_MM_PER_M), mirrored
        root = next((each for each in (folder, folder.parent) if _is_decoded(each)), None)
        if root and (root / "depth.txt").exists():
            if folder not in (root, root / "depth"):
                raise InputError(f"{path} is not the depth of that output; give {root}")
            path = root / "depth" if path == root else path
            self.rectified = True
            self._per_metre = read_yaml(root / "camera.yaml").get("depth_scale", _MM_PER_M)
        if root and mirrored:
            raise InputError(f"{path} was written by decode, and so is not mirrored")
        files = depth_files(path)
        self._by_name = {file.stem: file for file in files} if root and path.is_dir() else None
        self._by_frame: dict[int, Path] = {}
        if not path.is_dir():
            self._by_frame = dict.fromkeys(frames, path)
        # One file for each selected frame.
        elif len(files) == len(frames) < length and frames[-1] >= len(files):
            self._by_frame = dict(zip(frames, files, strict=True))
        # One file for each frame, from the start of the recording.
        elif len(files) == length or len(files) == frames[-1] + 1 or frames.start == 0:
            self._by_frame = dict(enumerate(files))
        elif not root:
            raise InputError(
                f"{path} has {len(files)} images, which is neither the recording's {length} "
                f"frames nor the {len(frames)} selected; which belongs to which?"
            )

    def at(self, frame: int, stamp_ns: int) -> NDArray | None:
        """Read a frame's depth in metres, or return None if it has no file."""
        file = self._by_frame.get(frame)
        if self._by_name is not None:
            names = f"{frame:06d}", f"{tum_stamp(stamp_ns)}_{frame}", tum_stamp(stamp_ns)
            file = next((self._by_name[name] for name in names if name in self._by_name), None)
        return None if file is None else read_depth(file, self._mirrored, self._per_metre)


def _is_decoded(folder: Path) -> bool:
    """Tell whether `kinect2-kde decode` wrote this folder."""
    camera = folder / "camera.yaml"
    return camera.exists() and read_yaml(camera).get("camera_name") == DECODED_CAMERA


def truth_by_frame(path: Path) -> Callable[[int], NDArray]:
    """Return a function from frame number to true depth. A single file serves every frame."""
    if _is_decoded(path.parent) and (path.parent / "depth.txt").exists():
        raise InputError(f"{path} is rectified, and true depth must not be")
    if not path.is_dir():
        depth_files(path)
        still = read_depth(path)
        return lambda frame: still
    files = depth_files(path)
    numbered = all(re.fullmatch(r"[0-9]{6}", file.stem) for file in files)
    by_number = numbered and (path.name == TRUTH_FOLDER or _is_decoded(path))
    by_frame = {int(file.stem) if by_number else n: file for n, file in enumerate(files)}

    def read(frame: int) -> NDArray:
        if frame not in by_frame:
            raise InputError(
                f"{path} has true depth for {len(files)} frames, not for frame {frame}"
            )
        return read_depth(by_frame[frame])

    return read
