"""The interface of a sampler, and the one driver that runs them all.

A sampler is `init` and `advance` over a `State`. The driver walks the timeline piece by piece and
reports the state at each output. A sampler must not let a piece's end change what it draws, unless
the rates change there: then adding an output leaves a replica alone.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import for_accelerator, in_turn, one_kernel, per_platform
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.core.pytrees import Module
from jaxgrid.core.rows import unstacked
from jaxgrid.engines.instants import acted, wandered
from jaxgrid.engines.scoring import SCORE
from jaxgrid.engines.seeding import Seeding
from jaxgrid.engines.state import Counted, State, fields_of, overflowed
from jaxgrid.engines.stopping import unless_stopped, watched, watched_at_the_beginning
from jaxgrid.random.bits import Key, derive, uniform, words
from jaxgrid.system.pace import fastest_hop, rough_pace
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import TOO_LARGE, reported_throughout
from jaxgrid.system.system import System
from jaxgrid.system.timeline import Piece, Timeline
from jaxgrid.system.unknowns import Gain, Unknown, gains_of, problem_with

#: Rises whenever a change makes a seed give other replicas. A store records which made which.
STREAM_VERSION = 7
#: XLA moves particles in groups of about this many cells, which stay in a CPU's cache.
CACHED_CELLS = 4096


class Replica(NamedTuple):
    """All that one run gives."""

    #: Each of shape (times, *space.shape).
    fields: dict[str, Array]
    status: Status
    fault: Fault | None
    #: Positions and states, where the sampler follows individuals.
    individuals: dict[str, Array]
    #: What a restart needs beside the fields, each flat and with a first axis of times.
    hidden: dict[str, Array]
    #: As in `State`.
    stopped_at: Array | None
    passed: Array | None


class Reports(NamedTuple):
    """What a run has at some outputs. Each array has a first axis of times."""

    #: As `fields_of` gives them.
    rows: dict[str, Array]
    individuals: dict[str, Array]


#: The first of some pieces of the timeline, and the one after the last.
Span = tuple[Array, Array]
Result = TypeVar("Result")


class Sampler(Module):
    """A method fitted to one problem. Its leaves are arrays, as the problem's are.

    In its states each count is flat, with one entry for each site.
    """

    #: What a store records of it. Two backends give other replicas for one seed.
    backend: ClassVar[str] = "xla"
    seeding: Seeding

    # What a sampler of your own writes.

    def init(self, problem: Problem, state: State) -> State:
        """The first state, with whatever this sampler keeps in its `memory`."""
        return state

    @abc.abstractmethod
    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        """The state at the end of a piece of the timeline."""

    # How the driver uses it. A kernel does these for itself.

    def adapted(self, problem: Problem) -> Problem:
        """The problem in the form that it runs."""
        return problem

    def checked_advance(self, problem: Problem, state: State, piece: Piece) -> State:
        """`advance`, with a look for broken rates that the sampler itself might never meet."""
        system = problem.system
        before = state
        if system.table.drivers_of_contacts:
            # Negative contacts may hide in a force of infection that is positive on the whole.
            state = _with_any_fault(problem, state, piece, piece.begin)
        state = self.advance(problem, state, piece)
        if system.drifts or system.continuous:
            # A rate that has turned negative makes no events, and a variable stops at zero.
            state = _with_any_fault(problem, state, piece, piece.end)
        return unless_stopped(before, state)

    def through(self, problem: Problem, state: State, outputs: Array) -> tuple[State, Reports]:
        """The state at the last of some outputs in a row, and what it reports at each.

        It goes on from the output before the first. An overflow is in the state's status.
        """

        def report(state: State, span: Span) -> tuple[State, Reports]:
            state = until_output(self, problem, state, span)
            return state, Reports(fields_of(problem, state), self.individuals_of(problem, state))

        state, reports = one_kernel(lax.scan)(report, state, spans_of(problem, outputs))
        return state.checked_for_overflow(), reports

    def for_the_device(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """A function that runs the sampler, made to suit whichever device it is compiled for.

        It must close over no traced value.
        """
        return per_platform(function)

    def outputs_at_once(self, problem: Problem) -> int | None:
        """How many outputs an ensemble should give `through` in one call, or None for all.

        With a number, `through` must take a last output that is repeated.
        """
        return None

    def carries_out_instants(self, problem: Problem) -> bool:
        """Whether `advance` also does whatever is due at a piece's end."""
        return False

    @property
    def follows_an_outbreak(self) -> bool:
        """Whether its work is only at the sites where something can happen."""
        return False

    def crosses_outputs(self, problem: Problem) -> bool:
        """Whether `through` needs nothing of the driver between two outputs."""
        return False

    def summarises(self, problem: Problem) -> bool:
        """Whether on a CPU it can make a whole run's totals and moments by itself."""
        return False

    def summarised(self, problem: Problem, state: State, summary: Array) -> State:
        """Write a whole run to the `Summary` at an address. The state says only how it ended."""
        raise NotImplementedError

    def particles_at_once(self, problem: Problem, particles: int) -> int:
        """How many of some particles should advance together. It divides their number."""
        cached = max(CACHED_CELLS // problem.system.cells.size, 16)
        if for_accelerator() or particles <= 2 * cached:
            return particles
        size = max(n for n in range(1, cached + 1) if particles % n == 0)
        return size if 4 * size >= cached else particles

    def on_a_longer(self, timeline: Timeline) -> Self:
        """Itself, for its problem's timeline once that is `padded`."""
        return self

    def retimed(self, timeline: Timeline) -> Self:
        """Itself, for its problem's timeline once that has been cut at other times."""
        return self

    def individuals_of(self, problem: Problem, state: State) -> dict[str, Array]:
        """What it reports of each individual, if it follows any."""
        return {}

    @property
    def individuals(self) -> int:
        """How many individuals it reports."""
        return 0

    @property
    def remembers(self) -> bool:
        """Whether the future depends on more than the counts, which then cannot restart it."""
        return False

    def lanes(self, problem: Problem) -> int:
        """How many replicas a CPU should run side by side."""
        return 1

    def is_vectorised(self, problem: Problem) -> bool:
        """Whether a CPU should vectorise a `vmap` of it, and not take the replicas in turn."""
        return self.lanes(problem) > 1

    def vectorises_particles(self, problem: Problem) -> bool:
        """Whether it should do so for particles, which all stop at every observation."""
        return self.is_vectorised(problem)

    def lanes_for(self, problem: Problem, replicas: int) -> int:
        """How many of a batch of so many replicas a CPU should run side by side.

        It ignores them unless a sampler says otherwise. XLA orders a product by the shapes in it,
        and a last bit changes about one leap's replica in 10^5.
        """
        return self.lanes(problem)

    def seconds(self, problem: Problem) -> float:
        """Roughly one replica's time on a CPU, to size batches by. Here, for an exact sampler."""
        events = problem.initial.expected.sum() * (rough_pace(problem) + fastest_hop(problem))
        outputs = len(problem.timeline.stops) * problem.system.cells.size
        return 5e-8 * (events * problem.timeline.span + outputs)

    def working_bytes(self, problem: Problem) -> int:
        """Roughly the memory that one replica needs beside its output."""
        return 64 * len(problem.system.state_keys) * problem.system.cells.size


def first_state(
    seeding: Seeding, problem: Problem, key: Key, replica: Array | None = None
) -> State:
    """One replica's start. `replica` is its number in an ensemble."""
    system = problem.system
    key = seeding.own_key(key)
    rows = seeding.counts(derive(key, 0), replica)
    no_events = jnp.zeros((len(system.tally_names), system.cells.size), rows.dtype)
    latent = problem.first_latent()
    for name, draws in problem.initial.latent.items():
        latent[name] = jnp.asarray(draws, float)[seeding.number(derive(key, 0), replica)]
    for name in system.counted_latents:
        latent[name] = jnp.round(latent[name]).astype(jnp.int32)
    levels = seeding.levels(problem, derive(key, 0), replica)
    nothing_flowed = dict.fromkeys(system.flow_tallies, jnp.zeros(system.cells.size))
    passed = None
    if problem.passages is not None:
        passed = jnp.full((len(problem.passages.labels), system.cells.size), jnp.inf)
    return State(
        counts=dict(zip(system.compartments, unstacked(rows))) | levels,
        tallies=dict(zip(system.tally_names, unstacked(no_events))) | nothing_flowed,
        per_site=jnp.asarray(problem.initial.per_site, float),
        status=Failure.INPUT.where((rows < 0).any()),
        latent=latent,
        key=derive(key, 1),
        fault=problem.no_fault(),
        stopped_at=None if problem.until is None else jnp.full((), jnp.inf),
        passed=passed,
    )


def _gained(system: System, counts: Counted, gain: Gain, key: Key) -> Counted:
    """With a gain rounded at random, by systematic sampling, so that a whole total stays whole."""
    floors = jnp.floor(gain.people)
    offset = jnp.clip(uniform(words(key, 1, 0)[0]), 1e-4, 1 - 1e-4)
    marks = jnp.floor(lax.associative_scan(jnp.add, gain.people - floors) + offset)
    change = (floors + jnp.diff(marks, prepend=0)).astype(jnp.int32)
    signs = dict(zip(system.compartments, gain.signs.tolist()))
    signs |= dict.fromkeys(system.continuous, 0)  # which have theirs already
    for name, sign in signs.items():
        if sign:  # a start that was rounded may hold fewer than it is expected to
            change = sign * jnp.maximum(sign * change, -counts[name])
    return {name: counts[name] + sign * change for name, sign in signs.items()}


def first_state_at(
    seeding: Seeding,
    problem: Problem,
    values: Sequence[tuple[Unknown, Values]],
    key: Key,
    replica: Values = None,
) -> State:
    """The start of a replica that has its own values of some unknowns."""
    own = problem_with(problem, values)
    gains = gains_of(problem, values)
    if gains and seeding.draw != "fixed":
        return first_state(Seeding.of(own), own, key, replica)
    state = first_state(seeding, own, key, replica)
    for number, gain in enumerate(gains):
        counts = _gained(problem.system, state.counts, gain, derive(key, 4, number))
        state = state._replace(counts=counts)
    return state


def _with_any_fault(problem: Problem, state: State, piece: Piece, time: Values) -> State:
    """The state, with a note of the first formula that gives no rate at a time."""
    if state.fault is None:
        return state
    rate_inputs = problem.rate_inputs(state.counts, problem.rates(piece, time))
    return state._replace(fault=problem.checked(state.fault, rate_inputs, time))


def across(sampler: Sampler, problem: Problem, index: Array, state: State) -> State:
    """The state after one piece, and after whatever is due at its end."""
    piece = problem.piece(index)
    state = watched_at_the_beginning(problem, state, piece)
    if problem.system.has_instants and not sampler.carries_out_instants(problem):
        before = state
        held, state = wandered(problem, state, piece)
        state = sampler.checked_advance(problem.with_latent(held), state, piece)
        state = unless_stopped(before, state)
        state = unless_stopped(state, acted(problem, state, piece, before))
    else:
        state = sampler.checked_advance(problem, state, piece)
    return watched(problem, state, piece, piece.end)


def spans_of(problem: Problem, outputs: Array) -> Span:
    """The pieces that lead up to each of some outputs in a row. A repeated output has none."""
    first_pieces = jnp.append(0, problem.timeline.stops)
    edges = first_pieces[jnp.append(outputs[0], outputs + 1)]
    return edges[:-1], edges[1:]


def until_output(sampler: Sampler, problem: Problem, state: State, span: Span) -> State:
    """The state after the pieces that lead up to one output."""
    cross = functools.partial(across, sampler, problem)
    if problem.timeline.has_breaks:
        return lax.fori_loop(*span, cross, state)
    return cross(span[0], state)


def _as_the_user_named_them(system: System, states: Array) -> Array:
    """Individuals' compartments by index, with each later stage as its whole. -1 stays."""
    whole = {part: name for name, parts in system.folds for part in parts}
    indices = [system.compartments.index(whole.get(name, name)) for name in system.compartments]
    return jnp.asarray([*indices, -1], states.dtype)[states]


class _Walked(NamedTuple):
    """What is left of a run when its last state is dropped."""

    status: Status
    fault: Fault | None
    stopped_at: Array | None
    passed: Array | None
    reports: Reports


def _walk(sampler: Sampler, problem: Problem, state: State) -> _Walked:
    """Through every output, with the replicas of a `vmap` side by side or in turn, as suits."""

    def walk(state: State) -> _Walked:
        arrays = jax.tree.map(jnp.asarray, problem)
        outputs = jnp.arange(len(problem.timeline.stops))
        state, reports = sampler.through(arrays, sampler.init(arrays, state), outputs)
        return _Walked(state.status, state.fault, state.stopped_at, state.passed, reports)

    if sampler.is_vectorised(problem):
        return walk(state)
    return in_turn(walk)(state)


def reported_fields(
    problem: Problem, rows: dict[str, Array], outputs: Array | None = None
) -> tuple[dict[str, Array], Status]:
    """Each key's flat field from `fields_of` some outputs, and whether a sum among them wrapped."""
    system = problem.system
    status = jnp.int32(0)
    fields = reported_throughout(problem, {name: rows[name] for name in system.state_keys}, outputs)
    for name in (*dict(system.folds), *system.outputs):
        if name in system.whole_outputs:  # which may be negative
            status |= Failure.OVERFLOW.where((fields[name] == TOO_LARGE).any())
        elif jnp.issubdtype(fields[name].dtype, jnp.integer):
            status |= overflowed(fields[name])
    return {name: fields[name] for name in system.keys}, status


def run(sampler: Sampler, problem: Problem, state: State) -> Replica:
    """From a state at `t0` through every output."""
    system = problem.system
    walk = sampler.for_the_device(_walk)
    status, fault, stopped_at, passed, (rows, individuals) = walk(sampler, problem, state)
    status |= problem.status() | (0 if fault is None else fault.status)
    fields, wrapped = reported_fields(problem, rows)
    status |= wrapped * (status == 0)
    if individuals and system.folds:
        individuals["states"] = _as_the_user_named_them(system, individuals["states"])
    shape = (len(problem.timeline.stops), *system.cells.shape)
    fields = {name: field.reshape(shape) for name, field in fields.items()}
    hidden = {name: rows[name] for name in (*system.hidden_sizes, SCORE) if name in rows}
    return Replica(fields, status, fault, individuals, hidden, stopped_at, passed)
