"""Checking our reading of a CustomNonbondedForce against OpenMM, on dimers of its own particles."""

import copy

import numpy as np
import openmm
from openmm import CustomNonbondedForce

from rbsog.hosting import Array, FormulaPairs, PairFormula, Sums
from rbsog_openmm.translation.custom.reading import groups_of, read_custom
from rbsog_openmm.translation.options import defaults_of
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM, FORCE_FACTOR, KJ_MOL_PER_EV

_SIDE = 4  # of the lattice of dimers
_FRAMES = 12
_AGREEMENT = 1e-6
_TAIL_AGREEMENT = 1e-3  # OpenMM integrates it in single precision


def check_against_openmm(force: CustomNonbondedForce, term: PairFormula) -> None:
    """Raise a ValueError unless the term has the force's energies and forces.

    They are compared at the default parameters and at others, since a soft core shows only between
    its ends.
    """
    random = np.random.default_rng(0)
    probe = _of_particles(force, _dimers(term, random))
    (ours, has_tail, defaults), spacing = read_custom(probe), 4 * term.cutoff
    pairs, cell = FormulaPairs(ours), _SIDE * spacing * np.eye(3)
    context = _context(probe, cell)
    sites = np.indices(3 * [_SIDE]).reshape(3, -1).T.repeat(2, axis=0) * spacing

    def theirs(distances: Array | float) -> tuple[Array, float, Array]:
        positions = sites.copy()
        positions[1::2, 0] += distances
        context.setPositions(positions / ANGSTROMS_PER_NM)
        state = context.getState(energy=True, forces=True)
        forces = state.getForces(asNumpy=True)._value / FORCE_FACTOR
        return positions, state.getPotentialEnergy()._value / KJ_MOL_PER_EV, forces

    def compare(values: dict[str, float]) -> None:
        for name, value in values.items():
            context.setParameter(name, value)
        beyond = theirs(spacing / 2)[1]  # no pair is within reach
        tail = ours.tail(values) / cell.diagonal().prod() if has_tail else beyond
        if abs(tail - beyond) > _TAIL_AGREEMENT * abs(beyond):
            raise ValueError("our long-range correction differs from OpenMM's")
        for frame in range(_FRAMES):
            distances = term.cutoff * (frame + random.uniform(0.3, 1, _SIDE**3)) / _FRAMES
            positions, energy, forces = theirs(distances)
            if np.isfinite(energy) and np.isfinite(forces).all():
                pairs.add_to(found := Sums(positions, cell), values)
                scale = abs(energy) + abs(beyond) + 1e-3 * abs(forces).sum()
                if abs(found.energy + beyond - energy) > _AGREEMENT * scale or not np.allclose(
                    found.forces, forces, rtol=_AGREEMENT, atol=1e-9
                ):
                    raise ValueError(f"our reading differs from OpenMM's near {distances[0]:.2g} A")

    compare(defaults)
    if others := {name: 0.8 * value if value else 0.2 for name, value in defaults.items()}:
        compare(others)


def _dimers(term: PairFormula, random: np.random.Generator) -> Array:
    """Particles, two by two: mostly of types that interact, and some of any."""
    particles = random.integers(len(term.types), size=(_SIDE**3, 2))
    kinds = random.permutation(term.kinds.T)
    if len(kinds):
        firsts = np.unique(term.types, return_index=True)[1]
        particles[8:] = random.permuted(firsts[np.resize(kinds, (_SIDE**3 - 8, 2))], axis=1)
    return particles.ravel()


def _of_particles(force: CustomNonbondedForce, particles: Array) -> CustomNonbondedForce:
    """The same force for copies of these particles, with no exclusions."""
    probe = CustomNonbondedForce(force.getEnergyFunction())
    probe.setNonbondedMethod(probe.CutoffPeriodic)
    probe.setCutoffDistance(force.getCutoffDistance())
    probe.setUseSwitchingFunction(force.getUseSwitchingFunction())
    probe.setSwitchingDistance(force.getSwitchingDistance())
    probe.setUseLongRangeCorrection(force.getUseLongRangeCorrection())
    for name, default in defaults_of(force).items():
        probe.addGlobalParameter(name, default)
    for n in range(force.getNumPerParticleParameters()):
        probe.addPerParticleParameter(force.getPerParticleParameterName(n))
    for n in range(force.getNumComputedValues()):
        probe.addComputedValue(*force.getComputedValueParameters(n))
    for n in range(force.getNumTabulatedFunctions()):
        function = copy.deepcopy(force.getTabulatedFunction(n))
        probe.addTabulatedFunction(force.getTabulatedFunctionName(n), function)
    for particle in particles.tolist():
        probe.addParticle(force.getParticleParameters(particle))
    for sets in groups_of(force):
        probe.addInteractionGroup(*(np.flatnonzero(np.isin(particles, s)).tolist() for s in sets))
    return probe


def _context(force: CustomNonbondedForce, cell: Array) -> openmm.Context:
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*cell / ANGSTROMS_PER_NM)
    for _ in range(force.getNumParticles()):
        system.addParticle(1.0)
    system.addForce(force)
    platform = openmm.Platform.getPlatformByName("Reference")
    return openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
