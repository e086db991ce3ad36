"""Compiling the shim: once for many processes, and with a clear word when it cannot be done."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lammps_scripts import salt
from lammps_systems import SHARE, replace_pppm, start
from rbsog_lammps import build, installation

pytestmark = pytest.mark.slow

HEADERS = SHARE.parents[1] / "include" / "lammps"
LAUNCHER = [sys.executable, "-m", "rbsog_lammps"]


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "cache_folder", lambda: tmp_path / "kernels")


def test_processes_that_start_at_once_compile_once_and_mend_a_damaged_file(tmp_path, monkeypatch):
    compiler = tmp_path / "compiler"
    compiler.write_text(f'#!/bin/sh\necho >> {tmp_path}/calls\nexec c++ "$@" -O0\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CXX", str(compiler))
    monkeypatch.setenv("RBSOG_CACHE_DIR", str(tmp_path))
    command = [*LAUNCHER, "-in", "none", "-log", "none"]
    processes = [subprocess.Popen(command) for _ in range(3)]
    assert [each.wait() for each in processes] == [0, 0, 0]
    assert (tmp_path / "calls").read_text() == "\n"
    (shim,) = tmp_path.glob("*/lammps-*.so")
    os.truncate(shim, shim.stat().st_size // 4)  # loading this would be a bus error
    subprocess.run(command, check=True)
    assert (tmp_path / "calls").read_text() == "\n\n"

    # A node of another type, with no compiler and no headers.
    node = {"PATH": "", "CXX": "absent", "RBSOG_LAMMPS_INCLUDE": "absent", "NUMBA_CPU_FEATURES": ""}
    subprocess.run(command, check=True, env=os.environ | node)


def test_a_build_that_is_loaded_as_a_module_beside_a_header_of_the_same_name(tmp_path):
    """Its library is on LD_LIBRARY_PATH, and MPI's wrapper puts its own folder first."""
    wheel = SHARE.parents[1]
    links = {f"python/lammps/{each.name}": each for each in wheel.glob("*.py")}
    links |= {"include": wheel / "include", "lammps.libs": wheel.parent / "lammps.libs"}
    for name, target in (links | {"lib/liblammps.so": wheel / "liblammps.so"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).symlink_to(target)
    (tmp_path / "atom.h").write_text("#error another library's")
    compiler = tmp_path / "compiler"
    compiler.write_text(
        f'#!/bin/sh\necho "$@" > {tmp_path}/flags\nexec c++ -I{tmp_path} "$@" -O0\n'
    )
    compiler.chmod(0o755)
    module = {"CXX": str(compiler), "RBSOG_CACHE_DIR": str(tmp_path)}
    for name, folder in (("PYTHONPATH", "python"), ("LD_LIBRARY_PATH", "lib")):
        module[name] = os.pathsep.join(filter(None, [str(tmp_path / folder), os.getenv(name)]))
    subprocess.run([*LAUNCHER, "--prepare"], check=True, env=os.environ | module, cwd=tmp_path)
    assert f"-I{tmp_path}/lib/../include/lammps" in (tmp_path / "flags").read_text()


@pytest.mark.usefixtures("empty_cache")
def test_missing_headers_are_found_where_the_error_has_them_put(tmp_path, monkeypatch):
    monkeypatch.setattr(installation, "library_path", lambda lmp: tmp_path / "lib/liblammps.so")
    with start() as lmp:
        with pytest.raises(RuntimeError, match=r"pip install .*lammps==2025\.7\.22") as raised:
            replace_pppm(lmp)
        target = Path(re.search(r"--target (\S+)", str(raised.value))[1])
        shutil.copytree(HEADERS, target / "lammps/include/lammps")
        assert installation.find_headers(lmp, target.parent) == [target / "lammps/include/lammps"]


def test_an_old_release_is_refused_in_a_sentence(monkeypatch):
    with start() as lmp:
        monkeypatch.setattr(lmp, "version", lambda: 20240829)
        with pytest.raises(
            RuntimeError, match=r"^rbsog needs LAMMPS of 22 Jul 2025 or later[^.]*$"
        ):
            replace_pppm(lmp)


def test_the_shim_compiles_as_cxx20_against_a_registry_of_styles(tmp_path):
    """The interface of LAMMPS's development branch of 2026, put into the wheel's headers."""
    headers = Path(shutil.copytree(HEADERS, tmp_path / "src"))
    (headers / "creator_registry.h").write_text("""
        #pragma once
        #include <string>
        #include <vector>
        template <class Creator> struct CreatorRegistry {
          void set_plugin(const std::string &, Creator);
          Creator find(const std::string &) const;
          std::vector<std::string> keys() const;
        };
    """)
    for name in ("input.h", "modify.h", "update.h", "force.h"):
        text, count = re.subn(
            r"(\w+Creator)Map \*(\w+)_map;",
            r"static CreatorRegistry<\1> &\2_styles();",
            (headers / name).read_text(),
        )
        assert count
        (headers / name).write_text('#include "creator_registry.h"\n' + text)
    with start() as lmp:
        command = installation.compile_command(lmp, [headers], tmp_path)
    assert "-std=c++17" in command  # the wheel's
    source = Path(build.__file__).with_name("shim.cpp")
    subprocess.run([*command, "-std=c++20", "-O0", source, "-o", tmp_path / "shim.so"], check=True)
    assert not re.search(rb"fmtargs|vformat", (tmp_path / "shim.so").read_bytes())


def test_prepare_takes_no_step_and_leaves_earlier_results_alone(tmp_path):
    results = [tmp_path / name for name in ("log.lammps", "frames", "final")]
    for path in results:
        path.write_text("earlier")
    (tmp_path / "in").write_text(
        salt("""
            kspace_style pppm 1e-4
            fix 1 all nve
            dump 1 all atom 10 frames
            run 1000000000
            write_restart final
            print "STEP $(step)"
        """)
    )
    done = subprocess.run(
        [*LAUNCHER, "--prepare", "-in", "in"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "STEP 0" in done.stdout
    assert "this script's kernels are ready" in done.stdout
    assert [path.read_text() for path in results] == ["earlier"] * 3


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
    monkeypatch.setattr(
        build, "compile_command", lambda *a: [*installation.compile_command(*a), "-O0"]
    )
    with pytest.raises(RuntimeError, match=f"{message}.*Set RBSOG_LAMMPS_INCLUDE"):
        replace_pppm(start())
