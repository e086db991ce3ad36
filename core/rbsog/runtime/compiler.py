"""The decorators that compile kernels."""

import contextlib
import functools
import gc
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload_method

from rbsog.runtime.cache import cached
from rbsog.runtime.fragments import FragmentCompiler
from rbsog.runtime.locks import hold_during_forks

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime a kernel cannot allocate, and pays for no reference counts.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_HELPER = {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": FragmentCompiler,
}
_methods: set[str] = set()
hold_during_forks(global_compiler_lock)


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it. Python cannot call it."""
    return numba.njit(**_HELPER, **_OPTIONS)(function)


def method(function: Function) -> Function:
    """Compile a method of a NamedTuple into the kernels that call it, as `inline` does.

    A kernel is compiled separately for each class that it is given, so a variant costs nothing at
    run time. Methods of the same name must have the same signature.
    """
    name = function.__name__

    def choose(self: Any, *arguments: Any) -> Any:
        return getattr(self.instance_class, name, None)

    if name not in _methods:
        _methods.add(name)
        vars(choose)["__signature__"] = inspect.signature(function)
        options = {"jit_options": _HELPER | _OPTIONS, "strict": False}
        overload_method(numba.types.BaseNamedTuple, name, **options)(choose)
    return function


def kernel(function: Function, cached_as: Callable[..., Any] | None = None) -> Function:
    """Compile a function for Python to call: on first use, cached on disk, free of the GIL.

    A wrapper is `cached_as` the function that it wraps.
    """
    if numba.config.DISABLE_JIT:
        return _refusing(function)
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    compile_or_load = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        # Numba's lock comes first, so that no thread waits for it while it holds that of a file.
        with global_compiler_lock, cached(dispatcher, cached_as or function), _without_collection():
            return compile_or_load(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would take a tenth of the compiler's time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _refusing(function: Any) -> Any:
    """A stand-in that raises when called, so that the package imports with Numba switched off.

    Documentation and coverage builds import it that way.
    """

    @functools.wraps(function)
    def refuse(*arguments: Any) -> None:
        raise RuntimeError(
            "rbsog's kernels use vector instructions, and cannot run uncompiled: unset "
            "NUMBA_DISABLE_JIT"
        )

    return refuse
