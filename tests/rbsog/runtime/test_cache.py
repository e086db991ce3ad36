"""The disk cache of kernels: what its key covers, and that nobody is left waiting for it."""

import ast
import fcntl
import importlib.util
import os
import signal
import threading
import time
import types
from pathlib import Path

import pytest
from numba.core.compiler_lock import global_compiler_lock

import rbsog
from processes import python
from rbsog.runtime import locks
from rbsog.runtime.sources import Sources

pytestmark = pytest.mark.slow

PACKAGE = Path(rbsog.__file__).parent
KERNEL = """
from rbsog.runtime.compiler import kernel

@kernel
def total(terms, x):
    return terms[0].energy(x) + terms[1]
"""
VARIANT = """
from typing import NamedTuple
from rbsog.runtime.compiler import method

class Spring(NamedTuple):
    stiffness: float

    @method
    def energy(self, x):
        return self.stiffness * x**2
"""
CALL = """
from loop import total
from variant import Spring
{before}
print(total((Spring(2.0), 1), 3.0))
"""


@pytest.fixture
def call(tmp_path):
    """Run a kernel in a new process. Return its result, and whether it was compiled."""
    (tmp_path / "loop.py").write_text(KERNEL)
    (tmp_path / "variant.py").write_text(VARIANT)

    def run(before="", **environment):
        code = f"import sys; sys.path.insert(0, {str(tmp_path)!r})" + CALL.format(before=before)
        ours = {"RBSOG_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
        done = python(code, **ours | environment)
        run.said = done.stderr
        return float(done.stdout), "compiling" in done.stderr

    return run


def test_a_kernel_is_reused_until_its_file_is_damaged_or_a_variant_is_edited(call, tmp_path):
    theirs = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    theirs["NUMBA_CACHE_DIR"] = str(tmp_path / "theirs")
    assert [call(), call(**theirs)] == [(19, True), (19, False)]
    (entry,) = (path for path in tmp_path.glob("cache/**/*") if path.is_file())
    data = entry.read_bytes()
    entry.write_bytes(data[:2000] + bytes(512) + data[2512:])
    assert call() == (19, True)
    (tmp_path / "variant.py").write_text(VARIANT.replace("x**2", "x**3"))
    assert call() == (55, True)


def test_a_loaded_kernel_can_be_called_by_a_new_one(call):
    twice = "import numba; once = total; total = numba.njit(lambda terms, x: 2 * once(terms, x))"
    assert [call(), call(twice)] == [(19, True), (38, False)]


def test_code_that_is_replaced_while_a_job_runs_is_not_stored(call, tmp_path):
    upgrade = f"""
from rbsog.runtime.sources import Sources
Sources(Spring).digest()  # as the package's own files are read at its import
open({str(tmp_path / "variant.py")!r}, "a").write("# a later release")
"""
    assert call(upgrade) == (19, True)
    assert not list(tmp_path.rglob("*.nbc"))


def test_works_with_no_writable_folder(call, tmp_path):
    (blocked := tmp_path / "file").touch()
    assert call(RBSOG_CACHE_DIR=str(blocked), XDG_CACHE_HOME=str(blocked)) == (19, True)
    assert "No folder is writable" in call.said


def test_a_key_covers_every_import_and_leaves_out_the_callers():
    """Against Python's own parser, for each module of the engine."""
    for path in PACKAGE.rglob("*.py"):
        code = compile("", path, "exec")
        covered = Sources(types.FunctionType(code, {"__name__": "stand_in"})).files
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", node.names[0].name)
                if module.startswith("rbsog."):
                    stem = PACKAGE.parent.joinpath(*module.split("."))
                    origin = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
                    assert str(origin) in covered, path
        if path.parent.name == "kernels":
            assert importlib.util.find_spec("rbsog.runtime.vector.operators").origin in covered
            assert str(PACKAGE / "engine.py") not in covered


THREADS = """
import threading, time
from numba.core import event

class Late(event.Listener, threading.local):  # for Numba's lock, as on a busy machine
    depth = 0
    def on_start(self, _):
        time.sleep(0 if self.depth else 0.1)
        self.depth += 1
    def on_end(self, _):
        self.depth -= 1

event.register("numba:compiler_lock", Late())
calls = [((Spring(2.0), 1), x) for x in (3.0, 3, 3j)]
threads = [threading.Thread(target=total, args=each, daemon=True) for each in calls]
[thread.start() for thread in threads]
[thread.join(30) for thread in threads]
assert not any(thread.is_alive() for thread in threads)
"""


def test_threads_compile_variants_of_one_kernel_at_once(call):
    assert call(THREADS) == (19, True)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_can_compile_although_a_thread_was_at_it_during_the_fork():
    holding = threading.Event()

    def compile_slowly():
        with global_compiler_lock:
            holding.set()
            time.sleep(0.2)

    (thread := threading.Thread(target=compile_slowly)).start()
    holding.wait()
    if not (child := os.fork()):
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(5)
        with global_compiler_lock:
            os._exit(0)
    thread.join()
    assert os.waitpid(child, 0)[1] == 0


def test_a_turn_is_waited_for_but_not_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_PATIENCE", 0.3)
    start = time.monotonic()
    with locks.taking_turns(tmp_path / "lock"), locks.taking_turns(tmp_path / "lock"):
        assert time.monotonic() - start >= 0.3
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_killed_jobs_lock_file_delays_nobody(has_flock, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(38, "Function not implemented")

    if not has_flock:
        monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / "lock").write_text("4242\nanother-node\n")
    start = time.monotonic()
    with locks.taking_turns(tmp_path / "lock"):
        assert time.monotonic() - start < 10


WARM_START = """
import sys, numpy as np, rbsog, rbsog.hosting
sites = np.indices((12, 12, 12)).reshape(3, -1).T
engine = rbsog.Engine(exclusions=[(0, 1)], lennard_jones=rbsog.LennardJones(2.5, 0.01, tail=True))
engine.compute(2.82 * sites, 33.84 * np.eye(3), (-1.0) ** sites.sum(axis=1))
print(*sys.modules)
"""


def test_a_warm_start_imports_neither_scipys_subpackages_nor_numbas_compiler():
    python(WARM_START)
    imported = python(WARM_START).stdout.split()
    assert "rbsog.engine" in imported
    assert not {"scipy._lib._util", "numba.np.linalg"} & {*imported}
