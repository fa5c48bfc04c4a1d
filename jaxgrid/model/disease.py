"""Which compartments are infected, read off the events that the user wrote."""

from jaxgrid.model.compiling.form import Form
from jaxgrid.system.disease import Link, reachable


def infected_compartments(form: Form) -> tuple[str, ...]:
    """Those on a path from an infection to being infectious, or none if that cannot be told.

    The path may pass through a reservoir that the infected shed into. It ends at the susceptible,
    so that waning immunity and spillover do not make everyone count.
    No event of the form may branch.
    """
    formulas = form.formulas
    events = [event for _, event in form.events]
    infections = [event for event in events if event.contact]
    infectious = {name for event in infections for name in event.causes}
    caught = {event.target for event in infections}
    susceptible = {event.source for event in infections} - infectious - caught
    links: list[Link] = []
    for event in events:
        if event.source and event.target and not event.contact:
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
