"""Deciding how the modes are sampled, from the noise that they would make in this system.

No decision here depends on a timing, on the threads or on the number of processes.
"""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rbsog.far.batch.metropolis import Metropolis
from rbsog.far.batch.sampler import Sampler
from rbsog.far.batch.stratified import Allocation, Stratified
from rbsog.far.gaussians import Gaussians
from rbsog.far.modes import Batch, Spectrum, spectrum_of
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import ChargeTotals, Frame
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array
from rbsog.settings import Settings

# A crystal at rest has no long waves, but will have: assume |rho|^2 >= this x k^2 sum q^2, half of
# what water has at room temperature. In angstrom^2.
_THERMAL_FLOOR = 0.002
# A family with so many times the usual |rho|^2 is structure, not chance. The weaker half has short
# waves, where liquids exceed k^2; a lower bar there would give each frame of a run its own plan.
_OUTSTANDING, _OUTSTANDING_IF_WEAK = 8.0, 40.0
_PILOT_CHAINS, _PILOT_LENGTH = 8, 1000


@dataclass(frozen=True)
class BatchPlan:
    """A sampler and its predicted noise. Its modes are integers, so it outlives small strains."""

    sampler: Sampler | None = None  # None sums every mode
    noise: float = 0.0  # predicted, in eV per angstrom
    quiet_batch_size: int | None = None  # the P that meets `noise`; None if only "all" does


def force_powers(spectrum: Spectrum, rho2: Array, cell: Cell, charge_totals: ChargeTotals) -> Array:
    """The mean square force that each mode exerts on an atom, given its |rho|^2.

    Different modes are nearly orthogonal over the atoms, so these add up.
    """
    factor = 2 / cell.volume**2 * charge_totals.square_charge / max(1, charge_totals.atoms)
    return factor * spectrum.values**2 * spectrum.squares * rho2


def make_plan(
    settings: Settings,
    size: int,
    gaussians: Gaussians,
    modes: Batch,
    frame: Frame,
    measure: Callable[[], Array],
    comm: Communicator,
) -> BatchPlan:
    """Plan batches of `size` from the `modes`, and predict their noise.

    `measure` returns the modes' structure factors (families, 4).
    """
    cell, charge_totals, total = frame.cell, frame.charge_totals, int(modes.weights.sum())
    stratified = settings.sampler == "stratified"
    if (stratified and size >= total) or not total or not charge_totals.square_charge:
        return BatchPlan()

    spectrum = spectrum_of(modes.families, cell, gaussians)
    expected, measured = _powers(modes, spectrum, abs(measure()) ** 2, cell, charge_totals)
    allocation = Allocation(modes.weights.sum(axis=1), expected.sum(axis=1))
    chain = functools.partial(Metropolis, modes, spectrum.values, cell, gaussians.widths[0])

    if stratified:
        by_family = measured.sum(axis=1)

        def noise_at(size: int) -> float:
            return math.sqrt(((1 / allocation.probabilities(size) - 1) * by_family).sum())
    else:
        variance = _chain_variance(chain(_PILOT_LENGTH, 0, Communicator()), measured)

        def noise_at(size: int) -> float:
            return math.sqrt(variance / size)

    # Steps of 9%, so that different frames of one run mostly agree on P.
    ladder = sorted({round(2 ** (n / 8)) for n in range(int(8 * math.log2(total)) + 1)} - {total})
    rung = bisect.bisect_left(ladder, True, key=lambda size: noise_at(size) <= settings.noise)
    quiet = ladder[rung] if rung < len(ladder) else None

    seed, probabilities = settings.seed, allocation.probabilities(size)
    sampler = Stratified(modes, probabilities, seed) if stratified else chain(size, seed, comm)
    return BatchPlan(sampler, noise_at(size), quiet)


def noise_warning(plan: BatchPlan, P: int, allowed: float) -> str:
    """What to tell a user whose P is too noisy."""
    remedy = f"P={plan.quiet_batch_size}" if plan.quiet_batch_size else 'P="all"'
    return (
        f"P={P} leaves a random force of {plan.noise:.2g} eV/A on each atom, enough "
        f"to heat this system under a weak thermostat. {remedy} meets noise={allowed:g} eV/A, as "
        'P="auto" does, or this P with batch_cutoff="auto". To accept the noise, raise `noise`.'
    )


def _powers(
    modes: Batch, spectrum: Spectrum, rho2: Array, cell: Cell, charge_totals: ChargeTotals
) -> tuple[Array, Array]:
    """The force powers to sample by, and those to predict the noise from.

    In a liquid |rho|^2 goes as k^2, and one frame is a noisy sample of that. So the first follow
    k^2 except where a family stands out, as in a membrane or crystal; the second are as measured.
    """
    smooth = modes.weights * force_powers(spectrum, spectrum.squares, cell, charge_totals)
    measured = modes.weights * force_powers(spectrum, rho2, cell, charge_totals)
    ratios = measured.sum(axis=1) / smooth.sum(axis=1)
    strong = smooth.sum(axis=1) >= np.median(smooth.sum(axis=1))
    usual, floor = float(np.median(ratios[strong])), _THERMAL_FLOOR * charge_totals.square_charge
    if usual < floor:
        usual, measured = floor, np.maximum(measured, floor * smooth)
    outstanding = ratios > usual * np.where(strong, _OUTSTANDING, _OUTSTANDING_IF_WEAK)
    return np.where(outstanding[:, None], measured, usual * smooth), measured


def _chain_variance(pilot: Metropolis, powers: Array) -> float:
    """P times the mean square force error of a chain of length P, counting repeated visits."""
    listed = pilot.target > 0
    target, powers = pilot.target[listed], powers.ravel()[listed]
    independent = float((powers * (1 / target - 1)).sum())
    repeats = []
    for step in range(_PILOT_CHAINS):
        # A run of n visits to a mode adds n^2 to the variance, where n independent ones add n.
        chain = pilot.chain(step)[:-1]
        starts = np.flatnonzero(np.diff(chain, prepend=-1))
        runs, modes = np.diff(starts, append=len(chain)), np.cumsum(listed)[chain[starts]] - 1
        repeats.append((runs * (runs - 1) * powers[modes] / target[modes] ** 2).sum() / len(chain))
    return independent + float(np.mean(repeats))
