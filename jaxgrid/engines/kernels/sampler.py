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
from jaxgrid.engines.driver import Reports, Result, Sampler, Span, across, spans_of
from jaxgrid.engines.kernels import exact, instants, stepping
from jaxgrid.engines.kernels.blueprint import FRESH, HEADER, Blueprint, Draft, two_floats
from jaxgrid.engines.kernels.launch import Launched, launch
from jaxgrid.engines.kernels.leaves import Leaves, Lines
from jaxgrid.engines.kernels.source import NARROW, WIDE, WIDEST
from jaxgrid.engines.kernels.summary import can_be_summarised, rows_of_keys
from jaxgrid.engines.reference.leap.stepping import Stepping
from jaxgrid.engines.state import InOneArray, State, as_words, fields_of, from_words
from jaxgrid.engines.stopping import watched_at_the_beginning
from jaxgrid.system.constants import with_numbers_as_parameters
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import INSTANTS, Piece, Timeline

#: With more cells, a batch of the widest lanes is too long to share the work evenly among cores.
MOST_CELLS_AT_THE_WIDEST = 2048
#: With more cells, lanes that hold no replica cost more than compiling a narrower kernel.
MOST_CELLS_WITH_IDLE_LANES = 256
#: A run with fewer outputs pays for so many.
USUAL_OUTPUTS_AT_ONCE = 16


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
        "STOPPED_AT": two_floats(Instant.of(stopped_at)).view(jnp.int32),
        "RENEWS": renews,
        "TICKET": ticket.number,
        "VISITS": 0,
        "PROGRESS": FRESH,
        "SUMMARY": (0, 0) if summary is None else summary,
        "LEG": 0,
    }
    return jnp.concatenate([jnp.ravel(jnp.asarray(words[name], jnp.int32)) for name in HEADER])


def _memory_of(state: State) -> Int32[Array, " words"]:
    """The sampler's own words, and then the times of any first passages."""
    if state.passed is None:
        return state.memory
    return jnp.append(state.memory, state.passed.astype(jnp.float32).view(jnp.int32))


def _after(state: State, launched: Launched) -> State:
    """The state with all that a kernel has left, but for the rows."""
    header = launched.header

    def real(word: int) -> Array:
        return header[word].view(jnp.float32).astype(float)

    memory, passed = jnp.split(launched.memory, [len(state.memory)])
    state = state._replace(status=header[HEADER["STATUS"]], memory=memory)
    if state.passed is not None:
        passed = passed.view(jnp.float32).astype(float)
        state = state._replace(passed=passed.reshape(state.passed.shape))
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
    def blueprint(self, draft: Draft, end_of_lines: Values) -> Blueprint:
        """What is generated for a piece."""

    def draft(self, leaves: Leaves, state: State) -> Draft:
        """The beginning of its `blueprint`."""
        return Draft(leaves, state)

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
        outputs: Array | None,
        piece: Piece,
        lines: Lines | None = None,
        end_of_lines: Numbers = jnp.inf,
        summary: Int32[Array, " 2"] | None = None,
    ) -> tuple[State, dict[str, Array]]:
        """Through some outputs in a row at a piece's rates, or with None through that piece.

        Gives the last state, and the rows at the end of each leg. With a `summary` there are none.
        """
        system = problem.system
        acts = self.carries_out_instants(problem)
        leaves = Leaves(problem, piece, lines, acts, self.follows_an_outbreak)
        draft = self.draft(leaves, state)
        clock = Instant(*map(jnp.asarray, self.edges_of(problem)))
        if outputs is None:
            pieces = piece.index + jnp.arange(1)
            edges = piece.index + jnp.arange(2)
        else:
            pieces = jnp.arange(len(problem.timeline.acts))
            firsts, ends = spans_of(problem, outputs)
            edges = jnp.append(firsts[0], ends)
        if acts:  # a leg then ends after a number of pieces, and not at a time
            instants.write_instants(draft, pieces, clock)
            legs = Instant.of((edges - pieces[0]).astype(float))
        else:
            legs = clock.at(edges)

        blueprint = self.blueprint(draft, end_of_lines)
        if summary is not None:
            blueprint = dataclasses.replace(
                blueprint, rows_of_keys=rows_of_keys(system, leaves.rows)
            )
        named = state.counts | state.tallies
        launched = launch(
            blueprint,
            leaves.inputs.arrays(),
            _header_of(state, problem.timeline.renews[piece.index], self.ticket, summary),
            _memory_of(state),
            as_words(system, {name: named[name] for name in leaves.rows}),
            two_floats(legs),
        )
        state = _after(state, launched)
        if summary is not None:
            return state, {}
        named |= from_words(system, leaves.rows, launched.records[-1])
        state = state._replace(
            counts={name: named[name] for name in system.compartments},
            tallies={name: named[name] for name in state.tallies},
        )
        return state, from_words(system, leaves.rows, launched.records)

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        lines = Lines.around(problem, piece.begin + piece.length / 2)
        return self._launch(problem, state, None, piece, lines)[0]

    def checked_advance(self, problem: Problem, state: State, piece: Piece) -> State:
        """The kernel looks for broken rates, and leaves a replica alone that has stopped."""
        return self.advance(problem, state, piece)

    def crosses_outputs(self, problem: Problem) -> bool:
        system = problem.system
        has_series = any(part.drifts for part in system.parts.values())
        if self.carries_out_instants(problem):
            return set(problem.timeline.pieces.segment) == {INSTANTS}
        return not (problem.timeline.has_breaks or system.has_instants or has_series)

    def through(self, problem: Problem, state: State, outputs: Array) -> tuple[State, Reports]:
        if self.crosses_outputs(problem):
            return self._in_one_launch(problem, state, outputs)
        return self._piece_by_piece(problem, state, outputs)

    def summarises(self, problem: Problem) -> bool:
        return self.crosses_outputs(problem) and can_be_summarised(problem.system)

    def summarised(self, problem: Problem, state: State, summary: Int32[Array, " 2"]) -> State:
        outputs = jnp.arange(len(problem.timeline.stops))
        return self._in_one_launch(problem, state, outputs, summary)[0]

    def _in_one_launch(
        self,
        problem: Problem,
        state: State,
        outputs: Array,
        summary: Int32[Array, " 2"] | None = None,
    ) -> tuple[State, Reports]:
        """`through`, where nothing is left to the driver between two outputs."""
        piece = problem.piece(spans_of(problem, outputs)[0][0])
        state = watched_at_the_beginning(problem, state, piece, not problem.system.has_instants)
        state, rows = self._launch(problem, state, outputs, piece, summary=summary)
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
        rows = from_words(system, system.compartments + system.tally_names, counted)
        return last.state(system), Reports(rows | latent, {})


class KernelExact(OnKernel):
    """`Exact` on a kernel."""

    def draft(self, leaves: Leaves, state: State) -> Draft:
        return Draft(leaves, state, exact.works_by_site(leaves.problem))

    def blueprint(self, draft: Draft, end_of_lines: Numbers) -> Blueprint:
        return exact.exact_blueprint(draft)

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

    #: Where its work follows the outbreak, the compartments that keep a site awake.
    lively: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    @property
    def follows_an_outbreak(self) -> bool:
        return bool(self.lively)

    def carries_out_instants(self, problem: Problem) -> bool:
        return instants.are_simple(problem.system)

    def draft(self, leaves: Leaves, state: State) -> Draft:
        draft = Draft(leaves, state)
        if self.lively:
            stepping.follow_the_outbreak(draft, self.lively)
        return draft

    def lanes(self, problem: Problem) -> int:
        return 1 if self.lively else super().lanes(problem)

    def memory_words(self, problem: Problem) -> int:
        return stepping.MEMORY_WORDS

    def edges_of(self, problem: Problem) -> Instant:
        return self.edges

    def lanes_for(self, problem: Problem, replicas: int) -> int:
        if replicas < 3 or self.lively:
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

    def blueprint(self, draft: Draft, end_of_lines: Numbers) -> Blueprint:
        speeds = self.shared_speed
        speed = None if speeds is None else jnp.asarray(speeds)[draft.leaves.piece.index]
        return stepping.leap_blueprint(draft, self.unit, self.chooses, speed)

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

    def blueprint(self, draft: Draft, end_of_lines: Numbers) -> Blueprint:
        return stepping.euler_blueprint(draft, self.unit, end_of_lines)

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        """A piece is not cut where a `Series` bends, so it may take a launch for each line."""
        if not any(part.drifts for part in problem.system.parts.values()):
            return super().advance(problem, state, piece)

        def along_one_line(carry: tuple[Array, State]) -> tuple[Array, State]:
            time, state = carry
            lines = Lines.around(problem, time)
            assert lines is not None
            end = jnp.where(lines.end < piece.end, lines.end, jnp.inf)
            return end, self._launch(problem, state, None, piece, lines, end)[0]

        first = jnp.asarray(piece.begin, float), state
        return lax.while_loop(lambda carry: carry[0] < jnp.inf, along_one_line, first)[1]
