"""Energies, forces and pressures, against LAMMPS's own tight Ewald sum."""

import numpy as np
import pytest

from lammps_systems import LEFT, PLAIN, SLAB, TAKEN, assert_same, chains, errors, per_atom, state

FINE = {"tolerance": 1e-6}
LIMIT = 1e-5  # LAMMPS's erfc is a polynomial, good to about a tenth of this
ATMOSPHERES = 68568.415  # in a kcal/mol per cubic angstrom


def neighbours_per_atom(lmp):
    pairs = lmp.numpy.get_neighlist(lmp.find_pair_neighlist(lmp.extract_global("pair_style")))
    return sum(len(row) for _, row in pairs) / lmp.get_natoms()


@pytest.mark.parametrize("name", sorted(TAKEN.keys() - {"charmmfsw"}) + sorted(LEFT))
def test_step_zero(name):
    commands = (TAKEN | LEFT)[name]
    ours = chains(commands, FINE)
    assert_same(state(ours), state(chains(commands)), LIMIT)
    assert (neighbours_per_atom(ours) < 2) == (name in TAKEN)


def test_the_force_switch_has_the_energy_of_lammps_and_its_gradient():
    """Within the switch, LAMMPS's force is not quite the gradient of its own energy."""
    ours, theirs = chains(TAKEN["charmmfsw"], FINE), chains(TAKEN["charmmfsw"])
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


def test_a_slab():
    """LAMMPS leaves the slab correction out of its pressure, so that is added here."""
    commands = f"{PLAIN}\n{SLAB}\nkspace_modify slab 5"
    theirs = chains(commands)
    wanted = state(theirs)
    dipole = np.array(theirs.gather_atoms("q", 1, 1)) @ wanted["positions"][:, 2]
    correction = 2 * np.pi * theirs.extract_global("qqrd2e") * dipole**2 / (5 * wanted["volume"])
    wanted["pressure"][:3] += np.array([1, 1, -1]) * correction / wanted["volume"] * ATMOSPHERES
    assert_same(state(chains(commands, FINE)), wanted, LIMIT)


@pytest.mark.parametrize("options", [{"before": "units metal"}, {"flags": "-sf omp -pk omp 2"}])
def test_other_units_and_suffixes(options):
    wanted = state(chains(TAKEN["charmm"], **options))
    assert_same(state(chains(TAKEN["charmm"], FINE, **options)), wanted, LIMIT)


@pytest.mark.parametrize("name", ["charmm", "lj-tail", "nm"])
def test_per_atom_values_and_the_heat_flux(name):
    def measure(lmp):
        lmp.commands_string("""
            compute kinetic all ke/atom
            compute energy all pe/atom
            compute stress all stress/atom NULL virial
            compute flux all heat/flux kinetic energy stress
            fix move all nve
            thermo_style custom step c_flux[*]
            run 3 post no
        """)
        flux = [value for key, value in lmp.last_thermo().items() if key != "Step"]
        return np.array(lmp.gather("c_energy", 1, 1)), np.array(lmp.gather("c_stress", 1, 6)), flux

    commands = (TAKEN | LEFT)[name]
    both = measure(chains(commands, FINE)), measure(chains(commands))
    for found, wanted in zip(*both, strict=True):
        assert np.linalg.norm(np.subtract(found, wanted)) < 1e-4 * np.linalg.norm(wanted)


DYNAMICS = {
    "nve": "fix 1 all nve",
    "npt": "fix 1 all npt temp 300 400 50 aniso 1 1000 500",
    "rigid": "fix 1 all rigid/nvt/small molecule temp 300 300 50",
    "frozen": "group ends type 2\nfix 1 ends setforce 0 0 0\nfix 2 all nvt temp 300 300 50",
    "replicated": "fix 1 all nve\nfix 2 all setforce 0 NULL NULL\nreplicate 2 1 1",
}


@pytest.mark.parametrize("name", DYNAMICS)
def test_dynamics(name):
    commands = f"{TAKEN['lj-tail']}\nneigh_modify delay 0\n{DYNAMICS[name]}"
    found, wanted = (state(chains(commands, ours), "run 45 post no") for ours in (FINE, None))
    assert_same(found, wanted, 1e-4)
    assert found["volume"] == pytest.approx(wanted["volume"], rel=1e-6)


def test_minimising_sums_every_mode():
    command = "minimize 0 0 8 100"
    wanted = state(chains(TAKEN["charmm"]), command)
    found = state(chains(TAKEN["charmm"], FINE | {"P": 20, "noise": 10.0}), command)
    assert wanted["energy"] < state(chains(TAKEN["charmm"]))["energy"] - 100
    assert_same(found, wanted, 1e-3)


def test_a_compute_keeps_its_neighbours():
    def distribution(lmp):
        lmp.commands_string("compute g all rdf 20\nfix g all ave/time 1 1 1 c_g[2] mode vector")
        return state(lmp), [lmp.extract_fix("g", 0, 1, n) for n in range(20)]

    commands = f"{TAKEN['lj-tail']}\nfix 1 all nve"
    (found, ours), (wanted, theirs) = map(distribution, (chains(commands, FINE), chains(commands)))
    assert_same(found, wanted, LIMIT)
    assert theirs[-1] > 0.5
    assert ours == pytest.approx(theirs)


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
