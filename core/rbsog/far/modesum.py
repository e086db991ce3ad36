"""The far field as a sum over a list of modes: all of them, or a random batch.

The ranks add up their structure factors, and that is all they share. Where those come from, and how
the field gets back to the atoms, is the business of the `Waves`.
"""

import math
from typing import NamedTuple

import numpy as np

from rbsog.assembly import TOTALS, Assembly
from rbsog.far.batch.noise import NoiseMonitor
from rbsog.far.batch.sampler import Sampler
from rbsog.far.gaussians import Gaussians
from rbsog.far.modes import SIGNS, Batch, Selection, select_all
from rbsog.far.products import add_member, member_of, waves_of
from rbsog.far.strain import POTENTIAL, gathering, to_virial
from rbsog.far.way import FarStages, Sampling, Way
from rbsog.geometry.frame import Frame
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Program, Stage, serial, task
from rbsog.runtime.triples import norm2, row, times
from rbsog.runtime.vector import load_numbers
from rbsog.state import ENERGY, State

_EIGHT, _NOTHING = tuple(range(8)), (0.0,) * 8


class Waves:
    """The interface that takes one rank's charges to selected modes, and their field back.

    Arrays over modes have a row of eight real products for each family, as in `far.products`.
    """

    grid: tuple[int, int, int] | None = None  # these three are as in `Way`
    zero_mode = 0.0
    most_tilt = math.inf
    rows: Array  # what `field` writes, with the `slots` of the atoms
    slots: Array

    def place(self, frame: Frame, room: int) -> None:
        """Bind to the atoms of a rebuild, for selections of at most `room` families."""
        raise NotImplementedError

    def summing(self, selection: Selection, products: Array) -> list[Stage]:
        """The stages that write this rank's part of the structure factors, as (families, 8)."""
        raise NotImplementedError

    def narrow(self, assembly: Assembly, short_range: bool) -> list[Stage]:
        """The stages that sum any Gaussians that are not left to the modes, before any `field`."""
        return []

    def field(self, selection: Selection, amplitudes: Array, which: int) -> list[Stage]:
        """The stages that write `rows` (atoms, 4) from the modes' `amplitudes` (families, 8).

        They add the narrow Gaussians' part of the same field of `far.strain`, which is `which`.
        """
        raise NotImplementedError


class _Kernel(NamedTuple):
    """The transform of the Gaussians at the selected modes, divided by the volume."""

    gaussians: Gaussians
    spectrum: Array  # (families, 4, 3): the value, its derivative by k^2, and k^2


class ModeSum(Way):
    """The Ewald-like way: sum over all modes `listed`, or over those that a `sampler` draws."""

    def __init__(
        self,
        gaussians: Gaussians,
        listed: Batch,
        waves: Waves,
        comm: Communicator,
        sampler: Sampler | None = None,
        monitor: NoiseMonitor | None = None,
    ) -> None:
        self._waves, self._sampler, self._monitor, self._comm = waves, sampler, monitor, comm
        self.grid, self.zero_mode, self.most_tilt = waves.grid, waves.zero_mode, waves.most_tilt
        self.listed = int(listed.weights.sum())
        self._selection = selection = sampler.selection if sampler else select_all(listed)
        families = len(selection.families)
        self.room, self.used = 8 * families, selection.products
        self._kernel = _Kernel(gaussians, np.empty((families, 4, 3)))
        self._amplitudes = np.empty((2, families, 8))
        self._totals, self._found = np.zeros((2, 1, TOTALS)), np.zeros((2, 2))

    def place(self, frame: Frame) -> None:
        self._frame = frame
        self._waves.place(frame, len(self._selection.families))

    def record(self, assembly: Assembly, message: Array, coulomb: bool) -> FarStages:
        waves, selection, state = self._waves, self._selection, self._frame.state
        products, fraction = message.reshape(-1, 8), 1 / self._comm.size

        def weighing(which: int) -> Stage:
            results = (
                x[int(which != POTENTIAL)] for x in (self._amplitudes, self._totals, self._found)
            )
            return serial(
                _weigh(state, self._kernel, selection, products, which, fraction, *results)
            )

        def field(which: int) -> list[Stage]:
            if which == POTENTIAL:
                return waves.field(selection, self._amplitudes[0], which)
            return [weighing(which), *waves.field(selection, self._amplitudes[1], which)]

        before, after = waves.summing(selection, products), [weighing(POTENTIAL)]
        if self._sampler and self._monitor:
            before.insert(0, serial(self._sampler.drawing(state)))
            after.append(serial(self._monitor.observing(state, selection, self._found[0])))
        assembly.add_totals(self._totals[0], not coulomb)
        assembly.add_rows(waves.rows, waves.slots, coulomb)
        after += waves.narrow(assembly, not coulomb)
        after += gathering(assembly, state, field, waves.rows, waves.slots, self._frame.charges)
        return FarStages(before, after)

    def draw_ahead(self, step: int) -> None:
        if self._sampler:
            self._sampler.draw_ahead(step)

    def sampling(self) -> Sampling:
        modes = int(self._found[0, 0])
        if self._sampler and self._monitor:
            return Sampling(self._monitor.noise, False, modes, self._sampler.acceptance())
        return Sampling(modes=modes)


def structure_factors(waves: Waves, modes: Batch, frame: Frame, comm: Communicator) -> Array:
    """rho = sum q exp(i k.r) over all ranks (Eq. 3.4), with shape (families, 4), to plan with."""
    products = np.zeros((len(modes.families), 8))
    waves.place(frame, len(products))
    Program(waves.summing(select_all(modes), products), frame.threads).run()
    return waves_of(comm.sum(products))


@task
def _weigh(
    chunk: Chunk,
    state: State,
    kernel: _Kernel,
    selection: Selection,
    products: Array,
    which: int,
    fraction: float,
    amplitudes: Array,
    totals: Array,
    found: Array,
) -> None:
    """Turn the structure factors into the amplitudes of one field of `far.strain` (Eq. 3.9).

    `totals` gets this rank's `fraction` of the energy (Eq. 3.7) and of the virial. Only a step that
    wants those has the fields of the strain.

    `found` gets the number of modes, and the sum of w (w - 1) |k G rho / V|^2 over their weights w.
    That estimates the batch's variance without bias.
    """
    families, spectrum, summed = selection.families, kernel.spectrum, totals[0]
    count, modes, variance = max(0, selection.products[0] // 8), 0, 0.0
    if selection.version[0] != state.version:
        selection.version[0] = state.version
        _transform(state, kernel, families[:count])
    for n in range(TOTALS):
        summed[n] = 0
    for n in range(count):
        given, result = load_numbers(products, 8 * n, _EIGHT), _NOTHING
        for member in range(4):
            weight, (real, imaginary) = selection.weights[n, member], member_of(given, member)
            power = 2 * weight * (real * real + imaginary * imaginary)  # of k and -k
            factor, slope, k2 = row(spectrum[n], member)
            modes += weight * factor != 0
            variance += power * (weight - 1) * factor * factor * k2
            if state.wants_totals:
                moments = _moments(families, n, member)
                for each in range(6):
                    summed[each] += power * slope * moments[each]
                summed[ENERGY] += power * factor
                factor = factor if which == POTENTIAL else slope * moments[which]
            result = add_member(
                result, member, 2 * weight * factor * real, 2 * weight * factor * imaginary
            )
        for product in range(8):
            amplitudes[n, product] = result[product]
    to_virial(summed, state.reciprocal, fraction)
    found[0], found[1] = modes, variance


@inline
def _transform(state: State, kernel: _Kernel, families: Array) -> None:
    """Write the kernel's spectrum at these families, in the step's cell."""
    for n in range(len(families)):
        (a, b, c), k2, value, slope = row(families, n), -1.0, 0.0, 0.0
        for member in range(4):
            square = norm2(times((a, b * SIGNS[member, 1], c * SIGNS[member, 2]), state.reciprocal))
            if square != k2:  # in a rectangular cell the members are alike
                k2, (value, slope) = square, kernel.gaussians.transform_at(square)
            own = kernel.spectrum[n, member]
            own[0], own[1], own[2] = value / state.volume, slope / state.volume, k2


@inline
def _moments(families: Array, n: int, member: int) -> tuple[float, ...]:
    """The products of a mode's indices, in Voigt order."""
    a, b, c = 1.0 * families[n, 0], 1.0 * families[n, 1], 1.0 * families[n, 2]
    b, c = b * SIGNS[member, 1], c * SIGNS[member, 2]
    return a * a, b * b, c * c, b * c, a * c, a * b
