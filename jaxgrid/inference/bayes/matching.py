"""One round of approximate Bayesian computation: from many runs, those that are most like the data.

1. Each summary becomes its normal score among the round's runs, so that units and heavy tails do
   not matter.
2. Where the summaries outnumber the unknowns, the nearest quarter of the runs is regressed on them,
   and on their products if they are few. The predicted unknowns then take their place (Fearnhead
   and Prangle, 2012), with the predicted size of their error, which keeps the posterior's width.
3. The nearest runs are kept, and moved along a regression by what still sets them apart from the
   data (Beaumont, Zhang and Balding, 2002).
"""

from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Float

Thetas = Float[np.ndarray, "runs entries"]
Summaries = Float[np.ndarray, "runs summaries"]
#: Each run's summaries less the observed ones.
Gaps = Float[np.ndarray, "runs summaries"]

#: The share of a round's runs from which the summaries are learnt.
NEAR = 0.25
#: A run's predicted unknowns come from a regression on the others, in so many folds.
FOLDS = 4
#: The products of the summaries join a regression if it then has so many runs for each term, and
#: at most so many terms.
RUNS_A_TERM = 30
MOST_TERMS = 250


class Weighted(NamedTuple):
    """Weighted values of θ."""

    thetas: Thetas
    #: They add up to 1.
    weights: Float[np.ndarray, " runs"]

    @property
    def mean(self) -> np.ndarray:
        """That of θ."""
        return self.weights @ self.thetas

    @property
    def covariance(self) -> np.ndarray:
        """That of θ."""
        deviations = self.thetas - self.mean
        return (deviations.T * self.weights) @ deviations

    @property
    def deviations(self) -> np.ndarray:
        """Each entry's standard deviation."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def effective(self) -> float:
        """How many independent draws it is worth."""
        return float(1 / np.sum(self.weights**2))

    def resampled(self, count: int, rng: np.random.Generator) -> Thetas:
        """So many values of equal weight, in a random order."""
        levels = (np.arange(count) + rng.random()) / count
        chosen = np.searchsorted(np.cumsum(self.weights)[:-1], levels)
        return self.thetas[rng.permutation(chosen)]


class Match(NamedTuple):
    """The runs that a round keeps."""

    #: Their numbers among the round's runs, and what is left of their gaps.
    runs: np.ndarray
    gaps: Gaps
    tolerance: float


def _normal_gaps(summaries: Summaries, observed: np.ndarray) -> Gaps:
    """In normal scores. Equal values have equal scores, and one that is no number lies far off."""
    every = np.vstack([np.where(np.isnan(summaries), np.inf, summaries), observed])
    ranks = scipy.stats.rankdata(every, axis=0)
    scores = scipy.special.ndtri(ranks / (len(every) + 1))
    return scores[:-1] - scores[-1]


def _plain_gaps(summaries: Summaries, observed: np.ndarray) -> Gaps:
    """In standard deviations, with the few furthest values drawn in."""
    gaps = np.nan_to_num(summaries - observed, nan=0, posinf=0, neginf=0)
    low, high = np.quantile(gaps, [0.001, 0.999], axis=0)
    gaps = np.clip(gaps, low, high) - np.clip(0, low, high)
    return gaps / np.where(high > low, gaps.std(axis=0), 1)


def _nearest(gaps: Gaps, count: int) -> tuple[np.ndarray, float]:
    """At least so many runs, with any that tie with the last, and how far that one is."""
    distances = np.sqrt(np.mean(gaps**2, axis=1))
    furthest = np.partition(distances, count - 1)[count - 1]
    return np.flatnonzero(distances <= furthest), float(furthest)


def _slopes(gaps: Gaps, thetas: Thetas, weights: np.ndarray) -> np.ndarray:
    """Of a weighted regression of θ on the gaps, with a ridge as strong as one run for each gap."""
    weights = weights / weights.mean()
    centred = gaps - np.average(gaps, axis=0, weights=weights)
    products = (centred.T * weights) @ centred
    ridge = gaps.shape[1] * np.diag(products) / len(gaps) + 1e-9
    return np.linalg.solve(products + np.diag(ridge), (centred.T * weights) @ thetas)


def _with_products(gaps: Gaps) -> Gaps:
    """With the product of each pair, where there are runs enough, so that a regression can bend."""
    first, second = np.triu_indices(gaps.shape[1])
    if gaps.shape[1] + len(first) > min(len(gaps) / RUNS_A_TERM, MOST_TERMS):
        return gaps
    return np.hstack([gaps, gaps[:, first] * gaps[:, second]])


def _predicted(gaps: Gaps, targets: np.ndarray) -> tuple[Gaps, np.ndarray]:
    """How far each run's prediction of some targets lies from the data's own, and its errors.

    Both are in units in which the errors are independent, with a variance of 1.
    """
    folds = np.arange(len(gaps)) % FOLDS
    predicted = np.zeros_like(targets)
    for fold in range(FOLDS):
        is_other = folds != fold
        slopes = _slopes(gaps[is_other], targets[is_other], np.ones(is_other.sum()))
        predicted[~is_other] = gaps[~is_other] @ slopes
    errors = targets - predicted
    errors -= errors.mean(axis=0)
    whitening = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(errors.T)))).T
    return predicted @ whitening, errors @ whitening


def _learnt(terms: Gaps, thetas: Thetas) -> Gaps:
    """The gaps in what the summaries say of θ, and in how sure of that they are."""
    of_the_place, errors = _predicted(terms, thetas)
    of_the_width, _ = _predicted(terms, np.log(np.sum(errors**2, axis=1, keepdims=True)))
    return np.hstack([of_the_place, of_the_width])


def matched(summaries: Summaries, observed: np.ndarray, thetas: Thetas, count: int) -> Match:
    """At least so many of the runs that are most like the data."""
    gaps = _normal_gaps(summaries, observed)
    runs, tolerance = _nearest(gaps, count)
    if tolerance == 0 or gaps.shape[1] <= thetas.shape[1]:
        return Match(runs, gaps[runs], tolerance)
    near, _ = _nearest(gaps, max(int(NEAR * len(gaps)), count))
    # Counts often tell all that they know in their plain sum, which their scores would blur.
    terms = np.hstack([_with_products(gaps[near]), _plain_gaps(summaries[near], observed)])
    learnt = _learnt(terms, thetas[near])
    chosen, furthest = _nearest(learnt, count)
    return Match(near[chosen], learnt[chosen], furthest / np.sqrt(np.mean(learnt.var(axis=0))))


def adjusted(kept: Weighted, gaps: Gaps) -> Weighted:
    """With each θ moved to where it would lie if its run had matched the data."""
    return kept._replace(thetas=kept.thetas - gaps @ _slopes(gaps, *kept))
