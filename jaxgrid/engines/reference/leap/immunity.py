"""How far immunity slows a model's infections, so that the leap may take longer steps.

Those who are neither susceptible nor infected only dilute the contacts of the others. Where they
are nine in ten, as with endemic measles, an infection is a tenth as fast as its β says.
"""

import dataclasses
import functools

from jaxgrid.formula import build
from jaxgrid.formula.tree import Expression
from jaxgrid.system.channels import Channel
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System

#: The kinds of start whose expected counts stand for those of every replica.
ALIKE_STARTS = ("fixed", "round", "multinomial")


def is_diluted(event: Channel) -> bool:
    """Whether it is an infection within one population, in proportion to those whom it involves."""
    transmission = event.transmission
    if transmission is None or transmission.is_own or event.counts_in_rate or event.reservoirs:
        return False
    return transmission.among is None or {event.source, *event.causes} <= set(transmission.among)


@dataclasses.dataclass(frozen=True)
class Immunity:
    """Who is involved in a system's infections that `is_diluted`, and who is not."""

    system: System

    @functools.cached_property
    def _infections(self) -> list[Channel]:
        return list(filter(is_diluted, self.system.events))

    @functools.cached_property
    def population(self) -> set[str]:
        """The compartments among which they spread. There are none unless all agree on that."""
        everyone = self.system.counted
        populations = {frozenset(event.among or everyone) for event in self._infections}
        return set(*populations) if len(populations) == 1 else set()

    @functools.cached_property
    def involved(self) -> set[str]:
        """Those of them whose members are susceptible or infected."""
        system = self.system
        involved = {part for name in system.infected for part in system.parts_of(name)}
        for event in system.events:
            if event.is_caused and event.source is not None:
                involved.update(map(str, (event.source, event.target, *event.causes)))
        return involved & self.population

    @functools.cached_property
    def can_fade(self) -> bool:
        """Whether the share of those involved can rise, as by births or by waning."""
        immune = self.population - self.involved
        for source, target in self.system.links.values():
            if target in self.involved and source not in self.involved:
                return True
            if source in immune and target not in self.population:
                return True
        system = self.system
        return bool(system.ageings or system.table.travels or system.movements)

    @property
    def matters(self) -> bool:
        """Whether anyone can be immune, and migration cannot sort them from the others unseen."""
        movers = list(map(len, self.system.movers.values()))
        all_move_alike = movers in ([], [len(self.system.counted)])
        return self.involved < self.population and (self.can_fade or all_move_alike)

    def is_followed(self, problem: Problem) -> bool:
        """Whether the share is read at every step. Otherwise that of the start is a bound."""
        initial = problem.initial
        return self.can_fade or initial.is_a_guess or initial.draw not in ALIKE_STARTS

    def _greatest_share(self, people: Expression) -> Expression:
        """Of the population in any cell."""
        return build.greatest([build.ratio(people, build.count_in(self.population))])

    @property
    def share(self) -> Expression:
        """The greatest share of a cell's population that is involved."""
        return self._greatest_share(build.count_in(self.involved))

    @property
    def refilling(self) -> Expression:
        """The greatest rate at which events raise that share."""
        inflows = []
        for event in self.system.events:
            if event.target in self.involved and event.source not in self.involved:
                inflows.append(event.propensity)
        return self._greatest_share(build.added(inflows)) if inflows else build.ZERO
