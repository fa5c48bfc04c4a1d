"""The likelihood of observations around the deterministic limit."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.inference.noise import Noise, Poisson
from jaxgrid.inference.observations import Observations
from jaxgrid.limits.solve import Limit, either_way, limit_for
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Start

MAX_STEPS = 4096


class Data(eqx.Module):
    """All observations side by side: each key takes one column, or one for each site."""

    values: Float[Values, "times columns"]
    #: Each key with its number of columns.
    parts: tuple[tuple[str, int], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Model, start: Start, data: Observations, noise: Noise, t0: Any
    ) -> tuple["Data", Problem, Values]:
        """Check the arguments that `calibrate` and `log_likelihood` share."""
        checks.instance("model", model, Model, "a jg.Model, such as jg.sir(...)")
        checks.instance("data", data, Observations, "a jg.Observations")
        checks.instance("noise", noise, Noise, "a model from jg.noise, such as jg.noise.Poisson()")
        ts, laid = data.laid_on(model, t0, noise.signed)
        values = checks.namespace(laid).concatenate(list(laid.values()), axis=1)
        parts = tuple((key, part.shape[1]) for key, part in laid.items())
        return cls(values, parts), *Problem.of(model, start, ts, t0)

    def select(self, model: Model, path: Float[Array, "times keys sites"]) -> Array:
        """The true counts that the observations are of."""
        fields = [(path[:, model.keys.index(key)], columns) for key, columns in self.parts]
        return jnp.concatenate(
            [f if n > 1 else f.sum(axis=1, keepdims=True) for f, n in fields], axis=1
        )

    def split(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        """An array whose last axis is the columns, by key."""
        edges = np.cumsum([n for _, n in self.parts])[:-1]
        return dict(zip((key for key, _ in self.parts), np.split(columns, edges, axis=-1)))

    def compare(self, noise: Noise, true: Array, status: Array) -> tuple[Array, Array, Array]:
        """Each observation's log-density, mean and variance. A failed solve gives NaN."""
        seen, mean = ~jnp.isnan(self.values), noise.mean(true)
        y = jnp.where(seen, self.values, 0)
        terms = jnp.where(seen, noise.log_density(y, mean, seen), 0)
        return terms * jnp.where(status == 0, 1, jnp.nan), mean, noise.variance(y, mean, seen)


@eqx.filter_jit
def _total(problem: Problem, limit: Limit, data: Data, noise: Noise) -> Array:
    path = either_way(problem, limit)
    total = data.compare(noise, data.select(problem.model, path.values), path.status)[0].sum()
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def log_likelihood(
    model: Model,
    start: Start,
    data: Observations,
    noise: Noise = Poisson(),
    *,
    rtol: float = 1e-5,
    atol: float | None = None,
    t0: float = 0.0,
) -> Array:
    """The log-likelihood that `calibrate` maximises. Pure and differentiable, for any sampler.

    It counts the noise of observation and not the epidemic's own. It is -inf where the limit
    cannot be solved.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.0, alpha=0.0)
    >>> seen = Observations([1.0], {"I": [0]})
    >>> round(float(log_likelihood(model, jg.Counts({"I": 3}), seen)), 3)
    -3.0
    """
    laid, problem, _ = Data.of(model, start, data, noise, t0)
    return _total(problem, limit_for(problem, rtol, atol, max_steps=MAX_STEPS), laid, noise)
