"""The near field of the local atoms, from positions to sums."""

import collections
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from rbsog.assembly import Assembly
from rbsog.geometry.frame import Frame
from rbsog.interactions.pairs import pair_keys
from rbsog.interactions.smearing import fit_smearing
from rbsog.near.barriers import Barriers
from rbsog.near.contacts import NO_CONTACTS, TOUCHING, contact_terms, find_contacts
from rbsog.near.kernels.core_shell import CoreShell, build_table
from rbsog.near.kernels.forms import form_of
from rbsog.near.kernels.listed import listed_terms
from rbsog.near.kernels.polynomial import FittedKernel, fit_far_kernel
from rbsog.near.lists import PairLists
from rbsog.near.local_atoms import GaussianCharges, LocalAtoms
from rbsog.near.pair_loop import Variant
from rbsog.near.passes import PairPass, PassPlan
from rbsog.near.sites import FIELDS, SIZE
from rbsog.near.skin import Slack, soft_slack
from rbsog.near.special import SpecialSum
from rbsog.runtime.memory import Array, Buffer, Workspace
from rbsog.runtime.threads import Stage, parallel, side_by_side, timed
from rbsog.settings import Settings
from rbsog.split import Split
from rbsog.state import clock_of
from rbsog.units import COULOMB


class NearField:
    """The pair loop's passes and the special pairs, for the local atoms of the last `rebuild`."""

    def __init__(self, settings: Settings, split: Split, fused: bool, dtype: DTypeLike) -> None:
        self._settings, self._split, self._fused, self._dtype = settings, split, fused, dtype
        self._coulomb: FittedKernel | CoreShell
        if settings.near_kernel == "table":
            self._coulomb = build_table(split, settings.tolerance, settings.table or {}, dtype)
        else:
            self._coulomb = FittedKernel(fit_far_kernel(split.base, settings.tolerance))
        # Double precision is for finite differences, which need energies with no history.
        self._slack = soft_slack(split.base) if dtype is np.float32 else Slack()
        self._workspaces: dict[int, Workspace] = collections.defaultdict(Workspace)
        self._spare = Buffer()
        self.barriers = Barriers(settings)
        self.careful = False  # whether the next rebuild looks for contacts
        self._contacts = NO_CONTACTS
        self._planned_for: tuple[LocalAtoms, int] | None = None

    def rebuild(self, local: LocalAtoms, frame: Frame) -> None:
        """Build the pair lists of every pass for these atoms. The frame holds their ghosts too."""
        self._local, had_contacts = local, len(self._contacts)
        self._contacts = NO_CONTACTS
        if self.careful:
            self._contacts = find_contacts(
                local, frame, np.arange(local.clustered), 2 * self._touching()
            )
        if (careful := len(self._contacts) > 0) or had_contacts:
            self._planned_for = None
        self.careful = careful
        self._plan(local, frame.threads)
        lists = []
        for n, (cutoff, variant, members, _, slack) in enumerate(self._plans):
            atoms = local, frame, members, NO_CONTACTS if variant.form else self._contacts
            memory = self._workspaces[n], self._spare
            lists.append(PairLists(*atoms, cutoff, slack, self._dtype, *memory))
        self._passes = self._passes_with(lists, frame)

    def update_parameters(self, local: LocalAtoms, frame: Frame) -> bool:
        """Take new parameters for the same atoms. Return False if that needs new lists."""
        before, passes = self._local, self._passes
        if self.careful or not all(
            np.array_equal(getattr(local, name), getattr(before, name))
            for name in ("excluded", "separations")
        ):
            return False
        self._plan(local, frame.threads)
        if len(self._plans) != len(passes) or not all(
            (new.cutoff, new.slack) == (old.plan.cutoff, old.plan.slack)
            and (old.lists.slots[new.members] >= 0).all()
            for new, old in zip(self._plans, passes, strict=True)
        ):
            return False
        self._local, self._passes = (
            local,
            self._passes_with([each.lists for each in passes], frame),
        )
        return True

    def lifetimes(self) -> list[tuple[float, ...]]:
        """The `PairLists.lifetime` of each pass's outer list."""
        return [each.lists.lifetime() for each in self._passes]

    def record(self, assembly: Assembly, frame: Frame) -> list[Stage]:
        """The stages that add to the assembly, once the frame's ghosts have arrived."""
        listing, summing = clock_of(frame.state, "list"), clock_of(frame.state, "near")
        special = [job for each in self._special for job in each.record(assembly, frame)]
        passes = [each.record(assembly) for each in self._passes]
        for stages, each in zip(passes, self._passes, strict=True):
            timed(stages, summing)
            timed([*stages[:3], parallel(*each.lists.refreshing)], listing)
        return side_by_side(*passes, timed([parallel(*special)], summing))

    def find_contacts(self, frame: Frame, suspects: Array) -> tuple[bool, bool]:
        """Whether any `suspects` nearly coincide, and whether such a pair is not yet a contact."""
        found = pair_keys(find_contacts(self._local, frame, suspects, 1.5 * self._touching()))
        return len(found) > 0, not np.isin(found, pair_keys(self._contacts)).all()

    def _touching(self) -> float:
        """The distance in angstrom below which a pair is too close for the pair loop."""
        smeared = self._local.smeared
        return TOUCHING * max(self._split.cutoff, smeared.reach if smeared else 0.0)

    def _passes_with(self, lists: list[PairLists], frame: Frame) -> list[PairPass]:
        owns_all = self._local.owned == len(self._local.names)
        return [
            PairPass(plan, lists[n], self._workspaces[n], frame.state, owns_all)
            for n, plan in enumerate(self._plans)
        ]

    def _plan(self, local: LocalAtoms, chunks: int) -> None:
        """Choose the passes and the sums over listed pairs, unless they are still current."""
        if self._planned_for == (local, chunks):  # in one process, it seldom changes
            return
        self._planned_for, system = None, (local, self._split, self._settings)
        self._plans = list(self._plan_passes(local))
        listed = [(local.special, listed_terms(*system))] if len(local.special.pairs) else []
        if self.careful:
            listed.append(contact_terms(self._contacts, *system))
        self._special = [
            SpecialSum(*each, len(local.names), chunks, self._dtype) for each in listed
        ]
        self._planned_for = local, chunks

    def _plan_passes(self, local: LocalAtoms) -> Iterator[PassPlan]:
        """Yield the passes: for Coulomb, for Gaussian charges, and for each short-range term."""
        cutoff, tolerance = self._settings.cutoff, self._settings.tolerance
        # A contact is excluded from Coulomb's passes alone.
        fused = self._fused and not self.careful
        everyone = np.arange(local.clustered)
        self.barriers.release()
        plain = PassPlan(
            self._split.cutoff, Variant(self._coulomb, None, None), everyone, None, self._slack
        )
        if local.smeared and not fused and local.smeared.reach <= plain.cutoff:
            yield self._smeared(plain, local.smeared)
        else:
            if not fused:
                yield plain
            if local.smeared:
                apart = PassPlan(
                    local.smeared.reach, Variant(None, None, None), everyone, None, Slack()
                )
                yield self._smeared(apart, local.smeared)
        for n, term in enumerate(local.short_range.terms):
            form, dispersion, traits = form_of(
                term, cutoff, COULOMB / cutoff, tolerance, self._dtype
            )
            form = self.barriers.guard(form, term)
            if fused and n == 0:
                yield PassPlan(
                    cutoff, Variant(self._coulomb, form, dispersion), everyone, traits, Slack()
                )
            elif len(members := np.flatnonzero(term.active_atoms()[: local.clustered])):
                yield PassPlan(cutoff, Variant(None, form, dispersion), members, traits, Slack())

    def _smeared(self, plan: PassPlan, smeared: GaussianCharges) -> PassPlan:
        """The plan with the correction for Gaussian charges added."""
        smearing = fit_smearing(self._settings.tolerance)
        traits = np.zeros((len(smeared.widths), FIELDS), self._dtype)
        traits[:, SIZE] = smearing.shares(smeared.widths / plan.cutoff)
        return plan._replace(variant=plan.variant._replace(smearing=smearing), traits=traits)
