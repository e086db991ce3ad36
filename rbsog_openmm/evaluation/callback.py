"""The function that OpenMM's PythonForce calls: a State in, energy and forces out."""

import threading
import weakref
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
import openmm
from openmm import _openmm

from rbsog.hosting import Array, Settings
from rbsog_openmm.evaluation.evaluator import Evaluator
from rbsog_openmm.translation.model import ForceModel
from rbsog_openmm.translation.storage import encode
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM, KJ_MOL_PER_EV
from rbsog_openmm.workarounds.entry import entry_point, openmm_caller

# While `finding` has set a list here, a callback only adds itself to it.
roll_call: ContextVar[list["Callback"] | None] = ContextVar("roll_call", default=None)
# What it has found, by the address of the force
found: weakref.WeakValueDictionary[int, "Callback"] = weakref.WeakValueDictionary()


class Callback:
    """The function of one PythonForce. All Contexts of its System share it, so calls take turns.

    They share an evaluator too, until an edit of the System reaches only some of them.
    """

    def __init__(self, model: ForceModel) -> None:
        Settings.of(model.settings)
        self.latest = Evaluator(model)
        self._of_context: weakref.WeakKeyDictionary[Any, Evaluator] = weakref.WeakKeyDictionary()
        self._divided = False
        self._lock = threading.RLock()
        found.clear()  # the new force may get the address of one that is gone

    def prepared(self) -> Self:
        """Raise now what the first evaluation would, and return the callback."""
        self.latest.prepare()
        return self

    @entry_point
    def __call__(self, state: openmm.State) -> tuple[float, Array]:
        if (present := roll_call.get()) is not None:
            present.append(self)
            return 0.0, np.zeros((1, 3))
        self.latest.wake()
        with self._lock:
            evaluator = self._of_caller() if self._divided else self.latest
            # The public getters would wrap each value in units.
            positions = np.empty((state._getNumParticles(), 3))
            state._getVectorAsNumpy(openmm.State.Positions, positions)
            positions *= ANGSTROMS_PER_NM
            box = np.multiply(_openmm.State_getPeriodicBoxVectors(state), ANGSTROMS_PER_NM)
            values = _values(state, evaluator.interactions.parameters)
            clock = _openmm.State_getStepCount(state), _openmm.State_getTime(state)
            result = evaluator.evaluate(positions, box, values, *clock)
            return result.energy * KJ_MOL_PER_EV, result.forces

    def contexts(self) -> list[openmm.Context]:
        """The Contexts that were built with this force, since Contexts have been watched."""
        return list(self._of_context)

    def evaluator(self, context: Any) -> Evaluator:
        """The evaluator of a Context or, for anything else, the latest."""
        return self._of_context.get(context, self.latest)

    def assign(self, context: openmm.Context, model: ForceModel) -> None:
        """Give a model to this Context and to later ones. The others keep theirs."""
        with self._lock:
            evaluator = self.latest if model is self.latest.model else self.evaluator(context)
            if model is not evaluator.model:
                if any(e is evaluator and c is not context for c, e in self._of_context.items()):
                    evaluator = Evaluator(model)
                evaluator.adopt(model)
            self.latest = self._of_context[context] = evaluator
            self._divided = any(each is not evaluator for each in self._of_context.values())

    def assign_to_all(self, model: ForceModel) -> None:
        """Give a model to every Context."""
        with self._lock:
            self.latest.adopt(model)
            self._of_context.update(dict.fromkeys(self._of_context, self.latest))
            self._divided = False

    def _of_caller(self) -> Evaluator:
        """A State does not name its Context, but the arguments of the method that OpenMM runs do."""
        if len(evaluators := set(self._of_context.values())) <= 1:
            return evaluators.pop() if evaluators else self.latest
        caller = openmm_caller()
        arguments = set(map(id, caller.f_locals.values())) if caller else set()
        for context, evaluator in self._of_context.items():
            if id(context) in arguments or id(getattr(context, "_integrator", self)) in arguments:
                return evaluator
        raise RuntimeError(
            "Contexts of this System have different nonbonded parameters, and on this platform the "
            "RBSOG force cannot tell which is calling: give each Context its own copy of the System"
        )

    @entry_point
    def __reduce__(self) -> tuple[Any, ...]:
        from rbsog_openmm import _restore  # the package imports this module

        return _restore, (encode(self.latest.model),)


def _values(state: openmm.State, names: list[str]) -> dict[str, float]:
    if not names:
        return {}
    parameters = state.getParameters()
    try:
        return {name: parameters[name] for name in names}
    except IndexError:
        raise ValueError(
            f"the RBSOG force needs the global parameters {names}, and the force that declared one "
            "of them has been removed: leave the replaced forces in the System"
        ) from None
