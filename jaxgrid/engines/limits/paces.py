"""How fast a small disturbance of the limit can grow and fade, whatever the units of its counts.

All compartments between which individuals move are one *population*, with one unit. Another, such
as the bacteria in a reservoir, may be counted in any unit, and so may its effect on the first. Such
effects make a disturbance grow only where they close a loop, and round a loop the units cancel.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from jaxgrid.core.arithmetic import total
from jaxgrid.core.checks import Values
from jaxgrid.formula.evaluate import functions_for
from jaxgrid.formula.tree import Expression
from jaxgrid.system.channels import Channel
from jaxgrid.system.disease import reachable
from jaxgrid.system.pace import Jump, fastest_ageing, feedback_from
from jaxgrid.system.system import System

#: Among more populations the loops are too many to list, and each effect counts in full.
MOST_POPULATIONS_IN_LOOPS = 5


class Probe(NamedTuple):
    """What is asked of the limit at one state. The answers are arrays, or else trees."""

    #: The value of one of the system's trees.
    value: Callable[[Expression], Values]
    #: How an event's propensity answers to a jump, through the counts in its formula.
    answer: Callable[[Channel, Jump], Values]
    #: The greatest of zero and of some values in any cell.
    greatest: Callable[[Iterable[Values]], Values]


def _populations(system: System) -> dict[str, str]:
    """For each compartment, the first of those that events link it with."""
    links = [(event.source, event.target) for event in system.events]
    links = [link for link in links if None not in link]
    links += [(target, source) for source, target in links]
    population: dict[str, str] = {}
    for name in system.compartments:
        if name not in population:
            population |= dict.fromkeys(map(str, reachable([name], links)), name)
    return population


def _finite(pace: Values) -> Values:
    """A pace, or zero where it is infinite or no number, as at an empty site."""
    return functions_for(pace).where(pace < float("inf"), pace, 0)


def _round_the_loops(effects: Mapping[tuple[str, str], Values]) -> list[Values]:
    """For each loop of populations, the geometric mean of the `effects` of each on the next."""
    causes = {cause for cause, _ in effects}
    members = sorted(causes & {affected for _, affected in effects})
    if len(members) > MOST_POPULATIONS_IN_LOOPS:
        return list(effects.values())
    means = []
    for length in range(2, len(members) + 1):
        for loop in itertools.permutations(members, length):
            links = list(zip(loop, (*loop[1:], loop[0])))
            if loop[0] == min(loop) and all(link in effects for link in links):
                roots = [effects[link] ** (1 / length) for link in links]
                means.append(functools.reduce(operator.mul, roots))
    return means


def paces(system: System, probe: Probe) -> tuple[Values, Values]:
    """The fastest growth, and the fastest fading by anything but migration."""
    population = _populations(system)

    def population_of(event: Channel) -> str:
        return population[str(event.source or event.target)]

    growth: list[Values] = [0.0]
    fading: dict[str | None, list[Values]] = {}
    effects: dict[tuple[str, str], list[Values]] = {}
    for event in system.events:
        home = population_of(event)
        rising: Values = 0.0
        falling = 0.0 if event.source is None else probe.value(event.hazard)
        for cause in sorted({population[name] for name in event.causes}):
            if cause == home:
                rising = probe.value(event.growth)
            else:
                effects.setdefault((cause, home), []).append(probe.value(event.growth))

        answer = functools.partial(probe.answer, event)
        if any(population[name] == home for name in event.counts_in_rate):
            at_home = [other for other in system.events if population_of(other) == home]
            own, most = feedback_from(at_home, event, answer)
            breeding = functions_for(own).maximum(own, 0)
            rising = rising + breeding
            falling = falling + most - breeding
        for name in sorted(event.counts_in_rate):
            if population[name] != home:
                effects.setdefault((population[name], home), []).append(abs(answer({name: 1})))
        growth.append(_finite(rising))
        fading.setdefault(event.source, []).append(_finite(falling))

    strongest = {link: probe.greatest([_finite(total(each))]) for link, each in effects.items()}
    fastest_growth = total([probe.greatest([total(growth)]), *_round_the_loops(strongest)])
    fastest_fading = probe.greatest(map(total, fading.values()))
    return fastest_growth, fastest_fading + probe.value(fastest_ageing(system))
