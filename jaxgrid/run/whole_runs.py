"""An ensemble's batch as a few replicas at a time, each from the start to its last output."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxgrid.core.compiler import ONE_CORE, is_accelerator
from jaxgrid.core.failures import Fault, Status
from jaxgrid.engines.driver import run
from jaxgrid.random.bits import derive
from jaxgrid.run.arrangement import Arrangement, CallShape, padded_rows
from jaxgrid.run.batch import Batch, in_groups, side_by_side
from jaxgrid.run.devices import on_the_host
from jaxgrid.run.moments import Moments
from jaxgrid.run.records import (
    REPLICA,
    BatchResults,
    Keep,
    Records,
    Spread,
    by_key,
    by_replica,
    moments_about,
    raise_on_a_failure,
    records_of,
    times_in,
)

# On a CPU a batch aims at this many seconds and holds at most these bytes and replicas. Short
# batches balance the cores and answer Ctrl-C; each costs about a millisecond to hand over.
CPU_SECONDS = 0.2
CPU_BYTES = 2**24
CPU_REPLICAS = 4096
# A replica with more cells over all its outputs fills a batch, which then keeps no moments.
ALONE_CELLS = 2**21
# The most that the lanes of a CPU may take, since one replica alone pays for them all.
LANE_BYTES = 2**26


class Kept(NamedTuple):
    """What is kept of one replica, or with a first axis of several."""

    records: Records
    status: Status
    fault: Fault | None


def _replica(
    batch: Batch, keep: Keep, seed: Array, number: Array, row: dict[str, Array]
) -> tuple[Kept, Records]:
    """What is kept of one replica, and its fields for the moments.

    `number` is its place in the ensemble, and `row` has its own values of the unknowns.
    """
    number = row.get(REPLICA, number).astype(jnp.uint32)
    key = derive((seed[0], seed[1]), 0, number)
    replica = run(*batch.own(row), batch.first_state(key, number, row))
    records, fields = records_of(batch.problem.system, keep, replica.fields, replica.hidden)
    records |= times_in(replica)
    if keep.individuals:
        records |= replica.individuals
    return Kept(records, replica.status, replica.fault), fields


def _with_a_group(spread: Spread, earlier: Array, fields: Records, count: Array) -> Spread:
    """The moments of so many `earlier` replicas, and of the first `count` of a group."""
    merged = Spread({}, {}, {})
    for kind, field in fields.items():
        origin = jnp.where(earlier == 0, field[0], spread.origin[kind])
        so_far = Moments(earlier, spread.mean[kind], spread.squares[kind])
        both = so_far.merged(moments_about(origin, field, count))
        merged.origin[kind] = origin
        merged.mean[kind] = both.mean
        merged.squares[kind] = both.squares
    return merged


@functools.partial(jax.jit, static_argnums=2, compiler_options=ONE_CORE)
def _whole_runs(
    batch: Batch,
    keep: Keep,
    shape: CallShape,
    seed: Array,
    first: Array,
    count: Array,
    varied: dict[str, Array],
) -> tuple[Kept, Spread]:
    """Replicas `first` to `first + count`. The count is not static, so any count reuses this."""
    one = jax.jit(functools.partial(_replica, batch, keep, seed))

    def group(places: Array) -> tuple[Kept, Records]:
        rows = {name: values[places] for name, values in varied.items()}
        return side_by_side(one, shape.lanes)(first + places.astype(jnp.uint32), rows)

    def step(earlier: Array, places: Array, spread: Spread) -> tuple[Kept, Spread]:
        kept, fields = group(places)
        in_use = jnp.minimum(count - earlier, shape.lanes)
        return kept, _with_a_group(spread, earlier, fields, in_use)

    # A spare lane repeats the last replica.
    places = jnp.minimum(jnp.arange(shape.capacity, dtype=jnp.int32), count - 1)
    if shape.capacity == 1:  # one replica is its own mean
        kept, fields = group(places)
        return kept, Spread({kind: field[0] for kind, field in fields.items()}, {}, {})

    _, fields = jax.eval_shape(group, places[: shape.lanes])
    origin = {kind: jnp.zeros(field.shape[1:], field.dtype) for kind, field in fields.items()}
    zeros = {kind: jnp.zeros(field.shape[1:]) for kind, field in fields.items()}
    return in_groups(step, places, shape.lanes, count, Spread(origin, zeros, zeros))


def _fetched(kept: Kept) -> PyTree:
    """The same in NumPy's arrays. An accelerator first turns the totals, as the host is slow to."""
    if not is_accelerator(kept.status.device):
        return on_the_host(kept)
    turned = on_the_host(kept._replace(records=by_key(kept.records)))
    return turned._replace(records=by_replica(turned.records))


class WholeRuns(Arrangement):
    """For a sampler that takes all outputs in one call, as those in XLA do."""

    def shape_on_a_cpu(self, most: int) -> CallShape:
        cells = self.problem.system.cells.size
        lanes = min(self.sampler.lanes_for(self.problem, self.wanted), most)
        lanes = min(lanes, max(LANE_BYTES // self.field_bytes(self.outputs), 1))
        room = min(CPU_BYTES // self.record_bytes, max(CPU_REPLICAS // cells, 256), most)
        if self.batch_size is None and self.outputs * cells > ALONE_CELLS:
            room = 1
        return CallShape(lanes, capacity=max(room // lanes, 1) * lanes)

    def size_on_a_cpu(self, workers: int, shape: CallShape) -> int:
        """Short enough for `CPU_SECONDS`, and for four to each worker."""
        with jax.enable_x64(self.x64):
            brisk = CPU_SECONDS / self.sampler.seconds(self.problem)
        size = int(min(shape.capacity, brisk, self.replicas / (4 * workers)))
        return max(math.ceil(size / shape.lanes), 1) * shape.lanes

    def call(
        self, replicas: range, varied: Mapping[str, np.ndarray], shape: CallShape
    ) -> BatchResults:
        first = np.uint32(replicas.start)
        count = np.int32(len(replicas))
        rows = padded_rows(varied, shape.capacity)
        kept, spread = _whole_runs(
            self.batch, self.keep, shape, self.seed_words, first, count, rows
        )
        kept, spread = _fetched(kept), on_the_host(spread)
        raise_on_a_failure(self.problem, replicas.start, kept.status[:count], kept.fault)
        if shape.capacity == 1:
            zeros = {kind: np.broadcast_to(0.0, x.shape) for kind, x in spread.origin.items()}
            spread = Spread(spread.origin, zeros, zeros)
        records = {name: values[:count] for name, values in kept.records.items()}
        return self.unpacker.batch(replicas.start, records, spread)
