"""Aligned scratch arrays that outlive a step, so that steps do not fault in fresh pages."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

_CACHE_LINE = 64


class Workspace:
    """Named buffers that grow and never shrink."""

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}

    def array(self, name: str, dtype: DTypeLike, *shape: int) -> Array:
        """An uninitialised array on a cache-line boundary. It overwrites the last of its name."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            raw = np.empty(size + size // 8 + _CACHE_LINE, np.uint8)
            self._buffers[name] = raw[-raw.ctypes.data % _CACHE_LINE :]
        return np.ndarray(shape, dtype, self._buffers[name].data)

    def room(self, name: str, dtype: DTypeLike) -> int:
        """How many elements the buffer of this name holds as it is."""
        return len(self._buffers.get(name, ())) // np.dtype(dtype).itemsize
