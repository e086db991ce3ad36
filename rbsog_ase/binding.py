"""An engine, kept fit for the atoms that it is asked about."""

import copy
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from ase import Atoms

from rbsog import Engine, Result, Summary
from rbsog.hosting import SETTING_NAMES, Array, Settings, pad_slab, together
from rbsog_ase.charges import find_charges
from rbsog_ase.topology import Topology, arrays_in_use
from rbsog_ase.values import same


class Binding:
    """It rebuilds no more than a change requires: new charges, for one, cost nothing."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._engine: Engine | None = None
        self._double = False
        self._noise = 0.0
        self._pbc: Array | None = None
        self._padded: Array | None = None
        self._topology: Topology | None = None
        self._arrays: dict[str, Array | None] = {}
        self._handed_over: dict[str, Any] | None = None

    def forget_topology(self) -> None:
        self._topology = None

    def summary(self) -> Summary:
        return (self._engine or Engine()).summary()  # which, unused, says what to do

    def compute(
        self,
        atoms: Atoms,
        parameters: Mapping[str, Any],
        *,
        stored: Any,
        double: bool,
        **request: Any,
    ) -> Result:
        """`double` says what precision="auto" should mean. The `request` goes to the engine.

        `stored` is the calculator that the atoms came with, which may hold charges too.
        """
        try:
            with together(self._comm):
                cell = self._cell(atoms, parameters)
                charges = find_charges(parameters["charges"], atoms, stored)
                interactions = self._interactions(atoms, cell, parameters)
            engine = self._fit_engine(interactions, double and parameters["precision"] == "auto")
            result = engine.compute(atoms.positions, cell, charges, **request)
        except BaseException:
            self.forget_topology()  # its images may have been chosen for the refused positions
            raise
        self._noise = result.noise
        return result

    def _cell(self, atoms: Atoms, parameters: Mapping[str, Any]) -> Array:
        if not same(self._pbc, atoms.pbc):
            self._settings = _settings_for(atoms.pbc, parameters)
            self._pbc, self._engine, self._padded = atoms.pbc.copy(), None, None
        if atoms.pbc.all():
            return atoms.cell.array
        self._padded = pad_slab(atoms.positions, atoms.cell.array, self._settings, self._padded)
        return self._padded

    def _interactions(
        self, atoms: Atoms, cell: Array, parameters: Mapping[str, Any]
    ) -> dict[str, Any]:
        arrays = {name: atoms.arrays.get(name) for name in arrays_in_use(parameters)}
        if self._topology is None or not same(arrays, self._arrays):
            self._topology, self._arrays = Topology(parameters, atoms), copy.deepcopy(arrays)
        return self._topology.interactions(atoms, cell)

    def _fit_engine(self, interactions: dict[str, Any], double: bool) -> Engine:
        needs = self._engine is None, interactions is not self._handed_over, double
        if self._comm is not None:
            needs = np.any(self._comm.allgather(needs), axis=0).tolist()
        missing, outdated, double = needs
        if self._engine is None or missing or double != self._double:
            settings = replace(self._settings, precision="double") if double else self._settings
            if not isinstance(settings.P, str) and self._noise > settings.noise:
                settings = replace(settings, noise=2 * self._noise)  # the last engine has warned
            self._engine = Engine(comm=self._comm, **asdict(settings), **interactions)
        elif outdated:
            self._engine.set_interactions(**interactions)
        self._double, self._handed_over = double, interactions
        return self._engine


def shared_keywords(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {name: parameters[name] for name in SETTING_NAMES}


def _settings_for(pbc: Array, parameters: Mapping[str, Any]) -> Settings:
    settings = Settings.of(shared_keywords(parameters))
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
