"""`forecast`: on from the state given the data.

A replica takes a value of the parameters, and a particle that a filter at that value ended with.
It runs on as the model says, and is then reported as the noise says.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.compiler import ONE_CORE
from jaxgrid.core.progress import progress_bar
from jaxgrid.ensemble.tasks import Tasks
from jaxgrid.inference.bayes.result import Posterior
from jaxgrid.inference.data import Data
from jaxgrid.inference.filters.filtering import Ends, Filtered, collapse_of, filtered_once
from jaxgrid.inference.filters.sweep import Cloud, Filter, Trouble, key_of, noted
from jaxgrid.inference.fit import Fit
from jaxgrid.inference.forecast.result import Forecast, Past
from jaxgrid.inference.subject import Subject
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.model.model import Model
from jaxgrid.results.solution import SimulationError

# Values of θ that are each filtered: as many as an estimated time on a CPU allows.
FEWEST_VALUES, MOST_VALUES, SECONDS = 16, 200, 8.0


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def _ahead(setup: Filter, key: Array, theta: Array) -> tuple:
    """Any trouble, and at each time each replica's true counts and totals."""
    model = setup.problem.model

    def advance(carry: tuple[Cloud, Trouble], k: Array) -> tuple:
        cloud = setup.moved(carry[0], k)
        totals = {
            name: x.mean(1, where=setup.problem.inside > 0)
            if name in model.latent_sizes
            else x.sum(1)
            for name, x in setup.fields(cloud.state).items()
        }
        return (cloud, noted(carry[1], cloud.state)), (cloud.recent[:, -1], totals)

    first = (
        setup.first_cloud((key[0], key[1]), theta),
        Trouble(jnp.int32(0), setup.problem.no_fault()),
    )
    seen: tuple[Any, ...]
    (_, trouble), seen = lax.scan(advance, first, jnp.arange(len(setup.data.times)))
    return trouble, *seen


def _given_the_data(
    source: Fit | Posterior,
    subject: Subject,
    replicas: int,
    particles: int,
    seed: int,
    tasks: Tasks,
    progress: bool | None,
) -> tuple[Ends, np.ndarray, np.ndarray, float]:
    """For each replica a particle and which θ it has; those θ; and N."""
    setup, rng = Filter.of(subject, particles), np.random.default_rng(key_of(seed, 10))
    work = setup.particles * setup.sampler.seconds(setup.problem)
    thetas = source._thetas(
        min(int(np.clip(SECONDS / work, FEWEST_VALUES, MOST_VALUES)), replicas), rng
    )
    calls = [
        (setup, key_of(seed, 11, k), x, np.arange(setup.particles)) for k, x in enumerate(thetas)
    ]
    kept, sizes, troubles, each = {}, [], [], -(-replicas // max(len(thetas) // 4, 1))
    with progress_bar(progress, total=len(calls), desc="forecast", unit=" filters") as bar:
        for k, (ends, trouble, terms, ess, _) in enumerate(tasks.map(filtered_once, calls)):
            if np.isfinite(terms).all():
                chosen = np.resize(rng.permutation(setup.particles), each)
                kept[k] = jax.tree.map(lambda x, chosen=chosen: x[chosen], ends)
            sizes.append(ess)
            troubles.append(trouble)
            bar.update()
    said = collapse_of(subject, np.median(sizes, axis=0), setup.particles)
    if not kept:
        setup.raise_on(troubles[0])
        raise SimulationError(collapse_of(subject, sizes[0], setup.particles))
    if said:
        checks.warn(said)
    turn, which = np.divmod(np.arange(replicas), len(kept))
    ends = jax.tree.map(lambda *x: np.stack(x)[which, turn % each], *kept.values())
    return ends, which, thetas[list(kept)], float(setup.problem.initial.per_site)


def _carried(
    source: Any, subject: Subject, model: Model, thetas: np.ndarray
) -> tuple[Unknowns, np.ndarray]:
    """The unknowns that go on into the future. Where `model` has another value, that one holds."""

    def goes_on(kind: str, name: str) -> bool:
        if kind in ("noise", "initial") or model is subject.model:
            return kind != "initial"
        known = [other.parameters[name].described() for other in (subject.model, source.model)]
        return name in model.values and model.parameters[name].described() in known

    old = subject.unknowns
    entries = tuple(entry for entry in old.entries if goes_on(entry.kind, entry.target))
    index = np.array(
        [k for entry in entries for k in range(len(old.low))[old.slices[entry.name]]], int
    )
    return Unknowns(entries, old.low[index], old.high[index], old.unit[index]), thetas[:, index]


def forecast(
    source: Filtered | Fit | Posterior,
    ts: Any,
    *,
    replicas: int = 1000,
    seed: int = 0,
    model: Model | None = None,
    particles: int | None = None,
    devices: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> Forecast:
    """The next reports, with the uncertainty of the state, parameters, future and reporting.

    Parameters
    ----------
    source
        Its method and noise are kept. A `Filtered` has no uncertainty in its parameters.
    ts
        Times after the last observation, or dates where the data have them. A transition's count
        covers the time since the one before, so space them as the data are.
    model
        What if this model held from the last observation on? A fitted parameter that it leaves as
        in `source.model` keeps its uncertainty.
    particles
        For a `Fit` or a `Posterior`, in the filters that find the state. By default its own, or
        1,000.
    """
    checks.instance(
        "source", source, Filtered | Fit | Posterior, "a Filtered, a Fit or a Posterior"
    )
    checks.instance("model", model, Model | None, "a jg.Model")
    subject, replicas = source._subject, checks.whole("replicas", replicas)
    past = Past(
        source.ts,
        source.dates,
        source._observed if isinstance(source, Filtered) else subject.data.values,
    )
    ts, now, model = past.times_of(ts), float(source.ts[-1]), model or subject.model
    if ts[0] <= now:
        raise ValueError(
            f"ts must lie after the last observation, at t = {now:g}, and begins at {ts[0]:g}."
        )
    if model.cells != subject.model.cells and (model.cells.shape, model.space.names) != (
        subject.model.cells.shape,
        subject.model.space.names,
    ):
        raise ValueError(
            f"model must have the sites and groups of the source, {subject.model.cells!r}."
        )
    for key in (*subject.model.compartments, *(part.key for part in subject.data.parts)):
        checks.one_of("model must keep the compartments and what is observed", key, model.keys)
    columns = subject.data.values.shape[1]
    checks.fits_in_memory(
        "The forecast",
        64 * replicas * len(ts) * (columns + len(model.keys)),
        "Ask for fewer replicas.",
    )

    if isinstance(source, Filtered):
        start, earlier, which, thetas = (
            source.final,
            source._ends.recent,
            np.zeros(replicas, int),
            np.zeros((1, 0)),
        )
    else:
        subject = subject._replace(noises=source._noises_for_a_filter)
        particles = particles or source._particles or 1000
        ends, which, thetas, per_site = _given_the_data(
            source, subject, replicas, particles, seed, Tasks(devices, client), progress
        )
        start, earlier = ends.as_start(subject, per_site), ends.recent
    unknowns, thetas = _carried(source, subject, model, thetas)
    data = Data.at(ts, now, np.full((len(ts), columns), np.nan), subject.data.parts, subject.noises)
    future = subject._replace(
        model=model, start=start, data=data, ts=ts, t0=now, unknowns=unknowns, blocks=None
    )
    setup = Filter.of(future, replicas, earlier)
    call = setup, key_of(seed, 12), thetas[which] if thetas.size else np.zeros(0)
    ((trouble, true, totals),) = Tasks(devices, client).map(_ahead, [call])
    setup.raise_on(trouble)

    true = np.hstack([earlier[np.arange(replicas) % len(earlier)], true.swapaxes(0, 1)]).astype(
        float
    )
    reports, rng = np.zeros((replicas, len(ts), columns)), np.random.default_rng(key_of(seed, 13))
    which = which * any(entry.kind == "noise" for entry in unknowns.entries)
    for k in np.unique(which):
        reports[which == k] = data.reported(
            unknowns.noises(thetas[k], subject.noises), true[which == k], rng
        )
    inside = np.concatenate([part.space.inside.ravel() for part in data.parts])
    return Forecast(
        model, data, past, ts, reports * inside, {key: totals[key].T for key in model.keys}
    )
