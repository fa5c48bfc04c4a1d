"""Tau-leaping by symmetric splitting (Strang, 1968).

A step is half a step of each phase of events and of any continuous variables, a whole step of
migration and ageing, and the same half steps in reverse. Every part draws from those at risk, so
counts stay whole, non-negative and conserved at any step. The symmetry makes means second order.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.arithmetic import largest
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import fence, for_accelerator, one_kernel
from jaxgrid.core.failures import Failure
from jaxgrid.engines.reference.flows import flowed
from jaxgrid.engines.reference.leap.ageing import aged
from jaxgrid.engines.reference.leap.migration import MOST_HOPS, accurate_round, migrate
from jaxgrid.engines.reference.leap.reactions import Reactor, has_a_middle, noise_factors, phases
from jaxgrid.engines.reference.leap.step_size import (
    ForMigration,
    mixing_at,
    power_of_two_under,
    speed_at,
)
from jaxgrid.engines.reference.leap.stepping import MOST_STEPS, Stepping
from jaxgrid.engines.scoring import RecordedMoves, stepped
from jaxgrid.engines.state import State
from jaxgrid.engines.stopping import unless_stopped, watched, while_any_runs
from jaxgrid.random.streams import Named, key_at
from jaxgrid.system.pace import hops_in
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.timeline import Piece


class LeapMemory(NamedTuple):
    """What passes from step to step: whose turn it is among the routes, and the hops so far."""

    #: The sweeps of migration so far, which take the routes in turn.
    turn: Array
    #: The most hops that anyone has expected along a route so far.
    hops: Array
    #: What migration asks of the step, where the rates never change.
    mixing: ForMigration | None


@jax.jit
def speeds_by_piece(problem: Problem) -> Array:
    """One over the step in each piece, were the counts to stay as they start."""

    def during(index: Array) -> Array:
        piece = problem.piece(index)
        settings: list[dict[str, Array]] = [{}]  # every switch at its first value
        if problem.system.switches:
            settings.append({switch.name: jnp.ones(()) for switch in problem.system.switches})
        speeds = []
        for latent in settings:
            rates = problem.with_latent(latent).likely(piece, piece.begin, piece.end)
            mixing = mixing_at(problem, rates)
            speeds.append(speed_at(problem, problem.initial.expected, rates, mixing))
        return jnp.nan_to_num(largest(speeds), posinf=0)

    return lax.map(during, problem.timeline.pieces.index)


class Leap(Stepping):
    """The leap for Markov models."""

    #: Whether the step is chosen from the rates. Otherwise it is at most `unit`.
    chooses: Values
    #: For each piece, a speed that its steps must also allow: that of other scenarios.
    shared_speed: Values = None

    def init(self, problem: Problem, state: State) -> State:
        steady = not (problem.system.drifts or any(p.jumps for p in problem.system.parts.values()))
        mixing = mixing_at(problem, problem.first_rates()) if steady else None
        return state._replace(memory=LeapMemory(jnp.int32(0), jnp.zeros(()), mixing))

    def _allowed(self, problem: Problem, piece: Piece, state: State, rates: Rates) -> Array:
        """The longest step at these rates, in units."""
        mixing = state.memory.mixing
        if mixing is None:
            mixing = mixing_at(problem, rates)
        speed = speed_at(problem, state.counts, rates, mixing)
        if self.shared_speed is not None:
            speed = jnp.maximum(speed, jnp.asarray(self.shared_speed)[piece.index])
        longest = jnp.where(self.chooses, power_of_two_under(1 / speed), 1.0)
        if not (for_accelerator() and problem.system.movers):
            return longest
        # There a step is one round of migration, since a loop of rounds would wait for the host.
        hops = hops_in(problem.system, rates) * self.unit
        return jnp.minimum(
            longest, power_of_two_under(self._round(problem, state.memory.hops) / hops)
        )

    def _round(self, problem: Problem, hops_so_far: Array) -> Array:
        """The most hops in a round of migration."""
        accurate = accurate_round(problem.system, hops_so_far)
        return jnp.where(self.chooses, accurate, jnp.maximum(accurate, MOST_HOPS))

    def _step_end(
        self, problem: Problem, piece: Piece, state: State, now: Instant, end: Instant
    ) -> tuple[Instant, Array]:
        """Where the step from `now` ends, and whether the piece is within the budget."""
        time = (now.high + now.low) * self.unit
        left = end.since(now)
        rates = (
            problem.likely(piece, time, time)
            if problem.system.drifts
            else problem.rates(piece, time)
        )
        longest = self._allowed(problem, piece, state, rates)
        # A pace that can change says nothing of the steps to come, so those are only counted.
        steady = not (problem.system.drifts or problem.system.table.of_counts)
        work = steady / longest + 4 * hops_in(problem.system, rates) * self.unit
        feasible = (left * work <= MOST_STEPS) & (longest > 0)

        def until(step: Array) -> Instant:
            later = now.next_multiple(step)
            return later.where(end.since(later) > 0, end)

        def too_long(step: Array) -> Array:
            margin = problem.finest(time)
            # A jump at either end is no trouble, so look just inside them.
            begin = time + margin / 2
            stop = time + until(step).since(now) * self.unit - margin / 2
            fits = step <= self._allowed(problem, piece, state, problem.likely(piece, begin, stop))
            return (stop - begin > 2 * margin) & ~(fits & problem.is_calm(piece, begin, stop))

        if problem.system.drifts:
            longest = jnp.minimum(longest, power_of_two_under(2 * end.high))
            longest = lax.while_loop(too_long, lambda step: step / 2, longest)
        return until(longest), feasible

    def _step(
        self,
        piece: Piece,
        state: State,
        now: Instant,
        h: Array,
        problem: Problem,
        recorded: RecordedMoves,
    ) -> State:
        """One step of length h from `now`: half of the events, migration, and the other half."""
        system = problem.system
        memory = state.memory
        time = (now.high + now.low) * self.unit
        key = key_at(state.key, now)
        early, late = (problem.mean_rates(piece, time + k * h / 2, h / 2) for k in (0, 1))
        words = Named(key, system.cells.size)
        rate_inputs = problem.rate_inputs(state.counts, early)
        state = state._replace(fault=problem.checked(state.fault, rate_inputs, time))
        react = Reactor(
            problem, words, recorded(noise_factors, system, rate_inputs, h, words), recorded
        ).react

        outer = phases(system)
        middle = outer.pop() if has_a_middle(system, outer) else None
        for phase in outer:
            state = react(state, phase, early, h / 2, 0)
        state = flowed(problem, state, h / 2, early)
        if middle is not None:
            state = react(state, middle, problem.mean_rates(piece, time, h), h, 0)
        elif system.movers:
            z = {name: (early[name] + late[name]) * h / 2 for name in system.movers}
            hops = memory.hops + hops_in(system, z)
            per_round = None if for_accelerator() else self._round(problem, hops)
            counts, turn = recorded(
                migrate,
                system,
                z,
                state.counts,
                key,
                memory.turn,
                per_round,
                problem.open_links(piece),
            )
            state = state._replace(counts=counts, memory=memory._replace(turn=turn, hops=hops))
        if system.ageings:
            midway = problem.rate_inputs(state.counts, problem.mean_rates(piece, time, h))
            state = state._replace(counts=recorded(aged, system, midway, state.counts, h, key))
        state = flowed(problem, state, h / 2, late)
        for phase in reversed(outer):
            state = react(state, phase, late, h / 2, 1)

        counts, tallies = fence(lambda: (state.counts, state.tallies))()
        state = state._replace(counts=counts, tallies=tallies).checked_for_overflow()
        return state.flagged(problem.broken_bounds(early) | problem.broken_bounds(late))

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        edges = Instant(*map(jnp.asarray, self.edges))
        # Kept out of the loop's results: under vmap those differ by replica, and then so would h.
        end = edges.at(piece.index + 1)
        mixing = state.memory.mixing

        def with_mixing(state: State, mixing: ForMigration | None) -> State:
            return state._replace(memory=state.memory._replace(mixing=mixing))

        def step(carry: tuple[State, Instant, Array]) -> tuple[State, Instant, Array]:
            state, now, steps = carry
            later, feasible = self._step_end(problem, piece, with_mixing(state, mixing), now, end)
            feasible &= steps < MOST_STEPS
            h = jnp.where(feasible, later.since(now) * self.unit, 0)
            moved = state.flagged(Failure.STEPS.where(~feasible & (state.status == 0)))
            moved = stepped(problem, functools.partial(self._step, piece, moved, now, h))
            moved = watched(problem, moved, piece, (later.high + later.low) * self.unit)
            return unless_stopped(state, moved), later.where(feasible, end), steps + 1

        def goes_on(carry: tuple[State, Instant, Array]) -> Array:
            return while_any_runs(end.since(carry[1]) > 0, carry[0])

        first = with_mixing(state, None), edges.at(piece.index), jnp.int32(0)
        state, *_ = one_kernel(lax.while_loop)(goes_on, step, first)
        return with_mixing(state, mixing)
