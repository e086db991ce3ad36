"""Fast periodic electrostatics by the random batch sum-of-Gaussians method.

The method is that of Liang, Xu and Zhou; equation numbers in the source refer to their paper.
Most users want `rbsog_ase` or `rbsog_openmm`. The names below, and `rbsog.mpi.Domain`, are public;
the modules that hold them are not.
"""

import sys

from rbsog.engine import Engine
from rbsog.interactions.lennard_jones import LennardJones
from rbsog.interactions.pairs import SpecialPairs
from rbsog.interactions.potentials import PairPotentials
from rbsog.result import NoiseWarning, Result
from rbsog.summary import Summary

__all__ = [
    "Engine",
    "LennardJones",
    "NoiseWarning",
    "PairPotentials",
    "Result",
    "SpecialPairs",
    "Summary",
]

# Pickles of earlier releases name the modules in which these classes were.
for _kind in (LennardJones, PairPotentials, SpecialPairs):
    sys.modules[_kind.__module__.replace(".interactions", "")] = sys.modules[_kind.__module__]
