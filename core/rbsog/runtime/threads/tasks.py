"""Kernels that any thread can call. A job is a record of words: a C function, and its arguments."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from rbsog.runtime.compiler import inline, kernel, method
from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.threads.machine import WORD, peek
from rbsog.runtime.vector.kind import intrinsic

Arguments = ParamSpec("Arguments")

_ENTRY, _ARGUMENTS = 0, 2  # the words of a record
_WORDS = 320
_CALL = ir.FunctionType(WORD, [WORD] * 3)  # of the arguments' address and the chunk; 1 if it raised


class Chunk(NamedTuple):
    """Which part of a stage's work a task is to do: part `number` of `total`."""

    number: int
    total: int

    @method
    def of(self, items: int) -> tuple[int, int]:
        """This chunk's start and stop, when so many items are divided evenly."""
        return items * self.number // self.total, items * (self.number + 1) // self.total


class Job:
    """A task with its arguments, which it keeps alive. It may be run again and again.

    From C, with `words` at its `address`: ``((int64 (*)(int64 *, int64, int64))
    words[0])(words + 2, chunk, chunks)``, which returns 1 if the task raised.
    """

    __slots__ = ("address", "arguments", "clock", "condition", "name", "record")

    def __init__(self, name: str, bind: Callable[..., int], *arguments: Any) -> None:
        self.name, self.arguments, self.record = name, arguments, np.empty(_WORDS, np.int64)
        self.address = bind(self.record, *arguments)
        self.condition = self.clock = 0  # addresses of words, if there are any

    def when(self, flag: Array | None) -> "Job":
        """Skip the job while this word, an int64 array of one element, is zero. None is never."""
        self.condition = 0 if flag is None else address_of(flag)
        return self.keeping(flag)

    def keeping(self, arrays: Any) -> "Job":
        """Also keep alive the arrays that the job knows by their addresses alone."""
        self.arguments = *self.arguments, arrays
        return self


def task(function: Callable[Concatenate[Chunk, Arguments], None]) -> Callable[Arguments, Job]:
    """Compile ``function(chunk, *arguments)``. Calling the result binds the arguments as a job."""
    body = inline(function)

    def bind(record: Array, *arguments: Any) -> int:
        return _fill(record, body, arguments)

    bind.__qualname__ = f"{function.__module__}.{function.__qualname__}"  # which names the symbol
    return functools.partial(Job, function.__name__, kernel(bind, cached_as=function))


@inline
def call(job: int, number: int, total: int) -> int:
    """Do one chunk of the job at this address. Return 1 if it raised, and otherwise 0."""
    return _enter(peek(job + 8 * _ENTRY), job + 8 * _ARGUMENTS, number, total)


@intrinsic
def _fill(typer: Any, record: Any, body: Any, arguments: Any) -> Any:
    """Write the record of ``body(chunk, *arguments)``, and return its address."""
    chunk = types.NamedUniTuple(types.int64, 2, Chunk)
    called = body.get_call_type(typer, (chunk, *arguments), {})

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
