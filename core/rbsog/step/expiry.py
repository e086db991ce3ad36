"""The one place that knows what has expired.

State is sorted by how long it lives. Each row depends on those above it, and a step stops with the
reason on the right when a row no longer holds. `Driver` then drops that row, and makes it again.

| state | follows from | ends with |
| --- | --- | --- |
| `Fields`: split, precision, kernels | the keywords and the interactions | new interactions |
| `Tracker`: continuous coordinates | a trajectory | `JUMPED` |
| the far field's ways | the cell, and for a batch the charges | `GRID_EXPIRED`, `PLAN_EXPIRED` |
| `LocalAtoms`: ghosts, pair lists, patches | one rebuild | `LISTS_EXPIRED`, `NEW_ATOMS` |
| `RecordedStep` | all of these, and what is asked for | any of these |
| the `State` | the step | the next step |

A rank's own reasons ride on the step's reduction, so all ranks stop together and for the same ones.
"""

from typing import NamedTuple

import numpy as np

from rbsog.geometry.cell import describe_cell, stretches
from rbsog.geometry.tracking import CHARGES, HAS_JUMPED, LOST, drift_of
from rbsog.near.skin import Slack
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.triples import dot, row
from rbsog.state import (
    DIPOLE,
    HUGE,
    JUMPED,
    LISTS_EXPIRED,
    MODULUS,
    MOMENTS,
    NET,
    NEW_ATOMS,
    NOT_FINITE,
    OWED,
    REASONS,
    SQUARE,
    SUSPICIOUS,
    TAIL,
    UNCHECKED,
    State,
)

# The reduction starts with the moments, a count of the ranks for each reason, and a checksum.
_COUNTS, _CHECKSUM = MOMENTS, MOMENTS + REASONS
HEADER = _CHECKSUM + 1
MOST_SQUARE_CHARGE = 1e20
_MOST_STRETCH = 1.25  # lists would outlast any, but a rebuild also checks and lays out the cell


class Limits(NamedTuple):
    """The bounds within which a rebuild and the far field's ways stay valid."""

    atoms: int  # that this rank owns
    inverse: Array  # of the cell at the rebuild
    lists: Array  # for each pass, `PairLists.lifetime`
    move: float  # of an atom or of a face of the cell, in angstrom
    edge: float  # the longest lattice vector that the precision resolves
    net_charge: float  # the most, in magnitude
    ways: Array  # of `VALIDITY`


def abstention() -> Array:
    """The reduction's header for a rank that cannot run the recorded step. It stops the others."""
    header = np.zeros(HEADER)
    header[_COUNTS + UNCHECKED.bit_length() - 1] = 1
    return header


def status_in(header: Array) -> int:
    """The status in a summed header: a bit for each reason to stop that any rank has given."""
    return sum(1 << n for n in np.flatnonzero(header[_COUNTS:_CHECKSUM]).tolist())


@task
def begin_step(chunk: Chunk, state: State, weight: int, basis: Array, matrices: Array) -> None:
    """Add this step to the rank's checksum, and update the state's cell if it has changed.

    The ranks' `weight`s add up to zero, and so will their checksums if they agree on the step.
    `basis` (3, 3) and `matrices` (4, 3, 3) are scratch.
    """
    fingerprint, same = (state.fingerprint << 20) + state.digest + 69621 * state.number, True
    for a in range(3):
        for b in range(3):
            same &= state.given[a, b] == state.described[a, b]
            bits = np.float64(state.given[a, b] + 0.0).view(np.int64)
            fingerprint = (fingerprint % MODULUS * 48271 + bits % MODULUS) % MODULUS
            basis[a, b] = state.basis[a, b]
    state.checksum += weight * fingerprint % MODULUS
    if same:
        return
    volume = describe_cell(state.given[:], basis, matrices[:3], matrices[3, :2])
    for a in range(3):
        for b in range(3):
            state.reasons |= UNCHECKED * (not volume) | LISTS_EXPIRED * (
                basis[a, b] != state.basis[a, b]
            )
    if state.reasons:
        return
    for a in range(3):
        for b in range(3):
            state.described[a, b], state.matrix[a, b] = state.given[a, b], matrices[0, a, b]
            state.inverse[a, b], state.reciprocal[a, b] = matrices[1, a, b], matrices[2, a, b]
            state.sizes[a // 2, b] = matrices[3, a // 2, b]
    state.volume, state.version = volume, state.version + 1


@task
def post_reasons(
    chunk: Chunk,
    state: State,
    limits: Limits,
    found: Array,
    moments: Array,
    used: Array,
    message: Array,
    length: Array,
) -> None:
    """Write this rank's header of the reduction's `message`: moments, reasons to stop, checksum.

    They come from the chunks' rows of `found` and `moments`. ``length[0]`` gets the number of
    doubles to sum: the fixed ``length[1]``, plus what the last way has `used`.
    """
    reasons = state.reasons | _outgrown(state, limits, found) | _ways_expired(state, limits.ways)
    for n in range(MOMENTS):
        message[n] = state.owed[n - OWED] if n >= OWED else 0
    for n, each in enumerate(found):
        reasons |= UNCHECKED * (each[LOST] != 0) | JUMPED * (each[HAS_JUMPED] != 0)
        message[NET], message[SQUARE] = (
            message[NET] + each[CHARGES],
            message[SQUARE] + each[CHARGES + 1],
        )
        for moment in range(DIPOLE, OWED):
            message[moment] += moments[n, moment]
    for n in range(REASONS):
        message[_COUNTS + n] = reasons >> n & 1
    message[_CHECKSUM], length[0] = state.checksum % MODULUS, length[1] + used[0]
    state.reasons = state.checksum = state.strayed = 0


@task
def heed_reasons(chunk: Chunk, state: State, limits: Limits, message: Array) -> None:
    """Read the summed header: store the charges' moments, and stop if any rank has a reason."""
    status = NEW_ATOMS * (int(message[_CHECKSUM]) % MODULUS != 0)
    for n in range(REASONS):
        status |= (message[_COUNTS + n] != 0) << n
    for n in range(MOMENTS):
        state.moments[n] = message[n]
    if not (message[SQUARE] < MOST_SQUARE_CHARGE and abs(message[NET]) <= limits.net_charge):
        status |= UNCHECKED
    for way in limits.ways:  # a step that stops anyway may not have read the charges
        if not (status or way.squares[0] <= message[SQUARE] <= way.squares[1]):
            status |= way.reason
    state.status = status


@task
def judge_results(chunk: Chunk, state: State) -> None:
    """Stop the step as SUSPICIOUS if a result is not finite or, in a step with totals, is huge."""
    results, total = state.results, 0.0
    for n in range(TAIL * state.wants_totals):
        total += results[n]
    if results[NOT_FINITE] or not np.isfinite(total) or (state.wants_totals and results[HUGE]):
        state.status = SUSPICIOUS


@task
def finish_step(chunk: Chunk, state: State) -> None:
    """Count the step as completed."""
    state.last_number, state.rebuilt = state.number, False
    state.evaluations += 1


@inline
def _outgrown(state: State, limits: Limits, found: Array) -> int:
    """LISTS_EXPIRED if the atoms or the cell have moved too far since the rebuild, or else 0."""
    (largest, typical) = drift_of(found, limits.atoms)
    (least, greatest) = stretches(limits.inverse, state.matrix[:])
    edge = max(state.sizes[0, 0], state.sizes[0, 1], state.sizes[0, 2])
    holds = edge <= limits.edge and largest + max(1 - least, greatest - 1) * edge <= limits.move
    holds &= greatest <= _MOST_STRETCH
    for each in limits.lists:
        cutoff, radius, slack = each[0], each[1], Slack(each[2], each[3])
        holds &= slack.allows(radius, largest / cutoff, typical / cutoff, least)
    return LISTS_EXPIRED * (state.strayed or not (holds or state.rebuilt))


@inline
def _ways_expired(state: State, ways: Array) -> int:
    """The reasons of those `VALIDITY` records whose limits the cell has left."""
    reasons, new_step, lengths, tilt = 0, state.number != state.last_number, state.sizes[0], 0.0
    for a in range(3):
        b = (a + 1) % 3
        tilt = max(
            tilt, abs(dot(row(state.matrix, a), row(state.matrix, b))) / (lengths[a] * lengths[b])
        )
    for way in ways:
        least, greatest = stretches(way.inverse[:], state.matrix[:])
        holds = max(1 - least, greatest - 1) <= way.strains[0 if new_step else 1]
        for a in range(3 * new_step):
            holds &= way.lengths[0, a] <= lengths[a] <= way.lengths[1, a]
        reasons |= way.reason * (not (holds and tilt <= way.tilt + 1e-15))
    return reasons
