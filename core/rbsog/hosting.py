"""What an adapter may use beside the public names. Unlike those, it may change between releases.

An adapter translates: it checks input as the engine does, pads a slab's cell, and reaches the
other ranks. It holds no physics, and imports no other module of the engine.
"""

import contextlib
from typing import Any

from rbsog.engine import Engine
from rbsog.geometry.vacuum import pad_slab
from rbsog.near.tail import tail_shares_with_self_pairs
from rbsog.pairs import check_atom_count, pair_keys
from rbsog.result import VOIGT
from rbsog.runtime.checks import (
    boolean,
    check_choice,
    check_keywords,
    finite_array,
    index_pairs,
    one_or_each,
    positive,
)
from rbsog.runtime.memory import Array
from rbsog.settings import SETTING_NAMES, Settings, given_settings
from rbsog.units import COULOMB

__all__ = [
    "COULOMB",
    "SETTING_NAMES",
    "VOIGT",
    "Array",
    "Settings",
    "boolean",
    "check_atom_count",
    "check_choice",
    "check_keywords",
    "finite_array",
    "given_settings",
    "index_pairs",
    "one_or_each",
    "pad_slab",
    "pair_keys",
    "positive",
    "start_workers",
    "tail_shares_with_self_pairs",
    "together",
]


def together(comm: Any) -> contextlib.AbstractContextManager[None]:
    """A block whose error, under MPI, is raised on every rank. `comm` may be None."""
    if comm is None:
        return contextlib.nullcontext()
    from rbsog.mpi.team import MPITeam  # importing it starts MPI

    return MPITeam(comm).together()


def start_workers(comm: Any) -> Any:
    """On rank 0, a handle whose `engine(...)` spans all ranks. The others serve it, then exit."""
    from rbsog.mpi.remote import Workers

    return Workers(comm, Engine)
