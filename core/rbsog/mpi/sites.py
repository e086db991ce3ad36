"""The engine's sites among a host's atoms, which the host sorts and migrates when it likes.

New sites cost new lists. So an atom that has left for another rank stays ours until those expire,
and is read from the ghost copy that the host keeps of it.
"""

from typing import NamedTuple

import numpy as np

from rbsog.mpi.names import Index, Names, first_copy
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import Triple, minus, plus, row, scaled
from rbsog.state import MODULUS
from rbsog.step.host import HostAtoms, Water


class SiteMap(NamedTuple):
    """Where the engine's sites lie among the host's atoms, and their positions and charges.

    It has an entry for each site, and then for the hydrogens of each TIP4P water.

    The first `owned` sites are the atoms that the host owned when the map was made. Each of a
    water's oxygens may have a second one, its core, which carries its short-range term.
    """

    names: Index  # of their ids
    types: Array
    rows: Array  # where the host has each of them now
    oxygens: Array  # the sites whose charges sit on a water's bisector
    weight: float  # of each hydrogen in that place
    owned: int
    positions: Array  # (sites, 3) in angstrom, as `read_sites` last found them
    charges: Array  # (sites,) in e, likewise


def map_sites(atoms: HostAtoms, water: Water | None, cores: bool) -> SiteMap:
    """Map the atoms that the host owns now. With `cores`, each TIP4P oxygen gets a second site."""
    ids = atoms.ids[: atoms.owned].astype(np.int64)
    oxygens = np.flatnonzero(atoms.types[: atoms.owned] == (water.oxygen if water else 0))
    doubled, hydrogens = oxygens if cores else oxygens[:0], (ids[oxygens, None] + [1, 2]).ravel()
    found: Array = Names(atoms.ids).first(hydrogens) if water else hydrogens
    if water and (wrong := (found < 0) | (atoms.types[found] != water.hydrogen)).any():
        raise ValueError(
            f"atom {hydrogens[wrong][0]} should be a TIP4P hydrogen near its oxygen, but is "
            "missing or of another type. Number each molecule O, H, H."
        )
    rows = np.concatenate([np.arange(atoms.owned), doubled, found])
    sites = atoms.owned + len(doubled)
    index = Names(np.concatenate([ids, ids[doubled], hydrogens])).index
    weight = water.weight if water else 0.0
    return SiteMap(
        index,
        atoms.types[rows],
        rows,
        oxygens,
        weight,
        atoms.owned,
        np.empty((sites, 3)),
        np.zeros(sites),
    )


def site_types(sites: SiteMap) -> Array:
    """The sites' types in the short-range term. A charge that has a core has the type 0."""
    types = sites.types[: len(sites.charges)].copy()
    types[sites.oxygens[: len(types) - sites.owned]] = 0
    return types


def site_names(sites: SiteMap, spare: int) -> Array:
    """The sites' ids: those of their atoms, plus `spare` for the cores."""
    count = len(sites.charges)
    return sites.names.ids[:count] + spare * (np.arange(count) >= sites.owned)


def list_links(
    atoms: HostAtoms, wanted: Array, oxygen: int | None, spare: int
) -> tuple[Array, Array, Array]:
    """List the host's special pairs as three arrays: our id, the other id, and the kind.

    The kinds 0, 1 and 2 are 1-2, 1-3 and 1-4 pairs, and `wanted` (3,) says which to list. Atoms of
    the type `oxygen` have cores, each of which is a 1-2 partner of its charge.
    """
    links, names = np.empty((3, int(atoms.counts[:, 2].sum())), np.int64), Names(atoms.ids)
    links = links[:, : _list_links(names.index, atoms.counts, atoms.partners, wanted, links)]
    if oxygen is None:
        return links[0], links[1], links[2]
    own, other = atoms.types[[names.first(links[0]), names.first(links[1])]] == oxygen
    oxygens = atoms.ids[: atoms.owned][atoms.types[: atoms.owned] == oxygen].astype(np.int64)
    ends, partners, kinds = np.hstack(
        [
            links,
            links[:, own] + [[spare], [0], [0]],
            links[:, other] + [[0], [spare], [0]],
            links[:, own & other] + [[spare], [spare], [0]],
            [oxygens, oxygens + spare, 0 * oxygens],
            [oxygens + spare, oxygens, 0 * oxygens],
        ]
    )
    return ends, partners, kinds


@kernel
def digest_bonds(ids: Array, counts: Array, partners: Array) -> int:
    """A checksum of the special pairs. Summed over the ranks, it ignores who owns what."""
    total = 0
    for atom in range(len(counts)):
        for slot in range(counts[atom, 2]):
            key = (ids[atom] * 3 + _kind(counts, atom, slot)) * 2654435761 + partners[atom, slot]
            total += (key ^ key >> 15) * 0x2545F4914F6CDD1D >> 33
    return total % MODULUS


@inline
def find_sites(sites: SiteMap, ids: Array, types: Array) -> bool:
    """Find the sites' `rows` among the host's atoms. False if one is gone, or has another type."""
    rows, missing = sites.rows, 0
    for n in range(np.uint64(len(rows))):
        at = np.uint64(rows[n])
        missing += int(
            at >= np.uint64(len(ids))
            or ids[at] != sites.names.ids[n]
            or types[at] != sites.types[n]
        )
    if not missing:
        return True
    missing = len(rows)
    for n in range(len(rows)):
        rows[n] = -1
    for place in range(len(ids)):  # the host's own atoms come first, and then its ghosts
        n = first_copy(sites.names, ids[place])
        while n >= 0 and rows[n] < 0 and types[place] == sites.types[n]:
            rows[n], missing, n = place, missing - 1, sites.names.following[n]
        if not missing:
            break
    return not missing


@inline
def read_sites(
    sites: SiteMap, positions: Array, charges: Array, cell: Array, length: float, charge: float
) -> None:
    """Write the sites' positions and charges, given the host's units. The `cell` is triangular."""
    rows, own, count = sites.rows, sites.positions, len(sites.charges)
    for n in range(np.uint64(count)):
        own[n, 0], own[n, 1], own[n, 2] = scaled(length, row(positions, rows[n]))
    for n in range(np.uint64(sites.owned)):
        sites.charges[n] = charge * charges[np.uint64(rows[n])]
    for n, at in enumerate(sites.oxygens):
        oxygen = site = row(own, at)
        for hydrogen in rows[count + 2 * n : count + 2 * n + 2]:
            apart = _nearest(minus(scaled(length, row(positions, hydrogen)), oxygen), cell)
            site = plus(site, scaled(sites.weight, apart))
        own[at, 0], own[at, 1], own[at, 2] = site


@kernel
def add_to_atoms(
    sites: SiteMap, values: Array, offset: Array, factor: float, shared: bool, total: Array
) -> None:
    """Add the sites' rows, less an `offset` and times a `factor`, to the host's atoms' rows.

    If they are `shared`, a water's atoms take its charge's by their weights. A number that is not
    finite is left out: the rank that found it is about to raise.
    """
    rows, count = sites.rows, len(sites.charges)
    for column in range(np.uint64(values.shape[1])):
        for n in range(np.uint64(count)):
            value = factor * (values[n, column] - offset[column])
            total[np.uint64(rows[n]), column] += value if np.isfinite(value) else 0
        for n, at in enumerate(sites.oxygens[: shared * len(sites.oxygens)]):
            value = sites.weight * factor * (values[at, column] - offset[column])
            if np.isfinite(value):
                total[rows[at], column] -= 2 * value
                total[rows[count + 2 * n], column] += value
                total[rows[count + 2 * n + 1], column] += value


@kernel
def _list_links(index: Index, counts: Array, partners: Array, wanted: Array, links: Array) -> int:
    """Fill `links` (3, room) and return their number. Like the host, skip absent partners."""
    count = 0
    for atom in range(len(counts)):
        for slot in range(counts[atom, 2]):
            kind = _kind(counts, atom, slot)
            links[0, count] = index.ids[atom]
            links[1, count] = partners[atom, slot]
            links[2, count] = kind
            count += wanted[kind] and first_copy(index, partners[atom, slot]) >= 0
    return count


@inline
def _kind(counts: Array, atom: int, slot: int) -> int:
    return int(slot >= counts[atom, 0]) + int(slot >= counts[atom, 1])


@inline
def _nearest(apart: Triple, cell: Array) -> Triple:
    for axis in (2, 1, 0):
        apart = minus(apart, scaled(np.rint(apart[axis] / cell[axis, axis]), row(cell, axis)))
    return apart
