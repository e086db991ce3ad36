"""Letting a calculator see the one that it replaces.

ASE keeps an extxyz file's column `charge` in a calculator, and `atoms.calc = ...` discards that
before any hook is called, leaving no trace in the atoms. A conflict with `initial_charges` would
then go unseen. So the setter is wrapped, but only once a calculator is left to find the charges for
itself. For every other class of calculator it does just what it did.
"""

import functools
from typing import Any

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator


@functools.cache
def tell_when_attached(kind: type) -> None:
    """Make calculators of this `kind` keep the stored results that they replace, as `_replaced`."""
    original = Atoms.calc

    def attach(atoms: Atoms, calculator: Any) -> None:
        if (
            isinstance(calculator, kind)
            and (old := getattr(atoms, "_calc", None)) is not calculator
        ):
            vars(calculator)["_replaced"] = old if isinstance(old, SinglePointCalculator) else None
        original.fset(atoms, calculator)

    Atoms.calc = original.setter(attach)
