"""Every long-range input that LAMMPS ships, cut to a few steps, in plain LAMMPS and with rbsog.

It reads the wheel's `bench` and the folder that Debian's `lammps-examples` installs. We compare each
column that a script prints, and the last forces. A difference counts unless it is small, or plain
LAMMPS differs as much from itself at a hundredfold accuracy and with the true erfc.
Run it again to resume.
"""

import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import lammps
import numpy as np
from lammps.formats import LogFile

import paths  # noqa: F401
from common import arguments, print_table, remembered

BENCH = Path(lammps.__file__).parent / "share" / "lammps" / "bench"
PLAIN = [
    "-c",
    "import sys, mpi4py.MPI, lammps; lammps.lammps(cmdargs=sys.argv[1:]).file(sys.argv[2])",
]
OURS = ["-m", "rbsog_lammps"]
STEPS = 4
SMALL = 2e-4  # of a column's size
_PRESSURE = 1e4  # atm or bar: the least size of a pressure, since its terms are that large in water
_ROUNDING = 1e-6  # the least size of any other column, since some should be zero
_TWO_CHARGES = {
    "real": 332.06,
    "metal": 14.4,
    "lj": 1.0,
}  # the force that an accuracy is a share of
_INPUT = re.compile(r"in[._-].*|.*\.in")
_OUTWARD = re.compile(
    r"(?m)^\s*(fix\s+\S+\s+\S+\s+(imd|ipi|mdi\S*|client\S*)|mdi\S*|message|geturl)\s"
)
_CLOCKS = {"CPU", "T/CPU", "S/CPU", "CPULeft"}
_CUTS = {
    r"^(\s*run\s+)(?!0\b)(\$\([^)]*\)|\S+)( +upto)?": rf"\g<1>{STEPS}",
    r"^(\s*minimize\s+\S+\s+\S+)\s+\S+\s+\S+": r"\1 2 10",
    r"^\s*shell\s.*": "",
}
# With the true erfc, since the polynomial is poor for a Drude pair, and a mesh that is free to grow.
_TIGHT = "pair_modify table 20 tabinner 0.001\nkspace_modify mesh 0 0 0 order 5"
_SHARPER = r"^(\s*kspace_style\s+\S+\s+)([\d.eE+-]+)"


Columns = dict[str, list[float]]
Outcome = tuple[str, Columns | None]  # what it printed, and the numbers unless it failed


def inputs(root: Path) -> Iterator[Path]:
    for path in sorted(root.rglob("*")):
        named = _INPUT.fullmatch(path.name) and path.is_file()
        if named and any(
            re.search(r"(?m)^\s*kspace_style", _text(p)) for p in _with_includes(path)
        ):
            yield path


def _text(path: Path) -> str:
    return path.read_text("utf-8", "replace")


def _with_includes(path: Path) -> list[Path]:
    named = [path.parent / name for name in re.findall(r"(?m)^\s*include\s+(\S+)", _text(path))]
    return [path, *(p for each in named if each.is_file() for p in _with_includes(each))]


def _dangling(folder: str, names: list[str]) -> list[str]:
    return [name for name in names if not Path(folder, name).exists()]


def run(path: Path, solver: str, extra: str, potentials: Path) -> Outcome:
    """In a copy of its folder, whose neighbours are linked beside it."""
    with tempfile.TemporaryDirectory() as top:
        folder = Path(top, path.parent.name)
        shutil.copytree(path.parent, folder, ignore=_dangling)
        for data in path.parent.parent.glob("mols/data*"):  # Debian drops the links to these
            shutil.copy(data, folder)
        for neighbour in set(path.parent.parent.iterdir()) - {path.parent}:
            Path(top, neighbour.name).symlink_to(neighbour)
        for each in _with_includes(folder / path.name):
            text = _text(each)
            for pattern, cut in _CUTS.items():
                text = re.sub(pattern, cut, text, flags=re.M)
            before = f"thermo 1\nthermo_modify format float %.10g\n{extra}\n"
            text = re.sub(r"(?m)^(?=[ \t]*(run|minimize)\s)", before, text)
            if solver.startswith("sharper"):
                text = re.sub(_SHARPER, lambda m: f"{m[1]}{float(m[2]) / 100}", text, flags=re.M)
            if each.name == path.name:
                text += (
                    "\nwrite_dump all custom forces fx fy fz modify sort id format float %.10g\n"
                )
            if each.resolve().is_relative_to(folder.resolve()):
                each.write_text(text)
        program = OURS if solver == "rbsog" else PLAIN
        command = [sys.executable, *program, "-in", path.name, "-log", "none", "-nocite"]
        environment = os.environ | {"LAMMPS_POTENTIALS": str(potentials)}
        with (folder / "screen").open("w") as screen:
            pipes = {"stdin": subprocess.DEVNULL, "stdout": screen, "stderr": screen}
            done = subprocess.run(command, cwd=folder, env=environment, timeout=900, **pipes)  # type: ignore[call-overload]
        return _text(folder / "screen"), None if done.returncode else _columns(folder)


def _columns(folder: Path) -> Columns:
    """Only the sum of the two Coulomb energies is independent of the split."""
    columns: Columns = {}
    for table in LogFile(folder / "screen").runs:
        parts = [table.pop(name) for name in ("E_coul", "E_long") if name in table]
        table |= {"Coulomb": np.add(*parts)} if len(parts) == 2 else {}
        for name in table.keys() - _CLOCKS:
            columns.setdefault(name, []).extend(table[name])
    return columns | {"forces": np.loadtxt(folder / "forces", skiprows=9).ravel().tolist()}


def distances(found: Columns, wanted: Columns, least: dict[str, float]) -> dict[str, float]:
    """RMS differences, relative to each column's size."""

    def distance(name: str) -> float:
        if len(found.get(name, ())) != len(wanted[name]):
            return np.inf
        error = np.subtract(found[name], wanted[name])
        apart, size = (np.mean(np.square(each)) ** 0.5 for each in (error, np.array(wanted[name])))
        return float(apart / max(size, least.get(name, _ROUNDING)))

    return {name: distance(name) for name in wanted}


def _least_sizes(path: Path, log: str) -> dict[str, float]:
    """Forces may be off by the accuracy that the script asks for."""
    units = _first(r"Unit style *: (\w+)", log)
    asked = re.findall(_SHARPER, "".join(map(_text, _with_includes(path))), re.M)
    accuracy = min((float(each[1]) for each in asked), default=0) * _TWO_CHARGES.get(units, 0)
    pressures = ["Press", "Pxx", "Pyy", "Pzz", "Pxy", "Pxz", "Pyz"] * (units != "lj")
    return dict.fromkeys(pressures, _PRESSURE) | {"forces": accuracy / 3**0.5 / SMALL + _ROUNDING}


def verdict(path: Path, outcome: Callable[..., Outcome]) -> tuple[str, str]:
    """What became of an input, and why."""
    if any(_OUTWARD.search(_text(each)) for each in _with_includes(path)):
        return "not tried", "it talks to another program"
    plain_log, plain = outcome(path, "plain")
    if plain is None:
        return "fails in plain LAMMPS", _first("ERROR[^:]*: (.*)", plain_log)
    log, ours = outcome(path, "rbsog")
    if ours is None:
        return "FAILS", _first("ERROR[^:]*: (.*)", log)
    kept = _first(r"keeps the pair style, because (.*?)\. To speed", log)
    least = _least_sizes(path, plain_log)
    apart = {n: d for n, d in distances(ours, plain, least).items() if not d < SMALL}
    sharper = {"sharper": _TIGHT}
    if kept or "Respa levels" in log:  # we then share LAMMPS's g
        g = re.findall(r"G vector.*= (\S+)", log)[-1]
        sharper["sharper-mesh"] = f"{_TIGHT}\nkspace_modify gewald {g}"
    for solver, extra in sharper.items():
        if apart and (sharp := outcome(path, solver, extra)[1]):
            own, theirs = distances(ours, sharp, least), distances(plain, sharp, least)
            apart = {n: d for n, d in apart.items() if not own[n] < max(SMALL, 2 * theirs[n])}
    if apart:
        return "DIFFERS", ", ".join(f"{name} by {value:.1e}" for name, value in apart.items())
    if cause := _first("rbsog cannot serve (.*), so", log):
        return "LAMMPS's solver", cause
    if "rbsog leaves this run" in log:
        return "LAMMPS's solver", f"its grid is cheaper, and {kept}"
    if kept:
        return "matches, k-space only", kept
    if styles := _first(r"takes over the k-space sum and (.*)\.", log):
        return "matches, with the pair style", styles
    return "not tried", "it has no run with a k-space style"


def _first(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1][:90] if found else ""


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--share", type=Path, default=Path("/usr/share/lammps"), help="Debian's")
    options = parser.parse_args()
    if not (options.quick or (options.share / "examples").is_dir()):
        parser.error(f"{options.share} has no examples: run `apt install lammps-examples`")

    def outcome(path: Path, solver: str, extra: str = "") -> Outcome:
        task = functools.partial(run, path, solver, extra, options.share / "potentials")
        name = f"lammps/survey/{solver}/{'-'.join(path.parts[-3:])}"
        return remembered(name, task)

    roots, rows = [Path(__file__).parents[1] / "examples"], []
    for root in roots if options.quick else (options.share / "examples", BENCH):
        for path in inputs(root):
            rows.append((str(path.relative_to(root.parent)), *verdict(path, outcome)))
            print(*rows[-1], sep=": ", flush=True)
    counts = Counter(row[1] for row in rows)
    print_table(("inputs", "outcome"), [(count, kind) for kind, count in counts.most_common()])
    sys.exit(counts["FAILS"])


if __name__ == "__main__":
    main()
