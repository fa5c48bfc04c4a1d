"""Many replicas of one problem, each with its own values of some unknowns.

Ensembles, filters, forecasts, splitting and `expectation` all stand on a `Batch`, and none of them
asks which backend runs. `in_groups` is the one loop over replicas inside a compiled program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import in_turn
from jaxgrid.core.failures import Fault
from jaxgrid.core.pytrees import Module
from jaxgrid.engines.driver import Sampler, first_state_at, until_output
from jaxgrid.engines.state import State
from jaxgrid.random.bits import Key
from jaxgrid.system.problem import Problem
from jaxgrid.system.unknowns import Unknown
from jaxgrid.system.variation import Changes

Carried = TypeVar("Carried")
#: The values of the unknowns: one replica's, or with a first axis those of many.
Row: TypeAlias = PyTree
Prepared = tuple[Sampler, Problem]


class OwnValues(Protocol):
    """What a replica's row of values means."""

    def values(self, row: Row) -> Sequence[tuple[Unknown, Values]]:
        """Each unknown beside its value, for the start."""

    def retimed(self, prepared: Prepared, row: Row) -> Prepared:
        """A sampler and its problem, with any times that were worked out for the row beforehand."""

    def applied(self, prepared: Prepared, row: Row) -> Prepared:
        """A sampler and its problem, with all of the row in place."""


def in_groups(
    step: Callable[[Array, PyTree, Carried], tuple[PyTree, Carried]],
    arguments: PyTree,
    lanes: int,
    count: Int[Array, ""] | int,
    carried: Carried,
) -> tuple[PyTree, Carried]:
    """Take replicas a group at a time, in a compiled program.

    Parameters
    ----------
    step
        From the place of a group's first replica, the group's rows of the `arguments`, and what is
        `carried`, it gives a row of results for each replica and what is carried on.
    arguments
        Arrays with a row for each place. The places are a multiple of `lanes`.
    lanes
        The replicas in a group, which run side by side.
    count
        How many places are in use. It may be traced, so that fewer replicas cost less and compile
        nothing. The results at places of later groups are zero.
    carried
        What the first group is given.

    Returns
    -------
    tuple
        The results with a row for each place, and what the last group left.
    """
    places = len(jax.tree.leaves(arguments)[0])
    if places == lanes:
        return step(jnp.int32(0), arguments, carried)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def group(first: Array, carried: Carried) -> tuple[PyTree, Carried]:
        own = jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, first, lanes), arguments)
        return step(first, own, carried)

    def add_a_group(index: Array, done: tuple[PyTree, Carried]) -> tuple[PyTree, Carried]:
        results, carried = done
        first = jnp.asarray(index * lanes, jnp.int32)
        found, carried = group(first, carried)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(write, results, found), carried

    def for_all_places(rows: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((places, *rows.shape[1:]), rows.dtype)

    shapes, _ = group.eval_shape(jnp.int32(0), carried)
    empty = jax.tree.map(for_all_places, shapes)
    groups = -(-count // lanes)
    return lax.fori_loop(0, groups, add_a_group, (empty, carried))


def map_in_groups(
    function: Callable[..., PyTree], arguments: PyTree, lanes: int, count: Int[Array, ""] | int
) -> PyTree:
    """`in_groups` for a function of a group's rows of the `arguments`, which carries nothing."""

    def step(first: Array, own: PyTree, nothing: None) -> tuple[PyTree, None]:
        return function(*own), None

    results, _ = in_groups(step, arguments, lanes, count, None)
    return results


def side_by_side(function: Callable[..., PyTree], lanes: int) -> Callable[..., PyTree]:
    """`jax.vmap` of a function of one replica. One lane needs none, and is faster without."""
    if lanes > 1:
        return jax.vmap(function)

    def alone(*group: PyTree) -> PyTree:
        results = function(*jax.tree.map(lambda rows: rows[0], group))
        return jax.tree.map(lambda result: result[None], results)

    return alone


class Batch(Module):
    """A sampler and a problem for many replicas.

    `init`, `advance` and `take` work on states whose every leaf has a first axis of replicas. Their
    `rows` have each replica's values of the unknowns, or are None where all have the problem's own.
    To copy states, take the problem from `prepare_for_copying`.
    """

    sampler: Sampler
    problem: Problem
    unknowns: OwnValues = Changes()  # type: ignore[assignment]

    # One replica.

    def own(self, row: Row) -> Prepared:
        """The sampler and the problem as the replica with this row of values has them."""
        if row is None:
            return self.sampler, self.problem
        return self.unknowns.applied((self.sampler, self.problem), row)

    def first_state(self, key: Key, draw: Array | None, row: Row) -> State:
        """Its start, before the sampler has any memory. `draw` numbers it among `Draws`."""
        if row is None:
            return first_state_at(self.sampler.seeding, self.problem, [], key, draw)
        sampler, problem = self.unknowns.retimed((self.sampler, self.problem), row)
        return first_state_at(sampler.seeding, problem, self.unknowns.values(row), key, draw)

    def begun(self, key: Key, draw: Array | None, row: Row) -> State:
        """Its `first_state`, with the sampler's memory."""
        sampler, problem = self.own(row)
        return sampler.init(problem, self.first_state(key, draw, row))

    def at(self, row: Row) -> "Batch":
        """The batch whose replicas all advance with one row of values."""
        return Batch(*self.own(row))

    # Many.

    def init(self, keys: Key, draws: Array | None, rows: Row, *, are_shared: bool = False) -> State:
        """The states at `t0`.

        Parameters
        ----------
        keys
            Each replica's key, as two arrays of words.
        draws
            Which of the start's `Draws` each takes. With None the keys decide.
        rows
            The values of the unknowns.
        are_shared
            Whether `rows` is one row for all.
        """
        return jax.vmap(self.begun, (0, 0, None if are_shared else 0))(keys, draws, rows)

    def advance(self, states: State, output: Array, rows: Row = None) -> State:
        """The states at an output, from those at the one before. A failure is in the status."""
        return self.sampler.for_the_device(Batch._advanced)(self, states, output, rows)

    def _advanced(self, states: State, output: Array, rows: Row) -> State:
        """`advance`, for one kind of device."""

        def one(state: State, row: Row) -> State:
            sampler, problem = self.own(row)
            first_pieces = jnp.append(0, problem.timeline.stops)
            span = first_pieces[output], first_pieces[output + 1]
            state = until_output(sampler, problem, state, span).checked_for_overflow()
            return state if state.fault is None else state.flagged(state.fault.status)

        is_vectorised = self.sampler.vectorises_particles(self.problem)
        each = jax.vmap(one if is_vectorised else in_turn(one))
        count = len(states.status)
        lanes = self.sampler.particles_at_once(self.problem, count)
        return map_in_groups(each, (states, rows), lanes, count)

    @staticmethod
    def take(states: State, inherited: Callable[[Array], Array]) -> State:
        """Copies of some states, with no failure.

        Counts, tallies and latent values are inherited. The random keys and the sampler's memory
        stay in their places, so that two copies of one state part at once.

        Parameters
        ----------
        states
            The parents.
        inherited
            Gives the children's rows of an array, from the parents'.
        """
        fault = states.fault
        if fault is not None:
            fault = Fault(jnp.full_like(fault.event, -1), fault.time)
        return states._replace(
            counts=jax.tree.map(inherited, states.counts),
            tallies=jax.tree.map(inherited, states.tallies),
            latent=jax.tree.map(inherited, states.latent),
            status=jnp.zeros_like(states.status),
            fault=fault,
        )
