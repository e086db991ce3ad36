"""The keywords that the engine and both adapters share, checked in one place."""

import difflib
import math
import numbers
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

CHOICES = {
    "sampler": ("stratified", "metropolis"),
    "boundary": ("tinfoil", "spherical", "slab"),
    "precision": ("auto", "single", "double"),
    "near_kernel": ("polynomial", "table"),
    "far_sum": ("auto", "direct", "nufft"),
    "part": ("both", "near", "far"),
}
TABLE_KEYS = ("terms", "core_radius", "exponent_bits", "mantissa_bits")
SINGLE_PRECISION_LIMIT = 1e-5  # rounding in float32 leaves errors of about a tenth of this
MAX_BATCH = 10**7


@dataclass(frozen=True)
class Settings:
    """Plain, checked values. docs/reference.md says what each one means."""

    P: int | str = "auto"
    noise: float = 0.01
    tolerance: float = 1e-4
    cutoff: float = 10.0
    seed: int = 0
    sampler: str = "stratified"
    boundary: str = "tinfoil"
    slab_axis: int = 2
    precision: str = "auto"
    near_kernel: str = "polynomial"
    table: Mapping[str, float] | None = None
    far_sum: str = "auto"
    part: str = "both"
    threads: int | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any], also: Iterable[str] = ()) -> "Settings":
        """Check a user's keywords. `also` names the caller's own, to suggest after a typo."""
        check_keywords(keywords, [*SETTING_NAMES, *also])
        given: dict[str, Any] = (
            {name: getattr(cls, name) for name in SETTING_NAMES} | {"seed": None} | {**keywords}
        )
        for name, choices in CHOICES.items():
            check_choice(name, given[name], choices)
        if not (isinstance(given["P"], str) and given["P"] in ("auto", "all")):
            given["P"] = _integer("P", given["P"], 1, MAX_BATCH, ', or "auto" or "all"')
        for name in ("noise", "tolerance", "cutoff"):
            given[name] = positive(name, given[name])
        if not 1e-10 <= given["tolerance"] <= 1e-2:
            raise ValueError(
                f"tolerance={given['tolerance']:g} is out of reach: choose one from 1e-10 to 1e-2"
            )
        if given["precision"] == "single" and given["tolerance"] < SINGLE_PRECISION_LIMIT:
            raise ValueError(
                f"single precision cannot reach tolerance={given['tolerance']:g}: its limit is "
                f'{SINGLE_PRECISION_LIMIT:g}. Use precision="auto" or "double".'
            )
        seed = secrets.randbits(63) if given["seed"] is None else given["seed"]
        given["seed"] = _integer("seed", seed, 0, 2**128)
        given["slab_axis"] = _integer("slab_axis", given["slab_axis"], 0, 2)
        if given["threads"] is not None:
            given["threads"] = _integer("threads", given["threads"], 1, 1024)
        if given["table"] is not None:
            given["table"] = _table(given["table"], given["near_kernel"], given["cutoff"])
        return cls(**given)


SETTING_NAMES = tuple(field.name for field in fields(Settings))


def check_keywords(given: Iterable[str], known: Iterable[str], what: str = "keyword") -> None:
    """Refuse a name that is not known, and suggest the nearest that is."""
    by_lower_case = {name.lower(): name for name in known}
    for name in given:
        if name not in by_lower_case.values():
            close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
            hint = f"Did you mean {by_lower_case[close[0]]!r}? " if close else ""
            raise TypeError(
                f"unknown {what} {name!r}. {hint}Choose from {', '.join(by_lower_case.values())}."
            )


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def boolean(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return float(value)


def _integer(name: str, value: Any, least: int, most: int, otherwise: str = "") -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= int(value) <= most:
        raise ValueError(
            f"{name} must be an integer from {least} to {most:.8g}{otherwise}, not {value!r}"
        )
    return int(value)


def _table(options: Any, near_kernel: str, cutoff: float) -> dict[str, float]:
    if near_kernel != "table":
        raise ValueError('the table options would be ignored: add near_kernel="table"')
    if not isinstance(options, Mapping):
        raise TypeError(f"table must be a dict with any of {', '.join(TABLE_KEYS)}")
    check_keywords(options, TABLE_KEYS, "table option")
    most = {"terms": 16, "exponent_bits": 4, "mantissa_bits": 19}
    checked = {
        name: _integer(name, value, 2, most[name]) if name in most else positive(name, value)
        for name, value in options.items()
    }
    if checked.get("core_radius", 0) >= cutoff:
        raise ValueError(f"core_radius must be less than the cutoff, {cutoff:g} A")
    return checked
