"""Engines, kept fit for the atoms that they are asked about."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from rbsog import Engine, Result, Summary
from rbsog.hosting import Array, Settings, for_lattices, pad_slab, together
from rbsog_ase.charges import find_charges
from rbsog_ase.image_flags import ImageFlags
from rbsog_ase.topology import Topology
from rbsog_ase.values import same


class Binding:
    """A calculator's engines. It rebuilds no more than a change requires: new charges cost nothing.

    Each precision has its own engine, so that an energy leaves the lists of dynamics alone.
    """

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._engines: dict[bool, tuple[Engine, dict[str, Any]]] = {}  # with what each was given
        self._last: Engine | None = None
        self._noise = 0.0
        self.charges = np.empty(0)  # of the last result
        self._pbc: Array | None = None
        self._padded: Array | None = None
        self._topology: Topology | None = None
        self._image_flags = ImageFlags()

    def forget_topology(self) -> None:
        self._topology = None

    def summary(self) -> Summary:
        return (self._last or Engine()).summary()  # which, unused, says what to do

    def probe(self, points: ArrayLike, exclude: ArrayLike) -> tuple[Array, Array]:
        """Probe the configuration that was last computed."""
        return (self._last or Engine()).probe(points, exclude=exclude)

    def compute(
        self,
        atoms: Atoms,
        parameters: Mapping[str, Any],
        *,
        stored: Any,
        double: bool,
        **request: Any,
    ) -> Result:
        """Evaluate the atoms, in `double` precision if that is set. The `request` goes to the engine.

        `stored` is the calculator that the atoms came with, which may hold charges too.
        """
        topology = self._topology = self._topology or Topology(parameters)
        try:
            with together(self._comm):
                cell = self._cell(atoms, parameters)
                charges = find_charges(parameters["charges"], atoms, stored)
                interactions = topology.interactions(atoms, cell)
            engine, positions = self._fit_engine(interactions, double), atoms.positions
            if engine is not self._last:  # which has missed some steps, and any wrapping in them
                positions = self._image_flags.unwrapped(positions, cell)
            result = engine.compute(positions, cell, charges, **request)
        except BaseException:
            topology.forget_atoms()  # its images may have been chosen for the refused positions
            raise
        if atoms.has("momenta"):
            self._image_flags.follow(atoms.positions, cell)
        self._last, self._noise, self.charges = engine, result.noise, charges
        return result

    def _cell(self, atoms: Atoms, parameters: Mapping[str, Any]) -> Array:
        if not same(self._pbc, atoms.pbc):
            self._settings = for_lattices(_settings_for(atoms.pbc, parameters))
            self._pbc, self._engines, self._padded = atoms.pbc.copy(), {}, None
            self._image_flags = ImageFlags()
        if atoms.pbc.all():
            return atoms.cell.array
        self._padded = pad_slab(atoms.positions, atoms.cell.array, self._settings, self._padded)
        return self._padded

    def _fit_engine(self, interactions: dict[str, Any], double: bool) -> Engine:
        double = self._on_any_rank(double)
        engine, given = self._engines.get(double, (None, None))
        if self._on_any_rank(engine is None) or engine is None:
            settings = replace(self._settings, precision="double") if double else self._settings
            if not isinstance(settings.P, str) and self._noise > settings.noise:
                settings = replace(settings, noise=2 * self._noise)  # the other engine has warned
            engine = Engine(comm=self._comm, **asdict(settings), **interactions)
        elif self._on_any_rank(given is not interactions):
            engine.set_interactions(**interactions)
        self._engines[double] = engine, interactions
        return engine

    def _on_any_rank(self, flag: bool) -> bool:
        return flag if self._comm is None else bool(np.any(self._comm.allgather(flag)))


def settings_among(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The shared keywords among a calculator's parameters."""
    return {name: parameters[name] for name in Settings.defaults()}


def _settings_for(pbc: Array, parameters: Mapping[str, Any]) -> Settings:
    settings = Settings.of(settings_among(parameters))
    if pbc.all():
        return settings
    if pbc.sum() < 2:
        raise ValueError(
            f"pbc={pbc.tolist()}: the cell must be periodic on all three axes, or on two for a "
            "slab. Set atoms.pbc = True, with a large cell for a molecule or a wire."
        )
    if settings.boundary == "spherical":
        raise ValueError(
            f'pbc={pbc.tolist()} is a slab: drop boundary="spherical", or set pbc=True'
        )
    return replace(settings, boundary="slab", slab_axis=int(pbc.argmin()))
