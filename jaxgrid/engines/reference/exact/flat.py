"""The event loop of `thinning.py` for an accelerator, where thousands of replicas run side by side.

There a loop whose length differs by replica selects and copies its whole state in each pass, and
any loop of unknown length waits for the host. So this one makes a fixed number of passes, of one
candidate each, between two looks at whether all have finished. A replica that has finished, or
awaits a survey, goes through the motions and writes zeros. A pass touches O(log sites) words.

A candidate that would fall after the piece's end is left untouched, and is drawn again from the
same words, so an output changes nothing.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, PyTree

from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import fence, for_accelerator
from jaxgrid.engines.reference.exact.thinning import (
    BLOCK,
    LOOSE,
    SLACK,
    Cursor,
    EventLoop,
    Process,
    has_ended,
    repaired,
)
from jaxgrid.engines.stopping import has_stopped
from jaxgrid.random import tree
from jaxgrid.random.bits import derive, threefry, uniform
from jaxgrid.random.choice import Mark

#: The state, the cursor, and whether the replica has reached the stop.
Carry = tuple[PyTree, Cursor, Array]


class FlatLoop(EventLoop):
    """Its cursor counts candidates in the place of blocks."""

    def _candidate(self, process: Process, stop: Instant, _: Array, carry: Carry) -> Carry:
        """One candidate, masked out in a replica that has stopped or whose bounds are stale."""
        state, cursor, at_stop = carry
        bounds = cursor.bounds
        key = derive(self.key, cursor.low, cursor.high)

        @fence
        def draw_words() -> list[Array]:
            words: list[Array] = []
            for pair in range((process.words + 4) // 2):
                words += threefry(key, pair, 0)
            return words

        for_time, for_kind, for_leaf, *spare = draw_words()
        wait = (
            -jnp.log(uniform(for_time)) * (2.0**-32 / cursor.quantum) * bounds.share.astype(float)
        )
        live = ~(at_stop | cursor.is_stale)
        taken = live & (wait < stop.since(cursor.began))
        unit = lax.div(for_leaf, jnp.maximum(bounds.share, 1))
        real = taken & (unit < bounds.total.astype(jnp.uint32))
        leaf = jnp.minimum(
            tree.pick(bounds.sums, unit.astype(jnp.int32), process.leaves), process.leaves - 1
        )

        def pick(rates: Sequence[Array]) -> Array:
            bound = tree.weight(bounds.sums, leaf).astype(float) * cursor.quantum
            return Mark.of(for_kind).scaled(bound, real).among(rates)

        time = cursor.began.after(jnp.where(taken, wait, 0))
        state, touched = process.fire(
            state, leaf.astype(jnp.int32), pick, time.high, spare[: process.words]
        )
        touched = [leaf.astype(jnp.uint32) for leaf in touched]
        wanted = [process.rate(state, leaf) * (SLACK / cursor.quantum) for leaf in touched]
        held = [tree.weight(bounds.sums, leaf).astype(float) for leaf in touched]
        bounds_hold = held[0] <= LOOSE * wanted[0] + 1
        for want, have in zip(wanted, held):
            bounds_hold &= want <= SLACK * have
        bounds = repaired(bounds, touched, list(map(jnp.ceil, wanted)), taken & ~bounds_hold)
        cursor = cursor.next_block(taken, time)
        # A survey costs O(leaves). Spaced like this it adds O(1) to an event.
        is_stale = (bounds.total == 0) | (cursor.blocks >= BLOCK * (128 + process.leaves))
        cursor = cursor._replace(bounds=bounds, is_stale=cursor.is_stale | taken & is_stale)
        return state, cursor, at_stop | live & ~taken | has_stopped(state)

    def _stretch(self, carry: Carry) -> Carry:
        """Renew any stale bounds, and then take a fixed number of candidates."""
        finished = carry[2]

        def surveyed(carry: Carry) -> Carry:
            state, cursor, _ = carry
            keep = functools.partial(jnp.where, cursor.is_stale & ~finished)
            state, cursor = jax.tree.map(keep, self._surveyed(state, cursor), (state, cursor))
            return state, cursor, finished

        state, cursor, _ = lax.while_loop(  # at most once; a `cond` would copy every array
            lambda carry: unvmap_any(carry[1].is_stale & ~finished), surveyed, carry
        )
        end = self.problem.timeline.edges.at(self.piece.index + 1)
        closes = cursor.opened.after(cursor.window)
        closes_first = self.problem.system.drifts and end.since(closes) > 0
        process = self._process(cursor.opened, cursor.window)
        candidate = functools.partial(self._candidate, process, closes.where(closes_first, end))
        at_rest = finished | cursor.is_idle | has_ended(state)
        state, cursor, at_stop = lax.fori_loop(0, BLOCK, candidate, (state, cursor, at_rest))
        reopens = at_stop & closes_first & ~finished & ~has_ended(state)
        cursor = cursor.next_block(reopens, closes)._replace(is_stale=cursor.is_stale | reopens)
        return state, cursor, at_stop & ~reopens

    def until_the_end(self, state: PyTree, cursor: Cursor) -> tuple[PyTree, Cursor]:
        first = state, cursor, jnp.bool_(False)
        return lax.while_loop(lambda carry: unvmap_any(~carry[2]), self._stretch, first)[:2]


def event_loop() -> type[EventLoop]:
    """The one for the platform that is being traced for."""
    return FlatLoop if for_accelerator() else EventLoop
