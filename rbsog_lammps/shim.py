"""Python's side of link.h and of the functions in shim.cpp."""

import ctypes
import warnings
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from rbsog.hosting import Array, host
from rbsog_lammps.build import load_shim


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Step(ctypes.Structure):
    """A request from LAMMPS, and room for the answer: the struct of that name in link.h."""

    _fields_ = (
        ("number", ctypes.c_int64),
        *_fields(ctypes.c_int, "owned rows id_bytes width rebuilt minimising"),
        *_fields(ctypes.c_int, "energy_wanted energies_wanted virials_wanted"),
        ("setup", ctypes.c_char_p),
        *_fields(ctypes.c_void_p, "ids types charges positions forces counts partners"),
        *_fields(ctypes.c_void_p, "energies virials"),
        ("box", ctypes.c_double * 6),
        *_fields(ctypes.c_double, "scale coulomb_energy short_range_energy"),
        ("virial", ctypes.c_double * 6),
        ("failure", ctypes.c_char_p),
        ("masks", ctypes.c_void_p),
        *_fields(ctypes.c_int, "smooth wants_totals verifies"),
        ("direct", ctypes.c_void_p),
    )

    def atoms(self) -> host.HostAtoms:
        tag, rows, bonded = f"=i{self.id_bytes}", self.rows, self.owned if self.counts else 0
        return host.HostAtoms(
            self.owned,
            _view(self.ids, tag, rows),
            _view(self.types, "=i4", rows),
            _view(self.charges, "=f8", rows),
            _view(self.positions, "=f8", rows, 3),
            _view(self.forces, "=f8", rows, 3),
            _view(self.counts, "=i4", bonded, 3),
            _view(self.partners, tag, bonded, self.width),
            bool(self.rebuilt),
        )

    def group_masks(self) -> Array:
        """LAMMPS's bit mask of groups for each owned atom, (owned,)."""
        return _view(self.masks, "=i4", self.owned)

    def request(self) -> host.StepRequest:
        x, y, z, yz, xz, xy = self.box
        return host.StepRequest(
            self.atoms(),
            np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]),
            self.number,
            self.scale,
            exact_forces=bool(self.minimising),
            exact_energy=bool(self.energy_wanted),
            energies=_view(self.energies, "=f8", self.rows, 1) if self.energies_wanted else None,
            virials=_view(self.virials, "=f8", self.rows, 6) if self.virials_wanted else None,
            totals=bool(self.wants_totals),
        )


def _view(address: int | None, kind: str, *shape: int) -> Array:
    if not address:  # a rank that has never had an atom
        return np.zeros(shape, kind)
    layout = {"data": (address, False), "typestr": kind, "shape": shape, "version": 3}
    return np.asarray(SimpleNamespace(__array_interface__=layout))


class Shim:
    """Has one LAMMPS instance call `serve` to plan each run and to compute each step.

    What that raises becomes a LAMMPS error, and is kept in `error`. Its warnings go to LAMMPS's log.
    """

    def __init__(
        self, lmp: Any, serve: Callable[[Step], None], strict: bool, tolerance: float | None
    ) -> None:
        self._library, self._handle, self._step = load_shim(lmp), lmp.lmp, Step()
        self.error: BaseException | None = None
        self._show_in_python: Callable[..., None] = warnings.showwarning
        server = self._server(serve)
        next(server)
        self._callback = ctypes.CFUNCTYPE(None)(server.__next__)
        options = ctypes.c_bool(strict), ctypes.c_double(tolerance or 1)
        install = self._library.rbsog_install
        install.restype = ctypes.c_bool
        if not install(self._handle, ctypes.byref(self._step), self._callback, *options):
            raise ValueError(
                "replace_pppm has been called on this object: make a new one to start over"
            )

    def forget(self) -> None:
        """Let go of the LAMMPS instance, which has been closed."""
        self._library.rbsog_forget(self._handle)

    def cut_runs_short(self) -> None:
        """From now on, set up each run but take no step, and write no dump, data or restart file."""
        self._library.rbsog_cut_runs_short(self._handle)

    def energies(self, style: int, first: Array, second: Array, r: Array) -> Array:
        """Of a part of the pair style, between uncharged atoms of these types, in LAMMPS's units."""
        return self._sample(style, False, first, second, r)

    def damping_forces(self, style: int, first: Array, second: Array, r: Array) -> Array:
        """What a part's damping of Coulomb's term adds to the force between unit charges."""
        return self._sample(style, True, first, second, r)

    def take_over(self, style: int) -> None:
        """Leave this part of the pair style no neighbours."""
        self._library.rbsog_take_over(self._handle, style)

    def split_types(self, group_bits: Array, offsets: Array) -> None:
        """Report each atom's type plus the offset for its pattern of memberships in these groups."""
        arrays = [each.astype(np.intc).ctypes for each in (group_bits, offsets)]
        self._library.rbsog_split_types(self._handle, len(group_bits), *arrays)

    def correct(self, style: int | None, reaches: Array, frozen: bool) -> None:
        """Have LAMMPS add a part's damping or, for None, take away erfc(g r) / r.

        It does so within `reaches`, by pair of engine types. If those pairs are `frozen`, it
        remembers the result.
        """
        index, table = -1 if style is None else style, np.ascontiguousarray(reaches, float)
        self._library.rbsog_correct(
            self._handle, index, len(table), table.ctypes, ctypes.c_bool(frozen)
        )

    def shorten_list(self, fix: str, reach: float) -> None:
        """The fix with this ID needs no neighbours beyond `reach`."""
        self._library.rbsog_shorten_list(self._handle, fix.encode(), ctypes.c_double(reach))

    def set_pair_level(self, level: int) -> None:
        """rRESPA has the pair style on this level, and the k-space sum on another."""
        self._library.rbsog_set_pair_level(self._handle, level)

    def decline(self) -> None:
        """Leave this run to LAMMPS's own solver."""
        self._library.rbsog_decline(self._handle)

    def log(self, line: str) -> None:
        """Print on rank 0, to LAMMPS's screen and log."""
        self._library.rbsog_log(self._handle, line.encode())

    def _sample(self, style: int, damping: bool, first: Array, second: Array, r: Array) -> Array:
        results = np.empty(len(r))
        arrays = first.astype(np.intc), second.astype(np.intc), r * r, results
        flags = ctypes.c_bool(damping), ctypes.c_int64(len(r))
        self._library.rbsog_sample(self._handle, style, *flags, *(each.ctypes for each in arrays))
        return results

    def _show_warning(self, message: Warning | str, *details: Any) -> None:
        """Every rank gets the engine's warnings. Python shows one only if LAMMPS has no screen."""
        self._library.rbsog_warn.restype = ctypes.c_bool
        if not self._library.rbsog_warn(self._handle, str(message).encode()):
            self._show_in_python(message, *details)

    def _server(self, serve: Callable[[Step], None]) -> Iterator[None]:
        """The callback, which serves one request each time that it is resumed.

        A generator is within its `try` when it resumes. A function would meet a pending Ctrl-C
        before that, and ctypes would print it and carry on.
        """
        while True:
            try:
                while True:
                    yield
                    self._show_in_python = warnings.showwarning
                    warnings.showwarning = self._show_warning  # type: ignore[assignment]
                    try:
                        serve(self._step)
                    finally:
                        warnings.showwarning = self._show_in_python
                    self._step.failure = None
            except GeneratorExit:
                return
            except BaseException as error:
                self.error, self._step.failure = error, (str(error) or repr(error)).encode()
