"""The kernels for ARM's NEON against this machine's own, under qemu-user.

On Debian or Ubuntu with the package qemu-user, it unpacks an ARM Python and our dependencies into
benchmarks/results/arm, and installs nothing. Compiling under emulation takes some ten minutes.
"""

import argparse
import importlib.metadata
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import rbsog

ARM = Path(__file__).parents[1] / "benchmarks" / "results" / "arm"
BOUNDS = {"double": 1e-13, "single": 5e-6}  # some tens of roundings


def evaluate() -> dict[tuple[str, str], Any]:
    """Water-like molecules on two threads, by the mesh and by a batch."""
    random, edge = np.random.default_rng(0), 25.0
    oxygens = (
        (np.indices((8, 8, 8)).reshape(3, -1).T + random.uniform(0, 0.15, (512, 3))) * edge / 8
    )
    positions = (oxygens[:, None] + [[0, 0, 0], [0.8, 0.6, 0], [-0.8, 0.6, 0]]).reshape(-1, 3)
    model: dict[str, Any] = {
        "exclusions": (np.arange(0, 1536, 3)[:, None, None] + [[0, 1], [0, 2], [1, 2]]).reshape(
            -1, 2
        ),
        "lennard_jones": rbsog.LennardJones(3.17, np.tile([0.007, 0, 0], 512)),
    }
    found = {}
    for precision in BOUNDS:
        for P in ("all", 100):
            engine = rbsog.Engine(P=P, precision=precision, seed=1, noise=9, threads=2, **model)
            result = engine.compute(positions, edge * np.eye(3), np.tile([-0.8, 0.4, 0.4], 512))
            summary = engine.summary()
            found[precision, summary.method] = summary.instruction_set, result.forces.tolist()
    return found


def unpack_python() -> None:
    """With an APT state of its own, so that the system learns nothing of ARM."""
    for name in ("lists/partial", "archives/partial"):
        (ARM / name).mkdir(parents=True, exist_ok=True)
    (ARM / "status").touch()
    options = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "Dir::State": ARM,
        "Dir::State::status": ARM / "status",
        "Dir::Cache": ARM,
    }
    apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in options.items())]
    subprocess.run([*apt, "update"], check=True)
    fetch = "install", "-y", "--download-only", "--no-install-recommends", "python3", "libstdc++6"
    subprocess.run([*apt, *fetch], check=True)
    for package in (ARM / "archives").glob("*.deb"):
        subprocess.run(["dpkg", "-x", package, ARM / "root"], check=True)
    version = (ARM / "root/usr/bin/python3").resolve().name.removeprefix("python")
    wheels = [f"{n}=={importlib.metadata.version(n)}" for n in ("numpy", "numba", "scipy")]
    platforms = [f"--platform=manylinux{tag}_aarch64" for tag in ("2014", "_2_27", "_2_28")]
    pip = sys.executable, "-m", "pip", "install", "-q", "--only-binary=:all:", *platforms
    subprocess.run(
        [*pip, f"--python-version={version}", f"--target={ARM / 'site'}", *wheels], check=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    if parser.parse_args().child:
        pickle.dump(evaluate(), sys.stdout.buffer)
        return
    if not (ARM / "site").exists():
        unpack_python()
    path = os.pathsep.join(map(str, (ARM / "site", Path(rbsog.__file__).parents[1])))
    emulator = "qemu-aarch64", "-cpu", "neoverse-n1", "-L", ARM / "root", "-E", f"PYTHONPATH={path}"
    child = ARM / "root/usr/bin/python3", __file__, "--child"
    emulated = pickle.loads(subprocess.check_output([*emulator, *child]))
    wrong = False
    for (precision, method), (own_set, forces) in evaluate().items():
        other_set, others = emulated[precision, method]
        gap = np.linalg.norm(np.subtract(others, forces)) / np.linalg.norm(forces)
        print(f"{precision}, {method}: the forces of {other_set} and {own_set} differ by {gap:.0e}")
        wrong |= other_set != "NEON" or not gap < BOUNDS[precision]
    sys.exit(wrong)


if __name__ == "__main__":
    main()
