"""The vector instruction set that Numba compiles for.

It follows Numba's own view of the CPU, so ``NUMBA_CPU_NAME`` and ``NUMBA_CPU_FEATURES`` narrow it.
"""

import os
import platform

import numpy as np
from numba.core import codegen, config
from numpy.typing import DTypeLike


def _detect() -> tuple[str, int]:
    """The instruction set's name, and the bytes in one of its vector registers."""
    chosen = config.CPU_FEATURES
    features = set((codegen.get_host_cpu_features() if chosen is None else chosen).split(","))
    if "+avx512f" in features:
        return "AVX-512", 64
    if {"+avx2", "+fma"} <= features:
        return "AVX2", 32
    if platform.machine().lower() in ("aarch64", "arm64"):
        return "NEON", 16
    return "generic", 16


INSTRUCTION_SET, VECTOR_BYTES = _detect()
if width := os.environ.get("RBSOG_TEST_VECTOR_BYTES"):  # to test a wide layout on a narrow CPU
    INSTRUCTION_SET, VECTOR_BYTES = "generic", int(width)
REGISTERS = 32 if INSTRUCTION_SET in ("AVX-512", "NEON") else 16


def lane_count(dtype: DTypeLike) -> int:
    """How many numbers of this type fill one register."""
    return VECTOR_BYTES // np.dtype(dtype).itemsize
