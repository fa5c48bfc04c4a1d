"""A batch on a kernel: all its replicas side by side, through a stretch of the outputs at a time.

No shape in its two programs depends on the number of outputs or of `Draws`, so new ones compile
nothing. A stretch is crossed in chunks of a few outputs, whose fields stay in the processor's cache
while their totals and moments are taken.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.compiler import ONE_CORE
from jaxgrid.core.failures import Failure
from jaxgrid.engines.driver import Sampler, first_state_at, reported_fields, through
from jaxgrid.engines.state import InOneArray
from jaxgrid.random.bits import derive
from jaxgrid.run.records import (
    REPLICA,
    Keep,
    Records,
    Spread,
    moments_about,
    raise_on_a_failure,
    records_of,
)
from jaxgrid.run.results.solution import on_the_clock
from jaxgrid.system.problem import Problem
from jaxgrid.system.unknowns import problem_with
from jaxgrid.system.variation import Changes

#: The numbers in a chunk's fields, and in all that a stretch keeps, unless one output has more.
CHUNK_NUMBERS = 2**20
STRETCH_NUMBERS = 2**22
#: A run with few outputs pays for a whole chunk. So a chunk also has at most this many numbers for
#: each output that its sampler would take at once.
NUMBERS_AN_OUTPUT = 2**14
#: The most outputs in a stretch.
LONGEST_STRETCH = 128
#: The status of a lane that holds no replica, at which a kernel passes over it.
IDLE = -1

Rows = dict[str, Array]


class Common(eqx.Module):
    """What all the replicas of a batch share."""

    sampler: Sampler
    problem: Problem
    keep: Keep
    changes: Changes


class Strides(NamedTuple):
    """The replicas side by side, and the outputs of a chunk and of a stretch."""

    lanes: int
    chunk: int
    stretch: int

    @classmethod
    def of(cls, lanes: int, field_numbers: int, kept_numbers: int, longest_chunk: int) -> "Strides":
        """From the numbers that one replica has at one output, and those that are kept of them."""
        numbers = min(CHUNK_NUMBERS, NUMBERS_AN_OUTPUT * longest_chunk)
        chunk = int(np.clip(numbers // (lanes * field_numbers), 1, longest_chunk))
        stretch = min(
            STRETCH_NUMBERS // (lanes * kept_numbers + 3 * field_numbers), LONGEST_STRETCH
        )
        return cls(lanes, chunk, max(stretch // chunk, 1) * chunk)


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def _first_states(
    common: Common, seed: Array, numbers: Array, count: Array, varied: Rows
) -> InOneArray:
    """Lane k has the replica `numbers[k]`, and starts from draw k of the common problem's."""

    def first(lane: Array, number: Array, row: Rows) -> InOneArray:
        sampler, problem = common.changes.retimed((common.sampler, common.problem), row)
        values = common.changes.values(row)
        key = derive((seed[0], seed[1]), 0, number)
        state = first_state_at(sampler.seeding, problem, values, key, lane)
        own = problem_with(problem, values)
        status = jnp.where(lane < count, state.status | own.status(), IDLE)
        return InOneArray.of(own.system, sampler.init(own, state._replace(status=status)))

    return jax.vmap(first)(jnp.arange(len(numbers), dtype=jnp.uint32), numbers, varied)


def _chunk(
    common: Common, outputs: Array, carried: InOneArray, row: Rows
) -> tuple[InOneArray, Records, Records]:
    """One replica through some outputs: its state, its records and its fields."""
    sampler, problem = common.changes.retimed((common.sampler, common.problem), row)
    problem = problem_with(problem, common.changes.values(row))
    model = problem.system
    state, (rows, _) = through(sampler, problem, carried.state(model), outputs)
    fields, wrapped = reported_fields(problem, rows, outputs)
    state = state.flagged(wrapped * (state.status == 0))
    hidden = {name: rows[name] for name in model.hidden_sizes}
    return InOneArray.of(model, state), *records_of(model, common.keep, fields, hidden)


def _is_by_key(record: str) -> bool:
    """Totals leave the device as (keys, groups, lanes, times), since the host parts them by key."""
    return record.startswith("totals/")


def _time_axis(record: str) -> int:
    """Where the times lie in a record as it leaves the device."""
    return 3 if _is_by_key(record) else 1


def _for_a_stretch(chunk: jax.ShapeDtypeStruct, axis: int, strides: Strides) -> Array:
    """Zeros like a chunk's array, with a stretch of times along an axis."""
    return jnp.zeros((*chunk.shape[:axis], strides.stretch, *chunk.shape[axis + 1 :]), chunk.dtype)


def _by_replica(record: str, values: Array) -> np.ndarray:
    """A view on the host whose first axes are the lanes and the times."""
    on_the_host = np.asarray(values)
    return np.moveaxis(on_the_host, (2, 3), (0, 1)) if _is_by_key(record) else on_the_host


@functools.partial(jax.jit, static_argnums=1, compiler_options=ONE_CORE)
def _stretch(
    common: Common, strides: Strides, carried: InOneArray, varied: Rows, count: Array, span: Array
) -> tuple[InOneArray, Records, Spread]:
    """On through the outputs from the first of `span` up to its second."""

    @jax.jit
    def vectorised(offset: Array, carried: InOneArray) -> tuple[InOneArray, Records, Spread]:
        outputs = jnp.minimum(span[0] + offset + jnp.arange(strides.chunk), span[1] - 1)
        own = jax.vmap(functools.partial(_chunk, common, outputs))
        carried, records, fields = own(carried, varied)
        origin = {kind: stack[0] for kind, stack in fields.items()}
        moments = {kind: moments_about(origin[kind], fields[kind], count) for kind in fields}
        mean = {kind: each.mean for kind, each in moments.items()}
        spread = Spread(origin, mean, {kind: each.squares for kind, each in moments.items()})
        by_key = {
            name: jnp.moveaxis(x, (0, 1), (-2, -1)) if _is_by_key(name) else x
            for name, x in records.items()
        }
        return carried, by_key, spread

    def add_a_chunk(index: Array, done: tuple[InOneArray, Records, Spread]) -> tuple:
        offset = jnp.int32(index * strides.chunk)
        carried, records, spread = vectorised(offset, done[0])
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=offset)
        records = {
            name: write(done[1][name], x, axis=_time_axis(name)) for name, x in records.items()
        }
        return carried, records, jax.tree.map(functools.partial(write, axis=0), done[2], spread)

    _, records, spread = vectorised.eval_shape(jnp.int32(0), carried)
    records = {name: _for_a_stretch(x, _time_axis(name), strides) for name, x in records.items()}
    spread = jax.tree.map(lambda x: _for_a_stretch(x, 0, strides), spread)
    chunks = -((span[0] - span[1]) // strides.chunk)
    return lax.fori_loop(0, chunks, add_a_chunk, (carried, records, spread))


def without_draws(common: Common, times_vary: bool) -> Common:
    """What every batch is given: one draw at most, and a timeline of a usual length."""
    sampler = common.sampler
    problem = common.problem
    if not times_vary:
        problem = dataclasses.replace(problem, timeline=problem.timeline.padded())
        sampler = sampler.on_a_longer(problem.timeline)
    return _with_draws(dataclasses.replace(common, sampler=sampler, problem=problem), common, [0])


def _with_draws(common: Common, source: Common, numbers: np.ndarray | list[int]) -> Common:
    """With the draws of the `source` that some replicas start from, if it has any."""
    initial = source.problem.initial
    seeding = source.sampler.seeding
    if initial.draws is None:
        return common
    taken = np.asarray(numbers) % len(initial.draws)
    counts = np.asarray(seeding.values)[taken]
    latent = {name: np.asarray(values)[taken] for name, values in initial.latent.items()}
    own = dataclasses.replace(common.problem.initial, draws=counts, latent=latent, hidden={})
    return dataclasses.replace(
        common,
        sampler=dataclasses.replace(
            common.sampler, seeding=dataclasses.replace(seeding, values=counts)
        ),
        problem=dataclasses.replace(common.problem, initial=own),
    )


def _joined(parts: list[np.ndarray], axis: int) -> np.ndarray:
    """`np.concatenate`, without a copy of a lone part."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def in_stretches(
    whole: Common,
    shared: Common,
    strides: Strides,
    seed: np.ndarray,
    replicas: range,
    varied: Mapping[str, np.ndarray],
) -> tuple[dict[str, np.ndarray], Spread]:
    """The records and the moments of at most `strides.lanes` replicas.

    `shared` is `without_draws` of the `whole`, and may lie on the device already.
    """
    problem = whole.problem
    count = len(replicas)
    rows = {name: np.resize(x, (strides.lanes, *x.shape[1:])) for name, x in varied.items()}
    numbers = rows.pop(REPLICA, np.resize(np.array(replicas, np.uint32), strides.lanes))
    starting = _with_draws(shared, whole, numbers)
    carried = _first_states(starting, seed, numbers, np.int32(count), rows)

    records = []
    spreads = []
    outputs = len(problem.timeline.stops)
    for begin in range(0, outputs, strides.stretch):
        length = min(strides.stretch, outputs - begin)
        span = np.array([begin, begin + length], np.int32)
        carried, kept, spread = _stretch(shared, strides, carried, rows, np.int32(count), span)
        status, fault = jax.device_get((carried.rest.status, carried.rest.fault))
        if fault is not None:
            status = status | Failure.RATE.value * (fault.event >= 0)
        raise_on_a_failure(problem, replicas.start, status[:count], fault)
        records.append({name: _by_replica(name, x)[:count, :length] for name, x in kept.items()})
        spreads.append(jax.tree.map(lambda x, length=length: np.asarray(x)[:length], spread))

    joined = {name: _joined([part[name] for part in records], 1) for name in records[0]}
    if carried.rest.stopped_at is not None:
        joined["stopped_at"] = on_the_clock(problem.t0, np.asarray(carried.rest.stopped_at)[:count])
    spread = jax.tree.map(lambda *parts: _joined(list(parts), 0), *spreads)
    return joined, spread
