"""Reading a force quickly, as plain numbers in OpenMM's units. Its public getters add slow units."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import openmm
from openmm import _openmm

from rbsog.hosting import Array


def option(force: openmm.Force, name: str, *index: int) -> Any:
    """What the force's method get<name> returns. Several values are a list."""
    value = getattr(_openmm, f"{_kind_of(force)}_get{name}")(force, *index)
    return list(value) if isinstance(value, tuple) else value


def set_options(force: openmm.Force, options: Mapping[str, Any]) -> None:
    """The reverse of `option`, for each name."""
    for name, value in options.items():
        arguments = value if name.endswith("Parameters") else [value]
        getattr(force, f"set{name}")(*arguments)


@contextlib.contextmanager
def temporarily(force: openmm.Force, **options: Any) -> Iterator[None]:
    """A block in which the force has these options."""
    before = {name: option(force, name) for name in options}
    try:
        set_options(force, options)
        yield
    finally:
        set_options(force, before)


def table(force: openmm.Force, item: str, width: int) -> Array:
    """The parameters of each "Particle" or "Exception", (items, width)."""
    get = getattr(_openmm, f"{_kind_of(force)}_get{item}Parameters")
    count = getattr(force, f"getNum{item}s")()
    rows = map(get, itertools.repeat(force.this), range(count))  # `this` spares a look-up in each
    numbers = itertools.chain.from_iterable(rows) if width > 1 else rows
    return np.fromiter(numbers, float, count * width).reshape(count, width)


def defaults_of(force: Any) -> dict[str, float]:
    """The default value of each of the force's global parameters."""
    count = force.getNumGlobalParameters() if hasattr(force, "getNumGlobalParameters") else 0
    return {
        force.getGlobalParameterName(n): force.getGlobalParameterDefaultValue(n)
        for n in range(count)
    }


def set_defaults(force: openmm.Force, defaults: Mapping[str, float]) -> None:
    """Set those of the `defaults` whose parameters the force declares."""
    for n, name in enumerate(defaults_of(force)):
        if name in defaults:
            force.setGlobalParameterDefaultValue(n, defaults[name])


def _kind_of(force: openmm.Force) -> str:
    """The name of OpenMM's own class, of which the user's may be a subclass."""
    return next(k.__name__ for k in type(force).__mro__ if k.__module__ == "openmm.openmm")
