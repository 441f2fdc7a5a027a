"""Lists the public names of one version of the package.

Run in the folder of a released version, it prints that version's names as JSON. So it imports
nothing else from the tests.
"""

import ast
import dataclasses
import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

from kinect2_kde_unwrap import messages, parameter_files
from kinect2_kde_unwrap.cli.main import make_parser

PACKAGE = "kinect2_kde_unwrap"
_PUBLIC_MODULES = ("cli.main", "messages", "parameter_files", "bridge_options", "transport")
_OPTION_CLASSES = (
    "Settings",
    "bridge_options.BridgeOptions",
    "parameter_files.UnwrapOptions",
    "bridge_options.ColorOptions",
)
# This page is a map of the internals, for maintainers.
_INTERNAL_PAGE = "code.md"
MISSING = object()


def find(name):
    """The object with this dotted name in the package, or `MISSING`."""
    try:
        return resolve_name(f"{PACKAGE}.{name}")
    except (ImportError, AttributeError, ValueError):
        owner, _, field = name.rpartition(".")
        fields = getattr(find(owner), "__dataclass_fields__", {}) if owner else {}
        return fields.get(field, MISSING)  # a field without a default is no class attribute


def parameters(value):
    """Name, whether it may be given by position, and whether it is required, for each argument."""
    if not (inspect.isroutine(value) or inspect.isclass(value)):
        return []
    try:
        found = inspect.signature(value).parameters.values()
    except ValueError:  # built into Python
        return []
    return [
        [each.name, each.kind is not each.KEYWORD_ONLY, each.default is each.empty]
        for each in found
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def _members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith(PACKAGE)]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return [name for name in names if not name.startswith("_")]


def python_names(root):
    """All that an `__all__` lists or the docs name, and the public members of such classes."""
    names = set(_PUBLIC_MODULES)
    for file in (root / PACKAGE).rglob("__init__.py"):
        if "__all__" in file.read_text():
            path = file.relative_to(root).parts[:-1]
            names |= {".".join([*path[1:], name]) for name in resolve_name(".".join(path)).__all__}
    for page in (root / "README.md", *root.glob("docs/*.md")):
        if page.name != _INTERNAL_PAGE:
            dotted = re.findall(rf"`(?:{PACKAGE}\.)?(\w+(?:\.\w+)+)[`(]", page.read_text())
            names |= {name for name in dotted if find(name) is not MISSING}
    classes = [name for name in names if inspect.isclass(find(name))]
    return names | {f"{name}.{member}" for name in classes for member in _members(find(name))}


def _launch_arguments(root):
    for file in root.glob("launch/*.py"):  # parsed, since importing them needs a full ROS 2
        for node in ast.parse(file.read_text()).body:
            if isinstance(getattr(node, "value", None), ast.Dict):
                if ast.unparse(node).startswith("ARGUMENTS"):
                    yield from (f"{file.name} {key.value}" for key in node.value.keys)


def _flags():
    for command, parser in make_parser()._subparsers._group_actions[0].choices.items():
        for flag, action in parser._option_string_actions.items():
            yield f"{command} {flag}"
            yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def _topics():
    for name, value in vars(messages).items():
        if re.fullmatch(r"[A-Z0-9_]+_TOPICS?", name):
            if isinstance(value, dict):
                yield from (f"{name} {product} {topic}" for product, topic in value.items())
            else:
                yield from (f"{name} {each}" for each in ([value] if type(value) is str else value))


def other_names(root):
    """The names that users type outside Python, by their kind."""
    options = [kind for kind in map(find, _OPTION_CLASSES) if kind is not MISSING]
    return {
        "flags": list(_flags()),
        "parameters": [f"{kind.__name__} {name}" for kind in options for name in kind.specs()],
        "topics": list(_topics()),
        "launch arguments": list(_launch_arguments(root)),
        "executables": re.findall(r'f"([\w{}:-]+ = \{NAME\}\S+)"', (root / "setup.py").read_text()),
        "installed files": [
            str(file.relative_to(root))
            for folder in ("config", "launch", "urdf")
            for file in root.glob(f"{folder}/*.*")
        ],
    }


def default_parameters():
    """A parameter file with every default of the unwrap node, as `ros2 param dump` writes it."""
    values = vars(parameter_files.UnwrapOptions()) | vars(find("Settings")())
    values = {name: value for name, value in values.items() if not name.startswith("_")}
    return json.dumps({"/kinect2/unwrap": {"ros__parameters": values}})


if __name__ == "__main__":
    Path("defaults.yaml").write_text(default_parameters())
    signatures = {name: parameters(find(name)) for name in python_names(Path())}
    print(json.dumps({"python": signatures, "other": other_names(Path())}))
