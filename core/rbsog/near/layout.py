"""Where Coulomb pairs stop, and whether they share a pass with the short-range term.

Hosts subtract energies, and another split would move the total by the tolerance. So the choice
rests on what the system is made of, and never on its charges, the CPU or a timing. The cell counts
only where it is nearly empty.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

from rbsog.settings import Settings
from rbsog.split import base_for, solve_split

# Atoms per cubic angstrom: in matter made of molecules, with their hydrogens, and in any other.
_MOLECULAR, _ATOMIC = 0.1, 0.04
_BONDED = 2 / 3  # special pairs per atom, from which matter counts as molecular
_SPACINGS = 3.2  # between atoms: a shorter Coulomb cutoff would spoil the forces
# Nanoseconds for an atom against eight others, with lists; for a point of the mesh; and for an atom
# in a pass of its own. They were measured on water, and only their ratios matter.
_COULOMB, _SHORT_RANGE, _BOTH, _POINT, _PASS = 3.4, 4.6, 5.9, 8.0, 30.0
_NEGLIGIBLE = 2e4  # nanoseconds of a mesh
# Beyond the cutoff F ripples about 1/r. A liquid averages that away, and a lattice adds it up. With
# this base the ripple is 4e-7, and the stress of an oxide with formal charges is right to 0.02 GPa.
LATTICE_BASE = 1.37


class Composition(NamedTuple):
    """The whole system's counts of atoms and pairs, from which the layout is chosen."""

    atoms: float
    pairs: float  # that are excluded or special
    active: float  # atoms that feel the first short-range term


class Layout(NamedTuple):
    """How the work is split: Coulomb's cutoff in angstrom, the passes, and the Gaussians' base."""

    coulomb_cutoff: float
    fused: bool  # whether the first short-range term is summed in Coulomb's pass
    base: float  # of the Gaussians


def choose_layout(settings: Settings, composition: Composition) -> Layout:
    """The layout that the cost model finds cheapest for this system, within the settings."""
    density = _MOLECULAR if composition.pairs >= _BONDED * composition.atoms > 0 else _ATOMIC
    cutoff, fraction = settings.cutoff, composition.active / max(1, composition.atoms)
    radii = [settings.coulomb_cutoff or cutoff]
    if settings.coulomb_cutoff is None and _may_stop_short(settings):
        least = max(cutoff / 2, _SPACINGS * density ** (-1 / 3))
        # In whole angstroms, so that few systems are near the border between two choices.
        radii += range(math.ceil(least), math.ceil(cutoff - 0.99))
    return _cheapest(tuple(radii), cutoff, settings.base, settings.tolerance, density, fraction)


@functools.lru_cache(maxsize=32)
def _cheapest(
    radii: tuple[float, ...],
    cutoff: float,
    base: float | None,
    tolerance: float,
    density: float,
    fraction: float,
) -> Layout:
    """The cheapest layout with one of these Coulomb cutoffs.

    A `fraction` of the atoms feels the short-range term. The `density` is per cubic angstrom.
    """
    base = base or base_for(tolerance)
    reach = _reach(base, tolerance)

    def cost(layout: Layout) -> float:
        """The modelled nanoseconds per atom and step."""
        mesh = _POINT * (reach / (math.pi * layout.coulomb_cutoff)) ** 3 / density
        if layout.fused:
            return mesh + _BOTH * _entries(1.07 * cutoff, density)
        apart = fraction and _PASS + _SHORT_RANGE * _entries(1.07 * cutoff, fraction * density)
        return mesh + _COULOMB * _entries(1.02 * layout.coulomb_cutoff, density) + fraction * apart

    layouts = [Layout(float(radius), False, base) for radius in radii]
    if radii[0] == cutoff and fraction > 0:
        layouts.append(Layout(cutoff, True, base))
    return min(layouts, key=cost)


def for_empty_space(
    layout: Layout, settings: Settings, atoms: int, volume: float, height: float
) -> Layout:
    """The layout with a longer Coulomb cutoff, if the mesh would otherwise take most of the time.

    The cutoff doubles while that pays even if all atoms form one drop of liquid, up to half the
    cell's least `height`. So it does not depend on where they are, and condensed matter is never
    affected.
    """
    if settings.coulomb_cutoff or not _may_stop_short(settings):
        return layout

    def cost(radius: float) -> float:
        mesh = _POINT * volume * (_reach(layout.base, settings.tolerance) / (math.pi * radius)) ** 3
        return max(_NEGLIGIBLE, mesh) + _COULOMB * atoms * min(
            _entries(radius, _MOLECULAR), atoms / 8 + 1
        )

    radius, best = settings.cutoff, layout
    while (radius := 2 * radius) <= height / 2:
        if cost(radius) < cost(best.coulomb_cutoff) / 2:
            best = Layout(radius, False, layout.base)
    return best


def for_lattices(settings: Settings) -> Settings:
    """The settings with a base that keeps crystals right, for a host whose users relax them.

    They stay as they are if the user chose a base, a looser tolerance or an integer P, which takes
    the paper's base. So do those of one `part`, whose other half may have such a P.
    """
    loose = settings.tolerance > Settings.tolerance
    if settings.base or loose or isinstance(settings.P, int) or settings.part != "both":
        return settings
    return replace(settings, base=min(LATTICE_BASE, base_for(settings.tolerance)))


def _may_stop_short(settings: Settings) -> bool:
    """Whether we may choose a Coulomb cutoff other than `cutoff`.

    A batch gets far noisier with a shorter one, and multiple time steps need a slow far field.
    """
    all_batch = isinstance(settings.P, int) and settings.batch_cutoff in (None, settings.cutoff)
    return settings.part == "both" and settings.far_sum != "direct" and not all_batch


@functools.lru_cache(maxsize=32)
def _reach(base: float, tolerance: float) -> float:
    """The far field's greatest wavenumber times the Coulomb cutoff."""
    return solve_split(1.0, base).wavenumber_cutoff(tolerance)


def _entries(radius: float, density: float) -> float:
    """About how many clusters of eight an atom has in an inner list of this radius."""
    return 2 * math.pi / 3 * density * (radius + 0.43 * (8 / density) ** (1 / 3)) ** 3 / 8
