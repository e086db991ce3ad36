"""Refusing edits of the charges on the NonbondedForce that `lennard_jones=False` leaves behind.

OpenMM tells a force nothing about the others, so the only place to notice is the Python object
through which the user edits. A System that has been through XML or pickle has lost the guard.
"""

from typing import Any, NoReturn

import openmm
from openmm import unit

# Shown in place of each zero charge, since scaling a zero could not be told from keeping it.
_TOKEN = 1e-100


def guard_charges(system: openmm.System, index: int) -> None:
    system.__class__ = System
    system._guarded = int(openmm.System.getForce(system, index).this)


# Both classes keep OpenMM's names, because tools go by `type(force).__name__`.
class System(openmm.System):
    _guarded: int  # the address of the force

    def getForce(self, index: int) -> openmm.Force:
        force = super().getForce(index)
        if isinstance(force, openmm.NonbondedForce) and int(force.this) == self._guarded:
            force.__class__ = NonbondedForce
        return force

    def __copy__(self) -> openmm.System:
        duplicate = super().__copy__()
        for index, force in enumerate(self.getForces()):
            if isinstance(force, NonbondedForce):
                guard_charges(duplicate, index)
        return duplicate

    def __reduce__(self) -> tuple[Any, ...]:
        return openmm.System, (), self.__getstate__()


class NonbondedForce(openmm.NonbondedForce):
    def getParticleParameters(self, index: int) -> list[Any]:
        return [_TOKEN * unit.elementary_charge, *super().getParticleParameters(index)[1:]]

    def setParticleParameters(self, index: int, charge: Any, sigma: Any, epsilon: Any) -> None:
        _expect(charge, _TOKEN)
        super().setParticleParameters(index, 0.0, sigma, epsilon)

    def setExceptionParameters(
        self, index: int, particle1: int, particle2: int, chargeProd: Any, sigma: Any, epsilon: Any
    ) -> None:
        _expect(chargeProd, 0)
        super().setExceptionParameters(index, particle1, particle2, 0.0, sigma, epsilon)

    def addParticleParameterOffset(
        self, parameter: str, particleIndex: int, chargeScale: Any, *others: Any, **named: Any
    ) -> int:
        _expect(chargeScale, 0)
        return super().addParticleParameterOffset(parameter, particleIndex, 0.0, *others, **named)

    def addExceptionParameterOffset(
        self, parameter: str, exceptionIndex: int, chargeProdScale: Any, *others: Any, **named: Any
    ) -> int:
        _expect(chargeProdScale, 0)
        return super().addExceptionParameterOffset(parameter, exceptionIndex, 0.0, *others, **named)

    def addException(self, *arguments: Any, **named: Any) -> NoReturn:
        _refuse()

    createExceptionsFromBonds = addException

    def __reduce__(self) -> tuple[Any, ...]:
        return openmm.NonbondedForce, (), self.__getstate__()


def _expect(value: Any, unchanged: float) -> None:
    if (value._value if unit.is_quantity(value) else value) != unchanged:
        _refuse()


def _refuse() -> NoReturn:
    raise openmm.OpenMMException(
        "this NonbondedForce keeps only Lennard-Jones: replace_pme has moved the charges and their "
        "exceptions to RBSOG. Make the edit before replace_pme, or on the System that restore_pme "
        "returns. To change a running Context, use rbsog_openmm.update_parameters."
    )
