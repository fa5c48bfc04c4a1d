"""`smooth`: whole histories, given all the data.

A particle's line of ancestors is one history. But the lines of one filter merge as they go back, so
that a long series begins with a single one. Backward sampling would part them, and needs the chance
of a transition, which a simulator does not have. So many filters are run apart, each at a value of
the parameters of its own, and a few lines are taken from each. The beginning then has at least as
many distinct histories as there were filters. Each history is a run of the model, so it conserves
people; its law has a bias that falls as 1 / particles.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxgrid.core import checks
from jaxgrid.core.compiler import ONE_CORE
from jaxgrid.core.dates import in_days
from jaxgrid.core.failures import SimulationError
from jaxgrid.core.names import MARK
from jaxgrid.core.progress import progress_bar
from jaxgrid.engines.state import fields_of
from jaxgrid.inference.filters.bootstrap import Filter, Particles
from jaxgrid.inference.filters.filtering import Filtered
from jaxgrid.inference.filters.passes import CollapseWarning, collapse_of, first_of
from jaxgrid.inference.filters.reproduction import (
    checked_levels,
    numbers_of,
    part_for,
    shaped,
    warn_of_long_steps,
)
from jaxgrid.inference.inferred import USUAL_PARTICLES, Inferred, check_source
from jaxgrid.inference.observations import Part
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.ensemble import Ensemble, Origin
from jaxgrid.run.executor import Executor
from jaxgrid.run.particles import Failures
from jaxgrid.run.results.outcomes import plain_numbers
from jaxgrid.system.reports import piece_ending_at, reported

#: As many filters are run as take about this long on one core, and at least this many.
SECONDS = 20.0
FEWEST_FILTERS = 32
#: A `Filtered` that has particles to spare is smoothed with as many as keep so many effective.
ENOUGH_EFFECTIVE = 100
FEWEST_PARTICLES = 500

#: What a replica holds, by name.
Rows = dict[str, Float[Array, "paths times ..."]]


def _traced_back(
    setup: Filter, rows: Rows, parents: Int[Array, "times particles blocks"], last: Array
) -> tuple[Rows, Int[Array, "times paths blocks"]]:
    """The rows of some last particles' ancestors at each time, and which particles those are."""

    def step_back(own: Array, parents: Array) -> tuple[Array, Array]:
        return jnp.take_along_axis(parents, own, axis=0), own

    at_the_end = jnp.tile(last[:, None].astype(parents.dtype), setup.blocks)
    _, lines = lax.scan(step_back, at_the_end, parents, reverse=True)

    def along_the_lines(values: Array) -> Array:
        if setup.blocks == 1:
            return values[np.arange(len(lines)), lines[..., 0].T]
        by_cell = lines[..., setup.blocks_of(values.shape[-1])]
        index = by_cell.reshape(*lines.shape[:2], *[1] * (values.ndim - 3), -1)
        return jnp.take_along_axis(values, index, axis=1).swapaxes(0, 1)

    return jax.tree.map(along_the_lines, rows), lines


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def _histories(
    setup: Filter, key: Array, theta: Array, draws: Array, last: Array
) -> tuple[Rows, Array, Failures, Bool[Array, ""], Array]:
    """One filter's histories and their lines; any trouble; if it got through; and its health."""
    words, particles = first_of(setup, key, theta, draws)
    particles = particles._replace(parents=jnp.zeros((setup.particles, setup.blocks), jnp.int32))

    def watch(k: Array, _: Particles, __: Array, after: Particles) -> tuple[Rows, Array | None]:
        return jax.vmap(functools.partial(fields_of, setup.problem))(after.state), after.parents

    _, failures, terms, ess, (rows, parents) = setup.sweep(words, particles, watch)
    rows, lines = _traced_back(setup, rows, parents, last)
    rows |= {name: jnp.cumsum(rows[name], axis=1) for name in particles.state.tallies}
    return rows, lines, failures, jnp.isfinite(terms).all(), ess


@functools.partial(jax.jit, static_argnums=3, compiler_options=ONE_CORE)
def _along_the_paths(setup: Filter, thetas: Array, rows: Rows, part: Part | None | str) -> PyTree:
    """At each time of each path: every key's field for `"fields"`, and otherwise R by that part."""
    system = setup.problem.system

    def at(theta: Array, k: Array, rows: Rows) -> PyTree:
        problem = setup.problem_at(theta)
        step = setup.data.last_step(k)
        if isinstance(part, str):
            shown = {key: rows[key] for key in system.state_keys}
            return reported(problem, shown, piece_ending_at(problem, step))
        latent = {name: rows[name][:: _repeats(setup, name)] for name in system.latent_sizes}
        latent = {name: x.reshape(system.latent_sizes[name]) for name, x in latent.items()}
        counts = {name: rows[name] for name in system.compartments}
        return numbers_of(problem.with_latent(latent), step, counts, part)

    def of_path(path: tuple[Array, Rows]) -> PyTree:
        return jax.vmap(at, (None, 0, 0))(path[0], jnp.arange(len(setup.data.times)), path[1])

    return lax.map(of_path, (thetas, rows))


def _repeats(setup: Filter, name: str) -> int:
    """In how many cells in a row each value of a latent parameter stands."""
    system = setup.problem.system
    return system.cells.size // math.prod(system.latent_sizes[name])


class Smoothed(Ensemble):
    """Whole histories given all the data: an `Ensemble` at the data's times, with its fields.

    Events count from the start, as in any ensemble. `varied` has each path's fitted values.

    Attributes
    ----------
    distinct
        For each time, how many different particles stand behind the paths, in the poorest block.
    source
        The filter, fit or posterior that was smoothed.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> filtered = jg.particle_filter(model, start, data, noise=jg.noise.Poisson())
    >>> past = jg.smooth(filtered, paths=50)
    >>> past.totals["infection"].shape
    (50, 4)
    """

    distinct: Int[np.ndarray, " times"]
    source: Inferred
    _setup: Filter
    _thetas: Float[np.ndarray, "paths unknowns"]
    _rows: dict[str, np.ndarray]

    def __getitem__(self, selection: Any) -> Ensemble:
        some = super().__getitem__(selection)
        if isinstance(some, Smoothed) and hasattr(self, "source"):
            chosen = np.atleast_1d(np.arange(self.replicas)[selection])
            some._thetas, some._rows = jax.tree.map(lambda x: x[chosen], (self._thetas, self._rows))
        return some

    @property
    def dates(self) -> np.ndarray | None:
        """Those of the data, if they have any."""
        return self.source.dates

    def reproduction_number(
        self, levels: Sequence[float] = (0.05, 0.5, 0.95), by: str | None = None
    ) -> np.ndarray:
        """Quantiles of R in hindsight. The arguments are as in `Filtered.reproduction_number`."""
        wanted = checked_levels(levels)
        part = part_for(self.source.model, by)
        warn_of_long_steps(self.source.inference)
        numbers = np.asarray(_along_the_paths(self._setup, self._thetas, self._rows, part), float)
        return shaped(np.quantile(numbers, wanted, axis=0, method="nearest"), self.ts, part)


def _particles_for(source: Inferred) -> int:
    """The source's particles, or fewer where a `Filtered` had many effective ones to spare."""
    particles = source.particles or USUAL_PARTICLES
    if not isinstance(source, Filtered):
        return particles
    enough = particles * ENOUGH_EFFECTIVE / max(source.ess.min(), 1)
    return min(particles, max(100 * math.ceil(enough / 100), FEWEST_PARTICLES))


def _check_memory(setup: Filter, paths: int, filters_at_once: int) -> None:
    """Refuse histories that cannot fit, of the running filters and of the result."""
    system = setup.problem.system
    hidden = sum(map(math.prod, system.hidden_sizes.values()))
    history = 4 * len(setup.data.times) * (len(system.keys) * system.cells.size + hidden)
    size = history * (filters_at_once * setup.particles + 6 * paths)
    checks.fits_in_memory("The particles' histories", size, "Use fewer particles or paths.")


def dated_model(source: Inferred) -> Model:
    """Its model, which takes the data's calendar where time counts days."""
    calendar = source.inference.observations.calendar
    if source.model.epoch is not None or calendar is None or calendar.unit != "day":
        return source.model
    (epoch,), _ = in_days("dates", calendar.dates_of([0.0]))
    return source.model.counted_from(float(epoch))


def _as_ensemble(source: Inferred, setup: Filter, thetas: np.ndarray, rows: Rows) -> Smoothed:
    """The paths' rows as an `Ensemble`, with its outputs worked out."""
    system = setup.problem.system
    inference = source.inference
    fields = jax.device_get(_along_the_paths(setup, thetas, rows, "fields"))
    for key in system.event_keys:
        if (fields[key] < 0).any() and key in rows:
            raise SimulationError(f"The count of {key!r} overflowed in a smoothed history.")
    records: dict[str, Any] = {
        f"hidden/{name.removeprefix(MARK)}": rows[name] for name in system.hidden_sizes
    }
    records |= {f"vary/{name}": x for name, x in inference.unknowns.values(thetas).items()}
    origin = Origin(
        float(setup.problem.initial.per_site),
        can_restart=True,
        t0=inference.t0,
        params=plain_numbers(source.model.system),
    )
    system = dated_model(source).system
    smoothed = Smoothed.of_fields(source.ts, system, fields, origin, records)
    assert isinstance(smoothed, Smoothed)
    smoothed.source = source
    smoothed._setup = setup
    smoothed._thetas = thetas
    smoothed._rows = jax.device_get(rows)
    return smoothed


def _distinct(lines: Int[np.ndarray, "times paths blocks"]) -> Int[np.ndarray, "times blocks"]:
    """How many different particles the lines pass through, at each time and in each block."""
    return 1 + np.count_nonzero(np.diff(np.sort(lines, axis=1), axis=1), axis=1)


@on_its_devices
def smooth(
    source: Inferred,
    *,
    paths: int = 500,
    seed: int = 0,
    particles: int | None = None,
    filters: int | None = None,
    devices: Devices = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> Smoothed:
    """Whole histories of the epidemic, given all the data.

    Each running filter keeps 4 bytes for each particle, time, key and cell, and the result six
    times that for each path. A call that would not fit in memory is refused.

    Parameters
    ----------
    source
        A `Filtered`, a `Fit` or a `Posterior`. The last two add their parameters' uncertainty.
    paths
        How many histories.
    seed
        Of all the random numbers.
    particles
        In each filter. By default the source's own or 1,000, and fewer where a `Filtered` shows
        that they suffice.
    filters
        How many are run apart, which is the fewest distinct paths at any time. By default one for
        each path, or as many as take about 20 seconds of one core, and at least 32.
    devices, client, progress
        As in `simulate`.

    Returns
    -------
    Smoothed
        An `Ensemble` at the data's times, with `distinct` and `reproduction_number`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> ward, seen = jg.sir(jg.WellMixed(), 0.0, 0.5), jg.Observations([1, 2], {"I": [np.nan, 3]})
    >>> filtered = jg.particle_filter(ward, jg.Counts({"I": 3}), seen, noise=jg.noise.Binomial())
    >>> smooth(filtered, paths=4).totals["I"][:, 0].tolist()  # nobody can have recovered
    [3, 3, 3, 3]
    """
    check_source("source", source)
    inference = source.inference
    paths = checks.whole("paths", paths)
    executor = Executor.of(devices, client)
    setup = Filter.of(inference, particles or _particles_for(source))
    _check_memory(setup, paths, executor.local_width)
    if setup.blocks > 1 and inference.model.system.movers:
        checks.warn(
            "Each block has a history of its own, so those who migrate between blocks are "
            "conserved only on average."
        )
    affordable = SECONDS / (setup.particles * setup.sampler.seconds(setup.problem))
    filters = int(max(affordable, FEWEST_FILTERS)) if filters is None else filters
    filters = min(checks.whole("filters", filters), paths)

    rng = np.random.default_rng(key_of(seed, 20))
    thetas = source.thetas(filters, rng)
    # Each gives twice its share, which makes up for filters that lose all their particles.
    each = 2 * math.ceil(paths / filters)
    calls = []
    for number, theta in enumerate(thetas):
        draws = rng.integers(2**31, size=setup.particles)
        last = np.resize(rng.permutation(setup.particles), each)
        calls.append((setup, key_of(seed, 21, number), theta, draws, last))
    kept = {}
    sizes = []
    failures_by_pass = []
    with progress_bar(progress, total=filters, desc="smooth", unit=" filters") as bar:
        for number, found in enumerate(executor.map(_histories, calls)):
            rows, lines, failures, got_through, ess = found
            if got_through:
                kept[number] = rows, lines
            sizes.append(ess)
            failures_by_pass.append(failures)
            bar.update()
    if not kept or not len(source.theta):
        for failures in failures_by_pass:
            setup.raise_on(failures)
    if not kept:
        raise SimulationError(collapse_of(inference, sizes[0], setup.particles))
    if said := collapse_of(inference, np.median(sizes, axis=0), setup.particles):
        checks.warn(said, CollapseWarning)

    turn, which = np.divmod(np.arange(paths), len(kept))
    all_rows, all_lines = jax.tree.map(lambda *x: np.stack(x), *kept.values())
    rows = jax.tree.map(lambda x: x[which, turn % each], all_rows)
    smoothed = _as_ensemble(source, setup, thetas[list(kept)][which], rows)
    lines = all_lines[which, :, turn % each] + setup.particles * which[:, None, None]
    smoothed.distinct = _distinct(lines.swapaxes(0, 1)).min(axis=1)
    return smoothed
