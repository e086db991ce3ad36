"""Work of several stages, written as a generator. After a `yield`, its jobs are done."""

import time
from collections.abc import Generator
from typing import Any, TypeVar

from rbsog.runtime.crew.tasks import NANOSECONDS, Job
from rbsog.runtime.crew.workers import run

T = TypeVar("T")
Strand = Generator[list[Job], None, T]


def weave(strands: list[Strand[Any]], shares: int) -> list[Any]:
    """Run the strands' first stages as one, then their second, and so on. Return their values."""
    values: list[Any] = [None] * len(strands)
    live = dict(enumerate(strands))
    while live:
        stage: list[Job] = []
        for n, strand in list(live.items()):
            try:
                stage += next(strand)
            except StopIteration as end:
                values[n] = end.value
                del live[n]
        if stage:
            run(stage, shares)
    return values


def complete(strand: Strand[T], shares: int) -> T:
    return weave([strand], shares)[0]


def timed(strand: Strand[T], seconds: dict[str, float], account: str) -> Strand[T]:
    """The same strand. Its Python and its jobs' first shares are added to ``seconds[account]``."""
    spent = 0.0
    while True:
        spent -= time.perf_counter()
        try:
            stage = next(strand)
        except StopIteration as end:
            seconds[account] += spent + time.perf_counter()
            return end.value
        spent += time.perf_counter()
        yield stage
        for job in stage:
            spent += 1e-9 * job.words[NANOSECONDS]
