"""Safe output files and folders.

Nothing is overwritten without `--overwrite`, and a file gets its name only when it is complete. An
output folder has a marker file that records what was written, so that replacing the folder never
deletes a file that the user added or edited. An old output stays until the new one is complete.
"""

import errno
import hashlib
import itertools
import json
import os
import re
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError, InputWarning

# The marker is JSON. While the folder is written, `writing` lists the layouts that its files may
# have. Afterwards `files` has their sizes and, from version 3 on, `fingerprints` identifies their
# content. A marker of version 1 is empty.
_MARKER = ".kinect2-kde"
_MARKER_VERSION = 3
# A folder's replacement is written in this subfolder, and so on the same file system.
_STAGING = ".unfinished"
# Hashing more would delay the end of a long recording. Other files are identified by their times.
_MAX_HASHED_BYTES = 2**31
_HASH_BLOCK_BYTES = 2**20
# While a folder is written, its marker is touched this often. If the process is killed, the
# marker's time shows when, and a later file must be the user's.
_HEARTBEAT_S = 0.05
# A file may be this much newer than the last heartbeat and still be ours.
_HEARTBEAT_TOLERANCE_S = 4 * _HEARTBEAT_S
_FRAME = r"\d{6,}"
_TUM = (
    r"((depth|rgb|ir|confidence)(\.txt|/-?\d+\.\d{6}(_\d+)?\.png)|associations\.txt|camera\.yaml)"
)
_BAG = r"metadata\.yaml(\.tmp)?|<name>\.(mcap|db3|db3-journal)"
_TRUTH = rf"truth\.(png|npy)|truth/{_FRAME}\.npy|exposure/{_FRAME}\.npz"
# The file names that each kind of output can have, as regular expressions. `<name>` is the
# folder's.
LAYOUTS = {
    "png": f"(color/)?{_TUM}",
    "numpy": rf"(color_)?camera\.yaml|{_FRAME}\.npz",
    "ply": rf"{_FRAME}\.ply",
    "preview": rf"{_FRAME}\.png",
    "bag": f"{_BAG}|{_TRUTH}",
    "directory": r"manifest\.json|frames\.ndjson|recording\.complete|calibration/p0\.bin|"
    rf"frames/(depth/\d{{10}}\.depth|color/\d{{10}}\.jpg)|{_TRUTH}",
    "calibration": r"calib_(ir|color|pose|depth)\.yaml|coverage\.png",
    "report": r"results\.json|curves\.png|depth_[^/]+\.png",
}


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` if the block succeeds."""
    partial = path.with_name(f".partial-{path.name}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def check_free(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise unless the file can be written without losing an input or an existing file."""
    _check_holds_no_input(path, inputs)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; add --overwrite to replace it")
    _check_writable(path, path.absolute().parent)


def _check_holds_no_input(path: Path, inputs: Iterable[Path]) -> None:
    for each in inputs:
        places = each.resolve(), each.absolute().parent.resolve() / each.name
        if any(place.is_relative_to(path.resolve()) for place in places):
            raise InputError(f"writing {path} would destroy the input {each}")


def _check_writable(path: Path, folder: Path) -> None:
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    try:
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        cause = f"{nearest}: {error.strerror}{_disk_space_advice(path, error)}"
        raise InputError(f"{path} cannot be written: {cause}") from error


def _disk_space_advice(path: Path, error: BaseException) -> str:
    """Say how much room it takes to replace `path`, if the error is a full disk."""
    codes = {getattr(each, "errno", None) for each in (error, error.__cause__)}
    if codes.isdisjoint({errno.ENOSPC, errno.EDQUOT}) or not path.exists():
        return ""
    size = sum(stat.st_size for _, stat in _files(path)) if path.is_dir() else path.stat().st_size
    return (
        "; the old output stays until the new one is complete, so delete it or free as much "
        f"room as it takes, {size / 1e6:.1f} MB"
    )


def _files(folder: Path) -> Iterator[tuple[str, os.stat_result]]:
    """Yield the relative name and the status of each file or link, except marker and staging."""
    for parent, folders, names in os.walk(folder):
        if Path(parent) == folder and _STAGING in folders and not (folder / _STAGING).is_symlink():
            folders.remove(_STAGING)
        for name in [*names, *(each for each in folders if Path(parent, each).is_symlink())]:
            path = Path(parent, name)
            if path != folder / _MARKER:
                yield path.relative_to(folder).as_posix(), path.lstat()


def _layout_pattern(layouts: Iterable[str], folder: Path) -> str:
    return "|".join(LAYOUTS[each] for each in layouts).replace("<name>", re.escape(folder.name))


def _has_layout(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, name.replace(".partial-", "")))


def _fingerprint(path: Path, stat: os.stat_result, by_content: bool) -> str:
    if not by_content or path.is_symlink() or not path.is_file():
        return f"changed:{stat.st_mtime_ns}:{stat.st_ctime_ns}"
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(_HASH_BLOCK_BYTES):
            digest.update(block)
    return f"sha256:{digest.hexdigest()}"


def _final_record(folder: Path, pattern: str) -> dict[str, object]:
    """Build the marker of a finished folder. The smallest files are hashed first."""
    files = sorted(_files(folder), key=lambda file: file[1].st_size)
    ours = [(name, stat) for name, stat in files if _has_layout(name, pattern)]
    totals = itertools.accumulate(stat.st_size for _, stat in ours)
    return {
        "version": _MARKER_VERSION,
        "files": {name: stat.st_size for name, stat in ours},
        "fingerprints": {
            name: _fingerprint(folder / name, stat, total <= _MAX_HASHED_BYTES)
            for (name, stat), total in zip(ours, totals, strict=True)
        },
    }


def _foreign_files(folder: Path) -> list[str]:
    """List the files that the marker does not show to be ours and unchanged."""
    marker = folder / _MARKER

    def is_own_file(name: str, stat: os.stat_result) -> bool:
        if "files" in record and record["files"].get(name) != stat.st_size:
            return False
        if "fingerprints" in record:
            known = record["fingerprints"][name]
            return bool(known == _fingerprint(folder / name, stat, known.startswith("sha256")))
        tolerance_s = _HEARTBEAT_TOLERANCE_S if record.get("version") else 0
        is_named = "files" in record or _has_layout(name, pattern)
        return is_named and stat.st_mtime <= marker.stat().st_mtime + tolerance_s

    try:
        record = json.loads(marker.read_bytes() or "{}")
        pattern = _layout_pattern(record.get("writing", LAYOUTS), folder.resolve())
        foreign = [name for name, stat in _files(folder) if not is_own_file(name, stat)]
        for staged in (folder / _STAGING).glob("*"):
            names = _foreign_files(staged) if (staged / _MARKER).exists() else [""]
            foreign += [str(Path(_STAGING, staged.name, name)) for name in names]
        return foreign
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return [_MARKER]  # the marker itself is damaged


def check_free_folder(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise unless the folder is new, empty, or an unchanged output that may be replaced."""
    _check_holds_no_input(path, [*inputs, Path.cwd()] if overwrite else inputs)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file; give a folder name")
    if path.is_dir() and any(path.iterdir()):
        if not (path / _MARKER).exists():
            raise InputError(f"{path} exists and is not an output of kinect2-kde; choose another")
        if foreign := sorted(_foreign_files(path)):
            more = f" and {len(foreign) - 1} more" if len(foreign) > 1 else ""
            raise InputError(
                f"{path} holds {foreign[0]}{more}, which kinect2-kde did not write as it is now, "
                "as far as it can tell; move that away, delete the folder, or choose another"
            )
        if not overwrite:
            raise InputError(f"{path} exists; add --overwrite to replace it")
    _check_writable(path, path.absolute())


def _write_marker(folder: Path, **record: object) -> None:
    with whole_file(folder / _MARKER) as partial:
        partial.write_text(json.dumps(record))


@contextmanager
def new_folder(
    path: Path,
    overwrite: bool,
    inputs: Iterable[Path] = (),
    layout: str | None = None,
    *,
    keep_unfinished: bool = False,
) -> Iterator[Path]:
    """Yield an empty folder to write to, whose files are in `path` afterwards.

    `layout` is a key of `LAYOUTS`. An old output is replaced only if the block succeeds. Otherwise
    the new files are deleted, unless `keep_unfinished` is set. `path` itself is never removed,
    because it may be a mount point.
    """
    check_free_folder(path, overwrite, inputs)
    path = path.resolve()
    if (path / _STAGING).exists():
        shutil.rmtree(path / _STAGING)
    if not (old := _versions(path)):
        _empty(path)
        with _marked(path, layout):
            yield path
        return
    staged = path / _STAGING / path.name  # a bag's files are named after its folder
    try:
        with _marked(staged, layout, is_final=False):
            yield staged
    except BaseException as error:
        message = f"{path} is not replaced{_disk_space_advice(path, error)}"
        if keep_unfinished:
            message += f"; the new frames are in {staged}"
        else:
            shutil.rmtree(staged.parent, ignore_errors=True)
        warnings.warn(message, InputWarning, stacklevel=1)
        raise
    if _versions(path) != old:
        raise InputError(f"{path} was changed meanwhile, so it stays; the new output is {staged}")
    with _marked(path, layout):
        _empty(path)
        for each in list(staged.iterdir()):
            if each.name != _MARKER:
                each.rename(path / each.name)
        shutil.rmtree(staged.parent)


def _versions(folder: Path) -> dict[str, tuple[int, int]]:
    return {name: (stat.st_size, stat.st_ctime_ns) for name, stat in _files(folder)}


def _empty(folder: Path) -> None:
    for each in list(folder.glob("*")):
        if each.name not in (_MARKER, _STAGING):
            shutil.rmtree(each) if each.is_dir() and not each.is_symlink() else each.unlink()


@contextmanager
def _marked(path: Path, layout: str | None, is_final: bool = True) -> Iterator[None]:
    """Mark a folder as being written, and if `is_final`, record its files afterwards.

    A file that appears in the meantime and does not match the layout is not recorded as ours.
    """
    _write_marker(path, version=_MARKER_VERSION, writing=[layout] if layout else list(LAYOUTS))
    try:
        with _heartbeat(path / _MARKER):
            yield
    finally:
        pattern = _layout_pattern([layout], path) if layout else ".*"
        with suppress(OSError):  # on a full disk the first marker remains
            if is_final:
                _write_marker(path, **_final_record(path, pattern))


@contextmanager
def _heartbeat(marker: Path) -> Iterator[None]:
    def send_heartbeats() -> None:
        with suppress(OSError):  # without a heartbeat, an unfinished folder is kept
            while not ended.wait(_HEARTBEAT_S):
                os.utime(marker)
            os.utime(marker)

    ended = threading.Event()
    thread = threading.Thread(target=send_heartbeats, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
