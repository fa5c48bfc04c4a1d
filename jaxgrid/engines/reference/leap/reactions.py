"""The events of a step, drawn for all sites at once.

All the exits of a compartment share one multinomial, so each takes its share of the total rate at
any step, and their order means nothing.

The leap sorts the events into *phases*, and draws the events of a phase together. A phase is exact
if it changes nothing that its own rates read. Otherwise it takes two stages, and the second leans
past the rates that the first left by as much as they changed. That is the weak trapezoidal rule
(Anderson and Mattingly, 2011), which is second order. The first stage takes half of the time, so
that the second can allow for a rate that falls. Where rates can only rise it takes all of it, and
the second is the next generation alone: few events, which are cheaper to draw.
"""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.core.arithmetic import ratio, total
from jaxgrid.engines.reference.leap.travel import delivered
from jaxgrid.engines.scoring import RecordedMoves
from jaxgrid.engines.state import Counted, State
from jaxgrid.random import gamma
from jaxgrid.random.bits import derive, polynomial
from jaxgrid.random.draws import competing, poisson
from jaxgrid.random.streams import Named, number_of
from jaxgrid.system.channels import Channel
from jaxgrid.system.disease import reachable
from jaxgrid.system.inputs import AtSites, RateInputs
from jaxgrid.system.pace import breeding
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.system import System

#: (e^x - 1 - x) / x², as a series.
LEAN = (1 / 2, 1 / 6, 1 / 24, 1 / 120)


class Phase(NamedTuple):
    """Events that are drawn together.

    One that `feeds_back` changes its own rates, and takes two stages. `lead` is the share of the
    time that the first of them takes.
    """

    events: Mapping[str, Channel]
    #: Whether its events change a count that one of them depends on, other than by leaving it.
    feeds_back: bool
    #: The share of the time that its first stage takes.
    lead: float

    @classmethod
    def of(cls, system: System, names: Iterable[str]) -> "Phase":
        """The phase of some events, with as many stages as their effect on each other needs."""
        events = {name: system.transitions[name] for name in sorted(names)}
        sources = {event.source for event in events.values()} - {None}
        targets = {event.target for event in events.values()} - {None}

        def may_fall(event: Channel) -> bool:
            """Whether the events of the phase can lower this one's hazard."""
            if event.transmission is not None:
                among = set(event.among or system.compartments)
                for other in events.values():
                    if (other.source in among) != (other.target in among):
                        return True  # the population changes in size
            read_in_any_way = set(event.counts_in_rate)
            if not event.is_linear_in_causes:
                read_in_any_way.update(event.causes)
            return bool(read_in_any_way & (sources | targets) or sources & set(event.causes))

        if sources & targets or any(map(may_fall, events.values())):
            return cls(events, feeds_back=True, lead=0.5)
        return cls(events, any(targets & set(event.causes) for event in events.values()), lead=1.0)

    def ways_into(self, compartments: Collection[str]) -> dict[str, list[str]]:
        """For each of some compartments that its events lead to, the names of those events."""
        ways: dict[str, list[str]] = {}
        for name, event in self.events.items():
            if event.target is not None and event.target in compartments:
                ways.setdefault(event.target, []).append(name)
        return ways


def phases(system: System) -> list[Phase]:
    """Infections first, then the other exits from upstream to downstream.

    Infections go outermost since that biases means and the chance of extinction the least, and
    travel comes last. The phases follow from the diagram of flows alone, so twin strains are
    treated exactly alike.
    """
    events = {name: event for name, event in system.transitions.items() if not event.travel}
    travels = [event.name for event in system.table.travels]
    caused = {name for name, event in events.items() if event.is_caused}
    causes = {name for event in events.values() for name in event.causes}
    # An exit joins those that it competes with, unless the infectious would leave as they infect.
    exposed = {events[name].source for name in caused} - causes - {None}
    first = caused | {name for name, event in events.items() if event.source in exposed}
    rest = {name: event for name, event in events.items() if name not in first}
    backwards = [(event.target, event.source) for event in rest.values() if event.target]

    def depth(name: str) -> int:
        """How many compartments lie upstream of its source. It is the same all round a cycle."""
        return len(reachable([rest[name].source], backwards)) if rest[name].source else 0

    later = [list(names) for _, names in itertools.groupby(sorted(rest, key=depth), key=depth)]
    return [Phase.of(system, names) for names in (first, *later, travels) if names]


def has_a_middle(system: System, drawn: Sequence[Phase]) -> bool:
    """Whether the last phase is one whole step, as two exact halves with nothing between are."""
    has_more = system.movers or system.ageings or system.continuous
    return bool(drawn) and not (has_more or drawn[-1].feeds_back)


def noise_factors(
    system: System, rate_inputs: RateInputs, length: Array, words: Named
) -> dict[str, Array]:
    """G / h for each event that has noise, over a step of this length. Its branches share one."""
    factors = {}
    for name, event in system.transitions.items():
        if event.noise is not None:
            variance = rate_inputs.value(event.noise) ** 2 / jnp.maximum(length, 1e-30)
            drawn = [words.word("noise", event.label, k) for k in range(gamma.WORDS)]
            factors[name] = jnp.where(variance > 0, gamma.unit_gamma(drawn, variance), 1)
    return factors


def draw_events(
    events: Mapping[str, Channel],
    counts: Counted,
    hazards: Mapping[str, AtSites],
    words: Named,
    index: int,
) -> Counted:
    """How often each event happens, given its hazard integrated over the time."""
    drawn: Counted = {}
    for source in dict.fromkeys(event.source for event in events.values()):
        names = sorted(name for name, event in events.items() if event.source == source)
        own = [words.word("event", name, index) for name in names]
        if source is None:
            drawn |= {name: poisson(word, hazards[name]) for name, word in zip(names, own)}
        else:
            drawn |= zip(names, competing(own, counts[source], [hazards[name] for name in names]))
    return drawn


def arrivals_of(
    events: Mapping[str, Channel],
    drawn: Counted,
    rate_inputs: RateInputs,
    words: Named,
    index: int,
) -> Counted:
    """Each event's jumps by the cell in which they are tallied, from those that were `drawn`."""
    arrivals = dict(drawn)
    for name, event in events.items():
        if event.travel:
            key = derive(words.key, number_of("travel", name, index))
            arrivals[name] = delivered(event.travel, drawn[name], rate_inputs, key)
    return arrivals


def applied(
    state: State, events: Mapping[str, Channel], drawn: Counted, arrivals: Mapping[str, Array] = {}
) -> State:
    """The state after so many of each event as were `drawn`. A `Hop` needs its `arrivals` too."""
    for name, event in events.items():
        state = state.after(name, event, drawn[name], arrivals.get(name))
    return state


class Reactor(NamedTuple):
    """Draws phases within one step."""

    problem: Problem
    words: Named
    noise: dict[str, Array]
    recorded: RecordedMoves

    def _stage(
        self,
        phase: Phase,
        state: State,
        hazards: Mapping[str, AtSites],
        rate_inputs: RateInputs,
        index: int,
    ) -> tuple[State, Counted]:
        """The state after a phase's events, and their arrivals. Each `index` has its own words."""
        events = phase.events
        drawn = self.recorded.draws(draw_events, events, state.counts, hazards, self.words, index)
        arrivals = arrivals_of(events, drawn, rate_inputs, self.words, index)
        return applied(state, events, drawn, arrivals), arrivals

    def _hazards(self, phase: Phase, rate_inputs: RateInputs, length: Array) -> dict[str, AtSites]:
        """Each event's rate for one individual, times its noise and a length of time."""
        return {
            name: event.hazard(rate_inputs) * (self.noise.get(name, 1.0) * length)
            for name, event in phase.events.items()
        }

    def _lean(self, name: str, rate_inputs: RateInputs, length: Array) -> AtSites:
        """How far a hazard's mean lies from its start, as a share of its whole change.

        The trapezoidal rule has a half. Where an event breeds more of itself, a little more stands
        in for all the later generations, and makes early growth exact.
        """
        system = self.problem.system
        event = system.transitions[name]
        growth = breeding(system, event)(rate_inputs)
        return polynomial(jnp.clip(growth * (self.noise.get(name, 1.0) * length), 0, 2), LEAN)

    def react(self, state: State, phase: Phase, rates: Rates, length: Array, half: int) -> State:
        """The state after a phase's events alone have run for a time. `half` names the words."""
        problem = self.problem
        rate_inputs = problem.rate_inputs(state.counts, rates)
        if not phase.feeds_back:
            hazards = self._hazards(phase, rate_inputs, length)
            return self._stage(phase, state, hazards, rate_inputs, half)[0]

        before = self._hazards(phase, rate_inputs, phase.lead * length)
        state, first = self._stage(phase, state, before, rate_inputs, 2 * half)
        midway = problem.rate_inputs(state.counts, rates)
        if phase.lead == 1:
            hazards = self._next_generation(phase, rate_inputs, first, length)
        else:
            hazards = self._second_half(phase, rate_inputs, midway, first, length)
        return self._stage(phase, state, hazards, midway, 2 * half + 1)[0]

    def _next_generation(
        self, phase: Phase, rate_inputs: RateInputs, first: Counted, length: Array
    ) -> dict[str, AtSites]:
        """The hazards that the first stage's arrivals cause in what was left of the time."""
        hazards: dict[str, AtSites] = dict.fromkeys(phase.events, 0.0)
        for name, event in phase.events.items():
            bred = {
                cause: total(first[key] for key in keys).astype(float)
                for cause, keys in phase.ways_into(event.causes).items()
            }
            if bred:
                time = self._lean(name, rate_inputs, length) * (self.noise.get(name, 1.0) * length)
                hazards[name] = event.hazard(event.as_if_caused_by(rate_inputs, bred)) * time
        return hazards

    def _second_half(
        self,
        phase: Phase,
        rate_inputs: RateInputs,
        midway: RateInputs,
        first: Counted,
        length: Array,
    ) -> dict[str, AtSites]:
        """The hazards that bring the whole phase's to their mean over its time."""
        before, after = (self._hazards(phase, at, length / 2) for at in (rate_inputs, midway))
        hazards = {}
        for name, event in phase.events.items():
            # Twice the change for the whole time, and twice again for having half of it to act in.
            owed = 4 * self._lean(name, rate_inputs, length) * (after[name] - before[name])
            hazards[name] = jnp.maximum(before[name] + owed, 0)
            arrivals = [first[k] for k, e in phase.events.items() if e.target == event.source]
            if event.source is not None and arrivals:
                # Those who arrive in either stage have, on average, the second stage ahead of
                # them. Only the first stage's are there to meet it, so they count twice.
                hazards[name] *= 1 + ratio(
                    total(arrivals).astype(float), midway.counts[event.source]
                )
            if event.travel:  # nobody sets out once every link has lost its pull
                hazards[name] = jnp.where(event.exposure(midway) > 0, hazards[name], 0)
        return hazards
