"""The vector type, as Numba sees it."""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import models, register_model

Vector: TypeAlias = Any  # exists only inside compiled code
intrinsic: Callable[[Any], Callable[..., Any]] = numba_intrinsic


class VectorType(types.Type):
    """Numba's type for a SIMD vector of `count` lanes of `dtype`.

    A mask has boolean lanes, and `bits` is then the size of the lanes that it selects.
    """

    def __init__(self, dtype: Any, count: int, bits: int | None = None) -> None:
        self.dtype, self.count, self.bits = dtype, count, bits or dtype.bitwidth
        super().__init__(f"Vector({dtype}x{count}, {self.bits})")

    @property
    def mask(self) -> "VectorType":
        return VectorType(types.boolean, self.count, self.bits)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to hold a `VectorType` as an LLVM vector."""

    def __init__(self, manager: Any, vector: VectorType) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.count))
