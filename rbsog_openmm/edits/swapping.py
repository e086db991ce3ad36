"""The swap itself: silence a System's forces, and add ours."""

import dataclasses
from typing import Any

import openmm
from openmm import XmlSerializer

from rbsog_openmm.edits.inert import Replaced, pair_force_indices
from rbsog_openmm.edits.mirror import new_mirror, rows_digest
from rbsog_openmm.force import force_of
from rbsog_openmm.translation.custom.reading import groups_of
from rbsog_openmm.translation.model import ForceModel, Origin
from rbsog_openmm.translation.nonbonded import rows_of
from rbsog_openmm.translation.parts import parts_of


def swap(
    system: openmm.System,
    model: ForceModel,
    nonbonded: int | None,
    electrodes: int | None,
    customs: dict[int, str],
    mirrored: bool,
    **origin_fields: Any,
) -> None:
    """Replace the forces at these indices, from which the model and the `customs`' XML were read.

    If `mirrored`, OpenMM keeps the Lennard-Jones term. All that can fail is done before the System is
    touched.
    """
    forces = system.getForces()
    plain, custom = pair_force_indices(forces)
    replaced = Replaced(
        nonbonded=None if nonbonded is None else forces[nonbonded],
        customs={custom.index(n): forces[n] for n in customs},
        electrodes=None if electrodes is None else forces[electrodes],
    )
    if mirrored:
        replaced = replaced._replace(mirror=new_mirror(replaced.nonbonded, model))
    origin = Origin(
        settings=model.settings,
        method=replaced.nonbonded.getNonbondedMethod() if replaced.nonbonded else 0,
        counts=[len(plain), len(custom)],
        ordinal=None if nonbonded is None else plain.index(nonbonded),
        groups={n: groups_of(force) for n, force in replaced.customs.items()},
        has_electrodes=electrodes is not None,
        mirror=replaced.mirror and rows_digest(*rows_of(replaced.mirror)),
        digest=_digest_once_silent(replaced),
        **origin_fields,
    )
    model = dataclasses.replace(
        model.only("coulomb") if mirrored else model,
        customs={custom.index(n): xml for n, xml in customs.items()},
        origin=origin,
    )
    ours = [force_of(*part) for part in parts_of(model, replaced.force_groups())]
    replaced.silence()
    for force in [replaced.mirror, *ours] if mirrored else ours:
        system.addForce(force)


def _digest_once_silent(replaced: Replaced) -> str:
    copies = replaced._replace(
        nonbonded=replaced.nonbonded and XmlSerializer.clone(replaced.nonbonded),
        customs={n: XmlSerializer.clone(force) for n, force in replaced.customs.items()},
    )
    copies.silence()
    return copies.digest()
