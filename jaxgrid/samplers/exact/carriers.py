"""The exact sampler for varying infectivity: susceptibles are counts, the infected individuals."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.compiler import fence, get, put
from jaxgrid.model.problem import Failure, Piece, Problem
from jaxgrid.random.bits import Key, derive, uniform, words
from jaxgrid.samplers.base import Sampler, walk
from jaxgrid.samplers.exact import thinning
from jaxgrid.samplers.exact.sites import Lattice, State
from jaxgrid.samplers.exact.thinning import passed

MOST_INDIVIDUALS = 2**26
S, I, INFECTIONS = range(3)
CONTACT, CARRIER_HOP, SUSCEPTIBLE_HOP, NOTHING = range(4)


class Infected(NamedTuple):
    """Everyone infected so far, in order. The slot after the last takes rejected writes."""

    number: Array
    sites: Array
    #: When each was infected, counted from `t0`.
    since: Array


class Curves(NamedTuple):
    """The traits of the k-th to be infected, drawn before the run: they depend on nothing."""

    laws: Any
    traits: list[Any]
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

    words, touches, unrolled = 4, 3, 1

    def __init__(self, problem: Problem, piece: Piece, curves: Curves) -> None:
        super().__init__(problem, piece, [0])
        self.curves, self.reach = curves, self.reaches[0]
        self.pool = self.model.space.size
        self.leaves = self.pool + 1
        self.rate_names = ["beta", *(self.model.mu_name(c) for c in "IS")]
        self.mu_i, self.mu_s = (self.bounds.get(name, 0.0) for name in self.rate_names[1:])
        self.bound = max(law.bound for law in curves.laws)
        self.heaviest = jnp.max(self.reach.mass())

    def _pool_rate(self, state: State) -> Array:
        contacts = self.bound * self.heaviest * state.ceilings[0].rate
        return state.individuals.number * (contacts + self.mu_i * self.exit_rates.max())

    def survey(self, state: State) -> tuple[State, Array]:
        state, scene = self.surveyed(state)
        hops = scene.counts["S"] * (self.mu_s * self.exit_rates)
        return state, jnp.append(hops, self._pool_rate(state))

    def rate(self, state: State, leaf: Array) -> Array:
        site = jnp.minimum(leaf, self.pool - 1)
        scene = self.scene_at(state.cells, site)
        hops = self.checked(
            state, scene, scene.counts["S"] * self.mu_s * get(self.exit_rates, site)
        )
        return jnp.where(leaf == self.pool, self._pool_rate(state), hops)

    def fire(
        self, state: State, leaf: Array, mark: Array, elapsed: Array, words: list[Array]
    ) -> tuple[State, list[Array]]:
        infected, ceiling, now = state.individuals, state.ceilings[0], self.piece.begin + elapsed
        scene_at = functools.partial(self.scene_at, state.cells)

        @fence
        def choose() -> tuple[Array, ...]:
            pooled = leaf == self.pool
            who = lax.rem(words[3], jnp.maximum(infected.number, 1).astype(jnp.uint32))
            who = who.astype(jnp.int32)
            home = jnp.where(pooled, get(infected.sites, who), leaf)
            infectivity, sound = self.curves.at(who, now - get(infected.since, who))
            exits, n = get(self.exit_rates, home), jnp.where(pooled, infected.number, 0)
            rates = [
                n * infectivity * self.reach.mass(home) * ceiling.rate,
                n * self.mu_i * exits,
                jnp.where(pooled, 0, scene_at(home).counts["S"] * self.mu_s * exits),
            ]
            channel = passed(mark, rates)
            attempt = functools.partial(self.reach.attempt, home, ceiling, scene_at)
            site, chance = lax.cond(
                channel == CONTACT, attempt, lambda _: (home, jnp.ones(())), (words[0], words[1])
            )
            kept, status = self.thinned(self.rate_names, channel, site, elapsed)
            channel = jnp.where(uniform(words[2]) <= chance * kept, channel, NOTHING)
            caught, carried = channel == CONTACT, channel == CARRIER_HOP
            to = jnp.where(caught, site, self.neighbour(home, words[0]))
            status |= state.status | Failure.BOUND.where(~sound & (infected.number > 0))
            slot = jnp.where(carried, who, infected.number)
            return (
                site * self.width + jnp.where(carried, I, S),
                to * self.width + jnp.where(caught | carried, I, S),
                site * self.width + jnp.where(caught, INFECTIONS, self.width - 1),
                (channel < NOTHING).astype(jnp.int32),
                *(site, to, slot, infected.number + caught, status),
                jnp.where(carried, get(infected.since, who), now),
            )

        leave, join, tally, n, site, to, slot, count, status, since = choose()
        infected = Infected(count, put(infected.sites, slot, to), put(infected.since, slot, since))
        cells = self.moved(state.cells, leave, join, tally, n)
        return State(cells, state.ceilings, status, infected), [site, to, jnp.int32(self.pool)]


class OnCarriers(Sampler):
    capacity: int = eqx.field(static=True)

    def working_bytes(self, problem: Problem) -> int:
        return super().working_bytes(problem) + 64 * self.capacity

    def path(self, problem: Problem, counts: Array, key: Key) -> tuple[dict[str, Array], Array]:
        model, slots, size = problem.model, self.capacity + 1, problem.model.space.size
        assert model.infectivity is not None
        laws = list(dict.fromkeys(model.infectivity))
        keys = jnp.stack(words(derive(key, 0, 1), slots, 0), axis=-1)
        founders = counts[I].sum(dtype=jnp.int32)
        curves = Curves(laws, [jax.vmap(law.traits)(keys) for law in laws], founders)

        def advance(state: State, piece: Piece, key: Key) -> State:
            process = Carriers(problem, piece, curves)
            return thinning.advance(process, state, piece.length, key)

        def report(state: State, time: Array) -> list[Array]:
            count, sites, since = state.individuals
            everyone = jnp.arange(slots)
            values = jnp.where(everyone < count, jax.vmap(curves.at)(everyone, time - since)[0], 0)
            return [*Lattice.rows(problem, state), jnp.zeros(size).at[sites].add(values)]

        sites = jnp.repeat(jnp.arange(size, dtype=jnp.int32), counts[I], total_repeat_length=slots)
        state = Lattice.begin(problem, counts, [0])._replace(
            individuals=Infected(founders, sites, jnp.zeros(slots)),
            status=Failure.CAPACITY.where(counts.astype(float).sum() > self.capacity),
        )
        state, rows = walk(problem, key, state, advance, report)
        return dict(zip(model.keys, rows)), state.status
