"""Gillespie's direct method (1977): work out every rate, wait, and pick one event.

It serves one site, where it needs no indexing and so runs replicas in lanes on a CPU too. It also
serves formulas through which one event changes the rate at every site, at a cost of O(sites).

Rates that change with time are thinned (Lewis and Shedler, 1979). Candidates arrive at a bound that
holds over a window of time, and each is kept with the true rate over that bound.

The candidate that would fall after a piece's end is left untouched. The next piece draws it again
from the same words, so an output changes nothing.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array, PyTree

from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import fence, for_accelerator, one_kernel
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.engines.driver import Sampler
from jaxgrid.engines.reference.exact.cells import AllSites, OneSite
from jaxgrid.engines.scoring import SCORE, Terms, of_a_wait, of_an_event, score_of
from jaxgrid.engines.state import State, overflowed
from jaxgrid.engines.stopping import watched
from jaxgrid.random.bits import derive, quick, uniform
from jaxgrid.random.streams import number_of
from jaxgrid.system.inputs import ABSURD
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.timeline import Piece

Carry = TypeVar("Carry")

# A faster pace than this shows an invalid rate, however few are exposed to it.
MOST_PACE = ABSURD / 1e12
# Overflow is looked for after this many passes: long before a count could wrap round again.
PASSES = 2**16
BETWEEN_WAITS = 128
# 2^32 over the golden ratio, whose multiples lie far apart.
GOLDEN = np.uint32(0x9E3779B9)


class CandidateClock(NamedTuple):
    """The time of the last candidate, the next one's number in two words, and the window.

    Rates that drift are bounded over that window of time.
    """

    #: The time of the last candidate.
    time: Instant
    #: The next candidate's number, in two words.
    low: Array
    high: Array
    #: The length of the window over which changing rates are bounded.
    window: Array

    def ticked(self, condition: Array, time: Instant) -> "CandidateClock":
        """Where a condition holds, on to the next candidate at a time."""
        low = self.low + condition
        return CandidateClock(
            time.where(condition, self.time), low, self.high + (low < self.low), self.window
        )


class Loop(NamedTuple):
    """What passes from one candidate to the next."""

    cells: PyTree
    clock: CandidateClock
    status: Status
    fault: Fault | None
    running: Array
    stopped_at: Array | None
    #: As in `scoring.py`, or None.
    score: Array | None


def next_window(window: Array, pace: Array, was_empty: Array, was_rejected: Array) -> Array:
    """Longer while nothing happens in it, and shorter while its bound wastes candidates."""
    tighter = jnp.fmax(window / 2, jnp.minimum(window, 2 / pace))
    return jnp.where(
        was_empty, jnp.minimum(2 * window, 1e30), jnp.where(was_rejected, tighter, window)
    )


class _Chain:
    """The candidates of a piece, one after another."""

    def __init__(self, problem: Problem, state: State, piece: Piece) -> None:
        self.problem = problem
        self.state = state
        self.piece = piece
        self.keys = [
            derive(state.key, number_of("candidate", name), 1) for name in ("wait", "kind")
        ]
        opened = problem.open_links(piece)
        alone = problem.system.cells.size == 1
        self.lattice = OneSite(problem, state) if alone else AllSites(problem, state, opened)
        self.steady = None if problem.system.drifts else problem.rates(piece, piece.begin)

    def _channels(self, cells: PyTree, rates: Rates) -> list[Array]:
        """The rate of every channel, with an absurd one where a formula gives none."""
        rate_inputs = self.problem.rate_inputs(self.lattice.rows(cells), rates)
        return self.lattice.channels(rate_inputs._replace(invalid=ABSURD))

    def _shortest(self, now: Array) -> Array:
        """The shortest window worth bounding the rates over."""
        return self.problem.finest(now) / 2**20

    def first(self) -> Loop:
        """The loop at the beginning of the piece. Where the rates are new, the wait begins anew."""
        state = self.state
        timeline = self.problem.timeline
        index = self.piece.index
        clock = state.memory
        fault = None if self.steady else state.fault
        if timeline.has_breaks:  # the rates are new, and a wait has no memory
            clock = clock.ticked(timeline.renews[index], timeline.edges.at(index))
        return Loop(
            self.lattice.first(),
            clock,
            state.status,
            fault,
            jnp.int32(1),
            state.stopped_at,
            state.latent.get(SCORE),
        )

    def candidate(self, loop: Loop, end: Instant) -> Loop:
        """Wait for one candidate, and carry it out if it comes before the `end` and is kept."""
        problem = self.problem
        piece = self.piece
        lattice = self.lattice
        steady = self.steady
        system = problem.system
        channels = self._channels
        cells, clock, status, fault, _, stopped_at, score = loop
        for_time, for_kind = (quick((a, b + clock.high * GOLDEN), clock.low) for a, b in self.keys)
        now = clock.time.high
        ceilings = steady or problem.bounds(piece, now, clock.time.after(clock.window).high)
        rates = bounds = fence(channels)(cells, ceilings)
        pace = lattice.pace(bounds)
        wait = fence(lambda: -jnp.log(uniform(for_time)) / lattice.pace(bounds))()
        if system.drifts:
            real = pace < MOST_PACE
            # A shorter window may repair an absurd bound, unless the rate itself is invalid.
            goes_on = real | (clock.window > self._shortest(now) / 2)
            was_empty = real & ~(wait < clock.window)
            real &= ~was_empty
            wait = jnp.where(was_empty, clock.window, jnp.where(real, wait, 0))
            goes_on &= True if fault is None else fault.event < 0

        @fence
        def in_time() -> Array:
            # A 32-bit word like all around it: a loop over mixed widths vectorises badly.
            valid = goes_on if system.drifts else lattice.pace(bounds) < MOST_PACE
            if stopped_at is not None:
                valid &= stopped_at == jnp.inf
            return ((wait < end.since(clock.time)) & valid).astype(jnp.int32)

        fires = flag = in_time()
        running = flag > 0
        time = clock.time.after_short(jnp.where(running, wait, 0))
        if system.drifts:
            actual = problem.rates(piece, time.high)
            rates = fence(channels)(cells, actual)
            fires = flag * real
            status |= problem.broken_bounds(actual)
            fault = problem.checked(
                fault, problem.rate_inputs(lattice.rows(cells), actual), time.high
            )
        cells, kind, site = lattice.fired(cells, bounds, rates, (for_time, for_kind), fires)
        if score is not None:
            length = jnp.where(running, wait, 0)
            score += self._score(loop, length, for_kind, (kind, site, time.high))
        clock = clock.ticked(running, time)
        if system.drifts:
            window = next_window(clock.window, pace, was_empty, kind >= len(rates))
            clock = clock._replace(window=jnp.where(running, window, clock.window))
        if stopped_at is not None:
            now_held = lattice.held(cells)._replace(stopped_at=stopped_at)
            seen = watched(problem, now_held, piece, time.high + time.low).stopped_at
            stopped_at = jnp.where(running, seen, stopped_at)
        return Loop(cells, clock, status, fault, flag, stopped_at, score)

    def _score(
        self, loop: Loop, length: Array, word: Array, event: tuple[Array, Array, Array] | None
    ) -> Array:
        """For a wait from the loop's time, and any event at its end: channel, site and time."""
        # One look at a random time integrates a rate that drifts, without bias.
        between = loop.clock.time.high + length * uniform(quick(self.keys[0], word))

        def terms(problem: Problem) -> Terms:
            def channels(time: Array) -> list[Array]:
                rate_inputs = problem.rate_inputs(
                    self.lattice.rows(loop.cells), problem.rates(self.piece, time)
                )
                return self.lattice.channels(rate_inputs)

            waited, dormant = of_a_wait(channels(between), length)
            if event is None:
                return waited, dormant
            return waited + of_an_event(channels(event[2]), *event[:2]), dormant

        return score_of(self.problem, terms)

    def checked(self, loop: Loop) -> Loop:
        """With any overflow noted, at which the loop stops."""
        status = loop.status | overflowed(*self.lattice.rows(loop.cells))
        return loop._replace(status=status, running=loop.running * (status == 0))

    def last(self, loop: Loop) -> State:
        """The state, with a fault if it was not the end that stopped the loop."""
        problem = self.problem
        lattice = self.lattice
        now = loop.clock.time.high
        soon = loop.clock.time.after(self._shortest(now)).high
        rates = self.steady or problem.bounds(self.piece, now, soon)
        stalled = ~(lattice.pace(self._channels(loop.cells, rates)) < MOST_PACE)
        fault = self.state.fault if self.steady else loop.fault
        if fault is not None:
            found = problem.checked(
                fault, problem.rate_inputs(lattice.rows(loop.cells), rates), now
            )
            fault = jax.tree.map(functools.partial(jnp.where, stalled), found, fault)
            stalled &= fault.event < 0
        status = loop.status | Failure.INPUT.where(stalled)
        state = lattice.held(loop.cells)._replace(stopped_at=loop.stopped_at)
        if loop.score is not None:  # each piece then has a clock of its own, so this ends a wait
            rest = problem.timeline.edges.at(self.piece.index + 1).since(loop.clock.time)
            score = loop.score + self._score(loop, rest, loop.clock.low, None)
            state = state._replace(latent=state.latent | {SCORE: score})
        return state._replace(status=status, fault=fault, memory=loop.clock)


def _repeated(goes_on: Callable, step: Callable, check: Callable, first: Carry) -> Carry:
    """`step` for as long as it `goes_on`, with a `check` at the end and now and then."""

    def any_goes_on(carry: Carry) -> Array:
        # Nothing happens once a clock has run out, so under vmap all can go on until the last
        # has. That spares a select on every array in each pass.
        return unvmap_max(goes_on(carry)) > 0

    def stretch(carry: Carry) -> Carry:
        _, carry = lax.while_loop(
            lambda counted: (counted[0] < PASSES) & any_goes_on(counted[1]),
            lambda counted: (counted[0] + 1, step(counted[1])),
            (jnp.int32(0), carry),
        )
        return check(carry)

    return one_kernel(lax.while_loop)(any_goes_on, stretch, first)


class Direct(Sampler):
    """`Exact` by the direct method, for one site or for rates that tie all sites together."""

    def lanes(self, problem: Problem) -> int:
        # Replicas side by side wait for the busiest, so more lanes waste more.
        return 64 if problem.system.cells.size == 1 else 1

    def lanes_for(self, problem: Problem, replicas: int) -> int:
        return self.lanes(problem) if replicas > 8 else 1  # a few long runs are faster alone

    def seconds(self, problem: Problem) -> float:
        # Most of the time most individuals are idle.
        return super().seconds(problem) * problem.system.cells.size / 100

    def init(self, problem: Problem, state: State) -> State:
        zero = jnp.uint32(0)
        return state._replace(
            memory=CandidateClock(Instant.of(jnp.zeros(())), zero, zero, jnp.ones(()))
        )

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        system = problem.system
        if not (system.events or system.movers or system.ageings):
            return state
        chain = _Chain(problem, state, piece)
        end = problem.timeline.edges.at(piece.index + 1)

        def several(loop: Loop) -> Loop:
            if for_accelerator():  # each test of whether to go on waits for the host
                return lax.fori_loop(0, BETWEEN_WAITS, lambda _, x: chain.candidate(x, end), loop)
            return chain.candidate(chain.candidate(loop, end), end)

        return chain.last(_repeated(lambda x: x.running, several, chain.checked, chain.first()))
