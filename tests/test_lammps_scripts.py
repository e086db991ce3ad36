"""Scripts run as LAMMPS would run them, files hold the real force field, and the rest is refused."""

import inspect
import re
import subprocess
import sys

import pytest

import rbsog
from lammps_systems import (
    PLAIN,
    SLAB,
    TAKEN,
    THERMO,
    assert_same,
    chains,
    chains_data,
    start,
    state,
)
from rbsog.settings import SETTING_NAMES
from rbsog_lammps import replace_pppm

FINE = {"tolerance": 1e-6}

MAIN = '''
units real  # a comment with a ' and a $x
atom_style full
read_data data
include field
variable verb string run
variable t equal step
variable a loop 3
label outer
  variable b index 2 "4"
  label inner
    ${verb} $b &
       post no
    print "$a $b $t $(pe:%.0f) # kept" append ${out}
    if "$a == 2 && $b > 1" then "variable b delete" "jump SELF escape" &
    elif "$a == 3" "run 1 post no" "if '$b == 4' then 'include more'" else "print no append ${out}"
  next b
  jump SELF inner
  label escape
next a
jump main outer
run 30 upto start 0 stop 50 every 4 "print '$t $(temp:%.1f)' append ${out}" "set atom 1 charge 0.4"
partition yes 1 run 2 pre no post no
print """two
lines $t""" append ${out}
jump more
print "never" append ${out}
'''
FIELD = f"""
mass * 12
bond_style harmonic
bond_coeff 1 300 1.5
dihedral_style zero
dihedral_coeff 1
{PLAIN}
pair_modify table 0
kspace_style ewald 1e-8
velocity all create 300 1 loop geom
fix 1 all nvt temp 300 900 20
{THERMO}
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    files = {"main": MAIN, "field": FIELD, "data": chains_data()}
    files["more"] = 'run 3 post no\nprint "more $t $(pe:%.0f)" append ${out}'
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def launch(*flags, **options):
    command = [sys.executable, "-m", "rbsog_lammps", *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=280, **options)


def test_the_launcher_follows_a_script_as_lammps_does(folder):
    start("-var out theirs").file("main")
    done = launch("-in", "main", "-var", "out", "ours", "--tolerance", "1e-6", "-log", "log")
    assert done.returncode == 0, done.stderr
    assert (folder / "ours").read_text() == (folder / "theirs").read_text()
    log = (folder / "log").read_text()
    assert log.count("\nrbsog takes over") == log.count("Loop time") > 10


def test_an_error_in_a_step_ends_the_launcher(folder):
    script = "units real\natom_style full\nread_data data\ninclude field\n"
    script += "set atom 1 x 5 y 5 z 5\nset atom 99 x 5 y 5 z 5\nrun 5\nprint finished"
    done = launch("--tolerance", "1e-6", input=script)
    assert done.returncode == 1
    assert re.search("ERROR: .*overlap", done.stderr)
    assert "finished" not in done.stdout


def test_an_error_in_a_step_stops_the_run_and_leaves_the_object_usable():
    def prepare(lmp):
        lmp.commands_string("""
            set atom 1 x 5 y 5 z 5
            set atom 99 x 5.5 y 5 z 5
            group bullet id 99
            fix 1 bullet move linear -0.1 0 0
        """)
        return lmp

    ours = prepare(chains(PLAIN, FINE))
    with pytest.raises(ValueError, match="overlap"):
        ours.command("run 100")
    assert ours.extract_global("ntimestep") == 5
    theirs = prepare(chains(PLAIN))
    for lmp in (ours, theirs):
        lmp.commands_string("unfix 1\nset atom 99 x 7 y 5 z 5")
    assert_same(state(ours, "run 2 post no"), state(theirs, "run 2 post no"), 1e-5)
    assert ours.extract_global("ntimestep") == 7


@pytest.mark.parametrize("name", ["lj-tail", "charmmfsw", "born"])
@pytest.mark.parametrize("command", ["run 10 post no", "minimize 0 0 10 100"])
def test_files_hold_the_real_force_field(name, command, tmp_path):
    fix = "fix 1 all npt temp 300 600 50 iso 1 1 500"
    ours = chains(f"{TAKEN[name]}\n{fix}\nrestart 5 {tmp_path}/during", FINE)
    last = state(ours, command)
    if command.startswith("run"):  # it is set up apart, which must not change it
        assert_same(last, state(chains(f"{TAKEN[name]}\n{fix}", FINE), command), 1e-9)
    ours.command(f"write_restart {tmp_path}/after")
    for file, swapped in (("during.10", False), ("during.10", True), ("after", False)):
        resumed = start()
        if swapped:
            replace_pppm(resumed, **FINE)
        resumed.commands_string(
            f"read_restart {tmp_path}/{file}\nkspace_style ewald 1e-9\n{THERMO}"
        )
        assert state(resumed)["energy"] == pytest.approx(last["energy"], abs=0.02)

    def coefficients(lmp):
        lmp.command(f"write_data {tmp_path}/data pair ij")
        return re.search("PairIJ Coeffs.*Atoms", (tmp_path / "data").read_text(), re.DOTALL)[0]

    assert coefficients(ours) == coefficients(chains(TAKEN[name]))


@pytest.mark.parametrize(
    ("commands", "named"),
    [
        ("pair_style lj/cut/tip4p/long 1 2 1 1 0.15 7\nkspace_style pppm/tip4p 1e-4", "tip4p"),
        ("pair_style hybrid/overlay coul/long 7 morse 7", "hybrid/overlay"),
        ("kspace_style ewald/disp 1e-4", "ewald/disp"),
        ("run_style respa 2 2", "respa"),
        ("neigh_modify exclude molecule/intra all", "exclude"),
        ("neigh_modify exclude type 1 2", "exclude"),
        ("neigh_modify exclude group all all", "exclude"),
        ("fix 1 all bond/break 1 1 2.0", "bond/break"),
        ("variable q equal 0.1\nfix 1 all adapt 1 atom charge v_q", "adapt"),
        ("fix 1 all atom/swap 1 1 1 300 types 1 2", "atom/swap"),
        ("compute 1 all group/group all", "group/group"),
        ("compute 1 all pe/atom pair kspace", "pair, kspace and fix"),
        ("pair_modify compute no", "compute no"),
        (f"{SLAB}\nkspace_modify slab nozforce", "nozforce"),
        (SLAB, "slab"),
        ("dynamical_matrix all regular 1e-4", "dynamical_matrix"),
        ("fix 1 all nve\nunfix rbsog", "unfix"),
        ("run 5 evry 2", "expected run N"),
        ("jump SELF nowhere", "nowhere"),
    ],
)
def test_refusals_name_the_cause(commands, named):
    lmp = chains(PLAIN, {})
    with pytest.raises(ValueError, match=named):
        lmp.commands_string(f"{commands}\nrun 1")
    assert lmp.extract_global("ntimestep") == 0


def test_other_units_are_refused():
    with pytest.raises(ValueError, match="units lj"):
        state(chains(PLAIN, {}, before="units lj"))


def test_an_object_that_is_already_set_up():
    lmp = chains(f"{TAKEN['charmm']}\nfix 1 all nve")
    wanted = state(lmp)
    session = replace_pppm(lmp, seed=7, **FINE)
    assert_same(state(lmp), wanted, 1e-5)
    assert session.summary().seed == session.seed == 7
    with pytest.raises(ValueError, match="has been called"):
        replace_pppm(lmp)

    late = chains(f"{PLAIN}\nfix 1 all setforce 0 0 0")
    with pytest.raises(ValueError, match=r"setforce.*before"):
        replace_pppm(late)
    assert not state(late)["forces"].any()


def test_keywords():
    ours, engine = (inspect.signature(each).parameters for each in (replace_pppm, rbsog.Engine))
    differing = [name for name in SETTING_NAMES if ours[name].default != engine[name].default]
    assert differing == ["cutoff", "boundary"]  # they follow the script
    with pytest.raises((TypeError, ValueError), match="tolerance"):
        replace_pppm(start(), tolerence=1e-3)
    with pytest.raises(ValueError, match="part"):
        replace_pppm(start(), part="far")
    with pytest.raises(ValueError, match="differs from that of the pair style"):
        state(chains(PLAIN, {"cutoff": 9.0}))
