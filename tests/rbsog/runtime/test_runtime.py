"""Threads, processes and vector widths."""

import copy
import multiprocessing
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from picklable import FRAME, forces
from processes import python
from rbsog import Engine
from rbsog.runtime.cpus import granted_cpus
from rbsog.runtime.target import INSTRUCTION_SET, VECTOR_BYTES
from reference import rms
from systems import random_lennard_jones

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("far_sum", ["direct", "mesh"])
def test_threads_agree_and_repeat(far_sum):
    lj = random_lennard_jones(len(FRAME.charges))
    engines = [Engine(P="all", threads=n, lennard_jones=lj, far_sum=far_sum) for n in (1, 3, 3)]
    one, three, again = (engine.compute(*FRAME, per_atom=True) for engine in engines)
    assert engines[1].summary().threads == 3
    assert rms(three.forces - one.forces) < 1e-5 * rms(one.forces)
    assert three.energies == pytest.approx(one.energies, abs=1e-4)
    assert np.array_equal(three.forces, again.forces)


def test_engines_in_python_threads_do_not_interfere():
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(forces, range(4))), [forces(seed) for seed in range(4)])


def test_python_threads_may_share_an_engine():
    engine = Engine(P="all")
    scales = [1, 2, 3, 4] * 3
    with ThreadPoolExecutor(4) as pool:
        energies = list(
            pool.map(lambda s: engine.compute(*FRAME[:2], s * FRAME.charges).energy, scales)
        )
    assert energies == pytest.approx(energies[0] * np.square(scales), rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_multiprocessing_after_threads_have_run(method):
    expected = forces(0)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert np.array_equal(pool.apply_async(forces, (0,)).get(timeout=200), expected)


def test_a_copy_carries_on():
    engine = Engine(P=300, noise=1, exclusions=[(0, 1)])
    engine.compute(*FRAME)
    copies = copy.copy(engine), pickle.loads(pickle.dumps(engine))
    expected = engine.compute(*FRAME).forces
    assert all(np.array_equal(twin.compute(*FRAME).forces, expected) for twin in copies)


NARROW = """
import numpy as np, reference, systems
from rbsog import Engine
frame = systems.disordered(systems.CELLS["triclinic"])
pairs, lj = systems.neighbour_pairs(frame), systems.random_lennard_jones(len(frame.charges))
energy, forces = reference.ewald(*frame, pairs)
i, j = pairs.T
every = reference.lennard_jones(*frame[:2], 10, lj.sigma, lj.epsilon, lj.mixing)
plain = reference.twelve_six((lj.sigma[i] + lj.sigma[j]) / 2, np.sqrt(lj.epsilon[i] * lj.epsilon[j]))
lost = reference.pair_terms(*frame[:2], pairs, lambda r: plain(r) * (r.real < 10))
for tolerance in (1e-4, 1e-10):
    way = "mesh" if tolerance > 1e-5 else "direct"
    engine = Engine(tolerance=tolerance, far_sum=way, exclusions=pairs, lennard_jones=lj)
    result = engine.compute(*frame)
    assert abs((result.energy - every[0] + lost[0]) / energy - 1) < 10 * tolerance
    error = result.forces - every[1] + lost[1] - forces
    assert reference.rms(error) < 20 * tolerance * reference.rms(forces)
    print(engine.summary().instruction_set, engine.summary().lanes)
"""


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}, "AVX2 8 AVX2 4"),
        ({"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}, "generic 4 generic 2"),
        ({"RBSOG_TEST_VECTOR_BYTES": "64"}, "generic 16 generic 8"),
    ],
    ids=["AVX2", "generic", "wide"],
)
def test_other_vector_widths(environment, expected):
    if 4 * int(expected.split()[1]) == VECTOR_BYTES:
        own = f"{INSTRUCTION_SET} {VECTOR_BYTES // 4} {INSTRUCTION_SET} {VECTOR_BYTES // 8}"
        environment, expected = {}, own
    elif "AVX2" in expected and INSTRUCTION_SET != "AVX-512":
        pytest.skip("this CPU lacks AVX2")
    assert python(NARROW, **environment).stdout.split() == expected.split()


def test_importing_works_with_numba_switched_off():
    code = "import pytest, rbsog, rbsog_ase, rbsog_openmm\n"
    code += "with pytest.raises(RuntimeError, match='unset NUMBA_DISABLE_JIT'):\n"
    code += "    rbsog.Engine().compute([[0, 0, 0]], [[9, 0, 0], [0, 9, 0], [0, 0, 9]], [1])"
    python(code, NUMBA_DISABLE_JIT="1")


@pytest.mark.parametrize(
    ("module", "host", "extra"),
    [
        ("rbsog_ase", "ase", "ase"),
        ("rbsog_openmm", "openmm", "openmm"),
        ("rbsog.mpi", "mpi4py", "mpi"),
    ],
)
def test_a_missing_host_is_named(module, host, extra):
    code = f"""
import sys
sys.modules.update(ase=None, openmm=None, mpi4py=None)
import rbsog
try:
    import {module}
except ImportError as error:
    print(error)
"""
    message = python(code).stdout
    assert host in message.lower()
    assert f".[{extra}]" in message


BOUND = """
import os, threading
before = os.sched_getaffinity(0)
import mpi4py.MPI, lammps
lammps.lammps(cmdargs=["-screen", "none", "-log", "none"])  # which loads an OpenMP library
from rbsog.runtime import cpus
assert len(os.sched_getaffinity(0)) == 1
done = threading.Event()
(thread := threading.Thread(target=done.wait, daemon=True)).start()
cpus.unbind(thread.native_id)
assert os.sched_getaffinity(thread.native_id) == before
print(cpus.granted_cpus())
"""


def test_openmps_binding_of_the_main_thread_leaves_us_our_cpus():
    pytest.importorskip("lammps")
    if sys.platform != "linux" or granted_cpus() < 2:
        pytest.skip("it needs two CPUs, and Linux's affinity masks")
    assert int(python(BOUND, OMP_PROC_BIND="true").stdout) == granted_cpus()
