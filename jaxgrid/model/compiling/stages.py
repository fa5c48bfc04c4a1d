"""Staged waits, written out as the compartments and events that engines run.

A wait of k stages is a row of k compartments, each of which is left at k times the rate. Its length
is then the sum of k exponentials: Erlang, with the mean of the plain wait (the linear chain trick;
Lloyd, 2001). The first stage keeps the compartment's name, so that arrivals and the start enter it.
The later ones, and the events that are added, have names that no user can give.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxgrid.core.names import internal
from jaxgrid.formula.tree import Call, Expression, Kind, Name, Number, rewritten, sum_of, text
from jaxgrid.model.compiling.form import Form
from jaxgrid.model.events import Birth, Event, Infection, Transition
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.hops import Hop
from jaxgrid.model.references import stage_counts
from jaxgrid.system.restarts import later_stages_prefix


class Staged(NamedTuple):
    """A model's events and formulas, with every stage written out."""

    events: dict[str, Event]
    formulas: Formulas
    #: For each compartment with stages, and each event that acts in all of them, its parts.
    parts: dict[str, tuple[str, ...]]
    #: For each event that was added, the user's event from which it comes.
    origins: dict[str, str]
    #: The compartments that were added.
    later_stages: tuple[str, ...]


def with_all_stages(names: Iterable[str], stages: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    """Some compartments, with each staged one replaced by its stages."""
    return tuple(part for name in names for part in stages.get(name, (name,)))


def _reading_all_stages(event: Event, stages: Mapping[str, tuple[str, ...]]) -> Event:
    """An event that reads every stage of the compartments that it names."""
    if isinstance(event, Infection):
        among = event.among and with_all_stages(event.among, stages)
        by: Any = with_all_stages(event.by, stages)
        if event.weights:
            by = {
                part: weight
                for name, weight in event.weights.items()
                for part in stages.get(name, (name,))
            }
        return dataclasses.replace(event, by=by, among=among)
    if isinstance(event, Hop):
        return event
    if isinstance(event, Birth):
        return dataclasses.replace(event, per=with_all_stages(event.per, stages))
    assert isinstance(event, Transition)
    return dataclasses.replace(event, stages=None)


def _among_the_hosts(form: Form) -> dict[str, Event]:
    """A model's events, in which each infection says whom it is among, unless that is everyone."""
    events = dict(form.events)
    counted = [name for name in form.compartments if name not in dict(form.continuous)]
    hosts = form.hosts or tuple(counted)
    if set(hosts) == set(form.compartments):
        return events
    for name, event in events.items():
        if isinstance(event, Infection) and event.among is None:
            events[name] = dataclasses.replace(event, among=hosts)
    return events


def _rows_of_stages(events: Mapping[str, Event]) -> dict[str, tuple[str, ...]]:
    """For each compartment whose wait has several stages, their names in order."""
    rows = {}
    for name, count in stage_counts(events).items():
        later = [f"{later_stages_prefix(name)}{k} of {count}" for k in range(2, count + 1)]
        rows[name] = (name, *later)
    return rows


def staged(form: Form) -> Staged:
    """Write out a model's stages. One that has none comes back as it is."""
    written = dict(form.events)
    events = _among_the_hosts(form)
    stages = _rows_of_stages(written)
    if not stages:
        return Staged(events, form.formulas, {}, {}, ())

    def over_all_stages(name: Name) -> Expression:
        if name.kind is not Kind.COUNT or name.name not in stages:
            return name
        return sum_of([Name(stage, Kind.COUNT) for stage in stages[name.name]])

    trees = {source: rewritten(tree, over_all_stages) for source, tree in form.formulas.sources}

    def rate_in_a_stage(exits: list[Event], count: int) -> str:
        """Add the formula of some exits together, in one of so many stages. Gives its name."""
        together = sum_of([trees[event.rate] for event in exits])
        tree = Call("*", (Number(float(count)), together))
        source = internal(f"in a stage: {text(tree)}")
        trees[source] = tree
        return source

    events = {name: _reading_all_stages(event, stages) for name, event in events.items()}
    parts = dict(stages)
    origins = {}
    for source, row in stages.items():
        exits = {name: event for name, event in written.items() if event.source == source}
        timed = {name: event for name, event in exits.items() if event.stages}
        onward = rate_in_a_stage(list(timed.values()), len(row))
        for here, there in itertools.pairwise(row):
            events[f"{there}, entered"] = Transition(here, there, onward)
            origins[f"{there}, entered"] = next(iter(timed))

        for name, event in exits.items():
            if name in timed:  # it leaves the last stage alone
                events[name] = Transition(row[-1], event.target, rate_in_a_stage([event], len(row)))
                continue
            parts[name] = (name,)
            for stage in row[1:]:
                copy = f"{stage}, left by {name!r}"
                events[copy] = dataclasses.replace(events[name], source=stage)  # type: ignore[type-var]
                origins[copy] = name
                parts[name] += (copy,)

    formulas = dataclasses.replace(form.formulas, sources=tuple(trees.items()))
    later_stages: list[str] = []
    for row in stages.values():
        later_stages += row[1:]
    return Staged(events, formulas, parts, origins, tuple(later_stages))
