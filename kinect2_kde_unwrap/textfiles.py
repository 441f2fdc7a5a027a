"""Reads text, YAML and JSON files in any common encoding, with limits on size and nesting."""

import codecs
import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import yaml

from .errors import InputError, short_repr

# The limits keep a damaged file from using up memory or time. The largest real input is the
# metadata of a bag with many topics, with about 1.5 kB and 50 values for each topic.
MAX_TEXT_BYTES = 2**21
MAX_DEPTH = 32
MAX_VALUES = 100_000
MAX_LINE = 2**16  # characters
# Python converts very long integers slowly, or refuses to.
_MAX_DIGITS = 100
# A long string counts as several values. Otherwise an alias could repeat it without limit.
_CHARACTERS_PER_VALUE = 64
# The YAML parser's messages can quote the input, so they are cut to this length.
_MAX_MESSAGE_CHARACTERS = 200

_NO_BREAK_SPACE = "\xa0"
_DOS_END_OF_FILE = "\x1a"
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        # Without O_NONBLOCK, opening a pipe that has no writer would block for ever.
        with open(
            path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)
        ) as file:
            os.set_blocking(file.fileno(), True)
            yield file
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ValueError as error:
        if "null byte" not in str(error):
            raise
        raise InputError(f"{short_repr(str(path))} is not a valid path") from error


def read_bytes(path: Path, limit: int = 2**23) -> bytes:
    """Read a whole file of at most `limit` bytes."""
    with _opened(path) as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB")
    return data


def _encoding(start: bytes) -> str:
    return next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), "utf-8-sig")


def read_text(path: Path) -> str:
    """Read text with any byte-order mark and line ending. Invalid bytes become U+FFFD."""
    data = read_bytes(path, MAX_TEXT_BYTES)
    text = data.decode(_encoding(data), errors="replace")
    return re.sub(r"\r+\n?", "\n", text).replace(_NO_BREAK_SPACE, " ").rstrip(_DOS_END_OF_FILE)


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that is not blank. The file may be of any size."""
    with _opened(path) as file:
        encoding = _encoding(file.read(4))
        number = 1
        file.seek(0)
        text = io.TextIOWrapper(file, encoding, "replace")
        while line := text.readline(MAX_LINE + 1):
            # A file system that lost power may have filled the end with zeros.
            content = line.replace(_NO_BREAK_SPACE, " ").strip("\0 \t\n" + _DOS_END_OF_FILE)
            if len(content) > MAX_LINE:
                raise InputError(f"{path}, line {number}: longer than {MAX_LINE} characters")
            if content:
                yield number, content
            if line.endswith("\n"):
                number += 1


def parse_json(text: str) -> Any:
    """Parse JSON, after checking it against the limits."""
    structure = re.sub(r'"[^"\\]*(?:\\.[^"\\]*)*"?', "", text)  # the text without its strings
    depth = 0
    if sum(map(structure.count, ",[{")) > MAX_VALUES:
        raise InputError(f"more than {MAX_VALUES} values")
    for bracket in re.finditer(r"[][{}]", structure):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_DEPTH:
            raise InputError(f"nested more than {MAX_DEPTH} deep")
    if re.search(f"(?<![0-9])[0-9]{{{_MAX_DIGITS}}}", structure):
        raise InputError(f"a number has {_MAX_DIGITS} digits or more")
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"not valid JSON ({error})") from error


@dataclass
class _OpenCollection:
    """A YAML list or mapping whose end has not been parsed yet."""

    anchor: str | None
    values_before: int
    max_depth: int  # of anything inside it so far


def _is_too_long_a_number(text: str) -> bool:
    return len(text) >= _MAX_DIGITS and bool(re.fullmatch(r"[-+.]?\d[-+.:_xo\da-fA-F]*", text))


def _check_limits(text: str) -> None:
    """Check the size and depth that YAML has with its aliases expanded, without expanding them."""
    anchors: dict[str | None, tuple[int, int]] = {}  # the number of values, and of levels
    stack: list[_OpenCollection] = []
    count = 0
    for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        problem = None
        depth = len(stack)
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
            anchors.pop(event.anchor, None)
            stack.append(_OpenCollection(event.anchor, count, depth))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = stack.pop()
            depth = closed.max_depth
            anchors[closed.anchor] = count - closed.values_before, depth - len(stack)
        elif isinstance(event, yaml.ScalarEvent):
            size = 1 + len(event.value) // _CHARACTERS_PER_VALUE
            anchors[event.anchor] = size, 0
            count += size
            if _is_too_long_a_number(event.value):
                problem = f"a number has {_MAX_DIGITS} digits or more"
        elif isinstance(event, yaml.AliasEvent):
            size, levels = anchors.get(event.anchor, (0, 0))
            count += size
            depth += levels
            if any(event.anchor == each.anchor for each in stack):
                problem = f"*{event.anchor} contains itself"
        if stack:
            stack[-1].max_depth = max(stack[-1].max_depth, depth)
        if depth > MAX_DEPTH:
            problem = f"nested more than {MAX_DEPTH} deep"
        if count > MAX_VALUES:
            problem = f"expands to more than {MAX_VALUES} values"
        if problem:
            raise yaml.MarkedYAMLError(None, None, problem, event.start_mark)  # type: ignore[arg-type]


class _Loader(yaml.SafeLoader):
    """A safe loader that rejects duplicate keys."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"{short_repr(key.value)} is given twice"
                    raise yaml.MarkedYAMLError(None, None, problem, key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int | str:
    """Read digits as decimal. YAML 1.1 would read a serial number with a leading 0 as octal."""
    return int(node.value) if node.value.isdigit() else loader.construct_yaml_int(node)


def _matrix(loader: _Loader, node: Any) -> dict[Any, Any]:
    return loader.construct_mapping(node, deep=True)


_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _matrix)
# YAML 1.1 would read 1e-3 and -.5 as strings.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?((\d+\.?\d*|\.\d+)[eE][-+]?\d+|\.\d+)$"),
    list("-+.0123456789"),
)


def parse_yaml(text: str, source: object) -> Any:
    """Parse YAML within the limits. Errors start with `source`, usually the file's path."""
    try:
        _check_limits(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        if "nesting depth" in str(error.problem):  # libyaml's own limit came first
            error.problem = f"nested more than {MAX_DEPTH} deep"
        raise InputError(
            f"{source}{line}: {str(error.problem)[:_MAX_MESSAGE_CHARACTERS]}"
        ) from error
    except Exception as error:  # PyYAML's constructors raise various errors on an explicit tag
        cause = str(error).partition("\n")[0][:_MAX_MESSAGE_CHARACTERS]
        raise InputError(f"{source} is not YAML text: {cause}") from error


def read_yaml(path: Path) -> dict[Any, Any]:
    """Read a file that holds a YAML mapping. OpenCV's dialect is accepted too."""
    # PyYAML rejects OpenCV's `%YAML:1.0` line, and tabs at the end of a line.
    text = re.sub(r"(?m)^%YAML[: ].*$|(?<![ \t])[ \t]+$", "", read_text(path))
    if joined := re.search(r"(?m)^ *([A-Za-z_]\w{0,80}):(?!//|:)\S", text):
        line = text.count("\n", 0, joined.start()) + 1
        raise InputError(f"{path}, line {line}: a space is missing after '{joined[1]}:'")
    content = parse_yaml(text, path)
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no 'name: value' lines")
    return content
