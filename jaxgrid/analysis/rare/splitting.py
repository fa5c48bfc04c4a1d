"""One run of adaptive multilevel splitting (Cérou and Guyader, 2007).

A number of paths are run, and each is judged by the best score that it had at a checkpoint. The
worse ones are dropped, and each is replaced by a copy of a survivor, from the first checkpoint at
which that one beat them all. The product of the shares that survive, times the share that reach the
event in the end, is an unbiased estimate of its chance, whatever the score and with ties too
(Bréhier, Gazeau, Goudenège, Lelièvre and Rousset, 2016).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxgrid.analysis.rare.copies import Copies, Packed
from jaxgrid.analysis.rare.scores import Score

#: The share of the paths that survives each level.
SURVIVING = 0.3
#: A run gives up once the chance is known to be under this.
NEGLIGIBLE = 1e-60


class Records(NamedTuple):
    """The checkpoints at which paths beat their own best score. Only those can be copied from."""

    path: Int[np.ndarray, " records"]
    checkpoint: Int[np.ndarray, " records"]
    score: Float[np.ndarray, " records"]
    whole: np.ndarray
    real: np.ndarray

    def rows(self, index: np.ndarray) -> "Records":
        """Some of the records."""
        return Records(*(column[index] for column in self))

    @classmethod
    def joined(cls, parts: list["Records"]) -> "Records":
        """Several, one after another."""
        return cls(*map(np.concatenate, zip(*parts)))


class Estimate(NamedTuple):
    """What one run of splitting found. Its `value` is an unbiased estimate of the chance."""

    value: float
    #: How many paths were run, whole or from a copy.
    work: int
    #: How many of the first paths, which were plain replicas, reached the event.
    plain_arrivals: int
    #: The chance that two paths which reached it have one ancestor. It grows with the variance.
    kinship: float
    #: For some paths that reached it, their numbers at each checkpoint.
    lineages: Int[np.ndarray, "paths checkpoints"]


class Splitting:
    """The paths of one run."""

    def __init__(self, copies: Copies, score: Score, key: np.ndarray, paths: int) -> None:
        self.copies = copies
        self.score = score
        self.key = key
        self.paths = paths
        self.best = np.full(paths, -np.inf)
        self.lineages = np.zeros((paths, copies.checkpoints), np.int32)
        self.work = 0

    def _run_on(self, starts: Records) -> Records:
        """Run paths from their starts to their ends. Gives the starts, and the new records."""
        numbers = self.work + np.arange(len(starts.path))
        self.work += len(numbers)
        self.best[starts.path] = starts.score
        is_own = np.arange(self.copies.checkpoints) > starts.checkpoint[:, None]
        self.lineages[starts.path] = np.where(is_own, numbers[:, None], self.lineages[starts.path])

        states = Packed(starts.whole.copy(), starts.real.copy())
        is_open = starts.score < np.inf
        records = [starts]
        for checkpoint in range(starts.checkpoint.min() + 1, self.copies.checkpoints):
            moving = np.flatnonzero(is_open & (starts.checkpoint < checkpoint))
            if not len(moving):
                continue
            own = states.rows(moving), numbers[moving]
            step = self.copies.advanced(self.score, self.key, checkpoint, *own)
            states.whole[moving], states.real[moving] = step.states
            is_open[moving] = np.isfinite(step.scores)
            paths = starts.path[moving]
            found = Records(paths, np.full(len(paths), checkpoint), step.scores, *step.states)
            records.append(found.rows(step.scores > self.best[paths]))
            self.best[paths] = np.maximum(self.best[paths], step.scores)
        return Records.joined(records)

    def estimate(self, most_work: float) -> Estimate:
        """Split until enough paths arrive. Once the work passes `most_work`, split no further."""
        everyone = np.arange(self.paths)
        rng = np.random.default_rng(self.key)
        before_the_start = np.full(self.paths, -1), np.full(self.paths, -np.inf)
        records = self._run_on(Records(everyone, *before_the_start, *self.copies.blank(self.paths)))
        plain_arrivals = int(np.sum(self.best == np.inf))
        weight = 1.0

        while self.work < most_work and weight > NEGLIGIBLE:
            level = np.sort(self.best)[int((1 - SURVIVING) * self.paths)]
            dropped = np.flatnonzero(self.best <= level)
            if level == np.inf or len(dropped) == self.paths:
                break
            weight *= 1 - len(dropped) / self.paths
            records = records.rows(records.score > level)
            _, earliest = np.unique(records.path, return_index=True)
            parents = records.rows(rng.choice(earliest, len(dropped)))
            self.lineages[dropped] = self.lineages[parents.path]
            records = Records.joined([records, self._run_on(parents._replace(path=dropped))])

        arrived = np.flatnonzero(self.best == np.inf)
        value = weight * len(arrived) / self.paths
        shares = np.bincount(self.lineages[arrived, 0]) / max(len(arrived), 1)
        kinship = float(np.sum(shares**2)) or 1.0
        return Estimate(value, self.work, plain_arrivals, kinship, self.lineages[arrived[:32]])


def replayed(
    copies: Copies, score: Score, key: np.ndarray, lineages: np.ndarray
) -> tuple[Packed, np.ndarray]:
    """Paths' states at every checkpoint, and when each reached the event, where it stays."""
    states = copies.blank(len(lineages))
    stopped_at = np.full(len(lineages), np.inf)
    history = []
    is_open = np.ones(len(lineages), bool)
    for checkpoint, numbers in enumerate(lineages.T):
        if is_open.any():
            step = copies.advanced(score, key, checkpoint, states.rows(is_open), numbers[is_open])
            states.whole[is_open], states.real[is_open] = step.states
            stopped_at[is_open] = step.stopped_at
            is_open[is_open] = np.isfinite(step.scores)
        history.append((states.whole.copy(), states.real.copy()))
    return Packed(*(np.stack(tables, axis=1) for tables in zip(*history))), stopped_at
