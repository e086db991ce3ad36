"""The launcher and `replace_pppm`: their keywords, errors and files, and what they leave to LAMMPS."""

import functools
import inspect
import re
import signal
import subprocess
import sys
import time

import pytest

import rbsog
from lammps_scripts import salt
from lammps_systems import CHARMM, LJ, PLAIN, SLAB, THERMO, assert_same, chains, start, state
from rbsog.settings import SETTING_NAMES
from rbsog_lammps import replace_pppm

FINE = {"tolerance": 1e-6}
LAUNCHER = [sys.executable, "-m", "rbsog_lammps", "-log", "none"]
OVERLAP = "set atom 1 x 5 y 5 z 5\nset atom 99 x 5 y 5 z 5"
MSM = "pair_style lj/cut/coul/msm 7\npair_coeff * * 0.1 2.5\nkspace_style msm 1e-3\n"
MSM += "kspace_modify pressure/scalar no"


def launch(*flags, **options):
    return subprocess.run(
        [*LAUNCHER, *flags], capture_output=True, text=True, timeout=280, **options
    )


def test_the_launcher_leaves_the_script_to_lammps(tmp_path):
    """With a loop, a ramp in stretches, a restart of the script, and the released f_rbsog."""
    (tmp_path / "in").write_text(
        "variable pass loop 2\nlabel again\nclear\n"
        + salt("""
            fix move all nve
            fix ramp all temp/rescale 1 300 900 0 1
            variable zero equal ${extra}
            thermo_style custom step temp pe ${extra}
            run 4 every 2 "print 'VALUE $(temp:%.1f) $(pe:%.2f)'"
            run 1 pre no post no
            print "VALUE $(ecoul+elong:%.2f) $(evdwl:%.3f) $(v_zero)"
            next pass
            jump SELF again
        """)
    )
    start(f"-var extra etail -log {tmp_path}/log").file(str(tmp_path / "in"))
    done = launch("-in", tmp_path / "in", "-var", "extra", "f_rbsog", "--seed", "5", "--strict")
    assert done.returncode == 0, done.stderr
    ours, theirs = (
        re.findall("(?m)^VALUE.*", t) for t in (done.stdout, (tmp_path / "log").read_text())
    )
    assert ours == theirs
    assert len(ours) == 6
    assert "Seed: 5." in done.stdout


def test_an_error_in_a_step_ends_the_launcher():
    done = launch(input=salt(f"{OVERLAP}\nrun 5\nprint finished"))
    assert done.returncode == 1
    assert re.search("ERROR: atoms 1 and 99 overlap", done.stderr)
    assert "finished" not in done.stdout


IN_PYTHON = "import rbsog_lammps as r, lammps; l = lammps.lammps(cmdargs=['-log', 'none']); "
IN_PYTHON += "r.replace_pppm(l); l.file('in')"


@pytest.mark.parametrize("program", [[*LAUNCHER, "-in", "in"], [sys.executable, "-c", IN_PYTHON]])
def test_ctrl_c_ends_a_run_while_lammps_is_at_work(program, tmp_path):
    (tmp_path / "in").write_text(
        salt("""
            compute order all orientorder/atom nnn NULL cutoff 8
            compute mean all reduce ave c_order[1]
            fix costly all ave/time 1 1 1 c_mean
            fix progress all print 1 "$(step)" file steps screen no
            run 1000000
        """)
    )
    steps, pipes = tmp_path / "steps", {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    # A background job would ignore the signal.
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(program, cwd=tmp_path, preexec_fn=heed, **pipes) as process:
        try:
            while process.poll() is None and not (steps.exists() and "\n2\n" in steps.read_text()):
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            assert process.wait(200) == -signal.SIGINT
        finally:
            process.kill()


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


STYLES = {
    "tail": f"{PLAIN}\npair_modify tail yes",
    "charmmfsw": f"pair_style lj/charmmfsw/coul/long 5.5 7\ndihedral_style charmmfsw\n{CHARMM}",
}


@pytest.mark.parametrize("name", STYLES)
@pytest.mark.parametrize("command", ["run 10 post no", "minimize 0 0 10 100"])
def test_files_resume_without_us(name, command, tmp_path):
    fix = "fix 1 all npt temp 300 600 50 iso 1 1 500"
    ours = chains(f"{STYLES[name]}\n{fix}\nrestart 5 {tmp_path}/during", FINE)
    last = state(ours, command)
    ours.command(f"write_restart {tmp_path}/after")
    for file, swapped in (("during.10", False), ("during.10", True), ("after", False)):
        resumed = start()
        if swapped:
            replace_pppm(resumed, **FINE)
        resumed.commands_string(
            f"read_restart {tmp_path}/{file}\nkspace_style ewald 1e-7\n{THERMO}"
        )
        assert state(resumed)["energy"] == pytest.approx(last["energy"], abs=0.02)

    def coefficients(lmp):
        lmp.command(f"write_data {tmp_path}/data pair ij")
        return re.search("PairIJ Coeffs.*Atoms", (tmp_path / "data").read_text(), re.DOTALL)[0]

    assert coefficients(ours) == coefficients(chains(STYLES[name]))


def test_a_run_goes_on_without_set_up_after_a_file_is_written(tmp_path):
    ours, theirs = start(), start()
    replace_pppm(ours)
    for lmp in (ours, theirs):
        lmp.commands_string(salt(f"fix 1 all nve\n{THERMO}\nrun 2 post no"))
    ours.command(f"write_data {tmp_path}/data")
    assert_same(*(state(lmp, "run 2 pre no post no") for lmp in (ours, theirs)), 1e-4)


@pytest.mark.parametrize(
    ("commands", "named"),
    [
        (MSM, "kspace_style msm"),
        (
            f"pair_style lj/long/coul/long long long 7\n{LJ}\nkspace_style ewald/disp 1e-3",
            "dispersion",
        ),
        (f"{SLAB}\nkspace_style ewald 1e-3\nkspace_modify slab nozforce", "slab"),
    ],
)
def test_lammps_runs_what_we_cannot_serve(commands, named, tmp_path):
    """We stand in before that stage and after it, and it gets one warning."""
    later = f"change_box all boundary p p p\nkspace_style ewald 1e-7\n{PLAIN}\npair_modify table 0"
    ours, theirs = chains(PLAIN, FINE, flags=f"-log {tmp_path}/log"), chains(PLAIN)
    for stage, limit in (("", 1e-5), (commands, 1e-12), ("", 1e-12), (later, 1e-5)):
        for lmp in (ours, theirs):
            lmp.commands_string(stage)
        assert_same(state(ours), state(theirs), limit)
    ours.close()
    log = (tmp_path / "log").read_text()
    assert len(re.findall(f"WARNING: rbsog cannot serve .*{named}", log)) == 1
    assert log.count("rbsog takes over") == 2

    strict = chains(f"{PLAIN}\n{commands}", {"strict": True})
    with pytest.raises(Exception, match=f"cannot serve .*{named}"):
        strict.command("run 1")


def test_lammps_checks_the_set_up_as_ever():
    with pytest.raises(Exception, match="non-periodic boundaries"):
        state(chains(f"{PLAIN}\n{SLAB}", {}))


def test_changes_behind_our_back_stop_the_run():
    def edit(lmp, change):
        lmp.command("fix edit all external pf/callback 1 1")
        lmp.set_fix_external_callback("edit", lambda *arguments: change(lmp))
        return lmp

    def charge(lmp):
        lmp.numpy.extract_atom("q")[:] = 0.1

    hybrid = "pair_style hybrid coul/long 7 lj/cut 7\npair_coeff * * coul/long\n"
    hybrid += "pair_coeff 3 3 lj/cut 0.1 2\nset type 3 charge 0"
    with pytest.raises(RuntimeError, match="type 3 have gained a charge"):
        edit(chains(hybrid, FINE), charge).command("run 2")
    lmp = chains(PLAIN, FINE)
    lmp.commands_string("run 0\nkspace_style pppm 1e-3")
    with pytest.raises(Exception, match="without `pre no`"):
        lmp.command("run 1 pre no")


def test_an_object_that_is_already_set_up_and_one_that_is_not_ours():
    commands = f"{PLAIN}\nfix 1 all nve\nfix 2 all setforce 0 NULL NULL"
    lmp = chains(commands)
    wanted = state(lmp)
    session = replace_pppm(lmp, seed=7, **FINE)
    assert_same(state(lmp), wanted, 1e-5)
    assert session.summary().seed == session.seed == 7
    assert session.summary().notes == ("rbsog takes over the k-space sum and lj/cut/coul/long",)
    with pytest.raises(ValueError, match="has been called"):
        replace_pppm(lmp)
    assert_same(state(chains(commands)), wanted, 1e-14)
    assert session.summary().evaluations == 1


def test_the_accuracy_of_the_script_is_honoured():
    for accuracy, keywords, tolerance in (
        (1e-3, {}, 1e-4),
        (1e-7, {}, 1e-7),
        (1e-7, {"tolerance": 1e-4}, 1e-4),
    ):
        lmp = chains(f"{PLAIN}\nkspace_style ewald {accuracy}", keywords)
        state(lmp)
        assert lmp.session.summary().tolerance == tolerance


def test_keywords():
    ours, engine = (inspect.signature(each).parameters for each in (replace_pppm, rbsog.Engine))
    differing = [name for name in SETTING_NAMES if ours[name].default != engine[name].default]
    assert differing == ["tolerance", "cutoff", "boundary"]  # they follow the script
    with pytest.raises((TypeError, ValueError), match="tolerance"):
        replace_pppm(start(), tolerence=1e-3)
    with pytest.raises(ValueError, match="part"):
        replace_pppm(start(), part="far")
    with pytest.raises(ValueError, match="differs from that of the pair style"):
        state(chains(PLAIN, {"cutoff": 9.0}))


@pytest.mark.parametrize(("output", "latest"), [(7, 7), (0, 100)])
def test_coefficients_that_change_behind_our_back_stop_the_run(output, latest):
    commands = (
        "pair_style buck/coul/long 7\npair_coeff * * 1000 0.3 0\nneigh_modify delay 0 check no"
    )
    lmp = chains(commands, {})
    lmp.commands_string(f"thermo {output}\nrun 0 post no\npair_coeff * * 2000 0.3 0")
    with pytest.raises(RuntimeError, match="coefficients have changed"):
        lmp.command("run 300 pre no post no")
    assert lmp.extract_global("ntimestep") <= latest
