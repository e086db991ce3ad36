"""Systems that earlier formats have stored. Never regenerate the samples."""

import copy
import gzip
import pickle

import numpy as np
import openmm
import pytest

from openmm_electrodes import assert_same, cell, openmms
from openmm_systems import (
    EXPONENTIAL,
    MIXED,
    assert_agree,
    context_of,
    evaluate,
    mixture,
    nonbonded,
    through_xml,
    tight_pme,
    with_custom,
)
from processes import DATA
from rbsog_openmm import get_seed, restore_pme, update_parameters, updated_system

TIGHT = {"energy": 3e-6, "force": 1e-5}  # about PME's own error


def in_parts():
    """A separate reciprocal group, and a second custom force with its own group and cutoff."""
    system, _, first = with_custom(keep_lennard_jones=True)
    nonbonded(system).setReciprocalSpaceForceGroup(1)
    system.addForce(second := copy.deepcopy(first))
    second.setEnergyFunction("-0.05*e/r^4" + MIXED)
    second.setUseLongRangeCorrection(True)
    second.setCutoffDistance(0.8)
    second.setForceGroup(2)
    return system


def ljpme():
    system = mixture()[0]
    nonbonded(system).setNonbondedMethod(openmm.NonbondedForce.LJPME)
    return system


def in_groups():
    system = in_parts()
    system.getForce(1).addGlobalParameter("lambda", 0.25)
    system.getForce(1).setEnergyFunction("lambda*" + EXPONENTIAL)
    system.getForce(1).addInteractionGroup(range(5), range(5, 60))
    return system


# Each sample is `replace_pme(build(), seed=3, tolerance=1e-7, **keywords)`.
SAMPLES = {
    "system-2.xml": (lambda: with_custom(EXPONENTIAL)[0], {}),
    "system-2-parts.xml": (in_parts, {}),
    "system-2-ljpme.pickle": (ljpme, {}),
    "system-2-coulomb.xml": (lambda: mixture()[0], {"lennard_jones": False}),
    "system-3.xml": (in_groups, {}),
    "system-3-in-place.xml": (in_groups, {"in_place": True}),
    "system-3-coulomb.xml": (lambda: mixture()[0], {"lennard_jones": False}),
    "system-4.xml": (in_groups, {}),
}


def stored(name):
    data = gzip.decompress((DATA / f"{name}.gz").read_bytes())
    return (
        pickle.loads(data) if "pickle" in name else openmm.XmlSerializer.deserialize(data.decode())
    )


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_runs_takes_updates_and_goes_back_to_pme(name):
    pme, positions = SAMPLES[name][0](), mixture()[1]
    context = context_of(through_xml(stored(name)), positions)
    assert_agree(context_of(stored(name), positions), tight_pme(pme, positions), **TIGHT)
    assert get_seed(context) == 3

    nonbonded(pme).setParticleParameters(5, 0.9, 0.31, 0.5)
    update_parameters(context, nonbonded(pme))
    saved = context_of(through_xml(updated_system(context)), positions)
    restored, theirs = (tight_pme(each, positions) for each in (restore_pme(context), pme))
    for each in (context, saved, restored, theirs):
        each.setParameter("lambda", 0.8)
    assert_agree(context, theirs, **TIGHT)
    assert_agree(saved, theirs, **TIGHT)
    assert_agree(restored, theirs, energy=1e-10, force=1e-10)
    assert evaluate(context, {2})[0] == pytest.approx(evaluate(theirs, {2})[0], rel=1e-5)


def test_charges_beside_a_force_of_format_2_are_not_restored():
    nonbonded(system := stored("system-2-coulomb.xml")).setParticleParameters(0, 1, 0.3, 0)
    with pytest.raises(ValueError, match="has charges"):
        restore_pme(system)


def test_a_lattice_sum_of_custom_dispersion_in_format_2():
    """The sample is `replace_pme(with_custom()[0], dispersion=True, tolerance=1e-7)`."""
    system, positions, custom = with_custom()
    (plain := nonbonded(system)).setNonbondedMethod(plain.LJPME)
    for n in range(len(positions)):
        charge = plain.getParticleParameters(n)[0]
        plain.setParticleParameters(n, charge, *np.array(custom.getParticleParameters(n)))
    system.removeForce(1)
    ours = context_of(stored("system-2-dispersion.xml"), positions)
    assert_agree(ours, tight_pme(system, positions), **TIGHT)


def test_electrodes_in_format_4():
    """The sample is `replace_pme(cell()[0])`."""
    system, positions, force, _ = cell()
    assert_same(
        context_of(stored("system-4-electrodes.xml"), positions), openmms(system, positions), force
    )
