"""The driver: it restarts, expires and arranges, for one process and for many."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Census, Frame
from rbsog.geometry.tracking import Tracker
from rbsog.geometry.vacuum import gather_slab, vacuum_warning
from rbsog.near.layout import choose_layout
from rbsog.result import Result
from rbsog.runtime.moments import moments
from rbsog.runtime.team import Team
from rbsog.runtime.threads import available_threads, useful_threads
from rbsog.settings import Settings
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
    def __init__(self, settings: Settings, team: Team) -> None:
        self.settings, self.team = settings, team
        self.cell: Cell | None = None
        self.next_step = 0
        self._most_threads = settings.threads or (available_threads() if team.size == 1 else 1)
        self._pipeline: Pipeline | None = None
        self._tracker: Tracker | None = None
        self._exchanged = self._vacuum_is_thin = False

    def take(self, share: Share, *, exchanged: bool = False) -> None:
        """Take on new interactions or, if `exchanged`, other atoms of the same configuration."""
        self._share = share
        if exchanged:
            self._tracker, self._exchanged = None, True
        if self._pipeline:
            self._pipeline.forget(plan=False)

    def step(self, read: Callable[[], Call]) -> Result:
        """Evaluate the call that `read` checks and returns."""
        started = time.perf_counter()
        call, survey = self._survey(read)
        if survey.expired:
            call = self._arrange(call, survey)
        assert self._pipeline is not None
        result = self._pipeline.evaluate(self._frame(call, survey.census), call.request, started)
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

    def _arrange(self, call: Call, survey: Survey) -> Call:
        pipeline, settings, atoms = self._pipeline, self.settings, survey.census.atoms
        if pipeline:
            pipeline.forget(plan=survey.leapt)
        layout = choose_layout(settings, self._share.makeup(atoms))
        if pipeline is None or pipeline.layout != layout or not pipeline.resolves(call.cell):
            pipeline = Pipeline(settings, layout, call.cell, self.team)
        pipeline.check_workload(atoms, call.cell)
        self._pipeline = pipeline  # only now, so that a refused cell changes nothing
        tracker = self._tracker or self._restart(call)
        call, self._tracker, region = self._share.arrange(call, tracker, pipeline.reach)
        self._tracker.mark()
        self._exchanged = False
        pipeline.arrange(region)
        if settings.boundary == "slab":
            self._check_vacuum(self._frame(call, survey.census))
        return call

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
