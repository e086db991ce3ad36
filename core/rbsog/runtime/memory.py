"""Aligned scratch arrays that outlive a step, so that steps do not fault in fresh pages."""

import collections
import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

_CACHE_LINE = 64


def address_of(array: Array) -> int:
    """Where the array's first element lies in memory."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))  # several times as quick
    except (TypeError, ValueError, BufferError):  # it is read-only, strided or empty
        return array.__array_interface__["data"][0]


class Buffer:
    """Memory for one array at a time. It grows and never shrinks."""

    def __init__(self) -> None:
        self._raw = np.empty(0, np.uint8)

    def array(self, dtype: DTypeLike, *shape: int) -> Array:
        """An uninitialised, cache-aligned array, which reuses the memory of the previous one."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if self._raw.size < max(size, 1):
            raw = np.empty(size + size // 8 + _CACHE_LINE, np.uint8)
            self._raw = raw[-raw.ctypes.data % _CACHE_LINE :]
        return np.ndarray(shape, dtype, self._raw.data)

    def room(self, dtype: DTypeLike) -> int:
        """How many elements of this type fit without growing."""
        return self._raw.size // np.dtype(dtype).itemsize


class Workspace:
    """A set of `Buffer`s, each made on the first use of its name."""

    def __init__(self) -> None:
        self._buffers: dict[str, Buffer] = collections.defaultdict(Buffer)
        self.contents: dict[str, Any] = {}  # by name: any other thing that is worth keeping

    def array(self, name: str, dtype: DTypeLike, *shape: int) -> Array:
        """An uninitialised array, which reuses the memory of the previous one of this name."""
        return self._buffers[name].array(dtype, *shape)
