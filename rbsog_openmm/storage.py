"""The format in which a serialised System holds the force: builtin types only, and a version.

Every released version must stay readable. To change `Model`, raise VERSION, add a step to `decode`
that upgrades the last format, and keep a sample of each in tests/data. A new shared keyword needs
no new version: a force that was stored without it gets its default.
"""

import dataclasses
import zlib
from typing import Any

import numpy as np

from rbsog_openmm.custom.pairs import CustomPairs
from rbsog_openmm.model import Model

VERSION = 2
_NEW_IN_2: dict[str, Any] = {"dispersion": False, "pairs": None, "pairs_only": False, "notes": []}


def encode(model: Model) -> dict[str, Any]:
    fields = dict(vars(model))
    if model.pairs:
        fields["pairs"] = dataclasses.asdict(model.pairs)
        fields["pairs"]["sources"] = [zlib.compress(xml.encode(), 1) for xml in model.pairs.sources]
    return {"version": VERSION, "model": _pack(fields)}


def decode(stored: dict[str, Any]) -> Model:
    if stored["version"] > VERSION:
        raise ValueError(
            f"it has format {stored['version']}, and this release reads up to {VERSION}"
        )
    fields = _unpack(stored["model"])
    if stored["version"] == 1:
        fields |= _NEW_IN_2
    if pairs := fields["pairs"]:
        pairs["sources"] = [zlib.decompress(xml).decode() for xml in pairs["sources"]]
        fields["pairs"] = CustomPairs(**pairs)
    return Model(**fields)


def _pack(value: Any) -> Any:
    """An array becomes the tuple (little-endian dtype, shape, deflated bytes)."""
    if isinstance(value, np.ndarray):
        dtype = "<i8" if value.dtype.kind == "i" else "<f8"
        return dtype, list(value.shape), zlib.compress(value.astype(dtype).tobytes(), 1)
    return {key: _pack(item) for key, item in value.items()} if isinstance(value, dict) else value


def _unpack(value: Any) -> Any:
    if isinstance(value, tuple):
        dtype, shape, data = value
        return np.frombuffer(zlib.decompress(data), dtype).reshape(shape).copy()
    return {key: _unpack(item) for key, item in value.items()} if isinstance(value, dict) else value
