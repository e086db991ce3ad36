"""Dividing the work among RBSOG forces: one for each force group that had a share of it."""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np

from rbsog_openmm.translation.interactions import Interactions
from rbsog_openmm.translation.model import ForceModel

Part = tuple[ForceModel, int]  # and its force group


class ForceGroups(NamedTuple):
    """The force group of each term."""

    near: int  # Coulomb's direct space
    far: int  # its reciprocal space
    lennard_jones: int
    customs: dict[int, int]  # by the keys of `ForceModel.customs`


def parts_of(model: ForceModel, groups: ForceGroups) -> list[Part]:
    """The model's terms by force group. The charges come last."""
    customs: dict[int, dict[int, str]] = collections.defaultdict(dict)
    for number, xml in model.customs.items():
        customs[groups.customs[number]][number] = xml
    beside, parts = customs.pop(groups.near, {}), []
    if groups.lennard_jones != groups.near:
        field, own = "both" if model.dispersion else "near", customs.pop(groups.lennard_jones, {})
        parts = [(_part(model.only("lennard_jones"), field, own), groups.lennard_jones)]
        model = model.only("coulomb")
    parts += [(customs_only(model, own), group) for group, own in customs.items()]
    if groups.far == groups.near:
        return [*parts, (_part(model, "both", beside), groups.near)]
    far = _part(model, "far", beside if model.custom_dispersion else {})
    return [*parts, (_part(model, "near", beside), groups.near), (far, groups.far)]


def customs_only(model: ForceModel, customs: dict[int, str]) -> ForceModel:
    """A model of the same particles that has these custom forces, and no other term."""
    return ForceModel(
        settings=model.settings | {"part": "near"},
        particles=np.zeros_like(model.particles),
        exception_pairs=np.empty((0, 2), np.int64),
        exceptions=np.empty((0, 3)),
        periodic_exceptions=True,
        parallel=model.parallel,
        customs=customs,
        custom_dispersion=model.custom_dispersion,
        terms="custom",
    )


def _part(model: ForceModel, field: str, customs: dict[int, str]) -> ForceModel:
    """The model of one force, with its split fixed so that no later edit moves it."""
    part = dataclasses.replace(model, settings=model.settings | {"part": field}, customs=customs)
    return dataclasses.replace(part, settings=Interactions(part).settings)
