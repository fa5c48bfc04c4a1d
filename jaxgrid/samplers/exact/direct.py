"""Gillespie's direct method for one site: no indexing, so replicas run abreast on a CPU too."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array

from jaxgrid.core.compiler import fence, one_kernel
from jaxgrid.model.problem import Piece, Problem
from jaxgrid.random.bits import Key, derive, uniform
from jaxgrid.samplers.base import Sampler, overflowed, walk
from jaxgrid.samplers.clock import Clock
from jaxgrid.samplers.exact.thinning import passed

#: Each kind of event's count so far, from which the compartments follow, and a status.
State = tuple[list[Array], Array]


class Direct(Sampler):
    def lanes(self, problem: Problem) -> int:
        # Replicas abreast wait at each output for the busiest, so more lanes waste more.
        return 64

    def lanes_for(self, problem: Problem, replicas: int) -> int:
        return self.lanes(problem) if replicas > 8 else 1  # a few long runs are faster alone

    def seconds(self, problem: Problem) -> float:
        return super().seconds(problem) / 100  # most of the time most individuals are idle

    def path(self, problem: Problem, counts: Array, key: Key) -> tuple[dict[str, Array], Array]:
        model, first = problem.model, list(counts)

        def rows(tallies: list[Array]) -> list[Array]:
            changes = zip(first, model.stoichiometry.T.tolist())
            return [n + sum(c * k for c, k in zip(cs, tallies) if c) for n, cs in changes] + tallies

        @fence
        def propensities(tallies: list[Array], rates: dict[str, Any]) -> list[Array]:
            scene = problem.scene(rows(tallies), rates)
            sound = functools.reduce(operator.or_, rows(tallies)) >= 0  # or else stop here
            return [(sound * event.propensity(scene)).reshape(()) for event in model.events]

        def advance(state: State, piece: Piece, key: Key) -> State:
            bounds = problem.bounds(piece)

            def event(carry: tuple[State, Clock, Any]) -> tuple[State, Clock, Any]:
                (tallies, status), clock, (low, high) = carry
                for_time, for_kind = derive(key, low, high)
                rates = propensities(tallies, bounds)
                most = sum(rates[1:], rates[0])
                wait = fence(lambda: -jnp.log(uniform(for_time)))() / most
                clock = clock.after(jnp.where(most > 0, wait, jnp.inf))
                # A Varying is thinned: what it lacks of its bound is the chance of nothing.
                elapsed = piece.length - jnp.where(clock.left > 0, clock.left, 0)
                if varying := problem.varying(piece, elapsed):
                    rates = propensities(tallies, bounds | varying)
                    status |= problem.broken_bounds(varying)
                mark = jnp.where(clock.left > 0, uniform(for_kind) * most, jnp.inf)
                kind = fence(passed)(mark, rates)
                tallies = [n + (kind == k) for k, n in enumerate(tallies)]
                return (tallies, status), clock, (low + 1, high + (low + 1 == 0))

            # Nothing happens once a clock has run out, so under vmap all can go on until the last
            # has. That spares a select on every array in each pass.
            carry = state, Clock.of(piece.length), (jnp.uint32(0), jnp.uint32(0))
            return lax.while_loop(lambda carry: unvmap_any(carry[1].left > 0), event, carry)[0]

        state = [jnp.zeros_like(first[0]) for _ in model.events], jnp.int32(0)
        step = one_kernel(advance) if model.events else lambda state, *_: state
        (tallies, status), values = walk(problem, key, state, step, lambda s, _: rows(s[0]))
        return dict(zip(model.keys, values)), status | overflowed(*rows(tallies))
