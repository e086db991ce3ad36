"""A reporter that logs the noise and the virial."""

import os
from typing import Any, TextIO

from openmm import State
from openmm.app import Simulation

from rbsog_openmm.access import get_summary, noise_of, results_of, virial_of

_AXES = (0, 1, 2, 1, 0, 0), (0, 1, 2, 2, 2, 1)  # of the virial's columns
_COLUMNS = (
    "Step",
    "Modes",
    "Exact",
    "Force Noise (kJ/mole/nm)",
    *(f"Virial {'xyz'[a]}{'xyz'[b]} (kJ/mole)" for a, b in zip(*_AXES, strict=True)),
)


class RBSOGReporter:
    """Writes the summary as comments, then a row at each interval, like StateDataReporter.

    >>> simulation.reporters.append(RBSOGReporter("rbsog.csv", 1000))
    """

    def __init__(
        self,
        file: str | os.PathLike[str] | TextIO,
        reportInterval: int,
        separator: str = ",",
        append: bool = False,
    ) -> None:
        if not hasattr(reportInterval, "__index__") or reportInterval < 1:
            raise ValueError(f"reportInterval must be a number of steps, not {reportInterval}")
        self._file, self._interval, self._separator = file, reportInterval, separator
        self._needs_header = not append
        if isinstance(file, str | os.PathLike):
            open(file, "a" if append else "w").close()

    def describeNextReport(self, simulation: Simulation) -> dict[str, Any]:
        steps = self._interval - simulation.currentStep % self._interval
        return {"steps": steps, "periodic": None, "include": []}

    def report(self, simulation: Simulation, state: State) -> None:
        lines = []
        if self._needs_header:
            lines = [f"# {line}" for line in str(get_summary(simulation.context)).splitlines()]
            lines.append("#" + self._separator.join(f'"{column}"' for column in _COLUMNS))
            self._needs_header = False
        results = results_of(simulation.context)
        modes, exact = sum(r.modes for r in results), int(all(r.exact for r in results))
        row = (simulation.currentStep, modes, exact, noise_of(results), *virial_of(results)[_AXES])
        text = "\n".join([*lines, self._separator.join(map(str, row))])
        if isinstance(self._file, str | os.PathLike):
            with open(self._file, "a") as stream:
                print(text, file=stream)
        else:
            print(text, file=self._file, flush=True)
