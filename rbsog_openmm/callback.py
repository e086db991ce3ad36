"""The function that OpenMM's PythonForce calls: a State in, energy and forces out."""

import dataclasses
import os
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm
from openmm import _openmm

from rbsog import Engine, NoiseWarning, Result
from rbsog.hosting import Array
from rbsog_openmm import parallel
from rbsog_openmm.entry import entry_point, openmm_caller
from rbsog_openmm.model import Model
from rbsog_openmm.schedule import Schedule
from rbsog_openmm.storage import encode
from rbsog_openmm.units import ANGSTROMS_PER_NM, FORCE_FACTOR, KJ_MOL_PER_EV

# OpenMM never hands a callable back, so `access` finds one by listening for its next call.
# A listener that returns True wants no evaluation.
listeners: list[Callable[["Callback"], bool]] = []

_COMPARED = (
    "positions or parameters were set after a step's random batch, so noisy energies are being "
    "compared or minimised. That biases Monte Carlo moves, exchanges and free energies. Pass "
    'P="all" for exact energies; in one process the default, P="auto", is exact too.'
)


class Callback:
    """All Contexts of one System share one of these, so calls take turns."""

    def __init__(self, model: Model) -> None:
        self.model = model = model.with_fixed_split()
        self.result: Result | None = None  # its forces are in OpenMM's units
        self._lock = threading.RLock()
        self._schedule = Schedule()
        self._pair_rows: tuple[Array, ...] = ()
        self._request: tuple[Any, Array] | None = None
        self._warned = False
        settings = dict(model.settings)
        if (
            settings["threads"] is None
            and (threads := os.environ.get("OPENMM_CPU_THREADS", "")).isdigit()
        ):
            settings["threads"] = int(threads) or None
        self.engine: Any = parallel.engine(**settings) if model.parallel else Engine(**settings)
        self._load(model, model.defaults)

    @entry_point
    def __call__(self, state: openmm.State) -> tuple[float, Array]:
        positions, box, time = _read(state)
        if listeners and any(listener(self) for listener in tuple(listeners)):
            return 0.0, np.zeros_like(positions)
        with self._lock:
            if len(positions) != len(self._charges):
                raise ValueError(
                    f"the RBSOG force has {len(self._charges)} charges and the System "
                    f"{len(positions)} particles: give one charge per particle, and add "
                    "particles before replace_pme"
                )
            if self._parameters:
                values = state.getParameters()
                parameters = {name: values[name] for name in self._parameters}
                if parameters != self._parameters:
                    self._load(self.model, parameters)
            choice = self._schedule.choose(state.getStepCount(), time, box, positions)
            request, last, before = (choice, box.tobytes()), self._request, self.result
            if before and last and last[0] == request and np.array_equal(last[1], positions):
                return before.energy * KJ_MOL_PER_EV, before.forces
            result = self.engine.compute(
                positions=positions,
                cell=box,
                charges=self._charges,
                step=choice.step,
                exact=choice.exact,
            )
            np.multiply(result.forces, FORCE_FACTOR, out=result.forces)
            self.result, self._request = result, (request, positions)
            if before and (before.noise or result.noise) and not self._warned:
                self._warn_if_compared(noisy_change=last is None and result.noise > 0)
            return result.energy * KJ_MOL_PER_EV, result.forces

    def update(self, **changes: Any) -> None:
        """Change fields of the model. If the engine refuses them, nothing changes."""
        with self._lock:
            self._load(dataclasses.replace(self.model, **changes), self._parameters)

    def _load(self, model: Model, parameters: dict[str, float]) -> None:
        """Follow the model and the global parameters. New charges alone cost no new pair list."""
        particles, exceptions = model.resolve(parameters)
        rows = particles[:, 1:], exceptions, model.exception_pairs
        if not (self._pair_rows and all(map(np.array_equal, rows, self._pair_rows))):
            self.engine.set_interactions(**model.interactions(particles, exceptions))
        self.model, self._charges = model, particles[:, 0].copy()
        self._parameters, self._pair_rows, self._request = parameters, rows, None

    def _warn_if_compared(self, noisy_change: bool) -> None:
        """`noisy_change` says that new parameters have just been evaluated on a batch.

        An integrator may move the atoms, or switch a parameter, many times without comparing.
        """
        schedule = self._schedule
        if not (noisy_change or schedule.moved):
            return
        if openmm_caller() in ("getState", "minimize") or (noisy_change and schedule.repeated):
            self._warned = True
            warnings.warn(_COMPARED, NoiseWarning, stacklevel=1)

    @entry_point
    def __reduce__(self) -> tuple[Any, ...]:
        from rbsog_openmm import _restore  # the package imports this module

        return _restore, (encode(self.model),)


def _read(state: openmm.State) -> tuple[Array, Array, float]:
    """Positions and box in angstrom, and the time. The public getters would wrap each in units."""
    positions = np.empty((state._getNumParticles(), 3))
    state._getVectorAsNumpy(openmm.State.Positions, positions)
    positions *= ANGSTROMS_PER_NM
    box = np.array(_openmm.State_getPeriodicBoxVectors(state))
    box *= ANGSTROMS_PER_NM
    return positions, box, _openmm.State_getTime(state)
