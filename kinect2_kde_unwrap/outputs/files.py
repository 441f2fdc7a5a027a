"""Writing that loses nothing: no silent overwrite, and no half-written file."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

_MARKER = ".kinect2-kde"


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A name to write to; the file gets `path` only once it is complete."""
    partial = path.with_name(f".partial-{path.name}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def check_free(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a file that may not be written."""
    _check_spares(path, inputs)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; add --overwrite to replace it")


def _check_spares(path: Path, inputs: Iterable[Path]) -> None:
    for each in inputs:
        if each.resolve().is_relative_to(path.resolve()):
            raise InputError(f"writing {path} would destroy the input {each}")


def check_free_folder(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder that may not be written. Only our own output is ever replaced."""
    _check_spares(path, [*inputs, Path.cwd()] if overwrite else inputs)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file; give a folder name")
    if path.is_dir() and any(path.iterdir()):
        if not (path / _MARKER).exists():
            raise InputError(f"{path} exists and is not an output of kinect2-kde; choose another")
        if not overwrite:
            raise InputError(f"{path} exists; add --overwrite to replace it")


@contextmanager
def new_folder(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """An empty folder, marked as our output afterwards. One that exists may be a mount point."""
    check_free_folder(path, overwrite, inputs)
    path = path.resolve()
    path.mkdir(parents=True, exist_ok=True)
    for entry in path.iterdir():
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink()
    try:
        yield path
    finally:
        if path.is_dir():
            (path / _MARKER).touch()
