"""A CustomNonbondedForce as a formula of the engine, and several grouped by the tables they share."""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import openmm
from openmm import CustomNonbondedForce

from rbsog.hosting import Array, PairFormula, expressions
from rbsog_openmm.translation.custom.syntax import Function, node, parse
from rbsog_openmm.translation.custom.tables import TableGroup
from rbsog_openmm.translation.options import defaults_of
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM, KJ_MOL_PER_EV, in_angstroms


class Custom(NamedTuple):
    """A CustomNonbondedForce in the engine's terms, with its global parameters' defaults."""

    term: PairFormula
    has_tail: bool
    defaults: dict[str, float]


@functools.lru_cache(maxsize=8)  # tools copy a System many times
def custom_from(xml: str) -> Custom:
    """Read a serialised CustomNonbondedForce."""
    return read_custom(openmm.XmlSerializer.deserialize(xml))


def read_custom(force: CustomNonbondedForce) -> Custom:
    """Translate the force. A ValueError gives the reason why it cannot be read."""
    if force.getNumEnergyParameterDerivatives():
        raise ValueError("its parameter derivatives are requested, which a PythonForce cannot give")
    names = [
        force.getPerParticleParameterName(n) for n in range(force.getNumPerParticleParameters())
    ]
    rows = [force.getParticleParameters(n) for n in range(force.getNumParticles())]
    if any(len(row) != len(names) for row in rows):
        raise ValueError("a particle has the wrong number of parameters")
    exclusions = [force.getExclusionParticles(n) for n in range(force.getNumExclusions())]
    cutoff, switch = in_angstroms(force.getCutoffDistance()), None
    if force.getUseSwitchingFunction():
        switch = in_angstroms(force.getSwitchingDistance()) or 1e-11
        if not 0 < switch < cutoff:
            raise ValueError("its switching distance is not within its cutoff")
    term = PairFormula(
        _energy(force, names),
        dict(zip(names, np.reshape(rows, (len(rows), len(names))).T, strict=True)),
        len(rows),
        cutoff=cutoff,
        switch=switch,
        exclusions=exclusions,
        groups=groups_of(force),
    )
    term.check_symmetry(defaults := defaults_of(force))
    return Custom(term, force.getUseLongRangeCorrection(), defaults)


def groups_of(force: CustomNonbondedForce) -> list[list[Array]]:
    """The force's interaction groups, each as two sorted arrays of particles."""
    groups = map(force.getInteractionGroupParameters, range(force.getNumInteractionGroups()))
    return [[np.array(sorted(members), np.int64) for members in sets] for sets in groups]


def table_groups_of(
    customs: Sequence[Custom], tolerance: float, lattice: bool
) -> tuple[list[TableGroup], dict[PairFormula, str]]:
    """Group the terms that can share tables, and build those for the default parameters.

    Also return the terms that no table can hold, with the reason.
    """
    alike = collections.defaultdict(list)
    for custom in customs:
        alike[custom.term.cutoff, custom.term.switch, custom.term.excluded.tobytes()].append(custom)
    groups, untabulated, waiting = [], {}, list(alike.values())
    while waiting:
        some = waiting.pop(0)
        group = TableGroup([custom.term for custom in some], tolerance, lattice)
        try:
            group.prepare({name: x for custom in some for name, x in custom.defaults.items()})
        except ValueError as error:
            if len(some) > 1:
                waiting += [[custom] for custom in some]
                continue
            untabulated[some[0].term] = str(error)
        groups.append(group)
    return groups, untabulated


def _energy(force: CustomNonbondedForce, per_particle: list[str]) -> expressions.Formula:
    functions = {
        force.getTabulatedFunctionName(n): _tabulated(force.getTabulatedFunction(n))
        for n in range(force.getNumTabulatedFunctions())
    }
    shared = {name: expressions.variable(name) for name in defaults_of(force)}
    variables = shared | {"r": expressions.DISTANCE * (1 / ANGSTROMS_PER_NM)}
    for side in (0, 1):
        own = {name: expressions.atom_parameter(name, side) for name in per_particle}
        computed = map(force.getComputedValueParameters, range(force.getNumComputedValues()))
        own |= {name: parse(text, shared | own, functions) for name, text in computed}
        variables |= {f"{name}{side + 1}": value for name, value in own.items()}
    try:
        return parse(force.getEnergyFunction(), variables, functions) * (1 / KJ_MOL_PER_EV)
    except RecursionError:
        raise ValueError("its expression is nested too deeply") from None


def _tabulated(function: openmm.TabulatedFunction) -> Function:
    """A tabulated function as a node of formulas.

    Its parameters are the sizes if there are several, the values, and then any ranges.
    """
    kind, parameters = type(function).__name__, function.getFunctionParameters()
    dimensions = int(kind[-10])  # as in Discrete2DFunction
    if dimensions == 1:
        parameters = [-1, parameters] if kind.startswith("Discrete") else [-1, *parameters]
    values = np.reshape(parameters[dimensions], parameters[:dimensions], order="F")
    if kind.startswith("Discrete"):
        return node(expressions.Discrete(values), dimensions)
    ranges = np.reshape(parameters[dimensions + 1 :], (dimensions, 2))
    return node(expressions.Interpolated(values, ranges, function.getPeriodic()), dimensions)
