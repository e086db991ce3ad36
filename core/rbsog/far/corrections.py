"""The terms that need no sum over pairs or modes: self energy, background, boundary and tail.

Each is a closed form in a few moments of all charges, which ride on the step's reduction.
"""

import math
from typing import NamedTuple

import numpy as np

from rbsog.assembly import TOTALS, Assembly
from rbsog.far.boundary import slab_potentials
from rbsog.geometry.frame import Frame
from rbsog.geometry.vacuum import normal_of
from rbsog.interactions.smearing import background_potentials
from rbsog.result import VOIGT
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.runtime.threads.machine import array_at
from rbsog.runtime.triples import Triple, dot, plus, row, scaled, times
from rbsog.state import (
    DIPOLE,
    ENERGY,
    MOMENTS,
    NET,
    SECOND,
    SHORT_RANGE,
    SQUARE,
    TAIL,
    WIDTHS,
    State,
)
from rbsog.units import COULOMB

_background_potential, _slab_potential = inline(background_potentials), inline(slab_potentials)


class Surroundings(NamedTuple):
    """The constants of Coulomb's self, background and boundary terms.

    With zeros, no widths and a `slab_axis` of -1, there are no such terms.
    """

    at_zero: float  # the far kernel F(0), in eV: a charge does not feel its own Gaussians (Eq. 3.8)
    integral: float  # of the kernel whose zero mode must be added, as the background's near field
    spherical: bool  # a sphere of cells in vacuum (Eq. 3.14)
    slab_axis: int  # of a slab between vacua (Eq. 3.15), or -1
    widths: Array  # of Gaussian charges that have a background, or empty

    @property
    def needs_moments(self) -> bool:
        """Whether the terms need more of the charges than their sum and their sum of squares."""
        return self.spherical or self.slab_axis >= 0 or len(self.widths) > 0


class FixedTerms(NamedTuple):
    """Each owned atom's part of the terms that ignore positions. Any array may be empty."""

    constant: Array  # in eV: the self energy of dispersion
    dispersion: Array  # in eV angstrom^3: its zero mode
    tail: Array  # in eV angstrom^3


def summing_moments(frame: Frame, around: Surroundings, found: Array) -> Job:
    """The job that writes the higher moments of each chunk's charges to `found`, (chunks, 16)."""
    return _sum_moments(
        frame.state, around, frame.fractional, frame.image_flags, frame.charges, found
    )


def correcting(
    assembly: Assembly, frame: Frame, around: Surroundings, fixed: FixedTerms
) -> list[Job]:
    """The job, if one is needed, that adds these terms to each atom's assembled results.

    It belongs in the stage of `Assembly.assembling`, after that job.
    """
    if not (around.needs_moments or assembly.with_potentials):
        return []
    assembly.add_totals(totals := np.zeros((frame.threads, TOTALS)))
    atoms = assembly.atoms, frame.fractional, frame.image_flags, frame.charges
    return [
        _correct(frame.state, around, fixed, *atoms, assembly.potentials, assembly.tallies, totals)
    ]


def adding_uniform_terms(state: State, around: Surroundings, fixed: FixedTerms, ranks: int) -> Job:
    """The serial job that adds the totals of the terms that do not depend on positions."""
    constant, dispersion, tail = (float(each.sum()) for each in fixed)
    return _add_uniform(
        state, around.at_zero / ranks, around.integral / ranks, constant, dispersion, tail
    )


@task
def _add_uniform(
    chunk: Chunk,
    state: State,
    at_zero: float,
    integral: float,
    constant: float,
    dispersion: float,
    tail: float,
) -> None:
    """Add the self, background, dispersion and tail terms to this rank's energy and virial.

    A term that goes as 1 / V has its energy as the diagonal of its virial.
    """
    results, moments, volume = state.results, state.moments, state.volume
    by_volume = (integral * moments[NET] ** 2 / 2 + dispersion + tail) / volume
    results[ENERGY] += by_volume + constant - at_zero * moments[SQUARE] / 2
    results[SHORT_RANGE] += constant + dispersion / volume
    results[TAIL] = tail / volume
    for n in range(3):
        results[n] += by_volume


@task
def _sum_moments(
    chunk: Chunk,
    state: State,
    around: Surroundings,
    fractional: Array,
    image_flags: Array,
    charges: Array,
    found: Array,
) -> None:
    (first, last), own = chunk.of(len(charges)), found[chunk.number]
    normal, _ = normal_of(state.given, around.slab_axis)
    dipole, second, smeared = (0.0, 0.0, 0.0), 0.0, 0.0
    for atom in range(np.uint64(first), np.uint64(last)):
        r = times(plus(row(fractional, atom), row(image_flags, atom)), state.matrix)
        q = charges[atom]
        dipole, second = plus(dipole, scaled(q, r)), second + q * dot(r, normal) ** 2
        if len(around.widths):
            smeared += q * around.widths[atom] ** 2
    for n in range(MOMENTS):
        own[n] = 0
    own[DIPOLE], own[DIPOLE + 1], own[DIPOLE + 2] = dipole
    own[SECOND], own[WIDTHS] = second, smeared


@task
def _correct(
    chunk: Chunk,
    state: State,
    around: Surroundings,
    fixed: FixedTerms,
    atoms: int,
    fractional: Array,
    image_flags: Array,
    charges: Array,
    potentials: Array,
    tallies: Array,
    totals: Array,
) -> None:
    """Add every term to the chunk's owned atoms. `atoms` counts the ghosts too.

    `totals` gets those terms that `_add_uniform` does not have. An atom's virial is its energy on
    the diagonal, plus the symmetric product of an arm and a force.
    """
    (first, last) = chunk.of(atoms)
    summed = totals[chunk.number]
    moments = state.moments
    volume = state.volume
    forces = array_at(state.forces, (atoms, 3), totals)
    (normal, height) = normal_of(state.given, around.slab_axis)
    net, dipole = moments[NET], (moments[DIPOLE], moments[DIPOLE + 1], moments[DIPOLE + 2])
    depolarising = scaled(-COULOMB * 4 * math.pi / (3 * volume) * around.spherical, dipole)
    for n in range(TOTALS):
        summed[n] = 0
    for atom in range(first, min(last, len(charges))):
        r = times(plus(row(fractional, atom), row(image_flags, atom)), state.matrix)
        q = charges[atom]
        potential, force = -dot(r, depolarising), scaled(q, depolarising)
        arm, pull = r, force
        if around.slab_axis >= 0:
            along = dot(r, normal), net, dot(dipole, normal), moments[SECOND]
            potential, field = _slab_potential(*along, height, volume)
            force, arm, pull = scaled(q * field, normal), normal, scaled(-q * potential, normal)
        if len(around.widths):
            potential += float(
                _background_potential(around.widths[atom], net, moments[WIDTHS], volume)
            )
        for d in range(3):
            forces[atom, d] += force[d]
        _add_virial(summed, 0, q * potential / 2, arm, pull)
        summed[ENERGY] += q * potential / 2

        potential += around.integral * net / volume
        if len(potentials):
            potentials[atom] += potential - around.at_zero * q
        if len(tallies):
            by_volume = (
                q * potential / 2 + (_at(fixed.dispersion, atom) + _at(fixed.tail, atom)) / volume
            )
            tallies[atom, 0] += by_volume + _at(fixed.constant, atom) - around.at_zero * q * q / 2
            _add_virial(tallies[atom], 1, by_volume, arm, pull)


@inline
def _add_virial(virial: Array, start: int, energy: float, arm: Triple, force: Triple) -> None:
    for n in range(6):
        a, b = VOIGT[0][n], VOIGT[1][n]
        virial[start + n] += energy * (a == b) + (arm[a] * force[b] + arm[b] * force[a]) / 2


@inline
def _at(values: Array, atom: int) -> float:
    return values[atom] if len(values) else 0.0
