"""`fluctuations`: the central limit around the deterministic one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxgrid.core import checks
from jaxgrid.limits.linear_noise import LinearNoise
from jaxgrid.limits.solve import solve
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.base import Parameter, widened
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Start
from jaxgrid.results.solution import Solution
from jaxgrid.space import labels


@jax.jit
def _at_each_time(noise: LinearNoise, weights: Float[Array, "keys sums sites"]) -> Array:
    """The covariance of the first weighted sum with the last: one adjoint solve for each time."""
    return lax.map(lambda stop: noise.covariance(weights, stop)[0, -1], noise.stops)


@functools.partial(jax.jit, static_argnums=2)
def _deviations(noise: LinearNoise, key: Array, replicas: int) -> Array:
    keys = jax.vmap(functools.partial(jax.random.fold_in, key))(jnp.arange(replicas))
    return lax.map(
        noise.deviation, keys, batch_size=max(1, 2**15 // noise.problem.model.cells.size)
    )


class Fluctuations:
    """The Gaussian law that ensembles approach as the population grows, in individuals.

    Attributes
    ----------
    limit
        Its mean, the `Solution` of `solve`.
    """

    def __init__(self, limit: Solution, noise: LinearNoise) -> None:
        self.limit, self.ts, self._noise = limit, limit.ts, noise

    def _weights(self, name: str, weights: Any, argument: str) -> np.ndarray:
        keys, space = self.limit.layout.keys, self.limit.layout.space
        checks.one_of("name", name, keys)
        if callable(weights):
            weights = space.base.average(weights)
        if isinstance(weights, Parameter):
            weights = weights.as_array(argument, space, signed=True)
        weights = labels.on_space(argument, weights, space)
        values = checks.as_numbers(argument, 1.0 if weights is None else weights)
        if values.shape not in ((), space.base.shape, space.shape):
            raise ValueError(
                f"{argument} must have the space's shape {space.shape}, not {values.shape}."
            )
        values = np.where(space.inside, widened(values, space.shape), 0)
        checks.require(argument, values, np.isfinite(values), "finite")
        return np.outer([key == name for key in keys], values.ravel())

    def variance(self, name: str, weights: Any = None) -> Array:
        """The variance of Σ weights × field, of shape `(times,)`; by default of the total.

        `weights` is an array of the space's shape, a `By`, or a function of the coordinates.
        """
        sums = self._weights(name, weights, "weights")[:, None]
        return jnp.maximum(_at_each_time(self._noise, sums), 0)

    def covariance(
        self, name: str, other: str, weights: Any = None, other_weights: Any = None
    ) -> Array:
        """The covariance of two weighted sums at equal times, of shape `(times,)`."""
        first = self._weights(name, weights, "weights")
        second = self._weights(other, other_weights, "other_weights")
        return _at_each_time(self._noise, np.stack([first, second], axis=1))

    def sample(self, key: Array, replicas: int) -> Solution:
        """Gaussian paths: a `Solution` whose arrays have a first axis of `replicas`."""
        model, replicas = self._noise.problem.model, checks.whole("replicas", replicas)
        size = 16 * replicas * len(self.ts) * len(model.keys) * model.cells.size
        checks.fits_in_memory("The paths", size, "Draw fewer replicas at a time.")
        deviations = _deviations(self._noise, key, replicas)
        deviations = jnp.pad(deviations, [(0, 0), (0, 0), (0, len(model.latent_sizes)), (0, 0)])
        fields = {
            name: mean + deviations[:, :, k].reshape(replicas, *mean.shape)
            for k, (name, mean) in enumerate((name, self.limit.fields[name]) for name in model.keys)
        }
        return Solution.of(model, self.ts, fields, self.limit.status)

    def plot(self, **options: Any) -> Any:
        """Draw the limit with its band; see `jaxgrid.plot.totals`."""
        from jaxgrid.plot import totals

        return totals(self.limit, fluctuations=self, **options)

    def __repr__(self) -> str:
        return f"Fluctuations(around {self.limit!r})"


def fluctuations(model: Model, start: Start, ts: ArrayLike, *, t0: float = 0.0) -> Fluctuations:
    """The linear-noise limit, with the noise of events, of migration and of a random start.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.0, alpha=np.log(2))
    >>> halving = fluctuations(model, jg.Counts({"I": 400}), [1.0])
    >>> round(float(halving.variance("I")[0]))  # binomial: 400 × ½ × ½
    100
    """
    problem, _ = Problem.of(model, start, ts, t0)
    LinearNoise.refuse_unfit(problem)
    limit = solve(model, start, ts, t0=t0)
    return Fluctuations(limit, LinearNoise.of(problem))
