"""Evaluating one model: its engines, and what they have last been told and asked."""

import dataclasses
import functools
import os
import warnings
from typing import Any

import numpy as np

from rbsog import Engine, NoiseWarning, PairPotentials, Result
from rbsog.hosting import Array, ElectrodeSolver, Settings, Sums, wake
from rbsog_openmm import parallel
from rbsog_openmm.evaluation.schedule import Choice, Schedule
from rbsog_openmm.translation.custom.tables import TableGroup
from rbsog_openmm.translation.interactions import Interactions
from rbsog_openmm.translation.model import ForceModel, GlobalParameters
from rbsog_openmm.translation.units import FORCE_FACTOR
from rbsog_openmm.workarounds.entry import openmm_caller

_COMPARED = (
    "positions or parameters were set after a step's random batch, so noisy energies are being "
    "compared or minimised. That biases Monte Carlo moves, exchanges and free energies. Pass "
    'P="all" for exact energies; in one process the default, P="auto", is exact too.'
)


class Evaluator:
    """Computes one model's energy and forces, and keeps its engines and its last result.

    Nothing is built until it is needed, since tools copy Systems that they never run.
    """

    def __init__(self, model: ForceModel) -> None:
        self.model = model
        self.result: Result | None = None  # its forces are in OpenMM's units
        self._schedule, self._warned = Schedule(), False
        self._values: GlobalParameters | None = None
        self._asked: tuple[Any, Array] | None = None  # the last call's batch and box, and positions
        self._current = False  # whether the `result` has the present parameters
        self._of_engine: Result | None = None  # its share of the result, while that holds
        # What the Engine has been given: the result of `for_engine`, and the tables.
        self._held: tuple[list[Any], PairPotentials | None] | None = None
        self._others: dict[TableGroup, tuple[Any, PairPotentials]] = {}
        self._sums: Sums | None = None

    @functools.cached_property
    def interactions(self) -> Interactions:
        return Interactions(self.model)

    @functools.cached_property
    def engine(self) -> Any:
        return self._new_engine(self.interactions.settings)

    @functools.cached_property
    def _solver(self) -> ElectrodeSolver:
        return ElectrodeSolver(Settings.of(_with_threads(self.interactions.settings)))

    def charges(self, values: GlobalParameters | None) -> Array:
        """At these global parameters, or else at the last. Electrodes must have been evaluated."""
        interactions = self.interactions
        if interactions.electrodes:
            return np.array(self._solver.charges)
        return interactions.particles.all_at(values or self._values or interactions.defaults)[:, 0]

    def wake(self) -> None:
        """Rouse the engine's threads, if it has been built."""
        wake(vars(self).get("engine"))

    def prepare(self) -> None:
        """Raise now what the first evaluation would."""
        self._follow(self.interactions.defaults)
        if self.model.electrodes:
            _ = self._solver

    def adopt(self, model: ForceModel) -> None:
        """Change the model, and keep what still serves. If it is refused, nothing changes."""
        before = dict(vars(self))
        try:
            if model.settings != self.model.settings or len(model.particles) != len(
                self.model.particles
            ):
                vars(self).pop("engine", None)
                vars(self).pop("_solver", None)
                self._held = self.result = None
            self.model, self.interactions = model, Interactions(model, before.get("interactions"))
            groups = self.interactions.customs.groups
            self._values, self._others = (
                None,
                {b: e for b, e in self._others.items() if b in groups},
            )
            self.prepare()
        except BaseException:
            self.__dict__ = before
            raise

    def evaluate(
        self, positions: Array, box: Array, values: GlobalParameters, count: int, time: float
    ) -> Result:
        """The result for (n, 3) positions and a (3, 3) box in angstrom, at a step count and time.

        Its forces are in OpenMM's units, and all else is in the engine's.
        """
        if len(positions) != len(self.model.particles):
            raise ValueError(
                f"the RBSOG force has {len(self.model.particles)} charges and the System "
                f"{len(positions)} particles: give one charge per particle, and add "
                "particles before replace_pme"
            )
        if values != self._values:
            self._follow(values)
        choice = self._schedule.choose(count, time, box, positions)
        request, last, before = (choice, box.tobytes()), self._asked, self.result
        if not (last and last[0] == request and _same(last[1], positions)):
            self._of_engine = None
        elif before and self._current:
            return before
        changed, self._asked = not self._current, None
        self.result = result = self._compute(positions, box, values, choice)
        self._asked, self._current = (request, positions), True
        if before and (before.noise or result.noise) and not self._warned:
            self._warn_if_compared(noisy_change=changed and result.noise > 0)
        return result

    def _follow(self, values: GlobalParameters) -> None:
        """Take on global parameters. Only a new model costs more than the particles that they touch."""
        interactions, new = self.interactions, self._values is None
        if (new or interactions.engine_follows) and self.model.terms != "custom":
            self._load(values)
        charges = interactions.follow(values)
        if new:
            self._charges, self._of_engine = interactions.particles.base[:, 0].copy(), None
        if (self._charges[interactions.particles.touched] != charges).any():
            self._charges[interactions.particles.touched], self._of_engine = charges, None
        self._values, self._current = values, False

    def _load(self, values: GlobalParameters) -> None:
        """Give the Engine its pairs, unless it has them. New charges alone cost no new pair list."""
        held = self.interactions.for_engine(values)
        if not (self._held and all(map(np.array_equal, held, self._held[0]))):
            self._hold(held)

    def _hold(self, held: list[Any]) -> None:
        self.engine.set_interactions(**self.interactions.engine_arguments(held))
        self._held, self._of_engine = (held, self.interactions.shared_potentials), None

    def _compute(
        self, positions: Array, box: Array, values: GlobalParameters, choice: Choice
    ) -> Result:
        interactions = self.interactions
        for group in interactions.customs.groups:
            group.follow(values)
        if self._held and self._held[1] is not interactions.shared_potentials:
            self._hold(self._held[0])
        if self.model.terms == "custom":
            result = Result(
                0.0, np.zeros_like(positions), np.zeros((3, 3)), 0.0, True, choice.step, 0
            )
        else:
            compute = self.engine.compute
            if interactions.electrodes:
                compute = functools.partial(
                    self._solver.compute, self.engine, interactions.electrodes
                )
            result = self._of_engine or compute(
                positions=positions,
                cell=box,
                charges=self._charges,
                step=choice.step,
                exact=choice.exact,
            )
        if interactions.has_more:
            self._of_engine, result = result, self._with_more(result, positions, box, values)
        np.multiply(result.forces, FORCE_FACTOR, out=result.forces)
        return result

    def _with_more(
        self, result: Result, positions: Array, box: Array, values: GlobalParameters
    ) -> Result:
        sums = self._sums = Sums(positions, box, self._sums)
        sums.add_result(result)
        self.interactions.add_more(sums, values)
        for group in self.interactions.customs.groups:
            if group.potentials and group is not self.interactions.customs.shared:
                engine, charges = self._engine_of(group), np.zeros(len(positions))
                sums.add_result(engine.compute(positions=positions, cell=box, charges=charges))
        return dataclasses.replace(
            result, energy=sums.energy, forces=sums.forces, virial=sums.virial
        )

    def _engine_of(self, group: TableGroup) -> Any:
        """A further engine, for tables with a cutoff or exclusions of their own."""
        engine, potentials = self._others.get(group, (None, None))
        if engine is None:
            kept = {
                n: self.model.settings[n] for n in ("tolerance", "seed", "precision", "threads")
            }
            part = "both" if self.model.custom_dispersion else "near"
            engine = self._new_engine(
                kept | {"cutoff": group.terms[0].cutoff, "P": "all", "part": part}
            )
        if group.potentials and potentials is not group.potentials:
            exclusions = group.terms[0].exclusions
            engine.set_interactions(exclusions=exclusions, pair_potentials=group.potentials)
            self._others[group] = engine, group.potentials
        return engine

    def _new_engine(self, settings: dict[str, Any]) -> Any:
        settings = _with_threads(settings)
        return parallel.engine(**settings) if self.model.parallel else Engine(**settings)

    def _warn_if_compared(self, noisy_change: bool) -> None:
        """Warn if noisy energies seem to be compared. A `noisy_change` is one of parameters.

        An integrator may move the atoms, or switch a parameter, many times without comparing.
        """
        schedule = self._schedule
        if not (noisy_change or schedule.moved):
            return
        asked = (caller := openmm_caller()) and caller.f_code.co_name in ("getState", "minimize")
        if asked or (noisy_change and schedule.repeated):
            self._warned = True
            warnings.warn(_COMPARED, NoiseWarning, stacklevel=1)


def _with_threads(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings with as many threads as OpenMM has been told to use, unless the user chose."""
    threads = os.environ.get("OPENMM_CPU_THREADS", "")
    if settings["threads"] is None and threads.isdigit():
        return settings | {"threads": int(threads) or None}
    return settings


def _same(a: Array, b: Array) -> bool:
    return a.item(0) == b.item(0) and np.array_equal(a, b)  # the first nearly always tells
