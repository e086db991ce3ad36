"""Refusing, before the work is done, a search that could not end well."""

import math

from rbsog.geometry.cell import Cell

MAX_SHIFTS = 10**6
MAX_PAIRS = 5 * 10**9  # of atoms within the cutoff


def check_workload(atoms: int, ranks: int, cell: Cell, cutoff: float, radius: float) -> None:
    """Refuse, before any work is done, a search of `radius` that could not end well."""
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
    """`check_workload` assumes a uniform density. This takes the search's own estimate."""
    if pairs > MAX_PAIRS:
        raise ValueError(
            f"the atoms are so crowded that about {pairs:.1e} pairs are within the cutoff, and the "
            f"limit is {MAX_PAIRS:.0e}. Shorten the cutoff, or check the units of the positions."
        )
