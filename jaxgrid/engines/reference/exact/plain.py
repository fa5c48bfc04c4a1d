"""The first-reaction method (Gillespie, 1976): every channel in every cell draws its own wait.

An event costs O(cells + links), so this is the plainest exact sampler in XLA and the slowest. It
serves what the others do not: a `Hop`, continuous variables and first passages.

Rates that change between events are thinned (Lewis and Shedler, 1979), under bounds that hold over
a window of time. With continuous variables the process is piecewise deterministic (Davis, 1984).
The window is then also short enough for one step of `flows.py`, which is tried to find their range.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import one_kernel
from jaxgrid.core.failures import Failure
from jaxgrid.engines.driver import Sampler
from jaxgrid.engines.jumps import every_channel
from jaxgrid.engines.links import Links
from jaxgrid.engines.reference.exact.direct import MOST_PACE, CandidateClock, next_window
from jaxgrid.engines.reference.flows import Flow, Levels, flow_over, raised
from jaxgrid.engines.reference.leap.travel import link_weights
from jaxgrid.engines.state import State
from jaxgrid.engines.stopping import has_stopped, watched
from jaxgrid.formula.bound import Interval
from jaxgrid.random.bits import Key, derive, uniform, words
from jaxgrid.system.channels import Channel
from jaxgrid.system.flows import TOLERANCE
from jaxgrid.system.inputs import ABSURD, RateInputs
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece


class PlainMemory(NamedTuple):
    """What passes from one candidate to the next."""

    clock: CandidateClock
    #: What rounding has kept from each of the `real_rows`, since a wait may change one very little.
    owed: Levels


def _earliest(key: Key, rates: Array) -> tuple[Array, Array]:
    """Of some Poisson processes, which fires first and after what wait."""
    chances = uniform(words(key, len(rates), 0)[0])
    waits = jnp.where(rates > 0, -jnp.log(chances) / rates, jnp.inf)
    return jnp.argmin(waits), waits.min()


class _Candidates:
    """Those of one piece."""

    def __init__(self, problem: Problem, piece: Piece) -> None:
        self.problem = problem
        self.piece = piece
        self.system = problem.system
        self.channels = every_channel(self.system)
        self.end = problem.timeline.edges.at(piece.index + 1)
        self.thins = self.system.drifts or bool(self.system.continuous)

    def _propensities(self, rate_inputs: RateInputs) -> Array:
        """Of each channel in each cell, flat, with an absurd one where a formula gives none."""
        rate_inputs = rate_inputs._replace(invalid=ABSURD)
        rates = [channel.propensity(rate_inputs) for channel in self.channels] or [0.0]
        return jnp.concatenate([jnp.broadcast_to(rate, self.system.cells.size) for rate in rates])

    def _flow(self, state: State, now: Array, length: Array) -> Flow:
        """Of the continuous variables, from one time on."""
        early, late = (self.problem.rates(self.piece, time) for time in (now, now + length))
        return flow_over(self.problem, state, length, early, late)

    def _ranges(self, state: State, now: Array, window: Array) -> tuple[RateInputs, Array]:
        """The inputs' ranges over a window, and whether one step across it is accurate."""
        problem = self.problem
        rate_inputs = problem.rate_inputs(
            state.counts, problem.bounds(self.piece, now, now + window)
        )
        is_accurate = jnp.bool_(True)
        if not self.system.continuous:
            return rate_inputs, is_accurate
        flow = self._flow(state, now, window)
        ranges = {}
        for name in self.system.continuous:
            first = state.counts[name]
            last = first + flow.change[name]
            error = abs(flow.correction[name])
            highest = jnp.maximum(first, last)
            lowest = jnp.maximum(jnp.minimum(first, last) - 2 * error, 0)
            ranges[name] = Interval(lowest, highest + 2 * error)
            is_accurate &= (error.max() <= TOLERANCE * highest.max()) & (highest.max() < jnp.inf)
        if self.system.drifts:
            is_accurate &= problem.is_calm(self.piece, now, now + window)
        return rate_inputs.with_counts(ranges), is_accurate | (window <= problem.finest(now))

    def _flowed(self, state: State, now: Array, length: Array) -> State:
        """The state after a wait, by compensated summation (Kahan, 1965)."""
        if not self.system.continuous:
            return state
        due = self._flow(state, now, length).change
        due = {name: change + state.memory.owed[name] for name, change in due.items()}
        later = raised(state, due)
        before, after = (each.counts | each.tallies for each in (state, later))
        owed = {}
        for name, change in due.items():
            owed[name] = jnp.where(after[name] > 0, change - (after[name] - before[name]), 0)
        return later._replace(memory=state.memory._replace(owed=owed))

    def _destination(
        self, channel: Channel, cell: Array, rate_inputs: RateInputs, key: Key
    ) -> Array:
        """The cell in which one jump from a cell is tallied."""
        cells = self.system.cells
        if channel.is_a_hop:
            for_link, for_closure = words(key, 2, 1)[0]
            links = Links(cells, self.problem.open_links(self.piece))
            return links.neighbour(cell, for_link, for_closure)
        travel = channel.travel
        if travel is None or not len(travel.pairs.targets):
            return cell
        site, group = divmod(cell, cells.groups)
        weights = link_weights(travel, rate_inputs, cells.size)[:, group]
        link, _ = _earliest(key, jnp.where(travel.pairs.sources == site, weights, 0))
        return jnp.asarray(travel.pairs.targets)[link] * cells.groups + group

    def _fired(
        self, state: State, which: Array, happens: Array, rate_inputs: RateInputs, key: Key
    ) -> State:
        """The state after one of the `_propensities` has fired, if it `happens`."""
        size = self.system.cells.size
        kind, cell = divmod(which.astype(jnp.int32), size)
        for k, channel in enumerate(self.channels):
            one = (happens & (kind == k)).astype(jnp.int32)
            destination = self._destination(channel, cell, rate_inputs, key)
            leaving, arriving = (one * (jnp.arange(size) == at) for at in (cell, destination))
            state = state.after(channel.name, channel, leaving, arriving)
        return state.checked_for_overflow()

    def step(self, state: State) -> tuple[State, Array]:
        """The state after one candidate or one window, and whether more may follow in the piece."""
        problem = self.problem
        clock = state.memory.clock
        now = clock.time.high
        key = derive(derive(state.key, 6), clock.low, clock.high)
        window = clock.window if self.thins else jnp.inf
        ceilings, is_accurate = self._ranges(state, now, clock.window)
        bounds = self._propensities(ceilings)
        is_sound = bounds.sum() < MOST_PACE
        is_usable = is_sound & is_accurate
        # A shorter window may repair an absurd bound, unless the rate itself is invalid.
        is_stalled = ~is_sound & ((window <= problem.finest(now) / 2**21) | (not self.thins))

        which, wait = _earliest(key, bounds)
        is_empty = is_usable & ~(wait < window)
        wait = jnp.where(is_usable, jnp.minimum(wait, window), 0)
        left = self.end.since(clock.time)
        goes_on = (wait < left) & ~is_stalled
        time = clock.time.after(jnp.where(goes_on, wait, 0))
        # Only continuous variables have to be brought up to the end. A wait has no memory.
        moves = goes_on | (bool(self.system.continuous) & ~is_stalled)
        if self.system.continuous:
            time = time.where(goes_on | is_stalled, self.end)
            state = self._flowed(state, now, jnp.minimum(wait, left))

        rates = problem.rates(self.piece, time.high)
        actual = problem.rate_inputs(state.counts, rates)
        fault = problem.checked(state.fault, actual, time.high)
        state = state._replace(fault=fault).flagged(problem.broken_bounds(rates))
        is_kept = (
            uniform(words(key, 1, 2)[0][0]) * bounds[which] <= self._propensities(actual)[which]
        )
        is_kept &= is_usable & ~is_empty
        state = self._fired(state, which, goes_on & is_kept, actual, derive(key, 1))

        following = next_window(clock.window, bounds.sum(), is_empty, ~is_kept)
        following = jnp.where(is_usable, following, clock.window / 2)
        clock = clock.ticked(moves, time)._replace(
            window=jnp.where(goes_on, following, clock.window)
        )
        is_unexplained = is_stalled if fault is None else is_stalled & (fault.event < 0)
        state = state.flagged(Failure.INPUT.where(is_unexplained))
        state = state._replace(memory=state.memory._replace(clock=clock))
        seen = watched(problem, state, self.piece, time.high + time.low)
        return lax.cond(goes_on, lambda: seen, lambda: state), goes_on


class Plain(Sampler):
    """`Exact` by the first-reaction method."""

    def seconds(self, problem: Problem) -> float:
        return super().seconds(problem) * problem.system.cells.size

    def init(self, problem: Problem, state: State) -> State:
        zero = jnp.uint32(0)
        clock = CandidateClock(Instant.of(jnp.zeros(())), zero, zero, jnp.ones(()))
        owed = dict.fromkeys(problem.system.real_rows, jnp.zeros(problem.system.cells.size))
        return state._replace(memory=PlainMemory(clock, owed))

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        timeline = problem.timeline
        # Where the rates are new, the wait begins anew.
        clock = state.memory.clock.ticked(
            timeline.renews[piece.index], timeline.edges.at(piece.index)
        )
        state = state._replace(memory=state.memory._replace(clock=clock))
        candidates = _Candidates(problem, piece)

        def goes_on(carry: tuple[State, Array]) -> Array:
            state, may_go_on = carry
            status = state.status if state.fault is None else state.status | state.fault.status
            return may_go_on & (status == 0) & jnp.logical_not(has_stopped(state))

        loop = one_kernel(lax.while_loop)
        return loop(goes_on, lambda carry: candidates.step(carry[0]), (state, jnp.bool_(True)))[0]
