"""Tau-leaping by symmetric splitting: half a step of each event, migration, and back."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import WIDEST, fence, one_kernel
from jaxgrid.model.contact import ratio
from jaxgrid.model.events import Event, Scene, total
from jaxgrid.model.problem import Failure, Piece, Problem
from jaxgrid.model.rates import Varying, amounts, is_field
from jaxgrid.random.bits import Key, Stream, polynomial
from jaxgrid.random.draws import binomial, chance, poisson
from jaxgrid.samplers.base import Sampler, overflowed, walk
from jaxgrid.samplers.leap.migration import (
    MOST_HOPS,
    MOST_STEPS,
    accurate_round,
    expected_hops,
    migrate,
)

# The default step, times the rate at which one individual infects, leaves a compartment, or
# leaves one that births fill. Splitting biases a mean by about (rate × step)² / 24, and a
# balance of births and deaths has little noise to hide that in.
INFECTION_STEP, EXIT_STEP, BIRTH_STEP = 0.5, 0.25, 0.04
# The same for the rate of hopping, where neighbouring sites are quite unlike.
ROUGH_HOP_STEP = 0.5


class State(NamedTuple):
    counts: list[Array]
    tallies: list[Array]
    status: Array
    turn: Array
    #: The most hops that anyone expects along a route by the end of this piece.
    hops: Array


def caught(stream: Stream, exposed: Array, hazard: Any) -> Array:
    """How many of the exposed meet an event whose rate integrates to `hazard`."""
    return binomial(stream.take(exposed.shape), exposed, chance(hazard))


def _events(event: Event, scene: Scene, exposed: Array | None, h: Array, stream: Stream) -> Array:
    """How often one kind of event happens at each site, were it the only kind for a time h."""

    def draw(exposed: Array | None, hazard: Any) -> Array:
        if exposed is None:
            return poisson(stream.take(scene.population.shape), hazard)
        return caught(stream, exposed, hazard)

    first = draw(exposed, event.hazard(scene) * h)
    if event.target not in event.causes:
        return first
    # Those who arrive during the step cause events too, for about half of it. Weighted by
    # (e^x - 1 - x) / x², they stand in for all later generations, and early growth is exact.
    x = event.pace(scene) * h
    if event.source is not None:
        x *= scene.counts[event.source] / jnp.maximum(scene.population, 1)
    weight = polynomial(jnp.minimum(x, 2), (1 / 2, 1 / 6, 1 / 24, 1 / 120))
    hazard = event.hazard(scene, first.astype(float)) * (h * weight)
    second = draw(None if exposed is None else exposed - first, hazard)
    return jnp.where((first | second) < 0, first | second, first + second)


def _rough(problem: Problem) -> Array:
    """Whether a site differs threefold from its neighbours in population, a rate or links.

    Those who leave a site and return within a step are treated as if they had stayed. That matters
    only where the neighbours are quite unlike it, and there the default step is shorter.
    """
    model, space = problem.model, problem.model.space
    if not model.movers:
        return jnp.bool_(False)
    rates = [
        amounts(r) for r in model.values.values() if not isinstance(r, Varying) and is_field(r)
    ]
    fields = jnp.concatenate(
        [
            jnp.reshape(x, (-1, space.size))
            for x in (problem.initial.expected.sum(axis=0), space.exit_rates.copy(), *rates)
        ],
        dtype=float,
    )
    gap = ratio(space.laplacian(fields, adjoint=True), space.exit_rates.astype(fields.dtype))
    return (2 * jnp.abs(gap) > 2 * fields + gap).any()


class Leap(Sampler):
    """The leap for Markov models."""

    #: The longest step, or NaN to choose it from the rates.
    dt: Values

    def lanes(self, problem: Problem) -> int:
        model = problem.model
        if any(event.contact and event.contact.weights for event in model.events):
            return 1  # a matrix product rounds differently in batches of different shapes
        return max(
            1, WIDEST // (model.space.size * (len(model.compartments) if model.movers else 1))
        )

    def seconds(self, problem: Problem) -> float:
        steps = problem.span * np.fmax(2 * problem.fastest_pace(), 1 / self.dt) + len(problem.stops)
        return 1e-7 * problem.model.space.size * (steps + problem.span * problem.fastest_hop())

    def _longest_step(self, problem: Problem, piece: Piece, state: State, rough: Array) -> Array:
        scene, events = problem.scene(state.counts, problem.bounds(piece)), problem.model.events
        born = {event.target for event in events if event.source is None}
        speeds = [2 / problem.time_scale]
        if growth := [event.pace(scene) for event in events if event.causes]:
            speeds.append(total(growth) / INFECTION_STEP)
        for name in problem.model.compartments:
            if exits := [e.pace(scene) for e in events if e.source == name and not e.causes]:
                speeds.append(total(exits) / (BIRTH_STEP if name in born else EXIT_STEP))
        fastest = functools.reduce(jnp.maximum, map(jnp.max, speeds))
        # Early growth is exact only where new cases are infectious at once.
        if any(event.contact and event.target not in event.causes for event in events):
            fastest *= 2
        else:
            fastest *= 1 + rough
        hop_rate = expected_hops(problem.model, scene.rates)
        fastest = jnp.maximum(fastest, rough * hop_rate / ROUGH_HOP_STEP)
        return jnp.where(jnp.isnan(self.dt), 1 / fastest, self.dt)

    def _step(
        self, problem: Problem, piece: Piece, state: State, elapsed: Array, h: Array, stream: Stream
    ) -> State:
        model = problem.model
        counts, tallies, status = list(state.counts), list(state.tallies), state.status
        place = model.compartments.index

        def react(index: int, rates: dict[str, Any]) -> None:
            event = model.events[index]
            exposed = None if event.source is None else counts[place(event.source)]
            n = _events(event, problem.scene(counts, rates), exposed, h / 2, stream)
            tallies[index] += n
            if event.source is not None:
                counts[place(event.source)] -= n
            if event.target is not None:
                counts[place(event.target)] += n

        # Infections go outermost: that biases means and the chance of extinction the least.
        order = sorted(range(len(model.events)), key=lambda k: not model.events[k].causes)
        early, late = (problem.mean_rates(piece, elapsed + k * h / 2, h / 2) for k in (0, 1))
        for index in order:
            react(index, early)
        z = {name: (early[name] + late[name]) * h / 2 for name in model.movers}
        per_round = jnp.where(jnp.isnan(self.dt), accurate_round(model, state.hops), MOST_HOPS)
        counts, turn = migrate(model, z, counts, stream, state.turn, per_round)
        for index in reversed(order):
            react(index, late)
        status |= problem.broken_bounds(early) | problem.broken_bounds(late)
        counts, tallies = fence(lambda: (counts, tallies))()
        return State(counts, tallies, status | overflowed(*counts, *tallies), turn, state.hops)

    def _advance(
        self, problem: Problem, rough: Array, state: State, piece: Piece, key: Key
    ) -> State:
        longest = functools.partial(self._longest_step, problem, piece, rough=rough)
        steps = jnp.ceil(piece.length / longest(state) * (1 - 1e-6))
        steps = jnp.where(piece.length > 0, jnp.maximum(steps, 1), 0)
        most, hops = (
            expected_hops(problem.model, rates) * piece.length
            for rates in (problem.bounds(piece), problem.mean_rates(piece, 0.0, piece.length))
        )
        feasible = steps + 4 * most <= MOST_STEPS
        crowding = any(event.contact and event.contact.gamma < 1 for event in problem.model.events)

        def step(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
            state, left, h, tick = carry
            stream = Stream(key, tick)
            state = self._step(problem, piece, state, piece.length - left * h, h, stream)
            left -= 1
            if crowding:  # infection speeds up as a site fills, so the step may have to shrink
                halve = h > 1.25 * longest(state)
                halve &= left < MOST_STEPS
                left, h = jnp.where(halve, 2 * left, left), jnp.where(halve, h / 2, h)
            return state, left, h, stream.tick

        state = state._replace(
            status=state.status | Failure.STEPS.where(~feasible), hops=state.hops + hops
        )
        left = jnp.where(feasible, steps, 0).astype(jnp.int32)
        carry = state, left, piece.length / jnp.maximum(steps, 1), jnp.uint32(0)
        return lax.while_loop(lambda carry: carry[1] > 0, step, carry)[0]

    def path(self, problem: Problem, counts: Array, key: Key) -> tuple[dict[str, Array], Array]:
        tallies = [jnp.zeros_like(counts[0]) for _ in problem.model.events]
        state = State(list(counts), tallies, jnp.int32(0), jnp.int32(0), jnp.zeros(()))
        advance = one_kernel(functools.partial(self._advance, problem, _rough(problem)))
        state, rows = walk(problem, key, state, advance, lambda s, _: s.counts + s.tallies)
        return dict(zip(problem.model.keys, rows)), state.status
