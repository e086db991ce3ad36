"""The commands that make LAMMPS leave its work to us for one run, and those that undo them."""

from typing import NamedTuple

from rbsog_lammps.pair_style import PairStyle, plain
from rbsog_lammps.state import Info, Neighbor

_NO_RANGE = 1e-4  # angstrom: a cutoff within which there is no pair
_BIN_SIZE = 2.5  # angstrom: LAMMPS would derive far too small a one from that cutoff
_SKIN = 2.0  # angstrom: likewise, since the bins that it sorts atoms in are half of this
_MIGRATE_EVERY = 20  # steps: about as long as the engine's own lists last
_LISTS = ("nsq", "bin", "multi/old", "multi")  # as LAMMPS numbers them


class Change(NamedTuple):
    do: list[str]
    undo: list[str]


def without_kspace(as_given: list[str], slab: bool) -> Change:
    """A pair style insists on a solver, so it gets an idle one: `zero` would print a line in each
    step of a barostat. With so narrow a screening charge, all that is left of the pair style's
    Coulomb term is that it subtracts the unwanted share of 1/r for each special pair."""
    modify = "kspace_modify compute no gewald 1e4 kmax/ewald 1 1 1" + " slab 3" * slab
    return Change(["kspace_style ewald 1e-4", modify], as_given)


def without_pairs(style: PairStyle, info: Info) -> Change:
    """The style stays, with no range, because CHARMM's dihedrals read its 1-4 coefficients.

    LAMMPS looks at these settings only as it sets up a run, but writes them to restart files.
    """
    cutoffs = [_NO_RANGE * (n + 1) for n in range(len(style.cutoffs))]
    if _dihedrals_read_cutoffs(style, info):
        # They use the product of the two, and the neighbour list uses the larger.
        cutoffs[:2] = -style.cutoffs[1], -style.cutoffs[0]

    def commands(cutoffs: tuple[float, ...], table_bits: int, tail: bool) -> list[str]:
        return [
            f"pair_style {style.name} {' '.join(map(repr, cutoffs))}",
            f"pair_modify table {table_bits} tail {'yes' if tail else 'no'}",
        ]

    return Change(
        commands(tuple(cutoffs), 0, False), commands(style.cutoffs, style.table_bits, style.tail)
    )


def without_lists(style: PairStyle, info: Info, neighbor: Neighbor, dynamics: bool) -> Change:
    """Bonds and rigid bodies keep the ghost atoms that they had. With no pair list to go stale,
    atoms need only migrate often enough to keep the domains compact."""
    ghosts = max(info.ghost_cutoff, max(style.cutoffs) + neighbor.skin)
    do = f"binsize {_BIN_SIZE}"
    undo = f"binsize {neighbor.bin_size if neighbor.has_bin_size else 0}"
    if dynamics:
        do += f" every {_MIGRATE_EVERY} delay 0 check no"
        undo += f" every {neighbor.every} delay {neighbor.delay}"
        undo += f" check {'yes' if neighbor.check else 'no'}"
    if _dihedrals_read_cutoffs(style, info):  # the pair style would act within the skin
        do, undo = f"{do} exclude group all all", f"{undo} exclude none"
    return Change(
        [f"comm_modify cutoff {ghosts}", f"neighbor {_SKIN} bin", f"neigh_modify {do}"],
        [
            f"comm_modify cutoff {info.ghost_cutoff}",
            f"neighbor {neighbor.skin!r} {_LISTS[neighbor.style]}",
            f"neigh_modify {undo}",
        ],
    )


def _dihedrals_read_cutoffs(style: PairStyle, info: Info) -> bool:
    switched = plain(style.name) == "lj/charmmfsw/coul/long"
    return switched and plain(info.dihedral_style) in ("charmmfsw", "hybrid")
