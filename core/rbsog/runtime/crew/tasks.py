"""Kernels that any thread can call. A job is a record of words: a C function, and its arguments."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from rbsog.runtime.compiler import inline, kernel, method
from rbsog.runtime.crew.machine import WORD, exchange, nanoseconds, peek
from rbsog.runtime.memory import Array
from rbsog.runtime.vector.kind import intrinsic

Arguments = ParamSpec("Arguments")

# The words of a record. The time that its first share last took has a cache line of its own.
_ENTRY, _NEXT, NANOSECONDS, _ARGUMENTS = 0, 1, 8, 16
_WORDS = 320
_CALL = ir.FunctionType(WORD, [WORD] * 3)  # of the arguments' address and the share; 1 if it raised


class Share(NamedTuple):
    number: int
    total: int

    @method
    def of(self, items: int) -> tuple[int, int]:
        """The start and stop of this equal share of so many items."""
        return items * self.number // self.total, items * (self.number + 1) // self.total


class Job:
    """It keeps its arguments alive, and may be run again and again."""

    __slots__ = ("address", "arguments", "name", "words")

    def __init__(self, name: str, bind: Callable[..., int], *arguments: Any) -> None:
        self.name, self.arguments, record = name, arguments, np.empty(_WORDS, np.int64)
        self.address, self.words = bind(record, *arguments), record.data


class Kept(Generic[Arguments]):
    """A task that is called at every step. It gives its last job again for the same objects."""

    def __init__(self, task: Callable[Arguments, Job]) -> None:
        self._task = task
        self._job: Job | None = None

    def __call__(self, *arguments: Arguments.args, **unused: Arguments.kwargs) -> Job:
        if self._job is None or not all(map(operator.is_, arguments, self._job.arguments)):
            self._job = self._task(*arguments, **unused)
        return self._job


def task(function: Callable[Concatenate[Share, Arguments], None]) -> Callable[Arguments, Job]:
    """Compile ``function(share, *arguments)``. Calling the result with the arguments gives a job."""
    body = inline(function)

    def bind(record: Array, *arguments: Any) -> int:
        return _fill(record, body, arguments)

    bind.__qualname__ = f"{function.__module__}.{function.__qualname__}"  # which names the symbol
    return functools.partial(Job, function.__name__, kernel(bind, cached_as=function))


def link(jobs: Sequence[Job]) -> int:
    """Chain the jobs, and return the address of the first."""
    following = 0
    for job in reversed(jobs):
        job.words[_NEXT], following = following, job.address
    return following


@inline
def do_share(job: int, number: int, total: int) -> int:
    """Of each job of a chain. Return the address of the one that raised, or 0."""
    now = 0 if number else nanoseconds()
    while job:
        if _enter(peek(job + 8 * _ENTRY), job + 8 * _ARGUMENTS, number, total):
            return job
        if not number:
            before, now = now, nanoseconds()
            exchange(job + 8 * NANOSECONDS, now - before)
        job = peek(job + 8 * _NEXT)
    return 0


@intrinsic
def _fill(typer: Any, record: Any, body: Any, arguments: Any) -> Any:
    """Write the record of ``body(share, *arguments)``, and return its address."""
    share = types.NamedUniTuple(types.int64, 2, Share)
    called = body.get_call_type(typer, (share, *arguments), {})

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compiled, stored = body.dispatcher.overloads[called.args], values[2].type
        if context.get_abi_sizeof(stored) > 8 * (_WORDS - _ARGUMENTS):
            raise TypeError(f"the arguments of {compiled.fndesc.qualname} do not fit in a record")
        context.add_linking_libs([compiled.library])
        entry = ir.Function(builder.module, _CALL, f"{builder.function.name}.entry")
        entry.linkage, inner = "internal", ir.IRBuilder(entry.append_basic_block())
        given = inner.load(inner.inttoptr(entry.args[0], stored.as_pointer()), align=8)
        passed = [cgutils.pack_array(inner, entry.args[1:]), *cgutils.unpack_tuple(inner, given)]
        status, _ = context.call_internal_no_propagate(inner, compiled.fndesc, called, passed)
        inner.ret(inner.zext(status.is_error, WORD))

        words = context.make_array(record)(context, builder, values[0]).data
        builder.store(builder.ptrtoint(entry, WORD), builder.gep(words, [WORD(_ENTRY)]))
        place = builder.bitcast(builder.gep(words, [WORD(_ARGUMENTS)]), stored.as_pointer())
        builder.store(values[2], place, align=8)
        return builder.ptrtoint(words, WORD)

    return types.int64(record, body, arguments), emit


@intrinsic
def _enter(typer: Any, entry: Any, arguments: Any, number: Any, total: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.call(builder.inttoptr(values[0], _CALL.as_pointer()), values[1:])

    return types.int64(*[types.int64] * 4), emit
