"""The engine's keywords for a run: the user's, and those that follow from the script."""

from collections.abc import Mapping
from typing import Any

from rbsog.hosting import COULOMB, SINGLE_PRECISION_LIMIT, Array, Settings, for_lattices
from rbsog_lammps.plan import Plan

_SHORTEST_SPLIT = 7.0  # angstrom: Coulomb's pairs do not stop with a shorter term
_DILUTE = 0.005  # atoms per cubic angstrom, under which the engine lengthens Coulomb's cutoff
# The mean square charge, in e^2, from which matter counts as ionic. Water has 0.4 to 0.6, and salt 1.
_IONIC = 0.75


def keywords_for(plan: Plan, edges: Array, given: Mapping[str, Any]) -> dict[str, Any]:
    """For a box with these edges, in the script's units. Those that the user has `given` stand."""
    setup, (length, energy) = plan.setup, plan.setup.scales
    longest = (
        plan.curves.cutoff if plan.curves else 0.0
    )  # of the short-range terms that we take over
    coulomb_cutoff = length * setup.coulomb_cutoff
    finest = SINGLE_PRECISION_LIMIT if given.get("precision") == "single" else 1e-10
    accuracy = float(f"{setup.accuracy / setup.two_charge_force:.6g}") or Settings.tolerance
    keywords = {
        "cutoff": longest or coulomb_cutoff,
        "tolerance": max(finest, min(Settings.tolerance, accuracy)),
        "boundary": "slab" if setup.slab_factor else "tinfoil",
        "threads": setup.threads,
        **given,
    }
    if longest and keywords["cutoff"] != longest:
        raise ValueError(
            f"cutoff={keywords['cutoff']:g} differs from that of the pair style, {longest:g}: "
            "drop it. For the Coulomb pairs alone there is coulomb_cutoff."
        )
    if bool(setup.slab_factor) != (keywords["boundary"] == "slab"):
        raise ValueError(
            f"boundary={keywords['boundary']!r} does not fit the script's boundary command: drop it"
        )

    compares = any(tool.compares_energies for tool in setup.tools)
    dilute = plan.census.atoms.sum() < _DILUTE * (length * edges).prod()
    short = 0 < longest < min(coulomb_cutoff, max(_SHORTEST_SPLIT, coulomb_cutoff / 2))
    if short and (compares or not dilute):
        keywords.setdefault("coulomb_cutoff", coulomb_cutoff)
    if compares:  # the split must not follow the numbers of each type
        keywords.setdefault("coulomb_cutoff", keywords["cutoff"])
    if any(tool.needs_exact_sum for tool in setup.tools):
        keywords.update(P="all", batch_cutoff=None, precision="double")
    cancels = compares or setup.minimising or plan.obstacle or not plan.frozen
    if cancels and keywords.get("precision", "auto") == "auto":
        keywords["precision"] = "double"
    strength = setup.coulomb_constant * energy * length / COULOMB
    if plan.taken and strength * plan.census.mean_square_charge > _IONIC:  # which may be a lattice
        keywords["base"] = for_lattices(Settings.of(keywords)).base
    return keywords


def check_keywords(keywords: Mapping[str, Any]) -> None:
    """Refuse bad keywords at once. The lengths must wait for the script's cutoff."""
    lengths = dict.fromkeys(("coulomb_cutoff", "batch_cutoff", "table"))
    settings = Settings.of({**keywords, **lengths}, ("strict", "trust"))
    if settings.part != "both":
        raise ValueError(
            f"part={settings.part!r} would leave out forces that LAMMPS needs: drop it"
        )
    if settings.slab_axis != 2:
        raise ValueError("a slab in LAMMPS is open along z: drop slab_axis")
