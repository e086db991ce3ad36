"""The two pair lists of a pass: an outer one, fixed at construction, and the inner one from it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.geometry.cell import stretches
from rbsog.geometry.frame import Frame
from rbsog.geometry.images import nearest_images
from rbsog.geometry.tracking import drift_of
from rbsog.near.clusters import build_tree
from rbsog.near.contacts import check_crowding
from rbsog.near.copies import divide
from rbsog.near.local_atoms import LocalAtoms
from rbsog.near.masks import mask_pairs
from rbsog.near.prune import PADDING, allocate_rows, prune
from rbsog.near.search import search
from rbsog.near.sites import FAR_AWAY, FIELDS, copy_sites, place, remember
from rbsog.near.skin import INNER_SKIN, ROUNDING, SOFT_INNER_RADIUS, Slack
from rbsog.runtime.memory import Array, Buffer, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.triples import row, times
from rbsog.state import State


class _Pruned(NamedTuple):
    """The cell in which the inner list was last pruned, and whether it is due again."""

    due: Array  # one word: whether it is made again in this step
    cell: Array  # (2, 3, 3): the matrix then, and its inverse
    strain: Array  # (3, 3): from the present cell back to that one


class PairLists:
    """The outer and the inner pair list of one pass, and the jobs that keep the inner one valid.

    They cover the atoms `members`, which may move by half the frame's skin before a rebuild.
    `cutoff` is in angstrom. A step runs the jobs in this order: `scaling` (serial), `placing`,
    `deciding` (serial), and `refreshing`, which copies the clusters and prunes if need be.
    """

    def __init__(
        self,
        local: LocalAtoms,
        frame: Frame,
        members: Array,
        contacts: Array,
        cutoff: float,
        slack: Slack,
        dtype: DTypeLike,
        workspace: Workspace,
        spare: Buffer,
    ) -> None:
        """Build the outer list, without the excluded pairs and the `contacts` (n, 2).

        The lists stay in the `workspace`. `spare` is scratch, used only while they are built.
        """
        self._cutoff, self._slack = cutoff, slack
        self._inner_radius = SOFT_INNER_RADIUS if slack.worst else 1 + INNER_SKIN
        self._radius = max(self._inner_radius, 1 - slack.worst + frame.skin / cutoff)
        width, threads, matrix = lane_count(dtype), frame.threads, frame.cell.matrix / cutoff
        owned = int(members.searchsorted(local.owned))
        tree = build_tree(frame.fractional, matrix, members, owned, width, threads, spare)
        check_crowding(tree, frame.charges, width)
        reach = np.ceil(self._radius * cutoff / frame.cell.heights).astype(int) * local.periodic
        self.atoms, self.slots, self.chunks = tree.atoms, tree.slots, threads
        clusters = len(tree.atoms) // width
        found = search(tree, matrix, reach, self._radius, threads, spare)
        self.pairs, self.copies = pairs, copies = divide(found, clusters, threads, workspace)
        excluded = local.excluded, self._excluded_images(local, frame)
        if len(contacts):
            shifts = nearest_images(frame.fractional, contacts, frame.cell)[0]
            excluded = np.vstack([excluded[0], contacts]), np.vstack([excluded[1], shifts])
        masks = mask_pairs(tree, pairs, copies, *excluded, reach, width, workspace, spare)

        self.rows = allocate_rows(pairs, width, workspace)
        self.sites = sites = workspace.array("sites", dtype, len(copies.origins), FIELDS, width)
        self.longest = longest = int((pairs.starts[1:] - pairs.starts[:-1]).max(initial=0))
        scratch = (
            workspace.array("lists", np.uint32, threads, 5, (longest // PADDING + 2) * PADDING),
            workspace.array("centred", dtype, threads, longest, 4, width),
        )
        before = workspace.array("sites before", dtype, clusters, FIELDS, width)
        moves, inner, state = np.empty((threads, 8)), self._inner_radius, frame.state
        pruned = _Pruned(np.ones(1, np.int64), np.zeros((2, 3, 3)), np.empty((3, 3), dtype))
        atoms = frame.fractional, frame.charges, matrix, tree.atoms
        self.scaling = _scale(state, cutoff, matrix, pruned)
        self.placing = place(*atoms, before, pruned.strain, sites, moves)
        self.deciding = _decide(state, inner, slack, moves, len(tree.atoms), pruned)
        pruning = prune(
            pairs, masks, copies.edges, sites, tree.atoms, inner + ROUNDING, scratch, self.rows
        )
        self.refreshing = [
            copy_sites(copies, matrix, FAR_AWAY, sites),
            remember(sites, before).when(pruned.due),
            pruning.when(pruned.due),
        ]

    def lifetime(self) -> tuple[float, float, float, float]:
        """The numbers that decide when the outer list expires.

        They are the cutoff in angstrom, the list's radius in cutoffs, and the two of the `Slack`.
        The radius is zero if the list is valid for this configuration alone.
        """
        return self._cutoff, 0.0 if self._fleeting else self._radius, *self._slack

    def _excluded_images(self, local: LocalAtoms, frame: Frame) -> Array:
        """The shifts (n, 3) of the excluded pairs' nearest images, which the masks leave out.

        If another image could become the nearest while it matters, which takes a small cell, the
        lists are marked as valid for this configuration alone.
        """
        if not len(local.excluded):
            self._fleeting = False
            return np.empty((0, 3), np.int64)
        cell, reach = frame.cell, (self._radius + self._slack.worst) * self._cutoff
        pairs = local.excluded, cell, local.separations, frame.threads
        shifts, distances = nearest_images(frame.fractional, *pairs)
        turning = cell.safe - (reach - self._cutoff)
        farthest = reach if local.separations is None else math.inf
        self._fleeting = bool(((distances > turning) & (distances < farthest)).any())
        return shifts


@task
def _scale(chunk: Chunk, state: State, cutoff: float, matrix: Array, pruned: _Pruned) -> None:
    """Write the cell in units of the cutoff, and the strain that leads back to the last pruning."""
    for a in range(3):
        back = times(row(state.inverse, a), pruned.cell[0])
        for b in range(3):
            matrix[a, b], pruned.strain[a, b] = state.matrix[a, b] / cutoff, back[b]


@task
def _decide(
    chunk: Chunk,
    state: State,
    radius: float,
    slack: Slack,
    moves: Array,
    atoms: int,
    pruned: _Pruned,
) -> None:
    """Decide whether to prune in this step. A stored cell of zeros means there is no list yet."""
    largest, typical = drift_of(moves, atoms)
    stretch = stretches(pruned.cell[1], state.matrix[:])[0]
    pruned.due[0] = not (stretch > 0.5 and slack.allows(radius, largest, typical, stretch))
    for a in range(3 * pruned.due[0]):
        for b in range(3):
            pruned.cell[0, a, b], pruned.cell[1, a, b] = state.matrix[a, b], state.inverse[a, b]
