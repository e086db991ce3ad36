"""The paper's sampler (section 3.3): a Metropolis-Hastings chain on the far kernel's spectrum."""

import math

import numpy as np
import scipy

from rbsog.far.modes import SIGNS, Batch
from rbsog.geometry.cell import Cell
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team


class Metropolis:
    """Each step's P modes are a fresh chain that starts from an exact draw.

    So the chain is stationary throughout, and the batch depends on the seed and step alone. The
    target is the spectrum on the listed modes, which makes the mean the deterministic sum.
    """

    def __init__(
        self,
        modes: Batch,
        spectrum: Array,
        cell: Cell,
        first_width: float,
        length: int,
        seed: int,
        team: Team,
    ) -> None:
        self._families, self._length, self._seed = modes.families, length, seed
        weights = (modes.weights * spectrum).ravel()
        self.normalisation = 2 * float(weights.sum()) / math.pi**1.5  # S of Eq. 3.16
        self.target = weights / weights.sum()  # Eq. 3.18, with k and -k as one
        self._cumulative = np.cumsum(self.target)

        # Eq. 3.19. In an oblique cell m_d = k.a_d / 2 pi, so L_d is the length of a_d.
        self._deviations = cell.lengths / (math.sqrt(2) * math.pi * first_width)
        low, high = (
            (modes.families + half) / (math.sqrt(2) * self._deviations) for half in (-0.5, 0.5)
        )
        proposal = ((scipy.special.erfc(low) - scipy.special.erfc(high)) / 2).prod(
            axis=1
        )  # Eq. 3.22
        self._odds = np.append(self.target / np.repeat(proposal, 4), 0.0)  # -1 is off the list

        self._reach = modes.families.max(axis=0)
        self._numbers = np.full(2 * self._reach + 3, -1)  # with a rim for what lies beyond
        listed = np.flatnonzero(weights)
        members = (modes.families[:, None, :] * SIGNS).reshape(-1, 3)[listed]
        for sign in (1, -1):
            self._numbers[tuple((sign * members + self._reach + 1).T)] = listed
        self._chain = team.in_turn(self.chain, length + 1)

    def draw(self, step: int) -> Batch:
        return self.batch_of(self._chain(step))

    def batch_of(self, chain: Array) -> Batch:
        """Eq. 3.24: each visit to a mode weighs 1 / (P x its probability)."""
        visited, visits = np.unique(chain[:-1], return_counts=True)
        families, rows = np.unique(visited // 4, return_inverse=True)
        weights = np.zeros((len(families), 4))
        weights[rows, visited % 4] = visits / (self._length * self.target[visited])
        return Batch(self._families[families], weights, float(chain[-1]) / self._length)

    def chain(self, step: int) -> Array:
        """The P modes visited, as flat indices into the list, and then the number of moves made."""
        random = np.random.default_rng([self._seed, step, 1])
        state = int(np.searchsorted(self._cumulative, self._cumulative[-1] * (1 - random.random())))
        proposals = self._propose(random)
        limits = self._odds[proposals] / (1 - random.random(self._length))
        odds, visited, accepted = float(self._odds[state]), [], 0
        for proposal, limit in zip(proposals.tolist(), limits.tolist(), strict=True):
            if odds < limit:
                state, odds, accepted = proposal, self._odds.item(proposal), accepted + 1
            visited.append(state)
        return np.array([*visited, accepted])

    def _propose(self, random: np.random.Generator) -> Array:
        """Rounded Gaussians (Eq. 3.20), without the zero mode."""
        modes = np.empty((0, 3))
        while len(modes) < self._length:
            drawn = np.rint(random.normal(0, self._deviations, (self._length + 64, 3)))
            modes = np.vstack([modes, drawn[drawn.any(axis=1)]])
        rim = self._reach + 1
        return self._numbers[tuple((modes[: self._length].clip(-rim, rim).astype(int) + rim).T)]
