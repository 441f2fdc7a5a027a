"""ROS 2 parameter files, read and written without ROS."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import yaml

from .decoder import BACKENDS
from .errors import InputError, InputWarning, blaming
from .options import Options, closest, option, unknown_name
from .settings import PRESETS, Settings
from .textfiles import read_yaml

_MARKER = "ros__parameters"
Sections = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class UnwrapOptions(Options):
    """The unwrap node's parameters beside the `Settings`."""

    preset: str = option("default", "The settings to start from", choices=PRESETS)
    backend: str = option("auto", "Where to decode", choices=BACKENDS)
    calibration: str = option(
        "", "iai_kinect2 folder or ROS camera YAML, in place of the factory intrinsics"
    )
    serial: str = option("", "The sensor's folder within `calibration`, if that holds several")
    input_reliability: str = option(
        "reliable", "QoS of the raw/packet subscription", choices=("reliable", "best_effort")
    )


def split_parameters(values: Mapping[str, Any]) -> tuple[UnwrapOptions, Settings]:
    """The preset, with the other values laid over it."""
    own = {name: value for name, value in values.items() if name in UnwrapOptions.specs()}
    options = UnwrapOptions(**own)
    return options, Settings.preset(
        options.preset, **{k: values[k] for k in values if k not in own}
    )


def read_sections(path: Path) -> Sections:
    """Parameters by node pattern. A bare node name, or none, applies in any namespace."""
    content = read_yaml(path)
    if not any(isinstance(value, dict) for value in content.values()):
        content = {"/**": {_MARKER: content}}
    sections: Sections = {}
    with blaming(path):
        for pattern, values in _walk(content, ""):
            sections.setdefault(pattern, {}).update(values)
    return sections


def _walk(tree: Mapping[Any, Any], node: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for key, value in tree.items():
        if key == _MARKER and isinstance(value, dict | None):
            for name in (name for name, given in (value or {}).items() if given is None):
                raise InputError(f"{name} has no value")
            bare = "/" not in node and node != "**"
            pattern = f"/**/{node}".rstrip("/") if bare else f"/{node.lstrip('/')}"
            yield pattern, {str(name): _uniform(given) for name, given in (value or {}).items()}
        elif isinstance(value, dict):
            yield from _walk(value, f"{node}/{key}" if node else str(key))
        else:
            raise InputError(f"'{key}' is not under '{_MARKER}' (with two underscores)")


def _uniform(value: Any) -> Any:
    """ROS refuses a list that mixes 5 and 5.5."""
    if isinstance(value, list) and any(isinstance(item, float) for item in value):
        return [float(item) if type(item) is int else item for item in value]
    return value


def values_for_node(sections: Sections, full_name: str) -> dict[str, Any]:
    """By ROS's rules: `*` stands for one part of the name, and `**` for any number."""
    values: dict[str, Any] = {}
    for pattern, section in sections.items():
        parts = {"**": "(/[^/]+)*", "*": "/[^/]+"}
        expression = "".join(
            parts.get(each, f"/{re.escape(each)}") for each in pattern.split("/")[1:]
        )
        if re.fullmatch(expression, full_name):
            values |= section
    return values


def read_unwrap_parameters(path: Path) -> dict[str, Any]:
    """What a parameter file says to the unwrap node."""
    sections = read_sections(path)
    own = [pattern for pattern in sections if fnmatch("unwrap", pattern.rpartition("/")[2])]
    named = [pattern for pattern in own if not pattern.endswith("*")]
    if not own or len({pattern for pattern in named if "*" not in pattern}) > 1:
        raise InputError(f"{path} must have one section for 'unwrap'; it has {', '.join(sections)}")
    known = UnwrapOptions.specs() | Settings.specs()
    values = {}
    for pattern in own:
        for name, value in sections[pattern].items():
            if name in known:
                values[name] = value
            elif closest(name, known):
                raise InputError(f"{path}: {unknown_name(name, known)}")
            elif name != "use_sim_time":
                warnings.warn(f"{path}: {unknown_name(name, known)}", InputWarning, stacklevel=2)
    return values


def format_sections(sections: Sections) -> str:
    """YAML that ROS's own parser takes."""
    tree = {pattern: {_MARKER: values} for pattern, values in sections.items() if values}
    return yaml.safe_dump(tree, sort_keys=False, allow_unicode=True)
