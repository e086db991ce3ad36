"""Functions that OpenMM's C++ calls, and the signals that arrive while they run.

Python runs a signal's handler in whatever Python code comes next. With PME that is the user's, once
OpenMM has returned. With a PythonForce it is the force, and OpenMM then abandons the step and turns
the KeyboardInterrupt or SystemExit into an empty OpenMMException.

No `try` can help, since a waiting handler runs before a function's first statement. So each handler
is wrapped: inside an entry point it only notes the signal, which is raised again on the way out.
"""

import _signal  # type: ignore[import-not-found,unused-ignore]
import _thread
import contextlib
import functools
import signal
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# Those that end a run or ask for a checkpoint, so that their handlers raise
_NAMES = "INT", "BREAK", "TERM", "HUP", "QUIT", "ALRM", "VTALRM", "XCPU", "USR1", "USR2"
_SIGNALS = tuple(int(getattr(signal, f"SIG{n}")) for n in _NAMES if hasattr(signal, f"SIG{n}"))
_handlers: list[Any] = []  # as they were last left
_held: list[Any] = []  # signal numbers


def entry_point(function: Function) -> Function:
    """Keep signal handlers out of `function`. They run when OpenMM has returned."""

    @functools.wraps(function)
    def entered(*arguments: Any) -> Any:
        if threading.get_ident() != threading.main_thread().ident:  # no other runs handlers
            return function(*arguments)
        # `signal.getsignal` makes enums, and is too slow for every step.
        if list(map(_signal.getsignal, _SIGNALS)) != _handlers:
            _wrap_handlers()
        # After an error the signals wait for the next call: OpenMM crashes if a handler raises
        # while it reads the message.
        result = function(*arguments)
        if _held:
            # Python looks for signals after a call or a jump back, so none may follow these.
            _ = [*map(_thread.interrupt_main, _held)]
            del _held[:]
        return result

    return cast(Function, entered)


def openmm_caller() -> FrameType | None:
    """The frame of OpenMM's method, such as `step`, that called the running entry point, if any."""
    entry = _entry_frame(sys._getframe())
    caller = entry.f_back if entry else None
    return caller if caller and caller.f_globals.get("__name__") == "openmm.openmm" else None


@dataclass(frozen=True)
class _PatientHandler:
    handler: Callable[[int, FrameType | None], Any]

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if _entry_frame(frame) is None:
            self.handler(number, frame)
        elif number not in _held:
            _held.append(number)


def _wrap_handlers() -> None:
    for number in _SIGNALS:
        handler = signal.getsignal(number)
        if callable(handler) and not isinstance(handler, _PatientHandler):
            with contextlib.suppress(ValueError):  # an embedded interpreter that gets no signals
                signal.signal(number, _PatientHandler(handler))
    _handlers[:] = map(_signal.getsignal, _SIGNALS)


def _entry_frame(frame: FrameType | None) -> FrameType | None:
    while frame and frame.f_code is not _ENTERED:
        frame = frame.f_back
    return frame


_ENTERED = entry_point(lambda: None).__code__  # all entry points share it
