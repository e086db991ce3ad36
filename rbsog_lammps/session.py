"""One LAMMPS instance under rbsog: a plan for each run, and the engine's answer in each step."""

import re
import secrets
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from rbsog import Summary
from rbsog.hosting import Array, Settings, host, hosted_engine, together
from rbsog_lammps.description import Setup
from rbsog_lammps.keywords import check_keywords, keywords_for, why_not_worth_it
from rbsog_lammps.plan import Plan, Tables
from rbsog_lammps.shim import Shim, Step

_NAMED_ATOMS = re.compile(r"\batoms? \[?\d+( and \d+)?")


class Session:
    """rbsog's state for one LAMMPS instance. `seed` and `summary()` are for users."""

    def __init__(
        self, lmp: Any, keywords: Mapping[str, Any], strict: bool, trusted: Collection[str] = ()
    ) -> None:
        self.comm = lmp.get_mpi_comm() or MPI.COMM_SELF
        self._given = {name: value for name, value in keywords.items() if value is not None}
        self.seed = self._given.setdefault("seed", self.comm.bcast(secrets.randbits(63)))
        check_keywords(self._given)
        # A user who has chosen how to sum gets that, even where LAMMPS's solver would be faster.
        self._insists = (
            strict
            or self._given["P"] != "auto"
            or bool({"tolerance", "coulomb_cutoff"} & set(self._given))
        )
        self._trusted, self._tables = trusted, Tables()
        self._whole, self._smooth = _LazyEngine(self.comm), _LazyEngine(self.comm)
        self._first_step = self._rehearses = False
        with together(self.comm):
            self.shim = Shim(lmp, self._serve, strict, self._given.get("tolerance"))

    @property
    def engine(self) -> Any:
        """The `HostedEngine` of the last run that we served, or None."""
        return self._whole.current

    def summary(self) -> Summary:
        """What the engine chose in the last run. Its note says what it took over."""
        if self.engine is None:
            raise RuntimeError(
                "the choices depend on the system: do a run with pppm or ewald first"
            )
        return replace(self.engine.summary(), notes=(str(self._plan),))

    def rehearse(self) -> None:
        """From now on, compile the kernels that each run would need, instead of running it."""
        self._rehearses = True
        self.shim.cut_runs_short()

    def _serve(self, step: Step) -> None:
        request = step.request()
        if step.setup:
            self._set_up(Setup.of(step.setup, self._trusted), request, step.group_masks())
            return
        if not step.smooth:
            self._check_plan(request.atoms, bool(step.verifies))
        engine = (self._smooth if step.smooth else self._whole).get()
        try:
            step.coulomb_energy, step.short_range_energy, step.virial[:] = engine.compute(request)
        except ValueError as error:
            raise self._with_atom_ids(error, request.atoms) from None
        if self._first_step:
            self._after_first_step(request)
        if not self._plan.neutral.any():  # or else every step's charges must be checked
            step.direct = engine.record_address

    def _set_up(self, setup: Setup, request: host.StepRequest, masks: Array) -> None:
        """Plan a run, and say in the log who computes what."""
        plan = Plan(self.comm, self.shim, setup, request, masks, self._tables)
        plan.divide(lambda plan: Settings.of(keywords_for(plan, self._given)))
        keywords = keywords_for(plan, self._given)
        tolerance, self._first_step = keywords["tolerance"], setup.command.evaluates_forces
        if self._first_step and not self._insists and (why := why_not_worth_it(plan, keywords)):
            self.shim.decline()
            self.shim.log(f"rbsog leaves this run to LAMMPS's solver, {why}.")
            return
        plan.apply(tolerance)
        self._plan = plan
        force_field = host.HostForceField(
            *setup.scales,
            setup.coulomb_constant,
            setup.screening,
            bool(plan.taken),
            plan.potentials,
            tuple(setup.special_coul),
            tuple(setup.special_lj),
            setup.water,
            setup.slab_factor,
            setup.newton,
        )
        self._whole.configure(keywords, force_field)
        if plan.splits_levels:
            exact = keywords | {"P": "all", "batch_cutoff": None}
            self._smooth.configure(exact, force_field._replace(near=False, potentials=None))
        if self._first_step:
            in_ecoul = bool(plan.taken) and not plan.splits_levels
            booked = " ecoul holds all of Coulomb's energy, and elong none." * in_ecoul
            self.shim.log(f"{plan}.\n  Tolerance: {tolerance:g}. Seed: {self.seed}.{booked}")

    def _after_first_step(self, request: host.StepRequest) -> None:
        """Log how the engine sums, which it knows once it has seen the atoms."""
        self._first_step, summary = False, self.engine.summary()
        method = f"all {summary.modes:,} modes, by the {summary.method} sum"
        if summary.batch_size is not None and not request.exact_forces:
            method = (
                f"random {summary.method} batches of P = {summary.batch_size} of {summary.modes:,} "
                f"modes, with a noise of {summary.noise:.2g} eV/A"
            )
        self.shim.log(f"  rbsog's forces: {method}, in {summary.precision} precision.")
        if self._rehearses:
            for engine in [self._whole, self._smooth][: 1 + self._plan.splits_levels]:
                _rehearse(engine.get(), request, self._plan.setup.angstrom)

    def _check_plan(self, atoms: host.HostAtoms, with_curves: bool) -> None:
        """Refuse changes that only a callback or a trusted fix could have made behind our back."""
        plan = self._plan
        if with_curves and plan.curves and plan.curves.have_changed():
            raise RuntimeError(
                "the pair coefficients have changed during a run: change them between runs, or "
                "with fix adapt"
            )
        if plan.neutral.any():
            types, charges = atoms.types[: atoms.owned], atoms.charges[: atoms.owned]
            for kind in types[plan.neutral[types] & (charges != 0)][:1]:
                raise RuntimeError(
                    f"atoms of type {plan.types.lammps_types[kind]} have gained a charge, but some of "
                    "their pairs have no Coulomb term: start a new run once they have it"
                )

    def _with_atom_ids(self, error: ValueError, atoms: host.HostAtoms) -> ValueError:
        """An error of the engine, which all ranks have, with its atoms named as the user names them.

        The engine counts the rows of input that is not finite, and numbers the Lennard-Jones site of
        a TIP4P oxygen as its ID plus the highest ID.
        """
        ids = atoms.ids[: atoms.owned]
        finite = np.isfinite(atoms.positions).all(axis=1) & np.isfinite(atoms.charges)
        found = self.comm.allgather((ids[~finite[: atoms.owned]].tolist(), int(ids.max(initial=1))))
        if lost := [each for some, _ in found for each in some]:
            return ValueError(
                f"the position or charge of atom {min(lost)} is not finite. If the run has blown up, "
                "check its time step and starting structure."
            )
        highest = max(top for _, top in found)

        def renamed(atoms: re.Match[str]) -> str:
            return re.sub(r"\d+", lambda site: str((int(site[0]) - 1) % highest + 1), atoms[0])

        if self._plan.setup.water and "TIP4P" not in str(error):
            error.args = (_NAMED_ATOMS.sub(renamed, str(error)),)
        return error


class _LazyEngine:
    """A `HostedEngine` that is made when a step first needs it, and kept while its settings stay.

    Commands such as write_data set up a run, but evaluate nothing.
    """

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self.current: Any = None
        self._made_for: Any = None
        self._wanted: tuple[dict[str, Any], host.HostForceField] | None = None

    def configure(self, keywords: dict[str, Any], force_field: host.HostForceField) -> None:
        self._wanted = keywords, force_field

    def get(self) -> Any:
        if self._wanted:
            keywords, force_field = self._wanted
            # With the pair style, g only decides how results are booked. A barostat changes it.
            key = keywords, force_field._replace(screening=0) if force_field.near else force_field
            if key != self._made_for:
                self.current, self._made_for = hosted_engine(self._comm, keywords, force_field), key
            self.current.model, self._wanted = force_field, None
        return self.current


def _rehearse(engine: Any, request: host.StepRequest, angstrom: float) -> None:
    """Make the requests that later steps would, on copies of the atoms: so their kernels compile."""
    atoms, rows = request.atoms, len(request.atoms.ids)
    for n, shift in enumerate((0.0, 0.0, 0.1, 0.5, 2.0, 8.0, 8.0)):
        strain, per_atom = 1 + 1e-3 * (n > 3), n in (1, 6)
        positions = strain * (atoms.positions + np.array([shift * angstrom, 0, 0]))
        later = request._replace(
            atoms=atoms._replace(positions=positions, forces=np.zeros((rows, 3)), rebuilt=n > 3),
            cell=strain * request.cell,
            step=request.step + n + 1,
            exact_energy=per_atom,
            energies=np.zeros((rows, 1)) if per_atom else None,
            virials=np.zeros((rows, 6)) if per_atom else None,
        )
        engine.compute(later)
