"""Which compartments are infected, and which events are new infections, read off the events."""

import collections
from collections.abc import Collection, Iterable, Mapping, Sequence

from jaxgrid.model.events import Event
from jaxgrid.model.formulas import Formulas

Link = tuple[str | None, str | None]

UNTOLD = (
    "The model does not show which compartments are infected. "
    'Name them, as in jg.Model(..., infected=("E", "I")).'
)


def reachable(first: Iterable[str | None], links: Collection[Link]) -> set[str | None]:
    """Those given, and all to which a chain of links leads from them."""
    onward = collections.defaultdict(list)
    for begin, end in links:
        onward[begin].append(end)
    reached = set(first)
    waiting = list(reached)
    while waiting:
        new = set(onward[waiting.pop()]) - reached
        reached |= new
        waiting += new
    return reached


def progressions(events: Iterable[Event]) -> list[Link]:
    """The moves between compartments that need no contact."""
    return [(e.source, e.target) for e in events if e.source and e.target and not e.contact]


def infected_compartments(
    compartments: Sequence[str], events: Collection[Event], formulas: Formulas
) -> tuple[str, ...]:
    """Those on a path from an infection to being infectious, or none if that cannot be told.

    The path may pass through a reservoir that the infected shed into. It ends at the susceptible,
    so that waning immunity and spillover do not make everyone count.
    """
    infections = [event for event in events if event.contact]
    infectious = {name for event in infections for name in event.causes}
    caught = {event.target for event in infections}
    susceptible = {event.source for event in infections} - infectious - caught
    links = progressions(events)
    for birth in (e for e in events if e.source is None and not susceptible & set(e.causes)):
        links += [(parent, birth.target) for parent in birth.causes]
    links = [link for link in links if not susceptible & set(link)]
    infected = reachable(caught, links) & reachable(infectious, [link[::-1] for link in links])
    infected |= infectious
    for event in events:
        # A formula that leads into them may be an infection of its own, from anywhere.
        if not event.contact and event.source not in infected and event.target in infected:
            others = formulas.counts_in(event.rate) - infected - {event.source}
            if others and not formulas.counts_in(event.rate) & infected:
                return ()
    return tuple(name for name in compartments if name in infected)


def new_infections(
    events: Mapping[str, Event], infected: Collection[str], formulas: Formulas
) -> tuple[str, ...]:
    """Every `Infection`, and each `Transition` into the infected at a rate that reads them."""
    infected = set(infected)
    return tuple(
        name
        for name, event in events.items()
        if event.contact
        or event.source is not None
        and event.source not in infected
        and event.target in infected
        and formulas.counts_in(event.rate) & infected
    )


def hosts_of(
    events: Mapping[str, Event], infected: Sequence[str], infections: Sequence[str]
) -> dict[str, list[str]]:
    """For each infected compartment, those from which its members were infected.

    A reservoir, such as bacteria in water, has none.
    """
    links = [link for link in progressions(events.values()) if set(link) <= set(infected)]
    links += [(e.source, e.target) for e in events.values() if e.contact and e.source in infected]
    hosts: dict[str, set[str]] = {name: set() for name in infected}
    for entry in (events[name] for name in infections):
        if entry.source not in infected:
            for name in reachable([entry.target], links) & set(infected):
                hosts[str(name)].add(str(entry.source))
    return {name: sorted(sources) for name, sources in hosts.items()}


def reinfections(flows: Mapping[str, Link], infections: Sequence[str]) -> tuple[str, ...]:
    """The infections whose source can be reached by someone who has been infected.

    `flows` gives the source and the target of every event and transfer, by name.
    """
    links = [link for link in flows.values() if None not in link]
    after_infection = reachable((flows[name][1] for name in infections), links)
    return tuple(name for name in infections if flows[name][0] in after_infection)
