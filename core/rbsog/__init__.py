"""Fast periodic electrostatics by the random batch sum-of-Gaussians method.

The method is that of Liang, Xu and Zhou; equation numbers in the source refer to their paper.
Most users want `rbsog_ase` or `rbsog_openmm`. The names below, and `rbsog.mpi.Domain`, are public;
the modules that hold them are not.
"""

from rbsog.engine import Engine
from rbsog.lennard_jones import LennardJones
from rbsog.pairs import SpecialPairs
from rbsog.potentials import PairPotentials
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
