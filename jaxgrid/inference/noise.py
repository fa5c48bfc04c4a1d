"""How observations scatter around the true counts.

Each parameter may be a number, a field, a `By` or a `Schedule`, which is read at the time of the
observation. Every noise of counts also describes the reporting process; see `reporting.py`.
"""

import abc
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.pytrees import Module
from jaxgrid.inference.reporting import (
    Delay,
    checked_complete,
    checked_lags,
    checked_weekday,
    lags_of,
    waits_of,
)
from jaxgrid.model.model import Rate
from jaxgrid.space import labels
from jaxgrid.system.parameters.base import Parameter

__all__ = ["Binomial", "Gaussian", "NegativeBinomial", "Poisson", "RoundedNormal", "Survey"]

#: Added to every expected count, so that a case where none is predicted has a finite loss.
BACKGROUND = 1e-6
#: The parameters that are at most 1.
FRACTIONS = ("reporting", "sensitivity", "specificity")
#: A slope that has no formula is a central difference over this share, in float64.
NUDGE = 1e-6


def _parameter(name: str, value: Any, check: Any = checks.positive) -> Values:
    """One number is checked now, and anything else once it is laid on the data."""
    value = labels.kept(name, value)
    if isinstance(value, Parameter | labels.Labelled) or callable(value):
        return value
    return checks.as_numbers(name, value) if np.ndim(value) else check(name, value)


def _share(given: object, name: str = "reporting") -> Values:
    """A parameter that is a fraction, checked as far as it can be before it meets the data."""
    share = _parameter(name, given)
    if isinstance(share, np.ndarray) and (share > 1).any():
        raise ValueError(f"{name} is a fraction, so at most 1, not {share.max():g}.")
    return share


def _special(xp: ModuleType) -> ModuleType:
    """The special functions that go with NumPy's, or with JAX's."""
    return scipy.special if xp is np else jax.scipy.special


def _stirling_error(x: Array) -> Array:
    """log x! less Stirling's formula. Subtracting the two would lose float32's digits."""
    xp = checks.namespace(x)
    small = xp.minimum(x, 8.0)
    large = xp.maximum(x, 8.0)
    log_factorial = _special(xp).gammaln(small + 1)
    direct = log_factorial - (small + 0.5) * xp.log(small) + small - math.log(2 * math.pi) / 2
    return xp.where(x < 8, direct, (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large)


def _log_ratio(y: Array, mean: Array) -> Array:
    """y log(y / mean), precise where they are close, and zero where y is."""
    xp = checks.namespace(y, mean)
    safe = xp.where(y > 0, y, mean)
    close = xp.abs(safe - mean) < mean / 2
    near = xp.log1p(xp.where(close, (safe - mean) / mean, 0))
    return y * xp.where(close, near, xp.log(safe) - xp.log(mean))


def _log_poisson_peak(y: Array) -> Array:
    """The log-probability of y under a Poisson law of mean y."""
    xp = checks.namespace(y)
    safe = xp.where(y > 0, y, 1)
    return xp.where(y > 0, -_stirling_error(safe) - xp.log(2 * math.pi * safe) / 2, 0)


def log_binomial(y: Array, n: Array, p: Numbers) -> Array:
    """The log-probability of y among n, by saddle points (Loader, 2000).

    Those subtract no two large logarithms.
    """
    xp = checks.namespace(y, n, p)
    hits, misses = (xp.maximum(x, 1e-30) for x in (n * p, n * (1 - p)))
    peak = _log_poisson_peak(y) + _log_poisson_peak(n - y) - _log_poisson_peak(n)
    # Each ratio less its first-order part: those cancel, and would carry the rounding.
    gaps = _log_ratio(y, hits) - (y - hits), _log_ratio(n - y, misses) - (n - y - misses)
    return peak - sum(gaps)


def _binomial_up_to(y: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The chance of at most y among n, where n need not be whole."""
    return np.where(y < n, scipy.special.betainc(np.maximum(n - y, 1e-9), y + 1, 1 - p), 1)


def _rest_of_a_mixture(
    rng: np.random.Generator, y: np.ndarray, share: Values, mean: Values, dispersion: Values
) -> np.ndarray:
    """Of a Poisson count whose mean has a gamma factor. What has come in tells of that factor."""
    factor = rng.gamma(dispersion + y, 1 / (dispersion + share * mean))
    return rng.poisson((1 - share) * mean * factor)


class Noise(Module):
    """An observation model. In its methods, `seen` is False where data are missing."""

    #: Whether an observation may be negative.
    signed: ClassVar[bool] = False
    #: The parameters that a fit may change.
    names: ClassVar[tuple[str, ...]] = ("reporting",)
    #: Whether its law needs `reporting` to be a chance, and so at most 1 on every day of the week.
    reports_by_chance: ClassVar[bool] = False
    #: Whether it is given the key's share of all the people, in place of its count.
    is_of_a_share: ClassVar[bool] = False
    #: Whether the slope of its log-density in the mean is (y - mean) / variance.
    is_exponential_family: ClassVar[bool] = False
    reporting: eqx.AbstractVar[Values]
    #: The chance of each lag. For a distribution, it is set once the data's interval is known.
    delay: Values = eqx.field(default=None, kw_only=True)
    #: A distribution of delays, as equally likely times.
    waits: Values = eqx.field(default=None, kw_only=True)
    weekday: Values = eqx.field(default=None, kw_only=True)
    complete: Values = eqx.field(default=None, kw_only=True)

    def _set_process(
        self, delay: Delay, weekday: Sequence[float] | None, complete: Sequence[float] | None
    ) -> None:
        """Check and keep the arguments that describe the reporting process."""
        self.delay = checked_lags(delay)
        self.waits = waits_of(delay)
        self.weekday = checked_weekday(weekday)
        self.complete = checked_complete(complete)

    def in_intervals(self, interval: float | None) -> Self:
        """With a distribution of delays counted in intervals of this length, if that is known."""
        if self.waits is None:
            return self
        if interval is None or checks.is_traced(self.waits):
            raise ValueError(
                "A delay that is a distribution needs the data's times and the distribution "
                "outside jit. Close over them, or list the chances of each lag."
            )
        return self.replacing(delay=lags_of(np.asarray(self.waits), interval))

    def replacing(self, **fields: Any) -> Self:
        """A copy with other fields, which are not checked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy

    @property
    def lags(self) -> np.ndarray:
        """The chance of being 0, 1, ... intervals late."""
        return np.ones(1) if self.delay is None else self.delay

    @property
    def keeps_waiting(self) -> bool:
        """Whether a report depends on who has been reported before; see `delays.shared_out`."""
        return False

    def mean(self, true: Numbers) -> Values:
        """The expected report, given the true count that falls due."""
        return self.reporting * true + (0 if self.signed else BACKGROUND)

    def log_chance(self, y: Array, true: Array, pool: Array) -> Array:
        """Of a report, given whole counts.

        `true` is what would be reported on average if all were, and `pool` is all those who could
        be. They differ only with a delay.
        """
        xp = checks.namespace(self, y, true, pool)
        return self.log_density(y, self.mean(true), xp.ones(xp.shape(y), bool))

    def report(self, rng: np.random.Generator, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        """A draw from that law."""
        return self.draw(rng, self.mean(true), np.zeros(()))

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        """The chance that a report from that law is at most y, which is zero or more."""
        raise TypeError(f"Residuals need {type(self).__name__} to define chance_up_to.")

    def still_to_come(
        self,
        rng: np.random.Generator,
        y: np.ndarray,
        share: Numbers,
        true: np.ndarray,
        pool: np.ndarray,
    ) -> np.ndarray:
        """A draw of the rest of a report, of which y is the `share` that has come in."""
        return rng.poisson((1 - share) * self.mean(true))

    def score(self, y: np.ndarray, mean: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The slope of the whole log-density in each mean, on the host."""
        if self.is_exponential_family:
            return (y - mean) / np.asarray(self.variance(y, mean, seen))
        above, below = (self.log_density(y, mean * x, seen) for x in (1 + NUDGE, 1 - NUDGE))
        return np.asarray(above - below) / (2 * NUDGE * mean)

    @abc.abstractmethod
    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        """That of each report about its mean. Only least squares reads the reports y."""

    @abc.abstractmethod
    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        """One term for each observation."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Observations around `mean`; `variance` is that of the fit."""


class Gaussian(Noise):
    """Least squares: one variance for all observations, estimated from the residuals.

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
    >>> least_squares = Gaussian()
    """

    signed: ClassVar[bool] = True
    is_exponential_family: ClassVar[bool] = True
    reporting: EitherArray
    #: The variance that a fit found, for the filter behind a forecast.
    estimated: Values

    def __init__(
        self,
        reporting: Rate = 1.0,
        delay: Delay = None,
        *,
        weekday: Sequence[float] | None = None,
        complete: Sequence[float] | None = None,
    ) -> None:
        self.reporting = _share(reporting)
        self.estimated = None
        self._set_process(delay, weekday, complete)

    def log_chance(self, y: Array, true: Array, pool: Array) -> Array:
        xp = checks.namespace(self, y, true, pool)
        squares = (y - self.mean(true)) ** 2 / self.estimated
        return -(xp.log(2 * math.pi * self.estimated) + squares) / 2

    def report(self, rng: np.random.Generator, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return self.draw(rng, self.mean(true), self.estimated)

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr((y - self.mean(true)) / np.sqrt(self.estimated))

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        # No fit is closer than the solver's own error.
        squares = xp.where(seen, (y - mean) ** 2 + (1e-5 * y) ** 2, 0)
        return xp.broadcast_to(squares.sum() / seen.sum() + 1e-15, y.shape)

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        return -(xp.log(2 * math.pi * self.variance(y, mean, seen)) + 1) / 2

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return rng.normal(mean, np.sqrt(variance))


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
        self.reporting = _share(reporting)
        self._set_process(delay, weekday, complete)

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        return mean

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        return _log_poisson_peak(y) - (_log_ratio(y, mean) - (y - mean))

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
        self.dispersion = _parameter("dispersion", dispersion)
        self.reporting = _share(reporting)
        self._set_process(delay, weekday, complete)

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        return mean + mean**2 / self.dispersion

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        k = self.dispersion
        peak = (
            _log_poisson_peak(y) + _stirling_error(y + k) - _stirling_error(k) - xp.log1p(y / k) / 2
        )
        # The gap is written out: for a large k, (y + k) - (mean + k) would round to nothing.
        change = (y - mean) / (mean + k)
        growth = xp.where(
            change > -0.5, xp.log1p(xp.maximum(change, -0.5)), xp.log((y + k) / (mean + k))
        )
        return peak - _log_ratio(y, mean) + (y + k) * growth

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        k = np.where(mean > BACKGROUND, np.asarray(self.dispersion), 1)
        return rng.poisson(rng.gamma(k, mean / k)).astype(float)

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        k = np.asarray(self.dispersion, float)
        return scipy.special.betainc(k, y + 1, k / (k + self.mean(true)))

    def still_to_come(
        self, rng: np.random.Generator, y: np.ndarray, share: Values, true: Values, pool: Values
    ) -> np.ndarray:
        return _rest_of_a_mixture(rng, y, share, self.mean(true), self.dispersion)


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
        self.reporting = _share(reporting)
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
        shortfall = xp.where(n < y, _log_ratio(y, n) - (y - n) - (y - n) * xp.log1p(-p), 0)
        return log_binomial(y, enough, p) - shortfall

    def report(self, rng: np.random.Generator, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return rng.binomial(np.rint(pool).astype(np.int64), self._chance(true, pool)).astype(float)

    def _chance(self, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        """That each of the `pool` is in this report."""
        return np.minimum(np.asarray(self.reporting) * true / np.maximum(pool, 1), 1)

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return _binomial_up_to(y, pool, self._chance(true, pool))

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
        self.reporting = _share(reporting)
        self._set_process(delay, weekday, complete)
        self.overdispersion = _parameter("overdispersion", overdispersion, checks.non_negative)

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
        log_ndtr = _special(xp).log_ndtr
        upper = log_ndtr(top)
        lower = log_ndtr(xp.maximum(z - width / 2, -120))
        between = upper + xp.log(-xp.expm1(xp.minimum(lower - upper, -1e-6)))
        # A narrow strip is the density at its middle, with the curvature's terms.
        x = xp.clip(-z * width / 2, 1e-4, 10)
        at_the_middle = -(z * z + math.log(2 * math.pi)) / 2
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
        return _rest_of_a_mixture(rng, y, share, self.mean(true), dispersion)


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
    is_of_a_share: ClassVar[bool] = True
    #: Always 1.
    reporting: Values
    tested: Values
    sensitivity: Values
    specificity: Values

    def __init__(self, tested: Rate, sensitivity: Rate = 1.0, specificity: Rate = 1.0) -> None:
        self.reporting = 1.0
        self.tested = _parameter("tested", tested)
        self.sensitivity = _share(sensitivity, "sensitivity")
        self.specificity = _share(specificity, "specificity")
        self._set_process(None, None, None)

    def mean(self, true: Numbers) -> Values:
        positivity = self.sensitivity * true + (1 - self.specificity) * (1 - true)
        return self.tested * positivity + BACKGROUND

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
        return _binomial_up_to(y, self.tested, self._positivity(self.mean(true)))
