"""The kernels as samplers. As for any other, the driver does what happens between pieces."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32

from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.failures import Fault
from jaxgrid.core.interrupts import Ticket
from jaxgrid.core.rows import stacked, unstacked
from jaxgrid.engines.driver import Reports, Result, Sampler, Span, across, spans_of
from jaxgrid.engines.jumps import kept_rows
from jaxgrid.engines.kernels import exact, stepping
from jaxgrid.engines.kernels.blueprint import FRESH, HEADER, Blueprint, Draft
from jaxgrid.engines.kernels.launch import Launched, launch
from jaxgrid.engines.kernels.leaves import Leaves, Lines
from jaxgrid.engines.kernels.source import NARROW, WIDE, WIDEST
from jaxgrid.engines.kernels.summary import can_be_summarised, rows_of_keys
from jaxgrid.engines.reference.leap.stepping import Stepping
from jaxgrid.engines.state import InOneArray, State, fields_of
from jaxgrid.engines.stopping import watched
from jaxgrid.system.constants import with_numbers_as_parameters
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece, Timeline

#: With more cells, a batch of the widest lanes is too long to share the work evenly among cores.
MOST_CELLS_AT_THE_WIDEST = 2048
#: With more cells, lanes that hold no replica cost more than compiling a narrower kernel.
MOST_CELLS_WITH_IDLE_LANES = 256
#: A run with fewer outputs pays for so many.
USUAL_OUTPUTS_AT_ONCE = 16


def _two_floats(time: Instant) -> Array:
    """With a last axis of two float32, whose sum is the time."""
    high = time.high.astype(jnp.float32)
    low = jnp.where(jnp.isfinite(high), (time.high - high) + time.low, 0)
    return jnp.stack([high, low.astype(jnp.float32)], axis=-1)


def _header_of(
    state: State, renews: Array, ticket: Ticket, summary: Int32[Array, " 2"] | None
) -> Int32[Array, " words"]:
    """The words that tell a kernel where a replica stands, in the order of `HEADER`."""
    fault = state.fault or Fault.none()
    stopped_at = jnp.asarray(jnp.inf if state.stopped_at is None else state.stopped_at)
    words = {
        "KEY": jnp.stack(state.key).view(jnp.int32),
        "STATUS": state.status,
        "BROKEN": fault.event,
        "BROKEN_AT": fault.time.astype(jnp.float32).view(jnp.int32),
        "STOPPED_AT": _two_floats(Instant.of(stopped_at)).view(jnp.int32),
        "RENEWS": renews,
        "TICKET": ticket.number,
        "VISITS": 0,
        "PROGRESS": FRESH,
        "SUMMARY": (0, 0) if summary is None else summary,
        "LEG": 0,
    }
    return jnp.concatenate([jnp.ravel(jnp.asarray(words[name], jnp.int32)) for name in HEADER])


def _with_header(state: State, header: Int32[Array, " words"]) -> State:
    """The state with the status, the fault and the time of stopping that a kernel has left."""

    def real(word: int) -> Array:
        return header[word].view(jnp.float32).astype(float)

    state = state._replace(status=header[HEADER["STATUS"]])
    if state.fault is not None:
        state = state._replace(fault=Fault(header[HEADER["BROKEN"]], real(HEADER["BROKEN_AT"])))
    if state.stopped_at is not None:
        word = HEADER["STOPPED_AT"]
        state = state._replace(stopped_at=real(word) + real(word + 1))
    return state


class OnKernel(Sampler):
    """Its memory is the words that the kernel keeps between launches."""

    backend = "kernel"
    ticket: Ticket = eqx.field(default=Ticket(), kw_only=True)

    @abc.abstractmethod
    def blueprint(self, leaves: Leaves, state: State, end_of_lines: Values) -> Blueprint:
        """What is generated for a piece."""

    @abc.abstractmethod
    def memory_words(self, problem: Problem) -> int:
        """How many words a replica keeps between launches."""

    def edges_of(self, problem: Problem) -> Instant:
        """The timeline's edges, on the kernel's clock."""
        return problem.timeline.edges

    def adapted(self, problem: Problem) -> Problem:
        """With the numbers in its formulas as inputs, so that other numbers compile nothing."""
        return problem.with_system(with_numbers_as_parameters(problem.system))

    def for_the_device(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """As it is. A launch learns its device when it is lowered."""
        return function

    def outputs_at_once(self, problem: Problem) -> int | None:
        return USUAL_OUTPUTS_AT_ONCE

    def particles_at_once(self, problem: Problem, particles: int) -> int:
        return particles

    def lanes(self, problem: Problem) -> int:
        return WIDEST if problem.system.cells.size <= MOST_CELLS_AT_THE_WIDEST else WIDE

    def is_vectorised(self, problem: Problem) -> bool:
        return True

    def working_bytes(self, problem: Problem) -> int:
        # Where one value differs between replicas, such as a contact matrix, each has a copy.
        system = problem.system
        values = sum(entries.size for entries in system.tables.values())
        values += len(system.values) * system.cells.size
        return super().working_bytes(problem) + 8 * (self.memory_words(problem) + values)

    def init(self, problem: Problem, state: State) -> State:
        return state._replace(memory=jnp.zeros(self.memory_words(problem), jnp.int32))

    def _launch(
        self,
        problem: Problem,
        state: State,
        piece: Piece,
        edges: Array,
        lines: Lines | None = None,
        end_of_lines: Numbers = jnp.inf,
        summary: Int32[Array, " 2"] | None = None,
    ) -> Launched:
        """From the first to the last of some of the timeline's `edges`, at the piece's rates."""
        leaves = Leaves(problem, piece, lines)
        blueprint = self.blueprint(leaves, state, end_of_lines)
        if summary is not None:
            keys = tuple(map(tuple, rows_of_keys(problem.system)))
            blueprint = dataclasses.replace(blueprint, rows_of_keys=keys)
        named = state.counts | state.tallies
        return launch(
            blueprint,
            leaves.inputs.arrays(),
            _header_of(state, problem.timeline.renews[piece.index], self.ticket, summary),
            state.memory,
            stacked([named[name] for name in leaves.rows]),
            _two_floats(Instant(*map(jnp.asarray, self.edges_of(problem))).at(edges)),
        )

    def _launched(
        self,
        problem: Problem,
        state: State,
        piece: Piece,
        edges: Array,
        lines: Lines | None,
        end_of_lines: Numbers = jnp.inf,
    ) -> tuple[State, Int32[Array, "legs rows cells"]]:
        """The state after a `_launch`, and the rows at the end of each leg."""
        system = problem.system
        header, memory, records = self._launch(problem, state, piece, edges, lines, end_of_lines)
        last = dict(zip(kept_rows(system), unstacked(records[-1])))
        state = _with_header(state, header)._replace(
            counts={name: last[name] for name in system.compartments},
            tallies=state.tallies | {name: last[name] for name in system.event_names},
            memory=memory,
        )
        return state, records

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        lines = Lines.around(problem, piece.begin + piece.length / 2)
        return self._launched(problem, state, piece, piece.index + jnp.arange(2), lines)[0]

    def checked_advance(self, problem: Problem, state: State, piece: Piece) -> State:
        """The kernel looks for broken rates, and leaves a replica alone that has stopped."""
        return self.advance(problem, state, piece)

    def crosses_outputs(self, problem: Problem) -> bool:
        system = problem.system
        has_series = any(part.drifts for part in system.parts.values())
        return not (problem.timeline.has_breaks or system.has_instants or has_series)

    def through(self, problem: Problem, state: State, outputs: Array) -> tuple[State, Reports]:
        if self.crosses_outputs(problem):
            return self._in_one_launch(problem, state, outputs)
        return self._piece_by_piece(problem, state, outputs)

    def summarises(self, problem: Problem) -> bool:
        return self.crosses_outputs(problem) and can_be_summarised(problem.system)

    def summarised(self, problem: Problem, state: State, summary: Int32[Array, " 2"]) -> State:
        piece = problem.piece(0)
        state = watched(problem, state, piece, piece.begin)
        edges = jnp.arange(len(problem.timeline.stops) + 1)
        return _with_header(
            state, self._launch(problem, state, piece, edges, summary=summary).header
        )

    def _in_one_launch(
        self, problem: Problem, state: State, outputs: Array
    ) -> tuple[State, Reports]:
        """`through`, where nothing happens between two outputs."""
        piece = problem.piece(outputs[0])
        state = watched(problem, state, piece, piece.begin)
        edges = jnp.append(outputs[0], outputs + 1)
        state, records = self._launched(problem, state, piece, edges, None)
        rows = dict(zip(problem.system.state_keys, unstacked(records, axis=1)))
        return state, Reports(rows, {})

    def _piece_by_piece(
        self, problem: Problem, state: State, outputs: Array
    ) -> tuple[State, Reports]:
        """`through`, with a launch for each piece. The counts stay in one array meanwhile."""
        system = problem.system

        def cross(index: Array, carried: InOneArray) -> InOneArray:
            return InOneArray.of(system, across(self, problem, index, carried.state(system)))

        def report(carried: InOneArray, span: Span) -> tuple[InOneArray, tuple]:
            carried = lax.fori_loop(*span, cross, carried)
            return carried, (carried.rows, fields_of(problem, carried.rest))

        first = InOneArray.of(system, state)
        last, (counted, latent) = lax.scan(report, first, spans_of(problem, outputs))
        rows = dict(zip(system.compartments + system.tally_names, unstacked(counted, axis=1)))
        return last.state(system), Reports(rows | latent, {})


class KernelExact(OnKernel):
    """`Exact` on a kernel."""

    def blueprint(self, leaves: Leaves, state: State, end_of_lines: Numbers) -> Blueprint:
        return exact.exact_blueprint(Draft(leaves, state, exact.works_by_site(leaves.problem)))

    def memory_words(self, problem: Problem) -> int:
        return exact.memory_words(problem)

    def lanes(self, problem: Problem) -> int:
        return 1 if exact.works_by_site(problem) else super().lanes(problem)

    def outputs_at_once(self, problem: Problem) -> int | None:
        # Replicas side by side wait for each other only at the end of a launch.
        is_vectorised = self.crosses_outputs(problem) and not exact.works_by_site(problem)
        return 128 if is_vectorised else super().outputs_at_once(problem)

    def lanes_for(self, problem: Problem, replicas: int) -> int:
        # Replicas side by side wait for the busiest, so a few are faster one by one.
        return self.lanes(problem) if replicas > 8 else 1


class _KernelStepping(OnKernel, Stepping):
    """What the leap and `Euler` share on a kernel, whose clock counts steps."""

    def memory_words(self, problem: Problem) -> int:
        return stepping.MEMORY_WORDS

    def edges_of(self, problem: Problem) -> Instant:
        return self.edges

    def lanes_for(self, problem: Problem, replicas: int) -> int:
        if replicas < 3:
            return 1
        is_large = problem.system.cells.size > MOST_CELLS_WITH_IDLE_LANES
        if is_large and replicas <= NARROW:
            return NARROW
        if is_large and replicas <= WIDE:
            return WIDE
        return self.lanes(problem)

    def on_a_longer(self, timeline: Timeline) -> Self:
        spare = len(timeline.edges.high) - len(self.edges.high)
        edges = Instant(*(np.pad(part, (0, spare), "edge") for part in self.edges))
        return dataclasses.replace(self, edges=edges)


class KernelLeap(_KernelStepping):
    """Its fields are those of `Leap`."""

    chooses: bool = eqx.field(static=True)
    shared_speed: Values = None

    def blueprint(self, leaves: Leaves, state: State, end_of_lines: Numbers) -> Blueprint:
        speeds = self.shared_speed
        speed = None if speeds is None else jnp.asarray(speeds)[leaves.piece.index]
        return stepping.leap_blueprint(Draft(leaves, state), self.unit, self.chooses, speed)

    def crosses_outputs(self, problem: Problem) -> bool:
        return self.shared_speed is None and super().crosses_outputs(problem)

    def on_a_longer(self, timeline: Timeline) -> Self:
        longer = super().on_a_longer(timeline)
        if self.shared_speed is None:
            return longer
        spare = len(timeline.pieces.length) - len(self.shared_speed)
        return dataclasses.replace(longer, shared_speed=np.pad(self.shared_speed, (0, spare)))


class KernelEuler(_KernelStepping):
    """`Euler` on a kernel."""

    def blueprint(self, leaves: Leaves, state: State, end_of_lines: Numbers) -> Blueprint:
        return stepping.euler_blueprint(Draft(leaves, state), self.unit, end_of_lines)

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        """A piece is not cut where a `Series` bends, so it may take a launch for each line."""
        if not any(part.drifts for part in problem.system.parts.values()):
            return super().advance(problem, state, piece)

        def along_one_line(carry: tuple[Array, State]) -> tuple[Array, State]:
            time, state = carry
            lines = Lines.around(problem, time)
            assert lines is not None
            end = jnp.where(lines.end < piece.end, lines.end, jnp.inf)
            edges = piece.index + jnp.arange(2)
            return end, self._launched(problem, state, piece, edges, lines, end)[0]

        first = jnp.asarray(piece.begin, float), state
        return lax.while_loop(lambda carry: carry[0] < jnp.inf, along_one_line, first)[1]
