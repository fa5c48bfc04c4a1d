"""Events with several targets, written out as one event for each.

A branch has the event's rate times its own chance. The first keeps the event's name, and the
tallies of all are added up under that.
"""

import dataclasses
from typing import NamedTuple

from jaxgrid.core.names import internal
from jaxgrid.formula.tree import Call, Expression, Number, sum_of
from jaxgrid.model.compiling.form import Form
from jaxgrid.model.events import Event

#: The chances of an event may miss 1 by this much, as by rounding in float32.
TOLERANCE = 1e-4


class Branched(NamedTuple):
    """A form in which each event has one target."""

    form: Form
    #: For each of the user's events that branches, the names of its branches.
    branches: dict[str, tuple[str, ...]]


def _one_if_they_add_up(chances: list[Expression]) -> Expression:
    """A formula that is 1 where some chances add up to 1, and elsewhere no number.

    A comparison would count as a jump, at which the engines shorten their steps.
    """
    miss = Call("-", (sum_of(chances), Number(1.0)))
    room = Call("-", (Number(TOLERANCE**2), Call("*", (miss, miss))))
    return Call("+", (Number(1.0), Call("*", (Number(0.0), Call("sqrt", (room,))))))


def branched(form: Form) -> Branched:
    """Write out a model's branches. One that has none comes back as it is."""
    trees = dict(form.formulas.sources)
    events: dict[str, Event] = {}
    branches = {}
    for name, event in form.events:
        if not event.chances:
            events[name] = event
            continue
        chances = [trees[source] for source in event.chances.values()]
        names = (name, *(internal(f"{name} to {target!r}") for target in event.targets[1:]))
        for branch, target, chance in zip(names, event.targets, chances):
            if not all(isinstance(each, Number) for each in chances):
                chance = Call("*", (chance, _one_if_they_add_up(chances)))
            rate = internal(f"rate of {branch}")
            trees[rate] = Call("*", (trees[event.rate], chance))
            events[branch] = dataclasses.replace(event, target=target, rate=rate)  # type: ignore[type-var]
        branches[name] = names
    if not branches:
        return Branched(form, {})
    formulas = dataclasses.replace(form.formulas, sources=tuple(trees.items()))
    return Branched(
        dataclasses.replace(form, events=tuple(events.items()), formulas=formulas), branches
    )
