"""The manual's snippets, and every example, benchmark and validation script, run as they stand."""

import re

import pytest

from processes import ROOT, run, skip_without_imports_of

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# Arguments for a short run, and a pattern for what it must print.
EXAMPLES = {
    "capacitor": ("--quick", r"from -?\d\.\d+ e to -?\d\.\d+ e at 2 V"),
    "first_run": ("--edge 2.2 --steps 20", r"PME +\d.*P=auto.*P=500.*(peaks at \d\.\d+.*){3}"),
    "free_energy": ("--quick", r"kJ/mol"),
    "learned_charges": ("--quick", r"force error is 0\.\d+ .*within 0\.\d+ meV"),
    "molten_salt": ("--cells 4 --steps 30", r"ns/day.*P=500 +-3\.\d+ .*default\) +-3\.\d+ "),
    "potential_map": ("--points 12", r"from -\d+\.\d V to \d+\.\d V"),
    "quartz": ("", r"a = 4.9\d+ A, c = 5.4\d+ A"),  # measured: 4.92 and 5.41
    "water_box": ("--edge 2.2 --steps 30", r"Density.*far field"),
    "protein": ("--steps 8", r"Virial xx.*RBSOG P=all"),
    "litfsi": (
        "--ions 16 --P 50 --blocks 2 --stride 1",
        r"RBSOG P=50 +-1\d\.\d+ ±.*PME +-1\d\.\d+ ±",
    ),
    "green_kubo": (
        "--cells 3 --P 60 --blocks 2 --steps 260",
        r"P=all: viscosity.*P=60: conductivity",
    ),
}
HELPERS = {"blocks", "liquid", "litfsi_model"}
# The check of NEON needs an emulator, and some ten minutes.
SCRIPTS = [
    path
    for path in sorted([*ROOT.glob("benchmarks/*.py"), *ROOT.glob("validation/*.py")])
    if "__main__" in path.read_text("utf-8") and path.stem != "neon"
]


@pytest.mark.parametrize(
    "name", sorted({p.stem for p in (ROOT / "examples").glob("*.py")} - HELPERS)
)
def test_example(name, tmp_path):
    arguments, expected = EXAMPLES[name]
    skip_without_imports_of((path := ROOT / "examples" / f"{name}.py").read_text("utf-8"))
    output = run(path, *arguments.split(), folder=tmp_path)
    assert re.search(expected, output, re.DOTALL), output
    assert "nan" not in output.split()


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_script_at_a_tiny_size(path, tmp_path):
    skip_without_imports_of(path.read_text("utf-8"))
    output = run(path, "--quick", folder=tmp_path)
    assert re.search(r"\d", output)
    assert "nan" not in output.split()


def test_the_lammps_example_has_the_energy_of_plain_lammps(tmp_path):
    flags = "-in", ROOT / "examples" / "in.salt", "-var", "cells", 4, "-var", "steps", 20
    plain = "import sys, mpi4py.MPI, lammps; lammps.lammps(cmdargs=sys.argv[1:]).file(sys.argv[2])"
    ours, theirs = (
        float(re.search(r"(\S+) +\S+ +\S+ *\nLoop time", run(*program, *flags, folder=tmp_path))[1])
        for program in (["-m", "rbsog_lammps"], ["-c", plain])
    )
    assert ours == pytest.approx(theirs, rel=1e-4)


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from blocks import run_blocks

    values, resumed = iter(range(9)), []

    def advance():
        return {"value": (value := next(values)), "state": 10 * value}

    run_blocks(tmp_path, 2, advance, resumed.append)
    assert run_blocks(tmp_path, 4, advance, resumed.append)["value"].tolist() == [0, 1, 2, 3]
    assert [block["state"] for block in resumed] == [10]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_snippets(page, tmp_path):
    """A page's Python blocks make one script."""
    script = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    skip_without_imports_of(script)
    assert run("-c", script, folder=tmp_path).strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_ci_runs_the_readmes_test_command():
    command = re.search(
        r"^python3 .*pytest$", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE
    )[0]
    assert command in (ROOT / ".ci" / "run").read_text()
