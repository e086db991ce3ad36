"""Which way the far field takes: every mode or a batch, and how much of it on a local mesh."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.costs import local_mesh_cost, rest_of_step_cost, whole_mesh_cost
from rbsog.far.gaussians import Gaussians
from rbsog.far.mesh.window import grid_for, width_for
from rbsog.far.modes import count_modes
from rbsog.geometry.cell import Cell
from rbsog.runtime.team import Team
from rbsog.settings import Settings

RUNG = 1.04  # from one radius that is tried for the batch to the next
MESSAGE_BYTES = 90_000  # for the structure factors that all ranks share
WORTHWHILE = 0.1  # of the whole step: what a batch must save before "auto" takes its noise


class Route(NamedTuple):
    """Batches of P modes, or all of them for None, of the Gaussians wider than those of `radius`."""

    P: int | None
    radius: float | None  # None: the least that meets the noise


def choose_route(
    settings: Settings,
    gaussians: Gaussians,
    cutoff: float,
    atoms: int,
    cell: Cell,
    dtype: DTypeLike,
    team: Team,
) -> Route | None:
    """None is the exact sum on the whole grid. `gaussians` are those of the Coulomb `cutoff`."""
    asked = settings.batch_cutoff
    radius = None if asked == "auto" else cutoff if asked is None else float(asked)
    if isinstance(settings.P, int):
        return Route(settings.P, radius)
    if team.size == 1 or settings.far_sum == "direct":
        return None

    grid, width = np.array(grid_for(cell, gaussians.reach)), width_for(settings.tolerance)
    own, modes = atoms / team.size, count_modes(cell, gaussians.reach)

    def local_cost(radius: float, modes: float) -> float:
        edge = (cell.volume / team.size) ** (1 / 3) + 2 * radius + 4
        box = np.minimum(grid, grid * edge / cell.heights + width)
        return local_mesh_cost(own, box.prod(), modes, width, dtype)

    most = MESSAGE_BYTES // (2 * np.dtype(dtype).itemsize)
    # Whole families travel, so the message has room for a fifth fewer modes than that.
    covering = cutoff * RUNG ** max(1, math.ceil(math.log(modes / (0.8 * most) + 1, RUNG) / 3))
    exact: dict[Route | None, float] = {
        None: whole_mesh_cost(own, grid.prod(), width, dtype, team.size, team.machines),
        Route(None, covering): local_cost(covering, modes * (cutoff / covering) ** 3),
    }
    best = min(exact, key=exact.__getitem__)
    if settings.P == "all" or team.machines == 1:
        return best

    size, given = int(0.8 * most), None if asked in (None, "auto") else radius
    likely = max(RUNG * cutoff, given or _likely_radius(atoms, size, settings.noise))
    saved = exact[best] - local_cost(likely, size)
    return (
        Route(size, given) if saved > WORTHWHILE * (exact[best] + rest_of_step_cost(own)) else best
    )


def _likely_radius(atoms: int, P: int, noise: float) -> float:
    """In water, as measured. The plan finds the real one."""
    return 10 * (atoms / 21 / P) ** 0.24 * (0.01 / noise) ** 0.16
