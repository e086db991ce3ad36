"""The two pair lists of a pass: an outer one, fixed at construction, and the inner one from it."""

import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.geometry.images import nearest_images
from rbsog.geometry.tracking import Drift
from rbsog.near.buffers import INNER_BUFFER, ROUNDING, SOFT_INNER_RADIUS, Slack
from rbsog.near.clusters import build_tree
from rbsog.near.copies import divide
from rbsog.near.masks import mask_pairs
from rbsog.near.overlap import check_crowding
from rbsog.near.prune import SLACK, allocate_rows, prune
from rbsog.near.region import Region
from rbsog.near.search import search
from rbsog.near.sites import FAR_AWAY, FIELDS, copy_sites, place, remember
from rbsog.runtime.crew import Job, Kept
from rbsog.runtime.memory import Array, Buffer, Workspace
from rbsog.runtime.target import lane_count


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
        spare: Buffer,
    ) -> None:
        """The lists stay in the `workspace`. The steps that build them use `spare`, in turn."""
        self._cutoff, self._slack, self._cell = cutoff, slack, frame.cell
        self._inner_radius = SOFT_INNER_RADIUS if slack.worst else 1 + INNER_BUFFER
        self._radius = max(self._inner_radius, 1 - slack.worst + buffer / cutoff)
        width, threads, matrix = lane_count(dtype), frame.threads, frame.cell.matrix / cutoff
        owned = int(members.searchsorted(region.owned))
        tree = build_tree(frame.fractional, matrix, members, owned, width, threads, spare)
        check_crowding(tree, width, cutoff)
        reach = np.ceil(self._radius * cutoff / frame.cell.heights).astype(int) * region.periodic
        self.atoms, self.slots, self.shares = tree.atoms, tree.slots, threads
        clusters = len(tree.atoms) // width
        found = search(tree, matrix, reach, self._radius, threads, spare)
        self.pairs, self.copies = pairs, copies = divide(found, clusters, threads, workspace)
        hidden = region.hidden, self._hidden_images(region, frame)
        masks = mask_pairs(tree, pairs, copies, *hidden, reach, width, workspace, spare)

        self.rows = allocate_rows(pairs, width, workspace)
        self.sites = sites = workspace.array("sites", dtype, len(copies.origins), FIELDS, width)
        self.longest = longest = int((pairs.starts[1:] - pairs.starts[:-1]).max(initial=0))
        scratch = (
            workspace.array("lists", np.uint32, threads, 5, (longest // SLACK + 2) * SLACK),
            workspace.array("centred", dtype, threads, longest, 4, width),
        )
        self._before = workspace.array("sites before", dtype, clusters, FIELDS, width)
        self._pruned_in: Cell | None = None
        self._scaled_for: tuple[Cell, Cell] | None = None
        self._matrix, self._strain = np.empty((3, 3)), np.empty((3, 3), dtype)
        self._moves = np.empty((threads, 2))
        radius = self._inner_radius + ROUNDING
        self._place = Kept(place)
        self._copying = copy_sites(copies, self._matrix, FAR_AWAY, sites)
        self._pruning = [
            remember(sites, self._before),
            prune(pairs, masks, copies.edges, sites, tree.atoms, radius, scratch, self.rows),
        ]

    def expired(self, drift: Drift, cell: Cell) -> bool:
        """`drift` is in angstrom, since the lists were made."""
        scaled = Drift(drift.largest / self._cutoff, drift.typical / self._cutoff)
        stretch = cell.stretch_since(self._cell)[0]
        return self._fleeting or not self._slack.allows(self._radius, scaled, stretch)

    def place(self, frame: Frame) -> Job:
        """The job that moves the real clusters to this frame."""
        cell, then = cells = frame.cell, self._pruned_in or frame.cell
        if cells != self._scaled_for:
            self._matrix[:], self._strain[:] = (
                cell.matrix / self._cutoff,
                cell.inverse @ then.matrix,
            )
            self._scaled_for = cells
        atoms = frame.fractional, frame.charges, self._matrix, self.atoms
        return self._place(*atoms, self._before, self._strain, self.sites, self._moves)

    def refresh(self, cell: Cell) -> list[Job]:
        """The jobs that follow: copying, and pruning unless the inner list still serves."""
        if self._pruned_in:
            drift = Drift.of(self._moves, len(self.atoms))
            if self._slack.allows(
                self._inner_radius, drift, cell.stretch_since(self._pruned_in)[0]
            ):
                return [self._copying]
        self._pruned_in = cell  # the lists are dropped if the step fails before these have run
        return [self._copying, *self._pruning]

    def _hidden_images(self, region: Region, frame: Frame) -> Array:
        """A mask hides one image of a pair. If another could become the nearest while it matters,
        which takes a small cell, the lists serve for this configuration alone."""
        if not len(region.hidden):
            self._fleeting = False
            return np.empty((0, 3), np.int64)
        cell, reach = frame.cell, (self._radius + self._slack.worst) * self._cutoff
        pairs = region.hidden, cell, region.separations, frame.threads
        shifts, distances = nearest_images(frame.fractional, *pairs)
        turning = cell.safe - (reach - self._cutoff)
        farthest = reach if region.separations is None else math.inf
        self._fleeting = bool(((distances > turning) & (distances < farthest)).any())
        return shifts
