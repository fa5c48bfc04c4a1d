"""The interface of a sampler, and the walk from output to output that they share."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.compiler import in_turn, one_kernel
from jaxgrid.model.problem import Failure, Piece, Problem
from jaxgrid.random.bits import Key, derive
from jaxgrid.samplers.seeding import Seeding

#: Rises whenever a change makes a seed give other replicas, so that no store mixes the two.
STREAM_VERSION = 2


class Replica(NamedTuple):
    #: Each of shape (times, *space.shape).
    fields: dict[str, Array]
    status: Array
    #: Positions and states, where the sampler follows individuals.
    individuals: dict[str, Array]


class Sampler(eqx.Module):
    """A method fitted to one problem. Its leaves are arrays, as the problem's are."""

    seeding: Seeding

    @abc.abstractmethod
    def path(self, problem: Problem, counts: Array, key: Key) -> tuple[dict[str, Any], Array]:
        """From the first counts, each key's values of shape (times, sites), and a status.

        A sampler that follows individuals puts their arrays under the empty key.
        """

    def lanes(self, problem: Problem) -> int:
        """How many replicas a CPU should run abreast."""
        return 1

    def lanes_for(self, problem: Problem, replicas: int) -> int:
        """The same, for batches of so many replicas.

        It ignores them unless a sampler says otherwise. XLA orders a product by the shapes in it,
        and a last bit changes about one leap's replica in 10^5.
        """
        return self.lanes(problem)

    @property
    def individuals(self) -> int:
        """How many individuals' positions a replica reports."""
        return 0

    def seconds(self, problem: Problem) -> float:
        """Roughly one replica's time on a CPU, to size batches by. Here, for an exact sampler."""
        events = problem.initial.expected.sum() * (problem.fastest_pace() + problem.fastest_hop())
        return 5e-8 * (events * problem.span + len(problem.stops) * problem.model.space.size)

    def working_bytes(self, problem: Problem) -> int:
        """Roughly the memory that one replica needs beside its output."""
        return 64 * len(problem.model.keys) * problem.model.space.size

    def run(self, problem: Problem, key: Key) -> Replica:
        counts = self.seeding.counts(derive(key, 0))
        path = self.path if self.lanes(problem) > 1 else in_turn(self.path)
        values, status = path(problem, counts, derive(key, 1))
        status |= problem.status() | Failure.INPUT.where((counts < 0).any())
        shape = (len(problem.stops), *problem.model.space.shape)
        fields = {name: values[name].reshape(shape) for name in problem.model.keys}
        return Replica(fields, status, values.get("", {}))


def walk(
    problem: Problem,
    key: Key,
    state: Any,
    advance: Callable[[Any, Piece, Key], Any],
    report: Callable[[Any, Array], Any],
) -> tuple[Any, Any]:
    """`advance` the state piece by piece. Gives the last state, and each `report(state, time)`."""

    def piece(index: Array, state: Any) -> Any:
        return advance(state, problem.piece(index), derive(key, index))

    def output(state: Any, span: tuple[Array, Array]) -> tuple[Any, Any]:
        first, stop = span
        if problem.pieces.segment:
            state = lax.fori_loop(first, stop, piece, state)
        else:
            state = piece(first, state)
        last = problem.piece(stop - 1)
        return state, report(state, last.begin + last.length)

    problem = jax.tree.map(jnp.asarray, problem)
    firsts = (
        jnp.append(0, problem.stops[:-1])
        if problem.pieces.segment
        else jnp.arange(len(problem.stops))
    )
    return one_kernel(lax.scan)(output, state, (firsts, problem.stops))


def overflowed(*counts: Array) -> Array:
    """The status for counts that have wrapped round."""
    union = counts[0]
    for values in counts[1:]:
        union |= values
    return Failure.OVERFLOW.where(union.min() < 0)
