"""Differentiable periodic electrostatics for PyTorch. docs/torch.md is the manual.

>>> module = RBSOGModule(tolerance=1e-5)
>>> energy = module(positions, cell, charges)
"""

try:
    import torch  # noqa: F401
except ImportError as error:
    raise ImportError(
        "rbsog_torch needs PyTorch: install the build for your machine, as docs/torch.md shows"
    ) from error

from rbsog_torch import released  # noqa: F401
from rbsog_torch.latent import LatentEwald
from rbsog_torch.module import RBSOGModule

__all__ = ["LatentEwald", "RBSOGModule"]
