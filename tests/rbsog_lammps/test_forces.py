"""Energies, forces and pressures, against LAMMPS's own tight Ewald sum."""

import pytest

from lammps_scripts import ions
from lammps_systems import (
    CHARMM,
    LJ,
    PLAIN,
    assert_same,
    chains,
    errors,
    per_atom,
    replace_pppm,
    start,
    state,
)

FINE = {"tolerance": 1e-6}
LIMIT = 1e-5  # LAMMPS's erfc is a polynomial, good to about a tenth of this
ATMOSPHERES = 68568.415  # in a kcal/mol per cubic angstrom
SWITCHED = f"pair_style lj/charmm/coul/long 5.5 7\ndihedral_style charmm\n{CHARMM}"
NACL = "pair_style buck/coul/long 7.5\npair_coeff * * 1800 0.3 0\npair_modify table 0 shift yes"
KEPT = f"{PLAIN}\ncompute apart all pe pair"


@pytest.mark.parametrize(
    ("commands", "form"),
    [
        (PLAIN, "C12 and C6 for 4 types"),
        (f"{PLAIN}\npair_modify shift yes", "C12 and C6 for 4 types + shift"),
        (SWITCHED, "C12 and C6 for 4 types + CHARMM switch"),
        (
            SWITCHED.replace("charmm/", "charmmfsw/").replace("e charmm", "e charmmfsw"),
            "force switch",
        ),
        (f"pair_style lj/class2/coul/long 7\n{LJ}", "tables for 4 types"),
    ],
)
def test_the_default_takes_the_fast_form_and_lammps_lists_no_pair(commands, form):
    ours = chains(commands, {})
    assert_same(state(ours), state(chains(commands)), 1e-3)
    assert ours.session.summary().lennard_jones.endswith(form)
    assert ours.session.summary().precision == "single"
    assert ours.get_neighlist_size(0) == 0


def test_a_switch_just_short_of_the_cutoff_is_seen():
    commands = SWITCHED.replace("5.5 7", "6.9 7")
    assert_same(state(ours := chains(commands, FINE)), state(chains(commands)), LIMIT)
    assert ours.session.summary().lennard_jones.endswith("CHARMM switch")


def test_momentum_is_conserved_as_in_pppm():
    lmp = chains(PLAIN, {"far_sum": "mesh"})
    forces = state(lmp)["forces"]
    assert abs(forces.sum(axis=0)).max() < 1e-12 * abs(forces).sum()


def test_a_tolerance_is_met_where_lammps_keeps_the_pair_style():
    assert_same(state(chains(KEPT, FINE)), state(chains(KEPT)), LIMIT)


def test_a_batch_gives_random_forces_and_exact_energies():
    wanted, batch = state(chains(PLAIN)), FINE | {"P": 20, "noise": 10.0}
    found = [errors(state(chains(PLAIN, batch | {"seed": seed})), wanted) for seed in (1, 1, 2)]
    assert found[0] == found[1] != found[2]
    assert found[0]["energy"] < LIMIT < found[0]["forces"] / 100


@pytest.mark.parametrize("commands", ["", "compute apart all pe pair\nkspace_modify gewald 0.5"])
def test_the_minimiser_reaches_the_force_that_it_asks_for(commands):
    lmp = start()
    replace_pppm(lmp)
    lmp.commands_string(ions(f"{NACL}\nkspace_style ewald 1e-4\n{commands}"))
    lmp.commands_string("thermo_style custom step fnorm\nminimize 0 1e-5 500 2000")
    assert lmp.get_thermo("fnorm") < 1e-5


def test_the_force_switch_has_the_energy_of_lammps_and_its_gradient():
    """Within the switch, LAMMPS's force is not quite the gradient of its own energy."""
    commands = f"pair_style lj/charmmfsw/coul/long 5.5 7\ndihedral_style charmmfsw\n{CHARMM}"
    ours, theirs = chains(commands, FINE), chains(commands)
    found, wanted = state(ours), state(theirs)
    assert errors(found, wanted)["energy"] < LIMIT
    assert errors(found, wanted)["forces"] < 1e-4
    energies, strain = [], 1e-4
    for scale in (1 + strain, (1 - strain) / (1 + strain)):
        theirs.command(f"change_box all x scale {scale} remap")
        energies.append(state(theirs)["energy"])
    ours.command("velocity all set 0 0 0")
    slope = (energies[1] - energies[0]) / (2 * strain * wanted["volume"]) * ATMOSPHERES
    assert state(ours)["pressure"][0] == pytest.approx(slope, rel=LIMIT)


def test_minimising_sums_every_mode():
    command = "minimize 0 0 8 100"
    wanted = state(chains(SWITCHED), command)
    found = state(chains(SWITCHED, FINE | {"P": 20, "noise": 10.0}), command)
    assert wanted["energy"] < state(chains(SWITCHED))["energy"] - 100
    assert_same(found, wanted, 1e-3)


def test_changes_between_runs_are_seen():
    ours, theirs = chains(PLAIN, FINE), chains(PLAIN)
    for change in (
        "pair_coeff 2 2 0.4 3.0",
        "variable flipped atom -0.8*q\nset group all charge v_flipped",
        "special_bonds lj 0 0.1 1 coul 0 1 1",
        "group gone molecule 1:20\ndelete_atoms group gone bond yes",
        "set atom 5*40 type 2",
        "kspace_style none\npair_style lj/cut 6\npair_coeff * * 0.1 2.5",
        "kspace_style ewald 1e-9\npair_style coul/long 7\npair_coeff * *\npair_modify table 0",
    ):
        for lmp in (ours, theirs):
            lmp.commands_string(change)
            lmp.command("reset_atoms id sort yes")
        assert_same(state(ours), state(theirs), 2 * LIMIT)


def test_rerun(tmp_path):
    theirs = chains(f"{PLAIN}\nfix 1 all nve\ndump 1 all custom 10 {tmp_path}/frames id x y z")
    theirs.commands_string("run 20 post no\nundump 1")
    command = f"rerun {tmp_path}/frames dump x y z"
    reference = chains(PLAIN)
    reference.command("pair_modify table 20")  # the true erfc, since this energy nearly cancels
    wanted = state(reference, command)
    assert_same(state(chains(PLAIN, {"tolerance": 1e-7}), command), wanted, LIMIT)
    assert wanted["positions"] == pytest.approx(per_atom(theirs, "x"), abs=1e-3)
