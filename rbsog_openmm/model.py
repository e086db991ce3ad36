"""All that defines the force, as plain data in OpenMM's units, and its translation for the engine."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from openmm import unit

from rbsog import LennardJones, PairPotentials, SpecialPairs
from rbsog.hosting import (
    Array,
    Settings,
    coulomb_cutoff_for,
    pair_keys,
    positive,
    tail_shares_with_self_pairs,
)
from rbsog_openmm.custom.pairs import CustomPairs
from rbsog_openmm.units import ANGSTROMS_PER_NM, FORCE_FACTOR, FORCE_UNIT, KJ_MOL_PER_EV, strip

DEFAULT_NOISE = Settings.noise * FORCE_FACTOR
_TO_ENGINE = np.array([1, ANGSTROMS_PER_NM, 1 / KJ_MOL_PER_EV])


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
    pairs: CustomPairs | None = None
    pairs_only: bool = False  # the force has no charges, and stands beside the one that has
    notes: list[str] = field(default_factory=list)  # for the summary

    def exception_keys(self) -> Array:
        """One integer for each exception, whichever way round its particles are."""
        return pair_keys(np.sort(self.exception_pairs, axis=1))

    def with_fixed_split(self) -> "Model":
        """The same with every setting, and a Coulomb cutoff that later parameters cannot move.

        Users subtract the energies of two lambda states, and another split would shift one of them.
        """
        settings = Settings.of(self.settings)
        lennard_jones = self._lennard_jones(self.resolve(self.defaults)[0])
        counts = len(self.particles), len(self.exception_pairs)
        terms = lennard_jones if lennard_jones.epsilon.any() else None, self._potentials()
        fixed = {"coulomb_cutoff": coulomb_cutoff_for(settings, *counts, *terms)}
        return replace(self, settings=asdict(settings) | fixed)

    def resolve(self, parameters: Mapping[str, float]) -> tuple[Array, Array]:
        """The particles' and the exceptions' rows at these global parameters, in engine units."""
        tables = self.particles.copy(), self.exceptions.copy()
        for table, offsets in zip(
            tables, (self.particle_offsets, self.exception_offsets), strict=True
        ):
            for name, rows in offsets.items():
                np.add.at(table, rows[:, 0].astype(int), parameters[name] * rows[:, 1:])
            table *= _TO_ENGINE
        return tables

    def interactions(self, particles: Array, exceptions: Array) -> dict[str, Any]:
        """The arguments of `Engine.set_interactions`, from `resolve`'s rows."""
        product, sigma, epsilon = exceptions.T
        special = SpecialPairs(
            self.exception_pairs,
            charge_product=product,
            sigma=sigma,
            epsilon=epsilon,
            periodic=self.periodic_exceptions,
        )
        lennard_jones = self._lennard_jones(particles)
        if self.dispersion_correction and not self.dispersion:
            # As in OpenMM, the correction is that of the default parameters.
            at_defaults = self._lennard_jones(self.resolve(self.defaults)[0])
            tail = tail_shares_with_self_pairs(at_defaults, self.settings["cutoff"])
            lennard_jones = lennard_jones.replace(tail=tail)
        used = particles[:, 2].any() or np.any(lennard_jones.tail)
        return {
            "special_pairs": special,
            "lennard_jones": lennard_jones if used else None,
            "pair_potentials": self._potentials(),
        }

    def _potentials(self) -> PairPotentials | None:
        return self.pairs.potentials if self.pairs else None

    def _lennard_jones(self, particles: Array) -> LennardJones:
        sigma = np.where(particles[:, 2] == 0, 0, particles[:, 1])
        if self.dispersion:  # OpenMM shifts the energy of each pair, to be continuous
            return LennardJones(
                sigma, particles[:, 2], mixing=self.mixing, shift=True, dispersion=True
            )
        switch, cutoff = self.switch and self.switch * ANGSTROMS_PER_NM, self.settings["cutoff"]
        if switch and switch >= cutoff and particles[:, 2].any():
            raise ValueError(
                f"the switching distance, {self.switch:g} nm, must be less than the cutoff, "
                f"{cutoff / ANGSTROMS_PER_NM:g} nm"
            )
        return LennardJones(sigma, particles[:, 2], mixing=self.mixing, switch=switch)


def engine_settings(keywords: Mapping[str, Any], also: tuple[str, ...]) -> dict[str, Any]:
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
    return asdict(Settings.of(converted, also))
