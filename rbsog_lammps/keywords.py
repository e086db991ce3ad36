"""The engine's keywords for a run: the user's, and those that follow from the script."""

from collections.abc import Mapping
from typing import Any

from rbsog.hosting import COULOMB, Settings, for_lattices
from rbsog_lammps.plan import Plan

_SHORTEST_SPLIT = 7.0  # angstrom: Coulomb's pairs do not stop with a shorter term
# The mean square charge, in e^2, from which matter counts as ionic. Water has 0.4 to 0.6, and salt 1.
_IONIC = 0.75


def keywords_for(plan: Plan, given: Mapping[str, Any]) -> dict[str, Any]:
    """The engine's keywords for a run, in eV and angstrom. Those that the user has `given` stand."""
    setup, (length, energy) = plan.setup, plan.setup.scales
    # The cutoff of the short-range terms that we take over.
    longest = plan.curves.cutoff if plan.curves else 0.0
    coulomb_cutoff = length * setup.coulomb_cutoff
    finest = Settings.finest_tolerance(given.get("precision"))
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
    if plan.taken and "coulomb_cutoff" not in given:
        keywords["coulomb_cutoff"] = _coulomb_cutoff(
            plan, keywords["cutoff"], keywords["tolerance"], compares
        )
    if any(tool.needs_exact_sum for tool in setup.tools):
        keywords.update(P="all", batch_cutoff=None, precision="double")
    cancels = compares or setup.minimising or plan.obstacle or not plan.frozen
    if cancels and keywords.get("precision", "auto") == "auto":
        keywords["precision"] = "double"
    strength = setup.coulomb_constant * energy * length / COULOMB
    if (
        plan.taken and strength * plan.type_counts.mean_square_charge > _IONIC
    ):  # which may be a lattice
        keywords["base"] = for_lattices(Settings.of(keywords)).base
    return keywords


def _coulomb_cutoff(plan: Plan, cutoff: float, tolerance: float, compares: bool) -> float | None:
    """The Coulomb cutoff of a run in angstrom, or None to leave it to the engine.

    The engine's choice follows the numbers of atoms. That would not do for a run that `compares`
    energies, and the engine is too wary of a drop to suit a large dilute system.
    """
    scripts = plan.setup.scales[0] * plan.setup.coulomb_cutoff
    too_short = cutoff < min(scripts, max(_SHORTEST_SPLIT, scripts / 2))
    usual, costs = scripts if too_short else cutoff, plan.costs(tolerance)
    least = costs.least_coulomb_cutoff(usual)
    if compares or (least > usual and not costs.is_safe(least)):
        return least
    return usual if too_short and least == usual and not plan.is_dilute else None


def why_not_worth_it(plan: Plan, keywords: Mapping[str, Any]) -> str | None:
    """Why LAMMPS's own solver would be the faster, if it would."""
    costs, setup = plan.costs(keywords["tolerance"]), plan.setup
    if plan.obstacle and not costs.k_space_sum_pays():
        return f"which is faster than ours alone. LAMMPS keeps the pair style, {plan.obstacle}"
    cutoff = keywords.get("coulomb_cutoff") or 0
    lengthened = cutoff > max(keywords["cutoff"], setup.scales[0] * setup.coulomb_cutoff)
    if lengthened and not costs.pairs_pay(cutoff):
        return (
            "because our tolerance takes a far larger mesh. To use rbsog, pass a looser --tolerance"
        )
    return None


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
