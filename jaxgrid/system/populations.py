"""Whose epidemic it is, where a model has mosquitoes, animals or a reservoir beside its people."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxgrid.core.names import is_usable
from jaxgrid.system.disease import reachable
from jaxgrid.system.system import System


class Hosts(NamedTuple):
    """The compartments that outcomes count."""

    compartments: tuple[str, ...]
    #: Whether the model left it open, and another population could as well have been meant.
    is_a_guess: bool = False


def population_of(system: System, compartments: Iterable[str | None]) -> set[str]:
    """All that an individual in some compartments could have come from or could go to."""
    links = [link for link in system.links.values() if None not in link]
    both_ways = links + [(target, source) for source, target in links]
    return set(system.compartments) & reachable(compartments, both_ways)


def hosts_in(system: System) -> Hosts:
    """The hosts that the model names, or else the population of its first infection.

    That is whoever its force of infection is shared among, less any reservoir. A compartment that
    nobody enters or leaves belongs to it, unless `among` leaves it out.
    """
    if system.named_hosts is not None:
        return Hosts(system.named_hosts)
    infections = [system.transitions[name] for name in system.infections]
    if not infections:
        return Hosts(tuple(filter(is_usable, system.counted)))
    first = infections[0]
    its_population = population_of(system, [first.source])
    can_be_infected = population_of(system, [event.source for event in infections])
    if first.among:
        hosts = population_of(system, first.among)
    else:
        hosts = can_be_infected if first.transmission else its_population
        reservoirs = population_of(system, system.infected) - can_be_infected
        bystanders = set(system.compartments) - can_be_infected - reservoirs
        hosts = hosts | bystanders

    # Those who infect each other, beside others who can be infected, may be one of several groups.
    # Through a vector they do not.
    causes = {*first.causes, *first.counts_in_rate} & set(system.infected)
    is_a_guess = bool(can_be_infected - hosts) and bool(causes & its_population)
    in_order = [name for name in system.counted if name in hosts and is_usable(name)]
    return Hosts(tuple(in_order), is_a_guess)
