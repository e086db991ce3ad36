"""The far field's virial, in total and for each atom.

A strain changes the kernel G(k^2) through the wavevectors k = m @ reciprocal. So every way finds
the six moments of G' m_i m_j over the integer modes m, and the cell turns those into the virial.
"""

from collections.abc import Callable

from rbsog.assembly import Assembly
from rbsog.result import FROM_VOIGT, VOIGT
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Stage, parallel, task
from rbsog.runtime.vector import load_numbers
from rbsog.state import ENERGY, State

POTENTIAL = -1  # the field of G itself. The fields 0 to 5 are those of G' m_i m_j, in Voigt order.


def gathering(
    assembly: Assembly,
    state: State,
    field: Callable[[int], list[Stage]],
    rows: Array,
    slots: Array,
    strengths: Array,
) -> list[Stage]:
    """The stages that leave the potential's `rows`, and before that add to any per-atom tallies.

    `field` gives the stages that write one field's rows.
    """
    if not assembly.per_atom:
        return field(POTENTIAL)
    stages = []
    for which in (*range(6), POTENTIAL):
        tallying = _tally(state, which, rows, slots, strengths, assembly.tallies)
        stages += [*field(which), parallel(tallying)]
    return stages


@inline
def to_virial(totals: Array, reciprocal: Array, fraction: float) -> None:
    """Turn a row of sums over modes into a `fraction` of the virial and the energy, in place.

    On entry `totals` has the six sums of |rho|^2 G' m_i m_j, and then that of |rho|^2 G.
    """
    moments, energy = load_numbers(totals, 0, VOIGT[0]), totals[ENERGY] / 2
    for n in range(6):
        a, b = VOIGT[0][n], VOIGT[1][n]
        virial = energy * (a == b)
        for i in range(3):
            for j in range(3):
                virial += reciprocal[i, a] * moments[FROM_VOIGT[i, j]] * reciprocal[j, b]
        totals[n] = fraction * virial
    totals[ENERGY] = fraction * energy


@task
def _tally(
    chunk: Chunk,
    state: State,
    which: int,
    rows: Array,
    slots: Array,
    strengths: Array,
    tallies: Array,
) -> None:
    """Add a field's values at the atoms, times their strengths, to their energies and virials."""
    (first, last), k = chunk.of(len(tallies)), state.reciprocal
    for n in range(7):
        if which == POTENTIAL:
            factor = 0.5 * (n < 4)  # the energy is in the virial's diagonal too
        elif n == 0:
            continue
        else:
            i, j, a, b = VOIGT[0][which], VOIGT[1][which], VOIGT[0][n - 1], VOIGT[1][n - 1]
            factor = k[i, a] * k[j, b] + (i != j) * k[j, a] * k[i, b]
        for atom in range(first, min(last, len(slots))):
            tallies[atom, n] += factor * strengths[atom] * rows[slots[atom], 3]
