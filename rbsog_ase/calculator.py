"""The ASE calculator: Atoms in, results out."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Unpack

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from numpy.typing import ArrayLike

from rbsog import Engine, NoiseWarning, Result, Summary
from rbsog.hosting import Array, Keywords, Settings, checks, shared_keywords, together
from rbsog_ase.attaching import tell_when_attached
from rbsog_ase.binding import Binding, settings_among
from rbsog_ase.charges import CHARGE_ARRAYS
from rbsog_ase.potentials import checked_potentials, storable
from rbsog_ase.precision import Steps
from rbsog_ase.topology import arrays_in_use, check_topology
from rbsog_ase.values import plain, same

_VOIGT = (0, 1, 2, 1, 0, 0), (0, 1, 2, 2, 2, 1)  # the indices of ASE's six components of a stress
PerAtom = ArrayLike | Mapping[str, float] | Mapping[int, float] | str

_PER_ATOM = ("energies", "stresses")
_ENERGIES = {"energy", "free_energy", "energies"}
_NOT_STORED = {"_binding", "_own", "_replaced", "_result", "_single", "_steps", "_warned"}
_NOT_STORED |= {"_engine", "_padded", "_pbc", "_settings", "_topology"}  # in older pickles
_FEW = 8  # so many static configurations in a row are no longer a few single points
_NOISY = (
    "P={P} gives each configuration its own random error, and these configurations are not steps "
    "of molecular dynamics. Optimisers, finite differences and comparisons of energies need the "
    'exact sum: use P="all".'
)


class RBSOGCalculator(Calculator):
    """Periodic Coulomb interactions, and optionally Lennard-Jones, in eV and angstrom.

    >>> atoms.calc = RBSOGCalculator()            # uses the initial charges
    >>> atoms.calc = RBSOGCalculator(P=500)       # a random batch of modes, for dynamics only
    >>> atoms.calc = RBSOGCalculator(
    ...     charges={"O": -0.8476, "H": 0.4238},
    ...     sigma=3.166, epsilon={"O": 0.00674, "H": 0}, exclusions="molecules")

    docs/ase.md explains the keywords from `charges` to `dispersion`, and docs/reference.md the rest.
    """

    implemented_properties: ClassVar = [
        "energy",
        "free_energy",
        "forces",
        "stress",
        "dipole",
        "charges",
        *_PER_ATOM,
    ]
    default_parameters: ClassVar = {
        **Settings.defaults(),
        "charges": None,
        "widths": None,
        "exclusions": None,
        "molecules": None,
        "pairs14": None,
        "scale14": (0.0, 0.0),
        "sigma": None,
        "epsilon": None,
        "mixing": "lorentz-berthelot",
        "switch": None,
        "shift": False,
        "tail": False,
        "pair_potentials": None,
        "dispersion": False,
    }

    atoms: Atoms | None
    parameters: dict[str, Any]
    results: dict[str, Any]

    @shared_keywords()
    def __init__(
        self,
        *,
        atoms: Atoms | None = None,
        charges: PerAtom | None = None,
        widths: PerAtom | None = None,
        exclusions: ArrayLike | str | None = None,
        molecules: ArrayLike | str | None = None,
        pairs14: ArrayLike | None = None,
        scale14: tuple[float, float] = (0.0, 0.0),
        sigma: PerAtom | None = None,
        epsilon: PerAtom | None = None,
        pair_potentials: Mapping[Any, Any] | None = None,
        mixing: str = "lorentz-berthelot",
        switch: float | None = None,
        shift: bool = False,
        tail: bool = False,
        dispersion: bool = False,
        comm: Any = None,
        **keywords: Unpack[Keywords[float]],
    ) -> None:
        arguments = dict(locals())
        own = {name: arguments[name] for name in self.default_parameters if name in arguments}
        self._comm, self._step = comm, -1
        self._start_afresh()
        super().__init__()
        self.set(**own, **keywords)
        if atoms is not None:
            atoms.calc = self

    def _start_afresh(self) -> None:
        self._binding, self._steps, self._single = Binding(self._comm), Steps(), False
        self._result: Result | None = None
        self._own: dict[str, Any] = {}  # the `results`, before a subclass has added to them
        self._replaced: Calculator | None = None
        self._warned = False

    @property
    def seed(self) -> int:
        """The seed in use."""
        return self.parameters["seed"]

    @property
    def noise(self) -> float:
        """The estimated RMS random force on an atom in the last calculation, in eV per angstrom."""
        return self._last().noise

    @property
    def exact(self) -> bool:
        """Whether the last calculation summed every mode."""
        return self._last().exact

    def summary(self) -> Summary:
        """What was chosen for the last calculation. Print it."""
        return self._binding.summary()

    def get_potentials(self, atoms: Atoms | None = None) -> Array:
        """The electrostatic potential dE/dq at each atom, in volts."""
        if atoms is not None and self.check_state(atoms):
            self.reset()
        if self._result is None or self._result.potentials is None:
            self.calculate(self.atoms if atoms is None else atoms, ["potentials"], all_changes)
        return np.array(self._last().potentials)

    def probe(
        self, points: ArrayLike, atoms: Atoms | None = None, *, exclude: ArrayLike = ()
    ) -> tuple[Array, Array]:
        """The potentials (...) in volts and the fields (..., 3) in V / angstrom at (..., 3) points.

        They are those of the `atoms`, or of the last that were calculated, by the exact sum. `exclude`
        has the indices, or a mask, of atoms whose charges do not count.
        """
        atoms = self.atoms if atoms is None else atoms
        if self._result is None or self.check_state(atoms):
            self.calculate(atoms, ["forces"], all_changes)
        return self._binding.probe(points, exclude)

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        """One of ASE's properties. An energy that is asked for has double precision.

        One that came with the forces of dynamics is good enough to store, but one that is asked for
        may be subtracted from another, and is computed again.
        """
        asked = allow_calculation and name in _ENERGIES
        if asked and self._single and self._result and self._result.exact:
            self.results.pop(name, None)
        found = super().get_property(name, atoms, allow_calculation)
        if asked:
            self._steps = self._steps._replace(energy_asked=True)
        return found

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change parameters, which discards the results. After an error nothing has changed."""
        comm = keywords.pop("comm", self._comm)
        with together(comm):
            checks.check_keywords(keywords, [*self.default_parameters, "comm"])
            given = {
                name: (checked_potentials if name == "pair_potentials" else plain)(value)
                for name, value in keywords.items()
            }
            parameters = {**self.parameters, **given}
            check_topology(parameters)
        if comm is not self._comm or not given.keys().isdisjoint(Settings.defaults()):
            parameters["seed"] = Engine(comm=comm, **settings_among(parameters)).seed
        self._watch_for_rival_charges(given)
        changed = {k: v for k, v in parameters.items() if not same(v, self.parameters[k])}
        if not changed and comm is self._comm:
            return changed
        if comm is not self._comm or not changed.keys().isdisjoint(Settings.defaults()):
            self._comm, self._binding = comm, Binding(comm)
        elif changed.keys() != {"charges"}:
            self._binding.forget_topology()
        if "seed" in changed:  # after any other change, starting again would repeat a batch
            self._step = -1
        self.parameters.update(parameters)
        self.reset()
        return changed

    def _watch_for_rival_charges(self, parameters: Mapping[str, Any]) -> None:
        if "charges" in parameters and parameters["charges"] is None:
            tell_when_attached(RBSOGCalculator)

    def reset(self) -> None:
        super().reset()
        self._result = None

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """Keywords that make this calculator again, the seed among them."""
        return {
            name: value
            for name, value in self._storable().items()
            if not (skip_default and same(value, self.default_parameters[name]))
        }

    def _storable(self) -> dict[str, Any]:
        """Neither a trajectory nor a pickle can be relied on to hold a function."""
        return self.parameters | {"pair_potentials": storable(self.parameters)}

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        """What has changed, among everything that the results depend on."""
        before = self.atoms
        if before is None:
            return list(all_changes)
        named = [charges] if isinstance(charges := self.parameters["charges"], str) else []
        watched = ("positions", *CHARGE_ARRAYS, *named, *arrays_in_use(self.parameters))
        changes = [n for n in watched if not same(before.arrays.get(n), atoms.arrays.get(n))]
        changes += ["cell"] * (not same(before.cell.array, atoms.cell.array))
        return changes + ["pbc"] * (not same(before.pbc, atoms.pbc))

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        atoms = self.atoms if atoms is None else atoms
        if atoms is None:
            raise ValueError("there are no atoms yet: pass them, as in calc.get_potentials(atoms)")
        wanted = set(properties or ())
        moved = self.atoms is None or bool(self.check_state(atoms))
        kept = {} if moved else {n: self._own[n] for n in self._own.keys() & self.results.keys()}
        self.reset()

        step, copied = self._step + moved, atoms.copy()
        steps = self._steps.after(copied) if moved else self._steps
        free = self.parameters["precision"] == "auto"
        free &= self.parameters["tolerance"] >= Settings.finest_tolerance("single")
        single = free and steps.allow_single(energy=bool(wanted & _ENERGIES))
        result = self._binding.compute(
            atoms,
            self.parameters,
            stored=self._replaced if atoms.calc is self else atoms.calc,
            double=free and not single,
            step=step,
            per_atom=not wanted.isdisjoint(_PER_ATOM),
            potentials="potentials" in wanted,
            dipole="dipole" in wanted,
        )
        if self._single and not single:
            kept = {name: kept[name] for name in kept.keys() - _ENERGIES}
        self._own = _translate(result, atoms.cell.volume) | kept
        if "charges" in wanted:  # only then, or every trajectory would hold a second set
            self._own["charges"] = np.array(self._binding.charges)
        self.results = {name: copy.copy(value) for name, value in self._own.items()}
        self.atoms, self._result, self._step, self._single = copied, result, step, single
        self._steps = steps._replace(random=not result.exact)
        if not result.exact and steps.static >= _FEW and not self._warned:
            self._warned = True
            warnings.warn(_NOISY.format(P=repr(self.parameters["P"])), NoiseWarning, stacklevel=2)
        if not wanted.isdisjoint(("stress", "stresses")) and "stress" not in self.results:
            raise PropertyNotImplementedError(
                "stress is undefined for a slab whose cell has no volume. Give the open axis a "
                "length, as atoms.center(vacuum=10, axis=2) does; stress is then per that volume."
            )

    def _last(self) -> Result:
        if self._result is None:
            raise RuntimeError("nothing has been calculated yet: call atoms.get_forces() first")
        return self._result

    def _get_name(self) -> str:
        return "rbsog"

    def __getstate__(self) -> dict[str, Any]:
        """A copy, even a shallow one, has its own parameters and engine, and makes its own plan.

        So it keeps no results: those asked for later might not match them.
        """
        state = {name: value for name, value in vars(self).items() if name not in _NOT_STORED}
        return state | {"parameters": copy.deepcopy(self._storable()), "results": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Keywords that are newer than a pickle take their defaults."""
        self.__dict__.update({name: state[name] for name in state.keys() - _NOT_STORED})
        self.parameters = self.get_default_parameters()
        self.parameters.update(state["parameters"])
        self._start_afresh()
        self._watch_for_rival_charges(self.parameters)


def _translate(result: Result, volume: float) -> dict[str, Any]:
    found = {
        "energy": result.energy,
        "free_energy": result.energy,
        "forces": result.forces,
        "dipole": result.dipole,
        "energies": result.energies,
    }
    for name, virial in (("stress", result.virial), ("stresses", result.virials)):
        if virial is not None and volume > 0:
            found[name] = -virial[..., *_VOIGT] / volume
    return {name: value for name, value in found.items() if value is not None}
