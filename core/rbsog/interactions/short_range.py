"""The terms between atoms besides Coulomb's, together: what the engine asks of either kind."""

from typing import Any, NamedTuple

import numpy as np

from rbsog.interactions.lennard_jones import LennardJones
from rbsog.interactions.potentials import PairPotentials, once_for_all_atoms
from rbsog.runtime.memory import Array
from rbsog.settings import Settings

Term = LennardJones | PairPotentials


class ShortRange(NamedTuple):
    """An engine's pair terms beside Coulomb's. Either may be absent."""

    lennard_jones: LennardJones | None = None
    potentials: PairPotentials | None = None

    @property
    def terms(self) -> list[Term]:
        return [term for term in self if term is not None]

    def check(self, settings: Settings) -> None:
        for name, given, kind in zip(
            ("lennard_jones", "pair_potentials"), self, (LennardJones, PairPotentials), strict=True
        ):
            if given is not None and not isinstance(given, kind):
                raise TypeError(f"{name} must be an rbsog.{kind.__name__}, not {given!r:.60}")
        if self.potentials and (cutoffs := self.potentials.cutoffs) is not None:
            for a, b in np.argwhere(
                np.isfinite(cutoffs) & (cutoffs > settings.cutoff * (1 + 1e-9))
            ):
                raise ValueError(
                    f"{self.potentials.pair_name(a, b)} end at {cutoffs[a, b]:g} A, beyond the cutoff "
                    f"of {settings.cutoff:g} A: raise cutoff to the longest of the pairs'"
                )
        for term in self.terms:
            if (term.switch or 0) >= settings.cutoff:
                raise ValueError(
                    f"switch={term.switch:g} A must be less than the cutoff, {settings.cutoff:g} A"
                )
            if settings.boundary == "slab" and term.tail is True:
                raise ValueError(
                    "the tail correction assumes a uniform fluid, which a slab is not: drop it"
                )
            if settings.boundary == "slab" and term.dispersion is not False:
                raise ValueError(
                    "the dispersion sum would attract a slab to its images: drop it, and "
                    "lengthen the cutoff"
                )

    def check_count(self, atoms: int) -> None:
        lj, potentials = self
        if lj is not None and lj.sigma.ndim and len(lj.sigma) != atoms:
            raise ValueError(
                f"there are Lennard-Jones parameters for {len(lj.sigma)} atoms and "
                f"positions for {atoms}: give one sigma and epsilon per atom"
            )
        if potentials is not None and len(potentials.types) != atoms:
            raise ValueError(
                f"there are {len(potentials.types)} types and positions for {atoms} atoms: "
                "give one type per atom"
            )

    def sized(self, atoms: int) -> "ShortRange":
        """With single numbers repeated for so many atoms."""
        lj = self.lennard_jones
        if lj is None or lj.sigma.ndim:
            return self
        return self._replace(lennard_jones=lj.replace(epsilon=np.full(atoms, lj.epsilon)))

    def take(self, atoms: Array) -> "ShortRange":
        """For these of its atoms."""
        lj, potentials = self

        def tail(term: Term) -> Any:
            return term.tail[atoms] if isinstance(term.tail, np.ndarray) else term.tail

        return ShortRange(
            lj and lj.replace(sigma=lj.sigma[atoms], epsilon=lj.epsilon[atoms], tail=tail(lj)),
            potentials and potentials.for_atoms(potentials.types[atoms], tail(potentials)),
        )

    def columns(self) -> list[Array]:
        """The per-atom parameters, but for the tail."""
        lj, potentials = self
        return ([lj.sigma, lj.epsilon] if lj else []) + ([potentials.types] if potentials else [])

    def with_columns(self, columns: Array) -> "ShortRange":
        """For other atoms. It notes that there is a tail, but not the atoms' shares of it."""
        lj, potentials = self
        return ShortRange(
            lj and lj.replace(sigma=columns[0], epsilon=columns[1], tail=lj.tail is not False),
            potentials
            and potentials.for_atoms(columns[2 if lj else 0], potentials.tail is not False),
        )

    def form(self) -> list[Any]:
        """All that is not per atom, in which the ranks must agree."""
        lj, potentials = self
        found: list[Any] = [
            (t.switch, t.tail is True, t.tail is False, np.append(t.shift, t.dispersion).tolist())
            for t in self.terms
        ]
        found.append(lj and lj.mixing)
        if potentials:
            samples = [
                potentials.energy(*pair, np.array([2.5, 4.0])).tolist()
                for pair in sorted(potentials.curves)
            ]
            found += [
                potentials.switch_form,
                potentials.c12.tobytes(),
                potentials.c6.tobytes(),
                None if potentials.cutoffs is None else potentials.cutoffs.tobytes(),
                sorted(potentials.breaks.items()),
                samples,
            ]
        return found

    def __str__(self) -> str:
        return "; ".join(map(_describe, self.terms)) or "off"


def active_atoms(term: Term) -> Array:
    """Whether each atom feels the term at all."""
    if isinstance(term, LennardJones):
        return term.epsilon != 0
    return _active_types(term)[term.types]


@once_for_all_atoms
def _active_types(potentials: PairPotentials) -> Array:
    matrices = potentials.c12, potentials.c6, dispersion_matrix(potentials)
    active = np.abs(matrices).sum(axis=(0, 1)) > 0
    active[np.array(list(potentials.curves), int).ravel()] = True
    return active


def dispersion_matrix(potentials: PairPotentials) -> Array:
    """C of the lattice sum, for each pair of types."""
    if isinstance(potentials.dispersion, np.ndarray):
        return potentials.dispersion
    roots = np.sqrt(potentials.dispersion * potentials.c6.diagonal())
    return np.outer(roots, roots)


def dispersion_strengths(term: Term) -> list[tuple[float, Array]]:
    """Signs and per-atom strengths g, such that a pair's C is the sum of sign g_i g_j."""
    if term.dispersion is False:
        return []
    if isinstance(term, LennardJones):
        return [(1.0, 2 * np.sqrt(term.epsilon) * term.sigma**3)]
    if term.dispersion is True:
        return [(1.0, np.sqrt(term.c6.diagonal())[term.types])]
    values, vectors = np.linalg.eigh(term.dispersion)
    kept = np.flatnonzero(abs(values) > 1e-12 * abs(values).max())
    return [(np.sign(values[n]), np.sqrt(abs(values[n])) * vectors[term.types, n]) for n in kept]


def _describe(term: Term) -> str:
    switch = "switch"
    if isinstance(term, LennardJones):
        kind = term.mixing
    else:
        kind = f"{'tables' if term.curves else 'C12 and C6'} for {len(term.c6)} types"
        switch = {"potential": "switch", "charmm": "CHARMM switch", "force": "force switch"}[
            term.switch_form
        ]
    extras = {
        "cutoffs by pair": getattr(term, "cutoffs", None) is not None,
        switch: term.switch is not None,
        "shift": term.shift is not False,
        "tail": term.tail is not False,
        "dispersion sum": term.dispersion is not False,
    }
    return " + ".join([kind, *(name for name, present in extras.items() if present)])
