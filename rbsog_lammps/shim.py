"""Python's side of link.h and of the functions in shim.cpp."""

import ctypes
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from rbsog.hosting import Array, HostAtoms, Order
from rbsog_lammps.build import load_shim


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Step(ctypes.Structure):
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
    )

    def atoms(self) -> HostAtoms:
        tag, rows, bonded = f"=i{self.id_bytes}", self.rows, self.owned if self.counts else 0
        return HostAtoms(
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

    def order(self) -> Order:
        x, y, z, yz, xz, xy = self.box
        return Order(
            self.atoms(),
            np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]),
            self.number,
            self.scale,
            exact_forces=bool(self.minimising),
            exact_energy=bool(self.energy_wanted),
            energies=_view(self.energies, "=f8", self.rows, 1) if self.energies_wanted else None,
            virials=_view(self.virials, "=f8", self.rows, 6) if self.virials_wanted else None,
        )


def _view(address: int | None, kind: str, *shape: int) -> Array:
    if not address:  # a rank that has never had an atom
        return np.zeros(shape, kind)
    layout = {"data": (address, False), "typestr": kind, "shape": shape, "version": 3}
    return np.asarray(SimpleNamespace(__array_interface__=layout))


class Shim:
    """Has one LAMMPS instance call `serve`. What that raises becomes a LAMMPS error, and is kept
    in `error`."""

    def __init__(
        self, lmp: Any, serve: Callable[[Step], None], strict: bool, tolerance: float | None
    ) -> None:
        self._library, self._handle, self._step = load_shim(lmp), lmp.lmp, Step()
        self.error: BaseException | None = None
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

    def energies(self, style: int, first: Array, second: Array, r: Array) -> Array:
        """Of a pair style, between uncharged atoms of these types."""
        energies = np.empty(len(r))
        arrays = first.astype(np.intc), second.astype(np.intc), r * r, energies
        pointers = [each.ctypes for each in arrays]
        self._library.rbsog_energies(self._handle, style, ctypes.c_int64(len(r)), *pointers)
        return energies

    def take_over(self, style: int) -> None:
        self._library.rbsog_take_over(self._handle, style)

    def log(self, line: str) -> None:
        self._library.rbsog_log(self._handle, line.encode())

    def _server(self, serve: Callable[[Step], None]) -> Iterator[None]:
        """A generator is within its `try` when it resumes. A function would meet a pending Ctrl-C
        before that, and ctypes would print it and carry on."""
        while True:
            try:
                while True:
                    yield
                    serve(self._step)
                    self._step.failure = None
            except GeneratorExit:
                return
            except BaseException as error:
                self.error, self._step.failure = error, (str(error) or repr(error)).encode()
