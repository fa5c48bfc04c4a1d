"""`simulate`: an ensemble, batch by batch."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.functions import Frozen
from jaxgrid.core.progress import progress_bar
from jaxgrid.ensemble.devices import check_client, chosen_devices
from jaxgrid.ensemble.job import Job, Keep, one_time
from jaxgrid.ensemble.result import Ensemble, InMemory, Origin
from jaxgrid.ensemble.workers import Cluster, Threads, in_order
from jaxgrid.model.instants import origin_of
from jaxgrid.model.links import warn_of_idle_links
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Start
from jaxgrid.results.outcomes import Layout
from jaxgrid.samplers.driver import Sampler
from jaxgrid.samplers.methods import Method, TauLeap, prepare, refuse_noise
from jaxgrid.space import labels


class Plan(NamedTuple):
    """What `prepare` gives, where `compare` has made it already."""

    sampler: Sampler
    problem: Problem
    ts: np.ndarray
    #: What the other scenarios change in this one's steps, for a store.
    pairing: Any = None


def _varied(model: Model, vary: Any, replicas: int) -> dict[str, np.ndarray]:
    checks.instance("vary", vary, Mapping | None, 'a mapping such as {"beta": array}')
    varied = {}
    for name, given in (vary or {}).items():
        given = labels.on_space(f"vary[{name!r}]", given, model.cells, rows=True)
        values = (checks.finite if model.is_signed(name) else checks.non_negative)(
            f"vary[{name!r}]", given
        )
        if values.shape not in (
            (replicas,),
            (replicas, *model.space.shape),
            (replicas, *model.cells.shape),
        ):
            raise ValueError(
                f"vary[{name!r}] must hold one value for each of the {replicas} replicas, "
                f"not an array of shape {values.shape}."
            )
        model.with_params(**{name: values.min(axis=0)})
        replaced = [
            p
            for k, p in model.parameters.items()
            if name in (k, k.partition(".")[0]) or k == "mu" == name.partition(".")[0]
        ]
        if name in model.tables or any(p.is_latent for p in replaced):
            raise ValueError(f"vary cannot replace {name}. Multiply it by a factor, and vary that.")
        for kind in {
            type(p).__name__
            for p in replaced
            if p.drifts or p.jumps or p.is_indexed and values.ndim == 1
        }:
            checks.warn(
                f"vary[{name!r}] replaces the whole {kind} with one value for all times and "
                "groups. To keep "
                f'its shape, write the rate as a formula such as "factor * {name}" '
                "and vary the factor."
            )
        varied[name] = values
    return varied


def _refuse_too_large(job: Job, workers: int, stored: bool) -> None:
    model = job.problem.model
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


def simulate(
    model: Model,
    start: Start,
    ts: ArrayLike,
    *,
    replicas: int,
    seed: int,
    method: Method = TauLeap(),
    keep_fields: bool = False,
    keep_individuals: bool = False,
    observe: Callable[[dict[str, Array]], Any] | None = None,
    vary: Mapping[str, ArrayLike] | None = None,
    batch_size: int | None = None,
    devices: Any = None,
    client: Any = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    t0: float = 0.0,
    _plan: Plan | None = None,
) -> Ensemble:
    """Run many replicas. Replica k depends on `seed` and k alone.

    Parameters
    ----------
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
        For each named parameter, one value or one field for each replica.
    batch_size
        The replicas in one unit of work. By default it is chosen from the model and the device.
    devices
        A list of JAX devices, or how many to use. By default all accelerators, or all cores.
    client
        A Dask `distributed.Client`, whose workers then run the batches.
    store
        A folder to write to as batches finish. Repeating the call resumes it or mends it, and
        asking for more replicas extends it.
    progress
        Show a progress bar. By default only in a terminal or a notebook, after two seconds.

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
        raise TypeError("simulate runs on the host; inside jit, vmap or grad use jg.sample.")
    plan = _plan or Plan(*prepare(method, model, start, ts, t0))
    sampler, problem, ts, pairing = plan
    origin = float(origin_of(start.history, problem.t0))
    replicas, seed = checks.whole("replicas", replicas), checks.whole("seed", seed, least=0)
    if seed >= 2**64 or replicas > 2**32:
        raise ValueError(
            f"seed must be under 2^64 and replicas at most 2^32, not {seed} and {replicas}."
        )
    batch_size = None if batch_size is None else checks.whole("batch_size", batch_size)
    checks.instance("observe", observe, Callable | None, "a function of the fields")
    checks.instance("store", store, str | os.PathLike | None, "the path of a folder")
    varied = _varied(model, vary, replicas)
    warn_of_idle_links(model, varied)
    for extreme in (np.min, np.max) if varied else ():
        ends = {name: extreme(values, axis=0) for name, values in varied.items()}
        refuse_noise(method, problem.with_model(problem.model.with_params(**ends)))
    if not varied:
        refuse_noise(method, problem)
    if keep_individuals and not sampler.individuals:
        raise ValueError("keep_individuals needs method=jg.Exact() on a jg.Torus.")
    keep = Keep(
        bool(keep_fields),
        bool(keep_individuals),
        observe and Frozen("observe", observe, one_time(model)),
    )
    job = Job(problem, sampler, keep, seed, replicas, batch_size, checks.real_type() == np.float64)

    if client is None:
        chosen = chosen_devices(devices)
        _refuse_too_large(job, min(len(chosen), replicas), store is not None)
        workers: Any = functools.partial(Threads, job, chosen)
    else:
        check_client(client, devices)
        _refuse_too_large(job, 1, store is not None)
        workers = functools.partial(Cluster, job, client)

    if store is None:
        sink: Any = InMemory(
            ts,
            Layout.of(model),
            replicas,
            Origin(float(problem.initial.per_site), not sampler.remembers, t0=origin),
        )
    else:
        # Imported here, since Zarr and xarray take a second to load.
        from jaxgrid.ensemble.store.identity import identity
        from jaxgrid.ensemble.store.writing import Store

        run = identity(model, job, method, ts, observe, varied, origin) | (
            {"paired": pairing} if pairing else {}
        )
        sink = Store(store, ts, Layout.of(model), replicas, run, varied)

    with (
        contextlib.closing(sink),
        contextlib.closing(in_order(workers, sink.wanted, varied)) as batches,
        progress_bar(
            progress,
            total=replicas,
            initial=replicas - sum(map(len, sink.wanted)),
            unit=" replicas",
        ) as bar,
    ):
        for batch in batches:
            rows = slice(batch.first, batch.first + batch.moments.count)
            batch.records.update({f"vary/{name}": values[rows] for name, values in varied.items()})
            sink.add(batch)
            bar.update(batch.moments.count)
    return sink.result()
