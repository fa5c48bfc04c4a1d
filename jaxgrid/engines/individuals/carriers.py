"""The exact sampler for varying infectivity: susceptibles are counts, the infected individuals."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxgrid.core.compiler import fence, get, put
from jaxgrid.core.failures import Failure
from jaxgrid.engines.driver import Sampler
from jaxgrid.engines.reference.exact.flat import event_loop
from jaxgrid.engines.reference.exact.lattice import Lattice, LatticeState
from jaxgrid.engines.reference.exact.reach import Ceiling, Proposal
from jaxgrid.engines.reference.exact.thinning import Cursor, Pick
from jaxgrid.engines.state import State
from jaxgrid.engines.stopping import time_reached
from jaxgrid.formula import build
from jaxgrid.formula.bound import upper
from jaxgrid.random.bits import derive, uniform, words
from jaxgrid.system.infectivity import Infectivity
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.timeline import Piece

MOST_INDIVIDUALS = 2**26
#: The columns of a site's row: the channel's source, its target and its tally.
SOURCE, TARGET, TALLY = range(3)
CONTACT, CARRIER_HOP, SUSCEPTIBLE_HOP, NOTHING = range(4)


class Infected(NamedTuple):
    """Everyone infected so far, in order. The slot after the last takes rejected writes."""

    number: Array
    sites: Array
    #: When each was infected, counted from `t0`.
    since: Array


class Curves(NamedTuple):
    """The traits of the k-th to be infected, drawn before the run: they depend on nothing."""

    laws: list[Infectivity]
    traits: list[PyTree]
    #: How many were infected at the start, and so follow the second law.
    founders: Array

    def at(self, index: Array, age: Array) -> tuple[Array, Array]:
        """One individual's infectivity, and whether it keeps to its bound."""
        values = [
            law.at(jnp.maximum(age, 0), jax.tree.map(lambda leaf: get(leaf, index), traits))
            for law, traits in zip(self.laws, self.traits)
        ]
        sound = [law.allows(value) for law, value in zip(self.laws, values)]
        founder = index < self.founders
        return jnp.where(founder, values[-1], values[0]), jnp.where(founder, sound[-1], sound[0])


class Carriers(Lattice):
    """Each site is a leaf for its susceptibles' hops. One more leaf stands for all the infected."""

    words = 4
    touches = 3
    unrolled = 1

    def __init__(self, problem: Problem, piece: Piece, curves: Curves, bounds: Rates) -> None:
        super().__init__(problem, piece, bounds, [0])
        self.curves = curves
        self.reach = self.reaches[0]
        self.pool = self.system.space.size
        self.leaves = self.pool + 1
        _, channel, self.susceptible, infected = self.system.infection_by_age
        # Those of a contact and of the two kinds of hop. One that never comes is never thinned.
        self.rates = [channel.rate]
        for who in (infected, self.susceptible):
            hop = self.system.hops.get(who)
            self.rates.append(build.ONE if hop is None else hop.rate)
        self.mu_i = upper(self.system.migration_rate(infected, bounds))
        self.mu_s = upper(self.system.migration_rate(self.susceptible, bounds))
        self.bound = max(law.bound for law in curves.laws)
        self.heaviest = jnp.max(self.reach.mass())

    def _pool_rate(self, lattice: LatticeState) -> Array:
        """A bound on the contacts and the hops of all the infected together."""
        contacts = self.bound * self.heaviest * lattice.ceilings[0].rate
        return lattice.individuals.number * (contacts + self.mu_i * self.exit_rates.max())

    def survey(self, lattice: LatticeState, time: Array) -> tuple[LatticeState, Array]:
        """The rate of each site's susceptible hopping, and last that of the infected."""
        lattice, rate_inputs = self.surveyed(lattice, time)
        hops = rate_inputs.counts[self.susceptible] * (self.mu_s * self.exit_rates)
        return lattice, jnp.append(hops, self._pool_rate(lattice))

    def rate(self, lattice: LatticeState, leaf: Array) -> Array:
        """The rate of one site's hops, or for the last leaf that of all the infected."""
        site = jnp.minimum(leaf, self.pool - 1)
        rate_inputs = self.rate_inputs_at(lattice.cells, site)
        hops = self.checked(
            lattice,
            rate_inputs,
            rate_inputs.counts[self.susceptible] * self.mu_s * get(self.exit_rates, site),
        )
        return jnp.where(leaf == self.pool, self._pool_rate(lattice), hops)

    def fire(
        self, lattice: LatticeState, leaf: Array, pick: Pick, now: Array, words: list[Array]
    ) -> tuple[LatticeState, list[Array]]:
        """A hop of a susceptible, or a candidate contact or hop of one infected individual."""
        infected = lattice.individuals
        ceiling = lattice.ceilings[0]
        rate_inputs_at = functools.partial(self.rate_inputs_at, lattice.cells)

        @fence
        def choose() -> tuple[Array, ...]:
            pooled = leaf == self.pool
            who = lax.rem(words[3], jnp.maximum(infected.number, 1).astype(jnp.uint32))
            who = who.astype(jnp.int32)
            home = jnp.where(pooled, get(infected.sites, who), leaf)
            infectivity, sound = self.curves.at(who, now - get(infected.since, who))
            exits = get(self.exit_rates, home)
            n = jnp.where(pooled, infected.number, 0)
            rates = [
                n * infectivity * self.reach.mass(home) * ceiling.rate,
                n * self.mu_i * exits,
                jnp.where(
                    pooled, 0, rate_inputs_at(home).counts[self.susceptible] * self.mu_s * exits
                ),
            ]
            channel = pick(rates)
            attempt = functools.partial(self.reach.attempt, home, ceiling, rate_inputs_at)
            at_home = Proposal(home, jnp.ones(())).unchanged
            site, chance = lax.cond(channel == CONTACT, attempt, at_home, (words[0], words[1]))
            kept, status, _ = self.thinned(lattice, self.rates, channel, site, now)
            channel = jnp.where(uniform(words[2]) <= chance * kept, channel, NOTHING)
            caught = channel == CONTACT
            carried = channel == CARRIER_HOP
            to = jnp.where(caught, site, self.links.neighbour(home, words[0], words[1]))
            status |= Failure.BOUND.where(~sound & (infected.number > 0))
            slot = jnp.where(carried, who, infected.number)
            return (
                site * self.width + jnp.where(carried, TARGET, SOURCE),
                to * self.width + jnp.where(caught | carried, TARGET, SOURCE),
                site * self.width + jnp.where(caught, TALLY, self.width - 1),
                (channel < NOTHING).astype(jnp.int32),
                *(site, to, slot, infected.number + caught, status),
                jnp.where(carried, get(infected.since, who), now),
            )

        leave, join, tally, n, site, to, slot, count, status, since = choose()
        infected = Infected(count, put(infected.sites, slot, to), put(infected.since, slot, since))
        cells = self.moved(lattice.cells, leave, join, tally, n)
        lattice = lattice._replace(cells=cells, status=status, individuals=infected)
        return lattice, [site, to, jnp.int32(self.pool)]


class CarrierMemory(NamedTuple):
    """What the sampler keeps between pieces: its clock and bounds, and the infected."""

    cursor: Cursor
    ceilings: dict[int, Ceiling]
    infected: Infected
    traits: list[PyTree]
    founders: Array


class OnCarriers(Sampler):
    """`Exact` for varying infectivity, with room for `capacity` infected individuals."""

    capacity: int = eqx.field(static=True)

    @property
    def remembers(self) -> bool:
        return True

    def working_bytes(self, problem: Problem) -> int:
        return super().working_bytes(problem) + 64 * self.capacity

    def init(self, problem: Problem, state: State) -> State:
        by_age = problem.system.infection_by_age
        slots = self.capacity + 1
        size = problem.system.space.size
        first = state.counts[by_age.infected]
        keys = jnp.stack(words(derive(state.key, 0, 2**30), slots, 0), axis=-1)
        traits = [jax.vmap(law.traits)(keys) for law in problem.system.laws]
        founders = first.sum(dtype=jnp.int32)
        sites = jnp.repeat(jnp.arange(size, dtype=jnp.int32), first, total_repeat_length=slots)
        infected = Infected(founders, sites, jnp.zeros(slots))
        unset = Ceiling(jnp.zeros(()), jnp.zeros(()))
        memory = CarrierMemory(Cursor.first(size + 1), {0: unset}, infected, traits, founders)
        people = (state.counts[by_age.susceptible].astype(float) + first).sum()
        state = state._replace(latent={"infectivity": jnp.zeros(size)}, memory=memory)
        return state.flagged(Failure.CAPACITY.where(people > self.capacity))

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        system = problem.system
        memory = state.memory
        curves = Curves(problem.system.laws, memory.traits, memory.founders)
        lattice = LatticeState.of(system, state, memory.ceilings)._replace(
            individuals=memory.infected
        )
        process_for = functools.partial(Carriers, problem, piece, curves)
        as_state = functools.partial(LatticeState.put_into, system=system, state=state)
        loop = event_loop()(problem, piece, process_for, state.key, as_state)
        lattice, cursor = loop.advance(lattice, memory.cursor)

        count, sites, since = lattice.individuals
        everyone = jnp.arange(self.capacity + 1)
        ages = time_reached(lattice, piece) - since
        values = jnp.where(everyone < count, jax.vmap(curves.at)(everyone, ages)[0], 0)
        return lattice.put_into(system, state)._replace(
            latent={"infectivity": jnp.zeros(system.space.size).at[sites].add(values)},
            memory=memory._replace(
                cursor=cursor, ceilings=lattice.ceilings, infected=lattice.individuals
            ),
        )
