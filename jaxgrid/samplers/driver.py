"""The interface of a sampler, and the one driver that runs them all.

A sampler is `init` and `advance` over a `State`. The driver walks the timeline piece by piece and
reports the state at each output. A sampler must not let a piece's end change what it draws, unless
the rates change there: then adding an output leaves a replica alone.
"""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import in_turn, one_kernel, per_platform
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.model.pace import fastest_hop, rough_pace
from jaxgrid.model.problem import Problem
from jaxgrid.model.timeline import Piece
from jaxgrid.random.bits import Key, derive
from jaxgrid.samplers.instants import acted, wandered
from jaxgrid.samplers.seeding import Seeding
from jaxgrid.samplers.state import State
from jaxgrid.space.stratified import spread

#: Rises whenever a change makes a seed give other replicas. A store records which made which.
STREAM_VERSION = 3


class Replica(NamedTuple):
    #: Each of shape (times, *space.shape).
    fields: dict[str, Array]
    status: Status
    fault: Fault | None
    #: Positions and states, where the sampler follows individuals.
    individuals: dict[str, Array]


class Sampler(eqx.Module):
    """A method fitted to one problem. Its leaves are arrays, as the problem's are.

    In its states each count is flat, with one entry for each site.
    """

    seeding: Seeding

    def init(self, problem: Problem, state: State) -> State:
        """The first state, with whatever this sampler keeps in its `memory`."""
        return state

    @abc.abstractmethod
    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        """The state at the end of a piece of the timeline."""

    def at_once(self, problem: Problem, state: State) -> tuple[State, dict[str, Array]] | None:
        """The last state and `fields_of` each output, if it knows a faster way to the same."""
        return None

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
        """How many replicas a CPU should run abreast."""
        return 1

    def is_abreast(self, problem: Problem) -> bool:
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
        outputs = len(problem.timeline.stops) * problem.model.cells.size
        return 5e-8 * (events * problem.timeline.span + outputs)

    def working_bytes(self, problem: Problem) -> int:
        """Roughly the memory that one replica needs beside its output."""
        return 64 * len(problem.model.keys) * problem.model.cells.size


def first_state(seeding: Seeding, problem: Problem, key: Key, replica: Values = None) -> State:
    """One replica's start. `replica` is its number in an ensemble."""
    model, key = problem.model, seeding.own_key(key)
    rows = seeding.counts(derive(key, 0), replica)
    latent = problem.first_latent()
    for name, draws in problem.initial.latent.items():
        latent[name] = jnp.asarray(draws, float)[seeding.number(derive(key, 0), replica)]
    return State(
        counts=dict(zip(model.compartments, rows)),
        tallies={name: jnp.zeros_like(rows[0]) for name in model.tally_names},
        per_site=jnp.asarray(problem.initial.per_site, float),
        status=Failure.INPUT.where((rows < 0).any()),
        latent=latent,
        key=derive(key, 1),
        fault=problem.no_fault(),
    )


def until_output(
    sampler: Sampler, problem: Problem, state: State, span: tuple[Array, Array]
) -> State:
    """The state after the pieces from the first of `span` up to its second."""
    model = problem.model

    def cross(index: Array, state: State) -> State:
        piece, seen = problem.piece(index), problem
        if model.has_instants:
            held, state = wandered(problem, state, piece)
            seen = problem.with_latent(held)
        state = sampler.advance(seen, state, piece)
        if state.fault is not None and model.drifts:
            # A rate that has turned negative makes no events, so a sampler may never look at it.
            scene = seen.scene(state.counts, seen.rates(piece, piece.end))
            state = state._replace(fault=seen.checked(state.fault, scene, piece.end))
        return acted(problem, state, piece) if model.has_instants else state

    return (
        lax.fori_loop(*span, cross, state) if problem.timeline.has_breaks else cross(span[0], state)
    )


def fields_of(problem: Problem, state: State) -> dict[str, Array]:
    """Each key, flat."""
    size = problem.model.cells.size
    latent = {k: jnp.broadcast_to(spread(v, size), size) for k, v in state.latent.items()}
    return state.counts | state.tallies | latent


def _walk(sampler: Sampler, problem: Problem, state: State) -> tuple[Status, Fault | None, tuple]:
    problem = jax.tree.map(jnp.asarray, problem)
    timeline = problem.timeline

    def report(state: State, span: tuple[Array, Array]) -> tuple[State, tuple]:
        state = until_output(sampler, problem, state, span)
        return state, (fields_of(problem, state), sampler.individuals_of(problem, state))

    state = sampler.init(problem, state)
    if found := sampler.at_once(problem, state):
        state, reports = found[0], (found[1], dict[str, Array]())
    else:
        spans = jnp.append(0, timeline.stops[:-1]), timeline.stops
        state, reports = one_kernel(lax.scan)(report, state, spans)
    return state.checked_for_overflow().status, state.fault, reports


def _walk_anywhere(sampler: Sampler, problem: Problem, state: State) -> Any:
    walk = functools.partial(_walk, sampler, problem)
    return (walk if sampler.is_abreast(problem) else in_turn(walk))(state)


def run(sampler: Sampler, problem: Problem, state: State) -> Replica:
    """From a state at `t0` through every output."""
    status, fault, (fields, individuals) = per_platform(_walk_anywhere)(sampler, problem, state)
    status |= problem.status() | (0 if fault is None else fault.status)
    shape = (len(problem.timeline.stops), *problem.model.cells.shape)
    fields = {name: fields[name].reshape(shape) for name in problem.model.keys}
    return Replica(fields, status, fault, individuals)
