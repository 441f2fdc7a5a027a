"""Imports of optional dependencies."""

import importlib
from typing import Any

from .errors import UnavailableError


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise UnavailableError(
            f"{module.partition('.')[0]} cannot be imported ({error}); it comes with the "
            f"'{extra}' extra: run pip install '.[{extra}]' in the kinect2_kde_unwrap folder"
        ) from error
