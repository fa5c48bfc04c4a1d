"""Gillespie's direct method (1977): work out every rate, wait, and pick one event.

It serves one site, where it needs no indexing and so runs replicas abreast on a CPU too. It also
serves formulas through which one event changes the rate at every site, at a cost of O(sites).

Rates that change with time are thinned (Lewis and Shedler, 1979). Candidates arrive at a bound that
holds over a window of time, and each is kept with the true rate over that bound.

The candidate that would fall after a piece's end is left untouched. The next piece draws it again
from the same words, so an output changes nothing.
"""

import abc
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array, PyTree

from jaxgrid.core.arithmetic import total
from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import add, fence, for_accelerator, get, one_kernel
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.model.events import ABSURD, Scene
from jaxgrid.model.formula.bound import upper
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem, Rates
from jaxgrid.model.timeline import Piece
from jaxgrid.random.bits import Key, derive, uniform
from jaxgrid.random.choice import Mark
from jaxgrid.samplers.driver import Sampler
from jaxgrid.samplers.links import Links
from jaxgrid.samplers.state import State, overflowed

# Candidates come a little faster than the rates' sum, so that rounding it loses no rare event.
HEADROOM = 1 + 2.0**-16
# A faster pace than this shows an invalid rate, however few are exposed to it.
MOST_PACE = ABSURD / 1e12
# Overflow is looked for after this many passes: long before a count could wrap round again.
PASSES = 2**16
BETWEEN_WAITS = 128


def _kept(model: Model) -> tuple[str, ...]:
    return model.compartments + model.event_names


class Clock(NamedTuple):
    #: The time of the last candidate.
    time: Instant
    #: The next candidate's number, in two words.
    low: Array
    high: Array
    #: The length of the window over which changing rates are bounded.
    window: Array

    def ticked(self, condition: Array, time: Instant) -> "Clock":
        low = self.low + condition
        return Clock(
            time.where(condition, self.time), low, self.high + (low < self.low), self.window
        )


class Loop(NamedTuple):
    cells: PyTree
    clock: Clock
    status: Status
    fault: Fault | None
    running: Array


class Cells(abc.ABC):
    """How the counts are held during a piece, and how an event changes them."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.model, self.state = problem, problem.model, state

    @abc.abstractmethod
    def first(self) -> PyTree: ...

    @abc.abstractmethod
    def rows(self, cells: PyTree) -> list[Array]:
        """The counts, and then the tallies."""

    @abc.abstractmethod
    def channels(self, scene: Scene) -> list[Array]:
        """The rate of each thing that can happen."""

    @abc.abstractmethod
    def pace(self, bounds: list[Array]) -> Array:
        """The rate of candidates."""

    @abc.abstractmethod
    def fired(
        self,
        cells: PyTree,
        bounds: list[Array],
        rates: list[Array],
        words: Key,
        real: Array,
    ) -> tuple[PyTree, Array]:
        """The cells after a candidate, and whether it was an event."""


class OneSite(Cells):
    """The cells are the tallies alone, from which the counts follow."""

    def first(self) -> list[Array]:
        return [self.state.tallies[name] for name in self.model.event_names]

    def _changes(self, tallies: list[Array]) -> list[Array | int]:
        columns = self.model.stoichiometry.T.tolist()
        return [sum(sign * n for sign, n in zip(signs, tallies) if sign) for signs in columns]

    def __init__(self, problem: Problem, state: State) -> None:
        super().__init__(problem, state)
        changes = zip(self.model.compartments, self._changes(self.first()))
        self.before_any = fence(lambda: [state.counts[name] - change for name, change in changes])()

    def rows(self, cells: list[Array]) -> list[Array]:
        return [n + change for n, change in zip(self.before_any, self._changes(cells))] + cells

    def channels(self, scene: Scene) -> list[Array]:
        return [jnp.reshape(event.propensity(scene), ()) for event in self.model.events]

    def pace(self, bounds: list[Array]) -> Array:
        return total(bounds) * HEADROOM

    def fired(
        self,
        cells: PyTree,
        bounds: list[Array],
        rates: list[Array],
        words: Key,
        real: Array,
    ) -> tuple[PyTree, Array]:
        kind = fence(lambda: Mark.of(words[1]).scaled(self.pace(bounds), real).among(rates))()
        return [n + (kind == k) for k, n in enumerate(cells)], kind < len(cells)


class AllSites(Cells):
    """The cells are every count and tally in one array, and a last row that takes idle writes."""

    def __init__(self, problem: Problem, state: State, opened: Array | None) -> None:
        super().__init__(problem, state)
        model = self.model
        self.sites, spare = model.cells.size, len(_kept(model))
        self.hoppers = {name: mu for name in model.compartments if (mu := model.mu_name(name))}
        row: dict[str | None, int] = {name: k for k, name in enumerate(_kept(model))}
        ends: list[tuple[str | None, ...]]
        ends = [(e.source, e.target, name) for name, e in model.transitions.items()]
        ends += [(name, name, None) for name in self.hoppers]
        ends += [(e.source, e.source, None) for e in model.ageings.values()] + [(None, None, None)]
        strides = [model.groups.stride(e.along) for e in model.ageings.values()]
        self.strides = np.pad(strides, (len(ends) - 1 - len(strides), 1)).astype(np.int32)
        self.ends = np.array([[row.get(name, spare) for name in end] for end in ends], np.int32).T
        self.links = Links(model.cells, opened)
        # Sites are picked by whole numbers of units, which lose no rare site. Each rounds up.
        self.units = 2.0**30 * (1 - 2.0**-12) - self.sites

    def first(self) -> Array:
        named = self.state.counts | self.state.tallies
        return jnp.pad(jnp.concatenate([named[key] for key in _kept(self.model)]), (0, self.sites))

    def rows(self, cells: Array) -> list[Array]:
        return [cells[k * self.sites : (k + 1) * self.sites] for k in range(len(_kept(self.model)))]

    def channels(self, scene: Scene) -> list[Array]:
        exits = self.model.cells.exit_rates.astype(float)
        hops = [scene.counts[c] * upper(scene.rates[mu]) * exits for c, mu in self.hoppers.items()]
        events = [jnp.broadcast_to(e.propensity(scene), self.sites) for e in self.model.events]
        return events + hops + [e.propensity(scene) for e in self.model.ageings.values()]

    def pace(self, bounds: list[Array]) -> Array:
        return total(bounds).sum() * (2.0**30 / self.units)

    def fired(
        self,
        cells: Array,
        bounds: list[Array],
        rates: list[Array],
        words: Key,
        real: Array,
    ) -> tuple[Array, Array]:
        @fence
        def choose() -> tuple[Array, ...]:
            for_kind, for_neighbour = derive(words, 0)
            quantum = jnp.maximum(total(bounds).sum() / self.units, 1e-36)
            units = jnp.ceil(total(bounds) / quantum).astype(jnp.int32)
            before = lax.associative_scan(jnp.add, units) <= (words[1] >> 2).astype(jnp.int32)
            site = before.sum(dtype=jnp.int32)
            mark = Mark.of(for_kind).scaled(get(units, site) * quantum, real & (site < self.sites))
            site = jnp.minimum(site, self.sites - 1)
            kind, to = mark.among([get(rate, site) for rate in rates]), site
            if self.hoppers:
                neighbour = self.links.neighbour(site, for_neighbour, derive(words, 1)[0])
                to = jnp.where(kind >= len(self.model.events), neighbour, site)
            if self.model.ageings:
                to = jnp.where(get(self.strides, kind) > 0, site + get(self.strides, kind), to)
            leave, join, tally = (get(rows, kind) * self.sites for rows in self.ends)
            return leave + site, join + to, tally + site, kind < len(rates)

        leave, join, tally, happened = choose()
        return add(add(add(cells, leave, -1), join, 1), tally, 1), happened


def _next_window(window: Array, pace: Array, was_empty: Array, was_rejected: Array) -> Array:
    """Longer while nothing happens in it, and shorter while its bound wastes candidates."""
    tighter = jnp.fmax(window / 2, jnp.minimum(window, 2 / pace))
    return jnp.where(
        was_empty, jnp.minimum(2 * window, 1e30), jnp.where(was_rejected, tighter, window)
    )


class Direct(Sampler):
    def lanes(self, problem: Problem) -> int:
        # Replicas abreast wait at each output for the busiest, so more lanes waste more.
        return 64 if problem.model.cells.size == 1 else 1

    def lanes_for(self, problem: Problem, replicas: int) -> int:
        return self.lanes(problem) if replicas > 8 else 1  # a few long runs are faster alone

    def seconds(self, problem: Problem) -> float:
        # Most of the time most individuals are idle.
        return super().seconds(problem) * problem.model.cells.size / 100

    def init(self, problem: Problem, state: State) -> State:
        zero = jnp.uint32(0)
        return state._replace(memory=Clock(Instant.of(jnp.zeros(())), zero, zero, jnp.ones(())))

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        model, timeline = problem.model, problem.timeline
        if not (model.events or model.movers or model.ageings):
            return state
        opened, alone = problem.open_links(piece), model.cells.size == 1
        board = OneSite(problem, state) if alone else AllSites(problem, state, opened)
        end = timeline.edges.at(piece.index + 1)
        steady = None if model.drifts else problem.rates(piece, piece.begin)

        def channels(cells: PyTree, rates: Rates) -> list[Array]:
            return board.channels(problem.scene(board.rows(cells), rates)._replace(invalid=ABSURD))

        def shortest(now: Array) -> Array:
            return problem.finest(now) / 2**20

        def candidate(loop: Loop) -> Loop:
            cells, clock, status, fault, _ = loop
            for_time, for_kind = derive(state.key, clock.low, clock.high)
            now = clock.time.high
            ceilings = steady or problem.bounds(piece, now, clock.time.after(clock.window).high)
            rates = bounds = fence(channels)(cells, ceilings)
            pace = board.pace(bounds)
            wait = fence(lambda: -jnp.log(uniform(for_time)) / pace)()
            real = goes_on = pace < MOST_PACE
            if model.drifts:
                # A shorter window may mend an absurd bound, unless the rate itself is invalid.
                goes_on |= clock.window > shortest(now) / 2
                was_empty = real & ~(wait < clock.window)
                real &= ~was_empty
                wait = jnp.where(was_empty, clock.window, jnp.where(real, wait, 0))
                goes_on &= True if fault is None else fault.event < 0
            # Kept as a 32-bit word like all around it: a loop over mixed widths vectorises badly.
            flag = fence(lambda: ((wait < end.since(clock.time)) & goes_on).astype(jnp.int32))()
            running = flag > 0
            time = clock.time.after_short(jnp.where(running, wait, 0))
            if model.drifts:
                actual = problem.rates(piece, time.high)
                rates = fence(channels)(cells, actual)
                status |= problem.broken_bounds(actual)
                fault = problem.checked(fault, problem.scene(board.rows(cells), actual), time.high)
            cells, happened = board.fired(
                cells, bounds, rates, (for_time, for_kind), running & real
            )
            clock = clock.ticked(running, time)
            if model.drifts:
                window = _next_window(clock.window, pace, was_empty, ~happened)
                clock = clock._replace(window=jnp.where(running, window, clock.window))
            return Loop(cells, clock, status, fault, flag)

        def several(loop: Loop) -> Loop:
            if for_accelerator():  # each test of whether to go on waits for the host
                return lax.fori_loop(0, BETWEEN_WAITS, lambda _, loop: candidate(loop), loop)
            return candidate(candidate(loop))

        def is_running(loop: Loop) -> Array:
            # Nothing happens once a clock has run out, so under vmap all can go on until the last
            # has. That spares a select on every array in each pass.
            return unvmap_max(loop.running) > 0

        def stretch(loop: Loop) -> Loop:
            _, loop = lax.while_loop(
                lambda carry: (carry[0] < PASSES) & is_running(carry[1]),
                lambda carry: (carry[0] + 1, several(carry[1])),
                (jnp.int32(0), loop),
            )
            status = loop.status | overflowed(*board.rows(loop.cells))
            return loop._replace(status=status, running=loop.running * (status == 0))

        clock = state.memory
        if timeline.has_breaks:  # the rates are new, and a wait has no memory
            clock = clock.ticked(timeline.renews[piece.index], timeline.edges.at(piece.index))
        first = Loop(
            board.first(), clock, state.status, None if steady else state.fault, jnp.int32(1)
        )
        loop = one_kernel(lax.while_loop)(is_running, stretch, first)

        # Was it the piece's end that stopped it?
        rows, now = board.rows(loop.cells), loop.clock.time.high
        last = steady or problem.bounds(piece, now, loop.clock.time.after(shortest(now)).high)
        stalled = ~(board.pace(channels(loop.cells, last)) < MOST_PACE)
        fault = state.fault if steady else loop.fault
        if fault is not None:
            found = problem.checked(fault, problem.scene(rows, last), now)
            fault = jax.tree.map(functools.partial(jnp.where, stalled), found, fault)
            stalled &= fault.event < 0
        named = dict(zip(_kept(model), rows))
        return state._replace(
            counts={name: named[name] for name in model.compartments},
            tallies=state.tallies | {name: named[name] for name in model.event_names},
            status=loop.status | Failure.INPUT.where(stalled),
            fault=fault,
            memory=loop.clock,
        )
