"""The exact sampler on the torus. It has no time step, and moves an individual only when needed.

An infective's contact is found by drawing candidates from everyone, moving each up to the
present, and accepting one with probability K / max K.
"""

import functools
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import add, fence, get, put
from jaxgrid.core.failures import Failure, Fault
from jaxgrid.core.functions import traced_shape
from jaxgrid.engines.driver import Sampler
from jaxgrid.engines.reference.exact.flat import event_loop
from jaxgrid.engines.reference.exact.thinning import Cursor, Pick
from jaxgrid.engines.state import State
from jaxgrid.engines.stopping import time_reached
from jaxgrid.random.bits import Key, derive, exact_normal, uniform, words
from jaxgrid.space.torus import Torus
from jaxgrid.system.channels import Channel
from jaxgrid.system.inputs import RateInputs
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.system import System
from jaxgrid.system.timeline import Piece
from jaxgrid.system.transmission import Transmission


class Crowd(NamedTuple):
    """The arrays have one slot more than the capacity. It is the leaf for arrivals."""

    #: One array for each axis, in units of the torus's side.
    positions: list[Array]
    #: When each position was true.
    seen: Array
    #: Each one's compartment. One past the last is an empty slot, two past is the extra one.
    kinds: Array
    #: How many slots have ever been filled.
    used: Array
    #: The slots of the dead, as a stack, and its height. They are filled once no fresh one is left.
    vacant: Array
    vacancies: Array
    tallies: Array
    status: Array
    fault: Fault | None
    stopped_at: Array | None = None


def _wrapped(x: Array) -> Array:
    """A position brought into [0, 1), also where rounding would give 1."""
    x = x - jnp.floor(x)
    return jnp.where(x < 1, x, 0)  # a tiny negative number rounds up to 1


def _site(shape: tuple[int, ...], position: list[Array]) -> Array:
    """The flat index of the mesh's cell that a position lies in."""
    site = jnp.int32(0)
    for n, x in zip(shape, position):
        site = site * n + jnp.minimum((x * n).astype(jnp.int32), n - 1)
    return site


def _counted(system: System, crowd: Crowd) -> Array:
    """The individuals of each compartment in each cell of the mesh."""
    counts = jnp.zeros((len(system.compartments), system.space.size), jnp.int32)
    return counts.at[crowd.kinds, _site(system.space.shape, crowd.positions)].add(1, mode="drop")


class Individuals:
    """Each individual is a leaf."""

    words = 5
    touches = 1
    unrolled = 1

    def __init__(self, problem: Problem, piece: Piece, capacity: int, bounds: Rates) -> None:
        system = problem.system
        self.problem = problem
        self.piece = piece
        self.system = system
        self.capacity = capacity
        self.space = cast(Torus, system.space)
        self.leaves = capacity + 1
        self.bounds = bounds
        names = system.compartments
        self.empty = len(names)
        # Individuals move within a cell too, so also on a mesh with no hops.
        inputs = RateInputs({}, bounds)
        hops = system.table.hops
        mu = []
        for name in names:
            mu.append(hops[name].rate(inputs) if name in hops else 0.0)
        self.mu = jnp.array([*mu, 0.0, 0.0])
        self.most = [jnp.max(event.valid_rate(inputs)) for event in system.events]
        # For each event, its bounding rate for an individual of each kind.
        self.rates = []
        for event, most in zip(system.events, self.most):
            actors = [name in (event.causes or (event.source,)) for name in names]
            arrivals = 0 if any(actors) else self.space.size
            self.rates.append(most * np.array([*actors, 0, arrivals], float))
        self.totals = sum(self.rates, jnp.zeros(self.empty + 2))
        self.peaks = {
            k: self._peak(event.transmission)
            for k, event in enumerate(system.events)
            if event.transmission
        }
        kind: dict[str | None, int] = {name: k for k, name in enumerate(names)}
        ends = [
            (kind.get(e.source, self.empty), kind.get(e.target, self.empty)) for e in system.events
        ]
        self.sources, self.targets = np.array([*ends, (-1, -1)], np.int32).T

    def _peak(self, transmission: Transmission) -> Values:
        """A bound on an infection's kernel, at any distance."""
        kernel = transmission.of_distance
        if kernel is None:
            return 1.0
        distances = np.linspace(0, np.linalg.norm(self.space.extent) / 2, 4097)
        values = kernel.at(jnp.asarray(distances), self.bounds)
        # A peak away from zero may lie between the distances looked at.
        return jnp.where(values.max() > values[0], 1.05 * values.max(), values[0])

    def _kernel(self, channel: Channel, here: list[Array], there: list[Array]) -> Array:
        """A channel's kernel between two positions. Local contact is 1 within a cell."""
        assert channel.transmission is not None
        kernel = channel.transmission.of_distance
        if kernel is None:
            return (_site(self.space.shape, here) == _site(self.space.shape, there)).astype(float)
        gaps = [jnp.abs(a - b) for a, b in zip(here, there)]
        squares = [(jnp.minimum(g, 1 - g) * side) ** 2 for g, side in zip(gaps, self.space.extent)]
        return kernel.at(jnp.sqrt(sum(squares)), self.bounds)

    def survey(self, crowd: Crowd, time: Array) -> tuple[Crowd, Array]:
        """A bound on each individual's rate, which depends on its compartment alone."""
        if crowd.fault is not None:
            rate_inputs = self.problem.rate_inputs(
                _counted(self.system, crowd), self.problem.rates(self.piece, time)
            )
            crowd = crowd._replace(fault=self.problem.checked(crowd.fault, rate_inputs, time))
        return crowd, self.totals[crowd.kinds]

    def rate(self, crowd: Crowd, leaf: Array) -> Array:
        """The bound on one individual's rate."""
        return get(self.totals, get(crowd.kinds, leaf))

    def wandered(self, position: list[Array], variance: Array, noise: list[Array]) -> list[Array]:
        """A position after a Brownian step of some variance on each axis."""
        steps = [
            jnp.sqrt(variance) / side * exact_normal(w) for side, w in zip(self.space.extent, noise)
        ]
        return [_wrapped(x + step) for x, step in zip(position, steps)]

    def _caught_up(
        self, crowd: Crowd, who: Array, now: Array, noise: list[Array]
    ) -> tuple[Crowd, list[Array]]:
        """Move one individual on to the present. Also gives where it now is."""

        @fence
        def position() -> tuple[list[Array], Array]:
            variance = (
                2 * get(self.mu, get(crowd.kinds, who)) * jnp.maximum(now - get(crowd.seen, who), 0)
            )
            return self.wandered([get(x, who) for x in crowd.positions], variance, noise), who + 0

        here, who = position()
        positions = [put(x, who, value) for x, value in zip(crowd.positions, here)]
        return crowd._replace(positions=positions, seen=put(crowd.seen, who, now)), here

    def _partner(
        self, k: int, crowd: Crowd, wanted: Array, here: list[Array], now: Array, key: Key
    ) -> tuple[Crowd, Array]:
        """Who an infective at `here` meets, perhaps itself. Tries nobody unless `wanted`."""
        peak = self.peaks[k]

        def candidate(
            carry: tuple[Array, Array, Array, Crowd],
        ) -> tuple[Array, Array, Array, Crowd]:
            _, tries, _, crowd = carry
            for_who, for_test = derive(key, tries, 1)
            noise = [
                w for part in range(2, 2 + (len(here) + 1) // 2) for w in derive(key, tries, part)
            ]
            who = lax.rem(for_who, crowd.used.astype(jnp.uint32)).astype(jnp.int32)
            crowd, there = self._caught_up(crowd, who, now, noise)
            weight = self._kernel(self.system.events[k], here, there)
            met = (uniform(for_test) * peak <= weight) & (get(crowd.kinds, who) < self.empty)
            broken = ~((weight >= 0) & (weight <= peak * (1 + 1e-5)))
            crowd = crowd._replace(status=crowd.status | Failure.BOUND.where(broken))
            return ~(met | broken), tries + 1, who, crowd

        carry = wanted, jnp.uint32(0), jnp.int32(0), crowd
        _, _, who, crowd = lax.while_loop(lambda carry: carry[0], candidate, carry)
        return crowd, who

    def fire(
        self, crowd: Crowd, leaf: Array, pick: Pick, time: Array, words: list[Array]
    ) -> tuple[Crowd, list[Array]]:
        """One individual's candidate: a change of its own, a birth, or a contact."""
        events = self.system.events
        key = (words[3], words[4])

        @fence
        def pick_a_channel() -> Array:
            kind = get(crowd.kinds, leaf)
            return pick([get(by_kind, kind) for by_kind in self.rates])

        channel = pick_a_channel()
        crowd, here = self._caught_up(crowd, leaf, time, words[:3])
        subject = leaf
        for k, event in enumerate(events):
            if event.transmission:
                crowd, partner = self._partner(k, crowd, channel == k, here, time, key)
                subject = jnp.where(channel == k, partner, subject)

        @fence
        def decide() -> tuple:
            place = [
                jnp.where(leaf == self.capacity, _wrapped(uniform(word)), get(x, subject))
                for x, word in zip(crowd.positions, words)
            ]
            site = _site(self.space.shape, place)
            chance = jnp.zeros(())
            local = self.problem.rates_at_site(self.piece, time, site)
            for k, event in enumerate(events):
                chance = jnp.where(
                    channel == k, event.valid_rate(RateInputs({}, local)) / self.most[k], chance
                )
            birth = get(self.sources, channel) == self.empty
            reuses = birth & (crowd.used == self.capacity) & (crowd.vacancies > 0)
            free_slot = jnp.where(reuses, get(crowd.vacant, crowd.vacancies - reuses), crowd.used)
            who = jnp.where(birth, free_slot, subject)
            happens = uniform(derive(key, 0)[0]) <= chance
            full = happens & (who == self.capacity)
            happens &= get(crowd.kinds, who) == get(self.sources, channel)
            kind = jnp.where(happens, get(self.targets, channel), get(crowd.kinds, who))
            status = crowd.status | self.problem.broken_bounds(local) | Failure.CAPACITY.where(full)
            tally = channel * self.space.size + site
            return (
                who,
                kind,
                place,
                tally,
                happens.astype(jnp.int32),
                crowd.used + (happens & birth & ~reuses),
                crowd.vacancies - (happens & reuses) + (happens & (kind == self.empty)),
                status,
            )

        who, kind, place, tally, n, used, vacancies, status = decide()
        positions = [put(x, who, value) for x, value in zip(crowd.positions, place)]
        seen = put(crowd.seen, who, time)
        kinds = put(crowd.kinds, who, kind)
        tallies = add(crowd.tallies, tally, n)
        vacant = put(crowd.vacant, crowd.vacancies, who)  # it counts only if the stack has grown
        changed = positions, seen, kinds, used, vacant, vacancies, tallies, status
        return Crowd(*changed, crowd.fault, crowd.stopped_at), [who]


class OnIndividuals(Sampler):
    """`Exact` on a `Torus`, with room for `capacity` individuals."""

    capacity: int = eqx.field(static=True)

    @property
    def individuals(self) -> int:
        return self.capacity

    @property
    def remembers(self) -> bool:
        return True

    def working_bytes(self, problem: Problem) -> int:
        return super().working_bytes(problem) + 128 * self.capacity

    @staticmethod
    def refuse_numpy_kernels(system: System) -> None:
        """Raise for a kernel that cannot be evaluated at distances that the run finds."""
        for event in system.events:
            kernel = event.transmission.of_distance if event.transmission else None
            if kernel is not None:
                traced_shape("kernel", functools.partial(kernel.at, rates=system.values), 0.0)

    def _placed(self, problem: Problem, counts: Array, key: Key) -> Crowd:
        """Individuals for some counts, each at a uniform position in its own cell."""
        shape = problem.system.space.shape
        size = problem.system.space.size
        slots = self.capacity + 1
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
        tallies = jnp.zeros((len(problem.system.events) + 1) * size, jnp.int32)
        status = Failure.CAPACITY.where(counts.astype(float).sum() > self.capacity)
        kinds = kinds.at[-1].set(len(counts) + 1)
        return Crowd(
            positions,
            seen=jnp.zeros(slots),
            kinds=kinds,
            used=used,
            vacant=jnp.zeros(slots, jnp.int32),
            vacancies=jnp.int32(0),
            tallies=tallies,
            status=status,
            fault=problem.no_fault(),
        )

    def init(self, problem: Problem, state: State) -> State:
        counts = jnp.stack([state.counts[name] for name in problem.system.compartments])
        crowd = self._placed(problem, counts, derive(state.key, 0, 2**30))
        crowd = crowd._replace(stopped_at=state.stopped_at)
        return state._replace(memory=(crowd, Cursor.first(self.capacity + 1)))

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        system = problem.system
        process_for = functools.partial(Individuals, problem, piece, self.capacity)

        def as_state(crowd: Crowd) -> State:
            return state._replace(
                counts=dict(zip(system.compartments, _counted(system, crowd))),
                tallies=dict(zip(system.event_names, crowd.tallies.reshape(-1, system.space.size))),
                fault=crowd.fault,
                stopped_at=crowd.stopped_at,
            )

        crowd, cursor = state.memory
        loop = event_loop()(problem, piece, process_for, state.key, as_state)
        crowd, cursor = loop.advance(crowd._replace(stopped_at=state.stopped_at), cursor)
        end = time_reached(crowd, piece)

        # Everyone must have a position to be counted at, and the path goes on from there.
        process = process_for(problem.rates(piece, piece.begin))
        key = derive(state.key, piece.index + 1, 2**30)
        noise = [words(key, process.leaves, axis)[0] for axis in range(len(system.space.shape))]
        variance = 2 * process.mu[crowd.kinds] * jnp.maximum(end - crowd.seen, 0)
        positions = process.wandered(crowd.positions, variance, noise)
        crowd = crowd._replace(positions=positions, seen=jnp.full_like(crowd.seen, end))
        return as_state(crowd)._replace(memory=(crowd, cursor)).flagged(crowd.status)

    def individuals_of(self, problem: Problem, state: State) -> dict[str, Array]:
        crowd = state.memory[0]
        space = cast(Torus, problem.system.space)
        alive = crowd.kinds[:-1] < len(problem.system.compartments)
        positions = jnp.stack(crowd.positions, axis=-1)[:-1] * np.array(space.extent)
        return {
            "positions": jnp.where(alive[:, None], positions, jnp.nan),
            "states": jnp.where(alive, crowd.kinds[:-1], -1).astype(jnp.int16),
        }
