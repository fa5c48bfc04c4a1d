"""A noise of the user's own, from a log density and a draw."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.inference.noise.base import BACKGROUND, Noise, noise_parameter
from jaxgrid.inference.reporting import Delay
from jaxgrid.model.model import Rate

#: Fisher's information on a report's mean is estimated from so many draws.
DRAWS = 32


class OwnNoise(Noise):
    """An observation model that you write in JAX.

    Parameters
    ----------
    log_density
        `log_density(y, mean, **params)`: for each report, the logarithm of its density or chance.
        `mean` is `reporting` times the true count, plus 1e-6.
    draw
        `draw(key, mean, **params)`: a random report for each entry of `mean`, from a JAX key.
    reporting
        What one individual or event adds to `mean`. It may exceed 1.
    signed
        Whether a report may be negative.
    delay, weekday
        As in `noise.Poisson`.
    **params
        The further arguments of both functions, which are not negative. Each may be anything that
        another noise's parameter may be, and can be fitted by its name.

    Examples
    --------
    >>> def log_density(y, mean, scale):
    ...     return jax.scipy.stats.t.logpdf(y, 4, mean, scale)
    >>> def draw(key, mean, scale):
    ...     return mean + scale * jax.random.t(key, 4, mean.shape)
    >>> with_outliers = OwnNoise(log_density, draw, signed=True, scale=10.0)
    """

    fractions: ClassVar[tuple[str, ...]] = ()
    process: ClassVar[tuple[str, ...]] = ("delay", "weekday")
    is_of_counts: ClassVar[bool] = False
    own_density: Callable[..., Array] = eqx.field(static=True)
    own_draw: Callable[..., Array] = eqx.field(static=True)
    is_signed: bool = eqx.field(static=True)
    reporting: Values
    params: dict[str, Values]

    def __init__(
        self,
        log_density: Callable[..., Array],
        draw: Callable[..., Array],
        *,
        reporting: Rate = 1.0,
        signed: bool = False,
        delay: Delay = None,
        weekday: Sequence[float] | None = None,
        **params: Rate,
    ) -> None:
        checks.instance("log_density", log_density, Callable, "a function of y and mean")
        checks.instance("draw", draw, Callable, "a function of a key and mean")
        if "complete" in params:
            raise ValueError("A noise of your own takes no complete=. Leave out unfinished rows.")
        self.own_density = log_density
        self.own_draw = draw
        self.is_signed = checks.flag("signed", signed)
        self.reporting = noise_parameter("reporting", reporting)
        self.params = {}
        for name, value in params.items():
            self.params[name] = noise_parameter(name, value, checks.non_negative)
        self._set_process(delay, weekday, None)
        self._check_shapes()

    def _check_shapes(self) -> None:
        """Refuse functions that do not give one number for each report."""
        some = jax.ShapeDtypeStruct((3, 2), checks.real_type())
        params = dict.fromkeys(self.params, some)
        shapes = {
            "log_density": jax.eval_shape(self.own_density, some, some, **params),
            "draw": jax.eval_shape(self.own_draw, jax.random.key(0), some, **params),
        }
        for name, result in shapes.items():
            if np.shape(result) != some.shape:
                raise ValueError(
                    f"{name} must give one number for each entry of mean. For the shape "
                    f"{some.shape} it gives {np.shape(result)}."
                )

    @property
    def signed(self) -> bool:  # type: ignore[override]
        """Whether a report may be negative."""
        return self.is_signed

    @property
    def values(self) -> dict[str, Values]:
        return {"reporting": self.reporting, **self.params}

    def replacing(self, **fields: Any) -> Self:
        own = {name: fields.pop(name) for name in self.params if name in fields}
        return super().replacing(**fields, params=self.params | own)

    def mean(self, true: Numbers) -> Values:
        return self.reporting * true + BACKGROUND

    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        # A missing report counts for nothing, but a NaN in its slope would spread.
        stand_in = lax.stop_gradient(self._drawn(jax.random.key(0), mean))
        return self.own_density(jnp.where(seen, y, stand_in), mean, **self.params)

    def log_chance(self, y: Array, true: Array, pool: Array) -> Array:
        return self.own_density(y, self.mean(true), **self.params)

    def _drawn(self, key: Array, mean: Values) -> Array:
        """A report about each mean, with no slope in anything."""
        mean, params = lax.stop_gradient((jnp.asarray(mean), self.params))
        return jnp.asarray(self.own_draw(key, mean, **params), float)

    def _score(self, y: Values, mean: Values) -> Array:
        """The slope of each report's log-density in its mean."""
        return jax.grad(lambda mean: self.own_density(y, mean, **self.params).sum())(mean)

    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        keys = jax.random.split(jax.random.key(1), DRAWS)
        scores = jax.vmap(lambda key: self._score(self._drawn(key, mean), mean))(keys)
        return lax.stop_gradient(1 / jnp.maximum(jnp.nanmean(scores**2, axis=0), 1e-30))

    def straightened(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return mean + np.asarray(self.variance(y, mean, True) * self._score(y, mean))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.asarray(self._drawn(jax.random.key(rng.integers(2**31)), mean), float)

    def chances_around(
        self, y: np.ndarray, true: np.ndarray, pool: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """By the report's rank among one draw from each particle."""
        draws = self.report(np.random.default_rng(0), true, pool)
        ranks = len(draws) + 1
        return (draws < y).sum(axis=0) / ranks, ((draws <= y).sum(axis=0) + 1) / ranks
