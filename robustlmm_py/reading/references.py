"""The user's functions, modules and classes, which a saved file names and does not hold."""

from __future__ import annotations

import importlib
from types import ModuleType

import numpy as np

from .._typing import Unchecked


def reference_to(value: Unchecked) -> str | None:
    """'module:name' if importing that gives the value in another process."""
    if isinstance(value, ModuleType):
        return f"{value.__name__}:"
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
    reference = f"{module}:{getattr(value, '__name__', '?')}"
    if module in (None, "__main__") or imported(reference) is not value:
        return None
    return reference


def imported(reference: str) -> Unchecked:
    """The object, or None if it is not there. Importing runs code, so opening a file must not call this."""
    module, _, name = reference.partition(":")
    try:
        found = importlib.import_module(module)
    except ImportError:
        return None
    return getattr(found, name, None) if name else found
