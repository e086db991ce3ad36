"""What an adapter may use beside the public names. Unlike those, it may change between releases.

An adapter translates: it holds no physics, and imports no other module of the engine. Four of the
names are small modules, which `tests/test_layout.py` counts by what the adapters use of them.
"""

import contextlib
from collections.abc import Mapping
from typing import Any

import rbsog.interactions.formulas.expressions as expressions
import rbsog.interactions.printed as printed
import rbsog.runtime.checks as checks
import rbsog.step.host as host
from rbsog.charges.electrodes import Electrodes, ElectrodeSolver
from rbsog.engine import Engine
from rbsog.geometry.molecules import Molecules
from rbsog.geometry.vacuum import pad_slab
from rbsog.interactions.formulas.pair_formula import PairFormula
from rbsog.interactions.formulas.tables import tabulate
from rbsog.interactions.lennard_jones import LennardJones
from rbsog.interactions.potentials import PairPotentials
from rbsog.interactions.recognition import fit_twelve_six
from rbsog.interactions.short_range import ShortRange
from rbsog.near.formulas import FormulaPairs, Sums
from rbsog.near.layout import choose_layout, for_lattices
from rbsog.runtime.cache import cache_folder
from rbsog.runtime.locks import taking_turns
from rbsog.runtime.memory import Array
from rbsog.settings import Keywords, MethodKeywords, Settings, shared_keywords
from rbsog.step.partition import composition_of
from rbsog.structures.solver import StructureSolver
from rbsog.structures.values import Structures
from rbsog.units import COULOMB

__all__ = [  # noqa: RUF022 (by purpose)
    # Any host: units, input and keywords
    "COULOMB",
    "Array",
    "checks",
    "Keywords",
    "MethodKeywords",
    "Settings",
    "shared_keywords",
    "for_lattices",
    "coulomb_cutoff_for",
    # What a host may leave undone
    "Molecules",
    "pad_slab",
    # Pair terms: printed forms, sampled curves and formulas
    "printed",
    "fit_twelve_six",
    "expressions",
    "PairFormula",
    "tabulate",
    "FormulaPairs",
    "Sums",
    # Other ways to sum than by an `Engine`
    "Electrodes",
    "ElectrodeSolver",
    "Structures",
    "StructureSolver",
    "host",
    "hosted_engine",
    # Ranks, threads and the cache
    "together",
    "start_workers",
    "wake",
    "cache_folder",
    "taking_turns",
]


def together(comm: Any) -> contextlib.AbstractContextManager[None]:
    """A block whose error, under MPI, is raised on every rank. `comm` may be None."""
    if comm is None:
        return contextlib.nullcontext()
    from rbsog.mpi.communicator import MPICommunicator  # importing it starts MPI

    return MPICommunicator(comm).together()


def wake(engine: Any) -> None:
    """Rouse the engine's threads, a little before a step. They go back to sleep if none comes."""
    if isinstance(engine, Engine):
        engine._driver.wake()


def start_workers(comm: Any) -> Any:
    """On rank 0, a handle whose `engine(...)` spans all ranks. The others serve it, then exit."""
    from rbsog.mpi.remote import Workers

    return Workers(comm, Engine)


def hosted_engine(comm: Any, keywords: Mapping[str, Any], force_field: host.HostForceField) -> Any:
    """An `rbsog.mpi.hosted.HostedEngine`, for a host that divides the atoms itself."""
    from rbsog.mpi.hosted import HostedEngine

    return HostedEngine(comm, keywords, force_field)


def coulomb_cutoff_for(
    settings: Settings,
    atoms: int,
    pairs: int,
    lennard_jones: LennardJones | None = None,
    pair_potentials: PairPotentials | None = None,
) -> float:
    """The Coulomb cutoff, in angstrom, that an engine would choose for so many atoms and special pairs.

    Pass it as `coulomb_cutoff` where parameters will change, as between lambda states, so that the
    split stays.
    """
    composition = composition_of(atoms, pairs, ShortRange(lennard_jones, pair_potentials))
    return choose_layout(settings, composition).coulomb_cutoff
