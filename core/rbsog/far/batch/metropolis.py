"""The paper's sampler (section 3.3): a Metropolis-Hastings chain on the far kernel's spectrum."""

import math

import numpy as np
import scipy

from rbsog.far.batch.sampler import Sampler, place_among
from rbsog.far.modes import SIGNS, Batch, Selection
from rbsog.geometry.cell import Cell
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.state import State

_MOST_AHEAD, _MOST_VISITS = 256, 2**18  # steps that are drawn at once, and visits in them


class Metropolis(Sampler):
    """A sampler whose P modes for each step are a fresh chain that starts from an exact draw.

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
        comm: Communicator,
    ) -> None:
        super().__init__(modes, min(length, len(modes.families)))
        self._length, self._seed, self._comm = length, seed, comm
        self._chains = np.empty((min(_MOST_AHEAD, max(1, _MOST_VISITS // length)), length + 1))
        self._accepted = np.zeros(1)
        weights = (modes.weights * spectrum).ravel()
        self.normalisation = 2 * float(weights.sum()) / math.pi**1.5  # S of Eq. 3.16
        self.target = weights / weights.sum()  # Eq. 3.18, with k and -k as one
        self._cumulative = np.cumsum(self.target)

        # Eq. 3.19. In an oblique cell m_d = k.a_d / 2 pi, so L_d is the length of a_d.
        self._deviations = cell.lengths / (math.sqrt(2) * math.pi * first_width)
        low, high = (
            (modes.families + half) / (math.sqrt(2) * self._deviations) for half in (-0.5, 0.5)
        )
        # Eq. 3.22.
        proposal = ((scipy.special.erfc(low) - scipy.special.erfc(high)) / 2).prod(axis=1)
        self._odds = np.append(self.target / np.repeat(proposal, 4), 0.0)  # -1 is off the list

        self._reach = modes.families.max(axis=0)
        self._numbers = np.full(2 * self._reach + 3, -1)  # with a rim for what lies beyond
        listed = np.flatnonzero(weights)
        members = (modes.families[:, None, :] * SIGNS).reshape(-1, 3)[listed]
        for sign in (1, -1):
            self._numbers[tuple((sign * members + self._reach + 1).T)] = listed

    def drawing(self, state: State) -> Job:
        chains = self._ready, self._chains, self.listed.families, self.target
        return _draw(state, *chains, self.selection, self._accepted)

    def acceptance(self) -> float:
        return self._accepted.item() / self._length

    def _draw_from(self, step: int, used: int) -> range:
        """Run the chains of the next steps, with the ranks taking turns as in section 3.4.

        The longer the steps have followed each other, the more are drawn ahead.
        """
        comm, chains = self._comm, self._chains[: max(1, 4 * used)]
        chains[:] = 0
        for n in range(comm.rank, len(chains), comm.size):
            chains[n] = self.chain(step + n)
            chains[n, :-1].sort()
        chains[:] = comm.sum(chains)
        return range(step, step + len(chains))

    def chain(self, step: int) -> Array:
        """Run a step's chain. Return the flat indices of its P modes, then its accepted moves."""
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
        """Draw proposals as rounded Gaussians (Eq. 3.20), without the zero mode. -1 is unlisted."""
        modes = np.empty((0, 3))
        while len(modes) < self._length:
            drawn = np.rint(random.normal(0, self._deviations, (self._length + 64, 3)))
            modes = np.vstack([modes, drawn[drawn.any(axis=1)]])
        rim = self._reach + 1
        return self._numbers[tuple((modes[: self._length].clip(-rim, rim).astype(int) + rim).T)]


@task
def _draw(
    chunk: Chunk,
    state: State,
    ready: Array,
    chains: Array,
    families: Array,
    target: Array,
    selection: Selection,
    accepted: Array,
) -> None:
    """Select the modes of the step's sorted chain. A visit weighs 1 / (P probability): Eq. 3.24."""
    place, length, count, last = place_among(ready, state), chains.shape[1] - 1, 0, -1
    for n in range(length * (place >= 0)):
        family, member = divmod(int(chains[place, n]), 4)
        if family != last:
            for d in range(3):
                selection.families[count, d] = families[family, d]
            for each in range(4):
                selection.weights[count, each] = 0
            count, last = count + 1, family
        selection.weights[count - 1, member] += 1 / (length * target[4 * family + member])
    accepted[0] = chains[max(0, place), length]
    selection.close(count)
