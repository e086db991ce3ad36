"""Where the LAMMPS that is loaded lies, and the headers and flags that compile against it."""

import ctypes
import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

REMEDY = (
    "Set RBSOG_LAMMPS_INCLUDE to the src or include/lammps folder of this very build of LAMMPS, and "
    "CXX to the compiler or MPI wrapper that built it."
)
_SIZES = {4: "-DLAMMPS_SMALLBIG", 8: "-DLAMMPS_BIGBIG"}  # by the bytes of an atom's ID
_WHEELS = {20250722: "2025.7.22.*"}  # the releases whose wheels hold their headers
# All that LAMMPS's headers need of its serial stand-in for MPI, whose own header is not installed.
_SERIAL_MPI = "#pragma once\nusing MPI_Comm = int;\nusing MPI_Datatype = int;\n"


def library_path(lmp: Any) -> Path:
    """The file of the shared library, even if it was found through LD_LIBRARY_PATH."""
    return _file_of(lmp.lib.lammps_version)


def find_headers(lmp: Any, cache: Path) -> list[Path]:
    """The folder of LAMMPS's headers, and then any others that the user names, such as MPI's."""
    library, downloaded = library_path(lmp), cache / f"headers-{lmp.version()}"
    given = os.environ.get("RBSOG_LAMMPS_INCLUDE", "")
    if not (folders := [Path(each) for each in given.split(os.pathsep) if each]):
        places = [
            beside / name
            for beside in (library.parent, library.resolve().parent)
            for name in ("include/lammps", "../include/lammps", "../src", ".")
        ]
        places += [Path(sys.prefix, "include/lammps")]
        places += [downloaded / "lammps/include/lammps", downloaded / "src"]
        folders = [place for place in places if (place / "kspace.h").exists()][:1]
    if not folders:
        raise RuntimeError(
            f"rbsog finds no headers for {library}. This command gets the matching ones:\n"
            f"    {shlex.join(_download_command(lmp, downloaded))}\n"
            "If you have the source of this build, set RBSOG_LAMMPS_INCLUDE to its src folder instead."
        )
    if not (folders[0] / "kspace.h").exists():
        raise RuntimeError(f"rbsog finds no headers in {folders[0]}. {REMEDY}")
    if (stamp := folders[0] / "version.h").exists():
        version = re.search(r'LAMMPS_VERSION "(.*)"', stamp.read_text())
        if version and version[1] != release(lmp):
            raise RuntimeError(
                f"the headers in {folders[0]} are of {version[1]}, and do not match {library}. "
                + REMEDY
            )
    return folders


def release(lmp: Any) -> str:
    """The date that names this LAMMPS, such as "22 Jul 2025"."""
    return str(lmp.extract_global("lammps_version"))


def compile_command(lmp: Any, headers: list[Path], scratch: Path) -> list[str]:
    """The compiler and its flags for a shared library. It may write a header into `scratch`."""
    mpi, standard = _mpi_headers(lmp, scratch), _cxx_standard(lmp)
    usual = ["mpicxx"] * (mpi is None) + ["c++", "g++", "clang++"]
    compiler = shlex.split(os.environ.get("CXX", "")) or list(filter(shutil.which, usual))[:1]
    if not compiler or not shutil.which(compiler[0]):
        raise RuntimeError(
            f"rbsog needs a C++{standard} compiler once for each build of LAMMPS, and finds no "
            f"{(compiler or ['c++'])[0]}. Install one, as with `apt install g++`, or name yours in "
            "CXX. On a cluster, run `python -m rbsog_lammps --prepare` on a login node."
        )
    flags = [
        f"-std=c++{standard}",
        "-O2",
        "-shared",
        "-fPIC",
        _SIZES[lmp.extract_setting("tagint")],
    ]
    flags += ["-DMPICH_SKIP_MPICXX", "-DOMPI_SKIP_MPICXX"]
    # An MPI wrapper puts its own folders before ours, and one may hold another library's atom.h.
    flags += ["-iquote", str(headers[0]), *(f"-I{each}" for each in [*headers, mpi] if each)]
    return compiler + flags + ["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")


def _download_command(lmp: Any, folder: Path) -> list[str]:
    if wheel := _WHEELS.get(lmp.version()):
        pip = [sys.executable, "-m", "pip", "install", "--no-deps"]
        return [*pip, "--target", str(folder), f"lammps=={wheel}"]
    tag, upstream = "patch_" + release(lmp).replace(" ", ""), "https://github.com/lammps/lammps"
    return ["git", "clone", "--depth", "1", "--branch", tag, upstream, str(folder)]


def _mpi_headers(lmp: Any, scratch: Path) -> Path | None:
    """Those beside the MPI library that LAMMPS is linked to. None leaves them to MPI's wrapper."""
    if not lmp.has_mpi_support:
        (scratch / "mpi.h").write_text(_SERIAL_MPI)
        return scratch
    library = _file_of(lmp.lib.MPI_Init)
    places = [each.parent.parent / "include" for each in (library, library.resolve())]
    return next((place for place in places if (place / "mpi.h").exists()), None)


def _cxx_standard(lmp: Any) -> int:
    """The year of the standard that LAMMPS was built with, on which its headers' layout may depend.

    Only a C++ function tells it. Its std::string is short, so the text lies within the object.
    """

    class String(ctypes.Structure):
        _fields_ = (("bytes", ctypes.c_ubyte * 64),)

    for abi in ("B5cxx11", ""):
        if function := getattr(lmp.lib, f"_ZN9LAMMPS_NS8platform12cxx_standard{abi}Ev", None):
            function.restype = String
            if year := re.search(rb"C\+\+(\d\d)", bytes(function())):
                return max(17, int(year[1]))
    return 17


def _file_of(function: Any) -> Path:
    """The shared library that holds this ctypes function."""
    info = (ctypes.c_char_p * 4)()  # a Dl_info, which starts with the name
    ctypes.CDLL(None).dladdr(ctypes.cast(function, ctypes.c_void_p), info)
    return Path(os.fsdecode(info[0] or b"")).absolute()
