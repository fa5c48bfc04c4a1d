"""`compare`: several scenarios on the same random numbers.

A random number is named by its time, event and site. So two scenarios draw alike wherever they
have the same events and the same steps, and `compare` gives them both. Each gets the events that
only others have, at rate zero. Each stops wherever another does. And each leaps no further than
the others would. None of that changes a scenario's law.
"""

import collections
import dataclasses
import inspect
import os
import pathlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.clock import Instant
from jaxgrid.core.dates import Times, counted_from
from jaxgrid.engines.methods import Method, TauLeap, prepare
from jaxgrid.engines.reference.leap.splitting import speeds_by_piece
from jaxgrid.formula.parse import parse
from jaxgrid.formula.tree import Kind, names
from jaxgrid.model.events import Event
from jaxgrid.model.hops import Hop
from jaxgrid.model.model import Model
from jaxgrid.run.backends import on_its_devices, settled
from jaxgrid.run.simulate import ON_THE_HOST, Preparation, simulate
from jaxgrid.run.study import Study, folders_of, write_index
from jaxgrid.system.parameters.base import described
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import epoch_of
from jaxgrid.system.starts import Start
from jaxgrid.system.variation import Variation

#: The keywords of `simulate`, which `compare` passes on.
OPTIONS = [
    parameter.name
    for parameter in inspect.signature(simulate).parameters.values()
    if parameter.kind is parameter.KEYWORD_ONLY and parameter.default is not parameter.empty
]


def _idle(model: Model, event: Event) -> Event:
    """At rate zero, but reading the same counts, which decide how the leap sorts its events."""
    read = " + ".join(sorted(model.formulas.counts_in(event.rate)))
    changes: dict[str, Any] = {"rate": f"0 * ({read})" if read else "0", "noise": None}
    if event.stages:
        changes["stages"] = None
    if event.chances:
        changes["target"] = dict.fromkeys(event.chances, 1 / len(event.chances))
    if event.weights:
        changes["by"] = event.causes
    if isinstance(event, Hop):
        del changes["noise"]
        changes["arrive"] = 1
    return dataclasses.replace(event, **changes)  # type: ignore[type-var]


def _compartments_of(event: Event) -> set[str | None]:
    """All that an idle event names."""
    movers = event.compartments if isinstance(event, Hop) else ()
    read = names(parse(event.rate), Kind.UNRESOLVED)
    return {event.source, *event.targets, *event.causes, *movers, *read}


def _with_all_events(models: Mapping[str, Model]) -> dict[str, Model]:
    """Each scenario with the others' compartments and events too, at a rate of zero.

    All then draw their random numbers alike.
    """
    compartments = {name: None for model in models.values() for name in model.variables.counted}
    padded = {}
    for label, model in models.items():
        events = {}
        for other in models.values():
            for name, event in other.transitions.items():
                # A hop's links belong to one space.
                if not isinstance(event, Hop) or other.space == model.space:
                    events[name] = _idle(other, event)
        taken = {*model.keys, *model.params, *model.define}
        added = [name for name in compartments if name not in taken]
        there = {None, *model.compartments, *added}
        idle = {
            name: event
            for name, event in events.items()
            if name not in model.keys and _compartments_of(event) <= there
        }
        if (added or idle) and not model.infectivity:
            # An idle event's kernel has no say in a parameter that the scenario has already.
            rules = [event.contact for event in idle.values() if event.contact]
            keywords = {name for rule in rules for name in rule.params} & set(model.params)
            own = {name: model.params[name] for name in keywords}
            model = model.extend(added, idle, params=own, infected=model.infected or None)
        padded[label] = model
    return padded


def _stops(problem: Problem) -> collections.Counter[float]:
    """The times at which pieces end, as often as they do."""
    edges = problem.timeline.edges.at(slice(1, problem.timeline.stops[-1] + 1))
    return collections.Counter((edges.high + edges.low).tolist())


def _plans(
    models: Mapping[str, Model],
    starts: Mapping[str, Start],
    ts: Times,
    t0: float,
    method: Method,
    until: str | None,
    first: Mapping[str, str] | None,
) -> dict[str, Preparation]:
    """Each scenario made ready, with the stops and the leap's steps that all of them share."""
    plans = {
        k: Preparation(*prepare(method, model, starts[k], ts, t0, until=until, first=first))
        for k, model in models.items()
    }
    if len({plan.sampler.backend for plan in plans.values()}) > 1:
        # Two backends draw other numbers, which would not pair.
        on_xla = dataclasses.replace(method, backend="xla")  # type: ignore[type-var]
        return _plans(models, starts, ts, t0, on_xla, until, first)
    own = {name: _stops(plan.problem) for name, plan in plans.items()}
    every: collections.Counter[float] = collections.Counter()
    for stops in own.values():
        every |= stops
    for name, model in models.items():
        cuts = np.sort([time for time in (every - own[name]).elements() if time > 0])
        if len(cuts):
            ready = prepare(method, model, starts[name], ts, t0, Instant.of(cuts), until, first)
            plans[name] = Preparation(*ready, {"cuts": described(cuts)})

    leaps = {k: p for k, p in plans.items() if getattr(p.sampler, "chooses", False)}
    speeds = {name: np.asarray(speeds_by_piece(p.problem)) for name, p in leaps.items()}
    for name, plan in leaps.items():
        pieces = plan.problem.timeline.pieces
        shared = np.zeros(len(speeds[name]))
        for other, speed in speeds.items():
            theirs = leaps[other].problem.timeline.pieces
            k = np.searchsorted(theirs.begin, pieces.begin + pieces.length / 2, side="right") - 1
            shared = np.maximum(shared, np.where(pieces.length > 0, speed[k], 0))
        # A step is a power of two, so a last bit of a speed seldom decides a replica.
        pairing = (plan.pairing or {}) | {"speeds": described(shared.astype(np.float16))}
        sampler = dataclasses.replace(plan.sampler, shared_speed=shared)  # type: ignore[call-arg]
        plans[name] = plan._replace(sampler=sampler, pairing=pairing)
    return plans


def _on_one_calendar(
    models: Mapping[str, Model], starts: Mapping[str, Start], ts: Times, t0: Times
) -> tuple[dict[str, Model], Any, Any]:
    """The scenarios, `ts` and `t0`, with each date as a time."""
    epochs = {epoch_of(model, starts[name], t0) for name, model in models.items()} - {None}
    if len(epochs) > 1:
        raise ValueError("models: the scenarios count their time from different dates.")
    epoch = epochs.pop() if epochs else None
    counted = {name: model.counted_from(epoch) for name, model in models.items()}
    return counted, counted_from(epoch, "ts", ts), counted_from(epoch, "t0", t0)


@on_its_devices
def compare(
    models: Mapping[str, Model],
    start: Start | Mapping[str, Start],
    ts: Times,
    *,
    replicas: int,
    seed: int,
    method: Method = TauLeap(),
    store: str | os.PathLike[str] | None = None,
    t0: Times = 0.0,
    _varied: Mapping[str, Mapping[str, Any]] | None = None,
    **options: Any,
) -> Study:
    """Run each scenario on the same random numbers, so that their differences are precise.

    Replica k is the same outbreak in all of them until they first differ.

    Parameters
    ----------
    models
        The scenarios by name. The first is the baseline.
    start
        One for all, or one for each name.
    ts
        The times to report, increasing.
    replicas
        How many runs.
    seed
        A whole number that decides every random number.
    method
        The sampler: `TauLeap`, `Exact` or `Euler`.
    store
        A folder, which gets a store for each scenario. `jg.load` opens the whole.
    t0
        The time or the date of the start.
    options
        The other options of `simulate`.

    Returns
    -------
    Study
        An `Ensemble` for each scenario.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> sir = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> closed = sir.with_params(beta=jg.Schedule([0, 10], [0.5, 0.3]))
    >>> start = jg.Counts({"S": 9900, "I": 100})
    >>> study = compare({"none": sir, "closed": closed}, start, [10, 300], replicas=50, seed=0)
    >>> early, late = study.difference("closed", "infection").T
    >>> bool((early == 0).all()), bool((late < -1000).all())
    (True, True)
    """
    checks.instance("models", models, Mapping, 'a mapping such as {"none": a, "campaign": b}')
    if not models:
        raise ValueError("models must hold at least one scenario.")
    for name, model in models.items():
        checks.instance("each name in models", name, str, "text")
        checks.instance(f"models[{name!r}]", model, Model, "a jg.Model")
    if checks.is_traced(dict(models), start, ts, t0):
        raise TypeError(f"compare {ON_THE_HOST}")
    starts = dict(start) if isinstance(start, Mapping) else dict.fromkeys(models, start)
    if set(starts) != set(models):
        raise ValueError(f"start must be one start, or one for each of {list(models)}.")
    for each in starts.values():
        checks.instance("start", each, Start, "a jg.Counts, a jg.Densities or a jg.Draws")
    checks.whole("replicas", replicas)
    checks.whole("seed", seed, least=0)
    checks.instance("store", store, str | os.PathLike | None, "the path of a folder")
    for name in options:
        checks.one_of("an option of compare", name, OPTIONS)
    models, ts, t0 = _on_one_calendar(models, starts, ts, t0)
    models = _with_all_events(models)
    folders = folders_of(models)
    path = None if store is None else pathlib.Path(store).expanduser()
    first_store = path and path / next(iter(folders.values()))
    method = settled(method, first_store)
    vary = _varied or dict.fromkeys(models, options.pop("vary", None))
    variations = {
        name: Variation.of(model, starts[name], t0, vary[name], replicas, seed)
        for name, model in models.items()
    }
    varied = {name: variation.model for name, variation in variations.items()}
    plans = _plans(varied, starts, ts, t0, method, options.get("until"), options.get("first"))
    if path:
        write_index(path, folders)
    options |= {"replicas": replicas, "seed": seed, "method": method, "t0": t0}
    return Study(
        {
            name: simulate(
                model,
                starts[name],
                ts,
                store=path and path / folders[name],
                vary=vary[name],
                _plan=plans[name]._replace(variation=variations[name]),
                **options,
            )
            for name, model in models.items()
        }
    )
