"""`particle_filter`: the likelihood of the stochastic model, and its state given the data."""

import functools
import os
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.core.progress import progress_bar
from jaxgrid.engines.kernels.support import falls_back_on_xla
from jaxgrid.engines.methods import Method, TauLeap
from jaxgrid.inference.data import Data, Noises, as_given
from jaxgrid.inference.delays import Recent
from jaxgrid.inference.filters.bootstrap import Filter
from jaxgrid.inference.filters.passes import (
    LEVELS,
    CollapseWarning,
    FinalParticles,
    Leg,
    collapse_of,
    filtered_once,
    log_mean,
    quantiles_of_r,
    quantiles_of_totals,
)
from jaxgrid.inference.filters.reproduction import (
    checked_levels,
    part_for,
    shaped,
    warn_of_long_steps,
)
from jaxgrid.inference.filters.updating import as_observations, with_news
from jaxgrid.inference.inferred import Inferred
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.past import Past
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.executor import Executor
from jaxgrid.system.restarts import memory_in
from jaxgrid.system.starts import Draws, Start

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


def _interpolated(levels: np.ndarray, grids: np.ndarray) -> np.ndarray:
    """From quantiles of shape `(times, LEVELS, ...)` to those of shape `(levels, times, ...)`."""
    above = np.clip(np.searchsorted(LEVELS, levels), 1, len(LEVELS) - 1)
    weight = (levels - LEVELS[above - 1]) / (LEVELS[above] - LEVELS[above - 1])
    by_level = np.moveaxis(grids, 1, -1).astype(float)
    low = by_level[..., above - 1]
    high = by_level[..., above]
    with np.errstate(invalid="ignore"):  # R is infinite where nobody recovers
        values = np.where(low == high, low, low + weight * (high - low))
    return np.moveaxis(values, -1, 0) if np.ndim(levels) else values


def _final_of(leg: Leg) -> Draws:
    """The particles that a leg ended with, as the start of the next."""
    return leg.ends.as_start(leg.inference, leg.setup.problem.initial.per_site)


def _with_data(
    inference: InferenceProblem, data: Observations, earlier: np.ndarray | None = None
) -> InferenceProblem:
    """With other data. `earlier` is as in `Data.of`."""
    noise = as_given(inference.noises)
    laid, noises, ts = Data.of(inference.model, data, noise, inference.t0, earlier)
    return inference._replace(observations=data, data=laid, noises=noises, ts=ts)


def _going_on(
    first: InferenceProblem, legs: Sequence[Leg], data: Observations, particles: int
) -> tuple[Filter, InferenceProblem]:
    """A filter of the data that follow some legs, or with none of those that follow the start."""
    if not legs:
        inference = _with_data(first, data)
        return Filter.of(inference, particles), inference
    last = legs[-1]
    inference = first._replace(start=_final_of(last), t0=float(last.inference.ts[-1]))
    inference = _with_data(inference, data, last.inference.data.last_cohorts)
    return Filter.of(inference, particles, last.ends.recent), inference


class Filtered(Inferred):
    """The stochastic model, given the data up to each time.

    Attributes
    ----------
    log_likelihood, standard_error
        The logarithm of the repeats' mean likelihood, and its Monte Carlo error: NaN for one
        repeat.
    log_likelihoods
        Each repeat's.
    by_time, ess
        Each observation's log-likelihood given those before it, and the effective number of
        particles there, of shape `(times, blocks)`. Both are means over the repeats.
    mean
        For each key, of shape `(times, *space.shape)`. A transition's counts its events since the
        time before, as the data do. An output made of totals has shape `(times,)`.
    final
        The particles at the last time, as `Draws`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> filtered = jg.particle_filter(model, start, data, noise=jg.noise.Poisson())
    >>> round(filtered.mean["I"][-1].item(), -2)
    200.0
    """

    def __init__(self, legs: list[Leg], ends: FinalParticles, seed: int, tasks: Executor) -> None:
        self._ends = ends
        self._legs = legs
        self._seed = seed
        self._executor = tasks
        self._inference = legs[-1].inference
        self._reproduction = dict[str | None, np.ndarray]()
        self.particles = legs[-1].setup.particles
        self.theta = np.zeros(0)
        self.model = self._inference.model
        self.noise = as_given(self._inference.noises)
        self.ts = np.concatenate([leg.inference.ts for leg in legs])
        dates: list[Any] = [leg.inference.dates for leg in legs]
        has_dates = all(of_leg is not None for of_leg in dates)
        self.dates = np.concatenate(dates) if has_dates else None
        by_time = np.concatenate([leg.by_time for leg in legs], axis=1)
        self.log_likelihoods = by_time.sum(axis=(1, 2))
        self.by_time = by_time.mean(axis=0)
        self.log_likelihood, self.standard_error = log_mean(self.log_likelihoods)
        self.ess = np.concatenate([leg.ess for leg in legs])
        self.mean = {
            key: np.concatenate([leg.mean[key] for leg in legs]) for key in self.model.keys
        }
        for key in self.model.system.keys_without_field:
            self.mean[key] = self.mean[key].reshape(len(self.ts), -1).sum(axis=1)

    @functools.cached_property
    def final(self) -> Draws:
        return self._ends.as_start(self._inference, self.last_leg.setup.problem.initial.per_site)

    @property
    def last_leg(self) -> Leg:
        """The latest call's stretch of the data, with the particles that it ended with."""
        return self._legs[-1]

    @functools.cached_property
    def inference(self) -> InferenceProblem:
        first = self._legs[0].inference
        if len(self._legs) == 1:
            return first
        past = self.past
        unit = self._inference.observations.unit
        whole = as_observations(
            first.data, past.ts, past.dates, past.values, unit, past.cadence.interval
        )
        with warnings.catch_warnings(action="ignore"):  # they were given when the data came in
            return _with_data(first, whole)

    def thetas(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.zeros((count, 0))

    @property
    def past(self) -> Past:
        """The data that it has seen."""
        inference = self._inference
        values = np.concatenate([leg.inference.data.values for leg in self._legs])
        cadence = inference.observations.cadence(self._legs[0].inference.t0)
        return Past(self.ts, self.dates, values, cadence)

    def _filtered_again(self, quantiles: Callable[..., Any], *arguments: Any) -> PyTree:
        """What a pass gives at each time, averaged over the repeats."""
        by_leg = []
        for leg in self._legs:
            calls = [(leg.setup, key, draws, *arguments) for key, draws in leg.repeats]
            repeats = self._executor.map(quantiles, calls)
            by_leg.append(jax.tree.map(lambda *grids: np.mean(grids, axis=0), *repeats))
        return jax.tree.map(lambda *grids: np.concatenate(grids), *by_leg)

    @functools.cached_property
    def _totals(self) -> dict[str, np.ndarray]:
        """For each key, the quantiles of its total at every time and at all the `LEVELS`."""
        return self._filtered_again(quantiles_of_totals)

    def quantiles(self, key: str, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Of a key's total, of shape `(levels, times)`. One more pass serves all keys."""
        checks.one_of("key", key, self.model.keys)
        return _interpolated(checked_levels(levels), self._totals[key])

    def reproduction_number(
        self, levels: Sequence[float] = (0.05, 0.5, 0.95), by: str | None = None
    ) -> np.ndarray:
        """Quantiles of the effective reproduction number, of shape `(levels, times, ...)`.

        With a reporting delay, the data up to a time say little of its last few intervals.

        Parameters
        ----------
        levels
            Of the quantiles.
        by
            By default it is R0 at each particle's own counts and rates: the spectral radius, which
            is above 1 if the epidemic can grow anywhere. `"total"` gives the cases that one new
            infection causes, averaged over where infections now arise. `"site"`, or an axis of
            groups, gives that for each, on the last axes.
        """
        wanted = checked_levels(levels)
        part = part_for(self.model, by)
        warn_of_long_steps(self.inference)
        if by not in self._reproduction:
            self._reproduction[by] = self._filtered_again(quantiles_of_r, part)
        return shaped(_interpolated(wanted, self._reproduction[by]), self.ts, part)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file. `jg.load` opens it, and `update` then goes on as this one would."""
        from jaxgrid.io.saving import save

        legs = [
            {name: getattr(leg, name) for name in ("repeats", "by_time", "ess", "mean", "ends")}
            for leg in self._legs
        ]
        kept = {"legs": legs, "particles": self.particles, "seed": self._seed}
        save(path, "Filtered", self.inference, kept)

    @classmethod
    def restored(cls, inference: InferenceProblem, kept: dict[str, Any]) -> "Filtered":
        """From what `save` kept."""
        legs = list[Leg]()
        whole = inference.observations
        for own in kept["legs"]:
            data = whole.after(legs[-1].inference.ts[-1]) if legs else whole
            data = data.until(data.ts[len(own["ess"]) - 1])
            setup, part = _going_on(inference, legs, data, kept["particles"])
            counts, latent, recent = own.pop("ends")
            latent |= memory_in(part.model.compile(), latent, part.ts[-1])
            legs.append(
                Leg(part, setup, **own, ends=FinalParticles(counts, latent, Recent(*recent)))
            )
        return cls(legs, legs[-1].ends, kept["seed"], Executor.of())

    @falls_back_on_xla
    def update(self, data: Observations) -> "Filtered":
        """Carry on through the observations after the last time, without starting over.

        Parameters
        ----------
        data
            The new rows alone, or the whole table as it now stands. Where it revises an earlier
            count, the filter goes back to where that count first came in. A NaN revises nothing.
            Joined keys whose intervals differ need the whole table, which is filtered anew.

        Returns
        -------
        Filtered
            Of all the data. This one stays as it is.
        """
        checks.instance("data", data, Observations, "a jg.Observations")
        legs = self._legs
        index, news = with_news([leg.inference for leg in legs], self.past, data)
        setup, inference = _going_on(
            legs[0].inference, legs[:index], news, legs[-1].setup.particles
        )
        repeats = len(legs[-1].repeats)
        return filtered(inference, setup, self._seed, repeats, self._executor, False, legs[:index])

    def to_xarray(self) -> "xarray.Dataset":
        """The means as `"<key>_mean"`, with `"log_likelihood"` and `"ess"` by time and block."""
        import xarray

        space = self.model.cells
        dims = "time", *space.dims
        variables = {f"{key}_mean": (dims[: x.ndim], x) for key, x in self.mean.items()}
        variables |= {
            "log_likelihood": (("time", "block"), self.by_time),
            "ess": (("time", "block"), self.ess),
        }
        dates = {} if self.dates is None else {"date": ("time", self.dates)}
        return xarray.Dataset(variables, {"time": self.ts, **space.labels, **dates})

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw the data, the filter's mean and its health; see `jaxgrid.plot.filtered`."""
        from jaxgrid.plot import filtered

        return filtered(self, **options)

    def __repr__(self) -> str:
        error = f" ± {self.standard_error:.2g}" if len(self.log_likelihoods) > 1 else ""
        return (
            f"Filtered(log-likelihood {self.log_likelihood:.2f}{error}; {len(self.ts):,} times, "
            f"{self._legs[-1].setup.particles:,} particles, at least {self.ess.min():,.0f} "
            "effective)"
        )


def filtered(
    inference: InferenceProblem,
    setup: Filter,
    seed: int,
    repeats: int,
    executor: Executor,
    progress: bool | None,
    before: Sequence[Leg] = (),
) -> Filtered:
    """Run some repeats of a filter over one leg of the data, after the legs `before` it."""
    own = []
    for repeat in range(repeats):
        key = key_of(seed, 0, len(before), repeat)
        if before:
            # The repeats' final particles were dealt out in turn, so any few are a fair sample.
            draws = np.arange(setup.particles) * repeats + repeat
        else:
            count = len(inference.start) if isinstance(inference.start, Draws) else 1
            shuffled = np.random.default_rng(key).permutation(max(count, setup.particles))
            draws = shuffled[: setup.particles]
        own.append((key, draws))

    results = []
    rng = np.random.default_rng(key_of(seed, 1, len(before)))
    with progress_bar(progress, total=repeats, desc="particle_filter", unit=" repeats") as bar:
        for ends, failures, *rest in executor.map(
            filtered_once, [(setup, key, np.zeros(0), draws) for key, draws in own]
        ):
            setup.raise_on(failures)
            results.append((ends.shuffled(rng), *rest))
            bar.update()
    ends, by_time, ess, means = jax.tree.map(lambda *x: np.stack(x), *results)
    shape = len(inference.ts), *inference.model.cells.shape
    mean = {key: values.mean(axis=0, dtype=float).reshape(shape) for key, values in means.items()}
    if said := collapse_of(inference, ess.mean(axis=0), setup.particles):
        checks.warn(said, CollapseWarning)
    dealt = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]), ends)
    sizes = ess.mean(axis=0, dtype=float)
    leg = Leg(inference, setup, own, by_time.astype(float), sizes, mean, dealt)
    return Filtered([*before, leg], dealt, seed, executor)


@on_its_devices
def particle_filter(
    model: Model,
    start: Start,
    data: Observations,
    *,
    noise: Noises,
    particles: int = 1000,
    seed: int = 0,
    method: Method = TauLeap(),
    blocks: str | ArrayLike | Sequence[int] | None = None,
    repeats: int = 1,
    devices: Devices = None,
    client: Client | None = None,
    progress: bool | None = None,
    t0: Times = 0.0,
) -> Filtered:
    """The likelihood of the stochastic model, and its state given the data.

    Parameters
    ----------
    model
        What to run.
    start
        Who is where at `t0`: a `Counts`, a `Densities` or a `Draws`.
    data
        The `Observations`.
    noise
        An observation model from `jaxgrid.noise`, or a mapping with one for each key of the data.
    particles
        How many copies of the epidemic it follows. More make the likelihood less noisy.
    seed
        A whole number that decides every random number.
    method
        The sampler: `TauLeap`, `Exact` or `Euler`.
    blocks
        None is the plain filter, whose likelihood is unbiased. `"sites"`, or an integer array of
        the space's shape, resamples each block apart, which many sites need.
    repeats
        Independent passes, which give the standard error. They spread over `devices` or `client`,
        which are as in `simulate`.
    devices
        Where to run, as in `simulate`.
    client
        A Dask cluster to run on, as in `simulate`.
    progress
        Whether to show a progress bar. By default only in a terminal or a notebook.
    t0
        The time or the date of the start.

    Returns
    -------
    Filtered
        The likelihood, and the state at each observation given the data so far.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.0, alpha=np.log(2))
    >>> seen = jg.Observations([1.0], {"I": [1]})
    >>> halved = particle_filter(
    ...     model, jg.Counts({"I": 2}), seen, noise=jg.noise.Binomial(1.0), particles=4000
    ... )
    >>> round(float(np.exp(halved.log_likelihood)), 1)
    0.5
    """
    inference, _ = InferenceProblem.of(model, start, data, noise, t0, method, blocks)
    setup = Filter.of(inference, particles)
    repeats = checks.whole("repeats", repeats)
    return filtered(inference, setup, seed, repeats, Executor.of(devices, client), progress)
