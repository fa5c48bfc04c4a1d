"""How observations scatter around the true counts.

Each parameter may be a number, a field, a `By` or a `Schedule`, which is read at the time of the
observation. `delay=[p0, p1, ...]` gives the chances of being reported that many intervals late.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.model.parameters.base import Parameter
from jaxgrid.space import labels

__all__ = ["Binomial", "Gaussian", "NegativeBinomial", "Poisson", "RoundedNormal"]

#: Added to every expected count, so that a case where none is predicted has a finite loss.
BACKGROUND = 1e-6
MOST_DELAY = 1000


def _parameter(name: str, value: Any, check: Any = checks.positive) -> Values:
    """One number is checked now, and anything else once it is laid on the data."""
    value = labels.kept(name, value)
    if isinstance(value, Parameter | labels.Labelled) or callable(value):
        return value
    return checks.as_numbers(name, value) if np.ndim(value) else check(name, value)


def _share(reporting: Any) -> Values:
    share = _parameter("reporting", reporting)
    if isinstance(share, np.ndarray) and (share > 1).any():
        raise ValueError(f"reporting is a fraction, so at most 1, not {share.max():g}.")
    return share


def _delay(delay: Any) -> Values:
    if delay is None:
        return None
    chances = checks.non_negative("delay", delay)
    if chances.ndim != 1 or not 0 < len(chances) <= MOST_DELAY:
        raise ValueError(
            "delay must list the chances of being 0, 1, ... intervals late, at most "
            f"{MOST_DELAY:,} of them, not {checks.brief(delay)}."
        )
    if not checks.is_traced(chances) and abs(chances.sum() - 1) > 0.02:
        raise ValueError(
            f"delay must sum to 1, not {chances.sum():g}. Cases that are never reported belong in "
            "reporting."
        )
    return chances / chances.sum()


def _stirling_error(x: Array) -> Array:
    """log x! less Stirling's formula. Subtracting the two would lose float32's digits."""
    small, large = jnp.minimum(x, 8.0), jnp.maximum(x, 8.0)
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    return jnp.where(x < 8, direct, (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large)


def _log_ratio(y: Array, mean: Array) -> Array:
    """y log(y / mean), precise where they are close, and zero where y is."""
    safe = jnp.where(y > 0, y, mean)
    close = jnp.abs(safe - mean) < mean / 2
    near = jnp.log1p(jnp.where(close, (safe - mean) / mean, 0))
    return y * jnp.where(close, near, jnp.log(safe) - jnp.log(mean))


def _log_poisson_peak(y: Array) -> Array:
    """The log-probability of y under a Poisson law of mean y."""
    safe = jnp.where(y > 0, y, 1)
    return jnp.where(y > 0, -_stirling_error(safe) - jnp.log(2 * math.pi * safe) / 2, 0)


class Noise(eqx.Module):
    """An observation model. In its methods, `seen` is False where data are missing."""

    #: Whether an observation may be negative.
    signed: ClassVar[bool] = False
    #: The parameters that a fit may change.
    names: ClassVar[tuple[str, ...]] = ("reporting",)
    reporting: eqx.AbstractVar[Values]
    delay: eqx.AbstractVar[Values]

    def replacing(self, **fields: Any) -> Self:
        """A copy with other fields, which are not checked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy

    def mean(self, true: Values) -> Values:
        return self.reporting * true + (0 if self.signed else BACKGROUND)

    def log_chance(self, y: Array, true: Array, pool: Array) -> Array:
        """Of a report, given whole counts.

        `true` is what would be reported on average if all were, and `pool` is all those who could
        be. They differ only with a delay.
        """
        return self.log_density(y, self.mean(true), jnp.ones(jnp.shape(y), bool))

    def report(self, rng: np.random.Generator, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        """A draw from that law."""
        return self.draw(rng, self.mean(true), np.zeros(()))

    @abc.abstractmethod
    def variance(self, y: Array, mean: Array, seen: Array) -> Array: ...

    @abc.abstractmethod
    def log_density(self, y: Array, mean: Array, seen: Array) -> Array:
        """One term for each observation."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Observations around `mean`; `variance` is that of the fit."""


class Gaussian(Noise):
    """Least squares: one variance for all observations, estimated from the residuals."""

    signed: ClassVar[bool] = True
    reporting: Values
    delay: Values
    #: The variance that a fit found, for the filter behind a forecast.
    estimated: Values

    def __init__(self, reporting: Any = 1.0, delay: Sequence[float] | None = None) -> None:
        self.reporting, self.delay, self.estimated = _share(reporting), _delay(delay), None

    def log_chance(self, y: Array, true: Array, pool: Array) -> Array:
        squares = (y - self.mean(true)) ** 2 / self.estimated
        return -(jnp.log(2 * math.pi * self.estimated) + squares) / 2

    def report(self, rng: np.random.Generator, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        return self.draw(rng, self.mean(true), self.estimated)

    def variance(self, y: Array, mean: Array, seen: Array) -> Array:
        # No fit is closer than the solver's own error.
        squares = jnp.where(seen, (y - mean) ** 2 + (1e-5 * y) ** 2, 0)
        return jnp.broadcast_to(squares.sum() / seen.sum() + 1e-15, y.shape)

    def log_density(self, y: Array, mean: Array, seen: Array) -> Array:
        return -(jnp.log(2 * math.pi * self.variance(y, mean, seen)) + 1) / 2

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return rng.normal(mean, np.sqrt(variance))


class Poisson(Noise):
    """Poisson counts whose mean is `reporting` times the true count."""

    reporting: Values
    delay: Values

    def __init__(self, reporting: Any = 1.0, delay: Sequence[float] | None = None) -> None:
        self.reporting, self.delay = _share(reporting), _delay(delay)

    def variance(self, y: Array, mean: Array, seen: Array) -> Array:
        return mean

    def log_density(self, y: Array, mean: Array, seen: Array) -> Array:
        return _log_poisson_peak(y) - (_log_ratio(y, mean) - (y - mean))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return rng.poisson(mean).astype(float)


class NegativeBinomial(Noise):
    """Counts of mean m = `reporting` × the true count, and variance m + m² / `dispersion`."""

    names: ClassVar[tuple[str, ...]] = ("dispersion", "reporting")
    dispersion: Values
    reporting: Values
    delay: Values

    def __init__(
        self, dispersion: Any = 10.0, reporting: Any = 1.0, delay: Sequence[float] | None = None
    ) -> None:
        self.dispersion, self.reporting = _parameter("dispersion", dispersion), _share(reporting)
        self.delay = _delay(delay)

    def variance(self, y: Array, mean: Array, seen: Array) -> Array:
        return mean + mean**2 / self.dispersion

    def log_density(self, y: Array, mean: Array, seen: Array) -> Array:
        k = self.dispersion
        peak = (
            _log_poisson_peak(y)
            + _stirling_error(y + k)
            - _stirling_error(k)
            - jnp.log1p(y / k) / 2
        )
        # The gap is written out: for a large k, (y + k) - (mean + k) would round to nothing.
        change = (y - mean) / (mean + k)
        growth = jnp.where(
            change > -0.5, jnp.log1p(jnp.maximum(change, -0.5)), jnp.log((y + k) / (mean + k))
        )
        return peak - _log_ratio(y, mean) + (y + k) * growth

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        k = np.where(mean > BACKGROUND, np.asarray(self.dispersion), 1)
        return rng.poisson(rng.gamma(k, mean / k)).astype(float)


class Binomial(Noise):
    """Each individual is reported with the chance `reporting`.

    In a filter a report above the true count is impossible. The limit has no whole individuals, so
    around it such a report is only as unlikely as a Poisson count would be. With a delay, the
    trials are all who could be reported in that interval.
    """

    reporting: Values
    delay: Values

    def __init__(self, reporting: Any = 1.0, delay: Sequence[float] | None = None) -> None:
        self.reporting, self.delay = _share(reporting), _delay(delay)

    def variance(self, y: Array, mean: Array, seen: Array) -> Array:
        return mean * jnp.maximum(1 - self.reporting * self._on_time, 1e-3)

    @property
    def _on_time(self) -> Values:
        return 1.0 if self.delay is None else jnp.sum(jnp.asarray(self.delay) ** 2)

    @staticmethod
    def _log_binomial(y: Array, n: Array, p: Values) -> Array:
        """By saddle points (Loader, 2000), which subtract no two large logarithms."""
        hits, misses = (jnp.maximum(x, 1e-30) for x in (n * p, n * (1 - p)))
        peak = _log_poisson_peak(y) + _log_poisson_peak(n - y) - _log_poisson_peak(n)
        # Each ratio less its first-order part: those cancel, and would carry the rounding.
        gaps = _log_ratio(y, hits) - (y - hits), _log_ratio(n - y, misses) - (n - y - misses)
        return peak - sum(gaps)

    def log_chance(self, y: Array, true: Array, pool: Array) -> Array:
        p = self.reporting if self.delay is None else self.reporting * true / jnp.maximum(pool, 1)
        possible = (y <= pool) & ((p < 1) | (y == pool)) & ((p > 0) | (y == 0))
        return jnp.where(possible, self._log_binomial(y, jnp.maximum(pool, y), p), -jnp.inf)

    def log_density(self, y: Array, mean: Array, seen: Array) -> Array:
        p = jnp.minimum(self.reporting * self._on_time, 1 - 1e-6)
        n = mean / p
        enough = jnp.where(n < y, y, n)
        shortfall = jnp.where(n < y, _log_ratio(y, n) - (y - n) - (y - n) * jnp.log1p(-p), 0)
        return self._log_binomial(y, enough, p) - shortfall

    def report(self, rng: np.random.Generator, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        chance = np.minimum(np.asarray(self.reporting) * true / np.maximum(pool, 1), 1)
        return rng.binomial(np.rint(pool).astype(np.int64), chance).astype(float)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        true = (mean - BACKGROUND) / np.maximum(self.reporting, 1e-30)
        return self.report(rng, true, true / float(self._on_time))


class RoundedNormal(Noise):
    """A normal count, rounded and raised to zero (He, Ionides and King, 2010).

    With ρ the `reporting` and ψ the `overdispersion`, its mean is m = ρ (count + 1e-5) and its
    variance m (1 - ρ + ψ² m). As in that paper's successors, every chance has 1e-300 added.
    """

    names: ClassVar[tuple[str, ...]] = ("reporting", "overdispersion")
    reporting: Values
    overdispersion: Values
    delay: Values

    def __init__(
        self, reporting: Any = 1.0, overdispersion: Any = 0.1, delay: Sequence[float] | None = None
    ) -> None:
        self.reporting, self.delay = _share(reporting), _delay(delay)
        self.overdispersion = _parameter("overdispersion", overdispersion, checks.non_negative)

    def mean(self, true: Values) -> Values:
        return self.reporting * (true + 1e-5)

    def _unrounded(self, mean: Values) -> Values:
        return mean * (1 - self.reporting + self.overdispersion**2 * mean) + 1e-12

    def variance(self, y: Array, mean: Array, seen: Array) -> Array:
        return self._unrounded(mean) + jnp.minimum(mean, 1 / 12)

    def log_density(self, y: Array, mean: Array, seen: Array) -> Array:
        width = self._unrounded(mean) ** -0.5
        # In the nearer tail, since the distribution function rounds to 1. Past 60 the floor rules.
        z = -jnp.abs(y - mean) * width
        top = jnp.clip(jnp.where(y > 0, z + width / 2, (0.5 - mean) * width), -60, 60)
        upper, lower = log_ndtr(top), log_ndtr(jnp.maximum(z - width / 2, -120))
        between = upper + jnp.log(-jnp.expm1(jnp.minimum(lower - upper, -1e-6)))
        # A narrow strip is the density at its middle, with the curvature's terms.
        x = jnp.clip(-z * width / 2, 1e-4, 10)
        strip = (
            jnp.log(width * jnp.sinh(x) / x) - (z * z + math.log(2 * math.pi)) / 2 - width**2 / 24
        )
        inner = jnp.where(y > 0, jnp.where(width < 0.03, strip, between), upper)
        return jnp.logaddexp(inner, -300 * math.log(10))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.maximum(np.rint(rng.normal(mean, np.sqrt(self._unrounded(mean)))), 0)
