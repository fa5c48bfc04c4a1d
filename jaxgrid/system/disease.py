"""Which events are new infections, and whose epidemic it is, read off a system's rows."""

import collections
from collections.abc import Collection, Iterable, Mapping, Sequence

from jaxgrid.system.channels import Channel

#: Where a flow leads from and to. None is outside the population.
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


def progressions(events: Iterable[Channel]) -> list[Link]:
    """The moves between compartments that need no contact."""
    links: list[Link] = []
    for event in events:
        if event.source and event.target and event.transmission is None:
            links.append((event.source, event.target))
    return links


def is_a_new_infection(event: Channel, infected: Collection[str]) -> bool:
    """Whether it is by contact, or is a way into the infected at a rate that reads them."""
    if event.transmission is not None:
        return True
    if event.source is None or event.source in infected:
        return False
    return event.target in infected and not event.counts_in_rate.isdisjoint(infected)


def hosts_of(
    events: Mapping[str, Channel], infected: Sequence[str], infections: Sequence[str]
) -> dict[str, list[str]]:
    """For each infected compartment, those from which its members were infected.

    A reservoir, such as bacteria in water, has none.
    """
    links = [link for link in progressions(events.values()) if set(link) <= set(infected)]
    for event in events.values():
        if event.transmission is not None and event.source in infected:
            links.append((event.source, event.target))
    hosts: dict[str, set[str]] = {name: set() for name in infected}
    for infection in infections:
        entry = events[infection]
        if entry.source in infected:
            continue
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
