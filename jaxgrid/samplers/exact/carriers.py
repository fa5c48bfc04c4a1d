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
from jaxgrid.model.formula.bound import upper
from jaxgrid.model.infectivity import Infectivity
from jaxgrid.model.problem import Problem, Rates
from jaxgrid.model.timeline import Piece
from jaxgrid.random.bits import derive, uniform, words
from jaxgrid.samplers.driver import Sampler
from jaxgrid.samplers.exact.flat import event_loop
from jaxgrid.samplers.exact.lattice import Board, Lattice
from jaxgrid.samplers.exact.reach import Ceiling, Proposal
from jaxgrid.samplers.exact.thinning import Cursor, Pick
from jaxgrid.samplers.state import State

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

    words, touches, unrolled = 4, 3, 1

    def __init__(self, problem: Problem, piece: Piece, curves: Curves, bounds: Rates) -> None:
        super().__init__(problem, piece, bounds, [0])
        self.curves, self.reach = curves, self.reaches[0]
        self.pool = self.model.space.size
        self.leaves = self.pool + 1
        self.rate_names = ["beta", *(self.model.mu_name(c) for c in "IS")]
        self.mu_i, self.mu_s = (upper(bounds.get(name, 0.0)) for name in self.rate_names[1:])
        self.bound = max(law.bound for law in curves.laws)
        self.heaviest = jnp.max(self.reach.mass())

    def _pool_rate(self, board: Board) -> Array:
        contacts = self.bound * self.heaviest * board.ceilings[0].rate
        return board.individuals.number * (contacts + self.mu_i * self.exit_rates.max())

    def survey(self, board: Board, time: Array) -> tuple[Board, Array]:
        board, scene = self.surveyed(board, time)
        hops = scene.counts["S"] * (self.mu_s * self.exit_rates)
        return board, jnp.append(hops, self._pool_rate(board))

    def rate(self, board: Board, leaf: Array) -> Array:
        site = jnp.minimum(leaf, self.pool - 1)
        scene = self.scene_at(board.cells, site)
        hops = self.checked(
            board, scene, scene.counts["S"] * self.mu_s * get(self.exit_rates, site)
        )
        return jnp.where(leaf == self.pool, self._pool_rate(board), hops)

    def fire(
        self, board: Board, leaf: Array, pick: Pick, now: Array, words: list[Array]
    ) -> tuple[Board, list[Array]]:
        infected, ceiling = board.individuals, board.ceilings[0]
        scene_at = functools.partial(self.scene_at, board.cells)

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
            channel = pick(rates)
            attempt = functools.partial(self.reach.attempt, home, ceiling, scene_at)
            at_home = Proposal(home, jnp.ones(())).unchanged
            site, chance = lax.cond(channel == CONTACT, attempt, at_home, (words[0], words[1]))
            kept, status, _ = self.thinned(board, self.rate_names, channel, site, now)
            channel = jnp.where(uniform(words[2]) <= chance * kept, channel, NOTHING)
            caught, carried = channel == CONTACT, channel == CARRIER_HOP
            to = jnp.where(caught, site, self.links.neighbour(home, words[0], words[1]))
            status |= Failure.BOUND.where(~sound & (infected.number > 0))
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
        cells = self.moved(board.cells, leave, join, tally, n)
        return Board(cells, board.ceilings, status, None, infected), [
            site,
            to,
            jnp.int32(self.pool),
        ]


class Memory(NamedTuple):
    cursor: Cursor
    ceilings: dict[int, Ceiling]
    infected: Infected
    traits: list[PyTree]
    founders: Array


class OnCarriers(Sampler):
    capacity: int = eqx.field(static=True)

    @property
    def remembers(self) -> bool:
        return True

    def working_bytes(self, problem: Problem) -> int:
        return super().working_bytes(problem) + 64 * self.capacity

    def init(self, problem: Problem, state: State) -> State:
        slots, size, first = self.capacity + 1, problem.model.space.size, state.counts["I"]
        keys = jnp.stack(words(derive(state.key, 0, 2**30), slots, 0), axis=-1)
        traits = [jax.vmap(law.traits)(keys) for law in _laws(problem)]
        founders = first.sum(dtype=jnp.int32)
        sites = jnp.repeat(jnp.arange(size, dtype=jnp.int32), first, total_repeat_length=slots)
        infected, unset = (
            Infected(founders, sites, jnp.zeros(slots)),
            Ceiling(jnp.zeros(()), jnp.zeros(())),
        )
        memory = Memory(Cursor.first(size + 1), {0: unset}, infected, traits, founders)
        people = (state.counts["S"].astype(float) + first).sum()
        state = state._replace(latent={"infectivity": jnp.zeros(size)}, memory=memory)
        return state.flagged(Failure.CAPACITY.where(people > self.capacity))

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        model, memory = problem.model, state.memory
        curves = Curves(_laws(problem), memory.traits, memory.founders)
        board = Board.of(model, state, memory.ceilings)._replace(individuals=memory.infected)
        loop = event_loop()(
            problem, piece, functools.partial(Carriers, problem, piece, curves), state.key
        )
        board, cursor = loop.advance(board, memory.cursor)

        count, sites, since = board.individuals
        everyone = jnp.arange(self.capacity + 1)
        values = jnp.where(everyone < count, jax.vmap(curves.at)(everyone, piece.end - since)[0], 0)
        return board.put_into(model, state)._replace(
            latent={"infectivity": jnp.zeros(model.space.size).at[sites].add(values)},
            memory=memory._replace(
                cursor=cursor, ceilings=board.ceilings, infected=board.individuals
            ),
        )


def _laws(problem: Problem) -> list[Infectivity]:
    """That of later cases, and that of the first if it is another."""
    return list(dict.fromkeys(problem.model.infectivity or ()))
