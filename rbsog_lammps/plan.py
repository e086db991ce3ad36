"""Who computes what in a run: the parts of the pair style that we take over, and their corrections.

The engine gives every pair of charges 1 / r. Where LAMMPS would not, as for an excluded pair or one
with a soft core, LAMMPS's own `coul/long` takes erfc(g r) / r away again. That leaves the k-space
share, erf(g r) / r, as in plain LAMMPS.
"""

import functools
import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from rbsog import Engine, PairPotentials
from rbsog.hosting import Array, Settings, host
from rbsog_lammps.costs import StepCosts, tables_pay
from rbsog_lammps.curves import Curves
from rbsog_lammps.description import Setup, Style, unsuffixed
from rbsog_lammps.engine_types import MOST_GROUPS, EngineTypes, TypeCounts, excluded_groups
from rbsog_lammps.shim import Shim
from rbsog_lammps.tools import Obstacle

_DILUTE = 0.005  # atoms per cubic angstrom: a twentieth of a liquid's
_MOST_CORRECTED = 0.25  # of all pairs: more would cost what we save
# In angstrom. A corrected pair's 1 / r cancels: under the first distance it needs double precision.
_CLOSE, _COINCIDENT = 0.5, 0.02
_WALL = 1e5  # eV at _COINCIDENT: a curve that is this high holds any two ions apart
_NO_WALLS = "thole", "coul/tt", "hbond/", "nb3b/", "e3b"  # these styles repel no close pair


class Tables:
    """The last pair potentials, which take a while to tabulate and so are kept from run to run."""

    def __init__(self) -> None:
        self.made_for: Any = None
        self.potentials: PairPotentials | None = None
        self.steps = 0  # of all runs so far and this one: many short runs pay for tables too


class Plan:
    """Making one is collective, and changes nothing in LAMMPS until it is applied.

    `obstacle` says why LAMMPS keeps all of the pair style, if it does. Otherwise we have the parts
    `taken`, whose short-range terms are the `curves`, and `kept` says why not some others.
    """

    def __init__(
        self,
        comm: Any,
        shim: Shim,
        setup: Setup,
        request: host.StepRequest,
        masks: Array,
        tables: Tables,
    ) -> None:
        self._comm, self._shim, self._tables, self.setup = comm, shim, tables, setup
        atoms, self._edges = request.atoms, setup.scales[0] * request.cell.diagonal()
        tables.steps += setup.steps * setup.running
        self.obstacle = _obstacle(setup)
        self.types = EngineTypes(setup.without_exclusions() if self.obstacle else setup)
        self._positions = atoms.positions[: atoms.owned]
        self._own_types = self.types.of(atoms.types[: atoms.owned], masks)
        self.type_counts = TypeCounts.of(
            comm, setup, atoms, self._own_types, masks, len(self.types)
        )
        self.kept: dict[int, Obstacle] = {}
        self.taken: list[int] = []
        self.curves: Curves | None = None
        self.potentials: PairPotentials | None = None
        self.corrected = np.zeros((len(self.types),) * 2, bool)  # pairs that lack erfc(g r) / r
        self.neutral = np.zeros(len(self.types), bool)  # types that must not gain a charge
        self.frozen = True  # whether the corrected pairs stand still, and apart

    def divide(self, settings_for: Callable[["Plan"], Settings]) -> None:
        """Take over all that we can. `settings_for` gives the engine's, once there are `curves`."""
        if not self.obstacle:
            self.kept = self._needed_by_tools()
            self.kept |= self._without_walls()
            self._take_the_rest()
        if not self.obstacle and (refusal := self._tabulate(settings_for(self))):
            self.kept |= {n: refusal for n in self.taken if self._measure([n]).cutoff}
            self._take_the_rest()
        if self.obstacle:
            self.taken, self.curves, self.potentials = [], None, None
            self.corrected[:] = self.neutral[:] = False

    def apply(self, tolerance: float) -> None:
        """Tell the shim which parts we take over, and what LAMMPS must correct."""
        if self.obstacle:
            return
        setup, shim = self.setup, self._shim
        shim.split_types(self.types.group_bits, self.types.offsets)
        for n in self.taken:
            shim.take_over(n)
            if setup.styles[n].damped:
                shim.correct(n, self._damping_reaches(n, tolerance), frozen=False)
        if self.corrected.any():
            reach = setup.coulomb_cutoff + 2 * (setup.water.offset if setup.water else 0)
            shim.correct(None, reach * self.corrected, self.frozen)
        for tool in setup.tools:
            if tool.bonding_distance:
                shim.shorten_list(tool.name, tool.bonding_distance)
        if self.splits_levels:
            shim.set_pair_level(min(setup.respa_levels or ()))

    def costs(self, tolerance: float) -> StepCosts:
        return StepCosts(self.setup, self._edges, self.type_counts.atoms.sum(), tolerance)

    @property
    def is_dilute(self) -> bool:
        return bool(self.type_counts.atoms.sum() < _DILUTE * self._edges.prod())

    @property
    def splits_levels(self) -> bool:
        """Whether rRESPA wants the forces of the k-space sum apart from the rest of ours."""
        return bool(self.taken) and len(set(self.setup.respa_levels or ())) == 2

    def __str__(self) -> str:
        if self.obstacle:
            return f"rbsog takes over the k-space sum. LAMMPS keeps the pair style, {self.obstacle}"
        styles = self.setup.styles
        text = "rbsog takes over the k-space sum and " + ", ".join(
            styles[n].name for n in self.taken
        )
        for n in sorted(set(range(len(styles))) - set(self.taken)):
            text += f". LAMMPS keeps {styles[n].name}" + (
                f", {self.kept[n]}" if n in self.kept else ""
            )
        return text

    def _candidates(self) -> list[int]:
        return [
            n for n, style in enumerate(self.setup.styles) if style.known and n not in self.kept
        ]

    def _needed_by_tools(self) -> dict[int, Obstacle]:
        setup, kept = self.setup, {}
        for n, style in enumerate(setup.styles):
            names = {unsuffixed(style.name), unsuffixed(setup.pair_style)}
            for tool in setup.tools:
                if style.known and names & set(map(unsuffixed, tool.pair_styles)):
                    kept[n] = Obstacle(
                        f"{tool} works on it",
                        "give the types concerned a hybrid part of another style",
                    )
            if style.damped and setup.ghosts_reduced:
                kept[n] = Obstacle("of comm_modify reduce/multi", "drop that")
        return kept

    def _without_walls(self) -> dict[int, Obstacle]:
        """The parts whose atoms may come closer than our tables reach, and yet be right in LAMMPS.

        Buckingham's curve falls away behind a barrier. A collision cascade has its wall in another
        part, such as a table, and Monte Carlo inserts atoms anywhere.
        """
        setup, candidates = self.setup, self._candidates()
        risks = [
            (
                style.cutoffs > 0,
                Obstacle(f"its wall may lie in {style.name}", "put both in one table"),
            )
            for n, style in enumerate(setup.styles)
            if n not in candidates and not style.name.startswith(_NO_WALLS)
        ]
        risks += [
            (np.ones(1, bool), Obstacle(f"{tool} may insert behind its barrier", "give it a wall"))
            for tool in setup.tools
            if tool.inserts_atoms
        ]
        if not (risks and candidates):
            return {}
        first, second = np.indices((setup.types,) * 2).reshape(2, -1) + 1
        energies = np.zeros((len(candidates), setup.types + 1, setup.types + 1))
        for row, n in zip(energies, candidates, strict=True):
            row[first, second] = self._energies(n, first, second, np.full(len(first), _COINCIDENT))
        exposed = (energies != 0) & (energies.sum(axis=0) < _WALL)
        return {
            n: obstacle
            for pairs, obstacle in risks
            for n, own in zip(candidates, exposed, strict=True)
            if (own & pairs).any()
        }

    def _take_the_rest(self) -> None:
        styles, self.taken = self.setup.styles, self._candidates()
        if not any(styles[n].screened for n in self.taken):
            n = next(n for n, style in enumerate(styles) if style.screened)
            self.obstacle = self.kept.get(n) or _unknown(styles[n])
        else:
            self.obstacle = self._find_corrections()
            self.curves, self.potentials = self._measure(self.taken), None

    def _find_corrections(self) -> Obstacle | None:
        setup, type_counts, types = self.setup, self.type_counts, self.types
        oxygens = np.arange(setup.types + 1) == (setup.water.oxygen if setup.water else -1)
        terms = np.zeros((len(types),) * 2, int)  # 1 where the engine's Coulomb term is LAMMPS's
        for style in (setup.styles[n] for n in self.taken if setup.styles[n].screened):
            misplaced = (oxygens[:, None] | oxygens) & ("tip4p" not in style.name)
            terms += types.spread((style.cutoffs > 0) * (1 + misplaced))
        charged = np.bincount(types.lammps_types, type_counts.charged)[types.lammps_types] > 0
        if (terms[np.ix_(charged, charged)] > 1).any():
            return Obstacle(
                "some charges have two Coulomb terms, or TIP4P's has another", "give them one"
            )
        if type_counts.atoms[oxygens[types.lammps_types]][1:].any():
            return Obstacle("TIP4P water is in an excluded group", "exclude it by type")

        chargeable = charged | any(tool.adds_charges for tool in setup.tools)
        chargeable &= ~types.on_trial & (types.lammps_types > 0)
        self.corrected = (terms == 0) & np.outer(chargeable, chargeable)
        self.neutral = (
            ((terms != 1) & ~self.corrected)[:, 1:].any(axis=1) & ~charged
        ) | types.on_trial
        self.neutral &= types.lammps_types > 0
        if not self.corrected.any():
            return None
        closest, involved = self._closest_corrected_pair(), self.corrected.any(axis=1)
        self.frozen = closest >= _CLOSE and not type_counts.moving[involved].any()
        share = (
            type_counts.atoms
            @ self.corrected
            @ type_counts.atoms
            / max(1, type_counts.atoms.sum()) ** 2
        )
        what = "charges that are excluded, or lack the plain Coulomb term,"
        reaches = np.max([style.cutoffs for style in setup.styles], axis=(0, 1))[types.lammps_types]
        too_few = setup.ghosts_by_type and reaches[involved].min() < setup.coulomb_cutoff * (
            1 - 1e-9
        )
        if too_few or setup.ghosts_reduced:
            return Obstacle(f"{what} need all ghosts", "use comm_modify mode single")
        if closest < _COINCIDENT:
            return Obstacle(f"{what} lie on each other", "move them apart, or remove their charges")
        if share > _MOST_CORRECTED and (setup.water or type_counts.moving[involved].any()):
            return Obstacle(
                f"{what} make {share:.0%} of the pairs", "keep them out of the integrator"
            )
        return None

    def _closest_corrected_pair(self) -> float:
        """Its distance in angstrom, among pairs on one rank, if that is under _CLOSE."""
        from scipy.spatial import KDTree  # slow to import

        involved = np.flatnonzero(self.corrected.any(axis=1))
        chosen = np.isin(self._own_types, involved) & np.isfinite(self._positions).all(axis=1)
        points, types = self.setup.scales[0] * self._positions[chosen], self._own_types[chosen]
        i, j = KDTree(points).query_pairs(_CLOSE, output_type="ndarray").T
        distances = np.linalg.norm(points[i] - points[j], axis=1)[
            self.corrected[types[i], types[j]]
        ]
        return min(self._comm.allgather(distances.min(initial=_CLOSE)))

    def _energies(self, style: int, first: Array, second: Array, r: Array) -> Array:
        """Of a part between uncharged atoms of LAMMPS's types, in eV and angstrom."""
        length, energy = self.setup.scales
        return energy * self._shim.energies(style, first, second, r / length)

    def _measure(self, styles: list[int]) -> Curves:
        own, excluded = self.types.lammps_types, self.types.excluded

        def term(style: int, first: Array, second: Array, r: Array) -> Array:
            energies = self._energies(style, own[first], own[second], r)
            return np.where(excluded[first, second], 0, energies)

        reach = self.setup.scales[0] * max(self.setup.styles[n].cutoffs.max() for n in styles)
        return Curves([functools.partial(term, n) for n in styles], list(map(str, own)), reach)

    def _tabulate(self, settings: Settings) -> Obstacle | None:
        assert self.curves is not None
        tables = self._tables
        if tables.made_for != (
            wanted := (self.curves, self.taken, settings.cutoff, settings.tolerance)
        ):
            potentials = self.curves.potentials(settings.cutoff)
            if potentials:
                count = len(potentials.curves)
                atoms = self.type_counts.atoms.sum() / self._comm.size
                if not tables_pay(count, atoms, tables.steps):
                    return Obstacle(
                        f"{count:,} curves take longer to tabulate than this run would gain",
                        "use fewer types or longer runs",
                    )
                try:
                    with warnings.catch_warnings(
                        action="ignore"
                    ):  # of jumps that the script asks for
                        Engine(pair_potentials=potentials, **asdict(settings))  # which tabulates
                except ValueError:
                    return Obstacle(
                        "its curves do not fit a table", "smooth them, or loosen --tolerance"
                    )
            tables.made_for, tables.potentials = wanted, potentials
        self.potentials = tables.potentials
        return None

    def _damping_reaches(self, style: int, tolerance: float) -> Array:
        """By engine types: where the damping's force falls to a tenth of the accuracy, for good."""
        setup, cutoffs = self.setup, self.setup.styles[style].cutoffs
        first, second = np.nonzero(cutoffs)
        r = np.linspace(0, cutoffs.max(), 65)[1:]
        forces = self._shim.damping_forces(
            style, first.repeat(len(r)), second.repeat(len(r)), np.tile(r, len(first))
        )
        least = (
            tolerance / 10 * setup.two_charge_force / max(1, self.type_counts.largest_charge) ** 2
        )
        felt = abs(forces).reshape(-1, len(r)) > least
        reaches = np.zeros_like(cutoffs)
        reaches[first, second] = (felt * r).max(axis=1, initial=0) + r[0]
        return self.types.spread(np.maximum(reaches, reaches.T))


def _unknown(style: Style) -> Obstacle:
    if style.plain:
        return Obstacle(
            f"{style.name} has a Coulomb term of its own", "use it for a few types only"
        )
    return Obstacle(
        f"{style.name} is scaled, off or accelerated", "use the plain, opt or omp style"
    )


def _obstacle(setup: Setup) -> Obstacle | None:
    """What makes LAMMPS keep all of the pair style, whatever its parts are."""
    causes = [
        (
            setup.respa_levels is None,
            "rRESPA divides it",
            "use run_style respa with pair and kspace alone",
        ),
        (setup.switched_off, "of `compute no`", "drop that"),
        (
            setup.excludes_molecules,
            "molecules are excluded",
            "exclude groups or types, or use special_bonds",
        ),
        (setup.includes_group, "of neigh_modify include", "exclude the other atoms instead"),
        (
            len(excluded_groups(setup)) > MOST_GROUPS,
            "many groups are excluded",
            f"merge them into {MOST_GROUPS}",
        ),
        (setup.templates, "of atom_style template", "use atom_style full"),
        (
            setup.parts_have_special_bonds,
            "its parts have special bonds of their own",
            "use special_bonds",
        ),
        (
            unsuffixed(setup.pair_style).endswith(("scaled", "molecular")),
            "it weighs its parts",
            "use hybrid/overlay",
        ),
    ]
    found = [tool.obstacle() for tool in setup.tools]
    found += [Obstacle(cause, remedy) for holds, cause, remedy in causes if holds]
    return next(filter(None, found), None)
