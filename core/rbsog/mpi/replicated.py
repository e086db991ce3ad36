"""A `Domain` behind `Engine`, for hosts that hold every atom on every rank."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from rbsog.cell import Cell
from rbsog.lennard_jones import LennardJones
from rbsog.mpi.domain import Domain
from rbsog.mpi.team import MPITeam
from rbsog.pairs import TERM_NAMES, SpecialPairs
from rbsog.pipeline import Pipeline
from rbsog.result import Result
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.tracking import join_molecules

_DRIFTED = (
    "the ranks hold different positions, cells or charges, so they have drifted apart. Run the "
    "same script on every rank, and seed every random generator alike (the thermostat's too)."
)


class _Share(Domain):
    """A domain that can see the whole system, and so can mend split molecules."""

    whole: tuple[Array, Array]  # all positions, and all pairs

    def _starting_positions(self, cell: Cell) -> Array:
        return join_molecules(*self.whole, cell)[self.ids]


class ReplicatedDriver:
    """Takes checked input. The twin of `rbsog.serial.SerialDriver`."""

    def __init__(self, comm: Any, keywords: Mapping[str, Any], also: tuple[str, ...]) -> None:
        self._comm, self.team = comm, MPITeam(comm)
        self.settings = self.team.agree_on_settings(keywords, also)
        self._domain: _Share | None = None
        self._atoms = -1
        self._gathered_ids: Array | None = None

    @property
    def pipeline(self) -> Pipeline | None:
        return self._domain._pipeline if self._domain else None

    def set_interactions(self, special: SpecialPairs, lennard_jones: LennardJones | None) -> None:
        given = [*vars(special).values(), *(vars(lennard_jones) if lennard_jones else {}).values()]
        prints = [_fingerprint(x) if isinstance(x, np.ndarray) else x for x in given]
        complaint = "the ranks have different exclusions or Lennard-Jones parameters"
        self.team.sum_if_agreed(np.empty(0), prints, complaint)
        self._special, self._lennard_jones, self._loaded = special, lennard_jones, False

    def compute(
        self, positions: Array, cell: Cell, charges: Array, step: int, **wanted: bool
    ) -> Result:
        prints = [_fingerprint(array) for array in (positions, cell.given, charges)]
        self.team.sum_if_agreed(np.empty(0), prints, _DRIFTED)
        if self._domain is None or self._atoms != len(positions):
            ids = np.array_split(np.arange(len(positions)), self.team.size)[self.team.rank]
            atoms = ids, positions[ids], cell.given, charges[ids]
            self._domain = _Share(self._comm, *atoms, **dataclasses.asdict(self.settings))
            self._atoms, self._loaded = len(positions), False
        domain = self._domain
        if not self._loaded:
            domain._set_interactions(*self._share_of_interactions(domain.ids))
            self._loaded = True
        domain.whole = positions, self._special.pairs
        domain.positions, domain.charges = positions.take(domain.ids, 0), charges.take(domain.ids)
        domain.cell = cell.given

        result = domain.compute(step=step, **wanted)
        if self._gathered_ids is not domain.ids:  # on all ranks at once: after a migration
            everyone = self.team.comm.allgather(domain.ids)
            self._counts = np.array([len(ids) for ids in everyone])
            self._places = np.empty(len(positions), np.int64)
            self._places[np.concatenate(everyone)] = np.arange(len(positions))
            self._gathered_ids = domain.ids
        names = (
            ("forces", "potentials", "energies", "virials") if wanted["per_atom"] else ("forces",)
        )
        whole: dict[str, Any] = {name: self._gather(getattr(result, name)) for name in names}
        return dataclasses.replace(result, **whole)

    def _share_of_interactions(self, ids: Array) -> tuple[SpecialPairs, LennardJones | None]:
        special, lj, rows = (
            self._special,
            self._lennard_jones,
            slice(self.team.rank, None, self.team.size),
        )
        terms = {name: getattr(special, name)[rows] for name in TERM_NAMES}
        if lj is not None:
            tail = lj.tail if isinstance(lj.tail, bool) else lj.tail[ids]
            lj = lj.replace(sigma=lj.sigma[ids], epsilon=lj.epsilon[ids], tail=tail)
        return SpecialPairs(special.pairs[rows], periodic=special.periodic, **terms), lj

    def _gather(self, values: Array) -> Array:
        whole = np.empty((self._atoms, *values.shape[1:]))
        counts = self._counts * int(np.prod(values.shape[1:]))
        self.team.comm.Allgatherv(np.ascontiguousarray(values), [whole, counts])
        return whole.take(self._places, 0)


def _fingerprint(array: Array) -> tuple[int, int]:
    return array.size, _weighted_sum(array.ravel().view(np.uint64))


@kernel
def _weighted_sum(words: Array) -> int:
    """It changes with any bit and with the order, and is many times faster than a CRC."""
    total = np.uint64(0)
    for n in range(len(words)):
        total += (words[n] ^ words[n] >> np.uint64(31)) * np.uint64(2 * n + 1)
    return int(total >> np.uint64(1) ^ total & np.uint64(1))
