"""The chain-binomial step of pomp, odin and gemlib (Bretó, He, Ionides and King, 2009).

Every rate is read at the step's beginning and every event is drawn from the counts as they are
then, so nobody makes two moves in a step. It is first order. Its use is that a model published with
this step gives its published numbers.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import fence, one_kernel
from jaxgrid.core.failures import Failure
from jaxgrid.engines.reference.flows import flow_over, raised
from jaxgrid.engines.reference.leap.migration import accurate_round, migrate
from jaxgrid.engines.reference.leap.reactions import (
    applied,
    arrivals_of,
    draw_events,
    noise_factors,
)
from jaxgrid.engines.reference.leap.stepping import MOST_STEPS, Stepping
from jaxgrid.engines.scoring import RecordedMoves, stepped
from jaxgrid.engines.state import State
from jaxgrid.engines.stopping import unless_stopped, until_all_stop, watched
from jaxgrid.random.streams import Named, key_at
from jaxgrid.system.pace import hops_in
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece


class ChainBinomial(Stepping):
    """Its memory is the sweeps of migration so far, and the hops that anyone has expected."""

    def init(self, problem: Problem, state: State) -> State:
        return state._replace(memory=(jnp.int32(0), jnp.zeros(())))

    def _step(
        self,
        piece: Piece,
        state: State,
        now: Instant,
        h: Array,
        problem: Problem,
        recorded: RecordedMoves,
    ) -> State:
        """One step of length h from `now`: every event at the rates there, and then migration."""
        system = problem.system
        events = problem.system.ageings | dict(problem.system.transitions)
        time = (now.high + now.low) * self.unit
        key = key_at(state.key, now)
        rates = problem.rates(piece, time)
        words = Named(key, system.cells.size)
        rate_inputs = problem.rate_inputs(state.counts, rates)
        # Once, and not again in each kernel that reads them.
        once = (lambda function: function) if problem.scored else fence  # which has no derivative
        values = once(
            lambda: {key: tree(rate_inputs) for key, tree in system.table.of_counts.items()}
        )()
        rate_inputs = rate_inputs.with_parts(values)
        noise = recorded(noise_factors, system, rate_inputs, h, words)
        hazards = {
            name: e.hazard(rate_inputs) * (noise.get(name, 1.0) * h) for name, e in events.items()
        }
        drawn = recorded.draws(draw_events, events, state.counts, hazards, words, 0)
        flow = flow_over(problem, state, h, rates)
        state = applied(state, events, drawn, arrivals_of(events, drawn, rate_inputs, words, 0))
        state = raised(state, flow.change)

        turn, hops = state.memory
        z = {name: rates[name] * h for name in system.movers}
        hops += hops_in(system, z)
        counts, turn = recorded(
            migrate,
            system,
            z,
            state.counts,
            key,
            turn,
            accurate_round(system, hops),
            problem.open_links(piece),
        )
        counts, tallies = fence(lambda: (counts, state.tallies))()
        fault = problem.checked(state.fault, rate_inputs, time)
        state = state._replace(counts=counts, tallies=tallies, fault=fault, memory=(turn, hops))
        return state.checked_for_overflow().flagged(problem.broken_bounds(rates))

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        edges = Instant(*map(jnp.asarray, self.edges))
        begin = edges.at(piece.index)
        length = edges.at(piece.index + 1).since(begin)
        steps = jnp.ceil(length * (1 - 1e-5))
        hops = hops_in(problem.system, problem.bounds(piece, piece.begin, piece.end)) * piece.length
        feasible = steps + 4 * hops <= MOST_STEPS
        each = length / jnp.maximum(steps, 1)

        def step(k: Array, state: State) -> State:
            one = functools.partial(
                self._step, piece, state, begin.after(k * each), each * self.unit
            )
            moved = stepped(problem, one)
            time = piece.begin + (k + 1) * each * self.unit
            return unless_stopped(state, watched(problem, moved, piece, time))

        count = jnp.where(feasible, steps, 0).astype(jnp.int32)
        state = one_kernel(until_all_stop)(0, count, step, state)
        return state.flagged(Failure.STEPS.where(~feasible))
