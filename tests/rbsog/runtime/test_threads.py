"""The pool under stress, and as a neighbour."""

import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from processes import python
from rbsog import Engine, LennardJones
from rbsog.runtime import cpus
from rbsog.runtime.threads import Program, parallel, rest, run, serial, side_by_side, task, wake
from rbsog.runtime.threads import pool as pools
from rbsog.runtime.threads.machine import add, give_way, nanoseconds, peek
from reference import rms
from systems import frame_of, rock_salt

FRAME = frame_of(rock_salt(8, rattle=0.2))
posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals")


@task
def count(chunk, counts):
    first, last = chunk.of(len(counts))
    for n in range(first, last):
        counts[n] += 1


@task
def fail_in(chunk, number):
    if chunk.number == number:
        raise ValueError


@task
def meet(chunk, address, met):
    """Every chunk waits for all the others, which takes as many threads."""
    add(address, 1)
    end = nanoseconds() + 20 * 10**9
    while peek(address) < chunk.total and nanoseconds() < end:
        give_way()
    met[chunk.number] = peek(address) == chunk.total


@pytest.fixture
def crowd(monkeypatch):
    """A all_pools that believes in nine CPUs."""
    monkeypatch.setattr(pools, "granted_cpus", lambda: 9)
    monkeypatch.setattr(pools, "_pools", all_pools := pools.Pools())
    yield all_pools
    all_pools.close()
    assert not any(worker.is_alive() for pool in all_pools.pools for worker in pool.workers)


def test_every_share_runs_once_however_the_hands_sleep(crowd):
    counts, random = np.zeros(1000, int), np.random.default_rng(0)
    stage = [count(counts), count(counts)]
    for n in range(1, 3001):
        run(stage, int(random.integers(1, 40)))
        assert counts.min() == counts.max() == 2 * n
        random.choice([rest, wake, int, lambda: time.sleep(1e-5)])()
    assert len(crowd.pools[0].workers) == 8


def test_all_the_workers_wake_and_take_part(crowd):
    for _ in range(3):
        arrived, met = np.zeros(1, np.int64), np.zeros(9, bool)
        run([meet(arrived.ctypes.data, met)], 9)
        assert met.all()
        rest()
        time.sleep(0.3)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says where a thread runs")
def test_the_first_workers_keep_off_the_callers_cpu(crowd, monkeypatch):
    allowed = os.sched_getaffinity(0)
    for cpu in sorted(allowed)[:2]:
        monkeypatch.setattr(pools, "present_cpu", lambda cpu=cpu: cpu)
        rest()
        run([count(np.zeros(2, int))], 2)
        assert os.sched_getaffinity(crowd.pools[0].workers[0].native_id) == (
            allowed - {cpu} or allowed
        )
    assert os.sched_getaffinity(0) == allowed


def test_an_error_in_a_share_is_raised_and_the_crew_goes_on(crowd):
    counts = np.zeros(7, int)
    for n in range(210):
        with pytest.raises(RuntimeError, match="fail_in"):
            run([count(counts), fail_in(n % 7), count(counts)], 7)
        run([count(counts), fail_in(7)], 7)
    assert counts.tolist() == [3 * 210 - 30] * 7


def test_python_threads_lead_at_once(crowd):
    def hammer(chunks):
        stage = [count(counts := np.zeros(20_000, int))]
        for _ in range(500):
            run(stage, chunks)
            rest()
        return counts.min(), counts.max()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(hammer, (2, 3, 4, 5))) == [(500, 500)] * 4
    assert sum(len(pool.workers) for pool in crowd.pools) <= 8


def test_the_step_goes_on_when_no_thread_can_start(crowd, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    run([count(counts := np.zeros(50, int))], 5)
    assert (counts == 1).all()


@task
def copy(chunk, source, target):
    target[0] = source[0]


def test_sequences_side_by_side_share_their_stages_and_keep_their_order():
    counts, seen = np.zeros(4, np.int64), np.zeros((4, 1), np.int64)

    def sequence(rows):
        return [
            stage for row in rows for stage in (parallel(count(counts)), serial(copy(counts, row)))
        ]

    Program(side_by_side(sequence(seen[:1]), sequence(seen[1:])), 2).run()
    assert seen.ravel().tolist() == [2, 2, 3, 4]


@pytest.mark.parametrize("threads", [1, 3])
def test_a_program_skips_jobs_stops_and_resumes(crowd, threads):
    counts, (wanted, reason, stop) = np.zeros(9, np.int64), np.zeros((3, 1), np.int64)
    stages = (
        parallel(count(counts).when(wanted)),
        serial(copy(reason, stop)),
        parallel(count(counts)),
    )
    program = Program(stages, threads, stop)
    assert (program.run(), *set(counts)) == (0, 1)
    wanted[0], reason[0] = 1, 7
    assert (program.run(), *set(counts)) == (7, 2)
    assert (program.run(resume=True), *set(counts)) == (0, 3)


KINDS = {
    "mesh": {},
    "batch": {"P": 300, "noise": 1},
    "levels": {"P": 300, "batch_cutoff": 14, "noise": 1},
    "dispersion": {"lennard_jones": LennardJones(2.4, 0.01, dispersion=True)},
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_bits_do_not_depend_on_who_runs_the_shares(kind, crowd, monkeypatch):
    def trajectory(threads):
        engine = Engine(seed=1, threads=threads, exclusions=[(0, 1), (5, 4000)], **KINDS[kind])
        positions, cell, charges = FRAME
        moves = np.random.default_rng(0).normal(0, 0.02, positions.shape)
        frames = [positions + n * (moves + 0.3) for n in range(8)]
        return [engine.compute(x, cell, charges, per_atom=x is frames[3]) for x in frames]

    monkeypatch.setattr(cpus, "_ATOMS_PER_THREAD", 100)
    one, crowded = trajectory(1), trajectory(23)
    crowd.close()
    for alone, first, second in zip(one, crowded, trajectory(23), strict=True):
        assert first.energy == second.energy
        assert np.array_equal(first.forces, second.forces)
        assert rms(first.forces - alone.forces) < 1e-5 * rms(alone.forces)
        assert first.virial == pytest.approx(alone.virial, abs=1e-5 * abs(alone.energy))
    assert crowded[3].virials == pytest.approx(one[3].virials, abs=1e-4)


def test_atoms_may_leave_their_slab_of_the_mesh():
    """With no pair list to expire, only that calls for a rebuild."""
    (positions, cell, charges), engine = FRAME, Engine(part="far", far_sum="mesh", threads=5)
    for n in range(6):
        moved = positions + [3.1 * n, 0, 0]
        fresh = Engine(part="far", far_sum="mesh", threads=1).compute(moved, cell, charges)
        assert engine.compute(moved, cell, charges).forces == pytest.approx(fresh.forces, abs=1e-5)


def test_buffers_grow_with_the_surface_of_the_shares(monkeypatch):
    def sizes(threads):
        (engine := Engine(threads=threads, cutoff=6.0)).compute(*frame)
        fields = engine._driver._fields
        sheets = fields._coulomb._exact._patch._slabs.sheets
        return np.array([fields.near._passes[0].lists.sites.size, sheets.size])

    frame = frame_of(rock_salt(20, rattle=0.2))
    assert (sizes(16) < 4 * sizes(1)).all()


PROGRAM = """
import os, signal, sys, threading, time
import numpy as np
from rbsog import Engine
from rbsog.runtime.threads import pool as pools
from systems import frame_of, rock_salt
pools.granted_cpus = lambda: 4
frame = frame_of(rock_salt(8, rattle=0.2))
engine = Engine(threads=4)
expected = engine.compute(*frame).forces
def check(engine):
    assert abs(engine.compute(*frame).forces - expected).max() < 1e-5
def keep_busy():
    other = Engine(threads=4)
    while True:
        check(other)
"""


@pytest.mark.slow
def test_no_cpu_is_used_between_steps():
    code = "check(engine); time.sleep(0.1); start = time.process_time(); time.sleep(0.5)\n"
    used = python(PROGRAM + code + "print(time.process_time() - start)", OPENBLAS_NUM_THREADS="1")
    assert float(used.stdout) < 0.01


@pytest.mark.slow
@posix
def test_forks_in_the_middle_of_another_threads_step():
    python(
        PROGRAM
        + """
threading.Thread(target=keep_busy, daemon=True).start()
for n in range(30):
    time.sleep(0.001 * n)
    if not (child := os.fork()):
        signal.alarm(200)
        check(engine), check(Engine(threads=4))
        os._exit(0 if threading.active_count() == 4 else 1)
    assert os.waitpid(child, 0)[1] == 0
"""
    )


@pytest.mark.slow
@posix
def test_interrupts_at_any_moment():
    python(
        PROGRAM
        + """
random = np.random.default_rng(0)
signal.signal(signal.SIGALRM, signal.default_int_handler)
elsewhere = frame[0] + random.normal(0, 0.2, frame[0].shape) + 2, 1.01 * frame[1], frame[2]
engine.compute(*elsewhere)
for n in range(300):
    try:  # it repeats, since Python drops an interrupt that arrives in a finaliser
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 1e-2), 5)
        while True:
            engine.compute(*elsewhere), engine.compute(*frame)
    except KeyboardInterrupt:
        signal.setitimer(signal.ITIMER_REAL, 0)
        check(engine)
"""
    )


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 0.013, 0.05])
def test_exit_in_the_middle_of_a_step(delay):
    code = f"threading.Thread(target=keep_busy, daemon=True).start(); time.sleep({delay})\n"
    assert "Error" not in python(PROGRAM + code + "check(engine)").stderr


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, 6),
        ({"OMP_NUM_THREADS": "16"}, 6),
        ({"OMP_NUM_THREADS": "4,2"}, 4),
        ({"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "3"}, 3),
        ({"SLURM_CPUS_PER_TASK": "2", "OMP_NUM_THREADS": "4"}, 2),
        ({"SLURM_CPUS_PER_TASK": "many", "OMP_NUM_THREADS": "0"}, 6),
    ],
)
def test_the_default_follows_the_environment(environment, expected, monkeypatch):
    monkeypatch.setattr(cpus, "granted_cpus", lambda: 6)
    monkeypatch.setattr(os, "environ", environment)
    assert cpus.default_threads() == expected


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("", {}, 12),
        ("0::/", {"cpu.max": "max 100000"}, 12),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/a/b", {"a/b/cpu.max": "800000 100000", "a/cpu.max": "350000 100000"}, 3),
        ("0::/hidden", {"cpu.max": "4000000 100000"}, 12),
        ("3:cpu,io:/a", {"cpu,io/cpu.cfs_quota_us": "20", "cpu,io/cpu.cfs_period_us": "10"}, 2),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "10"}, 12),
    ],
)
def test_the_mask_and_quotas_bound_the_cpus(groups, files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(12)), raising=False)
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpus.granted_cpus(tmp_path) == expected
