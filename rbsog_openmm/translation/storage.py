"""The format in which a serialised System holds the force: builtin types only, and a version.

Every released version must stay readable. To change `Model`, raise VERSION, add a step to `decode`
that upgrades the last format, and keep a sample of each in tests/data. A new shared keyword needs
no new version: a force that was stored without it gets its default.
"""

import sys
import zlib
from typing import Any

import numpy as np

from rbsog_openmm.translation.model import Model, Origin

VERSION = 3


def encode(model: Model) -> dict[str, Any]:
    customs = {n: zlib.compress(xml.encode(), 1) for n, xml in model.customs.items()}
    origin = model.origin and vars(model.origin)
    return {
        "version": VERSION,
        "model": _pack(vars(model) | {"customs": customs, "origin": origin}),
    }


def decode(stored: dict[str, Any]) -> Model:
    if stored["version"] > VERSION:
        raise ValueError(
            f"it has format {stored['version']}, and this release reads up to {VERSION}"
        )
    fields = _unpack(stored["model"])
    pairs = fields.pop("pairs", None)  # format 2 held samples of the curves beside their forces
    if pairs and (fields["settings"]["part"] != "far" or pairs["dispersion"]):
        fields |= {
            "customs": dict(enumerate(pairs["sources"])),
            "custom_dispersion": pairs["dispersion"],
        }
    fields["customs"] = {
        n: zlib.decompress(xml).decode() for n, xml in fields.get("customs", {}).items()
    }
    if fields.get("origin"):
        fields["origin"] = Origin(**fields["origin"])
    return Model(**fields)


def _pack(value: Any) -> Any:
    """An array becomes the tuple (little-endian dtype, shape, deflated bytes).

    Pickle notes which objects are one and the same. So that equal forces give equal bytes, equal
    strings are made one object, and all containers are new.
    """
    if isinstance(value, np.ndarray):
        dtype = sys.intern("<i8" if value.dtype.kind == "i" else "<f8")
        return dtype, list(value.shape), zlib.compress(value.astype(dtype).tobytes(), 1)
    if isinstance(value, dict):
        return {_pack(key): _pack(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_pack(item) for item in value]
    return sys.intern(str(value)) if isinstance(value, str) else value


def _unpack(value: Any) -> Any:
    if isinstance(value, tuple):
        dtype, shape, data = value
        return np.frombuffer(zlib.decompress(data), dtype).reshape(shape).copy()
    if isinstance(value, dict):
        return {key: _unpack(item) for key, item in value.items()}
    return [_unpack(item) for item in value] if isinstance(value, list) else value
