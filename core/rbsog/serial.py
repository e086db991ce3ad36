"""Driving the pipeline in one process, which holds every atom."""

import numpy as np

from rbsog.cell import Cell
from rbsog.far.plan import Census
from rbsog.lennard_jones import LennardJones, tail_of
from rbsog.pairs import SpecialPairs, tabulate_pairs
from rbsog.pipeline import Pipeline
from rbsog.region import Halo, Region
from rbsog.result import Result
from rbsog.runtime.memory import Array
from rbsog.settings import Settings
from rbsog.team import Team
from rbsog.tracking import Tracker, join_molecules
from rbsog.vacuum import gather_slab


class SerialDriver:
    """Takes checked input. `rbsog.mpi.replicated.ReplicatedDriver` is its twin."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self.team = settings, Team()
        self.pipeline: Pipeline | None = None
        self._tracker: Tracker | None = None
        self._region: Region | None = None

    def set_interactions(self, special: SpecialPairs, lennard_jones: LennardJones | None) -> None:
        self._special, self._lennard_jones, self._region = special, lennard_jones, None

    def compute(
        self, positions: Array, cell: Cell, charges: Array, step: int, **wanted: bool
    ) -> Result:
        pipeline = Pipeline.begin_step(self.pipeline, self._settings, cell, self.team)
        tracker, self._tracker = self._tracker, None
        if tracker is None or not tracker.follow(positions, cell):
            pipeline.forget(plan=True)
            pipeline.check_workload(len(positions), cell)
            start = join_molecules(positions, self._special.pairs, cell)
            if self._settings.boundary == "slab":
                start = gather_slab(start, cell, self._settings, self.team)
            tracker = Tracker.start(start, cell)
        self._tracker = tracker
        if self._region is None or self._region.owned != len(positions):
            pipeline.forget(plan=False)
            self._region = self._whole_cell(len(positions))
        if pipeline.expired(tracker):
            pipeline.forget(plan=False)
            pipeline.check_workload(len(positions), cell)
            self.pipeline = pipeline
            tracker.wrap()
            pipeline.arrange(self._region, tracker, charges)
        return pipeline.evaluate(tracker, positions, charges, Census.of(charges), step, **wanted)

    def _whole_cell(self, atoms: int) -> Region:
        special, lj = self._special, self._lennard_jones
        return Region(
            names=np.arange(atoms),
            owned=atoms,
            clustered=atoms,
            periodic=np.ones(3, bool),
            lennard_jones=lj,
            tail_shares=tail_of(lj, self._settings.cutoff, self.team),
            hidden=special.pairs,
            special=tabulate_pairs(special.pairs, vars(special), lj, special.periodic),
            halo=Halo(),
        )
