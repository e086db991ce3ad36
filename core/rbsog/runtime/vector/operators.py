"""Python's operators on vectors. Importing this module defines them."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import lower_builtin, type_callable

from rbsog.runtime.vector.kind import VectorType
from rbsog.runtime.vector.pieces import FUSE, by_register, spread


def _define_operator(operation: Any, emit: Callable[..., Any], gives_mask: bool = False) -> None:
    def widest(kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, VectorType)), None)

    @type_callable(operation)
    def infer(context: Any) -> Any:
        def result(a: Any, b: Any) -> Any:
            vector = widest((a, b))
            if vector and all(x == vector or isinstance(x, types.Number) for x in (a, b)):
                return vector.mask if gives_mask else vector
            return None

        return result

    @lower_builtin(operation, VectorType, VectorType)
    @lower_builtin(operation, VectorType, types.Number)
    @lower_builtin(operation, types.Number, VectorType)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = widest(signature.args)
        values = spread(context, builder, signature, values, vector)
        if gives_mask:
            return by_register(builder, functools.partial(emit, builder), vector.bits, *values)
        return emit(builder, *values)


for _operation in (operator.add, operator.iadd):
    _define_operator(_operation, lambda builder, a, b: builder.fadd(a, b, flags=FUSE))
for _operation in (operator.sub, operator.isub):
    _define_operator(_operation, lambda builder, a, b: builder.fsub(a, b, flags=FUSE))
_define_operator(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=FUSE))
_define_operator(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define_operator(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), True)
_define_operator(operator.and_, lambda builder, a, b: builder.and_(a, b), True)
