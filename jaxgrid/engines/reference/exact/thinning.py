"""The exact event loop, for any process whose rate is a sum over many leaves.

A tree holds for each leaf (a site, or an individual) a bound a little above its rate. Candidates
arrive at the sum of the bounds, and each is accepted with rate / bound, which is exact. Most
events leave their leaves' rates within the slack, so the tree is seldom written to and a
processor can start on the next event before the last has finished.

The invariant: no leaf's rate is above its bound. An *epoch* begins with a survey of all leaves, and
lasts until a bound cannot be mended or its window of time ends; rates that change with time are
bounded over that window. Within it, candidates come in blocks that share a key. A piece's end
pauses the loop before the next candidate and changes nothing, so the path is the same whatever the
outputs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import fence, get, one_kernel
from jaxgrid.core.failures import Failure
from jaxgrid.engines.state import State
from jaxgrid.engines.stopping import has_stopped, watched
from jaxgrid.random import tree
from jaxgrid.random.bits import Key, derive, uniform, words
from jaxgrid.random.choice import Mark
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.timeline import Piece

# Random words are made for this many candidates at once, in vector registers.
BLOCK = 256
# A bound is set at SLACK times the rate, and set again once it is LOOSE times what it would be.
SLACK = 1.12
LOOSE = 1.12
# Bounds are whole multiples of a quantum. It is chosen again when they sum to MOST_UNITS.
UNITS = 2**22
MOST_UNITS = 2**28


#: From a leaf's rates, the index of the event that a candidate is, or their number for none.
Pick = Callable[[Sequence[Array]], Array]


class Process(Protocol):
    """What the loop simulates in one epoch. Its state has `status`, `fault`, `stopped_at`."""

    leaves: int
    #: How many random words `fire` needs.
    words: int
    #: How many leaves `fire` gives back.
    touches: int
    #: Candidates in one pass of the loop. XLA stores some 20 pointers in each pass, so for the
    #: cheapest events four together run 1.2 times as fast.
    unrolled: int

    def survey(self, state: PyTree, time: Array) -> tuple[PyTree, Array]:
        """Refresh what depends on the whole state. Gives the state and every leaf's rate."""
        ...

    def rate(self, state: PyTree, leaf: Array) -> Array:
        """One leaf's rate. Anything but a finite number asks for a new survey."""
        ...

    def fire(
        self, state: PyTree, leaf: Array, pick: Pick, time: Array, words: list[Array]
    ) -> tuple[PyTree, list[Array]]:
        """Carry out the leaf's event that `pick` chooses from its rates, if any.

        Gives the state, and the leaves whose rates may have changed. Everything that is read must
        be read inside a `fence` before anything is written, or XLA copies the arrays.
        """
        ...


class Bounds(NamedTuple):
    """A whole number of quanta for each leaf, as a tree of sums."""

    sums: tree.Tree
    total: Array
    #: How many of the 2^32 words stand for each unit. The few left over stand for nothing.
    share: Array

    @classmethod
    def of(cls, sums: tree.Tree, total: Array) -> "Bounds":
        """`share` is then how many values of a random word each quantum has."""
        share = lax.div(np.uint32(2**32 - 1), jnp.maximum(total, 1).astype(jnp.uint32))
        return cls(sums, total, share)


class Cursor(NamedTuple):
    """Where the loop stands. It is kept from piece to piece."""

    bounds: Bounds
    #: The rate that one unit of a bound stands for.
    quantum: Array
    #: The epoch's window: when it began, and its length.
    opened: Instant
    window: Array
    #: Whether a survey is due, and whether nothing can happen until the rates change.
    is_stale: Array
    is_idle: Array
    #: The blocks of all epochs so far in two words, and those of this epoch.
    low: Array
    high: Array
    blocks: Array
    #: When this block began, its next candidate, and how long after the beginning the last came.
    #: If that one `is_pending`, it fell after a piece's end and is still the next.
    began: Instant
    k: Array
    elapsed: Array
    is_pending: Array

    @classmethod
    def first(cls, leaves: int) -> "Cursor":
        """Before the first survey: its bounds are stale."""
        zero = jnp.uint32(0)
        now = Instant.of(jnp.zeros(()))
        one = jnp.ones(())
        bounds = Bounds.of(tree.build(jnp.zeros(leaves, jnp.int32)), jnp.int32(0))
        flags = jnp.bool_(True), jnp.bool_(False)
        return cls(
            bounds, one, now, one, *flags, zero, zero, zero, now, zero, jnp.zeros(()), flags[1]
        )

    def next_block(self, condition: Array, time: Instant) -> "Cursor":
        """Where a condition holds, begin the next block of candidates at a time."""
        low = self.low + condition
        return self._replace(
            low=low,
            high=self.high + (low < self.low),
            blocks=self.blocks + condition,
            began=time.where(condition, self.began),
            k=jnp.where(condition, 0, self.k),
            elapsed=jnp.where(condition, 0, self.elapsed),
            is_pending=self.is_pending & ~condition,
        )


class Run(NamedTuple):
    """What changes from one candidate to the next."""

    k: Array
    elapsed: Array
    state: PyTree
    #: The next candidate's leaf, the leaves that the last touched, and whether their bounds hold.
    leaf: Array
    touched: list[Array]
    bounds_hold: Array


def repaired(bounds: Bounds, leaves: list[Array], wanted: list[Array], needed: Array) -> Bounds:
    """Give the leaves new bounds. A total of zero ends the epoch, and so asks for a survey."""
    sums, total, _ = bounds
    fits = jnp.bool_(True)

    def shortfall(sums: tree.Tree, leaf: Array, want: Array) -> Array:
        return jnp.where(needed, want.astype(jnp.int32) - tree.weight(sums, leaf), 0)

    for leaf, want in zip(leaves, wanted):
        fits &= (want >= 0) & (want < MOST_UNITS) | ~needed
        change = fence(shortfall)(sums, leaf, want)
        sums = tree.add(sums, leaf, change)
        total = total + change
    return Bounds.of(sums, jnp.where(fits & (total < MOST_UNITS), total, 0))


def _unless_stopped(goes_on: Array, state: PyTree) -> Array:
    """Whether the loop goes on, given that `until` may have held."""
    return goes_on if state.stopped_at is None else goes_on & (state.stopped_at == jnp.inf)


def _candidates(
    process: Process, state: PyTree, cursor: Cursor, limit: Array, key: Key
) -> tuple[Run, Bounds]:
    """The rest of a block, short of the time `limit` after its beginning."""
    streams = [w for tick in range((process.words + 4) // 2) for w in words(key, BLOCK, tick)]
    # A wait is exponential over the rate of candidates, which is quantum × 2^32 / share.
    # A pending candidate has waited already.
    fresh = ~cursor.is_pending | (lax.iota(jnp.uint32, BLOCK) != cursor.k)
    waits, coarse, fine, for_leaf, *spare = fence(
        lambda: [
            -jnp.log(uniform(streams[0])) * (2.0**-32 / cursor.quantum) * fresh,
            *(part * cursor.quantum for part in Mark.of(streams[1])[:2]),
            *streams[2 : 3 + process.words],
        ]
    )()
    scale = SLACK / cursor.quantum

    def chosen(bounds: Bounds, k: Array) -> Array:
        """Candidate k's leaf. One past the last stands for a word that is left over."""
        unit = lax.div(get(for_leaf, k % BLOCK), jnp.maximum(bounds.share, 1))
        leaf = tree.pick(bounds.sums, unit.astype(jnp.int32), process.leaves)
        return jnp.where(unit < bounds.total.astype(jnp.uint32), leaf, process.leaves)

    def candidate(bounds: Bounds, run: Run, live: Bool[Array, ""] | bool) -> Run:
        # The next leaf is sought a pass early, so that the search overlaps this event.
        k = run.k % BLOCK
        upcoming = fence(chosen)(bounds, run.k + 1)
        leaf = jnp.minimum(run.leaf, process.leaves - 1)
        now = run.elapsed + get(waits, k) * bounds.share.astype(float)
        taken = live & (now < limit)

        def pick(rates: Sequence[Array]) -> Array:
            bound = tree.weight(bounds.sums, leaf).astype(float)
            mark = Mark(get(coarse, k), get(fine, k))
            return mark.scaled(bound, taken & (run.leaf < process.leaves)).among(rates)

        time = cursor.began.high + (cursor.began.low + jnp.minimum(now, limit))
        noise = [get(word, k) for word in spare]
        state, touched = process.fire(run.state, leaf.astype(jnp.int32), pick, time, noise)
        touched = [leaf.astype(jnp.uint32) for leaf in touched]
        wanted = [process.rate(state, leaf) * scale for leaf in touched]
        held = [tree.weight(bounds.sums, leaf).astype(float) for leaf in touched]
        # A loose bound is right but wasteful. The unit is for its having been rounded up.
        bounds_hold = held[0] <= LOOSE * wanted[0] + 1
        for want, have in zip(wanted, held):
            bounds_hold &= want <= SLACK * have
        if live is not True:  # once the loop should have ended, the rest of its pass does nothing
            now = jnp.where(live, now, run.elapsed)
            bounds_hold = bounds_hold & run.bounds_hold
            touched = [jnp.where(live, new, old) for new, old in zip(touched, run.touched)]
        # Fenced, or each candidate of a pass works out those before it again.
        following, now = fence(lambda: (run.k + jnp.uint32(live), now))()
        return Run(following, now, state, upcoming, touched, bounds_hold)

    def in_time(run: Run) -> Array:
        return _unless_stopped((run.k < BLOCK) & (run.elapsed < limit), run.state)

    def stretch(carry: tuple[Run, Bounds]) -> tuple[Run, Bounds]:
        """Candidates until a bound breaks, then its repair. The inner loop only reads the tree."""
        run, bounds = carry
        run = run._replace(leaf=fence(chosen)(bounds, run.k), bounds_hold=jnp.bool_(True))

        def step(run: Run) -> Run:
            run = candidate(bounds, run, True)
            for _ in range(process.unrolled - 1):
                run = candidate(bounds, run, run.bounds_hold & in_time(run))
            return run

        run = lax.while_loop(lambda run: run.bounds_hold & in_time(run), step, run)

        @fence
        def quanta_wanted() -> list[Array]:
            return [jnp.ceil(process.rate(run.state, leaf) * scale) for leaf in run.touched]

        wanted = quanta_wanted()
        return run, repaired(bounds, run.touched, wanted, ~run.bounds_hold & (run.elapsed < limit))

    zero = jnp.uint32(0)
    run = Run(cursor.k, cursor.elapsed, state, zero, [zero] * process.touches, jnp.bool_(True))
    return lax.while_loop(
        lambda carry: in_time(carry[0]) & (carry[1].total > 0), stretch, (run, cursor.bounds)
    )


def has_ended(state: PyTree) -> Array:
    """Whether the replica has failed or stopped."""
    is_broken = False if state.fault is None else state.fault.event >= 0
    return (state.status != 0) | is_broken | has_stopped(state)


class Watched:
    """A process that looks at the problem's `until` after each candidate, which costs O(leaves)."""

    unrolled = 1

    def __init__(self, process: Process, stop: Callable[[PyTree, Array], Array]) -> None:
        self.process = process
        self.stop = stop
        self.leaves = process.leaves
        self.words = process.words
        self.touches = process.touches

    def survey(self, state: PyTree, time: Array) -> tuple[PyTree, Array]:
        """That of the process."""
        return self.process.survey(state, time)

    def rate(self, state: PyTree, leaf: Array) -> Array:
        """That of the process."""
        return self.process.rate(state, leaf)

    def fire(
        self, state: PyTree, leaf: Array, pick: Pick, time: Array, words: list[Array]
    ) -> tuple[PyTree, list[Array]]:
        """The process's event, and then a look at whether `until` holds."""
        state, touched = self.process.fire(state, leaf, pick, time, words)
        return state._replace(stopped_at=fence(self.stop)(state, time)), touched


class EventLoop(NamedTuple):
    """Runs one piece."""

    problem: Problem
    piece: Piece
    #: Makes the process whose rates have these bounds.
    process_for: Callable[[Rates], Process]
    key: Key
    #: A `State` with the counts and tallies of the process's own.
    as_state: Callable[[PyTree], State]

    def _stop(self, state: PyTree, time: Array) -> Array:
        """When `until` first held, if it has by this time."""
        return watched(self.problem, self.as_state(state), self.piece, time).stopped_at

    def _process(self, opened: Instant, window: Array) -> Process:
        """The process, with rates that are bounds over a window where they drift."""
        if self.problem.system.drifts:
            rates = self.problem.bounds(self.piece, opened.high, opened.after(window).high)
        else:
            rates = self.problem.rates(self.piece, opened.high)
        process = self.process_for(rates)
        return process if self.problem.until is None else Watched(process, self._stop)

    def _window(self, state: PyTree, cursor: Cursor) -> Array:
        """The longest window, up to twice the last, whose bound wastes few candidates."""
        now = cursor.began

        def whole_rate(window: Array) -> Array:
            return self._process(now, window).survey(state, now.high)[1].sum()

        present = whole_rate(jnp.zeros(()))
        survey_costs = BLOCK + len(cursor.bounds.sums[-1]) // 4

        def is_wasteful(window: Array) -> Array:
            waste = (whole_rate(window) - 1.25 * present) * window
            return ~(waste <= survey_costs) & (window > self.problem.finest(now.high) / 2**20)

        return lax.while_loop(
            is_wasteful, lambda window: window / 2, jnp.minimum(2 * cursor.window, 1e30)
        )

    def _surveyed(self, state: PyTree, cursor: Cursor) -> tuple[PyTree, Cursor]:
        """Work out every leaf's bound anew, and choose the quantum to suit their sum."""
        drifts = self.problem.system.drifts
        now = cursor.began
        window = self._window(state, cursor) if drifts else cursor.window
        process = self._process(now, window)
        state, rates = process.survey(state, now.high)
        whole = rates.sum()
        overflows = ~(whole < jnp.inf) & ~has_ended(state)
        state = state._replace(status=state.status | Failure.INPUT.where(overflows))
        quantum = jnp.maximum(whole / max(UNITS, 16 * process.leaves), 1e-30)
        units = jnp.ceil(rates * (SLACK / quantum)).astype(jnp.int32)
        return state, cursor._replace(
            bounds=Bounds.of(tree.build(units), units.sum(dtype=jnp.int32)),
            quantum=quantum,
            opened=now,
            window=window,
            is_stale=jnp.bool_(False),
            is_idle=~(whole > 0),
            blocks=jnp.uint32(0),
        )

    def _epoch(self, carry: tuple[PyTree, Cursor, Array]) -> tuple[PyTree, Cursor, Array]:
        """Until a survey is due, or the piece has ended."""

        def is_stale(pair: tuple[PyTree, Cursor]) -> Array:
            return pair[1].is_stale

        def survey(pair: tuple[PyTree, Cursor]) -> tuple[PyTree, Cursor]:
            return self._surveyed(*pair)

        # It runs at most once. A `cond` would copy every array.
        state, cursor = lax.while_loop(is_stale, survey, carry[:2])
        process = self._process(cursor.opened, cursor.window)
        end = self.problem.timeline.edges.at(self.piece.index + 1)
        # A survey costs O(leaves). Spaced like this it adds O(1) to an event.
        most_blocks = 128 + process.leaves
        closes = cursor.opened.after(cursor.window)
        closes_first = self.problem.system.drifts and end.since(closes) > 0
        stop = closes.where(closes_first, end)

        def block(carry: tuple[PyTree, Cursor, Array]) -> tuple[PyTree, Cursor, Array]:
            state, cursor, _ = carry
            limit = stop.since(cursor.began)
            key = derive(self.key, cursor.low, cursor.high)
            run, bounds = _candidates(process, state, cursor, limit, key)
            is_spent = run.elapsed < limit
            has_looked = run.k > cursor.k
            cursor = cursor._replace(
                bounds=bounds,
                k=run.k - has_looked,
                elapsed=run.elapsed,
                is_pending=cursor.is_pending | has_looked,
            )
            cursor = cursor.next_block(is_spent, cursor.began.after(run.elapsed))
            is_stale = (bounds.total == 0) | (cursor.blocks >= most_blocks)
            return (
                run.state,
                cursor._replace(is_stale=is_stale),
                ~_unless_stopped(is_spent, run.state),
            )

        at_rest = cursor.is_idle | has_ended(state)
        state, cursor, at_stop = one_kernel(lax.while_loop)(
            lambda carry: ~(carry[2] | carry[1].is_stale), block, (state, cursor, at_rest)
        )
        reopens = at_stop & closes_first & ~has_ended(state)
        cursor = cursor.next_block(reopens, closes)._replace(is_stale=cursor.is_stale | reopens)
        return state, cursor, at_stop & ~reopens

    def advance(self, state: PyTree, cursor: Cursor) -> tuple[PyTree, Cursor]:
        """The state at the piece's end. It stops early when nothing more can happen."""
        timeline = self.problem.timeline
        index = self.piece.index
        if timeline.has_breaks:  # the rates are new, and a wait has no memory
            renews = timeline.renews[index]
            cursor = cursor.next_block(renews, timeline.edges.at(index))
            cursor = cursor._replace(is_stale=cursor.is_stale | renews)
        return self.until_the_end(state, cursor)

    def until_the_end(self, state: PyTree, cursor: Cursor) -> tuple[PyTree, Cursor]:
        """Run to the end of the piece."""
        first = state, cursor, jnp.bool_(False)
        return lax.while_loop(lambda carry: ~carry[2], self._epoch, first)[:2]
