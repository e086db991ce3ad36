"""Dividing the work among RBSOG forces: one for each force group that had a share of it."""

import collections
import dataclasses

import numpy as np
from openmm import NonbondedForce

from rbsog_openmm.translation.interactions import Interactions
from rbsog_openmm.translation.model import Model

Part = tuple[Model, int]  # and its force group


def parts_of(
    model: Model, nonbonded: NonbondedForce, customs: dict[int, tuple[str, int]]
) -> list[Part]:
    """`customs` are the XML and the group of each force that is taken. The charges come last.

    The groups of direct and reciprocal space get the near and the far field.
    """
    near, far = nonbonded.getForceGroup(), nonbonded.getReciprocalSpaceForceGroup()
    by_group: dict[int, dict[int, str]] = collections.defaultdict(dict)
    for number, (xml, group) in customs.items():
        by_group[group][number] = xml
    beside = by_group.pop(near, {})
    parts = [(pairs_only(model, own), group) for group, own in by_group.items()]

    def charged(part: str, own: dict[int, str]) -> Model:
        whole = dataclasses.replace(model, settings=model.settings | {"part": part}, customs=own)
        return dataclasses.replace(whole, settings=Interactions(whole).settings)

    if far in (-1, near):
        return [*parts, (charged("both", beside), near)]
    on_the_mesh = beside if model.custom_dispersion else {}
    return [*parts, (charged("near", beside), near), (charged("far", on_the_mesh), far)]


def pairs_only(model: Model, customs: dict[int, str]) -> Model:
    return Model(
        settings=model.settings | {"part": "near"},
        particles=np.zeros_like(model.particles),
        exception_pairs=np.empty((0, 2), np.int64),
        exceptions=np.empty((0, 3)),
        periodic_exceptions=True,
        mixing=model.mixing,
        switch=None,
        dispersion_correction=False,
        parallel=model.parallel,
        customs=customs,
        custom_dispersion=model.custom_dispersion,
        pairs_only=True,
    )
