"""All that defines the force, as plain data in OpenMM's units."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from openmm import unit

from rbsog.hosting import Array, Settings, pair_keys, positive
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM, FORCE_FACTOR, FORCE_UNIT, strip

DEFAULT_NOISE = Settings.noise * FORCE_FACTOR


@dataclass(frozen=True)
class Origin:
    """How to read again the forces that stay in the System, inert."""

    settings: dict[str, Any]  # the engine's keywords, before the split was fixed
    own_cutoff: bool  # whether their cutoff is the user's, and not the NonbondedForce's
    in_place: bool
    method: int  # the NonbondedForce's own
    # The System's NonbondedForces and CustomNonbondedForces are counted apart, so that other forces
    # may come and go.
    counts: list[int]
    ordinal: int  # of the NonbondedForce
    groups: dict[
        int, list[list[Array]]
    ]  # the interaction groups of each custom force that was taken
    kept: str | None  # a digest of the Lennard-Jones terms that OpenMM has kept, if any
    digest: str | None  # of the inert forces, if the model is known to match them


@dataclass(frozen=True)
class Model:
    """Rows of parameters are (charge or charge product, sigma, epsilon), as in NonbondedForce."""

    settings: dict[str, Any]  # the engine's keywords, in its units
    particles: Array  # (atoms, 3)
    exception_pairs: Array  # (exceptions, 2)
    exceptions: Array  # (exceptions, 3)
    periodic_exceptions: bool
    mixing: str
    switch: float | None
    dispersion_correction: bool
    parallel: bool  # use the MPI workers, if this process has any
    defaults: dict[str, float] = field(default_factory=dict)  # of the global parameters
    # For each global parameter, rows of (index, then the three scales).
    particle_offsets: dict[str, Array] = field(default_factory=dict)
    exception_offsets: dict[str, Array] = field(default_factory=dict)
    dispersion: bool = False  # LJPME, which ignores the switch and the correction
    customs: dict[int, str] = field(default_factory=dict)  # the XML of CustomNonbondedForces
    custom_dispersion: bool = False  # their attraction is summed over the lattice too
    pairs_only: bool = False  # the force has only `customs`, beside the one that has the charges
    notes: list[str] = field(default_factory=list)  # for the summary
    origin: Origin | None = None

    @property
    def tail_follows_defaults(self) -> bool:
        """As in OpenMM, the dispersion correction is that of the default parameters."""
        reshaped = any(rows[:, 2:].any() for rows in self.particle_offsets.values())
        return reshaped and self.dispersion_correction and not self.dispersion

    def with_rows(self, particles: Array, exceptions: Array, origin: Origin | None) -> "Model":
        """After an update, which may leave other edits of the inert forces waiting."""
        if self.pairs_only:
            return self
        origin = origin and replace(origin, digest=None)
        return replace(self, particles=particles, exceptions=exceptions, origin=origin)

    def exception_keys(self) -> Array:
        """One integer for each exception, whichever way round its particles are."""
        return pair_keys(np.sort(self.exception_pairs, axis=1))


def digest_of(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def engine_settings(
    keywords: Mapping[str, Any], also: tuple[str, ...], parallel: bool
) -> dict[str, Any]:
    """Check the shared keywords, and convert those that have units."""
    converted = dict(keywords)

    def length(name: str, value: Any) -> float:
        return ANGSTROMS_PER_NM * positive(name, strip(name, value, unit.nanometer))

    if "cutoff" in converted:
        converted["cutoff"] = length("cutoff", converted["cutoff"])
    for name in ("coulomb_cutoff", "batch_cutoff"):
        if not isinstance(converted.get(name), str | None):
            converted[name] = length(name, converted[name])
    if "noise" in converted:
        noise = strip("noise", converted["noise"], FORCE_UNIT)
        converted["noise"] = positive("noise", noise) / FORCE_FACTOR
    if isinstance(table := converted.get("table"), Mapping) and "core_radius" in table:
        converted["table"] = {**table, "core_radius": length("core_radius", table["core_radius"])}
    settings = asdict(Settings.of(converted, also))
    exact = settings["P"] == "all" or (settings["P"] == "auto" and not parallel)
    if exact and converted.get("seed") is None:
        settings["seed"] = 0  # no batch is ever drawn, and tools compare Systems by their XML
    return settings
