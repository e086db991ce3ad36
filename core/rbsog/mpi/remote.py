"""For hosts that run on rank 0 alone: the other ranks repeat its calls to the engine."""

import atexit
import contextlib
import itertools
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from rbsog.mpi.communicator import MPICommunicator
from rbsog.result import Result
from rbsog.summary import Summary


class Workers:
    """Rank 0's handle on the other ranks, which repeat its calls.

    On those ranks the constructor never returns: it serves rank 0, and then exits the process.
    """

    def __init__(self, comm: Any, make_engine: Callable[..., Any]) -> None:
        self._make_engine = make_engine
        self.comm, self._orders = comm, MPICommunicator(comm).mpi
        self._engines: dict[int, Any] = {}
        self._numbers = itertools.count()
        self._dropped: list[int] = []
        self._lock = threading.Lock()
        if comm.rank != 0:
            while (order := self._orders.bcast(None)) is not None:
                with contextlib.suppress(Exception):  # rank 0 raises it too, and decides
                    self._obey(*order)
            sys.exit(0)
        self._dismissed = False
        atexit.register(self._dismiss)
        # MPI.Finalize() waits for the other ranks. It first deletes the attributes of COMM_SELF.
        key = MPI.Comm.Create_keyval(delete_fn=lambda *_: self._dismiss())
        MPI.COMM_SELF.Set_attr(key, None)

    def engine(self, **keywords: Any) -> "RemoteEngine":
        """Make an engine on all ranks, and return rank 0's proxy of it."""
        number = next(self._numbers)
        self.order(number, "__init__", keywords)
        engine = RemoteEngine(self, number, self._engines[number])
        weakref.finalize(engine, self._dropped.append, number)
        return engine

    def order(self, number: int, method: str, keywords: dict[str, Any]) -> Any:
        """Call a method of the engine `number` on all ranks, and return rank 0's result."""
        with self._lock:
            if self._dismissed:
                raise RuntimeError("the other ranks have exited: call MPI.Finalize() last")
            dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
            self._orders.bcast((number, method, keywords, dropped))
            return self._obey(number, method, keywords, dropped)

    def _dismiss(self) -> None:
        if not self._dismissed:
            self._dismissed = True
            self._orders.bcast(None)

    def _obey(self, number: int, method: str, keywords: dict[str, Any], dropped: list[int]) -> Any:
        for stale in dropped:
            del self._engines[stale]
        if method == "__init__":
            self._engines[number] = self._make_engine(comm=self.comm, **keywords)
            return None
        return getattr(self._engines[number], method)(**keywords)


class RemoteEngine:
    """An `Engine` of all ranks that rank 0 calls alone, by keyword."""

    def __init__(self, workers: Workers, number: int, own: Any) -> None:
        self._workers, self._number, self._own = workers, number, own

    def set_interactions(self, **keywords: Any) -> None:
        self._workers.order(self._number, "set_interactions", keywords)

    def compute(self, **keywords: Any) -> Result:
        return self._workers.order(self._number, "compute", keywords)

    def probe(self, **keywords: Any) -> Any:
        return self._workers.order(self._number, "probe", keywords)

    def summary(self) -> Summary:
        return self._own.summary()
