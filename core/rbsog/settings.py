"""The keywords that the engine and the adapters share, declared and checked in one place."""

import functools
import inspect
import math
import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Generic, TypedDict, TypeVar, cast, get_args, get_origin

from rbsog.runtime.checks import check_choice, check_keywords, integer, positive

CHOICES = {
    "sampler": ("stratified", "metropolis"),
    "boundary": ("tinfoil", "spherical", "slab"),
    "precision": ("auto", "single", "double"),
    "near_kernel": ("polynomial", "table"),
    "far_sum": ("auto", "direct", "mesh", "nufft"),  # the last is another name for the mesh
    "part": ("both", "near", "far"),
}
TABLE_KEYS = ("terms", "core_radius", "exponent_bits", "mantissa_bits")
SINGLE_PRECISION_LIMIT = 1e-5  # rounding in float32 leaves errors of about a tenth of this
MAX_BATCH = 10**7

Measure = TypeVar("Measure")  # a length or a force: a float, or a host's quantity with a unit
Function = TypeVar("Function", bound=Callable[..., Any])


class MethodKeywords(TypedDict, Generic[Measure], total=False):
    """The shared keywords that say how to sum, and that no host's own input decides."""

    noise: Measure
    coulomb_cutoff: Measure | None
    batch_cutoff: Measure | str | None
    base: float | None
    seed: int | None
    sampler: str
    slab_axis: int
    precision: str
    near_kernel: str
    table: Mapping[str, Measure] | None
    far_sum: str
    part: str
    threads: int | None


class Keywords(MethodKeywords[Measure], total=False):
    """All shared keywords, as a user gives them. `Settings` has their defaults."""

    P: int | str
    tolerance: float
    cutoff: Measure
    boundary: str


@dataclass(frozen=True)
class Settings:
    """The shared keywords as plain, checked values, in eV and angstrom.

    docs/reference.md says what each one means.
    """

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
    coulomb_cutoff: float | None = None
    batch_cutoff: float | str | None = None
    base: float | None = None

    @property
    def longest_cutoff(self) -> float:
        """How far any pair is summed, in angstrom."""
        return max(self.cutoff, self.coulomb_cutoff or 0.0)

    @staticmethod
    def defaults() -> Mapping[str, Any]:
        """Every shared keyword's default, as a user would pass it: so the seed is None."""
        return DEFAULTS

    @staticmethod
    def finest_tolerance(precision: str | None) -> float:
        """The least tolerance that a `precision` can meet."""
        return SINGLE_PRECISION_LIMIT if precision == "single" else 1e-10

    @classmethod
    def of(cls, keywords: Mapping[str, Any], also: Iterable[str] = ()) -> "Settings":
        """Check a user's keywords. `also` names the caller's own, to suggest after a typo."""
        check_keywords(keywords, [*SETTING_NAMES, *also])
        given = {**DEFAULTS, **keywords}
        for name, choices in CHOICES.items():
            check_choice(name, given[name], choices)
        if not (isinstance(given["P"], str) and given["P"] in ("auto", "all")):
            given["P"] = integer("P", given["P"], 1, MAX_BATCH, ', or "auto" or "all"')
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
        if given["base"] is not None:
            given["base"] = positive("base", given["base"])
            if not 1.2 <= given["base"] <= 2.4:
                raise ValueError(
                    f"base={given['base']:g} is out of reach: choose one from 1.2 to 2.4"
                )
        seed = secrets.randbits(63) if given["seed"] is None else given["seed"]
        given["seed"] = integer("seed", seed, 0, 2**128)
        given["slab_axis"] = integer("slab_axis", given["slab_axis"], 0, 2)
        if given["threads"] is not None:
            given["threads"] = integer("threads", given["threads"], 1, 1024)
        if given["table"] is not None:
            given["table"] = _table(given["table"], given["near_kernel"], given["cutoff"])
        _check_cutoffs(given)
        return cls(**given)


SETTING_NAMES = tuple(field.name for field in fields(Settings))
DEFAULTS: Mapping[str, Any] = asdict(Settings()) | {"seed": None}


def shared_keywords(
    *, without: Iterable[str] = (), **defaults: Any
) -> Callable[[Function], Function]:
    """Spell out a function's ``**keywords: Unpack[Keywords[float]]`` for `help` and `inspect`.

    The function receives each of them, at its default unless it was given, and any unknown ones for
    `Settings.of` to refuse. A host may have other `defaults`, and do `without` some keywords.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function, eval_str=True)
        *own, rest = signature.parameters.values()
        (declared,) = get_args(rest.annotation)
        kinds, (measure,) = get_origin(declared).__annotations__, get_args(declared)
        shared = {
            name: defaults.get(name, default)
            for name, default in DEFAULTS.items()
            if name in kinds and name not in without
        }

        def shown(name: str) -> inspect.Parameter:
            kind = measure if kinds[name] is Measure else kinds[name]
            kind = kind[measure] if getattr(kind, "__parameters__", ()) else kind
            return inspect.Parameter(name, rest.KEYWORD_ONLY, default=shared[name], annotation=kind)

        @functools.wraps(function)
        def completed(*arguments: Any, **keywords: Any) -> Any:
            return function(*arguments, **shared | keywords)

        vars(completed)["__signature__"] = signature.replace(parameters=[*own, *map(shown, shared)])
        return cast(Function, completed)

    return decorate


def _check_cutoffs(given: dict[str, Any]) -> None:
    if given["coulomb_cutoff"] is not None:
        given["coulomb_cutoff"] = positive("coulomb_cutoff", given["coulomb_cutoff"])
        if math.isclose(given["coulomb_cutoff"], given["cutoff"], rel_tol=1e-12):
            given["coulomb_cutoff"] = given["cutoff"]  # so that the two may share a pass
    if isinstance(given["batch_cutoff"], str):
        check_choice("batch_cutoff, if not a length,", given["batch_cutoff"], ("auto",))
    elif given["batch_cutoff"] is not None:
        given["batch_cutoff"] = positive("batch_cutoff", given["batch_cutoff"])
        least = given["coulomb_cutoff"] or given["cutoff"]
        if given["batch_cutoff"] < least * (1 - 1e-12):
            raise ValueError(
                f"batch_cutoff={given['batch_cutoff']:g} A lies within the near field, which reaches "
                f"{least:g} A: lengthen it, or shorten coulomb_cutoff"
            )
        given["batch_cutoff"] = max(given["batch_cutoff"], least)


def _table(options: Any, near_kernel: str, cutoff: float) -> dict[str, float]:
    if near_kernel != "table":
        raise ValueError('the table options would be ignored: add near_kernel="table"')
    if not isinstance(options, Mapping):
        raise TypeError(f"table must be a dict with any of {', '.join(TABLE_KEYS)}")
    check_keywords(options, TABLE_KEYS, "table option")
    most = {"terms": 16, "exponent_bits": 4, "mantissa_bits": 19}
    checked = {
        name: integer(name, value, 2, most[name]) if name in most else positive(name, value)
        for name, value in options.items()
    }
    if checked.get("core_radius", 0) >= cutoff:
        raise ValueError(f"core_radius must be less than the cutoff, {cutoff:g} A")
    return checked
