"""Long runs in blocks: they resume when interrupted, and the blocks give error bars."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from tqdm import trange

Block = dict[str, Any]


def run_blocks(
    folder: Path, count: int, advance: Callable[[], Block], resume: Callable[[Block], None]
) -> Block:
    """Stack the arrays of `count` blocks. Those in `folder` are read; `advance` makes the others.

    A block's "state" is for `resume`, which gets the last stored block before a run goes on.
    """
    folder.mkdir(parents=True, exist_ok=True)
    blocks: list[Block] = []
    running = False
    for n in trange(count, desc=folder.name, unit="block", leave=False, disable=None):
        path = folder / f"{n}.npz"
        if not path.exists():
            if blocks and not running:
                resume(blocks[-1])
            running = True
            np.savez(folder / "partial.npz", **advance())
            (folder / "partial.npz").replace(path)
        with np.load(path) as stored:
            blocks.append(dict(stored))
    stacked = {name: np.array([b[name] for b in blocks]) for name in blocks[0] if name != "state"}
    return stacked | {"state": blocks[-1]["state"]}


def mean_and_error(values: NDArray[Any], digits: int) -> str:
    """Of one value per block."""
    return f"{values.mean():.{digits}f} ± {stats.sem(values):.{digits}f}"


def autocorrelation(
    series: NDArray[Any], lags: int, other: NDArray[Any] | None = None
) -> NDArray[Any]:
    """The mean of a(t) b(t + lag) over time, the first axis, and over all other axes."""
    from scipy.signal import fftconvolve

    other = series if other is None else other
    sums = fftconvolve(other, series[::-1], axes=0)[len(series) - 1 :][:lags]
    return sums.reshape(len(sums), -1).mean(axis=1) / (len(series) - np.arange(len(sums)))
