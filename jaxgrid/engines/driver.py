"""The interface of a sampler, and the one driver that runs them all.

A sampler is `init` and `advance` over a `State`. The driver walks the timeline piece by piece and
reports the state at each output. A sampler must not let a piece's end change what it draws, unless
the rates change there: then adding an output leaves a replica alone.
"""

import abc
import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import in_turn, one_kernel, per_platform
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.core.rows import unstacked
from jaxgrid.engines.instants import acted, wandered
from jaxgrid.engines.scoring import SCORE
from jaxgrid.engines.seeding import Seeding
from jaxgrid.engines.state import Counted, InOneArray, State, fields_of, overflowed
from jaxgrid.engines.stopping import unless_stopped, watched
from jaxgrid.random.bits import Key, derive, uniform, words
from jaxgrid.system.pace import fastest_hop, rough_pace
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import TOO_LARGE, reported_throughout
from jaxgrid.system.system import System
from jaxgrid.system.timeline import Piece, Timeline
from jaxgrid.system.unknowns import Gain, Unknown, gains_of, problem_with

#: Rises whenever a change makes a seed give other replicas. A store records which made which.
STREAM_VERSION = 6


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


class Sampler(eqx.Module):
    """A method fitted to one problem. Its leaves are arrays, as the problem's are.

    In its states each count is flat, with one entry for each site.
    """

    #: Whether it is one call of native code, which needs none of the tricks played on XLA. Such a
    #: sampler also looks for broken rates by itself.
    is_native: ClassVar[bool] = False
    seeding: Seeding

    def init(self, problem: Problem, state: State) -> State:
        """The first state, with whatever this sampler keeps in its `memory`."""
        return state

    @abc.abstractmethod
    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        """The state at the end of a piece of the timeline."""

    def crosses_outputs(self, problem: Problem) -> bool:
        """Whether it has `through_outputs` for this problem."""
        return False

    def through_outputs(
        self, problem: Problem, state: State, outputs: Array
    ) -> tuple[State, dict[str, Array]]:
        """The state at the last of some outputs in a row, and `fields_of` each, in one call.

        The last of the `outputs` may be repeated.
        """
        raise NotImplementedError

    def outputs_at_once(self, problem: Problem) -> int:
        """The most that an ensemble should give `through`. A run with fewer pays for them all."""
        return 16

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

    def lanes_for(self, problem: Problem, replicas: int) -> int:
        """The same, for batches of so many replicas.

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
    return State(
        counts=dict(zip(system.compartments, unstacked(rows))),
        tallies=dict(zip(system.tally_names, unstacked(no_events))),
        per_site=jnp.asarray(problem.initial.per_site, float),
        status=Failure.INPUT.where((rows < 0).any()),
        latent=latent,
        key=derive(key, 1),
        fault=problem.no_fault(),
        stopped_at=None if problem.until is None else jnp.full((), jnp.inf),
    )


def _gained(counts: Counted, gain: Gain, key: Key) -> Counted:
    """With a gain rounded at random, by systematic sampling, so that a whole total stays whole."""
    floors = jnp.floor(gain.people)
    offset = jnp.clip(uniform(words(key, 1, 0)[0]), 1e-4, 1 - 1e-4)
    marks = jnp.floor(lax.associative_scan(jnp.add, gain.people - floors) + offset)
    change = (floors + jnp.diff(marks, prepend=0)).astype(jnp.int32)
    signs = dict(zip(counts, gain.signs.tolist()))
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
    """The same, for a replica with its own values of some unknowns."""
    own = problem_with(problem, values)
    gains = gains_of(problem, values)
    if gains and seeding.draw != "fixed":
        return first_state(Seeding.of(own), own, key, replica)
    state = first_state(seeding, own, key, replica)
    for number, gain in enumerate(gains):
        state = state._replace(counts=_gained(state.counts, gain, derive(key, 4, number)))
    return state


def _across(sampler: Sampler, problem: Problem, index: Array, state: State) -> State:
    """The state after one piece, and after whatever is due at its end."""
    system = problem.system
    piece = problem.piece(index)
    seen = problem
    if problem.until is not None:  # an empty piece may end in a transfer, which comes first
        start = watched(problem, state, piece, piece.begin).stopped_at
        state = state._replace(stopped_at=jnp.where(piece.length > 0, start, state.stopped_at))
    before = state
    if system.has_instants:
        held, state = wandered(problem, state, piece)
        seen = problem.with_latent(held)
    if system.table.drivers_of_contacts and state.fault is not None and not sampler.is_native:
        # Negative contacts may hide in a force of infection that is positive on the whole.
        rate_inputs = seen.rate_inputs(state.counts, seen.rates(piece, piece.begin))
        state = state._replace(fault=seen.checked(state.fault, rate_inputs, piece.begin))
    state = sampler.advance(seen, state, piece)
    if state.fault is not None and system.drifts and not sampler.is_native:
        # A rate that has turned negative makes no events, so a sampler may never look at it.
        rate_inputs = seen.rate_inputs(state.counts, seen.rates(piece, piece.end))
        state = state._replace(fault=seen.checked(state.fault, rate_inputs, piece.end))
    if not sampler.is_native or system.has_instants:
        state = unless_stopped(before, state)
    if system.has_instants:
        state = unless_stopped(state, acted(problem, state, piece, before))
    return watched(problem, state, piece, piece.end)


def until_output(
    sampler: Sampler, problem: Problem, state: State, span: tuple[Array, Array]
) -> State:
    """The state after the pieces from the first of `span` up to its second."""
    cross = functools.partial(_across, sampler, problem)
    if problem.timeline.has_breaks:
        return lax.fori_loop(*span, cross, state)
    return cross(span[0], state)


def _as_the_user_named_them(system: System, states: Array) -> Array:
    """Individuals' compartments by index, with each later stage as its whole. -1 stays."""
    whole = {part: name for name, parts in system.folds for part in parts}
    indices = [system.compartments.index(whole.get(name, name)) for name in system.compartments]
    return jnp.asarray([*indices, -1], states.dtype)[states]


#: `fields_of` some outputs, and what the sampler reports of individuals, with an axis of times.
Reports = tuple[dict[str, Array], dict[str, Array]]


def _piece_by_piece(
    sampler: Sampler, problem: Problem, state: State, spans: tuple[Array, Array]
) -> tuple[State, Reports]:
    """`through` for a kernel, which takes and gives all its rows as one array."""
    system = problem.system

    def cross(index: Array, carried: InOneArray) -> InOneArray:
        return InOneArray.of(system, _across(sampler, problem, index, carried.state(system)))

    def report(carried: InOneArray, span: tuple[Array, Array]) -> tuple[InOneArray, tuple]:
        carried = lax.fori_loop(*span, cross, carried)
        return carried, (carried.rows, fields_of(problem, carried.rest))

    carried, (rows, latent) = lax.scan(report, InOneArray.of(system, state), spans)
    fields = dict(zip(system.compartments + system.tally_names, unstacked(rows, axis=1)))
    return carried.state(system), (fields | latent, {})


def through(
    sampler: Sampler, problem: Problem, state: State, outputs: Array
) -> tuple[State, Reports]:
    """On from the output before the first of some in a row. The last of them may be repeated."""
    if sampler.crosses_outputs(problem):
        state, fields = sampler.through_outputs(problem, state, outputs)
        return state, (fields, {})

    stops = jnp.append(0, problem.timeline.stops)[jnp.append(outputs[0], outputs + 1)]
    spans = stops[:-1], stops[1:]
    if sampler.is_native:
        return _piece_by_piece(sampler, problem, state, spans)

    def report(state: State, span: tuple[Array, Array]) -> tuple[State, Reports]:
        state = until_output(sampler, problem, state, span)
        return state, (fields_of(problem, state), sampler.individuals_of(problem, state))

    return one_kernel(lax.scan)(report, state, spans)


def _walk(
    sampler: Sampler, problem: Problem, state: State
) -> tuple[Status, Fault | None, Array | None, Reports]:
    """Through every output. Gives the status, any fault, the time of a stop, and the reports."""
    problem = jax.tree.map(jnp.asarray, problem)
    outputs = jnp.arange(len(problem.timeline.stops))
    state, reports = through(sampler, problem, sampler.init(problem, state), outputs)
    status = state.status if sampler.is_native else state.checked_for_overflow().status
    return status, state.fault, state.stopped_at, reports


def _walk_anywhere(sampler: Sampler, problem: Problem, state: State) -> PyTree:
    """The same in XLA, with the replicas of a `vmap` side by side or in turn, as suits."""
    walk = functools.partial(_walk, sampler, problem)
    return walk(state) if sampler.is_vectorised(problem) else in_turn(walk)(state)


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
    walk = _walk if sampler.is_native else per_platform(_walk_anywhere)
    status, fault, stopped_at, (rows, individuals) = walk(sampler, problem, state)
    status |= problem.status() | (0 if fault is None else fault.status)
    fields, wrapped = reported_fields(problem, rows)
    status |= wrapped * (status == 0)
    if individuals and system.folds:
        individuals["states"] = _as_the_user_named_them(system, individuals["states"])
    shape = (len(problem.timeline.stops), *system.cells.shape)
    fields = {name: field.reshape(shape) for name, field in fields.items()}
    hidden = {name: rows[name] for name in (*system.hidden_sizes, SCORE) if name in rows}
    return Replica(fields, status, fault, individuals, hidden, stopped_at)
