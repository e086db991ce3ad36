"""The script's pair style, read back from LAMMPS and put in the engine's terms.

The source is the head of a restart file. It alone has every cutoff, flag and coefficient to the
last bit, whether they came from commands, a data file or an earlier restart. `pair_write` would
set up the force field, and say so in the log, once for each of thousands of pairs of types.
"""

import functools
import itertools
import re
import struct
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rbsog import PairPotentials
from rbsog.hosting import Array, together

# Each style's own cutoffs before Coulomb's, and its coefficients, in the order of the file.
LAYOUTS = {
    "coul/long": (0, ("scale",)),
    "lj/cut/coul/long": (1, ("epsilon", "sigma", "cutoff")),
    "lj/class2/coul/long": (1, ("epsilon", "sigma", "cutoff")),
    "lj/charmm/coul/long": (2, ("epsilon", "sigma", "epsilon14", "sigma14")),
    "lj/charmmfsw/coul/long": (2, ("epsilon", "sigma", "epsilon14", "sigma14")),
    "buck/coul/long": (1, ("a", "rho", "c", "cutoff")),
    "born/coul/long": (1, ("a", "rho", "sigma", "c", "d", "cutoff")),
}
_GEOMETRIC, _ARITHMETIC, _SIXTH_POWER = range(3)
_SWITCHES = {"lj/charmm/coul/long": "charmm", "lj/charmmfsw/coul/long": "force"}


def plain(style: str) -> str:
    """Without the suffix of an accelerator."""
    return re.sub(r"/(opt|omp|intel|gpu|kk(/device|/host)?)$", "", style)


@dataclass(frozen=True)
class PairStyle:
    """In the script's units. Types count from 0."""

    name: str
    types: int
    cutoffs: tuple[float, ...]  # the arguments of pair_style, which end with Coulomb's
    shift: bool
    mixing: int
    tail: bool
    table_bits: int
    given: dict[tuple[int, int], dict[str, float]]  # the pairs that are not left to mixing

    @property
    def cutoff(self) -> float:
        """Of the short-range term, if there is one."""
        return self.cutoffs[-2:][0]

    @property
    def has_one_cutoff(self) -> bool:
        return all(each.get("cutoff", self.cutoff) == self.cutoff for each in self.given.values())

    def potentials(self, unit: float) -> PairPotentials | None:
        """For no atoms yet. `unit` is the script's unit of energy in eV."""
        style = plain(self.name)
        if style == "coul/long":
            return None
        keywords: dict[str, Any] = {"names": [str(n + 1) for n in range(self.types)]}
        if style in _SWITCHES:
            keywords |= {"switch": self.cutoffs[0], "switch_form": _SWITCHES[style]}
        else:
            keywords["shift"] = self.shift
        if style in ("buck/coul/long", "born/coul/long"):
            curves = {
                pair: functools.partial(_born, unit, self._of(*pair)) for pair in self._pairs()
            }
            return PairPotentials([], curves=curves, **keywords)
        epsilon, sigma = np.empty((2, self.types, self.types))
        for a, b in self._pairs():
            epsilon[a, b], sigma[a, b] = epsilon[b, a], sigma[b, a] = self._mixed(a, b)
        epsilon *= unit
        if style == "lj/class2/coul/long":
            curves = {
                pair: functools.partial(_nine_six, epsilon[pair], sigma[pair])
                for pair in self._pairs()
                if epsilon[pair]
            }
            return PairPotentials([], curves=curves, **keywords)
        c6 = 4 * epsilon * sigma**6
        return PairPotentials([], c12=c6 * sigma**6, c6=c6, **keywords)

    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations_with_replacement(range(self.types), 2))

    def _of(self, a: int, b: int) -> dict[str, float]:
        if (a, b) not in self.given:
            raise ValueError(f"{self.name} has no coefficients yet: add pair_coeff {a + 1} {b + 1}")
        return self.given[a, b]

    def _mixed(self, a: int, b: int) -> tuple[float, float]:
        """Epsilon and sigma, by the rules of LAMMPS's pair_modify page."""
        if (a, b) in self.given:
            return self.given[a, b]["epsilon"], self.given[a, b]["sigma"]
        first, second = self._of(a, a), self._of(b, b)
        epsilon = (first["epsilon"] * second["epsilon"]) ** 0.5
        s, t = first["sigma"], second["sigma"]
        if self.mixing == _SIXTH_POWER or plain(self.name) == "lj/class2/coul/long":
            mean = (s**6 + t**6) / 2
            return (epsilon * (s * t) ** 3 / mean if mean else 0.0), mean ** (1 / 6)
        return epsilon, (s + t) / 2 if self.mixing == _ARITHMETIC else (s * t) ** 0.5


def _born(unit: float, given: dict[str, float], r: Array) -> Array:
    """Buckingham's is the case without sigma and d."""
    a, rho, sigma, c, d = (given.get(name, 0.0) for name in ("a", "rho", "sigma", "c", "d"))
    return unit * (a * np.exp((sigma - r) / rho) - c / r**6 + d / r**8)


def _nine_six(epsilon: float, sigma: float, r: Array) -> Array:
    return epsilon * (2 * (sigma / r) ** 9 - 3 * (sigma / r) ** 6)


def read_pair_style(lmp: Any, comm: Any) -> PairStyle:
    """The current style, which must be among the LAYOUTS."""
    name, types = lmp.extract_global("pair_style"), lmp.extract_setting("ntypes")
    with tempfile.TemporaryDirectory(prefix="rbsog") as folder:
        # With a %, the head is a file of its own and no atom leaves its rank.
        type(lmp).command(lmp, f'write_restart "{folder}/%" noinit')
        with together(comm):
            head = Path(folder, "base").read_bytes() if comm.rank == 0 else None
    try:
        style = _parse(comm.bcast(head), name, types)
        if style.cutoffs[-1] == lmp.extract_pair("cut_coul"):
            return style
    except (ValueError, struct.error):
        pass
    raise RuntimeError(
        f"LAMMPS {lmp.version()} stores pair_style {name} in a form that rbsog does not know: use "
        "the release of 22 July 2025"
    )


def _parse(head: bytes, name: str, types: int) -> PairStyle:
    place = head.index(b"\0", head.rindex(plain(name).encode())) + 1  # with a suffix or without

    def take(form: str) -> tuple[Any, ...]:
        nonlocal place
        place += (size := struct.calcsize(f"={form}"))
        return struct.unpack(f"={form}", head[place - size : place])

    own_cutoffs, names = LAYOUTS[plain(name)]
    cutoffs = take(f"{own_cutoffs + 1}d")
    shift, mixing = take("2i")
    tail = own_cutoffs == 1 and take("i")[0]  # the others have no tail correction
    table_bits, _ = take("id")
    given, flags = {}, {shift, tail}
    for pair in itertools.combinations_with_replacement(range(types), 2):
        flags.add(is_set := take("i")[0])
        if is_set:
            given[pair] = dict(zip(names, take(f"{len(names)}d"), strict=True))
    if not (flags <= {0, 1} and 0 <= mixing <= _SIXTH_POWER and -1 <= take("i")[0] < 256):
        raise ValueError("the fields are out of step")
    return PairStyle(name, types, cutoffs, bool(shift), mixing, bool(tail), table_bits, given)
