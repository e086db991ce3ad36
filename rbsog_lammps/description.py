"""How a run is set up, as description.h tells it."""

import itertools
import json
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbsog.hosting import COULOMB, Array, host
from rbsog_lammps.tools import Tool

# Their Coulomb term is the plain erfc(g r) / r, and the rest depends on types and distance alone.
# The core-shell styles differ only in how they avoid dividing by zero.
_COULOMB_STYLES = re.compile(
    r"((lj/(cut|charmm|charmmfsw|class2|expand|spica|sdk)|buck|born|nm/cut)/)?coul/long(/cs)?"
    r"|(lj/cut/)?tip4p/long|lj/cut/thole/long"
)
_OTHER_STYLES = re.compile(
    r"lj/(cut|class2|expand|spica|sdk)|buck|born|morse|nm/cut|mie/cut|yukawa|thole|coul/tt"
)
_DAMPED_STYLES = "thole", "coul/tt", "lj/cut/thole/long"
_REDUCED_UNITS = 3.0, 0.025  # angstrom and eV: sigma and epsilon as in a liquid at room temperature


class Style(NamedTuple):
    """The pair style, or a part of a hybrid one."""

    name: str
    screened: bool  # whether it has the real-space part of the Ewald sum
    plain: bool  # whether it is switched on, unscaled, and uses LAMMPS's own lists
    cutoffs: Array  # (types + 1, types + 1): zero where it does not act, and for the type 0

    @property
    def known(self) -> bool:
        """Whether we can take it over."""
        names = _COULOMB_STYLES if self.screened else _OTHER_STYLES
        return self.plain and bool(names.fullmatch(unsuffixed(self.name)))

    @property
    def damped(self) -> bool:
        """Whether it damps the Coulomb term of Drude dipoles at short range."""
        return unsuffixed(self.name) in _DAMPED_STYLES


class Group(NamedTuple):
    name: str
    bit: int  # in the atoms' masks


@dataclass(frozen=True)
class Setup:
    """The settings of one run, in the script's units."""

    command: Tool  # commands such as write_data set up too
    running: bool
    minimising: bool
    steps: int
    units: str
    angstrom: float
    two_charge_force: float
    coulomb_constant: float
    accuracy: float  # as a force
    screening: float  # Ewald's g
    grid_points: float  # of PPPM, or 0 for Ewald's sum
    slab_factor: float
    coulomb_cutoff: float
    special_lj: list[float]
    special_coul: list[float]
    types: int
    threads: int
    newton: bool
    ghosts_by_type: bool  # comm_modify mode multi
    ghosts_reduced: bool  # and reduce/multi
    box_changes: bool
    pair_style: str
    run_style: str
    run_style_arguments: str | None
    switched_off: bool  # by `compute no`
    templates: bool
    parts_have_special_bonds: bool
    water: host.Water | None
    excluded_types: list[list[int]]
    excluded_groups: list[tuple[Group, Group]]
    excludes_molecules: bool
    includes_group: bool
    styles: list[Style]
    tools: list[Tool]  # the command, fixes and computes

    @classmethod
    def of(cls, description: bytes, trusted: Collection[str]) -> "Setup":
        """Read the JSON. Tools of a `trusted` style are left out, unless we know them."""
        given = json.loads(description)
        command = Tool("command", "", given["command"])
        tools = [command, *(Tool(*each) for each in given["tools"])]
        given.update(
            command=command,
            tools=[each for each in tools if each.known or each.style not in trusted],
            styles=[
                Style(name, screened, plain, _symmetric(np.sqrt(squares), given["types"]))
                for name, screened, plain, squares in given["styles"]
            ],
            excluded_groups=[(Group(*a), Group(*b)) for a, b in given["excluded_groups"]],
            water=given["water"] and host.Water(*given["water"]),
        )
        return cls(**given)

    def without_exclusions(self) -> "Setup":
        return replace(self, excluded_types=[], excluded_groups=[])

    @property
    def scales(self) -> tuple[float, float]:
        """The units of length and energy, in angstrom and eV."""
        if self.units == "lj":
            return _REDUCED_UNITS
        return 1 / self.angstrom, COULOMB / (self.two_charge_force * self.angstrom)

    @property
    def respa_levels(self) -> tuple[int, int] | None:
        """Those of the pair style and of the k-space sum, from 0. Without rRESPA they are equal too.

        None if the pair style is spread over several levels, or we cannot tell.
        """
        if self.minimising or not self.run_style.startswith("respa"):
            return 0, 0
        words = (self.run_style_arguments or "").split()
        if not words or {"inner", "outer", "hybrid"} & set(words):
            return None
        after = dict(itertools.pairwise(words))
        pair = int(after.get("pair", words[0]))
        return pair - 1, int(after.get("kspace", pair)) - 1


def unsuffixed(name: str) -> str:
    return re.sub("/(opt|omp)$", "", name)


def _symmetric(values: Array, types: int) -> Array:
    """The matrix of values for the pairs of types 1 <= a <= b."""
    matrix, (first, second) = np.zeros((types + 1,) * 2), np.add(np.triu_indices(types), 1)
    matrix[first, second] = matrix[second, first] = values
    return matrix
