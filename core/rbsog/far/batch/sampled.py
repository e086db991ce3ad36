"""The far field by random batches: keep a plan fit for the system, draw a batch, sum it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.batch.plan import Plan, force_powers, make_plan
from rbsog.far.batch.watch import Watch
from rbsog.far.direct import DirectSum
from rbsog.far.exact import ExactSum
from rbsog.far.gaussians import coulomb_gaussians
from rbsog.far.mesh.harmonics import Harmonics
from rbsog.far.mesh.local import LocalMesh
from rbsog.far.mesh.patch import Patch
from rbsog.far.mesh.window import grid_for, width_for
from rbsog.far.modes import Listing, count_modes, spectrum_of
from rbsog.far.route import RUNG, Route
from rbsog.far.terms import ModeTerms, Sampling, summed
from rbsog.geometry.frame import Frame
from rbsog.result import Request
from rbsog.runtime.crew import Strand, complete
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.team import Team
from rbsog.settings import Settings
from rbsog.split import Split, solve_split
from rbsog.sums import Sums

_STRAIN_BETWEEN_STEPS, _STRAIN_WITHIN_A_STEP = 0.02, 0.05  # beyond which the modes are relisted
_WITHIN_THE_FADE = 0.995  # of its end, so that every listed mode has some weight


class _Choice(NamedTuple):
    split: Split  # whose Gaussians are sampled
    listing: Listing
    plan: Plan


class SampledSum:
    """Made for one frame, it serves until it `is_spent`."""

    def __init__(
        self,
        settings: Settings,
        split: Split,
        route: Route,
        frame: Frame,
        exact: ExactSum,
        dtype: DTypeLike,
        team: Team,
    ) -> None:
        self._settings, self._exact, self._team = settings, exact, team
        measure = _measurer(frame, split, settings, exact, dtype, team)

        @functools.cache
        def choose(radius: float) -> _Choice:
            wide = solve_split(radius, split.base)
            gaussians = coulomb_gaussians(wide, settings.tolerance)
            listing = Listing(frame.cell, gaussians, _WITHIN_THE_FADE * gaussians.reach)
            rho = functools.partial(measure, listing.modes.families)
            return _Choice(
                wide, listing, make_plan(settings, route.P, listing, frame.census, rho, team)
            )

        radius = route.radius or _least_radius(choose, split, route, frame, settings)
        wide, self.listing, self.plan = choose(radius)
        self.radius, self._atoms = radius, frame.census.atoms
        self.watch = Watch(settings, self.plan, frame.census)
        self._direct = DirectSum(dtype, team)
        self.mesh: LocalMesh | None = None
        if radius > split.cutoff:
            highest = self.listing.modes.families.max(axis=0, initial=0)
            self.mesh = LocalMesh(frame, split, wide, highest, settings.tolerance, dtype, team)

    def is_spent(self, frame: Frame, new_step: bool) -> bool:
        """Within a step the plan lasts if it can, so that a barostat's trial sees the same batch."""
        allowed = _STRAIN_BETWEEN_STEPS if new_step else _STRAIN_WITHIN_A_STEP
        if (
            frame.census.atoms != self._atoms
            or frame.cell.strain_since(self.listing.cell) > allowed
        ):
            return True
        return self.watch.is_spent(frame.census, new_step)

    def add_to(self, sums: Sums, frame: Frame, request: Request) -> Strand[Sampling]:
        if request.exact or self.plan.sampler is None:
            return (yield from self._exactly(sums, frame, request.step))
        batch, summation = self.plan.sampler.draw(request.step), self.mesh or self._direct
        rho = yield from summation.structure_factors(frame, batch.families)
        spectrum = spectrum_of(batch.families, frame.cell, self.listing.gaussians)
        terms = ModeTerms(batch, spectrum, rho, frame.cell.volume)
        self.watch.observe(request.step, _variance(terms, frame), len(batch.families))
        if self.watch.startled and self._settings.keeps_noise:
            return (yield from self._exactly(sums, frame, request.step))
        yield from summation.add_to(sums, frame, terms)
        modes = int(np.count_nonzero(batch.weights))
        return Sampling(self.watch.noise, False, modes, batch.acceptance)

    def _exactly(self, sums: Sums, frame: Frame, step: int) -> Strand[Sampling]:
        if self.mesh is None:
            return (yield from self._exact.add_to(sums, frame, step))
        listing, cell = self.listing, frame.cell
        rho = yield from self.mesh.structure_factors(frame, listing.modes.families)
        terms = ModeTerms(listing.modes, listing.spectrum(cell), rho, cell.volume)
        yield from self.mesh.add_to(sums, frame, terms)
        return Sampling(modes=listing.count)


def _variance(terms: ModeTerms, frame: Frame) -> float:
    """For weights w of mean one, w (w - 1) estimates the variance of w without bias."""
    weights, rho2 = terms.batch.weights, terms.rho.real**2 + terms.rho.imag**2
    powers = force_powers(terms.spectrum, rho2, frame.cell, frame.census)
    return float((weights * (weights - 1) * powers).sum())


def _least_radius(
    choose: Callable[[float], _Choice], split: Split, route: Route, frame: Frame, settings: Settings
) -> float:
    """The lowest rung that meets the noise. It is sought from above, where the modes are few."""
    modes = count_modes(frame.cell, coulomb_gaussians(split, settings.tolerance).reach)
    lowest = int(settings.P == "auto")  # whose large batches are cheap only from a mesh
    rung = max(lowest, math.ceil(math.log(modes / (route.P or 1) + 1, RUNG) / 3))

    def is_quiet(rung: int) -> bool:
        return choose(split.cutoff * RUNG**rung).plan.noise <= settings.noise

    while not is_quiet(rung):
        rung += 4
    for stride in (4, 2, 1):
        while rung - stride >= lowest and is_quiet(rung - stride):
            rung -= stride
    return split.cutoff * RUNG**rung


def _measurer(
    frame: Frame, split: Split, settings: Settings, exact: ExactSum, dtype: DTypeLike, team: Team
) -> Callable[[Array], Array]:
    """What finds the structure factors of many families: from a patch, unless the cell is small."""

    @functools.cache
    def patch() -> Patch:
        grid = grid_for(frame.cell, coulomb_gaussians(split, settings.tolerance).reach)
        made = Patch(frame, grid, width_for(settings.tolerance), dtype, Workspace(), team.size > 1)
        complete(made.spread(frame), frame.threads)
        return made

    def from_patch(families: Array) -> Strand[Array]:
        harmonics = Harmonics(patch(), families.max(axis=0))
        yield [patch().fold_into(charges := np.empty(harmonics.shape, dtype))]
        return harmonics.structure_factors(charges, families)

    def measure(families: Array) -> Array:
        if exact.grid_for(frame.cell, frame.census.atoms) is None:
            return complete(
                DirectSum(dtype, team).structure_factors(frame, families), frame.threads
            )
        return complete(
            summed(team, from_patch(families), (len(families), 4), complex), frame.threads
        )

    return measure
