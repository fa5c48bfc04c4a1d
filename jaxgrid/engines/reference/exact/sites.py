"""The exact sampler for counts at sites. Its memory does not grow with the population."""

import functools
import graphlib
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.arithmetic import total
from jaxgrid.core.compiler import fence, get
from jaxgrid.engines.driver import Sampler
from jaxgrid.engines.jumps import Jumps, every_channel
from jaxgrid.engines.reference.exact.flat import event_loop
from jaxgrid.engines.reference.exact.grouped import GroupedSites
from jaxgrid.engines.reference.exact.lattice import Lattice, LatticeState
from jaxgrid.engines.reference.exact.reach import Ceiling, Proposal
from jaxgrid.engines.reference.exact.thinning import Cursor, Pick, Process
from jaxgrid.engines.state import State
from jaxgrid.formula.tree import is_local
from jaxgrid.random.bits import uniform
from jaxgrid.system.inputs import AtSites, RateInputs
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.system import System
from jaxgrid.system.timeline import Piece


def _remote(system: System) -> list[int]:
    """The indices of the infections that reach other sites."""
    return [k for k, event in enumerate(system.events) if event.links_sites]


def events_stay_local(system: System) -> bool:
    """Whether an event changes the rates of two sites at most, as this sampler needs."""
    for event in system.events:
        if event.weights and system.drifts:  # it thins a rate, and no weight
            return False
        transmission = event.transmission
        if transmission is None or not event.links_sites:
            continue
        if system.cells.strata or transmission.is_own or transmission.meets_in_between:
            return False
        # Attempts are thinned by the share of a site that is susceptible, which must not pass 1.
        if event.counts_in_rate or event.source not in (event.among or system.compartments):
            return False
    return all(map(is_local, system.table.of_counts.values()))


class SiteLeaves(Lattice):
    """Each site is a leaf. Its channels are the model's events, then each compartment's hop."""

    def __init__(self, problem: Problem, piece: Piece, still: bool, bounds: Rates) -> None:
        super().__init__(problem, piece, bounds, _remote(problem.system))
        system = self.system
        self.leaves = system.cells.size
        self.words = 3 if self.reaches or system.drifts or system.table.open_shares else 1
        self.has_hops = bool(system.hops) and not still
        self.unrolled = 1 if self.reaches or system.drifts else 4
        self.touches = 2 if self.has_hops or self.reaches else 1
        self.channels = every_channel(system) if self.has_hops else list(system.events)
        self.jumps = Jumps.of(system, self.channels, no_row=self.width - 1)

    def _channels(
        self, lattice: LatticeState, rate_inputs: RateInputs, site: Array | None
    ) -> list[AtSites]:
        """The rate of each event and hop, at one site or for None at all.

        An infection that reaches other sites counts the attempts of this site's infectives.
        """
        rates = []
        for k, channel in enumerate(self.channels):
            if k in self.reaches:
                infectives = channel.infectious(rate_inputs)
                attempts = self.reaches[k].mass(site) * lattice.ceilings[k].rate
                rates.append(infectives * attempts)
            else:
                rates.append(channel.propensity(rate_inputs))
        return rates

    def survey(self, lattice: LatticeState, time: Array) -> tuple[LatticeState, Array]:
        """The rate of every site."""
        lattice, rate_inputs = self.surveyed(lattice, time)
        return lattice, total([jnp.zeros(self.leaves), *self._channels(lattice, rate_inputs, None)])

    def rate(self, lattice: LatticeState, leaf: Array) -> Array:
        """The rate of one site."""
        rate_inputs = self.rate_inputs_at(lattice.cells, leaf)
        return self.checked(
            lattice, rate_inputs, total(self._channels(lattice, rate_inputs, leaf) or [0.0])
        )

    def fire(
        self, lattice: LatticeState, leaf: Array, pick: Pick, time: Array, words: list[Array]
    ) -> tuple[LatticeState, list[Array]]:
        """Pick a channel at a site, and carry it out unless it is thinned away."""
        rate_inputs_at = functools.partial(self.rate_inputs_at, lattice.cells)

        @fence
        def choose() -> tuple:
            channel = fence(lambda: pick(self._channels(lattice, rate_inputs_at(leaf), leaf)))()
            proposal = Proposal(leaf, jnp.ones(()))
            status = lattice.status
            fault = lattice.fault
            for k, reach in self.reaches.items():
                attempt = functools.partial(
                    reach.attempt, leaf, lattice.ceilings[k], rate_inputs_at
                )
                proposal = lax.cond(channel == k, attempt, proposal.unchanged, (words[0], words[1]))
            site, chance = proposal
            if self.system.drifts:
                rates = [each.rate for each in self.channels]
                kept, status, fault = self.thinned(lattice, rates, channel, site, time)
                chance *= kept
            if self.words > 1:
                channel = jnp.where(uniform(words[2]) <= chance, channel, len(self.channels))

            jumps = self.jumps
            to = site
            if self.has_hops:
                for_closure = words[1] if self.words > 1 else words[0]
                neighbour = self.links.neighbour(leaf, words[0], for_closure)
                to = jnp.where(channel >= jumps.first_hop, neighbour, site)
            leave = site * self.width + get(jumps.sources, channel)
            join = to * self.width + get(jumps.targets, channel)
            tally = site * self.width + get(jumps.tallies, channel)
            return to, leave, join, tally, status, fault

        to, leave, join, tally, status, fault = choose()
        cells = self.moved(lattice.cells, leave, join, tally, np.int32(1))
        return lattice._replace(cells=cells, status=status, fault=fault), [leaf, to][: self.touches]


def _one_way(problem: Problem) -> bool:
    """Whether nobody is born, and nobody returns to a compartment."""
    order: graphlib.TopologicalSorter[str | None] = graphlib.TopologicalSorter()
    for event in problem.system.events:
        order.add(event.target, event.source)
    try:
        order.prepare()
    except graphlib.CycleError:
        return False
    return all(event.source is not None for event in problem.system.events)


class SiteMemory(NamedTuple):
    """What the sampler keeps between pieces."""

    cursor: Cursor
    ceilings: dict[int, Ceiling]


class OnSites(Sampler):
    """`Exact` for many sites, where an event changes the rates of at most two."""

    def init(self, problem: Problem, state: State) -> State:
        unset = dict.fromkeys(_remote(problem.system), Ceiling(jnp.zeros(()), jnp.zeros(())))
        return state._replace(memory=SiteMemory(Cursor.first(problem.system.space.size), unset))

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        system = problem.system

        def run(still: bool) -> State:
            lattice = LatticeState.of(
                system, state, state.memory.ceilings, jnp.int8 if still else jnp.int32
            )
            process_for: Callable[[Rates], Process]
            if system.cells.strata:
                process_for = functools.partial(GroupedSites, problem, piece)
            else:
                process_for = functools.partial(SiteLeaves, problem, piece, still)
            as_state = functools.partial(LatticeState.put_into, system=system, state=state)
            loop = event_loop()(problem, piece, process_for, state.key, as_state)
            lattice, cursor = loop.advance(lattice, state.memory.cursor)
            return lattice.put_into(system, state)._replace(
                memory=SiteMemory(cursor, lattice.ceilings)
            )

        has_transfers = system.moves or system.movements
        if problem.initial.draw != "one_per_site" or has_transfers or not _one_way(problem):
            return run(still=False)
        # If nobody moves either, no count or tally passes 1. In bytes, four times the sites fit in
        # the processor's cache. μ is a value like any other, so the choice is made at run time.
        if not system.movers:
            return run(still=True)
        moving = jnp.stack([system.parameters[mu].extent.high > 0 for mu in system.movers]).any()
        return lax.cond(moving, lambda: run(still=False), lambda: run(still=True))
