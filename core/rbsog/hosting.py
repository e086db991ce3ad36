"""What an adapter may use beside the public names. Unlike those, it may change between releases.

An adapter translates: it checks input as the engine does, pads a slab's cell, and reaches the
other ranks. It holds no physics, and imports no other module of the engine.
"""

import contextlib
from collections.abc import Mapping
from typing import Any

from rbsog.electrodes import Electrodes, ElectrodeSolver
from rbsog.engine import Engine
from rbsog.geometry.cell import Cell
from rbsog.geometry.image_flags import ImageFlags
from rbsog.geometry.molecules import Molecules
from rbsog.geometry.vacuum import pad_slab
from rbsog.host import HostAtoms, Model, StepRequest, Water
from rbsog.interactions.formulas.graph import (
    DISTANCE,
    Formula,
    delta,
    erf,
    erfc,
    formula,
    select,
    step,
    variable,
)
from rbsog.interactions.formulas.lookups import Discrete, Interpolated
from rbsog.interactions.formulas.offsets import Offsets
from rbsog.interactions.formulas.tail import Tail
from rbsog.interactions.formulas.term import PairTerm, is_few, trait
from rbsog.interactions.lennard_jones import LennardJones, mix
from rbsog.interactions.pairs import check_atom_count, pair_keys
from rbsog.interactions.potentials import PairPotentials
from rbsog.interactions.printed import Term, as_table, checked_term, potentials_from
from rbsog.interactions.short_range import ShortRange
from rbsog.interactions.tail import add_tail, tail_shares_with_self_pairs
from rbsog.near.bundle import Bundle
from rbsog.near.formulas import GroupPairs, add_listed_pairs
from rbsog.near.kernels.forms import check_short_range
from rbsog.near.layout import choose_layout, for_lattices
from rbsog.near.recognise import Curves
from rbsog.result import VOIGT
from rbsog.runtime.cache import cache_folder
from rbsog.runtime.checks import (
    boolean,
    check_choice,
    check_keywords,
    finite_array,
    index_pairs,
    one_or_each,
    positive,
)
from rbsog.runtime.locks import taking_turns
from rbsog.runtime.memory import Array
from rbsog.settings import (
    DEFAULTS,
    SETTING_NAMES,
    SINGLE_PRECISION_LIMIT,
    Keywords,
    MethodKeywords,
    Settings,
    shared_keywords,
)
from rbsog.step.partition import composition_of
from rbsog.structures.solver import StructureSolver
from rbsog.structures.values import Structures, Variables
from rbsog.sums import Sums
from rbsog.units import COULOMB

__all__ = [
    "COULOMB",
    "DEFAULTS",
    "DISTANCE",
    "SETTING_NAMES",
    "SINGLE_PRECISION_LIMIT",
    "VOIGT",
    "Array",
    "Bundle",
    "Cell",
    "Curves",
    "Discrete",
    "ElectrodeSolver",
    "Electrodes",
    "Formula",
    "GroupPairs",
    "HostAtoms",
    "ImageFlags",
    "Interpolated",
    "Keywords",
    "MethodKeywords",
    "Model",
    "Molecules",
    "Offsets",
    "PairTerm",
    "Settings",
    "StepRequest",
    "StructureSolver",
    "Structures",
    "Sums",
    "Tail",
    "Term",
    "Variables",
    "Water",
    "add_listed_pairs",
    "add_tail",
    "as_table",
    "boolean",
    "cache_folder",
    "check_atom_count",
    "check_choice",
    "check_keywords",
    "check_pair_potentials",
    "checked_term",
    "coulomb_cutoff_for",
    "delta",
    "erf",
    "erfc",
    "finite_array",
    "for_lattices",
    "formula",
    "hosted_engine",
    "index_pairs",
    "is_few",
    "mix",
    "one_or_each",
    "pad_slab",
    "pair_keys",
    "positive",
    "potentials_from",
    "select",
    "shared_keywords",
    "start_workers",
    "step",
    "tail_shares_with_self_pairs",
    "taking_turns",
    "together",
    "trait",
    "variable",
    "wake",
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


def hosted_engine(comm: Any, keywords: Mapping[str, Any], model: Model) -> Any:
    """An `rbsog.mpi.hosted.HostedEngine`, for a host that divides the atoms itself."""
    from rbsog.mpi.hosted import HostedEngine

    return HostedEngine(comm, keywords, model)


def coulomb_cutoff_for(
    settings: Settings,
    atoms: int,
    pairs: int,
    lennard_jones: LennardJones | None = None,
    pair_potentials: PairPotentials | None = None,
) -> float:
    """What the engine would choose for so many atoms and special pairs. Pass it as `coulomb_cutoff`
    where parameters will change, as between lambda states, so that the split stays."""
    composition = composition_of(atoms, pairs, ShortRange(lennard_jones, pair_potentials))
    return choose_layout(settings, composition).coulomb_cutoff


def check_pair_potentials(pair_potentials: PairPotentials, settings: Settings) -> None:
    """Raise the ValueError that an engine would."""
    check_short_range(ShortRange(None, pair_potentials), settings)
