"""Replicas that can be copied: they advance from one checkpoint to the next, a batch at a time.

A replica's random numbers in each such step follow from a number that the caller gives it. So two
copies part at once, and a path can be run again from the list of its numbers.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxgrid.analysis.rare.scores import Score
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import ONE_CORE, WIDEST
from jaxgrid.core.failures import Fault, Status
from jaxgrid.core.pytrees import Module
from jaxgrid.engines.driver import Sampler, first_state
from jaxgrid.engines.state import State, fields_of
from jaxgrid.formula.tree import Kind, names, terms_of
from jaxgrid.random.bits import derive
from jaxgrid.run.batch import Batch, map_in_groups
from jaxgrid.run.particles import Failures
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import piece_ending_at, reported

#: The replicas in one call of the compiled step.
CAPACITY = 1024


class Packed(NamedTuple):
    """States as two tables, with a row for each replica."""

    whole: Int[Values, "*replicas values"]
    real: Float[Values, "*replicas values"]

    @classmethod
    def of(cls, state: State) -> "Packed":
        """One replica's counts, tallies and latent values."""
        parts = eqx.partition((state.counts, state.tallies, state.latent), _is_whole)
        return cls(
            ravel_pytree(parts[0])[0].astype(jnp.int32), ravel_pytree(parts[1])[0].astype(float)
        )

    def into(self, state: State) -> State:
        """Another state, with these counts, tallies and latent values in place of its own."""
        parts = eqx.partition((state.counts, state.tallies, state.latent), _is_whole)
        filled = [
            ravel_pytree(part)[1](row) if row.size else part for part, row in zip(parts, self)
        ]
        counts, tallies, latent = eqx.combine(*filled)
        return state._replace(counts=counts, tallies=tallies, latent=latent)

    def rows(self, index: np.ndarray) -> "Packed":
        """Some of the replicas. One that is named twice is copied."""
        return Packed(self.whole[index], self.real[index])


def _is_whole(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.integer)


class Step(NamedTuple):
    """Replicas at a checkpoint."""

    states: Packed
    #: Infinity where the event has happened, and minus infinity where it no longer can.
    scores: Float[Values, " replicas"]
    stopped_at: Float[Values, " replicas"]
    status: Status
    fault: Fault | None


def _is_over(problem: Problem, state: State) -> Bool[Array, ""]:
    """Whether nothing that the event reads can change any more. In doubt it can."""
    model = problem.system
    until = problem.until
    assert until is not None
    outputs = [tree for key, tree in model.outputs.items() if key in until.keys]
    trees = [until.tree, *outputs]
    read = {name for tree in trees for name in names(tree, Kind.PARAMETER)} - set(until.numbers)
    changes = any(model.parameters[name].jumps or model.parameters[name].drifts for name in read)
    reads_time = any(names(tree, Kind.TIME) for tree in trees)
    moves_by_itself = model.moves or model.movements or model.continuous
    if changes or reads_time or moves_by_itself or until.keys & set(model.latent_sizes):
        return jnp.bool_(False)

    occupied = {name: (count > 0).any() for name, count in state.counts.items()}

    def anyone(compartments: tuple[str, ...]) -> Array:
        return jnp.stack([occupied[name] for name in compartments]).any()

    goes_on = jnp.bool_(False)
    for event in model.events:
        has_source = True if event.source is None else occupied[event.source]
        needs_a_cause = event.causes and event.is_linear_in_causes
        goes_on |= has_source & (anyone(event.causes) if needs_a_cause else True)
    # Moving about changes no total, but may change an output that weighs the cells.
    if model.movers or model.ageings:
        weighted = [tree for tree in outputs if not terms_of(tree)]
        for tree in weighted:
            for name in names(tree, Kind.COUNT):
                goes_on |= anyone(model.parts_of(name))
    return ~goes_on


class Copies(Module):
    """The problem's outputs are the checkpoints, of which the first is at `t0`."""

    sampler: Sampler
    problem: Problem

    @property
    def checkpoints(self) -> int:
        """How many there are."""
        return len(self.problem.timeline.stops)

    @property
    def _lanes(self) -> int:
        """How many replicas advance side by side: a power of two from 8 to 128."""
        return 1 << (max(min(WIDEST // self.problem.system.cells.size, 128), 8).bit_length() - 1)

    def blank(self, replicas: int) -> Packed:
        """What stands for the states before the first checkpoint."""

        def packed() -> Packed:
            problem = jax.tree.map(jnp.asarray, self.problem)
            return Packed.of(first_state(self.sampler.seeding, problem, (jnp.uint32(0),) * 2))

        return Packed(*(np.zeros((replicas, *x.shape), x.dtype) for x in jax.eval_shape(packed)))

    def _one_group(
        self, score: Score, key: Array, checkpoint: Array, packed: Packed, numbers: Array
    ) -> Step:
        """Some replicas at a checkpoint. Their `numbers` decide their random numbers."""

        def resumed(first: State, packed: Packed) -> State:
            at_the_start = functools.partial(jnp.where, checkpoint == 0)
            return jax.tree.map(at_the_start, Packed.of(first), packed).into(first)

        batch = Batch(self.sampler, self.problem)
        keys = jax.vmap(functools.partial(derive, (key[0], key[1]), checkpoint))(numbers)
        states = jax.vmap(resumed)(batch.init(keys, None, None), packed)
        states = batch.advance(states, checkpoint)
        return jax.vmap(functools.partial(self._scored, score, checkpoint))(states)

    def _scored(self, score: Score, checkpoint: Array, state: State) -> Step:
        """One replica's state at a checkpoint, with its score."""
        problem = self.problem
        rows = fields_of(problem, state)
        rows = {name: rows[name].astype(float) for name in problem.system.state_keys}
        value = score.of(
            problem.with_latent(state.latent), rows, piece_ending_at(problem, checkpoint)
        )
        most = jnp.finfo(value.dtype).max
        value = jnp.nan_to_num(value, nan=-most)
        is_over = _is_over(problem, state) | (checkpoint == self.checkpoints - 1)
        value = jnp.where(state.stopped_at < jnp.inf, jnp.inf, jnp.where(is_over, -jnp.inf, value))
        return Step(Packed.of(state), value, state.stopped_at, state.status, state.fault)

    def advanced(
        self, score: Score, key: np.ndarray, checkpoint: int, states: Packed, numbers: np.ndarray
    ) -> Step:
        """The replicas at a checkpoint, from their states at the one before."""
        parts = []
        for first in range(0, len(numbers), CAPACITY):
            count = min(CAPACITY, len(numbers) - first)
            padded = np.minimum(first + np.arange(CAPACITY), len(numbers) - 1)
            own = np.int32(checkpoint), states.rows(padded), numbers[padded].astype(np.uint32)
            step = _advanced(self, score, key, np.int32(count), *own)
            parts.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], step))
        step = parts[0]
        if len(parts) > 1:
            step = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
        if step.status.any():
            Failures(step.status, step.fault).raise_if_any(self.problem, "A replica")
        return step

    @jax.jit
    def fields(self, states: Packed) -> dict[str, Array]:
        """Each key's field, from states with axes of replicas and of checkpoints."""
        problem = self.problem
        template = first_state(self.sampler.seeding, problem, (jnp.uint32(0),) * 2)

        def of(packed: Packed, checkpoint: Array) -> dict[str, Array]:
            rows = fields_of(problem, packed.into(template))
            rows = {name: rows[name] for name in problem.system.state_keys}
            return reported(problem, rows, piece_ending_at(problem, checkpoint))

        return jax.vmap(jax.vmap(of), (0, None))(states, jnp.arange(self.checkpoints))


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def _advanced(
    copies: Copies,
    score: Score,
    key: Array,
    count: Array,
    checkpoint: Array,
    states: Packed,
    numbers: Array,
) -> Step:
    """The first `count` replicas. That is not static, so the few that are left cost little."""
    one_group = functools.partial(copies._one_group, score, key, checkpoint)
    return map_in_groups(one_group, (states, numbers), copies._lanes, count)
