"""Storing and comparing the values of keywords and arrays."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """A private copy that a trajectory can store."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | np.ndarray) or not hasattr(value, "__iter__"):
        return copy.copy(value)
    return [plain(item) for item in value]


def same(a: Any, b: Any) -> bool:
    """Whether two values of a keyword or an array are equal."""
    if a is None or b is None:
        return a is b
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list) and a and isinstance(a[0], dict):
        return a == b
    if isinstance(a, str) or isinstance(b, str):  # which NumPy 2.0 cannot compare with a number
        return isinstance(a, str) and isinstance(b, str) and a == b
    return bool(np.array_equal(a, b))
