"""What the benchmarks share: stored results, tables, plots, subprocesses and fair timing."""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm import trange

from rbsog.runtime.memory import Array

QUICK = "--quick" in sys.argv  # a tiny size, which leaves no result and no figure
BOXES = RESULTS = Path(__file__).parent / "results"
FIGURES = Path(__file__).parents[1] / "docs" / "figures"
if QUICK:
    _scratch = tempfile.TemporaryDirectory()
    RESULTS = FIGURES = Path(_scratch.name)

sys.path.append(str(Path(__file__).parents[1] / "examples"))  # for its `blocks` and `liquid`

Key = TypeVar("Key")


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to see that it runs")
    return parser


def sized(real: Key, quick: Key) -> Key:
    return quick if QUICK else real


def rms(vectors: Array) -> float:
    return float(np.sqrt((vectors**2).sum(axis=-1).mean()))


def seconds(task: Callable[[], Any]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def replay(
    evaluate: Callable[[Array], Any], frames: list[Array], count: int
) -> Callable[[], float]:
    """A task that evaluates the next `count` frames, and returns milliseconds per frame."""
    stream = itertools.cycle(frames)
    evaluate(next(stream))

    def steps() -> None:
        for frame in itertools.islice(stream, count):
            evaluate(frame)

    return lambda: 1e3 * seconds(steps) / count


def alternate(tasks: Mapping[Key, Callable[[], float]], rounds: int) -> dict[Key, float]:
    """The median of what each task returns. They take turns, so a noisy machine slows all alike."""
    samples = [
        [task() for task in tasks.values()] for _ in trange(rounds, leave=False, disable=None)
    ]
    return dict(zip(tasks, map(statistics.median, zip(*samples, strict=True)), strict=True))


def in_subprocess(
    script: str, *arguments: Any, launcher: Sequence[str] = (), **environment: str
) -> Any:
    """Run a script, and return the JSON on the last line that it prints."""
    command = [*launcher, sys.executable, script, *map(str, arguments), *["--quick"] * QUICK]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def use_cores(count: int, first: int = 0) -> None:
    """Confine this process, so that no solver's helper threads find an idle core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[first : first + count])


def remembered(name: str, compute: Callable[[], Any]) -> Any:
    """A JSON result, computed unless an earlier run has left it. Delete the file to start over."""
    path = RESULTS / f"{name}.json"
    if not path.exists():
        write_whole(path, json.dumps(compute()).encode())
    return json.loads(path.read_text())


def write_whole(path: Path, data: bytes) -> None:
    """An interrupted run leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    partial.write_bytes(data)
    partial.replace(path)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, ready for the docs."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in row) + " |")


def panels(rows: int, columns: int, width: float = 4.0, height: float = 3.2) -> tuple[Any, Any]:
    from matplotlib.figure import Figure  # timed subprocesses do without it

    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure: Any, name: str) -> None:
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=100)
    print(f"\nwrote {FIGURES.name}/{name}.png")
