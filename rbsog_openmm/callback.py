"""The function that OpenMM's PythonForce calls: a State in, energy and forces out."""

import dataclasses
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm

from rbsog import Engine, Result
from rbsog.hosting import Array
from rbsog_openmm import parallel
from rbsog_openmm.model import Model
from rbsog_openmm.schedule import Schedule
from rbsog_openmm.storage import encode
from rbsog_openmm.units import ANGSTROMS_PER_NM, FORCE_FACTOR, KJ_MOL_PER_EV

# OpenMM never hands a callable back, so `access` finds one by listening for its next call.
# A listener that returns True wants no evaluation.
listeners: list[Callable[["Callback"], bool]] = []


class Callback:
    """All Contexts of one System share one of these, so calls take turns."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.result: Result | None = None
        self._lock = threading.RLock()
        self._schedule = Schedule()
        self._parameters: dict[str, float] | None = None
        self._pair_rows: tuple[Array, ...] = ()
        self._request: tuple[Any, Array] | None = None
        settings = dict(model.settings)
        if (
            settings["threads"] is None
            and (threads := os.environ.get("OPENMM_CPU_THREADS", "")).isdigit()
        ):
            settings["threads"] = int(threads) or None
        self.engine: Any = parallel.engine(**settings) if model.parallel else Engine(**settings)
        self._load(model.defaults)

    def __call__(self, state: openmm.State) -> tuple[float, Array]:
        # A State holds OpenMM's own units, and converting a Quantity would copy it twice.
        positions = state.getPositions(asNumpy=True)._value
        positions *= ANGSTROMS_PER_NM
        if any(listener(self) for listener in tuple(listeners)):
            return 0.0, np.zeros_like(positions)
        box = state.getPeriodicBoxVectors(asNumpy=True)._value * ANGSTROMS_PER_NM
        time = state.getTime()._value
        values = state.getParameters() if self.model.defaults else {}
        with self._lock:
            if len(positions) != len(self._charges):
                raise ValueError(
                    f"the RBSOG force has {len(self._charges)} charges and the System "
                    f"{len(positions)} particles: give one charge per particle"
                )
            self._load({name: values[name] for name in self.model.defaults})
            choice = self._schedule.choose(state.getStepCount(), time, box, positions)
            request, last = (choice, box.tobytes()), self._request
            if not (last and last[0] == request and np.array_equal(last[1], positions)):
                self.result = self.engine.compute(
                    positions=positions, cell=box, charges=self._charges, **choice._asdict()
                )
                self._request = request, positions
            assert self.result is not None
            return self.result.energy * KJ_MOL_PER_EV, self.result.forces * FORCE_FACTOR

    def update(self, **changes: Any) -> None:
        """Change fields of the model."""
        with self._lock:
            parameters, self._parameters = self._parameters, None
            self.model = dataclasses.replace(self.model, **changes)
            self._load(parameters or self.model.defaults)

    def _load(self, parameters: dict[str, float]) -> None:
        """Follow the global parameters. A change of charges alone costs no new pair list."""
        if parameters == self._parameters:
            return
        particles, exceptions = self.model.resolve(parameters)
        rows = particles[:, 1:], exceptions
        if not (self._pair_rows and all(map(np.array_equal, rows, self._pair_rows))):
            self.engine.set_interactions(**self.model.interactions(particles, exceptions))
        self._charges = particles[:, 0].copy()
        self._parameters, self._pair_rows, self._request = parameters, rows, None

    def __reduce__(self) -> tuple[Any, ...]:
        from rbsog_openmm import _restore  # the package imports this module

        return _restore, (encode(self.model),)
