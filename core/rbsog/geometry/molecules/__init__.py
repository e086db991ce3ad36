"""Excluded and 1-4 pairs, for a host that does not say which periodic image each one means."""

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.geometry.molecules.graphs import Crystal
from rbsog.geometry.molecules.images import (
    Images,
    images_along_bonds,
    images_in_molecules,
    images_of_listed,
    pairs_within,
)
from rbsog.geometry.molecules.shapes import Shapes, separations_of
from rbsog.interactions.pairs import SpecialPairs, pair_keys
from rbsog.runtime.memory import Array


class Molecules:
    """Turns bonds, molecule ids and index pairs into `SpecialPairs`, as the atoms move.

    radii
        Of each atom's covalent bonds, in angstrom.
    bonds
        Atoms that are one or two of these apart are excluded, and those three apart are scaled.
    ids
        One per atom, if any. Atoms that share one are excluded.
    excluded, scaled
        Further index pairs.
    scales
        What a scaled pair keeps of its Coulomb and its short-range term.
    """

    def __init__(
        self,
        radii: Array,
        bonds: Array,
        ids: Array | None,
        excluded: Array,
        scaled: Array,
        scales: tuple[float, float],
    ) -> None:
        self._radii, self._bonds, self._scaled, self._scales = radii, bonds, scaled, scales
        self._within = bonds[:0] if ids is None else pairs_within(ids)
        self._listed = np.vstack([excluded, scaled])
        self._shapes: Shapes | None = None
        self._special: SpecialPairs | None = None

    def special_pairs(self, positions: Array, cell: Array) -> SpecialPairs | None:
        """The pairs for (atoms, 3) positions in a (3, 3) cell: the same object while it holds."""
        if not any(map(len, (self._bonds, self._within, self._listed))):
            return None
        if self._shapes is None or not self._shapes.hold(positions, cell):
            crystal = Crystal(positions, Cell.of(cell), self._radii)
            images, scaled = self._find_images(crystal)
            separations, last = separations_of(images, crystal), self._special
            if last is None or last.separations is not None or separations is not None:
                coulomb, short_range = np.outer(self._scales, scaled)
                self._special = SpecialPairs(
                    images.pairs,
                    coulomb=coulomb,
                    lennard_jones=short_range,
                    separations=separations,
                )
            self._shapes = Shapes(images, crystal)
        return self._special

    def _find_images(self, crystal: Crystal) -> tuple[Images, Array]:
        """Each pair's image, and a mask of the scaled pairs. Where they differ, bonds decide."""
        bonded, hops = images_along_bonds(self._bonds, crystal)
        images = bonded.joined(images_in_molecules(self._within, crystal))
        if len(self._listed):
            images = images.joined(images_of_listed(self._listed, images.pairs, crystal))
        scaled = np.vstack([bonded.pairs[hops == 3], self._scaled])
        return images, np.isin(pair_keys(images.pairs), pair_keys(scaled))
