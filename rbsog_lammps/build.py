"""Compiling the shim once for each build of LAMMPS, and keeping it for every node and job."""

import contextlib
import ctypes
import hashlib
import re
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from rbsog.hosting import cache_folder, taking_turns
from rbsog_lammps.installation import REMEDY, compile_command, find_headers, library_path, release

_SOURCES = Path(__file__).parent
_OLDEST, _NEWEST_TRIED = 20250722, 20250722


def load_shim(lmp: Any) -> ctypes.CDLL:
    """The shim for this LAMMPS, compiled if need be. Any number of processes may call this at once.

    One that is in the cache needs neither a compiler nor headers, and serves any CPU type.
    """
    if lmp.version() < _OLDEST:
        raise RuntimeError(
            f"rbsog needs LAMMPS of 22 Jul 2025 or later, and this one is of {release(lmp)}"
        )
    with contextlib.ExitStack() as held:
        root = cache_root() or Path(held.enter_context(tempfile.TemporaryDirectory()))
        stem = root / "lammps" / f"lammps-{lmp.version()}-{_key(lmp)}"
        if shim := _load(stem):
            return shim
        stem.parent.mkdir(exist_ok=True)
        held.enter_context(taking_turns(stem.with_suffix(".lock")))
        return _load(stem) or _build(lmp, stem)


def cache_root() -> Path | None:
    """The folder that holds the shims, and a folder of kernels for each CPU type."""
    kernels = cache_folder()
    return kernels and kernels.parent


def _key(lmp: Any) -> str:
    """A digest of our source and of the build of LAMMPS, and of nothing that differs among nodes."""
    library = library_path(lmp).stat()
    sources = sorted([*_SOURCES.glob("*.h"), _SOURCES / "shim.cpp"])
    built = f"{library.st_size} {int(library.st_mtime)}".encode()
    return _digest(b"".join([built, *(path.read_bytes() for path in sources)]))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _load(stem: Path) -> ctypes.CDLL | None:
    """A file's name ends in its checksum, because loading one that is cut off kills the process."""
    for path in stem.parent.glob(f"{stem.name}-*.so"):
        with contextlib.suppress(OSError):
            if path.stem.endswith(_digest(path.read_bytes())):
                return ctypes.CDLL(str(path))
    return None


def _build(lmp: Any, stem: Path) -> ctypes.CDLL:
    """Compile the shim, and keep it only if it fits the library."""
    headers = find_headers(lmp, stem.parent)
    with tempfile.TemporaryDirectory(dir=stem.parent) as folder:
        partial = Path(folder, "shim.so")
        command = compile_command(lmp, headers, Path(folder))
        _compile(lmp, [*command, str(_SOURCES / "shim.cpp"), "-o", str(partial)])
        mismatch = f"the headers in {headers[0]} do not match {library_path(lmp)}"
        try:
            shim = ctypes.CDLL(str(partial))
        except OSError as error:
            raise RuntimeError(f"{mismatch}: {error}. {REMEDY}") from None
        shim.rbsog_fits.restype = ctypes.c_bool
        if not shim.rbsog_fits(lmp.lmp):
            raise RuntimeError(f"{mismatch}. {REMEDY}")
        partial.replace(f"{stem}-{_digest(partial.read_bytes())}.so")
    return shim


def _compile(lmp: Any, command: list[str]) -> None:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if not done.returncode:
        return
    errors = re.findall(r".*error.*", done.stderr)[:3] or done.stderr.splitlines()[-3:]
    verdict = f"rbsog's shim does not compile. {REMEDY}"
    if lmp.version() > _NEWEST_TRIED and any(str(_SOURCES) in line for line in errors[:1]):
        verdict = (
            f"LAMMPS of {release(lmp)} has changed too much for this rbsog: upgrade rbsog, or use "
            "LAMMPS of 22 Jul 2025."
        )
    raise RuntimeError("\n".join([verdict, shlex.join(command), *errors]))
