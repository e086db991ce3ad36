"""Structure and displacement in a liquid that OpenMM simulates, analysed with MDAnalysis."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import MDAnalysis
import numpy as np
import openmm
from MDAnalysis.analysis.msd import EinsteinMSD
from MDAnalysis.analysis.rdf import InterRDF
from numpy.typing import NDArray

from blocks import Block, run_blocks

RADII = np.arange(1.2, 8.01, 0.05)  # the edges of the bins of g(r), in angstrom


def run_context(
    folder: Path, count: int, context: openmm.Context, observe: Callable[[], Block]
) -> Block:
    """`run_blocks`, with a checkpoint as the state."""

    def advance() -> Block:
        return observe() | {"state": np.frombuffer(context.createCheckpoint(), np.uint8)}

    return run_blocks(
        folder, count, advance, lambda last: context.loadCheckpoint(last["state"].tobytes())
    )


def analyse(
    frames: NDArray[Any], edge: float, pairs: dict[str, Any], tracers: Any, frames_per_rdf: int
) -> Block:
    """g(r) between each named pair of index arrays, and the tracers' mean square displacement.

    `frames` are unwrapped positions in a cube, in nm. The results are in angstrom.
    """
    universe = MDAnalysis.Universe.empty(frames.shape[1], trajectory=True)
    universe.load_new(
        10 * frames.astype(np.float32), order="fac", dimensions=[10 * edge] * 3 + [90] * 3
    )
    bins = {"nbins": len(RADII) - 1, "range": (RADII[0], RADII[-1])}
    found = {
        name: InterRDF(universe.atoms[a], universe.atoms[b], **bins)
        .run(step=frames_per_rdf)
        .results.rdf
        for name, (a, b) in pairs.items()
    }
    return found | {"msd": EinsteinMSD(universe.atoms[tracers], fft=False).run().results.timeseries}


def diffusion(msd: NDArray[Any], interval: float) -> NDArray[Any]:
    """Per block, in 1e-5 cm^2/s: the slope of the middle half of the MSD. `interval` is in ps."""
    lags = np.arange(msd.shape[1] // 4, 3 * msd.shape[1] // 4 + 1)
    return 10 * np.polyfit(interval * lags, msd[:, lags].T, 1)[0] / 6


def band(axis: Any, x: NDArray[Any], blocks: NDArray[Any], **style: Any) -> None:
    """Plot the mean over blocks, with its standard error."""
    mean, error = blocks.mean(axis=0), blocks.std(axis=0, ddof=1) / np.sqrt(len(blocks))
    (line,) = axis.plot(x, mean, **{"linewidth": 1} | style)
    axis.fill_between(x, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
