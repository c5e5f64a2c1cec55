"""Short reprs: an array shows as its shape, a dictionary as its keys, a function as its name."""

import inspect
import reprlib
from typing import Any

import numpy as np


def short_repr(owner: object, **fields: Any) -> str:
    """The owner's class with these fields. Those that are None or False are left out."""
    shown = [
        f"{name}={_brief(value)}"
        for name, value in fields.items()
        if value is not None and value is not False
    ]
    return f"{type(owner).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if inspect.isroutine(value):
        return str(value.__name__)
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        return repr(value.item())
    if hasattr(value, "shape"):
        return f"<{' x '.join(map(str, value.shape))}>"
    if isinstance(value, dict):
        return f"<{reprlib.repr(list(value))[1:-1]}>"
    return reprlib.repr(value) if isinstance(value, list | str) else repr(value)
