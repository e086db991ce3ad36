"""Random batch sum-of-Gaussians electrostatics for ASE.

>>> atoms.calc = RBSOGCalculator(P=500)
"""

try:
    import ase  # noqa: F401
except ImportError as error:
    raise ImportError(
        "rbsog_ase needs ASE: run `pip install ase`, or `pip install '.[ase]'` in rbsog's source folder"
    ) from error

from rbsog_ase.calculator import RBSOGCalculator

__all__ = ["RBSOGCalculator"]
