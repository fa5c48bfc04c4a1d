"""A run's time, cut into pieces at the outputs and wherever a parameter jumps or bends."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.names import internal
from jaxgrid.core.pytrees import Structure
from jaxgrid.system.parameters.base import Breaks

#: Among the names of the parameters with breaks: the instants, and breaks that change nothing.
INSTANTS = internal("instants")
CUTS = internal("cuts")
# Breaks outside the run are kept, unused, up to this many: then moving one compiles nothing.
SPARE_BREAKS = 64
#: A padded timeline has room for at least so many outputs.
USUAL_OUTPUTS = 4096


class Piece(Structure):
    """A stretch of time with no output and no break inside it, or an array of such."""

    #: Counted from `t0`.
    begin: Values
    length: Values
    #: Which segment of each parameter with breaks holds.
    segment: dict[str, Values]
    #: Its place on the timeline.
    index: Values

    @property
    def end(self) -> Values:
        """Counted from `t0`."""
        return self.begin + self.length

    def at(self, index: Values) -> "Piece":
        """Some of an array of pieces."""
        return jax.tree.map(lambda leaf: leaf[index], self)


class Steps(NamedTuple):
    """A timeline cut finer on the host, for the methods whose steps are fixed beforehand."""

    pieces: Piece
    #: Output k is due after `stops[k]` steps.
    stops: Int[Values, " times"]

    def split(self, parts: np.ndarray, most: int, remedy: str) -> "Steps":
        """Each step cut into that many equal ones."""
        if not np.sum(parts) <= most:
            raise ValueError(f"This needs {np.sum(parts):,.0f} steps, over {most:,}. {remedy}")
        parts = np.asarray(parts).astype(int)
        owner = np.repeat(np.arange(len(parts)), parts)
        old = self.pieces.at(owner)
        length = (self.pieces.length / parts)[owner]
        rank = np.arange(len(owner)) - (np.cumsum(parts) - parts)[owner]
        pieces = Piece(old.begin + rank * length, length, old.segment, old.index)
        return Steps(pieces, np.cumsum(parts)[self.stops - 1])

    def refined(self, parts_needed: Callable[["Steps"], Values], most: int, remedy: str) -> "Steps":
        """Split again and again, until every step needs only one part."""
        steps = self
        while (parts := np.maximum(np.ceil(parts_needed(steps)), 1)).max() > 1:
            steps = steps.split(parts, most, remedy)
        return steps

    def padded(self) -> Piece:
        """The steps and then empty ones, to one of a few sizes, so that few compile anew."""
        count = len(self.pieces.length)
        spare = max(256, 1 << (count - 1).bit_length()) - count
        return jax.tree.map(lambda leaf: np.pad(leaf, (0, spare)), self.pieces)


class Timeline(Structure):
    """The pieces of a run, in order, and which of them end at an output."""

    pieces: Piece
    #: Where each piece begins, and the last one ends.
    edges: Instant
    #: Whether a piece begins at a break, and so with other rates than the one before.
    renews: Bool[Values, " pieces"]
    #: Output k is due after `stops[k]` pieces. Those after the last output are never run.
    stops: Int[Values, " times"]
    #: Whether a piece ends at one of the `INSTANTS`.
    acts: Bool[Values, " pieces"]

    @classmethod
    def of(cls, outputs: Instant, breaks: Mapping[str, Breaks]) -> "Timeline":
        """A break comes before an output at the same time, and an empty piece lies between them.

        That piece carries the derivative in the break's time. Breaks at one time come in the order
        given. An instant at `t0` itself ends an empty first piece.
        """
        xp = checks.namespace(outputs, dict(breaks))
        if xp is jnp:
            outputs = outputs.narrowed()
            breaks = {k: b._replace(times=b.times.narrowed()) for k, b in breaks.items()}
        elif not breaks:
            return cls._of_outputs_alone(outputs)
        last = outputs.at(-1)
        zero = Instant(0.0, 0.0)
        ends: Any = jax.tree.map(
            lambda *x: xp.concatenate(x), *(b.times for b in breaks.values()), outputs
        )
        counts = [len(b.times.high) for b in breaks.values()]
        owner = np.repeat(np.arange(len(counts) + 1), [*counts, len(outputs.high)])
        is_break = owner < len(counts)
        is_instant = np.array([*(name == INSTANTS for name in breaks), False])[owner]
        past = is_break & xp.where(is_instant, ends.since(zero) < 0, ends.since(zero) <= 0)
        unused = past | is_break & (ends.since(last) > 0)
        order = xp.lexsort((ends.low, xp.where(unused, np.inf, ends.high)))
        if xp is np:
            used = int(np.sum(is_break & ~unused))
            order = order[: len(outputs.high) + max(SPARE_BREAKS, 1 << used.bit_length())]
        ends = last.where(unused, ends).at(order)
        passed = xp.asarray(owner)[order]
        segment = {}
        for k, (name, found) in enumerate(breaks.items()):
            own = (passed == k) & ~unused[order]
            before = xp.sum(past & (owner == k)) + xp.cumsum(own) - own
            segment[name] = xp.asarray(found.segments)[before]
        edges = Instant(*(xp.append(0.0, part) for part in ends))
        begins = edges.at(slice(-1))
        pieces = Piece(begins.high + begins.low, ends.since(begins), segment, np.arange(len(order)))
        is_output = passed == len(counts)
        stops = xp.searchsorted(xp.cumsum(is_output), np.arange(len(outputs.high)) + 1) + 1
        acts = (is_instant & ~unused)[order]
        return cls(pieces, edges, xp.append(False, ~is_output[:-1]), stops, acts)

    @classmethod
    def _of_outputs_alone(cls, outputs: Instant) -> "Timeline":
        """`of` on the host, for the usual run in which each piece ends at an output."""
        index = np.arange(len(outputs.high))
        edges = Instant(*(np.concatenate([[0.0], part]) for part in outputs))
        begins = edges.at(slice(-1))
        pieces = Piece(begins.high + begins.low, outputs.since(begins), {}, index)
        nowhere = np.zeros(len(index), bool)
        return cls(pieces, edges, renews=nowhere, stops=index + 1, acts=nowhere)

    def with_breaks(self, name: str, breaks: Breaks) -> "Timeline":
        """Cut also at one parameter's new breaks, which may be traced.

        Its old breaks stay, as cuts at which nothing changes.
        """
        breaks = breaks._replace(times=breaks.times.narrowed())
        finer = Timeline.of(self.edges.at(slice(1, None)), {name: breaks})
        xp = checks.namespace(self, finer)
        index = xp.asarray(finer.pieces.index)
        # The old piece that each new one lies in, and whether they begin or end together.
        old = xp.minimum(xp.searchsorted(finer.stops, index, side="right"), len(finer.stops) - 1)
        begin_together = index == xp.append(0, finer.stops)[old]
        end_together = index + 1 == finer.stops[old]

        segment = {key: xp.asarray(values)[old] for key, values in self.pieces.segment.items()}
        return Timeline(
            dataclasses.replace(finer.pieces, segment=segment | finer.pieces.segment, index=index),
            finer.edges,
            renews=~begin_together | xp.asarray(self.renews)[old],
            stops=finer.stops[self.stops - 1],
            acts=end_together & xp.asarray(self.acts)[old],
        )

    @property
    def has_breaks(self) -> bool:
        """Whether it is cut anywhere but at the outputs."""
        return len(self.pieces.length) > len(self.stops)

    @property
    def span(self) -> Float[Values, ""]:
        """The time from `t0` to the last output."""
        return self.pieces.length.sum()

    def narrowed(self) -> "Timeline":
        """For compiled code that reads `edges`."""
        return dataclasses.replace(self, edges=self.edges.narrowed())

    def padded(self) -> "Timeline":
        """With outputs and pieces that never come, to one of a few lengths. On the host."""

        def usual(length: int) -> int:
            return max(USUAL_OUTPUTS, 1 << (length - 1).bit_length())

        outputs = usual(len(self.stops))
        count = len(self.pieces.length)
        spare = (2 * usual(count) if self.has_breaks else outputs) - count
        repeated = functools.partial(np.pad, pad_width=(0, spare), mode="edge")
        pieces = dataclasses.replace(
            jax.tree.map(repeated, self.pieces),
            length=np.pad(self.pieces.length, (0, spare)),
            index=np.arange(count + spare),
        )
        stops = np.append(self.stops, self.stops[-1] + 1 + np.arange(outputs - len(self.stops)))
        renews, acts = (np.pad(flags, (0, spare)) for flags in (self.renews, self.acts))
        return Timeline(pieces, jax.tree.map(repeated, self.edges), renews, stops, acts)

    def in_steps_of(self, unit: Numbers) -> Instant:
        """The edges in multiples of a step. One within rounding of a round multiple is moved there.

        So an output at 0.3 falls on the third step of 0.1, and adding it changes no step.
        """
        edges = self.edges.in_units_of(unit)
        xp = checks.namespace(edges)
        lengths = xp.where(self.pieces.length > 0, self.pieces.length / unit, np.inf)
        # Equal edges must move alike, so the nearest other edge is looked for by position.
        times = edges.high + edges.low
        before, after = (xp.searchsorted(times, times, side=side) for side in ("left", "right"))
        padded = xp.concatenate([xp.full(1, np.inf), lengths, xp.full(1, np.inf)])
        room = xp.minimum(padded[before], padded[after])
        tidy = Instant.of(xp.round(edges.high * 256) / 256)
        close = abs(edges.since(tidy)) <= xp.minimum(2.5e-7 * edges.high, 3e-4 * room)
        return tidy.where(close, edges).narrowed()

    def steps(self, longest: float, most: int, remedy: str) -> Steps:
        """The pieces cut into equal steps of at most `longest`."""
        whole = Steps(self.pieces.at(slice(self.stops[-1])), self.stops)
        parts = np.maximum(np.ceil(whole.pieces.length / longest * (1 - 1e-6)), 1)
        return whole.split(parts, most, remedy)
