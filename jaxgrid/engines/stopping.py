"""Stops a replica where the problem's `until` first holds, and notes its first passages.

The driver looks at the ends of each piece, which serves any sampler. Those of this package also
look after each step or event, and leave their loops at once.
"""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool

from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.engines.state import State, fields_of
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import passages_holding, readings
from jaxgrid.system.timeline import Piece


class Stoppable(Protocol):
    """Any sampler's own form of a state."""

    @property
    def stopped_at(self) -> Values:
        """As in `State`."""


def has_stopped(state: Stoppable) -> Bool[Array, ""] | bool:
    """Whether `until` has held. A run without one never stops."""
    return False if state.stopped_at is None else state.stopped_at < jnp.inf


def time_reached(state: Stoppable, piece: Piece) -> EitherArray:
    """The piece's end, or an earlier stop."""
    return piece.end if state.stopped_at is None else jnp.minimum(state.stopped_at, piece.end)


def while_any_runs(goes_on: Array, state: State) -> Array:
    """A loop's condition, which under `vmap` also ends it once all replicas have stopped."""
    return (
        goes_on if state.stopped_at is None else goes_on & unvmap_any(state.stopped_at == jnp.inf)
    )


def watched(problem: Problem, state: State, piece: Piece, time: Numbers) -> State:
    """The state with any first passages noted, and stopped at this time if `until` holds for it.

    One that has stopped before stays as it is.
    """
    if problem.until is None and problem.passages is None:
        return state
    rows = fields_of(problem, state)
    rows = {key: rows[key] for key in problem.system.state_keys if key in rows}
    if problem.passages is not None:
        is_first = passages_holding(problem, rows, piece, time) & (state.passed == jnp.inf)
        is_first &= jnp.logical_not(has_stopped(state))
        state = state._replace(passed=jnp.where(is_first, time, state.passed))
    if problem.until is None:
        return state
    seen = readings(problem, rows, piece, time, exactly=problem.until.needs_exact_counts)
    stops = problem.until.holds(seen) & (state.stopped_at == jnp.inf)
    return state._replace(stopped_at=jnp.where(stops, time, state.stopped_at))


def watched_at_the_beginning(
    problem: Problem, state: State, piece: Piece, even_if_empty: bool = False
) -> State:
    """`watched`, unless the piece is empty. It may then end in a transfer, which comes first."""
    seen = watched(problem, state, piece, piece.begin)
    stopped_at, passed = jax.tree.map(
        lambda new, old: jnp.where((piece.length > 0) | even_if_empty, new, old),
        (seen.stopped_at, seen.passed),
        (state.stopped_at, state.passed),
    )
    return state._replace(stopped_at=stopped_at, passed=passed)


def unless_stopped(before: State, after: State) -> State:
    """`after`, but a replica that had stopped stays as it was. Its sampler's memory is free."""
    if before.stopped_at is None:
        return after
    old, new = (state._replace(memory=None) for state in (before, after))
    kept = jax.tree.map(lambda a, b: jnp.where(has_stopped(before), a, b), old, new)
    return kept._replace(memory=after.memory)


def until_all_stop(
    first: Numbers, stop: Array, step: Callable[[Array, State], State], state: State
) -> State:
    """`lax.fori_loop`, which ends early once all replicas have stopped."""
    if state.stopped_at is None:
        return lax.fori_loop(first, stop, step, state)
    _, state = lax.while_loop(
        lambda carry: while_any_runs(carry[0] < stop, carry[1]),
        lambda carry: (carry[0] + 1, step(*carry)),
        (jnp.asarray(first, jnp.int32), state),
    )
    return state
