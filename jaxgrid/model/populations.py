"""Whose epidemic it is, where a model has mosquitoes, animals or a reservoir beside its people."""

from typing import NamedTuple

from jaxgrid.model.disease import reachable
from jaxgrid.model.events import Event
from jaxgrid.model.flows import Flows
from jaxgrid.model.transfers import Transfer


class Hosts(NamedTuple):
    """The compartments that outcomes count."""

    compartments: tuple[str, ...]
    #: Whether the model left it open, and another population could as well have been meant.
    is_a_guess: bool = False


def population_of(model: Flows, compartments: set[str | None]) -> set[str]:
    """All that an individual in some compartments could have come from or could go to."""
    flows: list[Event | Transfer] = [*model.events, *model.moves]
    links = [(flow.source, flow.target) for flow in flows if flow.source and flow.target]
    both_ways = links + [(target, source) for source, target in links]
    return set(model.compartments) & reachable(compartments, both_ways)


def _is_spread_within(model: Flows, infection: str, population: set[str]) -> bool:
    """Whether a population's own members cause an infection, as they do not through a vector."""
    event = model.transitions[infection]
    causes = {*event.causes, *model.formulas.counts_in(event.rate)} & set(model.infected)
    return bool(causes & population)


def hosts_in(model: Flows) -> Hosts:
    """Those that the model names, or else the population of its first infection.

    That is whoever its force of infection is shared among, less any reservoir. A compartment that
    nobody enters or leaves belongs to it, unless `among` leaves it out.
    """
    if model.named_hosts is not None:
        return Hosts(model.named_hosts)
    infections = model.infections
    if not infections:
        return Hosts(model.compartments)
    first = model.transitions[infections[0]]
    sources = {model.transitions[name].source for name in infections}
    can_be_infected = population_of(model, sources)
    if first.among:
        hosts = population_of(model, set(first.among))
    else:
        hosts = can_be_infected if first.contact else population_of(model, {first.source})
        reservoirs = population_of(model, set(model.infected)) - can_be_infected
        hosts |= set(model.compartments) - can_be_infected - reservoirs
    # Those who infect each other, beside others who can be infected, may be one of several groups.
    is_a_guess = bool(can_be_infected - hosts) and _is_spread_within(
        model, infections[0], population_of(model, {first.source})
    )
    return Hosts(tuple(name for name in model.compartments if name in hosts), is_a_guess)
