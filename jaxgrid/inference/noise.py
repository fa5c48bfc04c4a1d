"""How observations scatter around the true counts."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.checks import Values

__all__ = ["Gaussian", "NegativeBinomial", "Poisson"]

#: Added to every expected count, so that a case where none is predicted has a finite loss.
BACKGROUND = 1e-6


def _share(reporting: Any) -> Values:
    share = checks.positive("reporting", reporting)
    if not checks.is_traced(share) and share > 1:
        raise ValueError(f"reporting is a fraction, so at most 1, not {reporting}.")
    return share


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
    reporting: eqx.AbstractVar[Values]

    def mean(self, true: Values) -> Values:
        return self.reporting * true + (0 if self.signed else BACKGROUND)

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

    def __init__(self, reporting: float = 1.0) -> None:
        self.reporting = _share(reporting)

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

    def __init__(self, reporting: float = 1.0) -> None:
        self.reporting = _share(reporting)

    def variance(self, y: Array, mean: Array, seen: Array) -> Array:
        return mean

    def log_density(self, y: Array, mean: Array, seen: Array) -> Array:
        return _log_poisson_peak(y) - (_log_ratio(y, mean) - (y - mean))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return rng.poisson(mean).astype(float)


class NegativeBinomial(Noise):
    """Counts of mean m = `reporting` × the true count, and variance m + m² / `dispersion`."""

    dispersion: Values
    reporting: Values

    def __init__(self, dispersion: float = 10.0, reporting: float = 1.0) -> None:
        self.dispersion, self.reporting = (
            checks.positive("dispersion", dispersion),
            _share(reporting),
        )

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
        k = float(self.dispersion)
        return rng.poisson(rng.gamma(k, mean / k)).astype(float)
