"""Functions of a formula that are given by their values on a grid, in any number of dimensions."""

import copy
from collections.abc import Sequence

import numpy as np

from rbsog.interactions.formulas.graph import Formula, formula
from rbsog.runtime.memory import Array


class Discrete:
    """The entry at the nearest whole indices. Outside the grid it is NaN."""

    def __init__(self, values: Array) -> None:
        self._values = np.pad(values, 1, constant_values=np.nan)

    def __call__(self, *indices: Array) -> Array:
        padded = [np.nan_to_num(np.floor(index + 1.5)) for index in indices]
        ends = zip(padded, self._values.shape, strict=True)
        return self._values[tuple(np.clip(index, 0, size - 1).astype(int) for index, size in ends)]

    def partials(self, arguments: Sequence[Formula]) -> list[Formula]:
        return [formula(0)] * len(arguments)


class Interpolated:
    """A cubic spline along each axis: periodic, or else natural and zero outside the `ranges`."""

    def __init__(self, values: Array, ranges: Array, periodic: bool) -> None:
        from scipy.interpolate import NdBSpline, make_interp_spline  # slow to import

        self._low, self._high = np.transpose(ranges)
        self._periodic, self._orders = periodic, np.zeros(values.ndim, int)
        self.spacings = (self._high - self._low) / (np.array(values.shape) - 1)
        ends, knots = "periodic" if periodic else "natural", []
        for axis, (low, high) in enumerate(ranges):
            points = np.linspace(low, high, values.shape[axis])
            along = make_interp_spline(points, values, bc_type=ends, axis=axis)
            values = np.moveaxis(along.c, 0, axis)
            knots.append(along.t)
        self._spline = NdBSpline(tuple(knots), values, 3)

    def __call__(self, *coordinates: Array) -> Array:
        points = np.stack(np.broadcast_arrays(*coordinates), axis=-1).astype(float)
        if self._periodic:
            points = self._low + (points - self._low) % (self._high - self._low)
        outside = ((points < self._low) | (points > self._high)).any(axis=-1)
        return np.where(outside, 0.0, self._spline(points, nu=self._orders))[()]

    def partials(self, arguments: Sequence[Formula]) -> list[Formula]:
        derivatives = [copy.copy(self) for _ in arguments]
        for derivative, more in zip(derivatives, np.eye(len(arguments), dtype=int), strict=True):
            derivative._orders = self._orders + more
        return [Formula(derivative, *arguments) for derivative in derivatives]
