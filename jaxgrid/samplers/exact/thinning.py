"""The exact event loop, for any process whose rate is a sum over many leaves.

A tree holds for each leaf (a site, or an individual) a bound a little above its rate. Candidates
arrive at the sum of the bounds, and each is accepted with rate / bound, which is exact. Most
events leave their leaves' rates within the slack, so the tree is seldom written to and a
processor can start on the next event before the last has finished.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.compiler import fence, get, one_kernel
from jaxgrid.model.problem import Failure
from jaxgrid.random import tree
from jaxgrid.random.bits import Key, derive, uniform, words
from jaxgrid.samplers.clock import Clock

MOST_LEAVES = 2**22
# Random words are made for this many candidates at once, in vector registers.
BLOCK = 256
# A bound is set at SLACK times the rate, and set again once it is LOOSE times what it would be.
SLACK, LOOSE = 1.12, 1.12
# Bounds are whole multiples of a quantum. It is chosen again when they sum to MOST_UNITS.
UNITS, MOST_UNITS = 2**22, 2**28


class Process(Protocol):
    """What the loop simulates, during one piece of time. Its state has a `status`."""

    leaves: int
    #: How many random words `fire` needs.
    words: int
    #: How many leaves `fire` gives back.
    touches: int
    #: Candidates in one pass of the loop. XLA stores some 20 pointers in each pass, so for the
    #: cheapest events four together run 1.2 times as fast.
    unrolled: int

    def survey(self, state: Any) -> tuple[Any, Array]:
        """Refresh what depends on the whole state. Gives the state and every leaf's rate."""
        ...

    def rate(self, state: Any, leaf: Array) -> Array:
        """One leaf's rate. Anything but a finite number asks for a new survey."""
        ...

    def fire(
        self, state: Any, leaf: Array, mark: Array, elapsed: Array, words: list[Array]
    ) -> tuple[Any, list[Array]]:
        """Carry out the leaf's event at which its cumulative rates pass `mark`, if any.

        Gives the state, and the leaves whose rates may have changed. Everything that is read must
        be read inside a `fence` before anything is written, or XLA copies the arrays.
        """
        ...


class Bounds(NamedTuple):
    sums: tree.Tree
    total: Array
    #: How many of the 2^32 words stand for each unit. The few left over stand for nothing.
    share: Array

    @classmethod
    def of(cls, sums: tree.Tree, total: Array) -> "Bounds":
        share = lax.div(np.uint32(2**32 - 1), jnp.maximum(total, 1).astype(jnp.uint32))
        return cls(sums, total, share)


class Run(NamedTuple):
    """What changes from one candidate to the next."""

    k: Array
    elapsed: Array
    state: Any
    #: The next candidate's leaf, the leaves that the last touched, and whether their bounds hold.
    leaf: Array
    touched: list[Array]
    sound: Array


def _mended(bounds: Bounds, leaves: list[Array], wanted: list[Array]) -> Bounds:
    """Give the leaves new bounds. A total of zero ends the epoch, and so asks for a survey."""
    sums, total, _ = bounds
    fits = jnp.bool_(True)
    for leaf, want in zip(leaves, wanted):
        fits &= (want >= 0) & (want < MOST_UNITS)
        change = fence(lambda s, k, w: w - tree.weight(s, k))(sums, leaf, want.astype(jnp.int32))
        sums, total = tree.add(sums, leaf, change), total + change
    return Bounds.of(sums, jnp.where(fits & (total < MOST_UNITS), total, 0))


def _block(
    process: Process,
    state: Any,
    bounds: Bounds,
    quantum: Array,
    clock: Clock,
    length: Array,
    key: Key,
) -> tuple[Any, Bounds, Clock]:
    """Up to BLOCK candidates."""
    streams = [w for tick in range((process.words + 4) // 2) for w in words(key, BLOCK, tick)]
    # A wait is exponential over the rate of candidates, which is quantum × 2^32 / share.
    waits, marks, for_leaf, *spare = fence(
        lambda: (
            -jnp.log(uniform(streams[0])) * (2.0**-32 / quantum),
            uniform(streams[1]) * quantum,
            *streams[2 : 3 + process.words],
        )
    )()
    scale = SLACK / quantum

    def chosen(bounds: Bounds, k: Array) -> Array:
        """Candidate k's leaf. One past the last stands for a word that is left over."""
        unit = lax.div(get(for_leaf, k % BLOCK), jnp.maximum(bounds.share, 1))
        leaf = tree.pick(bounds.sums, unit.astype(jnp.int32), process.leaves)
        return jnp.where(unit < bounds.total.astype(jnp.uint32), leaf, process.leaves)

    def candidate(bounds: Bounds, run: Run, live: Any) -> Run:
        # The next leaf is sought a pass early, so that the search overlaps this event.
        k, upcoming = run.k % BLOCK, fence(chosen)(bounds, run.k + 1)
        leaf = jnp.minimum(run.leaf, process.leaves - 1)
        now = run.elapsed + get(waits, k) * bounds.share.astype(float)
        real = live & (run.leaf < process.leaves) & (now < clock.left)
        mark = jnp.where(real, get(marks, k) * tree.weight(bounds.sums, leaf), jnp.inf)
        time = jnp.minimum(length - clock.left + now, length)
        noise = [get(word, k) for word in spare]
        state, touched = process.fire(run.state, leaf.astype(jnp.int32), mark, time, noise)
        touched = [leaf.astype(jnp.uint32) for leaf in touched]
        wanted = [process.rate(state, leaf) * scale for leaf in touched]
        held = [tree.weight(bounds.sums, leaf).astype(float) for leaf in touched]
        sound = held[0] <= LOOSE * wanted[0] + 1
        for want, have in zip(wanted, held):
            sound &= want <= SLACK * have
        if live is not True:  # once the loop should have ended, the rest of its pass does nothing
            now, sound = jnp.where(live, now, run.elapsed), sound & run.sound
            touched = [jnp.where(live, new, old) for new, old in zip(touched, run.touched)]
        return Run(run.k + jnp.uint32(live), now, state, upcoming, touched, sound)

    def in_time(run: Run) -> Array:
        return (run.k < BLOCK) & (run.elapsed < clock.left)

    def stretch(carry: tuple[Run, Bounds]) -> tuple[Run, Bounds]:
        """Candidates until a bound breaks, then its repair. The inner loop only reads the tree."""
        run, bounds = carry
        run = run._replace(leaf=fence(chosen)(bounds, run.k), sound=jnp.bool_(True))

        def step(run: Run) -> Run:
            run = candidate(bounds, run, True)
            for _ in range(process.unrolled - 1):
                run = candidate(bounds, run, run.sound & in_time(run))
            return run

        run = lax.while_loop(lambda run: run.sound & in_time(run), step, run)
        wanted = fence(
            lambda: [jnp.ceil(process.rate(run.state, k) * scale) for k in run.touched]
        )()
        return run, _mended(bounds, run.touched, wanted)

    zero = jnp.uint32(0)
    run = Run(zero, jnp.zeros(()), state, zero, [zero] * process.touches, jnp.bool_(True))
    (_, elapsed, state, *_), bounds = lax.while_loop(
        lambda carry: in_time(carry[0]) & (carry[1].total > 0), stretch, (run, bounds)
    )
    after = clock.after(elapsed)
    return state, bounds, after._replace(left=jnp.where(elapsed < clock.left, after.left, 0))


def advance(process: Process, state: Any, length: Array, key: Key) -> Any:
    """The state after a time `length`. Stops early when nothing more can happen."""
    # A survey costs O(leaves). Spaced like this it adds O(1) to an event, and keeps bounds tight.
    blocks = 16 + process.leaves // 4

    def epoch(carry: tuple[Any, Clock, Array]) -> tuple[Any, Clock, Array]:
        state, clock, count = carry
        state, rates = process.survey(state)
        whole = rates.sum()
        state = state._replace(status=state.status | Failure.INPUT.where(~(whole < jnp.inf)))
        quantum = jnp.maximum(whole / max(UNITS, 16 * process.leaves), 1e-30)
        units = jnp.ceil(rates * (SLACK / quantum)).astype(jnp.int32)
        bounds = Bounds.of(tree.build(units), units.sum(dtype=jnp.int32))
        clock = clock._replace(left=jnp.where((whole > 0) & (state.status == 0), clock.left, 0))

        def block(carry: tuple[Array, Any, Bounds, Clock]) -> tuple[Array, Any, Bounds, Clock]:
            k, state, bounds, clock = carry
            return k + 1, *_block(
                process, state, bounds, quantum, clock, length, derive(key, count, k)
            )

        def running(carry: tuple[Array, Any, Bounds, Clock]) -> Array:
            k, _, bounds, clock = carry
            return (k < blocks) & (clock.left > 0) & (bounds.total > 0)

        _, state, _, clock = one_kernel(lax.while_loop)(
            running, block, (jnp.int32(0), state, bounds, clock)
        )
        return state, clock, count + 1

    carry = state, Clock.of(length), jnp.uint32(0)
    return lax.while_loop(lambda carry: carry[1].left > 0, epoch, carry)[0]


def passed(mark: Array, rates: list[Any]) -> Array:
    """The index of the rate at which their running sum passes `mark`, or their number."""
    index, running = jnp.int32(0), None
    for rate in rates:
        running = rate if running is None else running + rate
        index += (mark >= running).astype(jnp.int32)
    return index


def at(rate: Any, site: Array) -> Any:
    """A number, or a field's value at one site."""
    return get(rate, site) if jnp.ndim(rate) else rate
