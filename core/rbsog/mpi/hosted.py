"""The engine for a host that divides the atoms among the ranks itself, as LAMMPS does."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rbsog.far.ewald_terms import background_energies, self_energies, slab_energies
from rbsog.geometry.cell import Cell
from rbsog.geometry.vacuum import pad_slab
from rbsog.host import HostAtoms, Model, Order, Totals
from rbsog.mpi.links import Links
from rbsog.mpi.roster import DIGESTS, Roster, digest_bonds
from rbsog.mpi.shares import Resident
from rbsog.mpi.team import MPITeam
from rbsog.result import Request, Result
from rbsog.runtime.checks import check_step, finite_array
from rbsog.runtime.memory import Array
from rbsog.short_range import ShortRange
from rbsog.step.driver import Driver
from rbsog.step.share import Call
from rbsog.summary import Summary
from rbsog.units import COULOMB, NEUTRAL

_ORDER = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)  # the host's: xx, yy, zz, xy, xz, yz


class HostedEngine:
    """Each rank works on the atoms that the host gave it. Every call is collective.

    Any division will do, but only a compact one is fast. Atoms, types, charges and bonds may change
    at any time.
    """

    def __init__(self, comm: Any, keywords: Mapping[str, Any], model: Model) -> None:
        self._team, self.model = MPITeam(comm), model
        self.settings = self._team.agree_on_settings(keywords, ())
        screening = None if model.near else model.screening / model.length
        self._driver = Driver(self.settings, self._team, screening=screening)
        self._charge = math.sqrt(model.coulomb_constant * model.energy * model.length / COULOMB)
        self._roster: Roster | None = None
        self._enrolled = 0.0, 0.0  # the number of atoms, and the digest of their special pairs
        self._padded: Array | None = None

    def compute(self, order: Order) -> Totals:
        """Add the forces to the atoms', and return the whole system's totals."""
        strayed, net_charge = self._follow(order)
        result = energetic = self._evaluate(order, order.exact_forces, strayed)
        if order.exact_energy and not result.exact:
            energetic = self._evaluate(order, True, False)
        assert self._roster is not None
        factor, scatter = order.scale / self.model.energy, self._roster.scatter
        if not order.exact_forces:  # a mesh conserves momentum only to the tolerance, unlike PPPM
            *net, sites = self._team.sum(
                np.append(np.einsum("ij->j", result.forces), len(result.forces))
            )
            np.subtract(result.forces, np.divide(net, max(1, sites)), out=result.forces)
        scatter(result.forces, factor * self.model.length, order.atoms.forces)
        virial, short_range = result.virial[_ORDER], energetic.short_range_energy or 0.0
        if order.per_atom or self.model.slab_factor or abs(net_charge) > NEUTRAL:
            unshared, omitted = self._conventions(order, net_charge)
            virial -= self._team.sum(omitted.sum(axis=0))
            if order.energies is not None and energetic.energies is not None:
                scatter((energetic.energies - unshared)[:, None], factor, order.energies)
                scatter(unshared[:, None], factor, order.energies, shared=False)
            if order.virials is not None and result.virials is not None:
                scatter(result.virials[:, *_ORDER] - omitted, factor, order.virials)
        coulomb = energetic.energy - short_range
        return Totals(factor * coulomb, factor * short_range, factor * virial)

    def summary(self) -> Summary:
        return self._driver.summary()

    def _follow(self, order: Order) -> tuple[bool, float]:
        """Keep our sites if they still serve. Return whether any has strayed, and the net charge."""
        atoms, model, roster = order.atoms, self.model, self._roster
        kept = roster is not None and roster.follow(atoms)
        checks_bonds = model.near and (atoms.rebuilt or roster is None)
        own = [
            not kept,
            roster is not None and roster.strayed,
            atoms.owned,
            checks_bonds and digest_bonds(atoms),
            self._charge * atoms.charges[: atoms.owned].sum(),
        ]
        lost, strayed, count, digest, net_charge = self._team.sum(np.array(own, float)).tolist()
        found = count, digest % DIGESTS if checks_bonds else self._enrolled[1]
        may_stray = model.near and model.ghost_forces and not order.per_atom
        if lost or found != self._enrolled or (strayed and not may_stray):
            self._enrol(atoms)
            self._enrolled, strayed = found, False
        return bool(strayed), net_charge

    def _enrol(self, atoms: HostAtoms) -> None:
        """Take the atoms that the host owns now."""
        model, team, self._roster = self.model, self._team, None
        with team.together():
            roster = Roster(atoms, model.water, cores=model.potentials is not None)
        spare = int(team.gather(np.array([atoms.ids.max(initial=0)])).max()) if model.water else 0
        factors = np.zeros((3, 8))
        factors[:, 0], factors[:, 1] = model.special_coulomb, model.special_scale
        wanted = (factors[:, :2] != 1).any(axis=1) & model.near
        ends, partners, kinds = roster.links(atoms, wanted, spare)
        short_range = ShortRange(
            None, model.potentials and model.potentials.for_atoms(roster.types)
        )
        own = roster.names(spare), Links(ends, partners, factors.take(kinds, 0)), short_range
        self._driver.take(Resident(team, *own, self.settings.cutoff), exchanged=True)
        self._roster = roster

    def _evaluate(self, order: Order, exact: bool, strayed: bool) -> Result:
        def read() -> Call:
            assert self._roster is not None
            cell = Cell.of(self._with_vacuum(order.cell * self.model.length), self._driver.cell)
            x, q = self._roster.gather(order.atoms, cell, self.model.length, self._charge)
            self._sites = (
                finite_array("positions", x, (None, 3)),
                finite_array("charges", q, (None,)),
            )
            return Call(x, cell, q, Request(check_step(order.step), exact, order.per_atom, False))

        def renew() -> bool:
            self._enrol(order.atoms)
            return True

        return self._driver.step(read, renew if strayed else None)

    def _with_vacuum(self, cell: Array) -> Array:
        if self.settings.boundary != "slab":
            return cell
        faces = [np.zeros(3), cell[2]]  # the host keeps the atoms between them
        self._padded = pad_slab(faces, cell, self.settings, self._padded)
        return self._padded

    def _conventions(self, order: Order, net_charge: float) -> tuple[Array, Array]:
        """The sites' energies that the host does not share with a water's hydrogens, and the virials
        that it leaves out: those of a charged cell's background and of a slab's dipole."""
        model, (positions, charges) = self.model, self._sites
        edges = order.cell.diagonal() * model.length * [1, 1, model.slab_factor or 1]
        g, slab = model.screening / model.length, np.zeros(len(charges))
        background = background_energies(charges, net_charge, edges.prod(), g)
        if model.slab_factor:
            slab = slab_energies(charges, positions[:, 2], net_charge, edges, self._team)
        virials = np.outer(background, [1, 1, 1, 0, 0, 0]) + np.outer(slab, [1, 1, -1, 0, 0, 0])
        return self_energies(charges, g) + background + slab, virials
