"""`forecast`: on from the state given the data.

A replica takes a value of the parameters, and a particle that a filter at that value ended with.
It runs on as the model says, and is then reported as the noise says. Through the limit, a replica's
parameters alone decide its state.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.compiler import ONE_CORE
from jaxgrid.inference.data import Data
from jaxgrid.inference.delays import Recent
from jaxgrid.inference.filters.bootstrap import Filter, Particles
from jaxgrid.inference.filters.filtering import Filtered
from jaxgrid.inference.forecast.nowcast import nowcast_of
from jaxgrid.inference.forecast.present import (
    Present,
    by_filters,
    by_the_limit,
    check_for_the_limit,
    of_a_filter,
)
from jaxgrid.inference.forecast.result import Forecast
from jaxgrid.inference.forecast.rows import FutureRows, gathered
from jaxgrid.inference.forecast.unknowns import carried, walking_on
from jaxgrid.inference.inferred import USUAL_PARTICLES, Inferred, check_source
from jaxgrid.inference.noise.layout import reading
from jaxgrid.inference.past import Past
from jaxgrid.inference.problem import InferenceProblem, with_switches_by_cell
from jaxgrid.inference.replicates import LIMIT, reports_at, through_the_limit
from jaxgrid.inference.what_if import (
    check_same_cells,
    restarting_walks,
)
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.executor import Executor
from jaxgrid.run.particles import Failures


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def _ahead(setup: Filter, key: Array, theta: Array) -> tuple:
    """Any trouble, and at each time each replica's true counts and totals."""

    def advance(carry: tuple[Particles, Failures], row: Array) -> tuple:
        particles, failures = carry
        particles = setup.moved(particles, row)
        newest_cohort = particles.recent.true[:, -1]
        return (particles, failures.noting(particles.state)), (
            newest_cohort,
            setup.totals_at(particles, row),
        )

    first = setup.first_particles((key[0], key[1]), theta), Failures.none(setup.problem)
    seen: tuple[Any, ...]
    (_, failures), seen = lax.scan(advance, first, jnp.arange(len(setup.data.times)))
    return failures, *seen


def _checked(model: Model, source: Inferred, inference: InferenceProblem) -> Model:
    """A scenario on the source's clock. It must have all that the source has."""
    checks.instance("model", model, Model, "a jg.Model, or a mapping of them by name")
    model = model.counted_from(source.model.epoch)
    check_same_cells(inference.model, model)
    for key in (*inference.model.compartments, *(part.key for part in inference.data.parts)):
        checks.one_of("model must keep the compartments and what is observed", key, model.keys)
    return model


def _check_for_the_limit(source: Inferred, scenarios: Iterable[Model]) -> None:
    """Refuse what `method="limit"` cannot serve."""
    if isinstance(source, Filtered):
        raise ValueError(
            'method="limit" needs a Fit or a Posterior. A filter has the state already.'
        )
    for model in (source.model, *scenarios):
        check_for_the_limit(model)
        if not set(source.model.system.compartments) <= set(model.system.compartments):
            raise ValueError('With method="limit", model must keep the stages of each stay.')


class CommonGround(NamedTuple):
    """What all the scenarios of a forecast share."""

    source: Inferred
    inference: InferenceProblem
    past: Past
    ts: np.ndarray
    rows: FutureRows
    present: Present
    seed: int
    executor: Executor

    def _future(self, model: Model) -> tuple[InferenceProblem, np.ndarray]:
        """The run from the last observation on, and each replica's θ for it."""
        inference = self.inference
        present = self.present
        now = float(self.source.ts[-1])
        unknowns, thetas = carried(self.source.model, inference, model, present.thetas)
        start = restarting_walks(present.start, self.source.model, model)
        future = inference._replace(
            model=model, start=start, t0=now, unknowns=unknowns, blocks=None, levels=()
        )
        fitted = present.thetas[present.which]
        until = float(self.ts[-1])
        future, thetas = walking_on(
            inference, fitted, future, thetas[present.which], until, self.seed
        )

        model = future.model
        noises = {key: reading(model, noise) for key, noise in future.noises.items()}
        if inference.blocks is not None:
            model = with_switches_by_cell(model)
        times, _, parts, _ = self.rows
        unseen = np.full((len(times), inference.data.values.shape[1]), np.nan)
        before = inference.data.last_cohorts
        data = Data.at(model, times, now, unseen, parts, noises, self.past.cadence, before)
        return future._replace(model=model, noises=noises, data=data, ts=data.steps), thetas

    def _run(
        self, future: InferenceProblem, thetas: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each replica's true counts in each row, and its totals."""
        counts = self.present.unrounded
        if counts is not None:
            nobody = np.zeros_like(next(iter(counts.values())))
            firsts = [counts.get(name, nobody) for name in future.model.system.compartments]
            paths = through_the_limit(future, thetas, self.executor, np.stack(firsts, axis=1))
            return paths.true, paths.totals
        setup = Filter.of(future, len(thetas), self.present.earlier)
        call = setup, key_of(self.seed, 12), thetas if thetas.size else np.zeros(0)
        ((failures, true, totals),) = self.executor.map(_ahead, [call])
        setup.raise_on(failures)
        return true.swapaxes(0, 1).astype(float), {key: own.T for key, own in totals.items()}

    def _recent(self, replicas: np.ndarray) -> Recent:
        """The latest cohorts of some replicas."""
        return jax.tree.map(lambda x: x[replicas % len(x)].astype(float), self.present.earlier)

    def _nowcast(self) -> tuple[np.ndarray, np.ndarray]:
        """The times of the unfinished rows, and what each replica makes of them."""
        inference = self.inference
        _, _, thetas, which, _ = self.present
        unfinished = inference.data.unfinished_rows
        finished = np.zeros((len(which), len(unfinished), inference.data.values.shape[1]))
        if len(unfinished):
            rng = np.random.default_rng(key_of(self.seed, 15))
            if not inference.unknowns.read_by(inference.noises):
                which = np.zeros_like(which)  # all replicas have the same noise
            for k in np.unique(which):
                chosen = np.flatnonzero(which == k)
                noises = inference.unknowns.noises(thetas[k], inference.noises)
                finished[chosen] = nowcast_of(inference.data, noises, self._recent(chosen), rng)
        return inference.ts[unfinished], finished

    def under(self, model: Model) -> Forecast:
        """The forecast of one scenario."""
        future, thetas = self._future(model)
        true, totals = self._run(future, thetas)
        data = future.data
        rng = np.random.default_rng(key_of(self.seed, 13))
        earlier = self._recent(np.arange(len(thetas)))
        reports = reports_at(data, future.noises, future.unknowns, thetas, true, rng, earlier)
        reports *= np.concatenate([part.space.inside.ravel() for part in data.parts])

        asked = self.rows.asked
        event_keys = model.system.event_keys
        totals = {key: gathered(totals[key], asked, key in event_keys) for key in model.keys}
        latest = reports[:, asked] if self.rows.are_whole else None
        reports = gathered(reports, asked, data.is_event)
        nowcast = self._nowcast()
        return Forecast(future.model, data, self.past, self.ts, reports, totals, latest, nowcast)


@on_its_devices
def forecast(
    source: Inferred,
    ts: Any,
    *,
    replicas: int = 1000,
    seed: int = 0,
    model: Model | Mapping[str, Model] | None = None,
    method: str | None = None,
    particles: int | None = None,
    devices: Devices = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> Any:
    """The next reports, with the uncertainty of the state, parameters, future and reporting.

    Parameters
    ----------
    source
        A `Filtered`, a `Fit` or a `Posterior`. Its method and noise are kept. A `Filtered` has no
        uncertainty in its parameters.
    ts
        Times after the last observation, or dates where the data have them. A transition's count
        covers the time since the one before.
    replicas
        How many possible futures.
    seed
        A whole number that decides every random number.
    model
        What if this model held from the last observation on? Each fitted number that it leaves
        as in `source.model` keeps its uncertainty. A `RandomWalk` with another start goes on
        from that. A mapping of models gives a forecast for each, from the same draws of the
        parameters and of the present state.
    method
        By default filters find the state, and the stochastic model runs on. `"limit"` solves the
        deterministic limit at each draw of the parameters instead. It is far quicker, and suits
        large counts that the fit follows closely, since it leaves out the epidemic's own chance.
    particles
        For a `Fit` or a `Posterior`, in the filters that find the state. By default its own, or
        1,000.
    devices
        Where to run, as in `simulate`.
    client
        A Dask cluster to run on, as in `simulate`.
    progress
        Whether to show a progress bar. By default only in a terminal or a notebook.

    Returns
    -------
    Forecast, or a dict of them
        Paths of the reports and of the true counts.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> filtered = jg.particle_filter(model, start, data, noise=jg.noise.Poisson())
    >>> ahead = jg.forecast(filtered, [20, 24], replicas=200)
    >>> ahead.quantiles("I", [0.05, 0.95]).shape
    (2, 2)
    """
    check_source("source", source)
    if method is not None:
        checks.one_of("method, unless it is left out", method, [LIMIT])
    replicas = checks.whole("replicas", replicas)
    inference = source.last_leg.inference if isinstance(source, Filtered) else source.inference
    past = source.past if isinstance(source, Filtered) else inference.past
    ts = past.times_of(ts)
    now = float(source.ts[-1])
    if ts[0] <= now:
        raise ValueError(
            f"ts must lie after the last observation, at t = {now:g}, and begins at {ts[0]:g}."
        )
    model = source.model if model is None else model
    given = model if isinstance(model, Mapping) else {"": model}
    if not given:
        raise ValueError("model must hold at least one scenario.")
    scenarios = {name: _checked(own, source, inference) for name, own in given.items()}
    rows = FutureRows.of(inference, past, ts)
    columns = inference.data.values.shape[1]
    numbers_a_row = sum(columns + len(own.keys) for own in scenarios.values())
    size = 64 * replicas * len(rows.times) * numbers_a_row
    checks.fits_in_memory("The forecast", size, "Ask for fewer replicas.")

    executor = Executor.of(devices, client)
    if method == LIMIT:
        _check_for_the_limit(source, scenarios.values())
        present = by_the_limit(source, inference, replicas, seed, executor)
    elif isinstance(source, Filtered):
        present = of_a_filter(source, replicas)
    else:
        particles = particles or source.particles or USUAL_PARTICLES
        present = by_filters(source, inference, replicas, particles, seed, executor, progress)
    shared = CommonGround(source, inference, past, ts, rows, present, seed, executor)
    forecasts = {name: shared.under(own) for name, own in scenarios.items()}
    return forecasts if isinstance(model, Mapping) else forecasts[""]
