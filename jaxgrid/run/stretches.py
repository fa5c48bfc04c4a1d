"""An ensemble's batch with all its replicas side by side, through a stretch of outputs at a time.

A stretch is crossed in chunks of outputs, whose fields are dropped once their totals and moments
are taken. On a CPU a chunk stays in the cache, and no shape in the two programs depends on the
number of outputs or of `Draws`, so new ones compile nothing. On an accelerator a stretch is the
whole run where that fits, since each costs a wait for the host and a copy of the results.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.compiler import ONE_CORE, is_accelerator
from jaxgrid.core.failures import Failure
from jaxgrid.core.interrupts import stamped
from jaxgrid.engines.driver import reported_fields
from jaxgrid.engines.state import InOneArray, State
from jaxgrid.random.bits import Key, derive
from jaxgrid.run.arrangement import MOST_REPLICAS, Arrangement, CallShape, padded_rows, rounded_up
from jaxgrid.run.batch import Batch
from jaxgrid.run.devices import on_the_host
from jaxgrid.run.records import (
    REPLICA,
    BatchResults,
    Keep,
    Records,
    Spread,
    by_key,
    by_replica,
    compacted,
    is_by_key,
    moments_about,
    raise_on_a_failure,
    records_of,
    times_in,
)

#: The numbers in a chunk's fields, and in all that a stretch keeps, unless one output has more.
CHUNK_NUMBERS = 2**20
STRETCH_NUMBERS = 2**22
#: The same on an accelerator.
DEVICE_CHUNK_NUMBERS = 2**28
DEVICE_STRETCH_NUMBERS = 2**28
#: On a CPU a run with few outputs pays for a whole chunk. So a chunk also has at most this many
#: numbers for each output that its sampler would take at once.
NUMBERS_AN_OUTPUT = 2**14
#: The most outputs in a CPU's stretch.
LONGEST_STRETCH = 128
#: The status of a lane that holds no replica, at which a kernel passes over it.
IDLE = -1
#: On a CPU a batch has about this many numbers in its state, and at most so many replicas.
STATE_NUMBERS = 2**17
MOST_LANES = 2048
LANES_BETWEEN_LAUNCHES = 256
REPLICAS_ONE_BY_ONE = 32
#: Lanes of replicas are given up where one state has more numbers than this.
MOST_NUMBERS_IN_LANES = 2**21

Rows = dict[str, Array]
Result = TypeVar("Result")


class Strides(NamedTuple):
    """The replicas side by side, and the outputs of a chunk and of a stretch."""

    lanes: int
    chunk: int
    stretch: int


def each_lane(
    function: Callable[[State, Rows], Result],
    batch: Batch,
    seed: Array,
    numbers: Array,
    count: Array,
    varied: Rows,
) -> Result:
    """A function of each lane's first state and its row of values.

    Lane k has the replica `numbers[k]`, and starts from draw k of the batch's problem. All is in
    one `vmap`, so that a start which the lanes share is never copied for each.
    """

    def of_a_lane(lane: Array, key: Key, row: Rows) -> Result:
        state = batch.begun(key, lane, row)
        _, problem = batch.own(row)
        status = jnp.where(lane < count, state.status | problem.status(), IDLE)
        return function(state._replace(status=status), row)

    lanes = jnp.arange(len(numbers), dtype=jnp.uint32)
    keys = jax.vmap(functools.partial(derive, (seed[0], seed[1]), 0))(numbers)
    return jax.vmap(of_a_lane)(lanes, keys, varied)


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def _first_states(
    batch: Batch, seed: Array, numbers: Array, count: Array, varied: Rows
) -> InOneArray:
    """Those of all the lanes. The arguments are those of `each_lane`."""

    def packed(state: State, _: Rows) -> InOneArray:
        return InOneArray.of(batch.problem.system, state)

    return each_lane(packed, batch, seed, numbers, count, varied)


def _chunk(
    batch: Batch, keep: Keep, outputs: Array, carried: InOneArray, row: Rows
) -> tuple[InOneArray, Records, Records]:
    """One replica through some outputs: its state, its records and its fields."""
    sampler, problem = batch.own(row)
    system = problem.system
    state, reports = sampler.through(problem, carried.state(system), outputs)
    fields, wrapped = reported_fields(problem, reports.rows, outputs)
    state = state.flagged(wrapped * (state.status == 0))
    hidden = {name: reports.rows[name] for name in system.hidden_sizes}
    return InOneArray.of(system, state), *records_of(system, keep, fields, hidden)


def _time_axis(record: str) -> int:
    """Where the times lie in a record as it leaves the device."""
    return 3 if is_by_key(record) else 1


def _for_a_stretch(chunk: jax.ShapeDtypeStruct, axis: int, strides: Strides) -> Array:
    """Zeros like a chunk's array, with a stretch of times along an axis."""
    return jnp.zeros((*chunk.shape[:axis], strides.stretch, *chunk.shape[axis + 1 :]), chunk.dtype)


@functools.partial(jax.jit, static_argnums=2, compiler_options=ONE_CORE)
def _stretch(
    batch: Batch,
    keep: Keep,
    strides: Strides,
    carried: InOneArray,
    varied: Rows,
    count: Array,
    span: Array,
) -> tuple[InOneArray, Records, Spread]:
    """On through the outputs from the first of `span` up to its second."""

    @jax.jit
    def vectorised(offset: Array, carried: InOneArray) -> tuple[InOneArray, Records, Spread]:
        outputs = jnp.minimum(span[0] + offset + jnp.arange(strides.chunk), span[1] - 1)
        own = jax.vmap(functools.partial(_chunk, batch, keep, outputs))
        carried, records, fields = own(carried, varied)
        origin = {kind: stack[0] for kind, stack in fields.items()}
        moments = {kind: moments_about(origin[kind], fields[kind], count) for kind in fields}
        mean = {kind: each.mean for kind, each in moments.items()}
        spread = Spread(origin, mean, {kind: each.squares for kind, each in moments.items()})
        return carried, by_key(records), spread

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


def _without_draws(whole: Batch, times_vary: bool) -> Batch:
    """What every call is given: one draw at most, and a timeline of a usual length."""
    batch = whole
    if not times_vary:
        problem = dataclasses.replace(whole.problem, timeline=whole.problem.timeline.padded())
        batch = Batch(whole.sampler.on_a_longer(problem.timeline), problem, whole.unknowns)
    return _with_draws(batch, whole, [0])


def _with_draws(batch: Batch, whole: Batch, numbers: np.ndarray | list[int]) -> Batch:
    """With the draws of the `whole` that some replicas start from, if it has any."""
    initial = whole.problem.initial
    if initial.draws is None:
        return batch
    taken = np.asarray(numbers) % len(initial.draws)
    counts = np.asarray(whole.sampler.seeding.values)[taken]
    latent = {name: np.asarray(values)[taken] for name, values in initial.latent.items()}

    draws = np.asarray(initial.draws)[taken] if whole.problem.system.continuous else counts
    own = dataclasses.replace(batch.problem.initial, draws=draws, latent=latent, hidden={})
    problem = dataclasses.replace(batch.problem, initial=own)
    seeding = dataclasses.replace(whole.sampler.seeding, values=counts)
    sampler = dataclasses.replace(batch.sampler, seeding=seeding)
    return Batch(sampler, problem, batch.unknowns)


def _joined(parts: list[np.ndarray], axis: int) -> np.ndarray:
    """`np.concatenate`, without a copy of a lone part."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


class InStretches(Arrangement):
    """For a sampler that says how many outputs it takes at once, as a kernel does."""

    @functools.cached_property
    def _numbers(self) -> int:
        """Those of one replica's fields at one time."""
        system = self.problem.system
        return (len(system.state_keys) + len(system.outputs)) * system.cells.size

    @functools.cached_property
    def _lanes(self) -> int:
        """It hardly depends on the replicas, so that another number of them compiles nothing."""
        if self._numbers > MOST_NUMBERS_IN_LANES:
            return 1
        vector = self.sampler.lanes_for(self.problem, self.wanted)
        if vector < self.sampler.lanes(self.problem):
            return vector
        fitting = 1 << (max(STATE_NUMBERS // self._numbers, vector).bit_length() - 1)
        if vector == 1:
            return min(fitting, REPLICAS_ONE_BY_ONE)
        # Between two launches XLA works on every lane, whether or not it holds a replica.
        is_one_launch = self.sampler.crosses_outputs(self.problem)
        return min(fitting, MOST_LANES if is_one_launch else LANES_BETWEEN_LAUNCHES)

    def shape_on_a_cpu(self, most: int) -> CallShape:
        lanes = min(self._lanes, most)
        return CallShape(lanes, capacity=lanes)

    def size_on_a_cpu(self, workers: int, shape: CallShape) -> int:
        """Such that each worker has equally many batches of one size, in whole vectors."""
        vector = min(self.sampler.lanes(self.problem), shape.lanes)
        turns = math.ceil(self.replicas / (workers * shape.lanes))
        return math.ceil(self.replicas / (workers * turns * vector)) * vector

    @functools.cached_property
    def _on_devices(self) -> dict[jax.Device, tuple[Batch, Keep]]:
        """What all calls share, by the device that it has been sent to."""
        return {}

    def _shared(self, device: jax.Device) -> tuple[Batch, Keep]:
        """What all calls share. It is sent to each device only once."""
        if device not in self._on_devices:
            times_vary = any(unknown.is_time for unknown in self.changes.unknowns)
            shared = stamped(_without_draws(self.batch, times_vary)), self.keep
            self._on_devices[device] = jax.device_put(shared, device)
        return self._on_devices[device]

    def _numbers_an_output(self, lanes: int) -> int:
        """Those that a stretch keeps of each output: the replicas' records, and three moments."""
        return lanes * (self.record_bytes // (4 * self.outputs)) + 3 * self._numbers

    def _strides_on_a_cpu(self, lanes: int) -> Strides:
        """How a CPU takes the outputs, with so many replicas side by side."""
        longest_chunk = self.sampler.outputs_at_once(self.problem)
        assert longest_chunk is not None
        numbers = min(CHUNK_NUMBERS, NUMBERS_AN_OUTPUT * longest_chunk)
        chunk = int(np.clip(numbers // (lanes * self._numbers), 1, longest_chunk))
        stretch = min(STRETCH_NUMBERS // self._numbers_an_output(lanes), LONGEST_STRETCH)
        return Strides(lanes, chunk, max(stretch // chunk, 1) * chunk)

    @property
    def outputs_on_an_accelerator(self) -> int:
        """A chunk. It does not grow when a batch is halved, which therefore frees memory."""
        replicas = rounded_up(min(self.wanted, MOST_REPLICAS))
        longest_chunk = max(DEVICE_CHUNK_NUMBERS // (replicas * self._numbers), 1)
        outputs = rounded_up(self.outputs)
        return math.ceil(outputs / math.ceil(outputs / longest_chunk))

    def _strides_on_an_accelerator(self, lanes: int) -> Strides:
        """How an accelerator takes the outputs, with so many replicas side by side."""
        chunk = self.outputs_on_an_accelerator
        needed = math.ceil(rounded_up(self.outputs) / chunk)
        fitting = DEVICE_STRETCH_NUMBERS // (chunk * self._numbers_an_output(lanes))
        return Strides(lanes, chunk, chunk * int(np.clip(fitting, 1, needed)))

    def starts_of(
        self, replicas: range, varied: Mapping[str, np.ndarray], lanes: int
    ) -> tuple[Batch, np.ndarray, dict[str, np.ndarray]]:
        """For so many lanes: the batch with their draws, their replicas' numbers and their rows."""
        shared, _ = self._shared(jax.default_device.value)
        rows = padded_rows(varied, lanes)
        in_order = np.arange(replicas.start, replicas.stop).astype(np.uint32)
        numbers = rows.pop(REPLICA, np.resize(in_order, lanes))
        return _with_draws(shared, self.batch, numbers), numbers, rows

    def raise_if_any_failed(self, replicas: range, states: State) -> None:
        """From the states of all the lanes, of which the first hold these replicas."""
        status, fault = jax.device_get((states.status, states.fault))
        if fault is not None:
            status = status | Failure.RATE.value * (fault.event >= 0)
        raise_on_a_failure(self.problem, replicas.start, status[: len(replicas)], fault)

    def call(
        self, replicas: range, varied: Mapping[str, np.ndarray], shape: CallShape
    ) -> BatchResults:
        device = jax.default_device.value
        shared, keep = self._shared(device)
        if is_accelerator(device):
            strides = self._strides_on_an_accelerator(shape.lanes)
        else:
            strides = self._strides_on_a_cpu(shape.lanes)
        count = np.int32(len(replicas))
        starting, numbers, rows = self.starts_of(replicas, varied, shape.lanes)
        carried = _first_states(starting, self.seed_words, numbers, count, rows)

        records = []
        spreads = []
        for begin in range(0, self.outputs, strides.stretch):
            length = min(strides.stretch, self.outputs - begin)
            span = np.array([begin, begin + length], np.int32)
            carried, kept, spread = _stretch(shared, keep, strides, carried, rows, count, span)
            self.raise_if_any_failed(replicas, carried.rest)
            if is_accelerator(device) and length == self.outputs:
                kept = compacted(kept, has_groups=bool(self.problem.system.cells.strata))
            kept, spread = on_the_host((kept, spread))
            records.append({name: x[:count, :length] for name, x in by_replica(kept).items()})
            spreads.append(jax.tree.map(lambda x, length=length: x[:length], spread))

        joined = {}
        for name in records[0]:
            joined[name] = _joined([part[name] for part in records], axis=1)
        for name, times in times_in(carried.rest).items():
            joined[name] = np.asarray(times)[:count]
        spread = jax.tree.map(lambda *parts: _joined(list(parts), 0), *spreads)
        return self.unpacker.batch(replicas.start, joined, spread)
