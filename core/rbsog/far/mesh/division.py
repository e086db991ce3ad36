"""Dividing one FFT among the ranks: each has some planes of x, and then the columns at some z."""

import itertools

from rbsog.far.mesh.window import Shape
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.team import Team

_WORTH_DIVIDING = 50_000  # points. On a smaller grid the messages cost more than they save.


class Division:
    """Every method is collective. An error that a rank has deferred waits for the next sum."""

    def __init__(self, shape: Shape, team: Team) -> None:
        self._team, self._workspace = team, Workspace()
        self._planes, self._depths = (_cut(points, team.size) for points in shape[::2])
        self.planes, self.depths = self._planes[team.rank], self._depths[team.rank]
        self._others = [rank for rank in range(team.size) if rank != team.rank]

    def sum_planes(self, box: Array) -> None:
        """Add the others' charges to our planes."""
        own = box[self.planes]
        parts = self._scratch(box, [own.shape] * self._team.size)
        self._swap([box[planes] for planes in self._planes], parts)
        for rank in self._others:
            own += parts[rank]

    def to_columns(self, by_planes: Array, by_columns: Array) -> None:
        """From the spectrum at our x and every z, to that at every x and our z."""
        parts = self._parts(by_columns)
        self._swap([by_planes[depths] for depths in self._depths], parts)
        parts[self._team.rank] = by_planes[self.depths]
        for planes, part in zip(self._planes, parts, strict=True):
            by_columns[:, :, planes] = part

    def to_planes(self, by_columns: Array, by_planes: Array) -> None:
        parts = self._parts(by_columns)
        parts[self._team.rank] = by_planes[self.depths]
        for planes, part in zip(self._planes, parts, strict=True):
            part[...] = by_columns[:, :, planes]
        self._swap(parts, [by_planes[depths] for depths in self._depths])

    def gather_planes(self, box: Array) -> None:
        self._swap([box[self.planes]] * self._team.size, [box[planes] for planes in self._planes])

    def _parts(self, by_columns: Array) -> list[Array]:
        return self._scratch(by_columns, [by_columns[:, :, x].shape for x in self._planes])

    def _scratch(self, like: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
        return [self._workspace.array(str(n), like.dtype, *s) for n, s in enumerate(shapes)]

    def _swap(self, sent: list[Array], received: list[Array]) -> None:
        self._team.swap({n: sent[n] for n in self._others}, {n: received[n] for n in self._others})


def is_worth_dividing(points: float, ranks: int) -> bool:
    return ranks > 1 and points >= _WORTH_DIVIDING


def _cut(points: int, ranks: int) -> list[slice]:
    return [
        slice(*ends) for ends in itertools.pairwise(points * n // ranks for n in range(ranks + 1))
    ]
