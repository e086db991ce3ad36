"""The engine for a host that divides the atoms among the ranks itself, as LAMMPS does."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rbsog.far.ewald_terms import background_energies, self_energies, slab_energies
from rbsog.geometry.cell import Cell
from rbsog.geometry.vacuum import pad_slab
from rbsog.interactions.short_range import ShortRange
from rbsog.mpi.communicator import MPICommunicator
from rbsog.mpi.hostio import Conventions, read_host, write_host
from rbsog.mpi.links import Links
from rbsog.mpi.partitions import Resident
from rbsog.mpi.sites import (
    SiteMap,
    add_to_atoms,
    digest_bonds,
    list_links,
    map_sites,
    site_names,
    site_types,
)
from rbsog.result import Request
from rbsog.runtime.checks import check_step, finite_array
from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.threads import Job, run
from rbsog.state import MODULUS, NET, Record, State
from rbsog.step.driver import Driver
from rbsog.step.host import HOST_STEP, HostAtoms, HostForceField, StepRequest, Totals
from rbsog.step.partition import Call
from rbsog.step.recording import RecordedStep
from rbsog.summary import Summary
from rbsog.units import COULOMB

_ORDER = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)  # the host's: xx, yy, zz, xy, xz, yz


class _HostsAtoms(Resident):
    """The atoms that a host gave this rank, and what reads and writes its arrays."""

    host: Record
    sites: SiteMap
    rules: Conventions
    padding: Array

    def reading(self, state: State) -> list[Job]:
        return [read_host(state, self.host, self.sites, self.rules, self.padding)]

    def writing(self, state: State, forces: Array | None) -> list[Job]:
        assert forces is not None
        return [write_host(state, self.host, self.sites, self.rules, forces, np.zeros(3))]


class HostedEngine:
    """The engine on the host's own domain decomposition. Every call is collective.

    Any division will do, but only a compact one is fast. Atoms, types, charges and bonds may change
    at any time.
    """

    def __init__(self, comm: Any, keywords: Mapping[str, Any], model: HostForceField) -> None:
        self._comm, self.model = MPICommunicator(comm), model
        self.settings = self._comm.agree_on_settings(keywords, ())
        screening = None if model.near else model.screening / model.length
        self._driver = Driver(self.settings, self._comm, screening, in_lockstep=True)
        self._host = np.zeros(1, HOST_STEP)[0]
        self.record_address = address_of(self._host.base)  # of the `HOST_STEP`
        self._entry: tuple[RecordedStep, Job] | None = None
        self._atoms: _HostsAtoms | None = None
        self._padded: Array | None = None
        self._padding = np.zeros(3)

    def compute(self, order: StepRequest) -> Totals:
        """Add to the host's forces. Return the system's totals, valid if the request wants them."""
        host, self._order = self._host, order
        stopped, host["entry"], host["stopped"] = bool(host["stopped"]), 0, False
        self._note(order)
        recorded = self._step(order.exact_forces, adds_forces=True, stopped=stopped)
        virial, per_atom = host["virial"].copy(), self._per_atom(recorded)
        energetic = per_atom
        if order.exact_energy and not recorded.sampling().exact:
            energetic = self._per_atom(self._step(True, adds_forces=False))
        if order.per_atom:
            self._add_per_atom(order, energetic["energies"], per_atom["virials"])
        self._offer_entry()
        return Totals(float(host["coulomb_energy"]), float(host["short_range_energy"]), virial)

    def summary(self) -> Summary:
        return self._driver.summary()

    def _note(self, order: StepRequest) -> None:
        """Write a step request to the `HOST_STEP` record, which the compiled step reads."""
        atoms, host = order.atoms, self._host
        for name in ("ids", "types", "charges", "positions", "forces", "counts", "partners"):
            host[name] = address_of(array) if (array := getattr(atoms, name)).size else 0
        host["owned"] = atoms.owned
        host["rows"] = len(atoms.ids)
        host["width"] = atoms.partners.shape[1]
        host["number"] = check_step(order.step)
        host["cell"] = order.cell
        host["scale"] = order.scale
        host["rebuilt"], host["screening"] = atoms.rebuilt, self.model.screening
        host["exact_forces"], host["per_atom"] = order.exact_forces, order.per_atom
        host["totals"] = order.totals or order.exact_energy or order.per_atom

    def _offer_entry(self) -> None:
        """Let the host take the next plain steps without Python, unless they need threads."""
        if (plain := self._driver.plain_step()) and plain.program.threads == 1:
            if self._entry is None or self._entry[0] is not plain:
                self._entry = plain, plain.program.as_job()
            host = self._host
            host["entry"], host["adds_forces"] = self._entry[1].address, True
            host["exact_forces"] = host["per_atom"] = False

    def _step(self, exact: bool, adds_forces: bool, stopped: bool = False) -> RecordedStep:
        self._host["adds_forces"], order = adds_forces, self._order
        self._request = request = Request(order.step, exact, order.per_atom, False)
        return self._driver.step(self._read, order.step, request[1:], True, self._renew, stopped)[0]

    def _renew(self, rebuilding: bool) -> None:
        """Take the atoms that the host owns now, unless the present site map is still valid."""
        state, comm = self._driver.state, self._comm
        if self._atoms and not (rebuilding and comm.size > 1):
            self._read_sites()
            changed, checksum = comm.sum(
                np.array([state["reasons"], state["checksum"] % MODULUS], float)
            )
            if not (changed or checksum % MODULUS):
                return
        self._atoms = None
        self._atoms = self._enrol(self._order.atoms)
        self._driver.take(self._atoms, exchanged=True)

    def _enrol(self, atoms: HostAtoms) -> _HostsAtoms:
        """Build the partition of the host's owned atoms: their sites, links and units."""
        model, comm, oxygen, spare = self.model, self._comm, None, 0
        with comm.together() if model.water else contextlib.nullcontext():  # nothing else can fail
            sites = map_sites(atoms, model.water, cores=model.potentials is not None)
        if model.water and model.potentials:
            oxygen = model.water.oxygen
            spare = int(comm.gather(np.array([atoms.ids.max(initial=0)])).max())
        factors = np.zeros((3, 8))
        factors[:, 0], factors[:, 1] = model.special_coulomb, model.special_scale
        ends, partners, kinds = list_links(
            atoms, (factors[:, :2] != 1).any(axis=1) & model.near, oxygen, spare
        )
        short_range = ShortRange(
            None, model.potentials and model.potentials.for_atoms(site_types(sites))
        )
        links = Links(ends, partners, factors.take(kinds, 0))
        enrolled = _HostsAtoms(
            comm, site_names(sites, spare), links, short_range, self.settings.cutoff
        )
        enrolled.host, enrolled.sites, enrolled.padding = self._host, sites, self._padding
        enrolled.rules = Conventions(
            length=float(model.length),
            energy=float(model.energy),
            charge=math.sqrt(model.coulomb_constant * model.energy * model.length / COULOMB),
            slab_factor=float(model.slab_factor),
            may_stray=bool(model.near and model.ghost_forces),
            with_bonds=bool(model.near),
            digest=digest_bonds(atoms.ids, atoms.counts, atoms.partners) if model.near else 0,
            sites=float(enrolled.composition(0).atoms),
            like_ids=np.empty(0, atoms.ids.dtype),
        )
        return enrolled

    def _read_sites(self) -> SiteMap:
        assert self._atoms is not None
        self._driver.state["reasons"] = 0
        run(self._atoms.reading(self._driver.state), 1)
        return self._atoms.sites

    def _read(self) -> Call:
        vectors = self._order.cell * self.model.length
        if self.settings.boundary == "slab":
            faces = [np.zeros(3), vectors[2]]  # the host keeps the atoms between them
            self._padded = vectors = pad_slab(faces, vectors, self.settings, self._padded)
            self._padding[:] = vectors[2]
        cell, sites = Cell.of(vectors, self._driver.cell), self._read_sites()
        finite_array("positions", sites.positions, (None, 3))
        return Call(
            sites.positions, cell, finite_array("charges", sites.charges, (None,)), self._request
        )

    def _per_atom(self, recorded: RecordedStep) -> dict[str, Array]:
        return recorded.assembly.per_atom_results(recorded.rebuild.local.owned)

    def _add_per_atom(self, order: StepRequest, energies: Array, virials: Array) -> None:
        """Add the per-atom energies and virials to the host's arrays, by the host's conventions.

        It does not share the self, background and slab energies with a water's hydrogens, and
        leaves out the virials of a charged cell's background and of a slab's dipole.
        """
        assert self._atoms is not None
        model, sites, net_charge = self.model, self._atoms.sites, self._driver.state["moments"][NET]
        edges = order.cell.diagonal() * model.length * [1, 1, model.slab_factor or 1]
        g = model.screening / model.length
        slab = np.zeros(len(sites.charges))
        charges = sites.charges
        background = background_energies(charges, net_charge, edges.prod(), g)
        if model.slab_factor:
            slab = slab_energies(charges, sites.positions[:, 2], edges, self._comm)

        def add(values: Array, total: Array, shared: bool = True) -> None:
            rows = np.ascontiguousarray(values).reshape(len(charges), total.shape[1])
            add_to_atoms(sites, rows, np.zeros(6), order.scale / model.energy, shared, total)

        if order.energies is not None:
            unshared = self_energies(charges, g) + background + slab
            add(energies - unshared, order.energies)
            add(unshared, order.energies, shared=False)
        if order.virials is not None:
            omitted = np.outer(background, [1, 1, 1, 0, 0, 0]) + np.outer(slab, [1, 1, -1, 0, 0, 0])
            add(virials[:, *_ORDER] - omitted, order.virials)
