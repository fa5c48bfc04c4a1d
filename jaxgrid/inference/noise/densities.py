"""Logarithms of chances that keep their digits in float32, and other parts of the noises' laws."""

import math
from types import ModuleType

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values


def special_for(xp: ModuleType) -> ModuleType:
    """The special functions that go with NumPy's, or with JAX's."""
    return scipy.special if xp is np else jax.scipy.special


def log_normal(z: Values) -> Values:
    """The log-density of the standard normal law."""
    return -(z * z + math.log(2 * math.pi)) / 2


def stirling_error(x: Array) -> Array:
    """log x! less Stirling's formula. Subtracting the two would lose float32's digits."""
    xp = checks.namespace(x)
    small = xp.minimum(x, 8.0)
    large = xp.maximum(x, 8.0)
    log_factorial = special_for(xp).gammaln(small + 1)
    direct = log_factorial - (small + 0.5) * xp.log(small) + small - math.log(2 * math.pi) / 2
    return xp.where(x < 8, direct, (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large)


def log_ratio(y: Array, mean: Array) -> Array:
    """y log(y / mean), precise where they are close, and zero where y is."""
    xp = checks.namespace(y, mean)
    safe = xp.where(y > 0, y, mean)
    close = xp.abs(safe - mean) < mean / 2
    near = xp.log1p(xp.where(close, (safe - mean) / mean, 0))
    return y * xp.where(close, near, xp.log(safe) - xp.log(mean))


def log_poisson_peak(y: Array) -> Array:
    """The log-probability of y under a Poisson law of mean y."""
    xp = checks.namespace(y)
    safe = xp.where(y > 0, y, 1)
    return xp.where(y > 0, -stirling_error(safe) - xp.log(2 * math.pi * safe) / 2, 0)


def log_binomial(y: Array, n: Array, p: Numbers) -> Array:
    """The log-probability of y among n, by saddle points (Loader, 2000).

    Those subtract no two large logarithms.
    """
    xp = checks.namespace(y, n, p)
    hits, misses = (xp.maximum(x, 1e-30) for x in (n * p, n * (1 - p)))
    peak = log_poisson_peak(y) + log_poisson_peak(n - y) - log_poisson_peak(n)
    # Each ratio less its first-order part: those cancel, and would carry the rounding.
    gaps = log_ratio(y, hits) - (y - hits), log_ratio(n - y, misses) - (n - y - misses)
    return peak - sum(gaps)


def binomial_up_to(y: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The chance of at most y among n, where n need not be whole."""
    return np.where(y < n, scipy.special.betainc(np.maximum(n - y, 1e-9), y + 1, 1 - p), 1)


def rest_of_a_mixture(
    rng: np.random.Generator, y: np.ndarray, share: Values, mean: Values, dispersion: Values
) -> np.ndarray:
    """Of a Poisson count whose mean has a gamma factor. What has come in tells of that factor."""
    factor = rng.gamma(dispersion + y, 1 / (dispersion + share * mean))
    return rng.poisson((1 - share) * mean * factor)
