"""Quantile residuals of the one-step-ahead predictions (Dunn and Smyth, 1996).

Before a report is weighed, the particles give its law, given all the reports before it. The chance
of a smaller report under that law is uniform if the model is right, once a whole count is placed at
random within its own share. The residual is the normal quantile of that chance.
"""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import scipy.special
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.compiler import ONE_CORE
from jaxgrid.inference.filters.bootstrap import Filter, Particles
from jaxgrid.inference.filters.passes import first_of
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.patterns import patterns_in
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.random.streams import key_of
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.executor import Executor
from jaxgrid.run.particles import Failures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The law of a report is taken from at most this many particles, evenly spaced.
MOST_PARTICLES = 2000
#: Past this, double precision cannot tell a chance from 1.
LARGEST = 8.0


class Residuals(pandas.DataFrame):
    """A table with a row for each report."""

    @property
    def _constructor(self) -> type["Residuals"]:
        return Residuals

    def by_time(self) -> dict[str, pandas.DataFrame]:
        """For each key, a row for each time. Its places' residuals are pooled into one."""
        pooled = {}
        for key, own in pandas.DataFrame(self).groupby("key", sort=False):
            grouped = own.groupby("time")
            table = grouped[["date"] if "date" in own else []].first()
            table["residual"] = grouped["residual"].sum() / np.sqrt(grouped.size())
            pooled[key] = table
        return pooled

    @property
    def misfits(self) -> list[str]:
        """For each key, a sentence on any run or weekly pattern that chance does not explain."""
        found = []
        for key, own in self.by_time().items():
            dates = own["date"].to_numpy("datetime64[D]") if "date" in own else None
            found += patterns_in(key, own["residual"].to_numpy(), own.index.to_numpy(), dates)
        return found

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw each key's residuals over time; see `jaxgrid.plot.residuals`."""
        from jaxgrid.plot import residuals

        return residuals(self, **options)


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def _predictions(
    setup: Filter, key: Array, draws: Array
) -> tuple[Failures, Float[Array, "times 2 particles columns"]]:
    """Before each report, how many fall due in some particles, and how many could."""

    def watch(k: Array, before: Particles, _: Array, __: Particles) -> Array:
        few = jax.tree.map(lambda x: x[:: -(-setup.particles // MOST_PARTICLES)], before.recent)
        found = []
        for stream in setup.data.streams:
            noise = setup.data.noise_at(setup.noises, stream, k)
            shares = setup.data.shares_due(stream, k)
            recent = few.of_columns(stream.columns)
            due, pool = recent.due(shares)
            if noise.keeps_waiting:  # one binomial, with the mean and variance of the cohorts' sum
                hazards = recent.hazards(noise.reporting * shares)
                mean = (recent.waiting * hazards).sum(axis=1)
                due = mean / jnp.maximum(noise.reporting, 1e-30)
                pool = mean**2 / jnp.maximum((recent.waiting * hazards**2).sum(axis=1), 1e-30)
            found.append(jnp.stack([due, pool]))
        return jnp.concatenate(found, axis=-1)

    _, failures, _, _, predicted = setup.sweep(*first_of(setup, key, jnp.zeros(0), draws), watch)
    return failures, predicted


def _quantile_residuals(
    noise: Noise, y: np.ndarray, due: np.ndarray, pool: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The particles are on the first axis of `due` and `pool`."""
    below, up_to = noise.chances_around(y, due, pool)
    chance = up_to - rng.random(y.shape) * (up_to - below)
    return np.clip(scipy.special.ndtri(np.clip(chance, 0, 1)), -LARGEST, LARGEST)


@on_its_devices
def residuals_of(inference: InferenceProblem, particles: int, seed: int) -> Residuals:
    """Of a subject with nothing left to fit; see `Inferred.residuals`."""
    setup = Filter.of(inference, particles)
    data = inference.data
    size = 64 * min(setup.particles, MOST_PARTICLES) * data.values.size
    checks.fits_in_memory("The particles' predictions", size, "Use fewer particles.")
    rng = np.random.default_rng(key_of(seed, 22))
    call = setup, key_of(seed, 23), rng.integers(2**31, size=setup.particles)
    ((failures, predicted),) = Executor.of().map(_predictions, [call])
    setup.raise_on(failures)

    due, pool = np.moveaxis(predicted.astype(float), 0, 2)
    observed = np.asarray(data.values, float)
    expected, residuals = np.zeros((2, *observed.shape))
    for stream in data.streams:
        noise = jax.device_get(data.noise_throughout(inference.noises, stream))
        own = stream.columns
        expected[:, own] = noise.mean(due[..., own]).mean(axis=0)
        y = np.nan_to_num(observed[:, own])
        residuals[:, own] = _quantile_residuals(noise, y, due[..., own], pool[..., own], rng)

    rows, columns = np.nonzero(~np.isnan(observed))
    widths = [part.space.size for part in data.parts]
    keys = np.repeat([part.key for part in data.parts], widths)
    places = np.concatenate([part.column_names for part in data.parts])
    table = {"time": inference.ts[rows]}
    if inference.dates is not None:
        table["date"] = inference.dates[rows]
    table |= {"key": keys[columns], "place": places[columns]}
    numbers = {"observed": observed, "expected": expected, "residual": residuals}
    result = Residuals(table | {name: values[rows, columns] for name, values in numbers.items()})
    result.attrs["labels"] = dict(inference.model.captions.labels)
    return result
