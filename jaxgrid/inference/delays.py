"""The cases of which late reports may still come.

They are kept by *cohort*: those who were counted in one step. `coverage.py` says how much of each
falls due in each report.

Under binomial noise a case is reported once at most. So each particle of a filter keeps how many of
each cohort are still unreported, and shares every report out among the cohorts at random. Its
weight is the chance of those shares over the chance of having picked them, which keeps the
likelihood unbiased.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.inference.noise.densities import log_binomial
from jaxgrid.random.draws import binomial


class Recent(NamedTuple):
    """The latest cohorts, of which late reports may still come. The newest is last."""

    true: Float[Values, "... cohorts columns"]
    #: Under binomial noise with a delay, how many of each are still unreported, and the chance
    #: that any one is. Otherwise None.
    waiting: Float[Values, "... cohorts columns"] = None
    unspent: Float[Values, "... cohorts columns"] = None

    @classmethod
    def empty(cls, columns: int, keeps_waiting: bool) -> "Recent":
        """One draw with no past."""
        nobody = np.zeros((1, 1, columns))
        return cls(nobody, nobody, nobody) if keeps_waiting else cls(nobody)

    def at_depth(self, depth: int) -> "Recent":
        """With so many cohorts. Any that must be made up are empty."""

        def newest(cohorts: np.ndarray) -> np.ndarray:
            padded = np.pad(cohorts, [(0, 0), (depth, 0), (0, 0)])
            return padded[:, -depth:]

        return jax.tree.map(newest, self)

    def pushed(self, true: Float[Values, "... columns"]) -> "Recent":
        """With a new cohort, and without the oldest."""
        xp = checks.namespace(self, true)

        def shifted(cohorts: Values, newest: Values) -> EitherArray:
            return xp.concatenate([cohorts[..., 1:, :], newest[..., None, :]], axis=-2)

        if self.waiting is None:
            return Recent(shifted(self.true, true))
        unspent = shifted(self.unspent, xp.ones_like(true))
        return Recent(shifted(self.true, true), shifted(self.waiting, true), unspent)

    def of_columns(self, columns: slice) -> "Recent":
        """The cohorts of some of the data's columns."""
        return jax.tree.map(lambda x: x[..., columns], self)

    def due(self, shares: EitherArray) -> tuple[Values, Values]:
        """How many fall due on average, given each cohort's share, and how many could."""
        mean = (shares * self.true).sum(axis=-2)
        most = ((shares > 0) * self.true).sum(axis=-2)
        return mean, most

    def hazards(self, chances: EitherArray) -> Values:
        """The chance that each one who is waiting is reported now, given a new case's `chances`."""
        xp = checks.namespace(self, chances)
        hazards = chances / xp.maximum(self.unspent, 1e-30)
        return xp.where(hazards > 1 - 1e-5, 1, hazards)

    def after_reports(self, reported: EitherArray, chances: EitherArray) -> "Recent":
        """Once so many have been `reported`, where a new case had these `chances`."""
        return Recent(self.true, self.waiting - reported, self.unspent - chances)


def _of_later(values: Array) -> Array:
    """For each cohort, the sum over those after it."""
    return jnp.cumsum(values[::-1], axis=0)[::-1] - values


def shared_out(
    words: UInt32[Array, "cohorts columns"],
    report: Float[Array, " columns"],
    waiting: Float[Array, "cohorts columns"],
    hazards: Float[Array, "cohorts columns"],
) -> tuple[Float[Array, "cohorts columns"], Float[Array, " columns"]]:
    """How many of a report came from each cohort, drawn at random, and the logarithm of its weight.

    Each cohort in turn gets a binomial share of what is left, about its mean given that rest and
    within what the later cohorts can make up. Where the report is NaN, each is drawn freely.
    """
    means = waiting * hazards
    variances = means * (1 - hazards)
    most = jnp.where(hazards > 0, waiting, 0)
    least = jnp.where(hazards == 1, waiting, 0)
    is_missing = jnp.isnan(report)
    is_possible = (least.sum(axis=0) <= report) & (report <= most.sum(axis=0))
    first = jnp.where(is_possible, report, least.sum(axis=0))
    later = tuple(_of_later(values) for values in (means, variances, least, most))

    def share(left: Array, cohort: Array) -> tuple[Array, tuple[Array, Array]]:
        later_mean, later_variance, later_least, later_most = (x[cohort] for x in later)
        low = jnp.maximum(least[cohort], left - later_most)
        span = jnp.maximum(jnp.minimum(most[cohort], left - later_least) - low, 0)
        pull = variances[cohort] / jnp.maximum(variances[cohort] + later_variance, 1e-30)
        aim = means[cohort] + pull * (left - means[cohort] - later_mean)
        margin = jnp.maximum(0.05 / (span + 1), 1e-6)  # so that every share can be picked
        chance = jnp.clip((aim - low) / jnp.maximum(span, 1), margin, 1 - margin)

        low = jnp.where(is_missing, 0, low)
        span = jnp.where(is_missing, waiting[cohort], span)
        chance = jnp.where(is_missing, hazards[cohort], chance)
        extra = binomial(words[cohort], span.astype(jnp.int32), chance).astype(span.dtype)
        taken = low + extra
        weight = log_binomial(taken, waiting[cohort], hazards[cohort])
        weight -= log_binomial(extra, span, chance)
        return left - taken, (taken, weight)

    shares: tuple[Array, Array] = lax.scan(share, first, jnp.arange(len(waiting)))[1]  # type: ignore[arg-type]
    reported, weights = shares
    weight = jnp.where(is_possible, weights.sum(axis=0), -jnp.inf)
    return reported, jnp.where(is_missing, 0, weight)


def reported_once(
    rng: np.random.Generator,
    earlier: Recent,
    true: Float[np.ndarray, "replicas steps columns"],
    widths: Int[np.ndarray, " rows"],
    chances: Float[np.ndarray, "*replicas rows cohorts columns"],
) -> Float[np.ndarray, "replicas rows columns"]:
    """Random binomial reports in each row, of which none counts a case twice.

    Parameters
    ----------
    rng
        For the draws.
    earlier, true
        Each replica's cohorts before the first step, and its true counts in each step.
    widths
        How many steps each row covers.
    chances
        For each row, the chance that a new case of each recent cohort is reported in it.
    """
    recent = earlier.at_depth(chances.shape[-2])
    reports = []
    for end, width, due in zip(np.cumsum(widths), widths, np.moveaxis(chances, -3, 0)):
        for step in range(end - width, end):
            recent = recent.pushed(true[:, step])
        waiting = np.rint(recent.waiting).astype(np.int64)
        reported = np.asarray(rng.binomial(waiting, recent.hazards(due)))
        recent = recent.after_reports(reported, due)
        reports.append(reported.sum(axis=1))
    return np.stack(reports, axis=1).astype(float)
