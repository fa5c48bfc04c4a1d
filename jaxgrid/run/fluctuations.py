"""`fluctuations`: the central limit around the deterministic one."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.engines.limits.linear_noise import LinearNoise
from jaxgrid.engines.limits.paths import rows_for_reports
from jaxgrid.engines.limits.switches import refuse_mixed_switches
from jaxgrid.run.results.solution import Solution
from jaxgrid.run.solve import solve
from jaxgrid.space import labels
from jaxgrid.system.parameters.base import Parameter, widened
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import Fields, reported_throughout, rows_of
from jaxgrid.system.runnable import Runnable
from jaxgrid.system.starts import Start
from jaxgrid.system.transfers import given_of

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


def _reported(problem: Problem, rows: Fields) -> Fields:
    """The keys, as they answer to a deviation. What is spent of a supply deviates as its tally."""
    limited = [transfer.name for transfer in problem.system.moves if transfer.has_a_supply]
    return reported_throughout(problem, rows | {given_of(name): rows[name] for name in limited})


@jax.jit
def _at_each_time(noise: LinearNoise, rows: Fields, sums: list[Fields]) -> Array:
    """The covariance of the first weighted sum of keys with the last: one adjoint solve a time."""
    fields, pull = jax.vjp(functools.partial(_reported, noise.problem), rows)

    def on_rows(weights: Fields) -> Float[Array, "times keys sites"]:
        on_keys = {key: jnp.zeros_like(x) + weights.get(key, 0) for key, x in fields.items()}
        (pulled,) = pull(on_keys)
        return jnp.stack([pulled[key] for key in noise.problem.system.state_keys], axis=1)

    weights = jnp.stack([on_rows(each) for each in sums], axis=2)
    return lax.map(lambda each: noise.covariance(*each)[0, -1], (weights, noise.stops))


@functools.partial(jax.jit, static_argnums=3)
def _deviations(noise: LinearNoise, rows: Fields, key: Array, replicas: int) -> Fields:
    """Gaussian paths of every key's deviation from the limit."""
    keys = jax.vmap(functools.partial(jax.random.fold_in, key))(jnp.arange(replicas))
    problem = noise.problem

    def of_keys(key: Array) -> Fields:
        still = {name: jnp.zeros_like(row) for name, row in rows.items()}
        deviations = still | rows_of(problem, noise.deviation(key))
        return jax.jvp(functools.partial(_reported, problem), (rows,), (deviations,))[1]

    return lax.map(of_keys, keys, batch_size=max(1, 2**15 // problem.system.cells.size))


class Fluctuations:
    """The Gaussian law that ensembles approach as the population grows, in individuals.

    Attributes
    ----------
    limit
        Its mean, the `Solution` of `solve`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> spread = jg.fluctuations(model, start, [200.0])
    >>> round(spread.variance("R").item() ** 0.5)
    28
    """

    def __init__(self, limit: Solution, noise: LinearNoise) -> None:
        self.limit = limit
        self.ts = limit.ts
        self.dates = limit.dates
        self._noise = noise
        self._rows = rows_for_reports(noise.problem)

    def _weights(self, name: str, weights: Array, argument: str) -> Fields:
        """The user's weights on one key, checked, with one for each cell."""
        keys = self.limit.layout.keys
        space = self.limit.layout.space
        checks.one_of("name", name, keys)
        if weights is not None and name in self.limit.overall:
            raise ValueError(
                f"{argument}: {name!r} is made of totals, so it has no field to weigh."
            )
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
        return {name: jnp.asarray(values.ravel(), float)}

    def variance(self, name: str, weights: Any = None) -> Array:
        """The variance of Σ weights × field, of shape `(times,)`; by default of the total.

        `weights` is an array of the space's shape, a `By`, or a function of the coordinates.
        """
        sums = [self._weights(name, weights, "weights")]
        return jnp.maximum(_at_each_time(self._noise, self._rows, sums), 0)

    def covariance(
        self, name: str, other: str, weights: Any = None, other_weights: Any = None
    ) -> Array:
        """The covariance of two weighted sums at equal times, of shape `(times,)`."""
        first = self._weights(name, weights, "weights")
        second = self._weights(other, other_weights, "other_weights")
        return _at_each_time(self._noise, self._rows, [first, second])

    def sample(self, key: Array, replicas: int) -> Solution:
        """Gaussian paths: a `Solution` whose arrays have a first axis of `replicas`."""
        model = self._noise.problem.system
        replicas = checks.whole("replicas", replicas)
        size = 16 * replicas * len(self.ts) * len(model.keys) * model.cells.size
        checks.fits_in_memory("The paths", size, "Draw fewer replicas at a time.")
        deviations = _deviations(self._noise, self._rows, key, replicas)
        fields = {
            name: mean + deviations[name].reshape(replicas, *mean.shape)
            for name, mean in self.limit.fields.items()
        }
        overall = {
            name: x + deviations[name].sum(axis=-1) for name, x in self.limit.overall.items()
        }
        return dataclasses.replace(self.limit, fields=fields, overall=overall, steps=None)

    def to_xarray(self) -> "xarray.Dataset":
        """The limit's, with the variance of each key's total as `"<key>_total_var"`."""
        keys = self.limit.layout.keys
        variances = {f"{key}_total_var": ("time", np.asarray(self.variance(key))) for key in keys}
        dataset = self.limit.to_xarray()
        if taken := sorted(variances.keys() & dataset.variables.keys()):
            raise ValueError(f"The model has a key {taken[0]!r}, a variance's name. Rename it.")
        return dataset.assign(variances)

    def plot(self, **options: Any) -> "Axes":
        """Draw the limit with its band; see `jaxgrid.plot.totals`."""
        from jaxgrid.plot import totals

        return totals(self.limit, fluctuations=self, **options)

    def __repr__(self) -> str:
        return f"Fluctuations(around {self.limit!r})"


def fluctuations(model: Runnable, start: Start, ts: Times, *, t0: Times = 0.0) -> Fluctuations:
    """The linear-noise limit, with the noise of events, of migration and of a random start.

    Parameters
    ----------
    model
        What to run.
    start
        Who is where at `t0`: a `Counts`, a `Densities` or a `Draws`.
    ts
        The times to report, increasing.
    t0
        The time or the date of the start.

    Returns
    -------
    Fluctuations
        The limit, with the variances and covariances around it.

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
    refuse_mixed_switches(problem)
    limit = solve(model, start, ts, t0=t0)
    return Fluctuations(limit, LinearNoise.of(problem))
