"""Compiling the shim on first use, against the headers of the LAMMPS that is loaded."""

import contextlib
import ctypes
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from filelock import FileLock

from rbsog.hosting import cache_folder

_SOURCES = Path(__file__).parent
_SIZES = {4: "-DLAMMPS_SMALLBIG", 8: "-DLAMMPS_BIGBIG"}  # by the bytes of an atom's ID
_REMEDY = (
    "Set RBSOG_LAMMPS_INCLUDE to the src or include/lammps folder of this very build of LAMMPS, and "
    "CXX to the compiler or MPI wrapper that built it."
)


def load_shim(lmp: Any) -> ctypes.CDLL:
    """Any number of processes may call this at once."""
    library = Path(lmp.lib._name)
    headers = _headers(lmp, library)
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", _SIZES[lmp.extract_setting("tagint")]]
    flags += ["-DMPICH_SKIP_MPICXX", "-DOMPI_SKIP_MPICXX", *(f"-I{each}" for each in headers)]
    flags += ["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")
    with contextlib.ExitStack() as held:
        folder = cache_folder() or Path(held.enter_context(tempfile.TemporaryDirectory()))
        path = folder / f"lammps-{lmp.version()}-{_key(lmp, library, headers[0], flags)}.so"
        shim = _load(path)
        if shim is None:
            with contextlib.suppress(OSError, NotImplementedError):  # no locks on this disk
                held.enter_context(FileLock(path.with_suffix(".lock")))
            shim = _load(path) or _compile(flags, path)
    shim.rbsog_fits.restype = ctypes.c_bool
    if not shim.rbsog_fits(lmp.lmp):
        raise RuntimeError(f"the headers in {headers[0]} do not match {library}. {_REMEDY}")
    return shim


def _headers(lmp: Any, library: Path) -> list[Path]:
    """LAMMPS's, and then any others that the user names, such as MPI's."""
    given = os.environ.get("RBSOG_LAMMPS_INCLUDE", "")
    if not (folders := [Path(each) for each in given.split(os.pathsep) if each]):
        places = [library.parent / "include/lammps", library.parent / "../include/lammps"]
        places += [library.parent / "../src", library.parent, Path(sys.prefix, "include/lammps")]
        folders = [place for place in places if (place / "kspace.h").exists()][:1]
    if not folders or not (folders[0] / "kspace.h").exists():
        raise RuntimeError(f"rbsog finds no headers for {library}. {_REMEDY}")
    if (stamp := folders[0] / "version.h").exists():
        version = re.search(r'LAMMPS_VERSION "(.*)"', stamp.read_text())
        if version and version[1] != lmp.extract_global("lammps_version"):
            raise RuntimeError(
                f"the headers in {folders[0]} are of {version[1]}, and do not match {library}. "
                + _REMEDY
            )
    return folders


def _key(lmp: Any, library: Path, headers: Path, flags: list[str]) -> str:
    """Of our source, and of the build of LAMMPS."""
    built = [(p.stat().st_size, p.stat().st_mtime) for p in (library, headers) if p.exists()]
    digest = hashlib.sha256(repr([flags, built, lmp.get_os_info(), os.getenv("CXX")]).encode())
    for path in sorted([*_SOURCES.glob("*.h"), _SOURCES / "shim.cpp", headers / "kspace.h"]):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _load(path: Path) -> ctypes.CDLL | None:
    with contextlib.suppress(OSError):  # it is missing or damaged
        return ctypes.CDLL(str(path))
    return None


def _compile(flags: list[str], path: Path) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        partial = Path(folder, path.name)
        command = [*_compiler(), *flags, str(_SOURCES / "shim.cpp"), "-o", str(partial)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            errors = re.findall(r".*error.*", done.stderr)[:3] or done.stderr.splitlines()[-3:]
            raise RuntimeError(
                "\n".join(
                    [f"rbsog's shim does not compile. {_REMEDY}", shlex.join(command), *errors]
                )
            )
        partial.replace(path)
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise RuntimeError(f"the headers do not match the library: {error}. {_REMEDY}") from None


def _compiler() -> list[str]:
    """With the headers of the MPI that is installed beside Python, or else through MPI's wrapper."""
    beside = Path(sys.prefix, "include")
    own_mpi = (beside / "mpi.h").exists()
    usual = ["mpicxx"] * (not own_mpi) + ["c++", "g++", "clang++"]
    command = shlex.split(os.environ.get("CXX", "")) or list(filter(shutil.which, usual))[:1]
    if not command or not shutil.which(command[0]):
        raise RuntimeError(
            f"rbsog needs a C++17 compiler once for each build of LAMMPS, and finds no "
            f"{(command or ['c++'])[0]}. Install one, as with `apt install g++`, or name yours in CXX."
        )
    return command + [f"-I{beside}"] * own_mpi
