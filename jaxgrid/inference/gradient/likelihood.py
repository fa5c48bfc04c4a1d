"""The likelihood of observations around the deterministic limit."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgrid.inference.data import Data, Noises
from jaxgrid.inference.noise import Noise, Poisson
from jaxgrid.inference.observations import Observations
from jaxgrid.limits.solve import Limit, either_way, limit_for
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Start

MAX_STEPS = 4096


def true_counts(data: Data, model: Model, path: Float[Array, "times keys sites"]) -> Array:
    return data.select(model, dict(zip(model.keys, jnp.moveaxis(path, 1, 0))))


@eqx.filter_jit
def _total(problem: Problem, limit: Limit, data: Data, noise: dict[str, Noise]) -> Array:
    path = either_way(problem, limit)
    total = data.compare(noise, true_counts(data, problem.model, path.values), path.status)[0].sum()
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def log_likelihood(
    model: Model,
    start: Start,
    data: Observations,
    noise: Noises = Poisson(),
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
    laid, noises, ts = Data.of(model, data, noise, t0)
    problem, _ = Problem.of(model, start, ts, t0)
    return _total(problem, limit_for(problem, rtol, atol, max_steps=MAX_STEPS), laid, noises)
