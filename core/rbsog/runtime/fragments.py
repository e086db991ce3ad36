"""Compiling helpers as fragments, which shortens the first start by a quarter.

Numba optimises every function and turns it into machine code, although a helper's is never run: the
kernel that it is inlined into does both again. If Numba renames these steps, it just takes them.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class FragmentCompiler(Compiler):
    """Numba's pipeline for `inline` helpers, which stops at unoptimised LLVM IR."""

    def __init__(self, typing: Any, target: Any, library: Any, *arguments: Any) -> None:
        super().__init__(
            typing, target, library or _Fragment(target.codegen(), "helper"), *arguments
        )


class _Fragment(JITCodeLibrary):
    """A code library that is only ever linked into others, and so makes no machine code."""

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing, in place of the code generator's method that writes into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
