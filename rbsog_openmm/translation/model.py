"""All that defines the force, as plain data in OpenMM's units."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from openmm import unit

from rbsog.hosting import Array, Settings, checks
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM, FORCE_FACTOR, FORCE_UNIT, strip

DEFAULT_NOISE = Settings.noise * FORCE_FACTOR
GlobalParameters = dict[str, float]  # their values, by name

# Which of (charge, sigma, epsilon) a force evaluates. The others are zero in its model.
_COLUMNS = {"all": (1, 1, 1), "coulomb": (1, 0, 0), "lennard_jones": (0, 1, 1), "custom": (0, 0, 0)}


@dataclass(frozen=True)
class Origin:
    """How to find and read again the replaced forces, which stay in the System."""

    settings: dict[str, Any]  # the engine's keywords, before the split was fixed
    given: list[str]  # which of "cutoff" and "tolerance" are the user's, and not the forces'
    in_place: bool
    method: int  # the NonbondedForce's own
    # The System's NonbondedForces and CustomNonbondedForces are counted apart, so that other forces
    # may come and go.
    counts: list[int]
    ordinal: int | None  # of the NonbondedForce, if one was taken
    groups: dict[int, list[list[Array]]]  # the interaction groups of each custom force taken
    has_electrodes: bool
    mirror: str | None  # a digest of the Lennard-Jones terms that OpenMM has kept, if any
    digest: str | None  # of the replaced forces, if the model is known to match them


class ElectrodeModel(NamedTuple):
    """What a ConstantPotentialForce has beside its charges and exceptions."""

    members: list[Array]  # the particles of each electrode
    parameters: Array  # (electrodes, 3): the potential, Gaussian width and Thomas-Fermi scale
    options: dict[str, Any]  # by the names of the force's getters, such as "ExternalField"

    @property
    def atoms(self) -> Array:
        """The particles of all electrodes, in turn."""
        return np.concatenate([np.empty(0, np.int64), *self.members])


@dataclass(frozen=True)
class ForceModel:
    """One RBSOG force. Rows of parameters are (charge or charge product, sigma, epsilon)."""

    settings: dict[str, Any]  # the engine's keywords, in its units
    particles: Array  # (atoms, 3)
    exception_pairs: Array  # (exceptions, 2)
    exceptions: Array  # (exceptions, 3)
    periodic_exceptions: bool
    parallel: bool  # use the MPI workers, if this process has any
    mixing: str = "lorentz-berthelot"
    switch: float | None = None
    dispersion_correction: bool = False
    defaults: dict[str, float] = field(default_factory=dict)  # of the global parameters
    # For each global parameter, rows of (index, then the three scales).
    particle_offsets: dict[str, Array] = field(default_factory=dict)
    exception_offsets: dict[str, Array] = field(default_factory=dict)
    dispersion: bool = False  # LJPME, which ignores the switch and the correction
    customs: dict[int, str] = field(default_factory=dict)  # the XML of CustomNonbondedForces
    custom_dispersion: bool = False  # their attraction is summed over the lattice too
    terms: str = "all"  # beside the `customs`: or "coulomb", "lennard_jones", or only "custom"
    electrodes: ElectrodeModel | None = None
    notes: list[str] = field(default_factory=list)  # for the summary
    origin: Origin | None = None

    @property
    def has_charges(self) -> bool:
        return bool(_COLUMNS[self.terms][0])

    @property
    def tail_follows_defaults(self) -> bool:
        """Whether the dispersion correction depends on parameters. As in OpenMM, it takes defaults."""
        reshaped = any(rows[:, 2:].any() for rows in self.particle_offsets.values())
        return reshaped and self.dispersion_correction and not self.dispersion

    def only(self, terms: str) -> "ForceModel":
        """The model of its "coulomb" or its "lennard_jones" term."""
        columns = _COLUMNS[terms]
        kept = replace(
            self,
            particles=np.where(columns, self.particles, 0.0),
            exceptions=np.where(columns, self.exceptions, 0.0),
            terms=terms,
            **self._offsets(columns),
        )
        if terms == "coulomb":
            return replace(kept, switch=None, dispersion_correction=False, dispersion=False)
        return replace(kept, electrodes=None)

    def with_parameters(self, new: "ForceModel") -> "ForceModel":
        """The model after an update from one of the same structure, in the terms that both have."""
        taken = np.logical_and(_COLUMNS[self.terms], _COLUMNS[new.terms])
        if not taken.any():
            return self
        particles, exceptions = self.particles.copy(), self.exceptions.copy()
        for column in np.flatnonzero(taken).tolist():
            particles[:, column] = new.particles[:, column]
            exceptions[:, column] = new.exceptions[:, column]
        electrodes = new.electrodes or self.electrodes
        updated = replace(self, particles=particles, exceptions=exceptions, electrodes=electrodes)
        if new.terms == "coulomb":  # which are bare charges, or electrodes
            return updated
        defaults = {name: new.defaults.get(name, x) for name, x in self.defaults.items()}
        return replace(updated, defaults=defaults, **new._offsets(_COLUMNS[self.terms]))

    def _offsets(self, columns: tuple[int, ...]) -> dict[str, Any]:
        """The two fields of offsets, with only these columns."""
        return {
            table: {
                name: np.where([1, *columns], x, 0.0) for name, x in getattr(self, table).items()
            }
            for table in ("particle_offsets", "exception_offsets")
        }

    def exception_keys(self) -> Array:
        """One integer for each exception, whichever way round its particles are."""
        return pair_keys(self.exception_pairs)


def pair_keys(pairs: Array) -> Array:
    """One integer for each of (n, 2) pairs of particles, whichever way round they are."""
    return np.minimum(*pairs.T) << 32 | np.maximum(*pairs.T)


def digest_of(parts: Iterable[bytes]) -> str:
    """The SHA-256 of them all."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def engine_settings(keywords: Mapping[str, Any], also: tuple[str, ...]) -> dict[str, Any]:
    """Check the shared keywords, and convert those that have units."""
    converted = dict(keywords)

    def length(name: str, value: Any) -> float:
        return ANGSTROMS_PER_NM * checks.positive(name, strip(name, value, unit.nanometer))

    if "cutoff" in converted:
        converted["cutoff"] = length("cutoff", converted["cutoff"])
    for name in ("coulomb_cutoff", "batch_cutoff"):
        if not isinstance(converted.get(name), str | None):
            converted[name] = length(name, converted[name])
    if "noise" in converted:
        noise = strip("noise", converted["noise"], FORCE_UNIT)
        converted["noise"] = checks.positive("noise", noise) / FORCE_FACTOR
    if isinstance(table := converted.get("table"), Mapping) and "core_radius" in table:
        converted["table"] = {**table, "core_radius": length("core_radius", table["core_radius"])}
    settings = asdict(Settings.of(converted, also))
    if not isinstance(settings["P"], int) and converted.get("seed") is None:
        settings["seed"] = 0  # no batch is ever drawn, and tools compare Systems by their XML
    return settings
