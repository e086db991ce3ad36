"""Random batch sum-of-Gaussians electrostatics for OpenMM.

>>> replace_pme(system, in_place=True)
"""

from typing import Any

try:
    from openmm import PythonForce  # noqa: F401
except ImportError as error:
    raise ImportError(
        "rbsog_openmm needs OpenMM 8.5 or later: run `pip install 'openmm>=8.5'`, or "
        "`pip install '.[openmm]'` in rbsog's source folder"
    ) from error

from rbsog_openmm.access import get_charges, get_noise, get_seed, get_summary, get_virial, probe
from rbsog_openmm.compare import compare_with_pme
from rbsog_openmm.editing import restore_pme, set_charges, update_parameters, updated_system
from rbsog_openmm.force import RBSOGForce
from rbsog_openmm.parallel import serve
from rbsog_openmm.replace import replace_pme
from rbsog_openmm.reporter import RBSOGReporter
from rbsog_openmm.workarounds.entry import entry_point
from rbsog_openmm.workarounds.loading import load

__all__ = [
    "RBSOGForce",
    "RBSOGReporter",
    "compare_with_pme",
    "get_charges",
    "get_noise",
    "get_seed",
    "get_summary",
    "get_virial",
    "probe",
    "replace_pme",
    "restore_pme",
    "serve",
    "set_charges",
    "update_parameters",
    "updated_system",
]


@entry_point
def _restore(stored: dict[str, Any]) -> Any:
    """Every serialised System calls this function by name: it must never move or be renamed."""
    return load(stored)
