"""Refusing a pair search that is absurdly large, before it is begun."""

import math

from rbsog.geometry.cell import Cell

MAX_SHIFTS = 10**6
MAX_PAIRS = 5 * 10**9  # of atoms within the cutoff


def check_workload(atoms: int, ranks: int, cell: Cell, cutoff: float, radius: float) -> None:
    """Raise if a search of `radius` angstrom would take too many cell images or pairs."""
    shifts = math.prod(2.0 * math.ceil(radius / height) + 1 for height in cell.heights.tolist())
    pairs = atoms**2 / cell.volume * 2 / 3 * math.pi * cutoff**3 / ranks
    for count, limit, what in ((shifts, MAX_SHIFTS, "cell images"), (pairs, MAX_PAIRS, "pairs")):
        if count > limit:
            raise ValueError(
                f"a cutoff of {cutoff:g} A in a cell {cell.heights.min():.3g} A thick takes "
                f"{count:.1e} {what}, and the limit is {limit:.0e}. Shorten the cutoff, or check "
                "the units of the cutoff and the cell."
            )


def check_clump(pairs: float) -> None:
    """Raise if the search itself estimates too many pairs, as when the atoms are clumped.

    `check_workload` cannot see that, since it assumes a uniform density.
    """
    if pairs > MAX_PAIRS:
        raise ValueError(
            f"the atoms are so crowded that about {pairs:.1e} pairs are within the cutoff, and the "
            f"limit is {MAX_PAIRS:.0e}. Shorten the cutoff, or check the units of the positions."
        )
