"""The life of the two pair lists: when they are built, and the proof that they miss no pair."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from rbsog.geometry.cell import Cell, transform
from rbsog.geometry.images import nearest_images
from rbsog.near.clusters import build_tree
from rbsog.near.overlap import check_crowding
from rbsog.near.prune import SLACK, allocate_rows, prune
from rbsog.near.region import Region
from rbsog.near.search import search
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.threads import in_parallel
from rbsog.runtime.triples import minus, norm2, row, times

# In units of the cutoff, chosen on water at 2 fs. They change the speed and never the result.
OUTER_RADIUS = 1.35
INNER_RADIUS = 1.07
LEAST_RADIUS = 1.03  # an inner list shorter than this would not last a step
ROUNDING = 1e-4  # of distances in single precision


@dataclass(frozen=True)
class Snapshot:
    """The configuration for which a list holds every pair within `radius` cutoffs."""

    fractional: Array
    cell: Cell
    cutoff: float
    radius: float

    def reach(self, fractional: Array, cell: Cell) -> float:
        """The radius within which the list still holds every pair: the two atoms that have moved
        farthest may have closed in on each other, and the cell may have shrunk."""
        drift = _largest_move(fractional, self.fractional, self.cell.matrix) / self.cutoff
        return (self.radius - 2 * drift) * min(1.0, cell.stretch_since(self.cell)[0])


class PairLists:
    """An outer list, fixed at construction, and the inner list that is kept pruned from it."""

    def __init__(
        self,
        region: Region,
        fractional: Array,
        cell: Cell,
        cutoff: float,
        dtype: DTypeLike,
        threads: int,
        workspace: Workspace,
    ) -> None:
        radius, width = OUTER_RADIUS * cutoff, lane_count(dtype)
        fractional = fractional[: region.clustered]
        tree = build_tree(transform(fractional, cell.matrix), region.owned, width)
        check_crowding(tree, width)
        shifts, distances = nearest_images(fractional, region.hidden, cell, region.separations)
        hidden = region.hidden, shifts
        self.atoms = tree.atoms
        self.pairs = search(tree, cell, region.periodic, radius, hidden, width, workspace)
        self.rows = allocate_rows(self.pairs, width, workspace)
        self._outer = Snapshot(fractional.copy(), cell, cutoff, OUTER_RADIUS)
        self._inner: Snapshot | None = None

        # A mask hides one image of a pair. If another could become the nearest while it matters,
        # which takes a small cell, the list serves for this configuration alone.
        turning = cell.heights.min() / 2 - (radius - cutoff)
        farthest = radius if region.separations is None else math.inf
        self._fleeting = bool(((distances > turning) & (distances < farthest)).any())

        starts = self.pairs.starts
        edges = np.searchsorted(starts, np.linspace(0, starts[-1], threads + 1))
        self.shares = [(int(a), int(b)) for a, b in itertools.pairwise(edges)]
        longest = int(np.diff(starts).max(initial=0))
        self._touched = workspace.array("touched", np.uint32, threads, 5, longest + SLACK)
        self._centred = workspace.array("centred", dtype, threads, longest, 4, width)

    def expired(self, fractional: Array, cell: Cell) -> bool:
        return self._fleeting or self._outer.reach(fractional, cell) < LEAST_RADIUS

    def refresh(self, sites: Array, fractional: Array, cell: Cell) -> None:
        """Prune again, unless the inner list is certain to hold every pair within the cutoff."""
        fractional = fractional[: len(self._outer.fractional)]
        if self._inner and self._inner.reach(fractional, cell) >= 1:
            return
        radius = min(INNER_RADIUS, self._outer.reach(fractional, cell))

        def task(thread: int) -> None:
            share, scratch = self.shares[thread], (self._touched[thread], self._centred[thread])
            prune(self.pairs, *share, sites, self.atoms, radius + ROUNDING, *scratch, self.rows)

        self._inner = None
        in_parallel(task, len(self.shares))
        self._inner = Snapshot(fractional.copy(), cell, self._outer.cutoff, radius)


@kernel
def _largest_move(fractional: Array, before: Array, matrix: Array) -> float:
    largest = 0.0
    for atom in range(len(fractional)):
        largest = max(
            largest, norm2(times(minus(row(fractional, atom), row(before, atom)), matrix))
        )
    return math.sqrt(largest)
