"""A model in the engine's terms: what the Engine holds, and what is summed beside it.

Whatever a global parameter moves in a few particles or exceptions stays out of the Engine, so that a
change of lambda leaves its lists and tables alone.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from rbsog import LennardJones, PairPotentials, SpecialPairs
from rbsog.hosting import Array, FormulaPairs, Settings, Sums, coulomb_cutoff_for
from rbsog_openmm.translation.custom.reading import custom_from, table_groups_of
from rbsog_openmm.translation.custom.tables import is_few
from rbsog_openmm.translation.electrodes import in_engine_units
from rbsog_openmm.translation.model import ForceModel, GlobalParameters, pair_keys
from rbsog_openmm.translation.offsets import Offsets
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM, KJ_MOL_PER_EV

_TO_ENGINE = np.array([1, ANGSTROMS_PER_NM, 1 / KJ_MOL_PER_EV])


class CustomTerms:
    """The custom forces of a model. They keep their tables and lists while other parameters change."""

    def __init__(self, model: ForceModel) -> None:
        self._model, settings = model, Settings.of(model.settings)
        customs = [custom_from(xml) for xml in model.customs.values()]
        self.groups = table_groups_of(customs, settings.tolerance, model.custom_dispersion)[0]
        self.shared = None  # the group whose tables the model's main Engine holds
        for group in self.groups[::-1] if model.terms != "custom" else ():
            term = group.terms[0]
            alike = np.array_equal(pair_keys(term.exclusions), np.unique(model.exception_keys()))
            if group.needs_engine and term.cutoff == settings.cutoff and alike:
                self.shared = group
        if settings.part == "far":
            self.groups = [self.shared] if self.shared else []
        self.tails = [c.term for c in customs if c.has_tail and not model.custom_dispersion]
        self.defaults = {name: x for custom in customs for name, x in custom.defaults.items()}
        self.parameters = {name for custom in customs for name in custom.term.parameters}

    def serves(self, model: ForceModel) -> bool:
        """Whether another model has the same custom terms."""
        names = "settings", "customs", "custom_dispersion", "terms"
        same = all(getattr(model, name) == getattr(self._model, name) for name in names)
        return same and np.array_equal(model.exception_pairs, self._model.exception_pairs)


class Interactions:
    """A model in eV and angstrom. It takes over what still serves of an `earlier` one's."""

    def __init__(self, model: ForceModel, earlier: "Interactions | None" = None) -> None:
        earlier = earlier if earlier and earlier.customs.serves(model) else None
        self._model = model
        self.customs: CustomTerms = earlier.customs if earlier else CustomTerms(model)
        self.electrodes = model.electrodes and in_engine_units(model.electrodes)
        self.particles: Offsets
        self._exceptions: Offsets
        if earlier and _same_offsets(model, earlier._model):
            self.particles = earlier.particles.with_base(model.particles * _TO_ENGINE)
            self._exceptions = earlier._exceptions.with_base(model.exceptions * _TO_ENGINE)
        else:
            self.particles = _offsets(model.particles, model.particle_offsets)
            self._exceptions = _offsets(model.exceptions, model.exception_offsets)
        self._listed_pairs = model.exception_pairs[self._exceptions.touched]
        reshaped = self.particles.reshaped
        apart = is_few(len(reshaped), len(model.particles)) and not model.dispersion
        self._loose = reshaped if apart else reshaped[:0]
        self.engine_follows = len(self._loose) < len(reshaped)  # parameters move its Lennard-Jones
        self._special: tuple[Array, SpecialPairs] | None = earlier._special if earlier else None
        self._loose_pairs: FormulaPairs | None = None
        if earlier and len(self._loose) and _same_lennard_jones(model, earlier._model):
            self._loose_pairs = earlier._loose_pairs

        self.defaults = model.defaults | self.customs.defaults
        offset = {*self.particles.parameters, *self._exceptions.parameters}
        self.parameters = sorted(offset | self.customs.parameters)
        touched = len(self._loose) or len(self._exceptions.touched)
        self.has_more = bool(touched or model.customs) and model.settings["part"] != "far"
        self.settings: dict[str, Any] = earlier.settings if earlier else self._fixed_settings()

    def _fixed_settings(self) -> dict[str, Any]:
        """Users subtract the energies of two lambda states, and another split would shift one."""
        model, settings = self._model, Settings.of(self._model.settings)
        at_defaults = self._lennard_jones(self.particles.all_at(self.defaults))
        counts = len(model.particles), len(model.exception_pairs)
        felt = at_defaults if at_defaults.epsilon.any() else None
        fixed = coulomb_cutoff_for(settings, *counts, felt, self.shared_potentials)
        return asdict(settings) | {"coulomb_cutoff": fixed}

    def follow(self, values: GlobalParameters) -> Array:
        """Take on new global parameters. Return the charges of the particles that they touch."""
        self._listed_terms = self._exceptions.at(values)
        return self.particles.at(values)[:, 0]

    @property
    def shared_potentials(self) -> PairPotentials | None:
        """The custom forces' tables that the main Engine holds."""
        return self.customs.shared.potentials if self.customs.shared else None

    def for_engine(self, values: GlobalParameters) -> list[Any]:
        """All that decides the `engine_arguments` at these values, quick to make and to compare."""
        model, count = self._model, len(self._model.particles)
        particles, exceptions = self.particles.all_at(values), self._exceptions.base.copy()
        particles[self._loose] = exceptions[self._exceptions.touched] = 0
        flags = model.periodic_exceptions, model.dispersion_correction, model.dispersion
        widths = self.electrodes.widths_among(count) if self.electrodes else None
        at_defaults = self.particles.all_at(self.defaults)[:, 1:]
        options = *flags, model.switch or 0.0
        return [particles[:, 1:], exceptions, widths, at_defaults, model.exception_pairs, options]

    def engine_arguments(self, held: list[Any]) -> dict[str, Any]:
        """The keywords of `Engine.set_interactions`, from the result of `for_engine`."""
        model, (particles, exceptions, widths, at_defaults, *_) = self._model, held
        lennard_jones = self._lennard_jones(particles)
        if model.dispersion_correction and not model.dispersion:
            usual = self._lennard_jones(at_defaults) if self.particles.parameters else lennard_jones
            tail = usual.tail_shares_with_self_pairs(self.settings["cutoff"])
            lennard_jones = lennard_jones.replace(tail=tail)
        used = particles[:, 1].any() or np.any(lennard_jones.tail)
        return {
            "special_pairs": self._special_pairs(exceptions),
            "lennard_jones": lennard_jones if used else None,
            "pair_potentials": self.shared_potentials,
            "widths": widths,
        }

    def add_more(self, sums: Sums, values: GlobalParameters) -> None:
        """Add the terms that no Engine holds: pairs that a global parameter moves, and custom tails."""
        if len(self._listed_pairs):
            listed = self._listed_pairs, self._listed_terms
            sums.add_listed_pairs(*listed, self._model.periodic_exceptions)
        if len(self._loose):
            if self._loose_pairs is None:
                modifier = self.settings["cutoff"], self._switch
                term = self.particles.lennard_jones(*modifier, self._model.exception_pairs)
                self._loose_pairs = FormulaPairs(term)
            self._loose_pairs.add_to(sums, values)
        for group in self.customs.groups:
            group.add_to(sums, values)
        if tails := self.customs.tails:
            sums.add_tail(sum(term.tail(values) for term in tails))

    def _special_pairs(self, exceptions: Array) -> SpecialPairs:
        """The exceptions as `SpecialPairs`: the last ones again, if they have these rows."""
        periodic, last = self._model.periodic_exceptions, self._special
        if not (last and last[1].periodic == periodic and np.array_equal(last[0], exceptions)):
            terms = dict(zip(("charge_product", "sigma", "epsilon"), exceptions.T, strict=True))
            last = exceptions, SpecialPairs(self._model.exception_pairs, periodic=periodic, **terms)
        self._special = last
        return last[1]

    @property
    def _switch(self) -> float | None:
        return self._model.switch and self._model.switch * ANGSTROMS_PER_NM

    def _lennard_jones(self, particles: Array) -> LennardJones:
        """The engine's Lennard-Jones term, from rows that end in sigma and epsilon."""
        model, cutoff, epsilon = self._model, self._model.settings["cutoff"], particles[:, -1]
        sigma = np.where(epsilon == 0, 0, particles[:, -2])
        if model.dispersion:  # OpenMM shifts the energy of each pair, to be continuous
            return LennardJones(sigma, epsilon, mixing=model.mixing, shift=True, dispersion=True)
        if self._switch and self._switch >= cutoff and epsilon.any():
            raise ValueError(
                f"the switching distance, {model.switch:g} nm, must be less than the cutoff, "
                f"{cutoff / ANGSTROMS_PER_NM:g} nm"
            )
        return LennardJones(sigma, epsilon, mixing=model.mixing, switch=self._switch)


def _same_offsets(a: ForceModel, b: ForceModel) -> bool:
    tables = (a.particle_offsets, b.particle_offsets), (a.exception_offsets, b.exception_offsets)
    return all(
        x.keys() == y.keys() and all(np.array_equal(x[name], y[name]) for name in x)
        for x, y in tables
    )


def _same_lennard_jones(a: ForceModel, b: ForceModel) -> bool:
    """Whether their particles have the same Lennard-Jones parameters, offsets and switch."""
    same_rows = np.array_equal(a.particles[:, 1:], b.particles[:, 1:])
    return same_rows and a.switch == b.switch and _same_offsets(a, b)


def _offsets(rows: Array, offsets: dict[str, Array]) -> Offsets:
    scaled = {name: each * [1, *_TO_ENGINE] for name, each in offsets.items()}
    return Offsets(rows * _TO_ENGINE, scaled)
