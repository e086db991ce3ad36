"""Checks that turn what users pass into clean values."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from rbsog.runtime.memory import Array
from rbsog.runtime.moments import moments

_DOUBLE = np.dtype(np.float64)


def finite_array(name: str, values: Any, shape: tuple[int | None, ...]) -> Array:
    """Check `values`, and return them as a finite, contiguous float64 array.

    None in `shape` is any length. The result may be `values` itself, not a copy.
    """
    if values is None:
        raise ValueError(f"there are no {name}: pass one entry per atom")
    try:
        if getattr(values, "dtype", None) is not _DOUBLE and np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values, np.float64, order="C")
        array = array if array.flags.writeable else array.copy()  # which would be compiled apart
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if array.shape == (0,) and len(shape) > 1:
        array = array.reshape(0, *(length or 0 for length in shape[1:]))
    if array.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        expected = str(shape).replace("None", "n")
        raise ValueError(f"{name} must have shape {expected}, not {array.shape}")
    if not math.isfinite(moments(array)[1]) and not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0, 0]
        raise ValueError(
            f"{name} must be finite, but entry {index} is {array[index]}. Check the input or, "
            "if a simulation has blown up, its time step and starting structure."
        )
    return array


def one_or_each(name: str, values: Any, count: int) -> Array:
    """A copy of `count` numbers, where one number stands for all."""
    spread = np.full(count, values) if np.ndim(values) == 0 else values
    return finite_array(name, spread, (count,)).copy()


def index_pairs(name: str, values: Any) -> Array:
    """An (n, 2) int64 array of pairs of distinct atoms, the lower index first."""
    try:
        pairs = np.asarray(values if hasattr(values, "shape") else list(values))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be index pairs of shape (n, 2), not {values!r:.80}"
        ) from None
    if pairs.size == 0:
        return np.empty((0, 2), np.int64)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"{name} must be index pairs of shape (n, 2), not {pairs.shape}")
    if pairs.dtype.kind not in "iuf" or not (np.isfinite(pairs) & (pairs == np.rint(pairs))).all():
        raise ValueError(f"{name} must hold integer atom indices, not {pairs.dtype} values")
    pairs = np.ascontiguousarray(np.sort(pairs.astype(np.int64), axis=1))
    if pairs.min() < 0:
        raise ValueError(f"{name} has the index {pairs.min()}, out of range: count atoms from 0")
    if (same := pairs[:, 0] == pairs[:, 1]).any():
        raise ValueError(f"{name} pairs atom {pairs[same][0, 0]} with itself: remove that pair")
    return pairs


def check_step(step: Any) -> int:
    """Return a step number as an int, or raise unless it is a non-negative integer."""
    if isinstance(step, bool) or not isinstance(step, int | np.integer) or step < 0:
        raise ValueError(f"step must be a non-negative integer, not {step!r}")
    return int(step)


def check_keywords(given: Iterable[str], known: Iterable[str], what: str = "keyword") -> None:
    """Refuse a name that is not known, and suggest the nearest that is."""
    by_lower_case = {name.lower(): name for name in known}
    for name in given:
        if name not in by_lower_case.values():
            close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
            hint = f"Did you mean {by_lower_case[close[0]]!r}? " if close else ""
            raise TypeError(
                f"unknown {what} {name!r}. {hint}Choose from {', '.join(by_lower_case.values())}."
            )


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Raise unless the keyword `name` has one of the `choices` as its value."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def boolean(name: str, value: Any) -> bool:
    """Return the keyword's value as a bool, or raise."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def positive(name: str, value: Any) -> float:
    """Return the keyword's value as a positive, finite float, or raise."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return float(value)


def integer(name: str, value: Any, least: int, most: int, otherwise: str = "") -> int:
    """Return the keyword's value as an int from `least` to `most`, or raise.

    `otherwise` goes into the message, to name any other values that are allowed.
    """
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= int(value) <= most:
        raise ValueError(
            f"{name} must be an integer from {least} to {most:.8g}{otherwise}, not {value!r}"
        )
    return int(value)


def check_atom_count(count: int, highest_index: int) -> None:
    """Raise unless every listed pair's atoms are among so many."""
    if highest_index >= count:
        raise ValueError(
            f"an excluded or special pair has the index {highest_index}, out of range for "
            f"{count} atoms: indices run from 0 to {count - 1}"
        )
