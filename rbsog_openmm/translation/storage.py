"""The format in which a serialised System holds the force: builtin types only, and a version.

Every released version must stay readable. To change `ForceModel`, raise VERSION, add a step to
`_UPGRADES`, and keep a sample of each format in tests/data. A new shared keyword needs no new version:
a force that was stored without it gets its default.
"""

import sys
import zlib
from typing import Any

import numpy as np

from rbsog_openmm.translation.model import ElectrodeModel, ForceModel, Origin

VERSION = 4


def encode(model: ForceModel) -> dict[str, Any]:
    """The model in the present format."""
    nested = {
        "customs": {n: zlib.compress(xml.encode(), 1) for n, xml in model.customs.items()},
        "electrodes": model.electrodes and model.electrodes._asdict(),
        "origin": model.origin and vars(model.origin),
    }
    return {"version": VERSION, "model": _pack(vars(model) | nested)}


def decode(stored: dict[str, Any]) -> ForceModel:
    """The model that was stored in any format up to the present one."""
    if (version := stored["version"]) > VERSION:
        raise ValueError(f"it has format {version}, and this release reads up to {VERSION}")
    fields = _unpack(stored["model"])
    for last, upgrade in _UPGRADES.items():
        if version <= last:
            upgrade(fields)
    fields["customs"] = {n: zlib.decompress(xml).decode() for n, xml in fields["customs"].items()}
    for name, kind in (("electrodes", ElectrodeModel), ("origin", Origin)):
        fields[name] = kind(**fields[name]) if fields.get(name) else None
    return ForceModel(**fields)


def _upgrade_2(fields: dict[str, Any]) -> None:
    """Format 2 held samples of the custom forces' curves beside their XML. Format 1 had neither."""
    pairs, fields["customs"] = fields.pop("pairs", None), {}
    if pairs and (fields["settings"]["part"] != "far" or pairs["dispersion"]):
        fields["customs"] = dict(enumerate(pairs["sources"]))
        fields["custom_dispersion"] = pairs["dispersion"]


def _upgrade_3(fields: dict[str, Any]) -> None:
    """Format 3 had no electrodes, and its tolerance never followed the NonbondedForce's."""
    fields["terms"] = "custom" if fields.pop("pairs_only", False) else "all"
    if origin := fields.get("origin"):
        origin["given"] = ["cutoff"] * origin.pop("own_cutoff") + ["tolerance"]
        origin["mirror"], origin["has_electrodes"] = origin.pop("kept"), False
        fields["terms"] = "coulomb" if origin["mirror"] else "all"


_UPGRADES = {2: _upgrade_2, 3: _upgrade_3}  # by the last format that needs each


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
