"""Tools that evaluate forces themselves, runs that we leave to LAMMPS, and what the log says of it."""

import re

import numpy as np
import pytest

import rbsog
from lammps_scripts import FILES, TIP4P, ions, salt, water
from lammps_systems import replace_pppm, start
from rbsog_lammps import tools

BORN = """
    pair_style born/coul/long 8
    pair_coeff * * 0.2 0.317 2.755 7 -8.7
    pair_modify table 0
    kspace_style pppm 1e-5
"""
NUMDIFF = """
    compute virial all pressure NULL virial
    compute born all born/matrix numdiff 1e-6 virial
    fix stress all numdiff/virial 1 1e-6
    thermo_style custom step f_stress[1] c_born[1] c_born[4]
    run 0
"""
MAGNESIA = ions(
    """
    pair_style hybrid/overlay buck/coul/long 8 {}
    pair_coeff * * buck/coul/long 0 1 0
    pair_coeff 1 2 buck/coul/long 821.6 0.3242 0
    pair_coeff 2 2 buck/coul/long 22764 0.149 27.88
    """,
    size=4.21 / 5.64,
    charge=2,
)


pytestmark = pytest.mark.usefixtures("folder")


def run(script, keywords=None):
    """The last line of thermodynamic output, and the log. With `keywords`, rbsog stands in."""
    with start("-log log") as lmp:
        if keywords is not None:
            replace_pppm(lmp, **keywords)
        lmp.commands_string(script)
        printed = lmp.last_thermo()
    with open("log") as log:
        return printed, log.read()


@pytest.mark.parametrize("keywords", [{}, {"P": 20}])
def test_a_dynamical_matrix_has_small_steps_and_the_latest_coefficients(keywords):
    script = ions(f"{BORN}\nrun 0\npair_coeff 1 2 0.4 0.317 2.755 7 -8.7\ngroup few id 1:3\n")
    script = "atom_modify map array\n" + script + "dynamical_matrix few regular 1e-6 file matrix"
    matrices = []
    for each in (None, keywords | {"noise": 10.0}):
        run(script, each)
        matrices.append(np.loadtxt("matrix"))
    assert matrices[1] == pytest.approx(matrices[0], abs=2e-3 * abs(matrices[0]).max())


@pytest.mark.parametrize("cause", ["takes small differences", "rbsog does not know"])
def test_tools_that_strain_the_ghosts_whether_we_have_heard_of_them_or_not(cause, monkeypatch):
    if "know" in cause:
        monkeypatch.setattr(tools, "_DIFFERENCES", ())
    script = ions(BORN + NUMDIFF, charge=0.2)
    (wanted, _), (found, log) = run(script), run(script, {})
    assert found == pytest.approx(wanted, rel=0.01)
    assert re.search(f"LAMMPS keeps the pair style, because .*{cause}.*To speed it up", log)


def test_a_tool_that_the_user_trusts_leaves_us_the_pair_style():
    script = salt("compute x all sna/grid grid 2 2 2 1 0.9 2 1 1 1 1 1 1\nrun 0")
    assert "--trust sna/grid" in run(script, {})[1]
    assert "k-space sum and lj/cut/coul/long" in run(script, {"trust": "other,sna/grid"})[1]
    with pytest.raises(TypeError, match="trust must name styles"):
        run(script, {"trust": 1})


def test_a_recoil_passes_the_barrier_of_buckingham_where_a_table_has_the_wall(folder):
    r = np.linspace(0.2, 1.6, 300)
    energy, force = 28 * (r**-6 - 1.6**-6), 168 * r**-7
    rows = "".join(f"{n + 1} {r[n]} {energy[n]} {force[n]}\n" for n in range(len(r)))
    (folder / "wall").write_text(f"OO\nN {len(r)}\n\n{rows}")
    script = (
        MAGNESIA.format("table spline 9000")
        + """
        pair_coeff 2 2 table wall OO 1.6
        set atom 2 x 4.21 y 2.7 z 0
        run 0
    """
    )
    (wanted, _), (found, log) = run(script), run(script, {})
    assert "its wall may lie in table" in log
    assert found == pytest.approx(wanted, rel=1e-4)


def test_an_oxide_has_the_pressure_of_a_converged_sum_by_default():
    """The paper's base is 1,600 bar off, and PPPM 400."""
    script = re.sub("displace_atoms.*", "", MAGNESIA.format("").replace("long 8", "long 10"))
    wanted = run(script + "pair_modify table 0\nrun 0")[0]["Press"]
    found = run(script + "kspace_style pppm 1e-4\nrun 0", {})[0]["Press"]
    assert found == pytest.approx(wanted, abs=200)


def test_the_log_names_the_batch_and_holds_its_warning():
    with pytest.warns(rbsog.NoiseWarning):  # since this LAMMPS has no screen
        _, log = run(
            salt("fix 1 all nve\nrun 3"), {"P": 20, "sampler": "metropolis", "noise": 1e-6}
        )
    assert "random metropolis batches of P = 20 " in log
    assert len(re.findall("WARNING: .*random force", log)) == 1
    assert "rbsog's forces: all " in run(salt("run 0"), {})[1]


def test_errors_name_atoms_by_their_ids(folder):
    with start() as lmp:
        replace_pppm(lmp)
        lmp.commands_string(salt("group gone id 1:50\ndelete_atoms group gone compress no\nrun 0"))
        lmp.numpy.extract_atom("q")[lmp.numpy.extract_atom("id") == 77] = np.nan
        with pytest.raises(ValueError, match="atom 77 is not finite"):
            lmp.command("run 1 pre no")
    (folder / "water").write_text(FILES["water"])
    same_place = "set atom 4 x 2 y 2 z 2\nset atom 10 x 2 y 2 z 2\nrun 0"
    with pytest.raises(ValueError, match=r"atoms (4 and 10|10 and 4) "):
        run(water(f"{TIP4P}\n{same_place}"), {})


def test_many_curves_are_left_to_lammps_in_a_short_run():
    script = ions("pair_style buck/coul/long 8\npair_coeff * * 900 0.3 5\nrun 0")
    script = script.replace("create_box 3", "create_box 60")
    (wanted, _), (found, log) = run(script), run(script, {})
    assert "1,830 curves take longer to tabulate" in log
    assert found == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("threads", ["", "package omp 2\nsuffix omp\n"])
def test_lammps_keeps_a_run_in_which_our_mesh_would_cost_more_than_its_own(threads):
    """A wide slab needs much vacuum for our tolerance. It is served again once the tool is gone."""
    script = threads + salt("""
        change_box all x delta 0 400 y delta 0 400 z delta -2 2 boundary p p f
        kspace_style pppm 1e-2
        kspace_modify slab 3 gewald 0.2
        compute x all pe pair
        compute y cations group/group anions kspace yes
        thermo_style custom step pe press c_x c_y
        fix 1 all nve
        run 2
        write_dump all atom frames
        run 2 pre no
    """)
    (wanted, _), (found, log) = run(script), run(script, {})
    assert found == pytest.approx(wanted, rel=1e-10)
    assert len(re.findall("rbsog leaves this run to LAMMPS's solver.*To speed it up", log)) == 1
    assert "WARNING: rbsog" not in log
    later = "thermo_style one\nuncompute x\nuncompute y\n"
    later += "change_box all x final 0 20 y final 0 20\n"
    assert "k-space sum and lj/cut" in run(script + later + "run 0", {})[1]


def test_excluded_charges_may_lie_on_each_other():
    script = salt("""
        set atom 1 x 5 y 5 z 5 type 3
        set atom 99 x 5 y 5 z 5 type 3
        neigh_modify exclude type 3 3
        run 0
    """)
    assert run(script, {})[0] == pytest.approx(run(script)[0], rel=1e-4)


@pytest.mark.parametrize("commands", ["", "fix x all widom 1 1 1 7 300 charge 0"])
def test_a_dilute_electrolyte_gets_a_long_coulomb_cutoff(commands):
    """With the script's cutoff, our mesh would have some 2e8 points."""
    script = f"""
        units real
        atom_style charge
        region box block 0 1000 0 1000 0 1000
        create_box 2 box
        create_atoms 1 random 100 1 NULL overlap 4
        create_atoms 2 random 100 2 NULL overlap 4
        mass * 30
        set type 1 charge 1
        set type 2 charge -1
        dielectric 78
        pair_style lj/cut/coul/long 4.5 {{}}
        pair_coeff * * 0.1 4
        kspace_style {{}}
        {commands}
        run 0
    """
    wanted = run(script.format("400", "ewald 1e-12"))[0]["E_pair"]
    with start() as lmp:
        session = replace_pppm(lmp)
        lmp.commands_string(script.format("12", "pppm 1e-4"))
        assert lmp.get_thermo("epair") == pytest.approx(wanted, rel=1e-3)
    assert session.summary().coulomb_cutoff > 40
