"""A model in the engine's terms: what the Engine holds, and what is summed beside it.

Whatever a global parameter moves in a few particles or exceptions stays out of the Engine, so that a
change of lambda leaves its lists and tables alone.
"""

import functools
from dataclasses import asdict
from typing import Any

import numpy as np

from rbsog import LennardJones, PairPotentials, SpecialPairs
from rbsog.hosting import (
    Array,
    Cell,
    GroupPairs,
    Offsets,
    Settings,
    Sums,
    add_listed_pairs,
    add_tail,
    coulomb_cutoff_for,
    is_few,
    tail_shares_with_self_pairs,
)
from rbsog_openmm.translation.custom.reading import bundles_of, custom_from
from rbsog_openmm.translation.model import Model
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM, KJ_MOL_PER_EV

Values = dict[str, float]  # of the global parameters
_TO_ENGINE = np.array([1, ANGSTROMS_PER_NM, 1 / KJ_MOL_PER_EV])


class Interactions:
    def __init__(self, model: Model) -> None:
        self._model, settings = model, Settings.of(model.settings)
        self.particles = _offsets(model.particles, model.particle_offsets)
        self._exceptions = _offsets(model.exceptions, model.exception_offsets)
        self._listed_pairs = model.exception_pairs[self._exceptions.touched]
        reshaped = self.particles.reshaped
        apart = is_few(len(reshaped), len(model.particles)) and not model.dispersion
        self._loose = reshaped if apart else reshaped[:0]
        self.engine_follows = len(self._loose) < len(reshaped)  # parameters move its Lennard-Jones

        customs = [custom_from(xml) for xml in model.customs.values()]
        self.bundles = bundles_of(customs, settings.tolerance, model.custom_dispersion)[0]
        self.shared = None  # the bundle whose tables the Engine of the charges holds
        for bundle in self.bundles[::-1] if not model.pairs_only else ():
            term = bundle.terms[0]
            alike = np.array_equal(term.excluded, np.unique(model.exception_keys()))
            if bundle.needs_engine and term.cutoff == settings.cutoff and alike:
                self.shared = bundle
        if settings.part == "far":
            self.bundles = [self.shared] if self.shared else []
        self._tails = [c.tail for c in customs if c.tail and not model.custom_dispersion]

        self.defaults = model.defaults | {n: x for c in customs for n, x in c.defaults.items()}
        offset = {*self.particles.parameters, *self._exceptions.parameters}
        self.parameters = sorted(offset.union(*(custom.term.parameters for custom in customs)))
        touched = len(self._loose) or len(self._exceptions.touched)
        self.has_more = bool(touched or customs) and settings.part != "far"

        # Users subtract the energies of two lambda states, and another split would shift one.
        at_defaults = self._lennard_jones(self.particles.all_at(self.defaults))
        counts = len(model.particles), len(model.exception_pairs)
        felt = at_defaults if at_defaults.epsilon.any() else None
        fixed = coulomb_cutoff_for(settings, *counts, felt, self.shared_potentials)
        self.settings = asdict(settings) | {"coulomb_cutoff": fixed}

    def follow(self, values: Values) -> Array:
        """Take on new global parameters. Return the charges of the particles that they touch."""
        self._listed_terms = self._exceptions.at(values)
        return self.particles.at(values)[:, 0]

    @property
    def shared_potentials(self) -> PairPotentials | None:
        return self.shared.potentials if self.shared else None

    def for_engine(self, values: Values) -> tuple[Array, Array]:
        """The rows of (sigma, epsilon) and of exceptions that the Engine holds."""
        particles, exceptions = self.particles.all_at(values), self._exceptions.base.copy()
        particles[self._loose] = exceptions[self._exceptions.touched] = 0
        return particles, exceptions

    def engine_arguments(self, particles: Array, exceptions: Array) -> dict[str, Any]:
        """For `Engine.set_interactions`, from the rows of `for_engine`."""
        model, (product, sigma, epsilon) = self._model, exceptions.T
        special = SpecialPairs(
            model.exception_pairs,
            charge_product=product,
            sigma=sigma,
            epsilon=epsilon,
            periodic=model.periodic_exceptions,
        )
        lennard_jones = self._lennard_jones(particles)
        if model.dispersion_correction and not model.dispersion:
            at_defaults = self._lennard_jones(self.particles.all_at(self.defaults))
            tail = tail_shares_with_self_pairs(at_defaults, self.settings["cutoff"])
            lennard_jones = lennard_jones.replace(tail=tail)
        used = particles[:, 2].any() or np.any(lennard_jones.tail)
        return {"special_pairs": special, "lennard_jones": lennard_jones if used else None}

    def add_more(self, sums: Sums, positions: Array, cell: Cell, values: Values) -> None:
        """All that no Engine holds."""
        if len(self._listed_pairs):
            listed = self._listed_pairs, self._listed_terms
            add_listed_pairs(sums, positions, cell, *listed, self._model.periodic_exceptions)
        if len(self._loose):
            self._loose_pairs.add_to(sums, positions, cell, values)
        for bundle in self.bundles:
            bundle.add_to(sums, positions, cell, values)
        if self._tails:
            add_tail(sums, np.array([tail.at(values) for tail in self._tails]), cell.volume)

    @functools.cached_property
    def _loose_pairs(self) -> GroupPairs:
        ending = self.settings["cutoff"], self._switch
        term = self.particles.lennard_jones(*ending, self._model.exception_pairs)
        return GroupPairs(term)

    @property
    def _switch(self) -> float | None:
        return self._model.switch and self._model.switch * ANGSTROMS_PER_NM

    def _lennard_jones(self, particles: Array) -> LennardJones:
        model, cutoff, epsilon = self._model, self._model.settings["cutoff"], particles[:, 2]
        sigma = np.where(epsilon == 0, 0, particles[:, 1])
        if model.dispersion:  # OpenMM shifts the energy of each pair, to be continuous
            return LennardJones(sigma, epsilon, mixing=model.mixing, shift=True, dispersion=True)
        if self._switch and self._switch >= cutoff and epsilon.any():
            raise ValueError(
                f"the switching distance, {model.switch:g} nm, must be less than the cutoff, "
                f"{cutoff / ANGSTROMS_PER_NM:g} nm"
            )
        return LennardJones(sigma, epsilon, mixing=model.mixing, switch=self._switch)


def _offsets(rows: Array, offsets: dict[str, Array]) -> Offsets:
    scaled = {name: each * [1, *_TO_ENGINE] for name, each in offsets.items()}
    return Offsets(rows * _TO_ENGINE, scaled)
