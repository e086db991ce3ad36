"""Every long-range input that LAMMPS ships, cut to a few steps, in plain LAMMPS and with rbsog.

It reads the wheel's `bench` and the folder that Debian's `lammps-examples` installs. We compare each
column that a script prints, and the last forces. A difference counts unless it is small, or plain
LAMMPS differs as much from itself at a hundredfold accuracy. Run it again to resume.
"""

import argparse
import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import lammps
import numpy as np
from lammps.formats import LogFile

import paths  # noqa: F401
from common import print_table, remembered
from rbsog.runtime.memory import Array

BENCH = Path(lammps.__file__).parent / "share" / "lammps" / "bench"
PLAIN = [
    "-c",
    "import sys, mpi4py.MPI, lammps; lammps.lammps(cmdargs=sys.argv[1:]).file(sys.argv[2])",
]
OURS = ["-m", "rbsog_lammps"]
STEPS = 4
SMALL = 2e-4  # of a column's size
_INPUT = re.compile(r"in[._-].*|.*\.in")
_OUTWARD = re.compile(
    r"(?m)^\s*(fix\s+\S+\s+\S+\s+(imd|ipi|mdi\S*|client\S*)|mdi\S*|message|geturl)\s"
)
_CLOCKS = {"CPU", "T/CPU", "S/CPU", "CPULeft"}
_CUTS = {
    r"^(\s*run\s+)(?!0\b)(\$\([^)]*\)|\S+)( +upto)?": rf"thermo 1\n\g<1>{STEPS}",
    r"^(\s*minimize\s+\S+\s+\S+)\s+\S+\s+\S+": r"thermo 1\n\1 2 10",
    r"^\s*shell\s.*": "",
}
_SHARPER = r"^(\s*kspace_style\s+\S+\s+)([\d.eE+-]+)"


class Outcome(NamedTuple):
    log: str
    columns: dict[str, Array] | None  # None if it failed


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


def run(path: Path, program: list[str], potentials: Path, sharper: bool = False) -> Outcome:
    """In a copy of its folder, whose neighbours are linked beside it."""
    with tempfile.TemporaryDirectory() as top:
        folder = Path(top, path.parent.name)
        shutil.copytree(path.parent, folder, ignore_dangling_symlinks=True)
        for neighbour in set(path.parent.parent.iterdir()) - {path.parent}:
            Path(top, neighbour.name).symlink_to(neighbour)
        for each in _with_includes(folder / path.name):
            text = _text(each)
            for pattern, cut in _CUTS.items():
                text = re.sub(pattern, cut, text, flags=re.M)
            if sharper:
                text = re.sub(_SHARPER, lambda m: f"{m[1]}{float(m[2]) / 100}", text, flags=re.M)
            if each.name == path.name:
                text += (
                    "\nwrite_dump all custom forces fx fy fz modify sort id format float %.10g\n"
                )
            if each.resolve().is_relative_to(folder.resolve()):
                each.write_text(text)
        command = [sys.executable, *program, "-in", path.name, "-log", "none", "-nocite"]
        environment = os.environ | {"LAMMPS_POTENTIALS": str(potentials)}
        with (folder / "screen").open("w") as screen:
            pipes = {"stdin": subprocess.DEVNULL, "stdout": screen, "stderr": screen}
            done = subprocess.run(command, cwd=folder, env=environment, timeout=900, **pipes)  # type: ignore[call-overload]
        return Outcome(_text(folder / "screen"), None if done.returncode else _columns(folder))


def _columns(folder: Path) -> dict[str, Array]:
    """Only the sum of the two Coulomb energies is independent of the split."""
    columns: dict[str, list[float]] = {}
    for table in LogFile(folder / "screen").runs:
        if "E_coul" in table and "E_long" in table:
            table["E_coul"] = np.add(table["E_coul"], table.pop("E_long"))
        for name in table.keys() - _CLOCKS:
            columns.setdefault(name, []).extend(table[name])
    found = {name: np.array(values) for name, values in columns.items()}
    return found | {"forces": np.loadtxt(folder / "forces", skiprows=9, ndmin=2)}


def distances(found: dict[str, Array], wanted: dict[str, Array]) -> dict[str, float]:
    """RMS differences, relative to each column's size."""

    def distance(a: Array | None, b: Array) -> float:
        if a is None or a.shape != b.shape:
            return np.inf
        return float(np.linalg.norm(a - b) / (np.linalg.norm(b) or 1))

    return {name: distance(found.get(name), values) for name, values in wanted.items()}


def verdict(path: Path, potentials: Path) -> tuple[str, str]:
    """What became of an input, and why."""
    if any(_OUTWARD.search(_text(each)) for each in _with_includes(path)):
        return "not tried", "it talks to another program"
    plain = run(path, PLAIN, potentials)
    if plain.columns is None:
        return "fails in plain LAMMPS", _first("ERROR[^:]*: (.*)", plain.log)
    ours = run(path, OURS, potentials)
    if ours.columns is None:
        return "FAILS", _first("ERROR[^:]*: (.*)", ours.log)
    apart = {n: d for n, d in distances(ours.columns, plain.columns).items() if not d < SMALL}
    if apart and (sharp := run(path, PLAIN, potentials, sharper=True).columns):
        own, theirs = distances(ours.columns, sharp), distances(plain.columns, sharp)
        apart = {n: d for n, d in apart.items() if not own[n] < max(SMALL, 2 * theirs[n])}
    if apart:
        return "DIFFERS", ", ".join(f"{name} by {value:.1e}" for name, value in apart.items())
    if cause := _first("rbsog cannot serve (.*), so", ours.log):
        return "LAMMPS's solver", cause
    if cause := _first(r"keeps the pair style, because (.*)\.", ours.log):
        return "matches, k-space only", cause
    if styles := _first(r"takes over the k-space sum and (.*)\.", ours.log):
        return "matches, with the pair style", styles
    return "not tried", "it has no run with a k-space style"


def _first(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1][:90] if found else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=Path, default=Path("/usr/share/lammps"), help="Debian's")
    parser.add_argument("--quick", action="store_true", help="only this project's own example")
    options = parser.parse_args()
    potentials, rows = options.share / "potentials", list[tuple[str, ...]]()
    if options.quick:
        rows.append(
            ("in.salt", *verdict(Path(__file__).parents[1] / "examples/in.salt", potentials))
        )
    elif not (options.share / "examples").is_dir():
        parser.error(f"{options.share} has no examples: run `apt install lammps-examples`")
    for root in () if options.quick else (BENCH, options.share / "examples"):
        for path in inputs(root):
            name = str(path.relative_to(root.parent))
            task = functools.partial(verdict, path, potentials)
            rows.append((name, *remembered(f"lammps/survey/{name}", task)))
            print(*rows[-1], sep=": ", flush=True)
    counts = Counter(row[1] for row in rows)
    print_table(("inputs", "outcome"), [(count, kind) for kind, count in counts.most_common()])
    sys.exit(bool(counts["FAILS"] + counts["DIFFERS"]))


if __name__ == "__main__":
    main()
