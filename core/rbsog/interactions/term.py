"""The interface through which the engine, on one rank or many, sees a short-range pair term."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from rbsog.runtime.checks import boolean, one_or_each, positive
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array
from rbsog.settings import Settings


class PairTerm(ABC):
    """An energy between each two atoms within the cutoff, beside Coulomb's, in eV and angstrom.

    `LennardJones` has its parameters by atom, and `PairPotentials` by pair of types. Every other
    description of a term, such as a formula, is turned into the latter.
    """

    switch: float | None
    switch_form: str
    shift: bool | Array
    tail: bool | Array
    dispersion: bool | Array

    @abstractmethod
    def active_atoms(self) -> Array:
        """Whether each atom feels the term at all, (atoms,). The others stay out of its pair list."""

    @abstractmethod
    def dispersion_strengths(self) -> list[tuple[float, Array]]:
        """Signs and strengths g, (atoms,), such that the lattice sum's C6 is the sum of sign g_i g_j.

        Each takes a mesh. Without `dispersion` there are none.
        """

    @abstractmethod
    def tail_shares(self, cutoff: float, comm: Communicator) -> Array:
        """Each atom's share of (tail energy x volume) in eV angstrom^3, among all ranks' atoms."""

    @abstractmethod
    def columns(self) -> list[Array]:
        """The parameters that travel with an atom to another rank, each (atoms,)."""

    @abstractmethod
    def with_columns(self, columns: Iterator[Array], tail: bool | Array) -> Self:
        """The same term for other atoms. It takes as many of the `columns` as it has."""

    @abstractmethod
    def shared_parameters(self) -> list[Any]:
        """Plain values of what is not per atom, beside the cutoff modifier, for ranks to compare."""

    @abstractmethod
    def features(self) -> list[str]:
        """What the `Summary` calls the term's form."""

    @abstractmethod
    def check_count(self, atoms: int) -> None:
        """Raise a ValueError unless the parameters are for so many atoms."""

    def check(self, settings: Settings) -> None:
        """Raise a ValueError if the term does not fit the cutoff or the boundary."""
        if (self.switch or 0) >= settings.cutoff:
            raise ValueError(
                f"switch={self.switch:g} A must be less than the cutoff, {settings.cutoff:g} A"
            )
        if settings.boundary == "slab" and self.tail is True:
            raise ValueError(
                "the tail correction assumes a uniform fluid, which a slab is not: drop it"
            )
        if settings.boundary == "slab" and self.dispersion is not False:
            raise ValueError(
                "the dispersion sum would attract a slab to its images: drop it, and "
                "lengthen the cutoff"
            )


def check_modifier(switch: Any, shift: Any, tail: Any, lattice: bool, count: int) -> dict[str, Any]:
    """The checked keywords that say how a potential of so many atoms ends at the cutoff."""
    if switch is not None and shift:
        raise ValueError("a switched potential is zero at the cutoff: drop shift or switch")
    tail = boolean("tail", tail) if np.ndim(tail) == 0 else one_or_each("tail", tail, count)
    if lattice and (switch is not None or tail is not False):
        raise ValueError(
            "with dispersion the attraction goes on beyond the cutoff, and nothing is missing: "
            "drop switch and tail, or dispersion"
        )
    switch = None if switch is None else positive("switch", switch)
    return {"switch": switch, "shift": boolean("shift", shift), "tail": tail}
