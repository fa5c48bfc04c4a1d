"""Moves the continuous variables on, while the counts hold still; see `system/flows.py`."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.engines.state import State
from jaxgrid.random.bits import polynomial
from jaxgrid.system.flows import NEAR_ZERO, SECOND_WEIGHT, own_slopes_of, slopes_of
from jaxgrid.system.problem import Problem, Rates

#: A value in each cell for each of a system's `real_rows`.
Levels = dict[str, Array]


class Flow(NamedTuple):
    """What a step adds to each row, and the part of that which its second stage gives."""

    change: Levels
    correction: Levels


def _stage_weights(z: Array) -> tuple[Array, Array]:
    """Those of the first stage and of the second."""
    is_small = abs(z) < NEAR_ZERO
    series = polynomial(z, SECOND_WEIGHT)
    divisor = jnp.where(is_small, 1, z)
    first = jnp.where(is_small, 1 + z * series, jnp.expm1(divisor) / divisor)
    return first, jnp.where(is_small, series, (first - 1) / divisor)


def raised(state: State, change: Mapping[str, Array]) -> State:
    """The state with a change in some rows. None goes below zero."""

    def own(rows: Levels) -> Levels:
        changed = {name: rows[name] + change[name] for name in rows.keys() & change.keys()}
        return rows | {name: jnp.where(level < 0, 0, level) for name, level in changed.items()}

    return state._replace(counts=own(state.counts), tallies=own(state.tallies))


def flow_over(
    problem: Problem, state: State, length: Array, early: Rates, late: Rates | None = None
) -> Flow:
    """One step, at the `early` rates of its beginning and the `late` ones of its end.

    Without `late` it has only the first stage, and is of first order.
    """
    system = problem.system
    slopes = slopes_of(system)
    at_first = problem.rate_inputs(state.counts, early)
    first = {name: slope(at_first) for name, slope in slopes.items()}
    own = {name: slope(at_first) for name, slope in own_slopes_of(system).items()}
    weights = {name: _stage_weights(length * own[name]) for name in slopes}
    change = {}
    for name in slopes:
        change[name] = jnp.where(length > 0, length * weights[name][0] * first[name], 0)
    if late is None:
        return Flow(change, {})

    at_last = problem.rate_inputs(raised(state, change).counts, late)
    correction = {}
    for name, slope in slopes.items():
        unforeseen = slope(at_last) - first[name] - own[name] * change[name]
        correction[name] = jnp.where(length > 0, length * weights[name][1] * unforeseen, 0)
    return Flow({name: change[name] + correction[name] for name in slopes}, correction)


def flowed(problem: Problem, state: State, length: Array, rates: Rates) -> State:
    """The state after a step at steady rates."""
    if not problem.system.continuous:
        return state
    return raised(state, flow_over(problem, state, length, rates, rates).change)
