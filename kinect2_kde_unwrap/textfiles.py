"""Text, YAML and JSON files, read as people and their editors save them, within limits."""

import codecs
import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import yaml

from .errors import InputError, brief

# The largest real file is the metadata of a bag of many topics: some 1.5 kB and 50 values each.
MAX_TEXT_BYTES = 2**21
MAX_DEPTH = 32
MAX_VALUES = 100_000
MAX_LINE = 2**16
_MAX_NUMBER = 100
# Long text counts as several values, or an alias could repeat it without limit.
_CHARACTERS_A_VALUE = 64

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        # Opening a pipe that has no writer would wait for ever.
        with open(path, "rb", opener=lambda *how: os.open(how[0], how[1] | os.O_NONBLOCK)) as file:
            os.set_blocking(file.fileno(), True)
            yield file
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ValueError as error:
        if "null byte" not in str(error):
            raise
        raise InputError(f"{brief(str(path))} is no path") from error


def read_bytes(path: Path, limit: int = 2**23) -> bytes:
    with _opened(path) as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB")
    return data


def _encoding(start: bytes) -> str:
    return next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")


def read_text(path: Path) -> str:
    """Honours a byte-order mark and any line ending. Bytes that are not UTF-8 become U+FFFD."""
    data = read_bytes(path, MAX_TEXT_BYTES)
    text = data.decode(_encoding(data), errors="replace")
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a")


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The numbered lines that are not blank, of a file of any size."""
    with _opened(path) as file:
        encoding, number = _encoding(file.read(4)), 1
        file.seek(0)
        text = io.TextIOWrapper(file, encoding, "replace")
        while line := text.readline(MAX_LINE + 1):
            # A file system that lost power may have filled the end with zeros.
            content = line.replace("\xa0", " ").strip("\0\x1a \t\n")
            if len(content) > MAX_LINE:
                raise InputError(f"{path}, line {number}: longer than {MAX_LINE} characters")
            if content:
                yield number, content
            number += line.endswith("\n")


def parse_json(text: str) -> Any:
    structure, depth = re.sub(r'"[^"\\]*(?:\\.[^"\\]*)*"?', "", text), 0
    if sum(map(structure.count, ",[{")) > MAX_VALUES:
        raise InputError(f"more than {MAX_VALUES} values")
    for bracket in re.finditer(r"[][{}]", structure):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_DEPTH:
            raise InputError(f"nested more than {MAX_DEPTH} deep")
    if re.search(f"(?<![0-9])[0-9]{{{_MAX_NUMBER}}}", structure):
        raise InputError(f"a number has {_MAX_NUMBER} digits or more")
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"not valid JSON ({error})") from error


def _check_limits(text: str) -> None:
    """Measures what the text would expand to, without building any of it."""
    anchored: dict[str, tuple[int, int]] = {}  # values and depth
    opened: list[list[Any]] = []  # anchor, the count before it, and the deepest level within it
    count = 0
    for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        problem, depth = None, len(opened)
        if isinstance(event, yaml.CollectionStartEvent):
            anchored.pop(event.anchor or "", None)
            opened.append([event.anchor, count, depth + 1])
            count, depth = count + 1, depth + 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, depth = opened.pop()
            anchored[anchor] = count - before, depth - len(opened)
        elif isinstance(event, yaml.ScalarEvent):
            size = 1 + len(event.value) // _CHARACTERS_A_VALUE
            anchored[event.anchor or ""], count = (size, 0), count + size
            if len(event.value) >= _MAX_NUMBER and re.fullmatch(
                r"[-+.]?\d[-+.:_xo\da-fA-F]*", event.value
            ):
                problem = f"a number has {_MAX_NUMBER} digits or more"
        elif isinstance(event, yaml.AliasEvent):
            size, levels = anchored.get(event.anchor or "", (0, 0))
            count, depth = count + size, depth + levels
            if any(event.anchor == each[0] for each in opened):
                problem = f"*{event.anchor} contains itself"
        if opened:
            opened[-1][2] = max(opened[-1][2], depth)
        if depth > MAX_DEPTH:
            problem = f"nested more than {MAX_DEPTH} deep"
        if count > MAX_VALUES:
            problem = f"expands to more than {MAX_VALUES} values"
        if problem:
            raise yaml.MarkedYAMLError(None, None, problem, event.start_mark)  # type: ignore[arg-type]


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"{brief(key.value)} is given twice"
                    raise yaml.MarkedYAMLError(None, None, problem, key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int | str:
    """Decimal, also after a leading zero, where YAML 1.1 would read a serial number as octal."""
    return int(node.value) if node.value.isdigit() else loader.construct_yaml_int(node)


def _matrix(loader: _Loader, node: Any) -> dict[Any, Any]:
    return loader.construct_mapping(node, deep=True)


_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _matrix)
# YAML 1.1 takes 1e-3 and -.5 for text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?((\d+\.?\d*|\.\d+)[eE][-+]?\d+|\.\d+)$"),
    list("-+.0123456789"),
)


def parse_yaml(text: str, source: object) -> Any:
    try:
        _check_limits(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        if "nesting depth" in str(error.problem):  # libyaml's own limit came first
            error.problem = f"nested more than {MAX_DEPTH} deep"
        raise InputError(f"{source}{line}: {str(error.problem)[:200]}") from error
    except Exception as error:  # PyYAML's constructors fail in their own ways on an explicit tag
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"{source} is not YAML text: {cause}") from error


def read_yaml(path: Path) -> dict[Any, Any]:
    """A YAML mapping, also in OpenCV's dialect."""
    text = re.sub(r"(?m)^%YAML[: ].*$|(?<![ \t])[ \t]+$", "", read_text(path))
    if joined := re.search(r"(?m)^ *([A-Za-z_]\w{0,80}):(?!//|:)\S", text):
        line = text.count("\n", 0, joined.start()) + 1
        raise InputError(f"{path}, line {line}: a space is missing after '{joined[1]}:'")
    content = parse_yaml(text, path)
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no 'name: value' lines")
    return content
