"""Importing this lets the scripts here use the benchmarks' water and the tests' reference sums."""

import sys
from pathlib import Path

sys.path += [
    str(Path(__file__).parents[1] / name) for name in ("benchmarks", "examples", "tests/support")
]
