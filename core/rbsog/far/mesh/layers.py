"""The box of the grid within a radius of a rank's patch, and the layers that its neighbours add."""

import itertools
from collections.abc import Callable

import numpy as np

from rbsog.far.mesh.blocks import add_packed, pack
from rbsog.far.mesh.fourier import fast_length
from rbsog.far.mesh.patch import Patch
from rbsog.geometry.boxes import overlapping
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team


class Layers:
    """`padding` is the radius in points. On an axis where that covers the cell, so does the box."""

    def __init__(self, patch: Patch, padding: Array, team: Team) -> None:
        self._team, self._dtype, points = team, patch.dtype, np.array(patch.grid)
        patches = team.gather(np.array([patch.origin, patch.origin + patch.size]))
        periodic = np.diff(patches, axis=1).max(axis=0)[0] + 2 * padding >= points
        boxes, own = patches + [-padding, padding], team.rank
        a, b, c = np.where(
            periodic, points, [fast_length(int(n)) for n in patch.size + 2 * padding]
        )
        self.shape = int(a), int(b), int(c)
        # The patch lies in a corner of the box, and the padding before it wraps around.
        a, b, c = np.where(periodic, points, np.minimum(self.shape, patch.shape)).tolist()
        self.corner = a, b, c

        def block(source: int, target: int, shift: Array) -> Array:
            """The part of a shifted patch that lies in a box: its corner in each, and its size."""
            low, high = patches[source] + shift * points
            first = np.where(periodic, low, np.maximum(low, boxes[target, 0]))
            last = np.where(periodic, high, np.minimum(high, boxes[target, 1]))
            return np.array([first - low, first - patches[target, 0], np.maximum(0, last - first)])

        # Both ends list a pair's blocks in the order of the patch's shifts.
        nearly = np.array([[0.25], [-0.25]])  # of a point, so that rounding decides nothing
        sent = overlapping((boxes + nearly) / points, (patches[own] + nearly) / points, periodic)
        taken = overlapping((patches + nearly) / points, (boxes[own] + nearly) / points, periodic)
        sent = sorted(((rank, -shift) for rank, shift in sent), key=lambda s: (s[0], *s[1]))
        outgoing = [(rank, block(own, rank, shift)[[0, 2]]) for rank, shift in sent if rank != own]
        incoming = [(rank, block(rank, own, shift)[1:]) for rank, shift in taken if rank != own]
        self._sent_blocks, self._outgoing, self._sent = self._arrange(outgoing)
        self._taken_blocks, self._incoming, self._taken = self._arrange(incoming)

    def start(self, charges: Callable[[], Array]) -> Callable[[Array], None]:
        """Send the patch's `charges`. Return the function that adds the neighbours' to a box."""

        def packed() -> Array:
            pack(charges(), self._sent_blocks, self._sent)
            return self._sent

        wait = self._team.start_exchange(packed, self._outgoing, self._incoming, self._taken)

        def add_to(box: Array) -> None:
            wait()
            add_packed(self._taken, self._taken_blocks, box)

        return add_to

    def _arrange(self, blocks: list[tuple[int, Array]]) -> tuple[Array, dict[int, slice], Array]:
        """The table of blocks, each rank's slice of the packed values, and room for those."""
        slices, end = {}, 0
        for rank, group in itertools.groupby(blocks, key=lambda block: block[0]):
            start, end = end, end + sum(int(block[1].prod()) for _, block in group)
            slices[rank] = slice(start, end)
        table = np.array([block for _, block in blocks], np.int64).reshape(-1, 6)
        return table, slices, np.zeros(end, self._dtype)
