"""Random batch sum-of-Gaussians electrostatics for OpenMM.

>>> system = replace_pme(system, P=500)
"""

from typing import Any

try:
    from openmm import PythonForce  # noqa: F401
except ImportError as error:
    raise ImportError(
        "rbsog_openmm needs OpenMM 8.5 or later: run `pip install 'openmm>=8.5'`, or "
        "`pip install '.[openmm]'` in rbsog's source folder"
    ) from error

from rbsog_openmm.access import get_noise, get_seed, get_summary, get_virial, set_charges
from rbsog_openmm.callback import Callback
from rbsog_openmm.compare import compare_with_pme
from rbsog_openmm.force import RBSOGForce
from rbsog_openmm.parallel import serve
from rbsog_openmm.replace import replace_pme
from rbsog_openmm.reporter import RBSOGReporter
from rbsog_openmm.storage import decode

__all__ = [
    "RBSOGForce",
    "RBSOGReporter",
    "compare_with_pme",
    "get_noise",
    "get_seed",
    "get_summary",
    "get_virial",
    "replace_pme",
    "serve",
    "set_charges",
]


def _restore(stored: dict[str, Any]) -> Callback:
    """Every serialised System calls this function by name: it must never move or be renamed."""
    return Callback(decode(stored))
