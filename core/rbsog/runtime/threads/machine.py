"""What compiled code needs to work with other threads: atomic words, raw calls, pausing."""

import ctypes
import platform
import sys
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils

from rbsog.runtime.vector.kind import intrinsic

WORD = ir.IntType(64)
_INT = ir.IntType(32)
_PAUSES = {  # the hint that a thread is spinning, and its arguments
    "x86_64": ("llvm.x86.sse2.pause", ()),
    "amd64": ("llvm.x86.sse2.pause", ()),
    "aarch64": ("llvm.aarch64.hint", (_INT(1),)),
    "arm64": ("llvm.aarch64.hint", (_INT(1),)),
}
_CLOCK_FILLS_A_WORD = sys.version_info >= (3, 13)


def _external(library: Any, name: str, alias: str, signature: Any) -> Any:
    """A C function that needs no GIL. Cached code finds it by its alias."""
    address = ctypes.cast(getattr(library, name), ctypes.c_void_p).value
    llvmlite.binding.add_symbol(f"rbsog_{alias}", address)
    return types.ExternalFunction(f"rbsog_{alias}", signature)


_PYTHON = ctypes.pythonapi
# Python's plain locks are a semaphore that every platform has.
acquire = _external(_PYTHON, "PyThread_acquire_lock", "acquire", types.intc(types.intp, types.intc))
release = _external(_PYTHON, "PyThread_release_lock", "release", types.void(types.intp))
if sys.platform == "win32":
    give_way = _external(ctypes.windll.kernel32, "SwitchToThread", "give_way", types.intc())
else:
    give_way = _external(ctypes.CDLL(None), "sched_yield", "give_way", types.intc())
_CLOCK = "PyTime_PerfCounterRaw" if _CLOCK_FILLS_A_WORD else "_PyTime_GetPerfCounter"
_external(_PYTHON, _CLOCK, "clock", types.int64())


def new_lock() -> int:
    """Allocate a lock that starts out held and is never freed. Return its address."""
    lock = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", _PYTHON))()
    if not lock:
        raise MemoryError("the system has no lock to spare")
    _PYTHON.PyThread_acquire_lock(ctypes.c_void_p(lock), 1)
    return lock


def word_at(builder: Any, address: Any) -> Any:
    """Cast an integer address to a pointer to a 64-bit word, in LLVM IR."""
    return builder.inttoptr(address, WORD.as_pointer())


def _on_word(emit: Callable[..., Any], operands: int) -> Callable[..., Any]:
    """Make an intrinsic of an atomic operation, which takes an address and so many `operands`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, word_at(builder, values[0]), *values[1:])

    word = types.int64
    forms: list[Callable[..., Any]] = [
        lambda typer, address: (word(word), lower),
        lambda typer, address, a: (word(word, word), lower),
        lambda typer, address, a, b: (word(word, word, word), lower),
    ]
    return intrinsic(forms[operands])


# Each takes the address of a word, and returns what it held.
peek = _on_word(lambda builder, word: builder.load_atomic(word, "acquire", 8), 0)
exchange = _on_word(lambda builder, word, new: builder.atomic_rmw("xchg", word, new, "acq_rel"), 1)
add = _on_word(lambda builder, word, more: builder.atomic_rmw("add", word, more, "acq_rel"), 1)
exchange_if = _on_word(
    lambda builder, word, old, new: builder.extract_value(
        builder.cmpxchg(word, old, new, "acq_rel", "acquire"), 0
    ),
    2,
)


@intrinsic
def pause(typer: Any) -> Any:
    """Tell the CPU that this thread is spinning."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if hint := _PAUSES.get(platform.machine().lower()):
            _call(builder, hint[0], ir.VoidType(), *hint[1])

    return types.none(), emit


@intrinsic
def nanoseconds(typer: Any) -> Any:
    """Read the clock of `time.perf_counter`, in nanoseconds, without the GIL."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _CLOCK_FILLS_A_WORD:
            return _call(builder, "rbsog_clock", WORD)
        _call(builder, "rbsog_clock", _INT, now := cgutils.alloca_once(builder, WORD))
        return builder.load(now)

    return types.int64(), emit


@intrinsic
def call_c(typer: Any, function: Any, arguments: Any) -> Any:
    """Call the C function at an address, and return its int.

    The `arguments` are a tuple of integers and addresses: each fills a register or a word of the
    stack, whatever its C type.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, values[1]), arguments, strict=True)
        words = [context.cast(builder, value, kind, types.int64) for value, kind in given]
        kind = ir.FunctionType(_INT, [WORD] * len(words))
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), words)

    return types.int32(types.int64, arguments), emit


@intrinsic
def array_at(typer: Any, address: Any, shape: Any, like: Any) -> Any:
    """A contiguous array of this `shape` at a raw `address`, with the dtype of the array `like`."""
    result = types.Array(like.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(result)(context, builder)
        element = context.get_data_type(like.dtype)
        given = zip(cgutils.unpack_tuple(builder, values[1]), shape, strict=True)
        sizes = [context.cast(builder, value, kind, types.intp) for value, kind in given]
        strides = [WORD(context.get_abi_sizeof(element))]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        data = builder.inttoptr(values[0], array.data.type)
        context.populate_array(
            array, data=data, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return result(types.int64, shape, like), emit


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)
