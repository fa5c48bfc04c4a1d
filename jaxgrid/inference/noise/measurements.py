"""The noises whose reports are measured and not counted, as concentrations and shares are."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import scipy.special
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.inference.noise.base import Noise, noise_parameter, noise_share
from jaxgrid.inference.noise.densities import (
    log_binomial,
    log_normal,
    special_for,
)
from jaxgrid.inference.reporting import (
    Delay,
)
from jaxgrid.model.model import Rate

#: Stands for nothing under a logarithm. Its square is still a float32.
TRACE = 1e-18
#: An expected share is kept this far from 0 and from 1, where its density has no value.
LEAST_SHARE = 1e-7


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
    is_of_counts: ClassVar[bool] = False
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
        self.reporting = noise_share(reporting)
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


class LogNormal(Noise):
    """A measurement whose errors multiply, such as the virus in wastewater.

    log(y + offset) is normal about log(reporting × true + offset). The likelihood is the density of
    y itself, and a fit's `predicted` is the median report.

    Parameters
    ----------
    sigma
        The standard deviation of the logarithm.
    reporting
        What one individual or event adds to the measurement. It may exceed 1.
    offset
        Added under the logarithm, so that a report may be zero.
    limit
        The limit of detection. A report at or under it says only that the value was no higher.
    delay
        The chances `[p0, p1, ...]` of being measured that many intervals late, or a frozen SciPy
        distribution of that time, such as the course of shedding.
    weekday
        Seven factors on `reporting`, from Monday on, that average 1.

    Examples
    --------
    >>> copies_a_litre = LogNormal(0.6, reporting=350.0, limit=1000.0)
    """

    names: ClassVar[tuple[str, ...]] = ("reporting", "sigma", "offset", "limit")
    needed: ClassVar[tuple[str, ...]] = ("sigma",)
    known: ClassVar[tuple[str, ...]] = ("limit",)
    fractions: ClassVar[tuple[str, ...]] = ()
    process: ClassVar[tuple[str, ...]] = ("delay", "weekday")
    is_of_counts: ClassVar[bool] = False
    reporting: Values
    sigma: Values
    offset: Values
    limit: Values

    def __init__(
        self,
        sigma: Rate,
        reporting: Rate = 1.0,
        offset: Rate = 0.0,
        limit: Rate | None = None,
        *,
        delay: Delay = None,
        weekday: Sequence[float] | None = None,
    ) -> None:
        self.sigma = noise_parameter("sigma", sigma)
        self.reporting = noise_parameter("reporting", reporting)
        self.offset = noise_parameter("offset", offset, checks.non_negative)
        self.limit = None if limit is None else noise_parameter("limit", limit, checks.non_negative)
        self._set_process(delay, weekday, None)

    def check_reports(self, name: str, y: np.ndarray) -> None:
        rule = "above zero, unless noise.LogNormal is given an offset or a limit above zero"
        checks.require(name, y, ~(self._detected(y) + self.offset <= 0), rule)

    def mean(self, true: Numbers) -> Values:
        return self.reporting * true

    def _detected(self, y: Values) -> Values:
        """The reports, with the limit in the place of any that lie under it."""
        return y if self.limit is None else checks.namespace(self, y).maximum(y, self.limit)

    def _shifted(self, value: Values) -> Values:
        """What goes under the logarithm."""
        return checks.namespace(self, value).maximum(value + self.offset, TRACE)

    def _deviate(self, y: Values, mean: Values) -> Values:
        """How many standard deviations a report, or the limit over it, lies above the median."""
        xp = checks.namespace(self, y, mean)
        return (xp.log(self._shifted(self._detected(y))) - xp.log(self._shifted(mean))) / self.sigma

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        z = self._deviate(y, mean)
        density = log_normal(z) - xp.log(self.sigma * self._shifted(self._detected(y)))
        if self.limit is None:
            return density
        return xp.where(y <= self.limit, special_for(xp).log_ndtr(z), density)

    def score(self, y: np.ndarray, mean: np.ndarray, seen: np.ndarray) -> np.ndarray:
        z = self._deviate(y, mean)
        if self.limit is not None:
            z = np.where(y <= self.limit, -np.exp(log_normal(z) - scipy.special.log_ndtr(z)), z)
        return np.where(self._shifted(mean) > TRACE, z / (self.sigma * self._shifted(mean)), 0)

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        uncensored = (self.sigma * self._shifted(mean)) ** 2
        if self.limit is None:
            return uncensored
        # The share of Fisher's information that is left once the low values are censored.
        z = xp.clip(self._deviate(self.limit, mean), -8, 8)
        density = xp.exp(log_normal(z))
        ndtr = special_for(xp).ndtr
        return uncensored / (ndtr(-z) + z * density + density**2 / ndtr(z))

    def straightened(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        z = self._deviate(y, mean)
        if self.limit is not None:
            z = np.where(y <= self.limit, np.minimum(z, 0), z)
        return mean + self.sigma * z * self._shifted(mean)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self._detected(rng.lognormal(np.log(self._shifted(mean)), self.sigma) - self.offset)

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(self._deviate(y, self.mean(true)))

    def chances_around(
        self, y: np.ndarray, true: np.ndarray, pool: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        below, up_to = super().chances_around(y, true, pool)
        return (below if self.limit is None else np.where(y <= self.limit, 0, below)), up_to


class Beta(Noise):
    """A share between 0 and 1, such as that of emergency visits which are for influenza.

    Its mean is m = reporting × true, and its variance m (1 - m) / (1 + precision).

    Parameters
    ----------
    precision
        The larger, the less scatter. A share among n independent visits has a precision of n - 1.
    reporting
        What one individual or event adds to the share.
    delay
        The chances `[p0, p1, ...]` of being reported that many intervals late, or a frozen SciPy
        distribution of the time until a case is reported.
    weekday
        Seven factors on `reporting`, from Monday on, that average 1.

    Examples
    --------
    >>> share_of_visits = Beta(2000, reporting=1e-6)
    """

    names: ClassVar[tuple[str, ...]] = ("reporting", "precision")
    needed: ClassVar[tuple[str, ...]] = ("precision",)
    fractions: ClassVar[tuple[str, ...]] = ()
    process: ClassVar[tuple[str, ...]] = ("delay", "weekday")
    is_of_counts: ClassVar[bool] = False
    reporting: Values
    precision: Values

    def __init__(
        self,
        precision: Rate,
        reporting: Rate = 1.0,
        *,
        delay: Delay = None,
        weekday: Sequence[float] | None = None,
    ) -> None:
        self.precision = noise_parameter("precision", precision)
        self.reporting = noise_parameter("reporting", reporting)
        self._set_process(delay, weekday, None)

    def check_reports(self, name: str, y: np.ndarray) -> None:
        rule = "a share above 0 and under 1 for noise.Beta (divide percentages by 100)"
        checks.require(name, y, ~((y <= 0) | (y >= 1)), rule)

    def mean(self, true: Numbers) -> Values:
        return self.reporting * true + LEAST_SHARE

    def _shapes(self, mean: Values) -> tuple[Values, Values]:
        """The two parameters of the beta law."""
        share = checks.namespace(self, mean).clip(mean, LEAST_SHARE / 2, 1 - LEAST_SHARE)
        return self.precision * share, self.precision * (1 - share)

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        a, b = self._shapes(mean)
        y = xp.where((y > 0) & (y < 1), y, 0.5)  # any other is missing
        # The density is a multiple of a binomial's chance, whose logarithm keeps its digits.
        density = log_binomial(a, self.precision, y) + xp.log(a * b / self.precision / y / (1 - y))
        # A mean past 1 is worse the further it is, which shows a search the way back.
        return density - self.precision * xp.log(xp.maximum(mean, 1))

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        xp = checks.namespace(self, y, mean)
        of_shapes = sum(special_for(xp).polygamma(1, shape) for shape in self._shapes(mean))
        information = self.precision**2 * of_shapes
        return xp.where(mean < 1, 1 / information, mean**2 / self.precision)

    def straightened(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        is_seen = ~np.isnan(y)
        shift = self.variance(y, mean, is_seen) * self.score(y, mean, is_seen)
        return np.where(is_seen, mean + shift, np.nan)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        if np.any(mean > 1 + 2 * LEAST_SHARE):
            checks.warn(
                f"noise.Beta is of a share, and reporting × true reaches {np.max(mean):.3g}. Such "
                "reports are drawn as 1."
            )
        return np.asarray(rng.beta(*self._shapes(mean)))

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return scipy.special.betainc(*self._shapes(self.mean(true)), y)
