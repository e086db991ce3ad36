"""Atoms sorted into bins, so that an atom's neighbours are a few runs of consecutive atoms.

The bins form columns along the third lattice vector. That takes no tree and no pair list, which for a
configuration that is seen once cost more than they save.
"""

import math
from typing import NamedTuple

import numpy as np

from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.triples import minus, norm2, row, times
from rbsog.structures.values import (
    HEIGHTS,
    INVERSE,
    LENGTHS,
    MATRIX,
    GroupSums,
    Lattices,
    Variables,
)
from rbsog.units import COULOMB

# The rows of `SortedAtoms.values` are x, y, z, the squared width, and each channel's moments. The
# rows of the sums are the force, and the energy's derivatives by the others.
VARIANCE, MOMENTS = 3, 4

_COLUMN = 1.25  # a column's width, in edges of the cube that holds a vector of atoms


class SortedAtoms(NamedTuple):
    """The atoms of a group, as the kernels read them.

    A structure's slots start on a whole vector, and end with enough empty ones that a vector which
    starts at its last atom reaches no other structure.
    """

    starts: Array  # (structures + 1,): each structure's first atom
    firsts: Array  # (structures + 1,): and its first slot
    bins: Array  # (structures, 3): how many there are along each lattice vector
    edges: Array  # each bin's first slot. A structure's start at twice its own first slot.
    atoms: Array  # (slots,): the atom in each
    fractional: Array  # (3, slots): in [0, 1], from a corner of the cell that is centred on zero
    values: Array  # (rows, slots), with the positions wrapped into that cell
    size: int  # of a moment: 1 or 4

    @classmethod
    def allocate(
        cls, starts: Array, lattices: Lattices, channels: int, size: int, workspace: Workspace
    ) -> "SortedAtoms":
        """Empty arrays for `sort_atoms` to fill, in these cells or ones like them."""
        firsts, bins = np.empty_like(starts), np.empty((len(starts) - 1, 3), np.int64)
        _lay_out(starts, lattices, lane_count(float), firsts, bins)
        slots = int(firsts[-1])
        return cls(
            starts,
            firsts,
            bins,
            workspace.array("edges", np.int64, 2 * slots),
            workspace.array("atoms", np.int64, slots),
            workspace.array("fractional", float, 3, slots),
            workspace.array("values", float, MOMENTS + channels * size, slots),
            size,
        )


@kernel
def _lay_out(starts: Array, lattices: Lattices, width: int, firsts: Array, bins: Array) -> None:
    """Choose each structure's slots, and its bins, which are at most two for each atom."""
    firsts[0] = 0
    for n in range(len(bins)):
        atoms = starts[n + 1] - starts[n]
        column = _COLUMN * (width * lattices.volumes[n] / atoms) ** (1 / 3)
        a = int(min(max(1, lattices.sizes[n, HEIGHTS, 0] / column + 0.5), atoms))
        b = int(min(max(1, lattices.sizes[n, HEIGHTS, 1] / column + 0.5), atoms // a))
        bins[n, 0], bins[n, 1], bins[n, 2] = a, b, 2 * atoms // (a * b)
        firsts[n + 1] = firsts[n] + (atoms + 2 * width - 2) // width * width


@kernel
def most_runs(members: Array, bins: Array, sizes: Array, reaches: Array) -> int:
    """A bound on the runs that `find_runs` gives in these structures, with `Lattices.sizes`."""
    most = 0.0
    for n in members:
        a, b, c = row(sizes[n], HEIGHTS)
        across = 2 * reaches[n]
        planes, columns = across / a * bins[n, 0] / 2 + 3, across / b * bins[n, 1] + 3
        tilt = 2 * sizes[n, LENGTHS, 0] / bins[n, 0] / (b / bins[n, 1])
        slant = (sizes[n, LENGTHS, 0] / bins[n, 0] + sizes[n, LENGTHS, 1] / bins[n, 1]) / c
        most = max(most, planes * (columns + tilt) * (across / c + slant + 3))
    return int(most) + 1


@inline
def integers(array: Array, n: int) -> tuple[int, int, int]:
    """Row n of an integer array with three columns."""
    return array[n, 0], array[n, 1], array[n, 2]


@inline
def slots_of(atoms: SortedAtoms, n: int) -> tuple[int, int]:
    """The start and stop of the slots that hold the atoms of structure n."""
    return atoms.firsts[n], atoms.firsts[n] + atoms.starts[n + 1] - atoms.starts[n]


@task
def sort_atoms(
    chunk: Chunk,
    order: Array,
    given: Variables,
    lattices: Lattices,
    atoms: SortedAtoms,
    sums: Array,
) -> None:
    """Fill `atoms`, and clear the (copies, rows, slots) `sums`. Threads take structures in `order`."""
    for n in order[chunk.number :: chunk.total]:
        (first, last), end = slots_of(atoms, n), atoms.firsts[n + 1]
        matrices, bins = lattices.matrices[n], integers(atoms.bins, n)
        edges = atoms.edges[2 * first : 2 * first + bins[0] * bins[1] * bins[2] + 1]
        edges[:] = 0
        for atom in range(atoms.starts[n], atoms.starts[n + 1]):
            edges[_locate(given.positions, atom, matrices, bins)[0]] += 1
        edges[0] += first
        for index in range(1, len(edges)):
            edges[index] += edges[index - 1]
        for atom in range(atoms.starts[n], atoms.starts[n + 1]):
            index, fractional, wrapped = _locate(given.positions, atom, matrices, bins)
            edges[index] -= 1
            place = np.uint64(edges[index])
            atoms.atoms[place], atoms.values[VARIANCE, place] = atom, given.widths[atom] ** 2
            for d in range(3):
                atoms.fractional[d, place], atoms.values[d, place] = fractional[d], wrapped[d]
        for channel in range(len(given.moments)):
            for part in range(atoms.size):
                line = atoms.values[MOMENTS + channel * atoms.size + part]
                for slot in range(np.uint64(first), np.uint64(last)):
                    line[slot] = given.moments[channel, np.uint64(atoms.atoms[slot]), part]
        _clear(atoms.fractional, last, end)
        _clear(atoms.values, last, end)
        for copy in range(len(sums)):
            _clear(sums[copy], first, end)


@task
def collect(
    chunk: Chunk,
    order: Array,
    atoms: SortedAtoms,
    sums: Array,
    virials: Array,
    widths: Array,
    fields: GroupSums,
) -> None:
    """Add up the copies of `sums` and `virials` into `fields`, in eV and in the atoms' own order."""
    total = sums[0]
    for n in order[chunk.number :: chunk.total]:
        first, last = slots_of(atoms, n)
        for copy, a, b in np.ndindex(len(virials), 3, 3):
            fields.virials[n, a, b] += COULOMB * virials[copy, n, a, b]
        for copy in range(1, len(sums)):
            for line in range(len(total)):
                for slot in range(np.uint64(first), np.uint64(last)):
                    total[line, slot] += sums[copy, line, slot]
        for slot in range(np.uint64(first), np.uint64(last)):
            atom = np.uint64(atoms.atoms[slot])
            for d in range(3):
                fields.forces[atom, d] = COULOMB * total[d, slot]
            fields.by_widths[atom] = COULOMB * 2 * widths[atom] * total[VARIANCE, slot]
        for channel in range(len(fields.potentials)):
            for part in range(atoms.size):
                found = total[MOMENTS + channel * atoms.size + part]
                for slot in range(np.uint64(first), np.uint64(last)):
                    atom = np.uint64(atoms.atoms[slot])
                    fields.potentials[channel, atom, part] = COULOMB * found[slot]


@inline
def bin_shape(matrix: Array, bins: tuple[int, int, int]) -> tuple[float, ...]:
    """A bin's edges a, b and c, as the components ax, ay, az, by, bz and cz, in angstrom.

    In their frame c lies along z, and b in the y-z plane.
    """
    a, b, c = row(matrix, 0), row(matrix, 1), row(matrix, 2)
    cz = math.sqrt(norm2(c))
    az = (a[0] * c[0] + a[1] * c[1] + a[2] * c[2]) / cz
    bz = (b[0] * c[0] + b[1] * c[1] + b[2] * c[2]) / cz
    by = math.sqrt(norm2(b) - bz * bz)
    ay = (a[0] * b[0] + a[1] * b[1] + a[2] * b[2] - az * bz) / by
    ax = math.sqrt(norm2(a) - ay * ay - az * az)
    return ax / bins[0], ay / bins[0], az / bins[0], by / bins[1], bz / bins[1], cz / bins[2]


@inline
def find_runs(
    atoms: SortedAtoms, n: int, i: int, shape: tuple[float, ...], reach: float, runs: Array
) -> int:
    """List the slots of structure n that may be within `reach` of slot i, and return the count.

    A row of `runs` is a start, a stop, and the three integers of a periodic image. A pair is listed
    once, by the atom whose column comes first, or that comes first in their column.
    """
    ax, ay, az, by, bz, cz = shape
    na, nb, nc = integers(atoms.bins, n)
    edges, count = atoms.edges[2 * atoms.firsts[n] :], np.uint64(0)
    u, v, w = atoms.fractional[0, i] * na, atoms.fractional[1, i] * nb, atoms.fractional[2, i] * nc
    own_a, own_b, own_c = min(int(u), na - 1), min(int(v), nb - 1), min(int(w), nc - 1)
    per_by, per_cz, per_nb, per_nc = 1 / by, 1 / cz, 1 / nb, 1 / nc
    image_a, plane = 0, own_a
    for a in range(own_a, int(u + reach / ax) + 1):
        da = a + 0.5 - u  # to the middle of this plane of columns
        left = reach * reach - (max(0.0, abs(da) - 0.5) * ax) ** 2
        middle, half = v - da * ay * per_by, (math.sqrt(max(0.0, left)) + abs(ay) / 2) * per_by
        for b in range(
            own_b if a == own_a else math.floor(middle - half), math.floor(middle + half) + 1
        ):
            db = b + 0.5 - v
            chord2 = left - max(0.0, abs(da * ay + db * by) - (abs(ay) + by) / 2) ** 2
            if chord2 <= 0:
                continue
            centre = w - (da * az + db * bz) * per_cz
            extent = (math.sqrt(chord2) + (abs(az) + abs(bz)) / 2) * per_cz
            home = a == own_a and b == own_b
            low = own_c if home else math.floor(centre - extent)
            high = math.floor(centre + extent) + 1
            image_b, image_c = math.floor((b + 0.5) * per_nb), math.floor((low + 0.5) * per_nc)
            column = (plane * nb + b - image_b * nb) * nc
            start = i + 1 if home else edges[np.uint64(column + low - image_c * nc)]
            while image_c * nc < high:
                stop = edges[np.uint64(column + min(nc, high - image_c * nc))]
                runs[count, 0], runs[count, 1] = start, stop
                runs[count, 2], runs[count, 3], runs[count, 4] = image_a, image_b, image_c
                count += np.uint64(start < stop)
                start, image_c = edges[np.uint64(column)], image_c + 1
        image_a, plane = (image_a + 1, 0) if plane == na - 1 else (image_a, plane + 1)
    return int(np.int64(count))


@inline
def _locate(
    positions: Array, atom: int, matrices: Array, bins: tuple[int, int, int]
) -> tuple[int, tuple[float, ...], tuple[float, ...]]:
    """An atom's bin, its fractional coordinates and its wrapped position."""
    position = row(positions, atom)
    s = minus(times(position, matrices[INVERSE]), (-0.5, -0.5, -0.5))
    image = np.floor(s[0]), np.floor(s[1]), np.floor(s[2])
    s, index = minus(s, image), 0
    for d in range(3):
        index = index * bins[d] + min(int(s[d] * bins[d]), bins[d] - 1)
    return index, s, minus(position, times(image, matrices[MATRIX]))


@inline
def _clear(rows: Array, start: int, stop: int) -> None:
    for line in range(len(rows)):
        for slot in range(np.uint64(start), np.uint64(stop)):
            rows[line, slot] = 0
