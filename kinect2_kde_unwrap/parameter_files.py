"""ROS 2 parameter files, read and written without ROS."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, ClassVar

import yaml

from .decoder import BACKENDS
from .errors import InputError, InputWarning, blaming
from .options import Options, Spec, closest, option, unknown_name
from .settings import PRESETS, Settings
from .textfiles import read_yaml

_MARKER = "ros__parameters"
Sections = dict[str, dict[str, Any]]
# The beginnings of the names that every node has.
ROS_PARAMETERS = ("use_sim_time", "start_type_description_service", "qos_overrides")
# What to use in place of iai_kinect2's parameters.
_NUMBER = re.compile(r"\s*[-+]?\d{1,15}(\.\d{0,20})?\s*")
IAI_NAMES = {
    "base_name": "the launch argument 'namespace'",
    "base_name_tf": "the launch argument 'namespace', or the bridge's 'frame_id'",
    "sensor": "'serial'",
    "publish_tf": "the launch argument 'publish_tf'",
    "fps_limit": "'max_rate'",
    "calib_path": "'calibration'",
    "depth_method": "'backend'",
    "depth_device": "'cuda_device'",
    "bilateral_filter": "'phase_filter'",
    "edge_aware_filter": "'confidence_threshold'",
    "worker_threads": "'threads'",
    "queue_size": "nothing: the newest frames are always taken",
    **dict.fromkeys(("reg_method", "reg_device"), "the launch argument 'color'"),
    **dict.fromkeys(("use_png", "jpeg_quality", "png_level"), "nothing: the formats are fixed"),
}


class CalibratedOptions(Options):
    """Of a node with `calibration` and `serial`."""

    NEEDS: ClassVar[dict[str, dict[str, tuple[Any, ...]]]] = {"serial": {"calibration": ("given",)}}

    def switches(self) -> dict[str, Any]:
        return {"calibration": vars(self)["calibration"] and "given"}


@dataclass(frozen=True)
class UnwrapOptions(CalibratedOptions):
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
    max_rate: float = option(0.0, "Most frames a second to decode; 0 is all", 0, 1000)
    lazy: bool = option(False, "Subscribe to the packets only while an output is read")


def foreign_name(name: str, known: Iterable[str]) -> str:
    if name in IAI_NAMES:
        return f"'{name}', which is iai_kinect2's; use {IAI_NAMES[name]}"
    return unknown_name(name, known)


def as_given(value: Any, spec: Spec) -> Any:
    """An unquoted serial number or folder name arrives as a number, and a quoted number as text."""
    if type(spec.default) in (int, float) and isinstance(value, str) and _NUMBER.fullmatch(value):
        return float(value)
    is_whole = type(value) is int or (type(value) is float and value.is_integer())
    return str(int(value)) if isinstance(spec.default, str) and is_whole else value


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
            yield pattern, dict(_flat(value or {}))
        elif isinstance(value, dict):
            yield from _walk(value, f"{node}/{key}" if node else str(key))
        else:
            raise InputError(f"'{key}' is not under '{_MARKER}' (with two underscores)")


def _flat(values: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested names, as of `qos_overrides`, are joined by dots."""
    for name, value in values.items():
        if isinstance(value, dict) and (prefix or str(name).startswith(ROS_PARAMETERS)):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", _uniform(value)


def _uniform(value: Any) -> Any:
    """ROS refuses a list that mixes 5 and 5.5."""
    if isinstance(value, list) and any(isinstance(item, float) for item in value):
        return [float(item) if type(item) is int else item for item in value]
    return value


def applies(pattern: str, full_name: str) -> bool:
    """By ROS's rules: `*` stands for one part of the name, and `**` for any number."""
    parts = {"**": "(/[^/]+)*", "*": "/[^/]+"}
    pattern = re.sub(r"(/\*\*)+(?=/|$)", "/**", pattern)
    expression = "".join(parts.get(each, f"/{re.escape(each)}") for each in pattern.split("/")[1:])
    return bool(re.fullmatch(expression, full_name))


def values_for_node(sections: Sections, full_name: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for pattern, section in sections.items():
        if applies(pattern, full_name):
            values |= section
    return values


def unused_file(path: object, sections: Sections, full_names: Iterable[str]) -> str | None:
    """A warning, if the file says nothing to any of these nodes."""
    names = list(full_names)
    if any(applies(pattern, name) for pattern in sections for name in names):
        return None
    return f"no section of {path} applies to {' or '.join(names)}; it has {', '.join(sections)}"


def read_unwrap_parameters(path: Path) -> dict[str, Any]:
    """What a parameter file says to the unwrap node."""
    return read_node_parameters(path)["unwrap"]


def read_node_parameters(path: Path, **others: Mapping[str, Spec]) -> dict[str, dict[str, Any]]:
    """What it says to `unwrap`, and to the other nodes whose parameters are given."""
    sections = read_sections(path)
    nodes = {"unwrap": UnwrapOptions.specs() | Settings.specs(), **others}
    own = {
        node: [pattern for pattern in sections if fnmatch(node, pattern.rpartition("/")[2])]
        for node in nodes
    }
    is_ambiguous = any(sum("*" not in each for each in found) > 1 for found in own.values())
    if is_ambiguous or not any(own.values()):
        raise InputError(f"{path} must have one section for 'unwrap'; it has {', '.join(sections)}")
    anyones = {name: spec for known in nodes.values() for name, spec in known.items()}
    return {node: _values(path, sections, own[node], nodes[node], anyones) for node in nodes}


def _values(
    path: Path,
    sections: Sections,
    own: list[str],
    known: Mapping[str, Spec],
    anyones: Iterable[str],
) -> dict[str, Any]:
    values = {}
    for pattern in own:
        for name, value in sections[pattern].items():
            if name in known:
                values[name] = as_given(value, known[name])
            elif name.startswith(ROS_PARAMETERS) or (name in anyones and pattern.endswith("*")):
                continue
            elif name in IAI_NAMES:
                warnings.warn(f"{path}: {foreign_name(name, known)}", InputWarning, stacklevel=2)
            elif closest(name, known):
                raise InputError(f"{path}: {unknown_name(name, known)}")
            else:
                warnings.warn(f"{path}: {unknown_name(name, known)}", InputWarning, stacklevel=2)
    return values


def format_sections(sections: Sections) -> str:
    """YAML that ROS's own parser takes."""
    tree = {pattern: {_MARKER: values} for pattern, values in sections.items() if values}
    return yaml.safe_dump(tree, sort_keys=False, allow_unicode=True)
