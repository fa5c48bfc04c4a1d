"""How populations that are counted in different units act on each other.

All compartments between which individuals move are one *population*, with one unit. Another, such
as the bacteria in a reservoir, may be counted in any unit, and so may its effect on the first. Such
effects make a disturbance grow only where they close a loop, and round a loop the units cancel.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxgrid.core.arithmetic import total
from jaxgrid.core.checks import Values
from jaxgrid.formula import build
from jaxgrid.formula.evaluate import functions_for
from jaxgrid.formula.tree import Expression
from jaxgrid.system.channels import Channel
from jaxgrid.system.disease import reachable
from jaxgrid.system.pace import Feedback, Jump, answer_to, feedback_from
from jaxgrid.system.system import System

#: Among more populations the loops are too many to list, and each effect counts in full.
MOST_POPULATIONS_IN_LOOPS = 5


class Probe(NamedTuple):
    """What is asked of a system at one state. The answers are arrays, or else trees."""

    #: The value of one of the system's trees.
    value: Callable[[Expression], Values]
    #: How an event's propensity answers to a jump, through the counts in its formula.
    answer: Callable[[Channel, Jump], Values]
    #: The greatest of zero and of some values in any cell.
    greatest: Callable[[Iterable[Values]], Values]


#: For answers that are trees.
AS_TREES = Probe(value=lambda tree: tree, answer=answer_to, greatest=build.greatest)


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


def finite(pace: Values) -> Values:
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


class Populations:
    """A system's compartments, and some of its rows, by the population that each belongs to."""

    def __init__(self, system: System, rows: Sequence[Channel] | None = None) -> None:
        self.system = system
        self.events = system.table.changes if rows is None else rows
        self.of_compartment = _populations(system)

    def of_event(self, event: Channel) -> str:
        """The population that an event changes."""
        return self.of_compartment[str(event.source or event.target)]

    def at_home(self, event: Channel, compartments: Iterable[str]) -> list[str]:
        """Those of some compartments that are in an event's own population."""
        home = self.of_event(event)
        return [name for name in sorted(compartments) if self.of_compartment[name] == home]

    def feedback_at_home(self, event: Channel, probe: Probe) -> Feedback | None:
        """An event's answer to those of its own population, if its formula reads any of it."""
        if not self.at_home(event, event.counts_in_rate):
            return None
        home = self.of_event(event)
        neighbours = [other for other in self.events if self.of_event(other) == home]
        return feedback_from(neighbours, event, functools.partial(probe.answer, event))

    def growth_round_the_loops(self, probe: Probe) -> list[Values]:
        """For each loop of populations, the rate at which a disturbance grows round it."""
        effects: dict[tuple[str, str], list[Values]] = {}
        for event in self.events:
            home = self.of_event(event)
            for cause in sorted({self.of_compartment[name] for name in event.causes} - {home}):
                members = [name for name in event.causes if self.of_compartment[name] == cause]
                growth = probe.value(event.growth_through(members))
                effects.setdefault((cause, home), []).append(growth)
            for name in sorted(event.counts_in_rate):
                cause = self.of_compartment[name]
                if cause != home:
                    effects.setdefault((cause, home), []).append(
                        abs(probe.answer(event, {name: 1}))
                    )
        strongest = {link: probe.greatest([finite(total(each))]) for link, each in effects.items()}
        return _round_the_loops(strongest)
