"""One LAMMPS instance under rbsog: a plan for each run, and the engine's answer in each step."""

import functools
import secrets
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from rbsog import PairPotentials, Summary
from rbsog.hosting import (
    SINGLE_PRECISION_LIMIT,
    Array,
    Curves,
    HostAtoms,
    Model,
    Settings,
    check_pair_potentials,
    hosted_engine,
    together,
)
from rbsog_lammps.description import Setup
from rbsog_lammps.shim import Shim, Step

_FIRST_VERSION = 20250722
_SHORTEST_SPLIT = 7.0  # angstrom: Coulomb's pairs do not stop with a shorter term


class Session:
    """What `replace_pppm` returns. `seed` and `summary()` are for users."""

    def __init__(self, lmp: Any, keywords: Mapping[str, Any], strict: bool) -> None:
        if lmp.version() < _FIRST_VERSION:
            raise RuntimeError(f"rbsog needs LAMMPS of 22 July 2025 or later, not {lmp.version()}")
        self.comm = lmp.get_mpi_comm() or MPI.COMM_SELF
        self._given = {name: value for name, value in keywords.items() if value is not None}
        self.seed = self._given.setdefault("seed", self.comm.bcast(secrets.randbits(63)))
        _check(self._given)
        self.engine: Any = None
        self._made_for: Any = None
        self._curves: Curves | None = None
        self._tabulated: tuple[Any, PairPotentials | None] = None, None
        with together(self.comm):
            self.shim = Shim(lmp, self._serve, strict, self._given.get("tolerance"))

    def summary(self) -> Summary:
        """What the engine chose in the last run. Its note says what it took over."""
        if self.engine is None:
            raise RuntimeError(
                "the choices depend on the system: do a run with pppm or ewald first"
            )
        return replace(self.engine.summary(), notes=(self._share,))

    def _serve(self, step: Step) -> None:
        if step.setup:
            self._plan(Setup.of(step.setup), step.atoms())
            return
        order = step.order()
        self._check_plan(order.atoms)
        step.coulomb_energy, step.short_range_energy, step.virial[:] = self.engine.compute(order)

    def _plan(self, setup: Setup, atoms: HostAtoms) -> None:
        charged = self.comm.allreduce(_charged_types(atoms, setup.types + 1)) > 0
        obstacle, potentials = setup.obstacle(charged), None
        taken = [] if obstacle else [n for n, style in enumerate(setup.styles) if style.known]
        self._curves = self._measure(setup, taken) if taken else None
        if self._curves:
            keywords = self._keywords(setup, self._curves.cutoff)
            try:
                potentials = self._potentials(self._curves, taken, Settings.of(keywords))
            except ValueError:
                obstacle, taken, self._curves = "its curves do not fit a table", [], None
        if not taken:
            keywords = self._keywords(setup, None)
        self._neutral = setup.uncovered().any(axis=1) & ~charged if taken else charged[:0]
        for n in taken:
            self.shim.take_over(n)
        if not setup.running and self.engine:
            return
        model = Model(
            *setup.scales,
            setup.coulomb_constant,
            setup.screening,
            bool(taken),
            potentials,
            tuple(setup.special_coul),
            tuple(setup.special_lj),
            setup.water,
            setup.slab_factor,
            setup.newton,
        )
        # With the pair style, g only decides how results are booked. A barostat changes it.
        if self._made_for != (
            wanted := (keywords, model._replace(screening=0) if taken else model)
        ):
            self.engine, self._made_for = hosted_engine(self.comm, keywords, model), wanted
        self.engine.model = model
        self._share = _share(setup, taken, obstacle)
        if setup.running:
            tolerance = self.engine.settings.tolerance
            booked = " ecoul holds all of Coulomb's energy, and elong none." * bool(taken)
            self.shim.log(f"{self._share}.\n  Tolerance: {tolerance:g}. Seed: {self.seed}.{booked}")

    def _measure(self, setup: Setup, styles: list[int]) -> Curves:
        length, energy = setup.scales

        def term(style: int, first: Array, second: Array, r: Array) -> Array:
            return energy * self.shim.energies(style, first, second, r / length)

        reach = length * max(max(setup.styles[n].squares) for n in styles) ** 0.5
        return Curves([functools.partial(term, n) for n in styles], setup.types, reach)

    def _potentials(
        self, curves: Curves, styles: list[int], settings: Settings
    ) -> PairPotentials | None:
        """The last ones if nothing has changed, since tables take a while to build."""
        if self._tabulated[0] != (wanted := (curves, styles, settings.cutoff, settings.tolerance)):
            if potentials := curves.potentials(settings.cutoff):
                with warnings.catch_warnings(action="ignore"):  # of jumps that the script asks for
                    check_pair_potentials(potentials, settings)
            self._tabulated = wanted, potentials
        return self._tabulated[1]

    def _keywords(self, setup: Setup, longest: float | None) -> dict[str, Any]:
        """The user's, and what follows from the script. `longest` is the cutoff of the short-range
        terms that we take over, or None if LAMMPS keeps the pair style."""
        given, coulomb_cutoff = self._given, setup.scales[0] * setup.coulomb_cutoff
        finest = SINGLE_PRECISION_LIMIT if given.get("precision") == "single" else 1e-10
        accuracy = float(f"{setup.accuracy / setup.two_charge_force:.6g}") or Settings.tolerance
        keywords = {
            "cutoff": longest or coulomb_cutoff,
            "tolerance": max(finest, min(Settings.tolerance, accuracy)),
            "boundary": "slab" if setup.slab_factor else "tinfoil",
            "threads": setup.threads,
        } | given
        if longest and keywords["cutoff"] != longest:
            raise ValueError(
                f"cutoff={keywords['cutoff']:g} differs from that of the pair style, {longest:g}: "
                "drop it. For the Coulomb pairs alone there is coulomb_cutoff."
            )
        if bool(setup.slab_factor) != (keywords["boundary"] == "slab"):
            raise ValueError(
                f"boundary={keywords['boundary']!r} does not fit the script's boundary command: drop it"
            )
        if longest and longest < min(coulomb_cutoff, max(_SHORTEST_SPLIT, coulomb_cutoff / 2)):
            keywords.setdefault("coulomb_cutoff", coulomb_cutoff)
        if setup.compares_energies:  # the split must not follow the numbers of each type
            keywords.setdefault("coulomb_cutoff", keywords["cutoff"])
        careful = setup.minimising or setup.compares_energies or longest is None
        if careful and keywords.get("precision", "auto") == "auto":
            keywords["precision"] = "double"
        return keywords

    def _check_plan(self, atoms: HostAtoms) -> None:
        """What only a fix or a program that we do not know would do."""
        if atoms.rebuilt and self._curves and self._curves.have_changed():
            raise RuntimeError(
                "the pair coefficients have changed during a run: change them between runs, or "
                "with fix adapt"
            )
        if self._neutral.any():
            for kind in np.flatnonzero(self._neutral * _charged_types(atoms, len(self._neutral))):
                raise RuntimeError(
                    f"atoms of type {kind} have gained a charge, but the pair style gives some of "
                    "their pairs no Coulomb term: add coul/long for those"
                )


def _charged_types(atoms: HostAtoms, count: int) -> Array:
    """How many of this rank's atoms of each type have a charge."""
    own = slice(atoms.owned)
    return np.bincount(atoms.types[own][atoms.charges[own] != 0], minlength=count)


def _share(setup: Setup, taken: list[int], obstacle: str | None) -> str:
    if obstacle:
        return f"rbsog takes over the k-space sum. LAMMPS keeps the pair style, because {obstacle}"
    ours, theirs = (
        ", ".join(style.name for n, style in enumerate(setup.styles) if (n in taken) == side)
        for side in (True, False)
    )
    return f"rbsog takes over the k-space sum and {ours}" + f". LAMMPS keeps {theirs}" * bool(
        theirs
    )


def _check(keywords: Mapping[str, Any]) -> None:
    """At once, but for the lengths, which must wait for the script's cutoff."""
    lengths = dict.fromkeys(("coulomb_cutoff", "batch_cutoff", "table"))
    settings = Settings.of({**keywords, **lengths}, ("strict",))
    if settings.part != "both":
        raise ValueError(
            f"part={settings.part!r} would leave out forces that LAMMPS needs: drop it"
        )
    if settings.slab_axis != 2:
        raise ValueError("a slab in LAMMPS is open along z: drop slab_axis")
