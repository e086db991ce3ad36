"""The ASE calculator: Atoms in, results out."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

from rbsog import Engine, Result, Summary
from rbsog.hosting import SETTING_NAMES, VOIGT, Array, Settings, check_keywords, pad_slab, together
from rbsog_ase.charges import CHARGE_ARRAYS, find_charges
from rbsog_ase.topology import arrays_in_use, check_topology, interactions

_PER_ATOM = ("energies", "stresses")


class RBSOGCalculator(Calculator):
    """Periodic Coulomb interactions, and optionally Lennard-Jones, in eV and angstrom.

    >>> atoms.calc = RBSOGCalculator(P=500)       # dynamics; uses the initial charges
    >>> atoms.calc = RBSOGCalculator(P="all")     # deterministic, for optimisers
    >>> atoms.calc = RBSOGCalculator(
    ...     charges={"O": -0.8476, "H": 0.4238},
    ...     sigma=3.166, epsilon={"O": 0.00674, "H": 0}, exclusions="molecules")

    Each new configuration gets the next batch of modes, and all its properties share that batch.
    docs/ase.md has the keywords for charges, exclusions and Lennard-Jones; docs/reference.md has
    the rest.
    """

    implemented_properties: ClassVar = [
        "energy",
        "free_energy",
        "forces",
        "stress",
        "dipole",
        *_PER_ATOM,
    ]
    default_parameters: ClassVar = asdict(Settings()) | {
        "seed": None,
        "charges": None,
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
    }

    atoms: Atoms | None
    results: dict[str, Any]

    def __init__(self, *, atoms: Atoms | None = None, comm: Any = None, **keywords: Any) -> None:
        self._comm, self._step = comm, -1
        self._engine: Engine | None = None
        self._result: Result | None = None
        self._padded: Array | None = None
        self._pbc: Array | None = None
        self._topology: dict[str, Array | None] = {}
        super().__init__(**keywords)
        if atoms is not None:
            atoms.calc = self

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
        return (self._engine or Engine()).summary()  # which, unused, says what to do

    def get_potentials(self, atoms: Atoms | None = None) -> Array:
        """The electrostatic potential dE/dq at each atom, in volts."""
        if atoms is not None and self.check_state(atoms):
            self.reset()
        if self._result is None or self._result.potentials is None:
            self.calculate(atoms, ["energies"])
        return np.array(self._last().potentials)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change parameters, which discards the results. After an error nothing has changed."""
        comm = keywords.pop("comm", self._comm)
        with together(comm):
            check_keywords(keywords, [*self.default_parameters, "comm"])
            given = {name: _plain(value) for name, value in keywords.items()}
            parameters = {**self.parameters, **given}
            check_topology(parameters)
        parameters["seed"] = Engine(comm=comm, **_shared(parameters)).seed
        changed = {k: v for k, v in parameters.items() if not _same(v, self.parameters[k])}
        if changed or comm is not self._comm:
            self.parameters.update(parameters)
            self._comm, self._step, self._engine = comm, -1, None
            self.reset()
        return changed

    def reset(self) -> None:
        super().reset()
        self._result = None

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """Keywords that make this calculator again, the seed among them."""
        return {
            name: value
            for name, value in self.parameters.items()
            if not (skip_default and _same(value, self.default_parameters[name]))
        }

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        """What has changed, among everything that the results depend on."""
        before = self.atoms
        if before is None:
            return list(all_changes)
        named = [charges] if isinstance(charges := self.parameters["charges"], str) else []
        watched = ("positions", *CHARGE_ARRAYS, *named, *arrays_in_use(self.parameters))
        changes = [n for n in watched if not _same(before.arrays.get(n), atoms.arrays.get(n))]
        changes += ["cell"] * (not _same(before.cell.array, atoms.cell.array))
        return changes + ["pbc"] * (not _same(before.pbc, atoms.pbc))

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
        kept = {} if moved else self.results
        self.reset()

        engine, cell, charges = self._prepare(atoms)
        step = self._step + moved
        per_atom, dipole = not wanted.isdisjoint(_PER_ATOM), "dipole" in wanted
        result = engine.compute(
            atoms.positions, cell, charges, step=step, per_atom=per_atom, dipole=dipole
        )
        self.results = _translate(result, atoms.cell.volume) | kept
        self.atoms, self._result, self._step = atoms.copy(), result, step
        if not wanted.isdisjoint(("stress", "stresses")) and "stress" not in self.results:
            raise PropertyNotImplementedError(
                "stress is undefined for a slab whose cell has no volume. Give the open axis a "
                "length, as atoms.center(vacuum=10, axis=2) does; stress is then per that volume."
            )

    def _prepare(self, atoms: Atoms) -> tuple[Engine, Array, Array]:
        """The engine, fit for these atoms, and the cell and charges to give it."""
        parameters, engine = self.parameters, self._engine
        topology = {name: atoms.arrays.get(name) for name in arrays_in_use(parameters)}
        fresh = engine is None or not _same(self._pbc, atoms.pbc)
        rebuild = fresh or not _same(topology, self._topology)
        if self._comm is not None:
            fresh, rebuild = np.any(self._comm.allgather((fresh, rebuild)), axis=0)
        with together(self._comm):
            if fresh:
                self._engine, self._padded = None, None
                self._settings = _settings_for(atoms.pbc, parameters)
            cell = atoms.cell.array
            if not atoms.pbc.all():
                cell = self._padded = pad_slab(atoms.positions, cell, self._settings, self._padded)
            charges = find_charges(parameters["charges"], atoms)
            found = interactions(parameters, atoms) if rebuild else {}
        if engine is None or fresh:
            engine = Engine(comm=self._comm, **asdict(self._settings))
        if rebuild:
            engine.set_interactions(**found)
            self._topology, self._pbc = copy.deepcopy(topology), atoms.pbc.copy()
        self._engine = engine
        return engine, cell, charges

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
        own: dict[str, Any] = {
            "parameters": copy.deepcopy(self.parameters),
            "results": {},
            "_result": None,
        }
        return vars(self) | own | {"_engine": copy.copy(self._engine)}


def _settings_for(pbc: Array, parameters: Mapping[str, Any]) -> Settings:
    settings = Settings.of(_shared(parameters))
    if pbc.all():
        return settings
    if pbc.sum() < 2:
        raise ValueError(
            f"pbc={pbc.tolist()}: the cell must be periodic on all three axes, or on two for a "
            "slab. Set atoms.pbc = True, with a large cell for a molecule or a wire."
        )
    if settings.boundary == "spherical":
        raise ValueError(
            f'pbc={pbc.tolist()} is a slab: drop boundary="spherical", or set pbc=True'
        )
    return replace(settings, boundary="slab", slab_axis=int(pbc.argmin()))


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
            found[name] = -virial[..., *VOIGT] / volume
    return {name: value for name, value in found.items() if value is not None}


def _shared(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {name: parameters[name] for name in SETTING_NAMES}


def _plain(value: Any) -> Any:
    """A private copy that a trajectory can store."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | np.ndarray) or not hasattr(value, "__iter__"):
        return copy.copy(value)
    return [_plain(item) for item in value]


def _same(a: Any, b: Any) -> bool:
    if a is None or b is None:
        return a is b
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return bool(np.array_equal(a, b))
