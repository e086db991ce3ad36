"""One step: LAMMPS's atoms go to the engine, and its results to `fix external`."""

import ctypes
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rbsog import Result
from rbsog.hosting import COULOMB, Array, hosted_engine, missing_by_type, pad_slab
from rbsog_lammps.pair_style import PairStyle
from rbsog_lammps.support import ELECTRONVOLTS, FIX

_ORDER = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)  # LAMMPS's: xx, yy, zz, xy, xz, yz


class Forces:
    """Coulomb's, and the short-range ones of `style`. Without that, LAMMPS keeps its pair style."""

    def __init__(
        self, lmp: Any, comm: Any, keywords: Mapping[str, Any], style: PairStyle | None
    ) -> None:
        self._lmp, self._comm, self._style = lmp, comm, style
        self.engine = hosted_engine(comm, keywords)
        self._unit = ELECTRONVOLTS[lmp.extract_global("units")]
        self._potentials = style and style.potentials(self._unit)
        self._padded: Array | None = None

    def prepare(self, exact: bool) -> None:
        """Before each run, since the script may have changed anything."""
        lmp, self._exact = self._lmp, exact
        coulomb = lmp.extract_global("qqr2e") / lmp.extract_global("dielectric")
        self._charge_scale = math.sqrt(coulomb * self._unit / COULOMB)
        self._ids: Array | None = None
        self._tail = self._tail_terms()

    def add(self, step: int, ids: Array, positions: Array, forces: Array) -> None:
        lmp = self._lmp
        if self._ids is None or (lmp.extract_setting("neigh_ago") == 0 and self._migrated(ids)):
            self._set_atoms(ids)
        cell = self._cell()
        per_atom = step in (lmp.extract_global("eflag_atom"), lmp.extract_global("vflag_atom"))
        result = self.engine.compute(
            positions,
            self._with_vacuum(cell),
            self._per_atom("q", len(ids))[:, 0] * self._charge_scale,
            step=step,
            exact=self._exact,
            per_atom=per_atom,
        )
        np.multiply(result.forces, 1 / self._unit, out=forces)
        tail_energy, tail_virial = self._tail / cell.diagonal().prod()
        virial = result.virial + tail_virial * np.eye(3)
        lmp.fix_external_set_energy_global(FIX, (result.energy + tail_energy) / self._unit)
        lmp.fix_external_set_virial_global(FIX, virial[_ORDER] / self._unit)
        if per_atom:
            self._give_per_atom(result)

    def _migrated(self, ids: Array) -> bool:
        same = self._ids is not None and np.array_equal(ids, self._ids)
        return bool(self._comm.allreduce(not (same and (self._types == self._read_types()).all())))

    def _set_atoms(self, ids: Array) -> None:
        self._ids, self._types = ids.copy(), self._read_types()
        links, kinds = self._special_pairs(ids)
        coulomb, scale = (
            np.array(self._lmp.extract_global(name)[1:]) for name in ("special_coul", "special_lj")
        )
        wanted = ((coulomb != 1) | (scale != 1))[kinds]
        if self._style is None:  # LAMMPS subtracts what is not wanted of Coulomb's term
            coulomb, scale = np.ones(3), np.zeros(3)
        links, kinds = links[wanted], kinds[wanted]
        potentials = self._potentials and self._potentials.for_atoms(self._types)
        self.engine.set_atoms(ids, links, coulomb[kinds], scale[kinds], pair_potentials=potentials)

    def _special_pairs(self, ids: Array) -> tuple[Array, Array]:
        """The ids of both ends, and 0, 1 or 2 for a 1-2, 1-3 or 1-4 pair."""
        lmp, atoms = self._lmp, len(ids)
        if not atoms or not lmp.extract_atom("nspecial"):
            return np.empty((0, 2), int), np.empty(0, int)
        ends = self._per_atom("nspecial", atoms, 3)  # of the three kinds, in an atom's row
        partners = self._per_atom("special", atoms, lmp.extract_setting("maxspecial"))
        listed = np.arange(partners.shape[1]) < ends[:, 2:]
        counts = np.diff(ends, prepend=0).ravel()
        kinds = np.repeat(np.tile(np.arange(3, dtype=np.int8), atoms), counts)
        return np.column_stack([np.repeat(ids, ends[:, 2]), partners[listed]]), kinds

    def _read_types(self) -> Array:
        return self._per_atom("type", self._lmp.extract_setting("nlocal"))[:, 0] - 1

    def _per_atom(self, name: str, atoms: int, columns: int = 1) -> Array:
        """A view of LAMMPS's own array."""
        if not atoms:
            return np.empty((0, columns), int)
        pointer = self._lmp.extract_atom(name)
        first = pointer[0] if isinstance(pointer[0], ctypes._Pointer) else pointer
        flat = (first._type_ * (atoms * columns)).from_address(ctypes.addressof(first.contents))
        return np.frombuffer(flat, first._type_).reshape(atoms, columns)

    def _cell(self) -> Array:
        low, high, xy, yz, xz, *_ = self._lmp.extract_box()
        x, y, z = np.subtract(high, low)
        return np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]])

    def _with_vacuum(self, cell: Array) -> Array:
        if self.engine.settings.boundary != "slab":
            return cell
        faces = [np.zeros(3), cell[2]]  # LAMMPS keeps the atoms between them
        self._padded = pad_slab(faces, cell, self.engine.settings, self._padded)
        return self._padded

    def _tail_terms(self) -> Array:
        """Energy and virial, times the volume. LAMMPS's virial is that of the missing forces, so
        it leaves out the jump of the energy at the cutoff. No atom gets a share of either."""
        if not (self._style and self._style.tail and self._potentials):
            return np.zeros(2)
        potentials, cutoff, kinds = self._potentials, self._style.cutoff, range(self._style.types)
        counts = self._comm.allreduce(np.bincount(self._read_types(), minlength=len(kinds))) * 1.0
        jumps = [[potentials.energy(a, b, np.array([cutoff]))[0] for a in kinds] for b in kinds]
        energy = counts @ missing_by_type(potentials, cutoff) @ counts
        return energy + np.array([0, 2 * math.pi / 3 * cutoff**3 * (counts @ jumps @ counts)])

    def _give_per_atom(self, result: Result) -> None:
        """Through the C interface, since the Python one copies atom by atom."""
        assert result.energies is not None
        assert result.virials is not None
        library, arguments = self._lmp.lib, (self._lmp.lmp, FIX.encode())
        energies = result.energies / self._unit
        virials = np.ascontiguousarray(result.virials[:, *_ORDER] / self._unit)
        rows = virials.ctypes.data + 6 * virials.itemsize * np.arange(len(virials), dtype=np.uintp)
        doubles = ctypes.POINTER(ctypes.c_double)
        library.lammps_fix_external_set_energy_peratom(*arguments, energies.ctypes.data_as(doubles))
        library.lammps_fix_external_set_virial_peratom(
            *arguments, rows.ctypes.data_as(ctypes.POINTER(doubles))
        )
