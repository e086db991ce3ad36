"""How a run is set up, as planner.h describes it, and which pair styles we can take over."""

import json
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbsog.hosting import COULOMB, Array, Water

# Their Coulomb term is the plain erfc(g r) / r, and the rest depends on types and distance alone.
_COULOMB_STYLES = re.compile(
    r"((lj/(cut|charmm|charmmfsw|class2|expand|spica|sdk)|buck|born|nm/cut)/)?coul/long"
    r"|(lj/cut/)?tip4p/long"
)
_OTHER_STYLES = re.compile(
    r"lj/(cut|class2|expand|spica|sdk)|buck|born|morse|nm/cut|mie/cut|yukawa"
)
# These evaluate the pair style by itself, or edit it or its lists during a run.
_INSIDERS = re.compile(r"pair|fep|ti|.*/tally|gcmc|widom|charge/regulation|UPDATE_SPECIAL_BONDS")
_SUMS = re.compile(r"pe|pe/atom|pressure|(centroid/)?stress/atom")
# These subtract energies or forces that nearly cancel.
_COMPARERS = re.compile(r"(atom|mol|neighbor)/swap|sgcmc|hmc|numdiff.*|born/matrix|fep/ta")
_REDUCED_UNITS = 3.0, 0.025  # angstrom and eV: sigma and epsilon as in a liquid at room temperature


class Style(NamedTuple):
    """The pair style, or a part of a hybrid one."""

    name: str
    screened: bool  # whether it has the near part of the Ewald sum
    plain: bool  # whether it is switched on, unscaled, and uses LAMMPS's own lists
    squares: list[float]  # of the cutoffs, for the pairs of types a <= b; 0 where it does not act

    @property
    def known(self) -> bool:
        names = _COULOMB_STYLES if self.screened else _OTHER_STYLES
        return self.plain and bool(names.fullmatch(_unsuffixed(self.name)))


class Tool(NamedTuple):
    """A fix or a compute. Of some, we have the `arguments` unless they came before us."""

    name: str
    style: str
    arguments: str | None

    @property
    def needs_pair_style(self) -> bool:
        words = (self.arguments or "").split()
        unseen = self.arguments is None and self.name not in ("thermo_pe", "thermo_press")
        if _SUMS.fullmatch(self.style):
            return unseen or ("pair" in words) != ("kspace" in words) or "pair/hybrid" in words
        if self.style in ("adapt", "adapt/fep"):
            return unseen or "pair" in words or "kspace" in words
        return bool(_INSIDERS.fullmatch(self.style))


@dataclass(frozen=True)
class Setup:
    """In the script's units."""

    running: bool  # commands such as write_data set up too
    minimising: bool
    units: str
    angstrom: float
    two_charge_force: float
    coulomb_constant: float
    accuracy: float  # as a force
    screening: float
    slab_factor: float
    coulomb_cutoff: float
    special_lj: list[float]
    special_coul: list[float]
    types: int
    threads: int
    newton: bool
    pair_style: str
    run_style: str
    switched_off: bool
    excludes: bool
    templates: bool
    parts_have_special_bonds: bool
    water: Water | None
    styles: list[Style]
    fixes: list[Tool]
    computes: list[Tool]

    @classmethod
    def of(cls, description: bytes) -> "Setup":
        given = json.loads(description)
        for name, kind in (("styles", Style), ("fixes", Tool), ("computes", Tool)):
            given[name] = [kind(*each) for each in given[name]]
        return cls(**given | {"water": given["water"] and Water(*given["water"])})

    @property
    def scales(self) -> tuple[float, float]:
        """The units of length and energy, in angstrom and eV."""
        if self.units == "lj":
            return _REDUCED_UNITS
        return 1 / self.angstrom, COULOMB / (self.two_charge_force * self.angstrom)

    @property
    def compares_energies(self) -> bool:
        return any(_COMPARERS.fullmatch(each.style) for each in self.fixes + self.computes)

    def obstacle(self, charged: Array) -> str | None:
        """Why LAMMPS must keep all of the pair style. `charged` says which types have any charge."""
        for kind, tools in (("fix", self.fixes), ("compute", self.computes)):
            for tool in tools:
                if tool.needs_pair_style:
                    return f"{kind} {tool.name} ({tool.style}) may need it"
        for style in self.styles:
            if style.screened and not style.known:
                return f"{style.name} has a Coulomb term of its own"
        causes = {
            "of rRESPA": self.run_style.startswith("respa"),
            "of `compute no`": self.switched_off,
            "some neighbours are excluded": self.excludes,
            "of atom_style template": self.templates,
            "its parts have special bonds of their own": self.parts_have_special_bonds,
            "it weighs its parts": _unsuffixed(self.pair_style).endswith(("scaled", "molecular")),
            "some charges lack its Coulomb term": self.uncovered()[np.ix_(charged, charged)].any(),
        }
        return next((cause for cause, holds in causes.items() if holds), None)

    def uncovered(self) -> Array:
        """Which pairs of types, counted from 0, have other than the one Coulomb term that we would
        give them."""
        first, second = np.add(np.triu_indices(self.types), 1)
        oxygen = self.water.oxygen if self.water else 0
        terms, displaced = np.zeros(len(first)), (first == oxygen) | (second == oxygen)
        for style in self.styles:
            acts = style.screened & (np.array(style.squares) > 0)
            terms += acts * (1 + (displaced & ("tip4p" not in style.name)))
        matrix = np.zeros((self.types + 1,) * 2, bool)
        matrix[first, second] = matrix[second, first] = terms != 1
        return matrix


def _unsuffixed(name: str) -> str:
    return re.sub("/(opt|omp)$", "", name)
