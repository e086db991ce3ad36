"""The driver: it restarts, expires and arranges, for one process and for many."""

import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Census, Frame
from rbsog.geometry.tracking import Tracker
from rbsog.geometry.vacuum import gather_slab, vacuum_warning
from rbsog.near.buffers import OUTER_BUFFER
from rbsog.near.layout import Layout, choose_layout
from rbsog.result import Result
from rbsog.runtime.cpus import default_threads, useful_threads
from rbsog.runtime.crew import rest, wake
from rbsog.runtime.moments import moments
from rbsog.runtime.team import Team
from rbsog.screening import screened_split
from rbsog.settings import Settings
from rbsog.split import Split, solve_split
from rbsog.step.pipeline import Pipeline
from rbsog.step.share import Call, Share
from rbsog.summary import Summary

_DISAGREE = "the ranks differ in the cell, in their arrays or in the arguments of compute()"


class Survey(NamedTuple):
    """What the processes, taken together, make of a call."""

    census: Census
    leapt: bool  # to a configuration that has nothing to do with the last
    expired: bool  # the atoms must be arranged again


class Driver:
    def __init__(self, settings: Settings, team: Team, screening: float | None = None) -> None:
        """With a `screening` g it sums erf(g r) / r alone, for a host that has the rest."""
        self.settings = dataclasses.replace(settings, part="far") if screening else settings
        self.team, self._screening, self._threads_in_use = team, screening, 1
        self.cell: Cell | None = None
        self.next_step = 0
        self._most_threads = settings.threads or (default_threads() if team.size == 1 else 1)
        self._pipeline: Pipeline | None = None
        self._tracker: Tracker | None = None
        self._exchanged = self._amended = self._vacuum_is_thin = False

    def take(self, share: Share, *, exchanged: bool = False) -> None:
        """Take on new interactions or, if `exchanged`, other atoms of the same configuration."""
        self._share, self._amended = share, True
        if exchanged:
            self._tracker, self._exchanged = None, True

    def wake(self) -> None:
        """A step is coming."""
        if self._threads_in_use > 1:
            wake()

    def step(self, read: Callable[[], Call], renew: Callable[[], bool] | None = None) -> Result:
        """Evaluate the call that `read` checks and returns.

        When the atoms must be arranged anyway, a host may `renew` them by `take`, and say so.
        """
        started = time.perf_counter()
        try:
            self.wake()
            call, survey = self._survey(read)
            if survey.expired and renew and renew():
                call, survey = self._survey(read)
            if survey.expired or (self._amended and not self._amend(survey.census.atoms)):
                call = self._arrange(call, survey)
            assert self._pipeline is not None
            frame, self._amended = self._frame(call, survey.census), False
            self._threads_in_use = frame.threads
            result = self._pipeline.evaluate(frame, call.request, started)
        finally:
            rest()
        self.cell, self.next_step = call.cell, call.request.step + 1
        return result

    def summary(self) -> Summary:
        if summary := self._pipeline.summary() if self._pipeline else None:
            return summary
        raise RuntimeError("the choices depend on the system: compute its energy or forces first")

    def _survey(self, read: Callable[[], Call]) -> tuple[Call, Survey]:
        """Check the input and follow the atoms. It takes one small sum."""
        own, shared = np.zeros(6), None
        with self.team.deferring():
            call = read()
            pipeline, tracker, self._tracker = self._pipeline, self._tracker, None
            if tracker and tracker.follow(call.positions, call.cell, self._threads(call)):
                self._tracker = tracker
            lost, charges = self._tracker is None, call.charges
            expired = self._tracker is None or pipeline is None or pipeline.expired(self._tracker)
            census = len(charges), *moments(charges)
            own[:] = *census, lost, lost and not self._exchanged, expired
            shared = call.cell.given.tobytes(), call.request, call.layout
        totals = self.team.sum_if_agreed(own, shared, _DISAGREE)
        atoms, net, square, lost, leapt, expired = totals.tolist()
        if lost:
            self._tracker = None
        census = Census(int(atoms), net, square)
        return call, Survey(census, bool(leapt), bool(expired))

    def _amend(self, atoms: int) -> bool:
        """Whether new interactions can do without a new arrangement."""
        pipeline, layout = self._pipeline, choose_layout(self.settings, self._share.makeup(atoms))
        region = self._share.in_place()
        return bool(pipeline and region and pipeline.layout == layout and pipeline.amend(region))

    def _arrange(self, call: Call, survey: Survey) -> Call:
        pipeline, settings, atoms = self._pipeline, self.settings, survey.census.atoms
        if pipeline:
            pipeline.forget(plan=survey.leapt)
        layout = choose_layout(settings, self._share.makeup(atoms))
        if pipeline is None or pipeline.layout != layout or not pipeline.resolves(call.cell):
            pipeline = Pipeline(settings, layout, self._split(layout), call.cell, self.team)
        cutoff = max(settings.longest_cutoff, self._share.cloud_reach)
        pipeline.check_workload(atoms, call.cell, cutoff, reach := (1 + OUTER_BUFFER) * cutoff)
        self._pipeline = pipeline  # only now, so that a refused cell changes nothing
        tracker = self._tracker or self._restart(call)
        call, self._tracker, region = self._share.arrange(call, tracker, reach)
        self._tracker.mark()
        self._exchanged = False
        pipeline.arrange(region)
        if settings.boundary == "slab":
            self._check_vacuum(self._frame(call, survey.census))
        return call

    def _split(self, layout: Layout) -> Split:
        if self._screening:
            return screened_split(self._screening, self.settings.tolerance)
        return solve_split(layout.coulomb_cutoff, layout.base)

    def _check_vacuum(self, frame: Frame) -> None:
        """Warn when it gets too thin, and not again while it stays so."""
        message = vacuum_warning(frame.unwrapped(), frame.cell, self.settings, self.team)
        fresh, self._vacuum_is_thin = not self._vacuum_is_thin, message is not None
        if message and fresh:
            self.team.warn(message)

    def _restart(self, call: Call) -> Tracker:
        start = self._share.starting_positions(call)
        if self.settings.boundary == "slab":
            start = gather_slab(start, call.cell, self.settings, self.team)
        with self.team.together():
            tracker = Tracker.start(start, call.cell)
        return tracker

    def _frame(self, call: Call, census: Census) -> Frame:
        assert self._tracker is not None
        tracked = self._tracker.fractional, self._tracker.winding
        return Frame(*tracked, call.positions, call.charges, call.cell, census, self._threads(call))

    def _threads(self, call: Call) -> int:
        return useful_threads(self._most_threads, len(call.charges))
