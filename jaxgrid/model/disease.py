"""Which compartments are infected, read off the events that the user wrote."""

from jaxgrid.model.compiling.form import Form
from jaxgrid.model.events import Event
from jaxgrid.system.disease import Link, reachable


def _reservoirs_behind(event: Event, form: Form) -> set[str]:
    """The continuous variables that a transition's rate reads, and its target goes on to feed."""
    if event.source is None or event.target is None:
        return set()
    others = [other for _, other in form.events if other.source not in (None, event.source)]
    links: list[Link] = [(other.source, other.target) for other in others if other.target]
    for variable, source in form.continuous:
        links += [(shedder, variable) for shedder in form.formulas.counts_in(source)]
    links = [link for link in links if event.source not in link]
    read = form.formulas.counts_in(event.rate) & dict(form.continuous).keys()
    return set(read & reachable([event.target], links))


def infected_compartments(form: Form) -> tuple[str, ...]:
    """Those on a path from an infection to being infectious, or none if that cannot be told.

    The path may pass through a reservoir that the infected shed into. It ends at the susceptible,
    so that waning immunity and spillover do not make everyone count.
    No event of the form may branch.
    """
    formulas = form.formulas
    events = [event for _, event in form.events]
    causes = []
    for event in events:
        causes.append(set(event.causes) if event.contact else _reservoirs_behind(event, form))
    infections = [event for event, own in zip(events, causes) if own]
    infectious = set[str]().union(*causes)
    caught = {event.target for event in infections}
    susceptible = {event.source for event in infections} - infectious - caught
    links: list[Link] = []
    for event in events:
        if event.source and event.target and event not in infections:
            links.append((event.source, event.target))
        if event.source is None and susceptible.isdisjoint(event.causes):
            links += [(parent, event.target) for parent in event.causes]
    for variable, source in form.continuous:
        links += [(shedder, variable) for shedder in formulas.counts_in(source)]
    links = [link for link in links if not susceptible & set(link)]
    infected = reachable(caught, links) & reachable(infectious, [link[::-1] for link in links])
    infected |= infectious
    for event in events:
        # A formula that leads into them may be an infection of its own, from anywhere.
        if not event.contact and event.source not in infected and event.target in infected:
            others = formulas.counts_in(event.rate) - infected - {event.source}
            if others and not formulas.counts_in(event.rate) & infected:
                return ()
    return tuple(name for name in form.compartments if name in infected)
