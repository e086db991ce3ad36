"""The first and the last job of a step, for a host that divides the atoms among ranks itself.

One reads the host's arrays, and the other adds to its forces. Both find everything in one
`HOST_STEP` record.
"""

from typing import NamedTuple

import numpy as np

from rbsog.far.ewald_terms import omitted_energies
from rbsog.mpi.sites import SiteMap, add_to_atoms, digest_bonds, find_sites, read_sites
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.threads.machine import array_at
from rbsog.state import (
    DIPOLE,
    ENERGY,
    MODULUS,
    NET,
    NET_FORCE,
    NEW_ATOMS,
    OWED,
    SECOND,
    SHORT_RANGE,
    Record,
    State,
)

_ORDER = (0, 1, 2, 5, 4, 3)  # the host's xx, yy, zz, xy, xz, yz, among Voigt's


class Conventions(NamedTuple):
    """The host's units and options, and other constants that last as long as a site map."""

    length: float  # the host's units, in angstrom, eV and e
    energy: float
    charge: float
    slab_factor: float  # as in `HostForceField`
    may_stray: bool  # whether a site may be read from a ghost, whose force the host sends home
    with_bonds: bool
    digest: int  # of this rank's bonds when the map was made
    sites: float  # on all ranks
    like_ids: Array  # for their type


@task
def read_host(
    chunk: Chunk, state: State, host: Record, sites: SiteMap, rules: Conventions, padding: Array
) -> None:
    """Read the host's cell and atoms into the state and the sites, in angstrom and e.

    It flags NEW_ATOMS if the site map no longer fits. `padding` (3,) is the third lattice vector of
    a slab.
    """
    for a in range(3):
        for b in range(3):
            state.given[a, b] = (
                padding[b] if a == 2 and rules.slab_factor else rules.length * host.cell[a, b]
            )
    # A net force can wait for the next step's reduction only if there is a next step.
    state.wants_totals = host.totals or host.exact_forces or host.number != state.last_number + 1
    state.number = host.number
    state.positions = sites.positions.ctypes.data
    state.charges = sites.charges.ctypes.data

    ids = array_at(host.ids, (host.rows,), rules.like_ids)
    types = array_at(host.types, (host.rows,), sites.types)
    state.checksum = (host.owned - sites.owned) * 2654435761 % MODULUS
    if rules.with_bonds and host.rebuilt and host.counts:
        counts = array_at(host.counts, (host.owned, 3), types)
        partners = array_at(host.partners, (host.owned, host.width), ids)
        state.checksum += digest_bonds(ids, counts, partners) - rules.digest
    elif host.rebuilt:
        state.checksum -= rules.digest
    found, strayed = find_sites(sites, ids, types), False
    for n in range(np.uint64(len(sites.charges))):
        strayed |= sites.rows[n] >= host.owned
    if not found or (strayed and (host.per_atom or not rules.may_stray)):
        state.reasons |= NEW_ATOMS
        return
    positions = array_at(host.positions, (host.rows, 3), padding)
    charges = array_at(host.charges, (host.rows,), padding)
    read_sites(sites, positions, charges, state.given, rules.length, rules.charge)


@task
def write_host(
    chunk: Chunk,
    state: State,
    host: Record,
    sites: SiteMap,
    rules: Conventions,
    forces: Array,
    drift: Array,
) -> None:
    """Add to the host's forces, and write its totals.

    A mesh conserves momentum only to the tolerance, unlike PPPM, so the net force is taken back. A
    step without totals does not know it, and takes back the last such step's. So no momentum builds
    up.
    """
    results, moments, factor = state.results, state.moments, host.scale / rules.energy
    if host.adds_forces:
        for d in range(3):
            net = results[NET_FORCE + d] if state.wants_totals else moments[OWED + d]
            drift[d] = 0 if host.exact_forces else net / max(1, rules.sites)
            if not state.wants_totals:
                state.owed[d] = results[NET_FORCE + d] if np.isfinite(results[NET_FORCE + d]) else 0
        total = array_at(host.forces, (host.rows, 3), forces)
        add_to_atoms(sites, forces, drift, factor * rules.length, True, total)

    # The host leaves the background of a net charge and a slab's dipole out of its virial.
    area, height = state.given[0, 0] * state.given[1, 1], rules.length * host.cell[2, 2]
    along = moments[NET], moments[DIPOLE + 2], moments[SECOND]
    background, slab = omitted_energies(
        along, host.screening / rules.length, area, height, rules.slab_factor
    )
    for n in range(6):
        host.virial[n] = factor * (
            results[_ORDER[n]] - (n < 3) * (background + (slab if n < 2 else -slab))
        )
    host.coulomb_energy = factor * (results[ENERGY] - results[SHORT_RANGE])
    host.short_range_energy = factor * results[SHORT_RANGE]
