"""How many CPUs this process has been given, and how many threads it should use."""

import contextlib
import ctypes
import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

_ATOMS_PER_THREAD = 600  # a smaller chunk is done before a thread has woken up
_LINUX = ctypes.PyDLL(None) if sys.platform == "linux" else None
_BINDING = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")


def default_threads() -> int:
    """The default thread count: our CPUs, or fewer if the scheduler or the user asks for fewer."""
    asked = _count_in("NUMBA_NUM_THREADS") or _count_in("OMP_NUM_THREADS")
    return min(filter(None, (granted_cpus(), _count_in("SLURM_CPUS_PER_TASK"), asked)))


def useful_threads(threads: int, atoms: int) -> int:
    """How many of `threads` so many atoms can keep busy."""
    return max(1, min(threads, atoms // _ATOMS_PER_THREAD))


def granted_cpus(root: Path = Path("/")) -> int:
    """The number of CPUs that the affinity mask and any cgroup quota allow this process."""
    cpus = len(_open_cpus()) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.floor(min(cpus or 1, *_quotas(root), math.inf)))


def present_cpu() -> int:
    """The CPU that this thread is running on, or -1 where the system does not say."""
    return _LINUX.sched_getcpu() if _LINUX else -1


def keep_off(cpu: int, thread: int) -> None:
    """Let the `thread` with this native id run on any of our CPUs except `cpu`."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # it would have nowhere to go
            os.sched_setaffinity(thread, _open_cpus() - {cpu})


def unbind(thread: int | None) -> None:
    """Let a new thread run on any of our CPUs, even if OpenMP has bound the one that started it."""
    if thread:
        keep_off(-1, thread)


def _open_cpus() -> frozenset[int]:
    """The affinity mask of this thread, as it was before any OpenMP library narrowed it.

    Under OMP_PROC_BIND the host's library binds the calling thread to one of its places, often a
    single CPU. Its places together are what the process was given. A mask that is none of them is
    the user's.
    """
    mask = frozenset(os.sched_getaffinity(0))
    return _places_with(mask) if any(name in os.environ for name in _BINDING) else mask


@functools.cache
def _places_with(mask: frozenset[int]) -> frozenset[int]:
    """The union of all OpenMP places, if `mask` is one of them; otherwise `mask` itself."""
    return mask.union(*(cpus for places in _openmp_places() if mask in places for cpus in places))


def _openmp_places() -> Iterator[list[frozenset[int]]]:
    """Yield the places of each loaded OpenMP library. Wheels bring their own, renamed."""
    with contextlib.suppress(OSError):
        loaded = Path("/proc/self/maps").read_text(errors="replace")
        for path in set(re.findall(r"(?m)/.*/lib[gi]?omp[^/\n]*$", loaded)):
            with contextlib.suppress(OSError, AttributeError):
                library, places = ctypes.CDLL(path), []
                for place in range(library.omp_get_num_places()):
                    cpus = (ctypes.c_int * library.omp_get_place_num_procs(place))()
                    library.omp_get_place_proc_ids(place, cpus)
                    places.append(frozenset(cpus))
                yield places


def _count_in(variable: str) -> int:
    """The count in an environment variable, or 0 if it has none."""
    first = os.environ.get(variable, "").split(",")[0].strip()  # OpenMP takes a list
    return int(first) if first.isdecimal() else 0


def _quotas(root: Path) -> Iterator[float]:
    """Yield the quotas, in CPUs, of our cgroup and of those above it.

    In a container, ours is mounted at the top.
    """
    groups = []
    with contextlib.suppress(OSError, ValueError):
        groups = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in groups):
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        own = Path(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / controllers / up for up in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                quota, period = " ".join((folder / name).read_text() for name in files).split()
                if int(quota) > 0:
                    yield int(quota) / int(period)
