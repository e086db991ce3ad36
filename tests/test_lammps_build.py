"""Compiling the shim: once for many processes, and with a clear word when it cannot be done."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lammps_systems import SHARE, replace_pppm, start
from rbsog_lammps import build

HEADERS = SHARE.parents[1] / "include" / "lammps"


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "cache_folder", lambda: tmp_path)


def test_processes_that_start_at_once_compile_once_and_mend_a_damaged_file(tmp_path, monkeypatch):
    compiler = tmp_path / "compiler"
    compiler.write_text(f'#!/bin/sh\necho >> {tmp_path}/calls\nexec c++ "$@" -O0\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CXX", str(compiler))
    monkeypatch.setenv("RBSOG_CACHE_DIR", str(tmp_path))
    command = [sys.executable, "-m", "rbsog_lammps", "-in", "none", "-log", "none"]
    processes = [subprocess.Popen(command) for _ in range(3)]
    assert [each.wait() for each in processes] == [0, 0, 0]
    assert (tmp_path / "calls").read_text() == "\n"
    (shim,) = tmp_path.glob("*/lammps-*.so")
    shim.write_bytes(b"damaged")
    subprocess.run(command, check=True)


@pytest.mark.usefixtures("empty_cache")
def test_no_compiler(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CXX", raising=False)
    lmp = start()
    with pytest.raises(RuntimeError, match=r"needs a C\+\+17 compiler.*Install one"):
        replace_pppm(lmp)
    lmp.command("units real")


@pytest.mark.usefixtures("empty_cache")
@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("kspace.h", None, None, "finds no headers"),
        ("version.h", "", '#define LAMMPS_VERSION "2 Aug 2023"', "are of 2 Aug 2023"),
        ("kspace.h", "int slabflag,", "int slabflag, newer, newest,", "do not match"),
        ("atom.h", "#ifndef", "#error another build\n#ifndef", "does not compile"),
    ],
)
def test_other_headers(file, old, new, message, tmp_path, monkeypatch):
    path = Path(shutil.copytree(HEADERS, tmp_path / "src"), file)
    if new is None:
        path.unlink()
    else:
        path.write_text(path.read_text().replace(old, new, 1) if old else new)
    monkeypatch.setenv("RBSOG_LAMMPS_INCLUDE", str(path.parent))
    with pytest.raises(RuntimeError, match=f"{message}.*Set RBSOG_LAMMPS_INCLUDE"):
        replace_pppm(start())
