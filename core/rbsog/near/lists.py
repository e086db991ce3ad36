"""The two pair lists of a pass: an outer one, fixed at construction, and the inner one from it."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.geometry.images import nearest_images
from rbsog.geometry.tracking import Drift
from rbsog.near.buffers import INNER_BUFFER, ROUNDING, SOFT_INNER_RADIUS, Slack
from rbsog.near.clusters import build_tree
from rbsog.near.masks import mask_pairs
from rbsog.near.overlap import check_crowding
from rbsog.near.prune import SLACK, allocate_rows, prune
from rbsog.near.region import Region
from rbsog.near.search import balance, search
from rbsog.near.sites import FAR_AWAY, FIELDS, place
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.threads import in_parallel, share

_SAME = np.eye(3)


class PairLists:
    """Of the atoms `members`. Atoms may move by half the `buffer` before it has `expired`."""

    def __init__(
        self,
        region: Region,
        frame: Frame,
        members: Array,
        cutoff: float,
        buffer: float,
        slack: Slack,
        dtype: DTypeLike,
        workspace: Workspace,
    ) -> None:
        self._cutoff, self._slack, self._cell = cutoff, slack, frame.cell
        self._inner_radius = SOFT_INNER_RADIUS if slack.worst else 1 + INNER_BUFFER
        self._radius = max(self._inner_radius, 1 - slack.worst + buffer / cutoff)
        width, threads, matrix = lane_count(dtype), frame.threads, frame.cell.matrix / cutoff
        owned = int(np.searchsorted(members, region.owned))
        tree = build_tree(frame.fractional, matrix, members, owned, width, threads, workspace)
        check_crowding(tree, width, cutoff)
        reach = np.ceil(self._radius * cutoff / frame.cell.heights).astype(int) * region.periodic
        self.atoms, self.clusters = tree.atoms, len(tree.atoms) // width
        self.pairs = search(tree, matrix, reach, self._radius, threads, workspace)
        shifts = self._hidden_images(region, frame)
        self._masks = mask_pairs(
            tree, self.pairs, region.hidden, shifts, reach, width, threads, workspace
        )

        self.rows, self.shares = (
            allocate_rows(self.pairs, width, workspace),
            balance(self.pairs, threads),
        )
        self.sites = workspace.array("sites", dtype, self.pairs.image_starts[-1] + 1, FIELDS, width)
        self.sites[-1] = [[FAR_AWAY]] * 3 + [[0]]
        self.touched = workspace.array("touched", bool, threads, len(self.sites))
        self._before = workspace.array("sites before", dtype, self.clusters, FIELDS, width)
        self._pruned_in: Cell | None = None
        self.longest = longest = int(np.diff(self.pairs.starts).max(initial=0))
        self._lists = workspace.array("lists", np.uint32, threads, 5, longest + SLACK)
        self._centred = workspace.array("centred", dtype, threads, longest, 4, width)

    def expired(self, drift: Drift, cell: Cell) -> bool:
        """`drift` is in angstrom, since the lists were made."""
        scaled = Drift(drift.largest / self._cutoff, drift.typical / self._cutoff)
        stretch = cell.stretch_since(self._cell)[0]
        return self._fleeting or not self._slack.allows(self._radius, scaled, stretch)

    def place(self, frame: Frame, thread: int) -> tuple[float, float]:
        """Move one thread's sites to this frame, and return its part of their drift."""
        cell, then = frame.cell, self._pruned_in or frame.cell
        strain = (_SAME if then is cell else cell.inverse @ then.matrix).astype(self.sites.dtype)
        atoms = frame.fractional, frame.charges, cell.matrix / self._cutoff, self.atoms
        clusters = share(self.clusters, thread, len(self.shares))
        return place(*atoms, self.pairs, self._before, strain, self.sites, *clusters)

    def refresh(self, moves: Sequence[tuple[float, float]], cell: Cell) -> None:
        """Prune again, unless the inner list still serves after these `moves`."""
        if self._pruned_in:
            drift, stretch = (
                Drift.of(moves, len(self.atoms)),
                cell.stretch_since(self._pruned_in)[0],
            )
            if self._slack.allows(self._inner_radius, drift, stretch):
                return
        self._pruned_in = None
        in_parallel(self._prune, len(self.shares))
        self._pruned_in = cell

    def _prune(self, thread: int) -> None:
        clusters = slice(*share(self.clusters, thread, len(self.shares)))
        self._before[clusters] = self.sites[clusters]
        outer, radius = (
            (self.pairs, self._masks, *self.shares[thread]),
            self._inner_radius + ROUNDING,
        )
        scratch = self._lists[thread], self._centred[thread]
        prune(*outer, self.sites, self.atoms, radius, *scratch, self.rows, self.touched[thread])

    def _hidden_images(self, region: Region, frame: Frame) -> Array:
        """A mask hides one image of a pair. If another could become the nearest while it matters,
        which takes a small cell, the lists serve for this configuration alone."""
        cell, reach = frame.cell, (self._radius + self._slack.worst) * self._cutoff
        pairs = region.hidden, cell, region.separations, frame.threads
        shifts, distances = nearest_images(frame.fractional, *pairs)
        turning = cell.safe - (reach - self._cutoff)
        farthest = reach if region.separations is None else math.inf
        self._fleeting = bool(((distances > turning) & (distances < farthest)).any())
        return shifts


def follow(lists: list[PairLists], frame: Frame) -> None:
    """Bring the lists of all passes up to this frame."""
    moves = in_parallel(lambda thread: [each.place(frame, thread) for each in lists], frame.threads)
    for each, own in zip(lists, zip(*moves, strict=True), strict=True):
        each.refresh(own, frame.cell)
