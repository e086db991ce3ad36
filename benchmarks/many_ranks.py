"""Large jobs of water, from one real rank and a model of its messages: see `stand_ins.py`.

It prints the far field's cost as the job grows, and plots the paper's two experiments on scaling.
"""

import functools
import itertools
import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm import tqdm

import water
from common import arguments, panels, print_table, save, seconds, sized, use_cores
from rbsog.runtime.memory import Array
from stand_ins import LIST_LIFE, OneRank, Step

ROUNDS, FRAMES = sized((7, 150), (1, 2))
FAR_GRIDS = sized([(4, 4, 4), (6, 6, 6), (9, 9, 9), (13, 13, 12)], [(4, 4, 4)])
GRIDS = sized([(2, 2, 2), (3, 3, 3), (4, 4, 4), (6, 6, 6), (8, 8, 8), (16, 16, 8)], [(4, 4, 4)])
WEAK, STRONG = sized((2703, 72_981), (300, 5000))  # atoms in the paper: for each core, and in all
RANKS = np.prod(GRIDS, axis=1)
TITLES = {"weak": f"Weak: {WEAK:,} atoms a rank", "strong": f"Strong: {STRONG:,} atoms"}
CHOICES = sized(("auto", 500, 100), ("auto", 100))
# What the paper's text says of its Figs. 6 and 7: cores, and the efficiency there.
PUBLISHED = {
    "weak": {"RBSOG, near 100%": (1024, 1.0)},
    "strong": {"RBSOG, over 90%": (2048, 0.9), "PPPM, about 1%": (2048, 0.01)},
}


def serial(box: water.Water, **keywords: Any) -> Callable[[], Step]:
    """A task that takes steps of one process, over several lives of its lists."""
    (_, cell, charges), frames = box.frame, itertools.cycle(box.frames(FRAMES))
    engine = box.engine(threads=1, noise=1e9, **keywords)
    engine.compute(next(frames), cell, charges)

    def run() -> Step:
        before = engine.summary().seconds["far"]
        steps = (
            functools.partial(engine.compute, next(frames), cell, charges) for _ in range(FRAMES)
        )
        total = sum(map(seconds, steps))
        return Step(
            1,
            1e3 * total / FRAMES,
            1e3 * (engine.summary().seconds["far"] - before) / FRAMES,
            0,
            [],
        )

    return run


def medians(tasks: dict[Any, Callable[[], Step]]) -> dict[Any, Step]:
    """The tasks take turns, so a noisy machine slows all alike."""
    rounds = [
        [task() for task in tasks.values()] for _ in tqdm(range(ROUNDS), leave=False, disable=None)
    ]
    return {
        key: steps[0]._replace(
            milliseconds=statistics.median(step.milliseconds for step in steps),
            far=statistics.median(step.far for step in steps),
        )
        for key, steps in zip(tasks, zip(*rounds, strict=True), strict=True)
    }


def far_field(box: water.Water, frames: list[Array]) -> None:
    small = water.Water.sized(5001)
    cases = {"plain": {}, "barostat": {"barostat": True}, "tilted": {"tilted": True}}
    cases["tilted, barostat"] = cases["tilted"] | cases["barostat"]
    tasks: dict[Any, Callable[[], Step]] = {"serial": serial(small)}
    for grid, (name, case) in itertools.product(FAR_GRIDS, cases.items()):
        tasks[grid, name] = OneRank(box, frames, small.atoms * math.prod(grid), grid, **case)
    found = medians(tasks)
    rows = [
        [f"{math.prod(grid):,}", *(found[grid, name].far / found["serial"].far for name in cases)]
        + [round(size / 1000) for size in (found[grid, "plain"].summed, found[grid, "plain"].sent)]
        for grid in FAR_GRIDS
    ]
    print_table(("ranks", *cases, "kB summed over all", "kB to neighbours"), rows)
    print(f"\nThe serial far field of {small.atoms:,} atoms takes {found['serial'].far:.2f} ms.")


def scaling(box: water.Water, frames: list[Array]) -> None:
    """Time one rank of each job. The ideal is the default in one process, by the atom."""
    small = water.Water.sized(2652)
    tasks: dict[Any, Callable[[], Step]] = {"weak": serial(small), "strong": serial(box)}
    for grid, P in itertools.product(GRIDS, CHOICES):
        for kind, atoms in (("weak", WEAK * math.prod(grid)), ("strong", STRONG)):
            tasks[kind, grid, P] = OneRank(box, frames, atoms, grid, P=P)
    found, (figure, axes) = medians(tasks), panels(2, 2, width=4.6)
    ideal = {
        "weak": np.full(len(RANKS), found["weak"].milliseconds * WEAK / small.atoms),
        "strong": found["strong"].milliseconds * STRONG / box.atoms / RANKS,
    }
    for n, kind in enumerate(ideal):
        steps = {P: [found[kind, grid, P] for grid in GRIDS] for P in CHOICES}
        times = {P: np.array([step.modelled for step in each]) for P, each in steps.items()}
        plot(kind, times, ideal[kind], axes[n], axes[n + 2])
        efficiency, default = ideal[kind] / times["auto"], steps["auto"]
        columns = {
            f"{kind}: ranks": RANKS,
            "measured ms": [step.milliseconds for step in default],
            "kB": [round((step.sent + step.summed) / 1000) for step in default],
            "messages": [sum(map(len, step.rounds)) for step in default],
            **{f"model, P={P}": each for P, each in times.items()},
            "against serial": [f"{each:.0%}" for each in efficiency],
            "against the fewest ranks": [f"{each:.0%}" for each in efficiency / efficiency[0]],
        }
        print_table(list(columns), zip(*columns.values(), strict=True))
    print(f"\nIn one process, {small.atoms:,} atoms take {found['weak'].milliseconds:.2f} ms.")
    save(figure, "scaling")


def plot(kind: str, times: dict[Any, Array], ideal: Array, upper: Any, lower: Any) -> None:
    """One experiment's times, and its efficiencies against the fewest ranks, as the paper has them."""
    for P, each in times.items():
        upper.plot(RANKS, each, "o-", label="the default" if P == "auto" else f"P = {P}")
        lower.plot(RANKS, 100 * (ideal / each) / (ideal / each)[0], "o-")
    upper.plot(RANKS, ideal, ":", color="grey", label="the serial default, ideally divided")
    for marker, (label, (cores, efficiency)) in zip("*x", PUBLISHED[kind].items(), strict=False):
        lower.plot(cores, 100 * efficiency, f"k{marker}", label=f"the paper's {label}")
    scale = "log" if kind == "strong" else "linear"
    upper.set(title=TITLES[kind], xscale="log", yscale=scale, ylabel="modelled ms per step")
    lower.set(xscale="log", xlabel="ranks", ylabel=f"% of the efficiency on {RANKS[0]} ranks")
    lower.set_ylim(0, 115)
    upper.legend(fontsize=8)
    lower.legend(fontsize=8)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=["far", "scaling"])
    only = parser.parse_args().only
    use_cores(1)
    box = water.Water.sized(21342)
    frames = box.frames(sized(LIST_LIFE, 2))
    if only != "scaling":
        far_field(box, frames)
    if only != "far":
        scaling(box, frames)


if __name__ == "__main__":
    main()
