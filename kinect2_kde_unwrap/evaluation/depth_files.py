"""Depth images on disk: true depth, and other decoders' output."""

from collections.abc import Callable
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import InputError, blaming
from ..recordings.base import numeric_order
from ..sensor.packet import HEIGHT, WIDTH

TRUTH_FILE, TRUTH_FOLDER = "truth.npy", "truth"
_SUFFIXES = (".png", ".npy", ".npz", ".bin")


def read_depth(path: Path, mirrored: bool = False) -> NDArray[np.float32]:
    """Metres, unmirrored, NaN where there is none. Integer images and .bin hold millimetres."""
    with blaming(path):
        try:
            stored, always_mirrored, per_metre = _load(path)
        except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
            raise InputError(f"not a readable depth image ({error})") from error
        if stored.shape != (HEIGHT, WIDTH) or stored.dtype.kind not in "uif" or stored.itemsize < 2:
            raise InputError(f"it is {stored.dtype} {stored.shape}, not {HEIGHT}x{WIDTH} depth")
    depth = np.where(stored > 0, stored / per_metre, np.nan).astype(np.float32)
    return depth[:, ::-1] if mirrored or always_mirrored else depth


def _load(path: Path) -> tuple[NDArray, bool, float]:
    if path.suffix.lower() == ".bin":  # the paper's dataset: by columns, without the outer two
        stored = np.fromfile(path, "<f4").reshape(WIDTH - 2, HEIGHT).T
        return np.pad(stored, ((0, 0), (1, 1))), True, 1000
    if path.suffix.lower() == ".npz":
        with np.load(path) as arrays:
            is_truth = "truth" in arrays
            return arrays["truth" if is_truth else "depth"], is_truth, 1
    if path.suffix.lower() == ".npy":
        stored = np.load(path)
    else:
        with Image.open(path) as image:
            stored = np.asarray(image)
    return stored, False, 1 if stored.dtype.kind == "f" else 1000


def write_truth(path: Path, depth: NDArray) -> None:
    if path.suffix == ".bin":
        millimetres = np.nan_to_num(depth[:, ::-1] * 1000, posinf=0)
        millimetres[:, 1:-1].T.astype("<f4").tofile(path)
    else:
        np.save(path, depth.astype(np.float32))


def depth_files(path: Path) -> list[Path]:
    """The file itself, or the depth images of a folder in numeric order."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if not path.is_dir():
        return [path]
    files = [each for each in path.iterdir() if each.suffix.lower() in _SUFFIXES]
    if not files:
        raise InputError(f"{path} holds no depth images ({', '.join(_SUFFIXES)})")
    return sorted(files, key=numeric_order)


def find_truth(recording: Path) -> Path:
    folder = recording if recording.is_dir() else recording.parent
    papers = folder.resolve().parent / "data" / f"{recording.stem}_gt.bin"
    for path in (papers, folder / TRUTH_FOLDER, folder / TRUTH_FILE, folder / "expected.npz"):
        if path.exists():
            return path
    raise InputError(f"no true depth found for {recording}; give it with --truth")


def truth_by_frame(path: Path) -> Callable[[int], NDArray]:
    """One file holds for every frame; a folder has one a frame."""
    files = depth_files(path)
    if not path.is_dir():
        still = read_depth(path)
        return lambda frame: still

    def read(frame: int) -> NDArray:
        if frame >= len(files):
            raise InputError(
                f"{path} has true depth for {len(files)} frames, not for frame {frame}"
            )
        return read_depth(files[frame])

    return read
