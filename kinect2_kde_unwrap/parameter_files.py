"""ROS 2 parameter files, read and written without ROS."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, ClassVar

import yaml

from .decoder import BACKENDS
from .errors import InputError, InputWarning, error_context
from .options import Options, Spec, closest, option, unknown_name
from .settings import PRESETS, Settings
from .textfiles import read_yaml

_PARAMETERS_KEY = "ros__parameters"
_NUMBER_PATTERN = re.compile(r"\s*[-+]?\d{1,15}(\.\d{0,20})?\s*")
# Parameter values by node pattern, such as `/**/unwrap`.
Sections = dict[str, dict[str, Any]]
# Prefixes of the parameters that ROS itself gives to every node.
ROS_PARAMETERS = ("use_sim_time", "start_type_description_service", "qos_overrides")
# image_transport's parameters: the topic with dots, the transport (not on Humble) and the setting.
TRANSPORT_PARAMETER = re.compile(
    r"\.?(.+?)(?:\.(compressed|compressedDepth))?\.(format|jpeg_quality|png_level)"
)
AUTOSTART_HELP = "Activate at start; false waits for a lifecycle manager"
# The unwrap node's parameters that need a ROS graph.
_GRAPH_PARAMETERS = ("base_frame", "autostart")
# What to use in place of each of iai_kinect2's parameters.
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
    **dict.fromkeys(
        ("use_png", "jpeg_quality", "png_level"),
        "'<topic>.compressed.format', '.jpeg_quality' or '.png_level'",
    ),
}


class CalibratedOptions(Options):
    """Base class for the options of a node that has `calibration` and `serial`."""

    NEEDS: ClassVar[dict[str, dict[str, tuple[Any, ...]]]] = {"serial": {"calibration": ("given",)}}

    def switches(self) -> dict[str, Any]:
        return {"calibration": vars(self)["calibration"] and "given"}


@dataclass(frozen=True)
class UnwrapOptions(CalibratedOptions):
    """The unwrap node's parameters that are not `Settings`."""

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
    base_frame: str = option(
        "", "The robot's frame on the floor. If set, TF gives the mount at each packet's stamp"
    )
    autostart: bool = option(True, AUTOSTART_HELP)


def foreign_name(name: str, known: Iterable[str]) -> str:
    """Describe a parameter name that is not among `known`, and suggest a replacement."""
    if name in IAI_NAMES:
        return f"'{name}', which is iai_kinect2's; use {IAI_NAMES[name]}"
    return unknown_name(name, known)


def without_aliases(values: Mapping[str, Any]) -> dict[str, Any]:
    """Rename `camera_info_url`, which is what other camera drivers call `calibration`."""
    renamed = dict(values)
    if url := renamed.pop("camera_info_url", None):
        if renamed.get("calibration") not in (None, "", url):
            raise InputError("calibration and camera_info_url are the same parameter; give one")
        renamed["calibration"] = url
    return renamed


def as_given(value: Any, spec: Spec) -> Any:
    """Convert a value from YAML to the type of its parameter, where the intent is clear.

    YAML reads an unquoted serial number or folder name as a number, and a quoted number as text.
    ROS passes a list of both whole and decimal numbers as text.
    """
    if isinstance(spec.default, tuple) and isinstance(value, str):
        with suppress(ValueError):
            if listed := re.fullmatch(r"\s*\[(.*)\]\s*", value):
                return [float(item) for item in listed[1].split(",")] if listed[1].strip() else []
    if (
        type(spec.default) in (int, float)
        and isinstance(value, str)
        and _NUMBER_PATTERN.fullmatch(value)
    ):
        return float(value)
    is_whole = type(value) is int or (type(value) is float and value.is_integer())
    return str(int(value)) if isinstance(spec.default, str) and is_whole else value


def split_parameters(values: Mapping[str, Any]) -> tuple[UnwrapOptions, Settings]:
    """Split the unwrap node's parameters into options and settings. Values override the preset."""
    option_values = {name: value for name, value in values.items() if name in UnwrapOptions.specs()}
    setting_values = {name: value for name, value in values.items() if name not in option_values}
    options = UnwrapOptions(**option_values)
    return options, Settings.preset(options.preset, **setting_values)


def read_sections(path: Path) -> Sections:
    """Read a parameter file.

    A node name without a namespace applies in every namespace. A file that holds only `name: value`
    lines applies to every node.
    """
    content = read_yaml(path)
    if not any(isinstance(value, dict) for value in content.values()):
        content = {"/**": {_PARAMETERS_KEY: content}}
    sections: Sections = {}
    with error_context(path):
        for pattern, values in _find_sections(content, ""):
            sections.setdefault(pattern, {}).update(values)
    return sections


def _find_sections(tree: Mapping[Any, Any], node: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the pattern and the values of each section below the keys joined in `node`."""
    for key, value in tree.items():
        if key == _PARAMETERS_KEY and isinstance(value, dict | None):
            for name, given in (value or {}).items():
                if given is None:
                    raise InputError(f"{name} has no value")
            bare = "/" not in node and node != "**"
            pattern = f"/**/{node}".rstrip("/") if bare else f"/{node.lstrip('/')}"
            yield pattern, without_aliases(dict(_flatten(value or {})))
        elif isinstance(value, dict):
            yield from _find_sections(value, f"{node}/{key}" if node else str(key))
        else:
            raise InputError(f"'{key}' is not under '{_PARAMETERS_KEY}' (with two underscores)")


def _flatten(values: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Join the nested names of ROS's patterns parameters, such as `qos_overrides`, with dots."""
    for name, value in values.items():
        if isinstance(value, dict) and (
            prefix or str(name).startswith(ROS_PARAMETERS) or _is_transport_tree(value)
        ):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", _with_uniform_numbers(value)


def _is_transport_tree(values: Mapping[Any, Any]) -> bool:
    return all(TRANSPORT_PARAMETER.fullmatch(name) for name, _ in _flatten(values, "topic."))


def _with_uniform_numbers(value: Any) -> Any:
    """Convert a list such as [5, 5.5] to floats, because ROS rejects mixed types."""
    if isinstance(value, list) and any(isinstance(item, float) for item in value):
        return [float(item) if type(item) is int else item for item in value]
    return value


def applies(pattern: str, full_name: str) -> bool:
    """Match a node's name as ROS does: `*` is one part of the name, and `**` any number."""
    parts = {"**": "(/[^/]+)*", "*": "/[^/]+"}
    pattern = re.sub(r"(/\*\*)+(?=/|$)", "/**", pattern)
    expression = "".join(parts.get(each, f"/{re.escape(each)}") for each in pattern.split("/")[1:])
    return bool(re.fullmatch(expression, full_name))


def values_for_node(sections: Sections, full_name: str) -> dict[str, Any]:
    """Merge the sections that apply to a node. Later sections override earlier ones."""
    values: dict[str, Any] = {}
    for pattern, section in sections.items():
        if applies(pattern, full_name):
            values |= section
    return values


def unused_file(path: object, sections: Sections, full_names: Iterable[str]) -> str | None:
    """Return a warning if no section of the file applies to any of these nodes."""
    names = list(full_names)
    if any(applies(pattern, name) for pattern in sections for name in names):
        return None
    return f"no section of {path} applies to {' or '.join(names)}; it has {', '.join(sections)}"


def read_unwrap_parameters(path: Path) -> dict[str, Any]:
    """Return a parameter file's values for the unwrap node."""
    return read_node_parameters(path)["unwrap"]


def read_node_parameters(path: Path, **others: Mapping[str, Spec]) -> dict[str, dict[str, Any]]:
    """Return a parameter file's values by node name, ignoring namespaces.

    The result has `unwrap`, and each node whose parameter specs are given in `others`.
    """
    sections = read_sections(path)
    nodes = {"unwrap": UnwrapOptions.specs() | Settings.specs(), **others}
    patterns = {
        node: [pattern for pattern in sections if fnmatch(node, pattern.rpartition("/")[2])]
        for node in nodes
    }
    is_ambiguous = any(sum("*" not in each for each in found) > 1 for found in patterns.values())
    if is_ambiguous or not any(patterns.values()):
        raise InputError(f"{path} must have one section for 'unwrap'; it has {', '.join(sections)}")
    all_names = {name: spec for known in nodes.values() for name, spec in known.items()}
    by_node = {
        node: _node_values(path, sections, patterns[node], nodes[node], all_names) for node in nodes
    }
    for name in _GRAPH_PARAMETERS:
        default = all_names[name].default
        if by_node["unwrap"].get(name, default) != default:
            message = f"{path}: {name} has no effect outside the ROS node"
            warnings.warn(message, InputWarning, stacklevel=2)
    return by_node


def _node_values(
    path: Path,
    sections: Sections,
    patterns: list[str],
    known: Mapping[str, Spec],
    all_names: Iterable[str],
) -> dict[str, Any]:
    """Collect one node's values. A likely misspelling is an error; other names only warn."""
    values = {}
    for pattern in patterns:
        for name, value in sections[pattern].items():
            if name in known:
                values[name] = as_given(value, known[name])
            elif name.startswith(ROS_PARAMETERS) or (name in all_names and pattern.endswith("*")):
                continue  # meant for ROS, or for another node that the wildcard matches
            elif TRANSPORT_PARAMETER.fullmatch(name):
                continue  # meant for a compressed topic
            elif name in IAI_NAMES:
                warnings.warn(f"{path}: {foreign_name(name, known)}", InputWarning, stacklevel=2)
            elif closest(name, known):
                raise InputError(f"{path}: {unknown_name(name, known)}")
            else:
                warnings.warn(f"{path}: {unknown_name(name, known)}", InputWarning, stacklevel=2)
    return values


def format_sections(sections: Sections) -> str:
    """Format sections as YAML that ROS's own parser accepts."""
    tree = {pattern: {_PARAMETERS_KEY: values} for pattern, values in sections.items() if values}
    return yaml.safe_dump(tree, sort_keys=False, allow_unicode=True)
