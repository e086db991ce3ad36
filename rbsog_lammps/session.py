"""One LAMMPS instance under rbsog: its commands pass through, and its runs are taken over.

Between runs LAMMPS has the script's own force field, so every other command sees and writes that.
"""

import contextlib
import itertools
import secrets
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from rbsog import Summary
from rbsog.hosting import Array, Settings
from rbsog_lammps import handover, support
from rbsog_lammps.forces import Forces
from rbsog_lammps.pair_style import LAYOUTS, PairStyle, plain, read_pair_style
from rbsog_lammps.runs import Run
from rbsog_lammps.script import Script, expanded, name_of, words_of
from rbsog_lammps.state import Info, read_info, read_neighbor
from rbsog_lammps.support import FIX, refusal

_FIRST_VERSION = 20250722
_RUNS = ("run", "minimize", "rerun")
_NOTED = [
    "kspace_style",
    "kspace_modify",
    "pair_modify",
    "fix",
    "fix_modify",
    "unfix",
    "compute",
    "restart",
]


class Session:
    """What `replace_pppm` returns. `seed` and `summary()` are for users."""

    def __init__(self, lmp: Any, keywords: Mapping[str, Any]) -> None:
        if lmp.version() < _FIRST_VERSION:
            raise RuntimeError(f"rbsog needs LAMMPS of 22 July 2025 or later, not {lmp.version()}")
        self._lmp, self.comm = lmp, lmp.get_mpi_comm() or MPI.COMM_SELF
        self._keywords = {name: value for name, value in keywords.items() if value is not None}
        self.seed = self._keywords.setdefault("seed", self.comm.bcast(secrets.randbits(63)))
        _check(self._keywords)
        self.script = Script(lmp, self.comm, self._perform)
        self.on_error: Callable[[BaseException], None] = lambda error: lmp.force_timeout()
        self._error: BaseException | None = None
        self.forces: Forces | None = None
        self._made_for: Any = None
        self._running = False
        self._forget()
        if lmp.extract_setting("box_exist"):
            support.check_adoptable(read_info(lmp, self.comm))
            self._writes_restarts = True  # for all we know

    def summary(self) -> Summary:
        """What the engine chose in the last run."""
        if self.forces is None:
            raise RuntimeError(
                "the choices depend on the system: do a run with pppm or ewald first"
            )
        return self.forces.engine.summary()

    def _forget(self) -> None:
        self._kspace_commands: list[str] = []
        self._fix_commands: dict[str, list[str]] = {}
        self._compute_arguments: dict[str, list[str]] = {}
        self._writes_restarts = self._pairs_are_off = False

    def _send(self, *lines: str) -> None:
        for line in lines:
            type(self._lmp).command(self._lmp, line)

    def _perform(self, line: str) -> None:
        lmp, name = self._lmp, name_of(line)
        if name == "replicate" and lmp.has_id("fix", FIX):
            self._replicate(line)
            return
        if (name in ("fix", *_RUNS) or FIX in line) and not lmp.has_id("fix", FIX):
            self._add_fix()
        long_range = lmp.extract_global("kspace_style") not in (None, "none")
        if long_range and name in support.OTHER_RUNS:
            raise refusal(f"the {name} command")
        if name not in _NOTED and name != "run" and not (long_range and name in _RUNS):
            self._send(line)
            if name == "clear":
                self._forget()
            return
        line = expanded(lmp, line)
        words = words_of(line)[1:]
        if name == "run":
            self._run(Run.of(words, lmp.extract_global("ntimestep")), line)
        elif name in _RUNS:
            with self._taken_over(name):
                self._send(line)
        elif name in ("unfix", "fix_modify") and words[:1] == [FIX]:
            raise ValueError(f"fix {FIX} carries rbsog's forces: drop `{line}`")
        else:
            self._send(line)
            self._note(name, words, line)

    def _add_fix(self) -> None:
        """It comes before the script's fixes, so that SHAKE and the like see our forces."""
        if self._lmp.extract_setting("box_exist"):
            self._send(f"fix {FIX} all external pf/callback 1 1", f"fix_modify {FIX} energy yes")
            self._lmp.set_fix_external_callback(FIX, self._callback)

    def _replicate(self, line: str) -> None:
        """LAMMPS cannot while our fix exists. Those that must follow ours are made again too."""
        later = support.force_readers(read_info(self._lmp, self.comm))
        self._send(*(f"unfix {name}" for name in (FIX, *later)))
        try:
            self._send(line)
        finally:
            self._add_fix()
            self._send(*(command for name in later for command in self._fix_commands[name]))

    def _note(self, name: str, words: list[str], line: str) -> None:
        """What LAMMPS could not tell us later."""
        if name == "kspace_style":
            self._kspace_commands = [line]
        elif name == "kspace_modify":
            self._kspace_commands.append(line)
        elif name == "fix":
            self._fix_commands[words[0]] = [line]
        elif name == "fix_modify":
            self._fix_commands.setdefault(words[0], []).append(line)
        elif name == "compute":
            self._compute_arguments[words[0]] = words[3:]
        elif name == "restart":
            self._writes_restarts = words != ["0"]
        elif name == "pair_modify" and "compute" in words:
            self._pairs_are_off = _switches_off(words)

    def _run(self, run: Run, line: str) -> None:
        if self._lmp.extract_global("kspace_style") in (None, "none") and not run.commands:
            self._send(line)
            return
        for stretch in run.stretches():
            if self._lmp.extract_global("kspace_style") in (None, "none"):
                self._send(str(stretch))
            else:
                self._dynamics(stretch)
            if run.commands:
                self._lmp.clearstep_compute()
                for command in run.commands:
                    self.script.command(command)

    def _dynamics(self, run: Run) -> None:
        with self._taken_over("run") as restore_pair_style:
            if not (self._writes_restarts and restore_pair_style and run.steps):
                self._send(str(run))
                return
            # Once LAMMPS has set up, the pair style's settings matter only to restart files.
            self._send(str(run._replace(steps=0, post="no")), *restore_pair_style)
            if self._error is None:
                self._send(f"{run} pre no")

    @contextlib.contextmanager
    def _taken_over(self, command: str) -> Iterator[list[str]]:
        """Yields the commands that give the pair style its settings back."""
        lmp, info, neighbor = self._lmp, read_info(self._lmp, self.comm), read_neighbor(self._lmp)
        support.check_system(lmp, info, neighbor)
        support.check_terms(info, self._compute_arguments)
        slab = not lmp.extract_global("periodicity")[2]
        changes = [handover.without_kspace(self._kspace_as_given(slab), slab)]
        style, reason = self._style_to_take(info, command)
        if style:
            changes.append(handover.without_lists(style, info, neighbor, command == "run"))
            changes.append(handover.without_pairs(style, info))
        self._prepare(style, slab, exact=command == "minimize")
        share = "and the pair style" if style else f"but leaves LAMMPS the pair style, {reason}"
        self._send(
            f'print "rbsog takes over the Coulomb sum {share}. Seed: {self.seed}."',
            'print "The Ewald solver below is idle: ignore its accuracy."',
        )
        self._running = True
        try:
            self._send(*(line for change in changes for line in change.do))
            yield changes[-1].undo if style else []
        finally:
            error, self._error, self._running = self._error, None, False
            self._send(*(line for change in changes for line in change.undo))
            if error:
                self._send("timer timeout off")
                raise error from None

    def _kspace_as_given(self, slab: bool) -> list[str]:
        commands = self._kspace_commands
        words = [word for line in commands for word in words_of(line)]
        if "nozforce" in words:
            raise refusal("kspace_modify slab nozforce", "give a number after slab")
        if self._pairs_are_off or _switches_off(words):
            raise refusal("`compute no` in pair_modify or kspace_modify")
        if words[:1] != ["kspace_style"]:  # it was given before we saw the commands
            style = self._lmp.extract_global("kspace_style")
            return [f"kspace_style {style} 1e-4", *["kspace_modify slab 3"] * slab, *commands]
        if slab != ("slab" in words):
            raise ValueError("kspace_modify slab and boundary p p f go together: give both or none")
        return commands

    def _style_to_take(self, info: Info, command: str) -> tuple[PairStyle | None, str]:
        """The pair style if the engine can take it over, or else the reason why not."""
        if plain(self._lmp.extract_global("pair_style")) not in LAYOUTS:
            return None, "which it does not know"
        if compute := support.neighbour_user(info):
            return None, f"since compute {compute} needs its neighbours"
        if not info.one_ghost_cutoff:
            return None, "because of comm_modify mode multi"
        if self._writes_restarts and command == "minimize":
            return None, "since the minimiser may write restart files"
        style = read_pair_style(self._lmp, self.comm)
        if not style.has_one_cutoff:
            return None, "whose cutoffs differ between types"
        return style, ""

    def _prepare(self, style: PairStyle | None, slab: bool, exact: bool) -> None:
        cutoff = style.cutoff if style else self._lmp.extract_pair("cut_coul")
        keywords = {"cutoff": cutoff, "boundary": "slab" if slab else "tinfoil"}
        keywords |= {"threads": self._lmp.extract_setting("nthreads")} | self._keywords
        if style and len(style.cutoffs) > 1 and keywords["cutoff"] != cutoff:
            raise ValueError(
                f"cutoff={keywords['cutoff']:g} differs from that of the pair style, {cutoff:g}: "
                "drop it. For the Coulomb pairs alone there is coulomb_cutoff."
            )
        if slab != (keywords["boundary"] == "slab"):
            raise ValueError(
                f"boundary={keywords['boundary']!r} does not fit the script's boundary command: drop it"
            )
        wanted = keywords, style, self._lmp.extract_global("units")
        if self.forces is None or wanted != self._made_for:
            self.forces, self._made_for = Forces(self._lmp, self.comm, keywords, style), wanted
        self.forces.prepare(exact)

    def _callback(
        self, _: None, step: int, atoms: int, ids: Array, positions: Array, forces: Array
    ) -> None:
        """ctypes would print an exception and carry on, so it is kept for the end of the run."""
        if not atoms:
            ids, positions, forces = np.empty(0, int), np.empty((0, 3)), np.empty((0, 3))
        if self._running and self.forces and self._error is None:
            try:
                self.forces.add(step, ids, positions, forces)
                return
            except BaseException as error:
                self._error = error
                self.on_error(error)
        forces[:] = 0
        self._lmp.fix_external_set_energy_global(FIX, 0.0)
        self._lmp.fix_external_set_virial_global(FIX, [0.0] * 6)


def _check(keywords: Mapping[str, Any]) -> None:
    """At once, but for the lengths, which must wait for the script's cutoff."""
    lengths = dict.fromkeys(("coulomb_cutoff", "batch_cutoff", "table"))
    settings = Settings.of({**keywords, **lengths})
    if settings.part != "both":
        raise ValueError(
            f"part={settings.part!r} would leave out forces that LAMMPS needs: drop it"
        )
    if settings.slab_axis != 2:
        raise ValueError("a slab in LAMMPS is open along z: drop slab_axis")


def _switches_off(words: list[str]) -> bool:
    values = [value for key, value in itertools.pairwise(words) if key == "compute"]
    return bool(values) and values[-1] in ("no", "off", "false", "0")
