"""The likelihood of observations around the deterministic limit."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgrid.core.dates import Times
from jaxgrid.engines.kernels.support import falls_back_on_xla
from jaxgrid.engines.limits.paths import Limit, either_way, limit_for
from jaxgrid.inference.data import Data, Noises
from jaxgrid.inference.gradient.kalman import Kalman, uses_lna, warn_of_small_counts
from jaxgrid.inference.noise import Noise, Poisson
from jaxgrid.inference.observations import Observations
from jaxgrid.model.model import Model
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import reported_throughout, rows_of
from jaxgrid.system.runnable import without_dates
from jaxgrid.system.starts import Start

MAX_STEPS = 4096


def true_counts(data: Data, problem: Problem, path: Float[Array, "times keys sites"]) -> Array:
    """What the data observe, from a path whose tallies count the events since the time before."""
    return data.select(problem.system, reported_throughout(problem, rows_of(problem, path)))


@eqx.filter_jit
def _total(problem: Problem, limit: Limit, data: Data, noise: dict[str, Noise]) -> Array:
    """The log-likelihood around the limit."""
    path = either_way(problem, limit)
    total = data.compare(noise, true_counts(data, problem, path.values), path.status)[0].sum()
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


@eqx.filter_jit
def _total_with_chance(
    problem: Problem, kalman: Kalman, data: Data, noise: dict[str, Noise]
) -> Array:
    """The log-likelihood of the linear noise approximation."""
    total = kalman.compare(problem, data, noise, diffrax.DirectAdjoint())[0].sum()
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


@falls_back_on_xla
def log_likelihood(
    model: Model,
    start: Start,
    data: Observations,
    noise: Noises = Poisson(),
    *,
    approximation: str | None = None,
    rtol: float = 1e-5,
    atol: float | None = None,
    t0: Times = 0.0,
    backend: str = "auto",
) -> Array:
    """The log-likelihood that `calibrate` maximises. Pure and differentiable, for any sampler.

    It is -inf where the limit cannot be solved.

    Parameters
    ----------
    model, start, data, noise, approximation, rtol, atol, t0, backend
        As in `calibrate`. By default it counts the noise of observation and not the epidemic's own.

    Returns
    -------
    Array
        One number.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.0, alpha=0.0)
    >>> seen = Observations([1.0], {"I": [0]})
    >>> round(float(log_likelihood(model, jg.Counts({"I": 3}), seen)), 3)
    -3.0
    """
    model, _, t0 = without_dates(model, start, (), t0)
    laid, noises, _ = Data.of(model, data, noise, t0)
    problem, _ = Problem.of(model, start, laid.steps, t0)
    if uses_lna(approximation):
        kalman = Kalman.of(problem, laid, noises, rtol)
        warn_of_small_counts(problem, laid)
        return _total_with_chance(problem, kalman, laid, noises)
    limit = limit_for(problem, rtol, atol, max_steps=MAX_STEPS, backend=backend)
    return _total(problem, limit, laid, noises)
