"""The exact sampler on the torus. It has no time step, and moves an individual only when needed.

An infective's contact is found by drawing candidates from everyone, moving each up to the
present, and accepting one with probability K / max K.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.checks import is_traced
from jaxgrid.core.compiler import add, fence, get, put
from jaxgrid.model.contact import Contact
from jaxgrid.model.problem import Failure, Piece, Problem
from jaxgrid.model.rates import Varying, traced_shape
from jaxgrid.random.bits import Key, derive, exact_normal, uniform, words
from jaxgrid.samplers.base import Sampler, walk
from jaxgrid.samplers.exact import thinning
from jaxgrid.samplers.exact.thinning import at, passed


class State(NamedTuple):
    """The arrays have one slot more than the capacity. It is the leaf for arrivals."""

    #: One array for each axis, in units of the torus's side.
    positions: list[Array]
    #: When, within the piece, each position was true.
    seen: Array
    #: Each one's compartment. One past the last is an empty slot, two past is the extra one.
    kinds: Array
    used: Array
    tallies: Array
    status: Array


def _wrapped(x: Array) -> Array:
    x = x - jnp.floor(x)
    return jnp.where(x < 1, x, 0)  # a tiny negative number rounds up to 1


def _site(shape: tuple[int, ...], position: list[Array]) -> Array:
    site = jnp.int32(0)
    for n, x in zip(shape, position):
        site = site * n + jnp.minimum((x * n).astype(jnp.int32), n - 1)
    return site


class Particles:
    """Each individual is a leaf."""

    words, touches, unrolled = 5, 1, 1

    def __init__(self, problem: Problem, piece: Piece, capacity: int) -> None:
        model = problem.model
        self.problem, self.piece, self.model, self.capacity = problem, piece, model, capacity
        self.space: Any = model.space
        self.leaves, self.bounds = capacity + 1, problem.bounds(piece)
        names = model.compartments
        self.empty = len(names)
        mu = [self.bounds.get(model.mu_name(name), 0.0) for name in names]
        self.mu = jnp.array([*mu, 0.0, 0.0])
        self.most = [jnp.max(self.bounds[event.rate]) for event in model.events]
        # For each event, its bounding rate for an individual of each kind.
        self.rates = []
        for event, most in zip(model.events, self.most):
            actors = [name in (event.causes or (event.source,)) for name in names]
            arrivals = 0 if any(actors) else self.space.size
            self.rates.append(most * np.array([*actors, 0, arrivals], float))
        self.totals = sum(self.rates, jnp.zeros(self.empty + 2))
        self.peaks = {k: self._peak(e.contact) for k, e in enumerate(model.events) if e.contact}
        kind: dict[str | None, int] = {name: k for k, name in enumerate(names)}
        ends = [
            (kind.get(e.source, self.empty), kind.get(e.target, self.empty)) for e in model.events
        ]
        self.sources, self.targets = np.array([*ends, (-1, -1)], np.int32).T

    def _peak(self, contact: Contact) -> Any:
        if contact.weights is None:
            return 1.0
        distances = np.linspace(0, np.linalg.norm(self.space.extent) / 2, 4097)
        values = contact.weights.at(jnp.asarray(distances), self.bounds)
        # A peak away from zero may lie between the distances looked at.
        return jnp.where(values.max() > values[0], 1.05 * values.max(), values[0])

    def _kernel(self, contact: Contact, here: list[Array], there: list[Array]) -> Array:
        if contact.weights is None:
            return (_site(self.space.shape, here) == _site(self.space.shape, there)).astype(float)
        gaps = [jnp.abs(a - b) for a, b in zip(here, there)]
        squares = [(jnp.minimum(g, 1 - g) * side) ** 2 for g, side in zip(gaps, self.space.extent)]
        return contact.weights.at(jnp.sqrt(sum(squares)), self.bounds)

    def survey(self, state: State) -> tuple[State, Array]:
        return state, self.totals[state.kinds]

    def rate(self, state: State, leaf: Array) -> Array:
        return get(self.totals, get(state.kinds, leaf))

    def wandered(self, position: list[Array], variance: Array, noise: list[Array]) -> list[Array]:
        steps = [
            jnp.sqrt(variance) / side * exact_normal(w) for side, w in zip(self.space.extent, noise)
        ]
        return [_wrapped(x + step) for x, step in zip(position, steps)]

    def _caught_up(
        self, state: State, who: Array, now: Array, noise: list[Array]
    ) -> tuple[State, list[Array]]:
        @fence
        def position() -> tuple[list[Array], Array]:
            variance = (
                2 * get(self.mu, get(state.kinds, who)) * jnp.maximum(now - get(state.seen, who), 0)
            )
            return self.wandered([get(x, who) for x in state.positions], variance, noise), who + 0

        here, who = position()
        positions = [put(x, who, value) for x, value in zip(state.positions, here)]
        return state._replace(positions=positions, seen=put(state.seen, who, now)), here

    def _partner(
        self, k: int, state: State, wanted: Array, here: list[Array], now: Array, key: Key
    ) -> tuple[State, Array]:
        """Who an infective at `here` meets, perhaps itself. Tries nobody unless `wanted`."""
        contact, peak = self.model.events[k].contact, self.peaks[k]
        assert contact is not None

        def candidate(
            carry: tuple[Array, Array, Array, State],
        ) -> tuple[Array, Array, Array, State]:
            _, tries, _, state = carry
            for_who, for_test = derive(key, tries, 1)
            noise = [
                w for part in range(2, 2 + (len(here) + 1) // 2) for w in derive(key, tries, part)
            ]
            who = lax.rem(for_who, state.used.astype(jnp.uint32)).astype(jnp.int32)
            state, there = self._caught_up(state, who, now, noise)
            weight = self._kernel(contact, here, there)
            met = (uniform(for_test) * peak <= weight) & (get(state.kinds, who) < self.empty)
            broken = ~((weight >= 0) & (weight <= peak * (1 + 1e-5)))
            state = state._replace(status=state.status | Failure.BOUND.where(broken))
            return ~(met | broken), tries + 1, who, state

        carry = wanted, jnp.uint32(0), jnp.int32(0), state
        _, _, who, state = lax.while_loop(lambda carry: carry[0], candidate, carry)
        return state, who

    def fire(
        self, state: State, leaf: Array, mark: Array, elapsed: Array, words: list[Array]
    ) -> tuple[State, list[Array]]:
        events, key = self.model.events, (words[3], words[4])
        channel = fence(
            lambda: passed(mark, [get(r, get(state.kinds, leaf)) for r in self.rates])
        )()
        state, here = self._caught_up(state, leaf, elapsed, words[:3])
        subject = leaf
        for k, event in enumerate(events):
            if event.contact:
                state, partner = self._partner(k, state, channel == k, here, elapsed, key)
                subject = jnp.where(channel == k, partner, subject)

        @fence
        def decide() -> tuple[Any, ...]:
            place = [
                jnp.where(leaf == self.capacity, _wrapped(uniform(word)), get(x, subject))
                for x, word in zip(state.positions, words)
            ]
            site, chance = _site(self.space.shape, place), jnp.zeros(())
            rates = self.bounds | self.problem.varying(self.piece, elapsed)
            local = {name: at(rate, site) for name, rate in rates.items()}
            for k, event in enumerate(events):
                chance = jnp.where(channel == k, local[event.rate] / self.most[k], chance)
            birth = get(self.sources, channel) == self.empty
            who = jnp.where(birth, state.used, subject)
            happens = uniform(derive(key, 0)[0]) <= chance
            full = happens & (who == self.capacity)
            happens &= get(state.kinds, who) == get(self.sources, channel)
            kind = jnp.where(happens, get(self.targets, channel), get(state.kinds, who))
            status = state.status | self.problem.broken_bounds(local) | Failure.CAPACITY.where(full)
            tally = channel * self.space.size + site
            return (
                who,
                kind,
                place,
                tally,
                happens.astype(jnp.int32),
                state.used + (happens & birth),
                status,
            )

        who, kind, place, tally, n, used, status = decide()
        positions = [put(x, who, value) for x, value in zip(state.positions, place)]
        seen, kinds = put(state.seen, who, elapsed), put(state.kinds, who, kind)
        return State(positions, seen, kinds, used, add(state.tallies, tally, n), status), [who]


class OnParticles(Sampler):
    capacity: int = eqx.field(static=True)

    @property
    def individuals(self) -> int:
        return self.capacity

    def working_bytes(self, problem: Problem) -> int:
        return super().working_bytes(problem) + 128 * self.capacity

    @staticmethod
    def refuse_unfit(problem: Problem) -> None:
        """Raise for a model that has no meaning at continuous positions."""
        model = problem.model
        remedy = "TauLeap and solve run this model on the torus's mesh."
        if any(isinstance(model.values[name], Varying) for name in model.movers):
            raise ValueError(f"Exact on a Torus takes mu as a number or a Schedule. {remedy}")
        for contact in (event.contact for event in model.events if event.contact):
            weights = contact.weights
            if contact.gamma != 1 or weights and not (contact.shared and weights.function):
                raise ValueError(
                    "Exact on a Torus takes SharedContact with a function of distance, or "
                    f"LocalContact() for contact within a cell, not {contact!r}. {remedy}"
                )
            if weights:
                own = {name: model.values[name] for name in weights.names}
                traced_shape("kernel", functools.partial(weights.at, rates=own), 0.0)
                with jax.ensure_compile_time_eval():
                    nearest = weights.at(np.zeros(()), own)
                if not is_traced(nearest) and not nearest > 0:
                    raise ValueError(f"Exact on a Torus needs kernel(0) above zero. {remedy}")

    def _placed(self, problem: Problem, counts: Array, key: Key) -> State:
        shape, size, slots = problem.model.space.shape, problem.model.space.size, self.capacity + 1
        cells = jnp.repeat(
            jnp.arange(counts.size, dtype=jnp.int32), counts.ravel(), total_repeat_length=slots
        )
        used = counts.sum(dtype=jnp.int32)
        kinds = jnp.where(jnp.arange(slots) < used, cells // size, len(counts))
        # 2^-10 from the cell's edges, so that rounding cannot carry anyone over one.
        positions = [
            (
                (index + jnp.clip(uniform(words(key, slots, axis)[0]), 2**-10, 1 - 2**-10)) / n
            ).astype(float)
            for axis, (index, n) in enumerate(zip(jnp.unravel_index(cells % size, shape), shape))
        ]
        tallies = jnp.zeros((len(problem.model.events) + 1) * size, jnp.int32)
        status = Failure.CAPACITY.where(counts.astype(float).sum() > self.capacity)
        return State(
            positions, jnp.zeros(slots), kinds.at[-1].set(len(counts) + 1), used, tallies, status
        )

    def path(self, problem: Problem, counts: Array, key: Key) -> tuple[dict[str, Any], Array]:
        model = problem.model
        space: Any = model.space

        def advance(state: State, piece: Piece, key: Key) -> State:
            process = Particles(problem, piece, self.capacity)
            state = thinning.advance(process, state, piece.length, derive(key, 0))
            noise = [
                words(derive(key, 1), process.leaves, axis)[0] for axis in range(len(space.shape))
            ]
            variance = 2 * process.mu[state.kinds] * (piece.length - state.seen)
            positions = process.wandered(state.positions, variance, noise)
            return state._replace(positions=positions, seen=jnp.zeros_like(state.seen))

        def report(state: State, _: Array) -> dict[str, Any]:
            counted = jnp.zeros_like(counts).at[state.kinds, _site(space.shape, state.positions)]
            rows = [*counted.add(1, mode="drop"), *state.tallies.reshape(-1, space.size)]
            alive = state.kinds[:-1] < len(counts)
            positions = jnp.stack(state.positions, axis=-1)[:-1] * np.array(space.extent)
            individuals = {
                "positions": jnp.where(alive[:, None], positions, jnp.nan),
                "states": jnp.where(alive, state.kinds[:-1], -1).astype(jnp.int16),
            }
            return dict(zip(model.keys, rows)) | {"": individuals}

        state, values = walk(
            problem, key, self._placed(problem, counts, derive(key, 0, 1)), advance, report
        )
        return values, state.status
