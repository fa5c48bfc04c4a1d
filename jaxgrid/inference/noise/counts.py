"""The noises whose reports are whole numbers."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import scipy.special
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.inference.noise.base import BACKGROUND, Noise, noise_parameter, noise_share
from jaxgrid.inference.noise.densities import (
    binomial_up_to,
    log_binomial,
    log_normal,
    log_poisson_peak,
    log_ratio,
    rest_of_a_mixture,
    special_for,
    stirling_error,
)
from jaxgrid.inference.reporting import (
    Delay,
)
from jaxgrid.model.model import Rate


class Poisson(Noise):
    """Poisson counts whose mean is `reporting` times the true count.

    Parameters
    ----------
    reporting
        The share of the true count that is reported: a number, a field, a `By` or a `Schedule`.
    delay
        The chances `[p0, p1, ...]` of being reported that many intervals late, or a frozen SciPy
        distribution of the time until a case is reported.
    weekday
        Seven factors on the share reported, from Monday on, that average 1.
    complete
        The shares of the latest intervals that have come in so far, the last first.

    Examples
    --------
    >>> weekends_low = Poisson(0.3, weekday=[1.2, 1.2, 1.2, 1.2, 1.2, 0.5, 0.5])
    """

    is_exponential_family: ClassVar[bool] = True
    reporting: EitherArray

    def __init__(
        self,
        reporting: Rate = 1.0,
        delay: Delay = None,
        *,
        weekday: Sequence[float] | None = None,
        complete: Sequence[float] | None = None,
    ) -> None:
        self.reporting = noise_share(reporting)
        self._set_process(delay, weekday, complete)

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        return mean

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        return log_poisson_peak(y) - (log_ratio(y, mean) - (y - mean))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return rng.poisson(mean).astype(float)

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return scipy.special.gammaincc(y + 1, self.mean(true))


class NegativeBinomial(Noise):
    """Counts of mean m = `reporting` × the true count, and variance m + m² / `dispersion`.

    Parameters
    ----------
    dispersion
        The smaller, the more the counts scatter. A large one gives Poisson counts.
    reporting
        The share of the true count that is reported: a number, a field, a `By` or a `Schedule`.
    delay
        The chances `[p0, p1, ...]` of being reported that many intervals late, or a frozen SciPy
        distribution of the time until a case is reported.
    weekday
        Seven factors on the share reported, from Monday on, that average 1.
    complete
        The shares of the latest intervals that have come in so far, the last first.

    Examples
    --------
    >>> scattered = NegativeBinomial(dispersion=20, reporting=0.3, complete=[0.6, 0.9])
    """

    names: ClassVar[tuple[str, ...]] = ("dispersion", "reporting")
    is_exponential_family: ClassVar[bool] = True
    dispersion: Values
    reporting: Values

    def __init__(
        self,
        dispersion: Rate = 10.0,
        reporting: Rate = 1.0,
        delay: Delay = None,
        *,
        weekday: Sequence[float] | None = None,
        complete: Sequence[float] | None = None,
    ) -> None:
        self.dispersion = noise_parameter("dispersion", dispersion)
        self.reporting = noise_share(reporting)
        self._set_process(delay, weekday, complete)

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        return mean + mean**2 / self.dispersion

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        k = self.dispersion
        peak = log_poisson_peak(y) + stirling_error(y + k) - stirling_error(k) - xp.log1p(y / k) / 2
        # The gap is written out: for a large k, (y + k) - (mean + k) would round to nothing.
        change = (y - mean) / (mean + k)
        growth = xp.where(
            change > -0.5, xp.log1p(xp.maximum(change, -0.5)), xp.log((y + k) / (mean + k))
        )
        return peak - log_ratio(y, mean) + (y + k) * growth

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        k = np.where(mean > BACKGROUND, np.asarray(self.dispersion), 1)
        return rng.poisson(rng.gamma(k, mean / k)).astype(float)

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        k = np.asarray(self.dispersion, float)
        return scipy.special.betainc(k, y + 1, k / (k + self.mean(true)))

    def still_to_come(
        self, rng: np.random.Generator, y: np.ndarray, share: Values, true: Values, pool: Values
    ) -> np.ndarray:
        return rest_of_a_mixture(rng, y, share, self.mean(true), self.dispersion)


class Binomial(Noise):
    """Each individual is reported with the chance `reporting`.

    In a filter a report above the true count is impossible. The limit has no whole individuals, so
    around it such a report is only as unlikely as a Poisson count would be. With a delay, filters
    and forecasts report each case once at most. Around the limit each report is then a binomial of
    its own, with about the right mean and variance.

    Parameters
    ----------
    reporting
        The share of the true count that is reported: a number, a field, a `By` or a `Schedule`.
    delay
        The chances `[p0, p1, ...]` of being reported that many intervals late, or a frozen SciPy
        distribution of the time until a case is reported.
    weekday
        Seven factors on the share reported, from Monday on, that average 1.
    complete
        The shares of the latest intervals that have come in so far, the last first.

    Examples
    --------
    >>> one_in_five = Binomial(reporting=0.2, delay=[0.7, 0.3])
    """

    reports_by_chance: ClassVar[bool] = True
    reporting: EitherArray

    def __init__(
        self,
        reporting: Rate = 1.0,
        delay: Delay = None,
        *,
        weekday: Sequence[float] | None = None,
        complete: Sequence[float] | None = None,
    ) -> None:
        self.reporting = noise_share(reporting)
        self._set_process(delay, weekday, complete)
        if delay is not None and complete is not None:
            raise ValueError(
                "noise.Binomial takes delay or complete, not both. Use noise.NegativeBinomial."
            )

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        return mean * xp.maximum(1 - self.reporting * self._on_time, 1e-3)

    @property
    def _on_time(self) -> Values:
        """The chance that two cases have the same delay, which sets a report's variance."""
        xp = checks.namespace(self)
        return 1.0 if self.delay is None else xp.sum(xp.asarray(self.delay) ** 2)

    @property
    def keeps_waiting(self) -> bool:
        return self.delay is not None

    def log_chance(self, y: Array, true: Array, pool: Array) -> Array:
        xp = checks.namespace(self, y, true, pool)
        p = self.reporting
        possible = (y <= pool) & ((p < 1) | (y == pool)) & ((p > 0) | (y == 0))
        return xp.where(possible, log_binomial(y, xp.maximum(pool, y), p), -xp.inf)

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        p = xp.minimum(self.reporting * self._on_time, 1 - 1e-6)
        n = mean / p
        enough = xp.where(n < y, y, n)
        shortfall = xp.where(n < y, log_ratio(y, n) - (y - n) - (y - n) * xp.log1p(-p), 0)
        return log_binomial(y, enough, p) - shortfall

    def report(self, rng: np.random.Generator, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return rng.binomial(np.rint(pool).astype(np.int64), self._chance(true, pool)).astype(float)

    def _chance(self, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        """That each of the `pool` is in this report."""
        return np.minimum(np.asarray(self.reporting) * true / np.maximum(pool, 1), 1)

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return binomial_up_to(y, pool, self._chance(true, pool))

    def still_to_come(
        self, rng: np.random.Generator, y: np.ndarray, share: Values, true: Values, pool: Values
    ) -> np.ndarray:
        unreported = np.maximum(np.rint(pool - y), 0).astype(np.int64)
        so_far = share * self.reporting
        return rng.binomial(unreported, (self.reporting - so_far) / np.maximum(1 - so_far, 1e-12))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        true = (mean - BACKGROUND) / np.maximum(self.reporting, 1e-30)
        return self.report(rng, true, true / float(self._on_time))


class RoundedNormal(Noise):
    """A normal count, rounded and raised to zero (He, Ionides and King, 2010).

    With ρ the `reporting` and ψ the `overdispersion`, its mean is m = ρ (count + 1e-5) and its
    variance m (1 - ρ + ψ² m). As in that paper's successors, every chance has 1e-300 added.

    Parameters
    ----------
    reporting
        The share of the true count that is reported: a number, a field, a `By` or a `Schedule`.
    overdispersion
        ψ, the coefficient of variation that large counts keep.
    delay
        The chances `[p0, p1, ...]` of being reported that many intervals late, or a frozen SciPy
        distribution of the time until a case is reported.
    weekday
        Seven factors on the share reported, from Monday on, that average 1.
    complete
        The shares of the latest intervals that have come in so far, the last first.

    Examples
    --------
    >>> measles = RoundedNormal(reporting=0.49, overdispersion=0.12)
    """

    names: ClassVar[tuple[str, ...]] = ("reporting", "overdispersion")
    reports_by_chance: ClassVar[bool] = True
    reporting: Values
    overdispersion: Values

    def __init__(
        self,
        reporting: Rate = 1.0,
        overdispersion: Rate = 0.1,
        delay: Delay = None,
        *,
        weekday: Sequence[float] | None = None,
        complete: Sequence[float] | None = None,
    ) -> None:
        self.reporting = noise_share(reporting)
        self._set_process(delay, weekday, complete)
        self.overdispersion = noise_parameter("overdispersion", overdispersion, checks.non_negative)

    def mean(self, true: Numbers) -> Values:
        return self.reporting * (true + 1e-5)

    def _unrounded(self, mean: Numbers) -> Values:
        """The variance before the count is rounded."""
        return mean * (1 - self.reporting + self.overdispersion**2 * mean) + 1e-12

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        return self._unrounded(mean) + xp.minimum(mean, 1 / 12)

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        width = 1 / xp.sqrt(self._unrounded(mean))
        # In the nearer tail, since the distribution function rounds to 1. Past 60 the floor rules.
        z = -xp.abs(y - mean) * width
        top = xp.clip(xp.where(y > 0, z + width / 2, (0.5 - mean) * width), -60, 60)
        log_ndtr = special_for(xp).log_ndtr
        upper = log_ndtr(top)
        lower = log_ndtr(xp.maximum(z - width / 2, -120))
        between = upper + xp.log(-xp.expm1(xp.minimum(lower - upper, -1e-6)))
        # A narrow strip is the density at its middle, with the curvature's terms.
        x = xp.clip(-z * width / 2, 1e-4, 10)
        at_the_middle = log_normal(z)
        strip = xp.log(width * xp.sinh(x) / x) + at_the_middle - width**2 / 24
        inner = xp.where(y > 0, xp.where(width < 0.03, strip, between), upper)
        return xp.logaddexp(inner, -300 * math.log(10))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.maximum(np.rint(rng.normal(mean, np.sqrt(self._unrounded(mean)))), 0)

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        mean = self.mean(true)
        return scipy.special.ndtr((y + 0.5 - mean) / np.sqrt(self._unrounded(mean)))

    def still_to_come(
        self, rng: np.random.Generator, y: np.ndarray, share: Values, true: Values, pool: Values
    ) -> np.ndarray:
        dispersion = 1 / (self.overdispersion**2 + 1e-9)
        return rest_of_a_mixture(rng, y, share, self.mean(true), dispersion)


class Survey(Noise):
    """The positives among so many people tested at random, as in a survey of antibodies.

    The key is the number who are truly positive, out of all at the site or in the group.

    Parameters
    ----------
    tested
        How many are tested: a number, a field, a `By`, a `Schedule`, or a list with one number for
        each row of the data.
    sensitivity
        The chance that one who is truly positive tests positive.
    specificity
        The chance that any other tests negative.

    Examples
    --------
    >>> round(float(Survey(1000, sensitivity=0.9, specificity=0.99).mean(0.1)))
    99
    """

    names: ClassVar[tuple[str, ...]] = ("tested", "sensitivity", "specificity")
    needed: ClassVar[tuple[str, ...]] = ("tested",)
    known: ClassVar[tuple[str, ...]] = ("tested",)
    process: ClassVar[tuple[str, ...]] = ()
    is_of_a_share: ClassVar[bool] = True
    #: Always 1.
    reporting: Values
    tested: Values
    sensitivity: Values
    specificity: Values

    def __init__(self, tested: Rate, sensitivity: Rate = 1.0, specificity: Rate = 1.0) -> None:
        self.reporting = 1.0
        self.tested = noise_parameter("tested", tested)
        self.sensitivity = noise_share(sensitivity, "sensitivity")
        self.specificity = noise_share(specificity, "specificity")
        self._set_process(None, None, None)

    def mean(self, true: Numbers) -> Values:
        positivity = self.sensitivity * true + (1 - self.specificity) * (1 - true)
        return self.tested * positivity + BACKGROUND

    def check_reports(self, name: str, y: np.ndarray) -> None:
        checks.require(name, y, ~(y > np.asarray(self.tested)), "at most the number tested")

    def _positivity(self, mean: Numbers) -> Values:
        """The chance that one test is positive, given the expected positives."""
        xp = checks.namespace(mean, self.tested)
        return xp.minimum(mean / xp.maximum(self.tested, 1), 1 - 1e-7)

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        return mean * (1 - self._positivity(mean))

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        density = log_binomial(y, xp.maximum(self.tested, y), self._positivity(mean))
        return xp.where(y <= self.tested, density, -xp.inf)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        tested = np.rint(self.tested).astype(np.int64)
        return np.asarray(rng.binomial(tested, self._positivity(mean)), float)

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return binomial_up_to(y, self.tested, self._positivity(self.mean(true)))
