"""The near and the far field of one set of keywords and interactions, at one precision."""

import math
from typing import Any, NamedTuple

import numpy as np

from rbsog.far.corrections import FixedTerms, Surroundings
from rbsog.far.gaussians import coulomb_gaussians, dispersion_gaussians
from rbsog.far.modes import check_mode_count
from rbsog.far.plan import FarField
from rbsog.far.way import VALIDITY, Way
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.near.field import NearField
from rbsog.near.layout import Layout
from rbsog.near.limits import check_workload
from rbsog.near.local_atoms import LocalAtoms
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array
from rbsog.runtime.target import INSTRUCTION_SET, lane_count
from rbsog.settings import SINGLE_PRECISION_LIMIT, Settings
from rbsog.split import Split, base_for, solve_split
from rbsog.step.partition import Reach
from rbsog.units import COULOMB

_NONE = np.empty(0)


class FarTerms(NamedTuple):
    """The ways and the corrections that make up the far field of one step."""

    coulomb: Way | None
    dispersion: list[Way]
    validity: Array  # of `VALIDITY`
    surroundings: Surroundings
    fixed: FixedTerms


class _Dispersion(NamedTuple):
    """One product -sign g_i g_j / r^6. It is always exact: it has no 1 / k^2 to sample by."""

    sign: float
    field: FarField
    strengths: Array  # of the owned atoms
    total: float  # of all atoms'


class Fields:
    """The near field and the far fields of Coulomb and dispersion, for one split and precision.

    It is given the local atoms at each rebuild. It lasts while the settings and the layout stay the
    same, and its precision `resolves` the cell.
    """

    def __init__(
        self, settings: Settings, layout: Layout, split: Split, cell: Cell, comm: Communicator
    ) -> None:
        self.settings, self.layout, self._split, self._comm = settings, layout, split, comm
        single = settings.precision == "single" or cell.lengths.max() < _resolved_edge(settings)
        self.dtype = dtype = np.float32 if single else np.float64
        self.longest_edge = (
            _resolved_edge(settings) if single and settings.precision == "auto" else math.inf
        )
        self.near = (
            NearField(settings, split, layout.fused, dtype) if settings.part != "far" else None
        )
        self._coulomb: FarField | None = None
        if settings.part != "near":
            gaussians = coulomb_gaussians(split, settings.tolerance)
            self._coulomb = FarField(gaussians, settings, dtype, comm, split.cutoff)
        self._dispersion: list[_Dispersion] = []

    def resolves(self, cell: Cell) -> bool:
        """Whether the precision is enough for a cell of this size."""
        return bool(cell.lengths.max() <= self.longest_edge)

    def reach(self, smearing_reach: float, skin: float) -> Reach:
        """The pair lists' radii, given the distance from which Gaussian charges act as points."""
        if not self.near:
            return Reach(0.0, 0.0)
        longest = max(self.settings.longest_cutoff, smearing_reach)
        return Reach(max(self._split.cutoff, smearing_reach) + skin, longest + skin)

    def check_workload(self, atoms: int, cell: Cell, reach: Reach, skin: float) -> None:
        """Refuse absurd sizes before any work is done.

        The limit on modes is that of `cutoff`, so that our choice of a shorter one refuses nothing.
        """
        settings = self.settings
        if self.near:
            check_workload(atoms, self._comm.size, cell, reach.longest - skin, reach.longest)
        if self._coulomb:
            radius = min(settings.longest_cutoff, 2 * self._split.cutoff)
            asked = coulomb_gaussians(
                solve_split(radius, base_for(settings.tolerance)), settings.tolerance
            )
            listed = isinstance(settings.P, int) or settings.far_sum == "direct"
            check_mode_count(cell, asked.limit, 1 if listed else self._comm.size)

    def expire(self, status: int) -> None:
        """Forget the far field's choices that a step has stopped for."""
        for field in filter(None, (self._coulomb, *(each.field for each in self._dispersion))):
            field.expire(status)

    def rebuild(self, local: LocalAtoms) -> None:
        """Give the far fields new local atoms. The caller rebuilds `near`, which is local work."""
        if self._coulomb:
            self._coulomb.forget_atoms()
        self._take_dispersion(local)

    def update_parameters(self, local: LocalAtoms, frame: Frame) -> bool:
        """Take new parameters for the same atoms. Return False if that needs new lists."""
        if self.near and not self.near.update_parameters(local, frame):
            return False
        self._take_dispersion(local)
        return True

    def far_terms(self, local: LocalAtoms, frame: Frame, exact: bool, new_step: bool) -> FarTerms:
        """Choose and place the ways that a step needs. It is collective."""
        settings, owned = self.settings, local.owned
        tail = _NONE if local.tail_shares is None or not self.near else local.tail_shares
        if self._coulomb is None:
            nothing = Surroundings(0.0, 0.0, False, -1, _NONE)
            return FarTerms(
                None, [], np.empty(0, VALIDITY), nothing, FixedTerms(_NONE, _NONE, tail)
            )
        coulomb, validity = self._coulomb.way_for(frame, exact, new_step)
        slab = settings.boundary == "slab"
        surroundings = Surroundings(
            at_zero=COULOMB * self._split.far_at_zero,
            integral=-COULOMB * self._split.near_integral - coulomb.zero_mode,
            spherical=settings.boundary == "spherical",
            slab_axis=settings.slab_axis if slab else -1,
            widths=local.smeared.widths[:owned].copy() if local.smeared and not slab else _NONE,
        )
        ways: list[Way] = []
        constant, by_volume = np.zeros((2, owned * bool(self._dispersion)))
        for _, field, strengths, total in self._dispersion:
            check_mode_count(frame.cell, field.gaussians.limit / 2, self._comm.size)
            way, valid = field.way_for(frame._replace(charges=strengths), True, new_step)
            ways, validity = [*ways, way], validity + valid
            constant -= field.gaussians.weights.sum() * strengths**2 / 2
            by_volume += (field.gaussians.integral - way.zero_mode) * total * strengths / 2
        fixed = FixedTerms(constant, by_volume, tail)
        return FarTerms(coulomb, ways, np.concatenate(validity), surroundings, fixed)

    def describe(self, last: Way | None) -> dict[str, Any]:
        """Fields of the `Summary`, given the last step's way for Coulomb's far field."""
        described = {
            "base": self._split.base,
            "sigma": self._split.sigma,
            "coulomb_cutoff": self._split.cutoff,
            "near_kernel": self.settings.near_kernel if self.near else "no",
            "precision": "single" if self.dtype is np.float32 else "double",
            "instruction_set": INSTRUCTION_SET,
            "lanes": lane_count(self.dtype),
            "modes": 0,
            "method": "empty",
            "batch_size": None,
            "noise": 0.0,
        }
        return described | (self._coulomb.describe(last) if self._coulomb and last else {})

    def _take_dispersion(self, local: LocalAtoms) -> None:
        """Keep a far field for each product of dispersion strengths. It is collective."""
        terms, settings = local.short_range.terms if self._coulomb else (), self.settings
        before, self._dispersion = self._dispersion, []
        for n, (sign, strengths) in enumerate(
            part for term in terms for part in term.dispersion_strengths()
        ):
            if n < len(before) and before[n].sign == sign:
                field = before[n].field
                field.forget_atoms()
            else:
                gaussians = dispersion_gaussians(sign, settings.cutoff, settings.tolerance)
                field = FarField(gaussians, settings, self.dtype, self._comm)
            own = strengths[: local.owned].copy()
            self._dispersion.append(
                _Dispersion(sign, field, own, self._comm.sum(own.sum(keepdims=True)).item())
            )


def _resolved_edge(settings: Settings) -> float:
    """The longest lattice vector for which "auto" takes single precision.

    It must meet the tolerance for a pair at the edge of the cell, and over the many terms of a long
    cutoff, which nearly cancel.
    """
    room = 2**24 * settings.tolerance / 10
    fine = (
        settings.tolerance >= SINGLE_PRECISION_LIMIT and (settings.longest_cutoff / 5) ** 2 < room
    )
    return room * settings.cutoff if fine and settings.precision == "auto" else 0.0
