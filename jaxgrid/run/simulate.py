"""`simulate`: an ensemble, batch by batch."""

import contextlib
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.core.functions import Frozen
from jaxgrid.core.progress import progress_bar
from jaxgrid.engines.driver import Sampler
from jaxgrid.engines.methods import Method, TauLeap, prepare, refuse_noise
from jaxgrid.run.arrangement import Arrangement
from jaxgrid.run.backends import on_its_devices, settled
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.ensemble import Ensemble, Origin
from jaxgrid.run.executor import Executor
from jaxgrid.run.in_memory import InMemory
from jaxgrid.run.job import Job, arrangement_for, batches_of
from jaxgrid.run.records import REPLICA, Keep, one_time
from jaxgrid.run.results.layout import Layout
from jaxgrid.run.results.outcomes import plain_numbers
from jaxgrid.system.history import origin_of
from jaxgrid.system.idle_links import warn_of_idle_links
from jaxgrid.system.movements import warn_of_shortfalls
from jaxgrid.system.parameters.base import described
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import Runnable, without_dates
from jaxgrid.system.starts import Start
from jaxgrid.system.unknowns import problem_with
from jaxgrid.system.variation import Variation

ON_THE_HOST = (
    "runs on the host. Inside jit or vmap use jg.sample, and for a derivative jg.expectation or "
    "jg.solve."
)
#: An outbreak that dies out after this many infections a head had become endemic.
ENDEMIC = 3.0


class Preparation(NamedTuple):
    """What `prepare` gives, where `compare` has made it already."""

    sampler: Sampler
    problem: Problem
    ts: np.ndarray
    #: What the other scenarios change in this one's steps, for a store.
    pairing: Any = None
    variation: Variation[Any] | None = None


def _refuse_too_large(job: Arrangement, workers: int, stored: bool) -> None:
    """Raise before the run if its results, or the work on them, cannot fit in memory."""
    model = job.problem.system
    cells = len(job.problem.timeline.stops) * len(model.keys) * model.cells.size
    working = 64 * cells + workers * (64 * cells + job.sampler.working_bytes(job.problem))
    checks.fits_in_memory("The mean and variance", working, "Ask for fewer times or sites.")
    if not stored:
        largest = max(job.sizes, key=job.sizes.__getitem__)
        remedy = "Pass store= to write them to disk, or ask for fewer replicas or times"
        if largest != "totals":
            remedy += f", or drop {largest} and keep only what you need with observe="
        size = working + job.replicas * job.record_bytes
        checks.fits_in_memory(f"The results of {job.replicas:,} replicas", size, remedy + ".")


def _warn_of_late_extinctions(runs: Ensemble) -> None:
    """The wait for an endemic infection to die out magnifies any bias in its rates."""
    layout = runs.layout
    can_persist = layout.reinfections or any(change > 0 for change in layout.growth)
    if not (can_persist and layout.infections and layout.infected):
        return
    left = sum(runs.totals[name][:, -1] for name in layout.infected)
    late = np.sum((left == 0) & (runs.attack_rate() > ENDEMIC))
    if late:
        checks.warn(
            f"In {late:,} of {runs.replicas:,} replicas the infection died out after it had become "
            "endemic. When that happens depends on counts so small that the leap's step biases "
            "it: for times to extinction, use method=jg.Exact()."
        )


@on_its_devices
def simulate(
    model: Runnable,
    start: Start,
    ts: Times,
    *,
    replicas: int,
    seed: int,
    method: Method = TauLeap(),
    keep_fields: bool = False,
    keep_individuals: bool = False,
    observe: Callable[[dict[str, Array]], Any] | None = None,
    vary: Mapping[str, Any] | None = None,
    until: str | None = None,
    first: Mapping[str, str] | None = None,
    batch_size: int | None = None,
    devices: Devices = None,
    client: Client | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    t0: Times = 0.0,
    _plan: Preparation | None = None,
    _numbers: np.ndarray | None = None,
) -> Ensemble:
    """Run many replicas. Replica k depends on `seed` and k alone.

    Parameters
    ----------
    model, start
        What is simulated, and who is where at `t0`.
    ts, t0
        The times to report, and that of the start. If `t0` is a date, time is in days and any time
        may be a date.
    replicas, seed
        How many runs, and the whole number from which their random numbers follow.
    method
        `TauLeap()`, `Exact()` or `Euler(dt)`.
    keep_fields
        Keep every replica's fields, and not only their mean and variance.
    keep_individuals
        For `Exact` on a `Torus`, keep positions and states.
    observe
        A JAX function of one replica's fields at one time, whose results are kept. It may give
        an array or a dict of arrays. The fields are int32: cast them before a large product.
    vary
        For each unknown, named as in `calibrate`'s `fit`, an array with a first axis of replicas,
        or a frozen SciPy distribution. `fit.draws(replicas)` is such a mapping.
    until
        A formula of the totals, such as `"I == 0 or infection >= 200"`. A replica stops where that
        first holds, under `Exact` at the event and otherwise at the end of the step. Its later
        outputs repeat that state, and the result's `stopped_at` has the time.
    first
        Formulas by name, such as `{"arrival": "infection > 0"}`. The result's `first` has the time
        at which each first held at each site: under `Exact` that of the event, and otherwise the
        end of the step. No field need be kept.
    batch_size
        The replicas in one unit of work. By default it is chosen from the model and the device.
    devices
        A list of JAX devices, or how many to use. By default all accelerators, or all cores.
    client
        A Dask `distributed.Client`, whose workers then run the batches.
    store
        A folder to write to as batches finish. Repeating the call resumes it or repairs it, and
        asking for more replicas extends it.
    progress
        Show a progress bar. By default only in a terminal or a notebook, after two seconds.

    Returns
    -------
    Ensemble
        Each replica's totals, and the mean and variance at each site.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> runs = simulate(model, jg.Counts({"S": 999, "I": 1}), [100.0], replicas=4000, seed=0)
    >>> runs.totals["R"].shape
    (4000, 1)
    >>> round(runs.extinction_probability(), 1)
    0.5
    """
    if checks.is_traced(model, start, ts, t0, vary):
        raise TypeError(f"simulate {ON_THE_HOST}")
    model, ts, t0 = without_dates(model, start, ts, t0)
    replicas = checks.whole("replicas", replicas)
    seed = checks.whole("seed", seed, least=0)
    if seed >= 2**64 or replicas > 2**32:
        raise ValueError(
            f"seed must be under 2^64 and replicas at most 2^32, not {seed} and {replicas}."
        )
    batch_size = None if batch_size is None else checks.whole("batch_size", batch_size)
    checks.instance("observe", observe, Callable | None, "a function of the fields")
    checks.instance("store", store, str | os.PathLike | None, "the path of a folder")
    method = method if _plan else settled(method, store)
    variation = _plan and _plan.variation or Variation.of(model, start, t0, vary, replicas, seed)
    varied = variation.values
    pairing = _plan and _plan.pairing
    if _plan and not variation.moves_times:
        (sampler, problem) = _plan[:2]
        rows = dict(varied)
    else:
        (sampler, problem), rows = variation.prepared(
            lambda model: prepare(method, model, start, ts, t0, until=until, first=first)[:2]
        )
    ts = checks.increasing("ts", ts)
    origin = float(origin_of(start.history, problem.t0))
    system = variation.model.compile()
    warn_of_idle_links(system, [unknown.target for unknown in variation.changes.unknowns])
    if not method.takes_noise:
        for extreme in variation.extremes():
            refuse_noise(method, problem_with(problem, extreme))
    layout = Layout.of(system)
    if _numbers is not None:
        rows[REPLICA] = _numbers.astype(np.uint32)
    if keep_individuals and not sampler.individuals:
        raise ValueError("keep_individuals needs method=jg.Exact() on a jg.Torus.")
    keep = Keep(
        checks.flag("keep_fields", keep_fields),
        checks.flag("keep_individuals", keep_individuals),
        observe and Frozen("observe", observe, one_time(problem.system)),
    )
    x64 = checks.real_type() == np.float64
    arranged = arrangement_for(sampler, problem, keep)
    job = arranged(problem, sampler, keep, variation.changes, seed, replicas, batch_size, x64)

    executor = Executor.of(devices, client)
    _refuse_too_large(job, min(executor.local_width, replicas), store is not None)

    known = Origin(
        per_site=float(problem.initial.per_site),
        can_restart=not sampler.remembers and until is None,
        t0=origin,
        params=plain_numbers(system),
    )
    if store is None:
        sink: Any = InMemory(ts, layout, replicas, known)
    else:
        # Imported here, since Zarr and xarray take a second to load.
        from jaxgrid.run.store.identity import identity
        from jaxgrid.run.store.writing import Store

        run = identity(model, job, method, ts, observe, varied, origin)
        numbers = None if _numbers is None else described(_numbers)
        optional = {
            "paired": pairing,
            "until": until,
            "first": dict(first or {}),
            "numbers": numbers,
        }
        run |= {name: value for name, value in optional.items() if value}
        sink = Store(store, ts, layout, replicas, run, varied, model, known)

    with (
        contextlib.closing(sink),
        contextlib.closing(batches_of(Job(job), executor, sink.wanted, rows)) as batches,
        progress_bar(
            progress,
            total=replicas,
            initial=replicas - sum(map(len, sink.wanted)),
            unit=" replicas",
        ) as bar,
    ):
        for batch in batches:
            own = slice(batch.first, batch.first + batch.moments.count)
            batch.records.update({f"vary/{name}": values[own] for name, values in varied.items()})
            sink.add(batch)
            bar.update(batch.moments.count)
    runs = sink.result()
    warn_of_shortfalls(system.movements, runs.totals)
    if isinstance(method, TauLeap) and method.dt is None:
        _warn_of_late_extinctions(runs)
    return runs
