"""Frozen dataclasses whose fields carry their own range and help, and check themselves."""

import dataclasses
import difflib
import math
import numbers
import warnings
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from .errors import IdleSettingWarning, InputError, short_repr

T = TypeVar("T")
OptionsT = TypeVar("OptionsT", bound="Options")


@dataclasses.dataclass(frozen=True)
class Spec:
    """One option. Its type is that of its default; a range applies to each item of a tuple."""

    default: Any
    help: str
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()

    @property
    def allowed(self) -> str:
        if self.choices:
            return ", ".join(self.choices)
        return f"{self.low:g} to {self.high:g}" if math.isfinite(self.low) else ""

    def check(self, name: str, value: Any) -> Any:
        """`value` as this option's type, or an error that says why it is refused."""
        kind = type(self.default)
        if kind is tuple:
            if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
                raise InputError(f"{name} must be a list of numbers, got {short_repr(value)}")
            return tuple(self._number(name, item, float) for item in value)
        if kind in (int, float):
            return self._number(name, value, kind)
        if kind is bool and not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be true or false, got {short_repr(value)}")
        if kind is str and not isinstance(value, str):
            raise InputError(f"{name} must be text (put it in quotes), got {short_repr(value)}")
        if self.choices and value not in self.choices:
            raise InputError(f"{name} must be one of {self.allowed}, got {short_repr(value)}")
        return kind(value)

    def _number(self, name: str, value: Any, kind: type) -> Any:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise InputError(f"{name} must be a number, got {short_repr(value)}")
        if not self.low <= cast(float, value) <= self.high:
            raise InputError(f"{name} must be from {self.allowed}, got {short_repr(value)}")
        if kind is int and value != math.floor(value):
            raise InputError(f"{name} must be a whole number, got {value}")
        return kind(value)


def option(
    default: T,
    help: str,
    low: float = -math.inf,
    high: float = math.inf,
    choices: Iterable[str] = (),
) -> T:
    spec = Spec(default, help, low, high, tuple(choices))
    return dataclasses.field(default=default, metadata={"spec": spec})


# Below this similarity, a suggested name is more confusing than helpful.
_MIN_SIMILARITY = 0.75


def closest(name: str, known: Iterable[str]) -> str | None:
    matches = difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=_MIN_SIMILARITY)
    return matches[0] if matches else None


def unknown_name(name: str, known: Iterable[str]) -> str:
    match = closest(name, known)
    return f"unknown parameter '{name}'" + (f"; did you mean '{match}'?" if match else "")


@dataclasses.dataclass(frozen=True)
class Options:
    # Options that only some modes read. Each key lists options, separated by spaces. Its value
    # names the switches that select the mode, and the values that they must have.
    NEEDS: ClassVar[dict[str, dict[str, tuple[Any, ...]]]] = {}

    def __post_init__(self) -> None:
        for name, spec in self.specs().items():
            object.__setattr__(self, name, spec.check(name, getattr(self, name)))

    @classmethod
    @cache
    def specs(cls) -> dict[str, Spec]:
        return {field.name: field.metadata["spec"] for field in dataclasses.fields(cls)}

    def replace(self: OptionsT, **changes: Any) -> OptionsT:
        """A checked copy with some values changed."""
        unknown = sorted(changes.keys() - self.specs().keys())
        if unknown:
            raise InputError(unknown_name(unknown[0], self.specs()))
        return dataclasses.replace(self, **changes)

    def changed(self) -> list[str]:
        """The names of the options that differ from their defaults."""
        return [name for name, spec in self.specs().items() if getattr(self, name) != spec.default]

    def switches(self) -> dict[str, Any]:
        """The values that the conditions in `NEEDS` are checked against."""
        return dict(vars(self))

    def idle(self, **outside: Any) -> list[str]:
        """A warning for each changed option that has no effect. `outside` adds to `switches`."""
        switches, changed = self.switches() | outside, self.changed()
        return [
            f"{name} has no effect unless {switch} is {' or '.join(map(str, values)).lower()}"
            for names, needs in self.NEEDS.items()
            for name in names.split()
            for switch, values in needs.items()
            if name in changed and switches.get(switch, values[0]) not in values
        ]

    def warn_of_idle(self, known: Iterable[str] = (), **outside: Any) -> None:
        for message in self.idle(**outside):
            if message not in known:
                warnings.warn(message, IdleSettingWarning, stacklevel=3)
