"""Stops the limit where the problem's `until` first holds.

In each piece the condition is looked at after every step of the solver, and a crossing is narrowed
down by bisection. The piece is then cut there, and later pieces are empty. The time's derivative
comes from the implicit function theorem: the condition's margin stays zero at the stop.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.arrays import Numbers
from jaxgrid.engines.limits.equation import Equation, Rows, first_rows
from jaxgrid.space.stratified import spread
from jaxgrid.system.conditions import Readings
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import readings
from jaxgrid.system.timeline import Piece

#: The bisection ends once the crossing is known to this share of the time since the start.
RESOLUTION = 1e-6

#: Tests the state at a share of an equation's piece.
Test = Callable[[Array, Rows], Array]


class Searched(NamedTuple):
    """Where a solver stopped: after the first step at whose end a test held, or else at the end."""

    is_found: Array
    #: Of the piece.
    share: Array
    y: Rows


Search = Callable[[Equation, Rows, Test], Searched]


class Stop(NamedTuple):
    """When the limit stopped, or infinity, and whether that was at a crossing within a piece."""

    #: Counted from `t0`, or infinity.
    time: Array
    #: The tallies of all earlier pieces, in their rows, since each piece counts its own from zero.
    earlier: Rows
    #: Whether the present piece was cut where a quantity crossed its threshold.
    is_crossing: Array

    @classmethod
    def of(cls, problem: Problem) -> "Stop | None":
        """Before any stop. None for a problem without `until`."""
        if problem.until is None:
            return None
        return cls(jnp.full((), jnp.inf), jnp.zeros_like(first_rows(problem)), jnp.bool_(False))


def _readings(problem: Problem, piece: Piece, y: Rows, time: Numbers) -> Readings:
    """What `until` reads, from the limit's rows at a time."""
    system = problem.system
    rows = dict(zip(system.state_keys, y))
    for name in system.latent_sizes:
        rows[name] = jnp.broadcast_to(spread(problem.latent[name], system.cells.size), y.shape[1:])
    return readings(problem, rows, piece, time)


def _holds(problem: Problem, piece: Piece, y: Rows, time: Numbers) -> Array:
    """Whether it holds there."""
    assert problem.until is not None
    return problem.until.holds(_readings(problem, piece, y, time))


def _first_time(problem: Problem, piece: Piece, y: Rows, stop: Stop, search: Search) -> Array:
    """When in a piece the condition first holds, or infinity."""

    def narrowed(bracket: tuple[Array, Array, Rows]) -> tuple[Array, Array, Rows]:
        """It does not hold at `low`, where the state is `y`, and does at `high`."""
        low, high, y = bracket
        end = jnp.where(high < jnp.inf, (low + high) / 2, piece.end)
        equation = Equation(problem, dataclasses.replace(piece, begin=low, length=end - low))

        def holds(share: Array, y: Rows) -> Array:
            return _holds(problem, piece, y + stop.earlier, equation.time(share))

        found, share, last = search(equation, y, holds)
        return (
            jnp.where(found, low, end),
            jnp.where(found, jnp.minimum(equation.time(share), end), high),
            jnp.where(found, y, last),
        )

    def is_wide(bracket: tuple[Array, Array, Rows]) -> Array:
        low, high, _ = bracket
        return jnp.where(
            high < jnp.inf, high - low > RESOLUTION * (high + piece.length), low < piece.end
        )

    at_once = _holds(problem, piece, y + stop.earlier, piece.begin) & (piece.length > 0)
    first = piece.begin, jnp.where(at_once, piece.begin, jnp.inf), y
    return lax.while_loop(is_wide, narrowed, first)[1]


def shortened(
    problem: Problem, piece: Piece, y: Rows, stop: Stop, search: Search
) -> tuple[Piece, Stop]:
    """The piece up to where the run stops, and empty if it has stopped before."""
    runs = stop.time == jnp.inf
    piece = dataclasses.replace(piece, length=jnp.where(runs, piece.length, 0))
    time = _first_time(*lax.stop_gradient((problem, piece, y, stop)), search)
    stops = time < jnp.inf
    is_crossing = stops & (time > piece.begin)
    length = jnp.where(is_crossing, time - piece.begin, jnp.where(stops, 0, piece.length))
    piece = dataclasses.replace(piece, length=length)
    return piece, stop._replace(
        time=jnp.where(stops, piece.end, stop.time), is_crossing=is_crossing
    )


def arrived(equation: Equation, y: Rows, stop: Stop) -> tuple[Rows, Stop]:
    """A stop's state and time, with the derivatives that they have at a crossing."""
    problem = equation.problem
    piece = equation.piece
    unit = dataclasses.replace(piece, begin=piece.end, length=jnp.ones(()))
    velocity = lax.stop_gradient(dataclasses.replace(equation, piece=unit)(0.0, y))

    def margin(later: Array) -> Array:
        assert problem.until is not None
        rows = y + stop.earlier + later * velocity
        return problem.until.margin(_readings(problem, piece, rows, piece.end + later))

    value, slope = jax.jvp(margin, (jnp.zeros(()),), (jnp.ones(()),))
    moves = stop.is_crossing & (slope > 0)
    slope = lax.stop_gradient(jnp.where(moves, slope, 1))
    later = jnp.where(moves, (lax.stop_gradient(value) - value) / slope, 0)
    return y + later * velocity, stop._replace(time=stop.time + later)


def after_a_piece(problem: Problem, piece: Piece, y: Rows, stop: Stop) -> Stop:
    """With a look at the condition once the piece's transfers have acted."""
    timeline = problem.timeline
    so_far = y + stop.earlier
    is_run = piece.index < timeline.stops[-1]
    stops = _holds(problem, piece, so_far, piece.end) & (stop.time == jnp.inf) & is_run
    earlier = so_far.at[: len(problem.system.compartments)].set(0)
    return Stop(jnp.where(stops, piece.end, stop.time), earlier, jnp.bool_(False))
