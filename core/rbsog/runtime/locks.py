"""Locks that nobody can be left waiting for: not after a fork, and not after a job is killed."""

import contextlib
import os
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_PATIENCE = 60.0  # seconds: several times what the largest kernel takes to compile


def hold_during_forks(lock: Any) -> None:
    """Have a fork wait for this reentrant lock, so that the child finds it free and consistent.

    A fork takes the locks in the reverse of the order in which they were registered.
    """
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


def lock_across_forks() -> Any:
    """A new reentrant lock that forks wait for, for as long as it lives."""
    _objects.start()
    with _objects.guard:
        _objects.locks.add(lock := threading.RLock())
    return lock


class _ObjectLocks:
    """All locks of `lock_across_forks` behind one fork hook, since hooks cannot be removed."""

    def __init__(self) -> None:
        self.locks: weakref.WeakSet[Any] = weakref.WeakSet()
        self.guard, self._started = threading.RLock(), False
        self._held: dict[int, list[Any]] = {}  # by each thread that is forking

    def start(self) -> None:
        """Register the fork hook, when the first lock is made.

        That is after the compiler's lock is registered, which the holder of one of these may need.
        """
        with self.guard:
            if not self._started:
                hold_during_forks(self)
            self._started = True

    def acquire(self) -> None:
        with self.guard:
            held = sorted(self.locks, key=id)
        for lock in [*held, self.guard]:
            lock.acquire()
        self._held[threading.get_ident()] = [*held, self.guard]

    def release(self) -> None:
        for lock in self._held.pop(threading.get_ident(), []):
            lock.release()


_objects = _ObjectLocks()


@contextlib.contextmanager
def taking_turns(path: Path) -> Iterator[None]:
    """Hold a lock on the file `path`, so that several processes do not do the same work.

    The operating system drops the lock with its process, unlike a marker file. Where the disk has
    no such locks, or the holder seems to be suspended, the block is entered anyway. So it must
    publish its result atomically.
    """
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):
            file = held.enter_context(path.open("ab"))
            held.callback(_remove, path)
            _wait_for(file.fileno())
        yield


def _wait_for(descriptor: int) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.02)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
