"""Which forces of a System hold its electrostatics, and what they ask for together."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any
from xml.etree import ElementTree

import numpy as np
import openmm
from openmm import ConstantPotentialForce, NonbondedForce

from rbsog.hosting import Settings
from rbsog_openmm.translation.electrodes import check_masses, read_electrodes, with_lennard_jones
from rbsog_openmm.translation.model import ForceModel
from rbsog_openmm.translation.nonbonded import LATTICE_SUMS, read_force
from rbsog_openmm.translation.options import option
from rbsog_openmm.translation.units import in_angstroms

# ewaldErrorTolerance bounds the relative error of the forces. Our default meets OpenMM's, and at finer
# tolerances our error is up to ten times the tolerance.
_USUAL_ERROR, _ERROR_PER_TOLERANCE = 5e-4, 10
_SHORT_CUTOFF = 8.0  # angstrom. The force error grows as cutoff^-3, so a finer tolerance makes up.
_MULTIPOLES = {"AmoebaMultipoleForce": "AMOEBA", "HippoNonbondedForce": "HIPPO"}


def find_coulomb(system: openmm.System) -> int:
    """The index of the one ConstantPotentialForce, or else of the one PME or Ewald force.

    A ValueError gives the reason why there is none to replace.
    """
    forces = system.getForces()
    for kind in _MULTIPOLES.keys() & {type(force).__name__ for force in forces}:
        raise ValueError(
            f"RBSOG handles charges, not {_MULTIPOLES[kind]}'s multipoles and induced dipoles "
            f"({kind}). Keep PME for this System."
        )
    plain = [n for n, force in enumerate(forces) if isinstance(force, NonbondedForce)]
    found = [n for n, force in enumerate(forces) if isinstance(force, ConstantPotentialForce)]
    found = found or [n for n in plain if forces[n].getNonbondedMethod() in LATTICE_SUMS]
    if len(found) > 1:
        raise ValueError(f"the System has {len(found)} PME or Ewald forces: merge them into one")
    if not found:
        raise ValueError(f"there is no PME or Ewald sum to replace: {_instead_of_pme(forces)}")
    if found[0] in plain and not forces[found[0]].getIncludeDirectSpace():
        raise ValueError(
            "this NonbondedForce leaves direct space to another force, which assumes Ewald's "
            "splitting. RBSOG splits differently: use setIncludeDirectSpace(True), or keep PME."
        )
    return found[0]


def find_lennard_jones(system: openmm.System, electrodes: int) -> tuple[int | None, list[str]]:
    """The index of the NonbondedForce that can go with these electrodes, and a note on each one."""
    forces, taken, notes = system.getForces(), None, []
    coulomb = read_electrodes(forces[electrodes], {}, False)
    for index, force in enumerate(forces):
        if isinstance(force, NonbondedForce):
            try:
                if taken is not None or not force.getIncludeDirectSpace():
                    raise ValueError("it is not the System's main Lennard-Jones force")
                with_lennard_jones(coulomb, force)
                taken, fate = index, "is taken over"
            except ValueError as error:
                fate = f"stays with OpenMM: {error}"
            notes.append(f"force {index} ({force.getName()}) {fate}")
    return taken, notes


def notes_on_wrapped(system: openmm.System) -> list[str]:
    """A note on each force that holds a lattice sum of its own, as OpenMM-ML's helper does."""
    return [
        f"force {n} ({force.getName()}) stays with OpenMM, with the PME or Ewald force inside it"
        for n, force in enumerate(system.getForces())
        if _wraps_lattice_sum(force)
    ]


def settings_for(
    system: openmm.System,
    nonbonded: NonbondedForce | None,
    electrodes: ConstantPotentialForce | None,
    settings: dict[str, Any],
    given: Collection[str],
) -> dict[str, Any]:
    """The engine's keywords, with the forces' own cutoff and tolerance, if those were not `given`."""
    settings, paired = dict(settings), nonbonded or electrodes
    if paired and "cutoff" not in given:
        settings["cutoff"] = in_angstroms(paired.getCutoffDistance())
    if "tolerance" not in given:
        asked = float(f"{_ewald_error(electrodes or nonbonded, system):.2g}")
        tolerance = asked / _ERROR_PER_TOLERANCE if asked < _USUAL_ERROR else Settings.tolerance
        tolerance /= 10 if settings["cutoff"] < _SHORT_CUTOFF else 1
        finest = Settings.finest_tolerance(settings["precision"])
        settings["tolerance"] = max(finest, float(f"{tolerance:.2g}"))
    return settings


def read_forces(
    system: openmm.System,
    nonbonded: NonbondedForce | None,
    electrodes: ConstantPotentialForce | None,
    settings: dict[str, Any],
    parallel: bool,
    dispersion: bool,
) -> ForceModel:
    """A PME force, or electrodes with any Lennard-Jones force. `dispersion` is that of replace_pme."""
    if electrodes is None:
        model = read_force(nonbonded, settings, parallel)
    else:
        model = read_electrodes(electrodes, settings, parallel)
        if len(model.particles) != system.getNumParticles():
            raise ValueError("the ConstantPotentialForce needs one charge for each particle")
        assert model.electrodes is not None
        check_masses(system, model.electrodes)
        model = with_lennard_jones(model, nonbonded) if nonbonded else model
    lattice = model.dispersion or dispersion
    return dataclasses.replace(model, dispersion=lattice, custom_dispersion=dispersion)


def _ewald_error(force: Any, system: openmm.System) -> float:
    """The force's error tolerance or, if it has its own mesh, the one that OpenMM's rules give that."""
    alpha, *mesh = option(force, "PMEParameters")
    if not (alpha and all(mesh)):
        return force.getEwaldErrorTolerance()
    edges = np.diagonal([vector._value for vector in system.getDefaultPeriodicBoxVectors()])
    direct = math.exp(-((alpha * option(force, "CutoffDistance")) ** 2)) / 2
    return max(direct, float((2 * alpha * edges / mesh / 3).max()) ** 5)


def _instead_of_pme(forces: list[openmm.Force]) -> str:
    for force in filter(_wraps_lattice_sum, forces):
        return f"the one inside the System's {type(force).__name__} cannot be. Keep PME for it."
    if any(isinstance(force, NonbondedForce) for force in forces):
        return (
            "the NonbondedForce has a cutoff, with a reaction field, or a non-periodic method. Those "
            "are other models, which RBSOG does not speed up: run this System as it is."
        )
    return "the NonbondedForce is missing. To give the System periodic charges, add an RBSOGForce."


def _wraps_lattice_sum(force: openmm.Force) -> bool:
    """Whether the force holds a PME or Ewald force, at any depth.

    Its XML tells, since ATMForce hands its forces back untyped.
    """
    if type(force).__name__ not in ("CustomCVForce", "ATMForce"):
        return False
    return any(
        node.get("type") == "NonbondedForce" and int(node.attrib["method"]) in LATTICE_SUMS
        for node in ElementTree.fromstring(openmm.XmlSerializer.serialize(force)).iter()
    )
