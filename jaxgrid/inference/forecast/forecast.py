"""`forecast`: on from the state given the data.

A replica takes a value of the parameters, and a particle that a filter at that value ended with.
It runs on as the model says, and is then reported as the noise says.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxgrid.core import checks
from jaxgrid.core.compiler import ONE_CORE
from jaxgrid.core.failures import SimulationError
from jaxgrid.core.progress import progress_bar
from jaxgrid.inference.coverage import Readings, steps_an_interval
from jaxgrid.inference.data import Data, has_a_delay
from jaxgrid.inference.filters.bootstrap import Filter, Particles
from jaxgrid.inference.filters.filtering import Filtered
from jaxgrid.inference.filters.passes import (
    CollapseWarning,
    FinalParticles,
    collapse_of,
    filtered_once,
)
from jaxgrid.inference.forecast.nowcast import nowcast_of
from jaxgrid.inference.forecast.result import Forecast
from jaxgrid.inference.inferred import USUAL_PARTICLES, Inferred, check_source
from jaxgrid.inference.joining import OwnRows
from jaxgrid.inference.observations import Part
from jaxgrid.inference.past import Past
from jaxgrid.inference.problem import InferenceProblem, with_switches_by_cell
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.inference.what_if import (
    check_same_cells,
    is_kept,
    restarting_walks,
    within_changed_parameters,
)
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.executor import Executor
from jaxgrid.run.particles import Failures
from jaxgrid.system.unknowns import Role

# Values of θ that are each filtered: as many as an estimated time on a CPU allows.
FEWEST_VALUES = 16
MOST_VALUES = 200
SECONDS = 8.0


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


def _given_the_data(
    source: Inferred,
    inference: InferenceProblem,
    replicas: int,
    particles: int,
    seed: int,
    executor: Executor,
    progress: bool | None,
) -> tuple[FinalParticles, np.ndarray, np.ndarray, float]:
    """For each replica a particle and which θ it has; those θ; and N."""
    setup = Filter.of(inference, particles)
    rng = np.random.default_rng(key_of(seed, 10))
    work = setup.particles * setup.sampler.seconds(setup.problem)
    thetas = source.thetas(
        min(int(np.clip(SECONDS / work, FEWEST_VALUES, MOST_VALUES)), replicas), rng
    )
    calls = [
        (setup, key_of(seed, 11, k), x, np.arange(setup.particles)) for k, x in enumerate(thetas)
    ]
    kept = {}
    sizes = []
    failures_by_pass = []
    each = -(-replicas // max(len(thetas) // 4, 1))
    with progress_bar(progress, total=len(calls), desc="forecast", unit=" filters") as bar:
        for k, (ends, failures, terms, ess, _) in enumerate(executor.map(filtered_once, calls)):
            if np.isfinite(terms).all():
                chosen = np.resize(rng.permutation(setup.particles), each)
                kept[k] = jax.tree.map(lambda x, chosen=chosen: x[chosen], ends)
            sizes.append(ess)
            failures_by_pass.append(failures)
            bar.update()
    said = collapse_of(inference, np.median(sizes, axis=0), setup.particles)
    if not kept:
        setup.raise_on(failures_by_pass[0])
        raise SimulationError(collapse_of(inference, sizes[0], setup.particles))
    if said:
        checks.warn(said, CollapseWarning)
    turn, which = np.divmod(np.arange(replicas), len(kept))
    ends = jax.tree.map(lambda *x: np.stack(x)[which, turn % each], *kept.values())
    return ends, which, thetas[list(kept)], float(setup.problem.initial.per_site)


class FutureRows(NamedTuple):
    """The rows of a forecast: the times that were asked for, and those that it needs between."""

    times: np.ndarray
    #: Which of the rows were asked for.
    asked: Int[np.ndarray, " asked"]
    #: For each part of the data, the rows at which it is reported.
    parts: dict[Part, OwnRows]
    #: Whether the times asked for lie whole intervals of the data apart.
    are_whole: bool

    @classmethod
    def of(cls, inference: InferenceProblem, past: Past, ts: np.ndarray) -> "FutureRows":
        """Events are reported for one interval at a time, since that is what the noise describes.

        Where the times are no intervals' ends, each span between two of them is one report.
        """
        data = inference.data
        cadence = past.cadence
        now = past.ts[-1]
        has_delay = any(map(has_a_delay, inference.noises.values()))
        are_whole = bool(cadence.whole_intervals(np.append(now, ts[:-1]), ts).all())
        if not (has_delay or any(data.counts_events)):
            are_whole = True
            readings = Readings.at_the_rows(ts)
        elif not (has_delay or are_whole):
            readings = Readings.at_the_rows(ts)
        else:
            fineness = max(steps_an_interval(x, cadence, ts[-1]) for x in inference.noises.values())
            size = 64.0 * fineness * cadence.intervals(now, ts[-1])
            checks.fits_in_memory("The forecast's intervals", size, "Look less far ahead.")
            readings = Readings.of(ts, now, cadence, fineness, np.ones(len(ts), bool), 0.0)

        asked = np.cumsum(readings.widths) - 1
        is_asked = np.isin(np.arange(len(readings.times)), asked)
        positions = np.cumsum(readings.lengths)
        until_asked = np.repeat(positions[asked], readings.widths) - positions
        parts = {}
        for part, own in zip(data.parts, data.own_rows):
            intervals = until_asked / own.interval
            ends_an_interval = are_whole & (abs(intervals - np.round(intervals)) < 1e-6)
            parts[part] = OwnRows(~(is_asked | ends_an_interval), own.interval)
        return cls(readings.times, asked, parts, are_whole)


def _gathered(values: np.ndarray, asked: np.ndarray, is_event: np.ndarray | bool) -> np.ndarray:
    """From intervals, on the second axis, to the times asked for. Events add up."""
    sums = np.add.reduceat(values, np.append(0, asked[:-1] + 1), axis=1)
    return np.where(is_event, sums, values[:, asked])


def _carried(
    before: Model, inference: InferenceProblem, model: Model, thetas: np.ndarray
) -> tuple[Unknowns, np.ndarray]:
    """The unknowns that go on into the future. Where `model` has another value, that one holds."""

    def goes_on(role: Role, name: str) -> bool:
        if role in (Role.NOISE, Role.INITIAL):
            return role is Role.NOISE
        return is_kept(name, before, model)

    old = inference.unknowns
    entries = tuple(entry for entry in old.entries if goes_on(entry.role, entry.target))
    index = np.array(
        [k for entry in entries for k in range(len(old.low))[old.slices[entry.name]]], int
    )
    scales = np.stack([old.low, old.high, old.unit])[:, index]
    columns = [thetas[:, index]]

    # These go on as they are, on a scale with no bounds and a unit of 1.
    within = within_changed_parameters(before, model, old.entries, old.values(thetas))
    for rows in within.values():
        columns.append(rows.reshape(len(rows), -1))
        own = np.repeat([[-np.inf], [np.inf], [1.0]], columns[-1].shape[1], axis=1)
        scales = np.hstack([scales, own])
    return Unknowns((*entries, *within), *scales), np.hstack(columns)


@on_its_devices
def forecast(
    source: Inferred,
    ts: Any,
    *,
    replicas: int = 1000,
    seed: int = 0,
    model: Model | None = None,
    particles: int | None = None,
    devices: Devices = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> Forecast:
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
        from that.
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
    Forecast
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
    checks.instance("model", model, Model | None, "a jg.Model")
    replicas = checks.whole("replicas", replicas)
    inference = source.last_leg.inference if isinstance(source, Filtered) else source.inference
    past = source.past if isinstance(source, Filtered) else inference.past
    ts = past.times_of(ts)
    now = float(source.ts[-1])
    model = model or source.model
    model = model.counted_from(source.model.epoch)
    if ts[0] <= now:
        raise ValueError(
            f"ts must lie after the last observation, at t = {now:g}, and begins at {ts[0]:g}."
        )
    check_same_cells(inference.model, model)
    for key in (*inference.model.compartments, *(part.key for part in inference.data.parts)):
        checks.one_of("model must keep the compartments and what is observed", key, model.keys)
    columns = inference.data.values.shape[1]
    rows = FutureRows.of(inference, past, ts)
    checks.fits_in_memory(
        "The forecast",
        64 * replicas * len(rows.times) * (columns + len(model.keys)),
        "Ask for fewer replicas.",
    )

    if isinstance(source, Filtered):
        start = source.final
        earlier = source.last_leg.ends.recent
        which = np.zeros(replicas, int)
        thetas = np.zeros((1, 0))
    else:
        particles = particles or source.particles or USUAL_PARTICLES
        ends, which, thetas, per_site = _given_the_data(
            source, inference, replicas, particles, seed, Executor.of(devices, client), progress
        )
        start = ends.as_start(inference, per_site)
        earlier = ends.recent
    start = restarting_walks(start, source.model, model)
    unknowns, thetas = _carried(source.model, inference, model, thetas)
    if inference.blocks is not None:
        model = with_switches_by_cell(model)
    unseen = np.full((len(rows.times), columns), np.nan)
    before = inference.data.last_cohorts
    data = Data.at(
        model, rows.times, now, unseen, rows.parts, inference.noises, past.cadence, before
    )
    future = inference._replace(
        model=model, start=start, data=data, ts=data.steps, t0=now, unknowns=unknowns, blocks=None
    )
    setup = Filter.of(future, replicas, earlier)
    call = setup, key_of(seed, 12), thetas[which] if thetas.size else np.zeros(0)
    ((failures, true, totals),) = Executor.of(devices, client).map(_ahead, [call])
    setup.raise_on(failures)

    true = true.swapaxes(0, 1).astype(float)
    reports = np.zeros(true.shape)
    rng = np.random.default_rng(key_of(seed, 13))
    which = which * any(entry.role is Role.NOISE for entry in unknowns.entries)
    unfinished = inference.data.unfinished_rows
    finished = np.zeros((replicas, len(unfinished), columns))
    for k in np.unique(which):
        chosen = np.flatnonzero(which == k)
        recent = jax.tree.map(lambda x, chosen=chosen: x[chosen % len(x)].astype(float), earlier)
        noises = unknowns.noises(thetas[k], inference.noises)
        reports[chosen] = data.reported(noises, true[chosen], rng, recent)
        if len(unfinished):
            finished[chosen] = nowcast_of(inference.data, noises, recent, rng)
    nowcast = inference.ts[unfinished], finished
    reports *= np.concatenate([part.space.inside.ravel() for part in data.parts])
    totals = {
        key: _gathered(totals[key].T, rows.asked, key in model.system.event_keys)
        for key in model.keys
    }
    gathered = _gathered(reports, rows.asked, data.is_event)
    latest = reports[:, rows.asked] if rows.are_whole else None
    return Forecast(model, data, past, ts, gathered, totals, latest, nowcast)
