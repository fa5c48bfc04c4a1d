"""One batch of replicas on one device: what a thread or a cluster's worker runs."""

import dataclasses
import functools
import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxgrid.core.compiler import ONE_CORE, is_accelerator
from jaxgrid.core.failures import Fault, Status
from jaxgrid.core.interrupts import stamped
from jaxgrid.engines.driver import Sampler, first_state_at, run
from jaxgrid.random.bits import derive
from jaxgrid.run.devices import own_device
from jaxgrid.run.executor import Call, Executor
from jaxgrid.run.moments import Moments
from jaxgrid.run.records import (
    REPLICA,
    Batch,
    Keep,
    Records,
    Spread,
    Unpacker,
    moments_about,
    raise_on_a_failure,
    records_of,
)
from jaxgrid.run.results.solution import on_the_clock
from jaxgrid.run.stretches import Common, Strides, in_stretches, without_draws
from jaxgrid.system.problem import Problem
from jaxgrid.system.unknowns import problem_with
from jaxgrid.system.variation import Changes

# On a CPU a batch aims at this many seconds and holds at most these bytes and replicas. Short
# batches balance the cores and answer Ctrl-C; each costs about a millisecond to hand over.
CPU_SECONDS = 0.2
CPU_BYTES = 2**24
CPU_REPLICAS = 4096
# A replica with more cells over all its outputs fills a batch, which then keeps no moments.
ALONE_CELLS = 2**21
# The most that the lanes of a CPU may take, since one replica alone pays for them all.
LANE_BYTES = 2**26
# On an accelerator a batch runs side by side, and takes this share of its memory.
DEVICE_SHARE = 0.25
DEVICE_REPLICAS = 2**16


# A kernel's batch on a CPU has about this many numbers in its state, and at most so many replicas.
KERNEL_NUMBERS = 2**17
KERNEL_REPLICAS = 2048
LANES_BETWEEN_LAUNCHES = 256
# Lanes of replicas are given up where one state has more numbers than this.
MOST_NUMBERS_IN_LANES = 2**21


def _replica(
    sampler: Sampler,
    problem: Problem,
    keep: Keep,
    changes: Changes,
    seed: Array,
    index: Array,
    varied: dict[str, Array],
) -> tuple[Records, Records, tuple[Status, Fault | None]]:
    """One replica in XLA: what is kept of it, its fields for the moments, and any failure.

    `index` is its number in the ensemble, and `varied` has its own values of the unknowns.
    """
    sampler, problem = changes.retimed((sampler, problem), varied)
    model = problem.system
    values = changes.values(varied)
    index = varied.get(REPLICA, index).astype(jnp.uint32)
    own_key = derive((seed[0], seed[1]), 0, index)
    state = first_state_at(sampler.seeding, problem, values, own_key, index)
    replica = run(sampler, problem_with(problem, values), state)
    records, fields = records_of(model, keep, replica.fields, replica.hidden)
    if replica.stopped_at is not None:
        records["stopped_at"] = replica.stopped_at
    if keep.individuals:
        records |= replica.individuals
    return records, fields, (replica.status, replica.fault)


@functools.partial(jax.jit, static_argnums=(3, 4), compiler_options=ONE_CORE)
def _batch(
    sampler: Sampler,
    problem: Problem,
    keep: Keep,
    lanes: int,
    capacity: int,
    seed: Array,
    first: Array,
    count: Array,
    changes: Changes,
    varied: dict[str, Array],
) -> tuple[Any, ...]:
    """Replicas `first` to `first + count`. The count is not static, so any count reuses this."""
    one = jax.jit(functools.partial(_replica, sampler, problem, keep, changes, seed))

    def group(begin: Array) -> PyTree:
        rows = jnp.minimum(begin + jnp.arange(lanes, dtype=jnp.int32), count - 1)
        inputs = first + rows.astype(jnp.uint32), {k: v[rows] for k, v in varied.items()}
        if lanes > 1:
            return jax.vmap(one)(*inputs)
        return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], inputs)))

    if capacity == 1:  # one replica is its own mean
        records, fields, status = group(jnp.int32(0))
        return (records, status), {key: x[0] for key, x in fields.items()}, None, None

    def step(k: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        kept, origin, mean, squares = carry
        begin = (k * lanes).astype(jnp.int32)
        records, fields, status = group(begin)
        kept = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, begin, 0),
            kept,
            (records, status),
        )
        n = jnp.minimum(count - begin, lanes)
        for key, field in fields.items():
            origin[key] = jnp.where(k == 0, field[0], origin[key])
            fresh = moments_about(origin[key], field, n)
            both = Moments(begin, mean[key], squares[key]).merged(fresh)
            mean[key] = both.mean
            squares[key] = both.squares
        return kept, origin, mean, squares

    records, fields, status = jax.eval_shape(group, count)
    kept = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape[1:]), s.dtype), (records, status))
    origin = {key: jnp.zeros(s.shape[1:], s.dtype) for key, s in fields.items()}
    zeros = {key: jnp.zeros(s.shape[1:]) for key, s in fields.items()}
    return lax.fori_loop(0, -(-count // lanes), step, (kept, origin, zeros, dict(zeros)))


@dataclasses.dataclass
class Job:
    """Everything that decides a replica, apart from its number and its row of `vary`."""

    problem: Problem
    sampler: Sampler
    keep: Keep
    changes: Changes
    seed: int
    replicas: int
    batch_size: int | None
    x64: bool
    #: Lowered when a device runs out of memory.
    most: int = DEVICE_REPLICAS

    def __getstate__(self) -> dict[str, object]:
        """A cluster's workers pass it on to each other, without what lies on their devices."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _seed_words(self) -> np.ndarray:
        """The seed as the two words of a key."""
        return np.array(divmod(self.seed, 2**32), np.uint32)

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        """The bytes of one replica's records, by the argument that asks for them."""
        model = self.problem.system
        times = len(self.problem.timeline.stops)
        cells = times * len(model.keys)
        hidden = sum(map(math.prod, model.hidden_sizes.values()))
        sizes = {
            "totals": 8 * cells * (1 + bool(model.cells.strata) * model.cells.groups),
            "keep_fields": self.keep.fields * 4 * (cells * model.cells.size + times * hidden),
        }
        if self.keep.individuals:
            sizes["keep_individuals"] = (
                times * self.sampler.individuals * (2 + 8 * len(model.cells.shape))
            )
        if self.keep.observe is not None:
            seen = jax.tree.leaves(self.keep.observe.shapes)
            sizes["observe"] = times * sum(leaf.size * leaf.dtype.itemsize for leaf in seen)
        return sizes

    @property
    def record_bytes(self) -> int:
        """The bytes that are kept of one replica."""
        return sum(self.sizes.values())

    def _layout(self, device: jax.Device, batch: int | None = None) -> tuple[int, int]:
        """How many replicas run side by side on a device, and how many one call can hold."""
        wanted = min(self.batch_size or self.replicas, self.replicas)
        if is_accelerator(device):
            wanted = min(batch or wanted, wanted)
            room = self.room(device)
            # Rounded up by under a sixteenth, so that nearby numbers share a compilation.
            even = -(-wanted // -(-wanted // room))
            unit = 1 << max(even.bit_length() - 5, 0)
            lanes = min(-(-even // unit) * unit, room)
            return lanes, lanes
        if self.sampler.is_native:
            lanes = min(self._kernel_lanes, self.most)
            return lanes, lanes
        lanes = min(self.sampler.lanes_for(self.problem, wanted), self.most)
        lanes = min(lanes, max(LANE_BYTES // self._field_bytes, 1))
        cheap = max(CPU_REPLICAS // self.problem.system.cells.size, 256)
        room = min(CPU_BYTES // self.record_bytes, cheap, self.most)
        cells = len(self.problem.timeline.stops) * self.problem.system.cells.size
        if self.batch_size is None and cells > ALONE_CELLS:
            room = 1
        return lanes, max(room // lanes, 1) * lanes

    @functools.cached_property
    def _unpacker(self) -> Unpacker:
        return Unpacker(self.problem.system)

    @functools.cached_property
    def _numbers(self) -> int:
        """Those of one replica's fields at one time."""
        model = self.problem.system
        return (len(model.state_keys) + len(model.outputs)) * model.cells.size

    @functools.cached_property
    def _kernel_lanes(self) -> int:
        """It hardly depends on the replicas, so that another number of them compiles nothing."""
        unit = self.sampler.lanes_for(
            self.problem, min(self.batch_size or self.replicas, self.replicas)
        )
        if self._numbers > MOST_NUMBERS_IN_LANES or unit < self.sampler.lanes(self.problem):
            return unit if self._numbers <= MOST_NUMBERS_IN_LANES else 1
        fitting = 1 << (max(KERNEL_NUMBERS // self._numbers, unit).bit_length() - 1)
        if unit == 1:
            return min(fitting, 32)
        # Between two launches XLA works on every lane, whether or not it holds a replica.
        is_one_launch = self.sampler.crosses_outputs(self.problem)
        return min(fitting, KERNEL_REPLICAS if is_one_launch else LANES_BETWEEN_LAUNCHES)

    @functools.cached_property
    def _common(self) -> Common:
        return Common(self.sampler, self.problem, self.keep, self.changes)

    @functools.cached_property
    def _on_devices(self) -> dict[tuple[jax.Device, int], tuple[Common, Strides]]:
        """What all batches share, by the device that it has been sent to and the lanes there."""
        return {}

    def _on_a_kernel(
        self, replicas: range, varied: Mapping[str, np.ndarray], lanes: int, device: jax.Device
    ) -> Batch:
        """One batch on a kernel. What all batches share is sent to each device only once."""
        if (device, lanes) not in self._on_devices:
            times_vary = any(unknown.is_time for unknown in self.changes.unknowns)
            shared = jax.device_put(stamped(without_draws(self._common, times_vary)), device)
            kept = self.record_bytes // (4 * len(self.problem.timeline.stops))
            longest = self.sampler.outputs_at_once(self.problem)
            self._on_devices[device, lanes] = (
                shared,
                Strides.of(lanes, self._numbers, kept, longest),
            )
        shared, strides = self._on_devices[device, lanes]
        found = in_stretches(self._common, shared, strides, self._seed_words, replicas, varied)
        return self._unpacker.batch(replicas.start, *found)

    @functools.cached_property
    def _field_bytes(self) -> int:
        """Roughly the memory that one replica's fields take while they are made."""
        model = self.problem.system
        rows = len(model.state_keys) + len(model.outputs)
        values = rows * model.cells.size + self.keep.fields * sum(
            map(math.prod, model.memory_sizes.values())
        )
        return 16 * len(self.problem.timeline.stops) * values

    def room(self, device: jax.Device) -> int:
        """The replicas that fit an accelerator's own memory."""
        each = self._field_bytes + 2 * self.record_bytes + self.sampler.working_bytes(self.problem)
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        return min(max(int(DEVICE_SHARE * memory / each), 1), self.most)

    def suggested_size(self, workers: int, device: jax.Device | None = None) -> int:
        """The replicas in a batch. Estimated, not timed, so that a seed gives the same sums."""
        if self.batch_size is not None:
            return self.batch_size
        device = device or own_device()
        if is_accelerator(device):  # the same number of equal batches for each
            turns = -(-self.replicas // (workers * self.room(device)))
            return -(-self.replicas // (workers * turns))
        lanes, capacity = self._layout(device)
        if self.sampler.is_native:  # likewise, in whole vectors
            unit = min(self.sampler.lanes(self.problem), lanes)
            turns = -(-self.replicas // (workers * lanes))
            return -(-self.replicas // (workers * turns * unit)) * unit
        with jax.enable_x64(self.x64):
            brisk = CPU_SECONDS / self.sampler.seconds(self.problem)
        size = int(min(capacity, brisk, self.replicas / (4 * workers)))
        return max(-(-size // lanes), 1) * lanes

    def run(
        self,
        first: int,
        count: int,
        varied: Mapping[str, np.ndarray],
        batch: int | None = None,
    ) -> Batch:
        """Replicas `first` to `first + count`, in smaller parts if the device cannot hold them.

        They run on JAX's default device. `batch` is the size of a full batch, which a last,
        shorter one is compiled as.
        """
        device = jax.default_device.value or own_device()
        parts: list[Batch] = []
        done = 0
        while done < count:
            lanes, capacity = self._layout(device, batch)
            size = min(capacity, count - done)
            rows = {name: values[done : done + size] for name, values in varied.items()}
            try:
                with jax.default_device(device):
                    parts.append(self._call(first + done, size, rows, lanes, capacity))
                done += size
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or capacity == 1:
                    raise
                self.most = min(self.most, capacity // 2)
        if len(parts) == 1:
            return parts[0]
        records = {k: np.concatenate([part.records[k] for part in parts]) for k in parts[0].records}
        return Batch(
            first, records, functools.reduce(Moments.absorbing, (p.moments for p in parts))
        )

    def _call(
        self, first: int, count: int, varied: Mapping[str, np.ndarray], lanes: int, capacity: int
    ) -> Batch:
        """One compiled call, for at most `capacity` replicas, of which `lanes` run side by side."""
        if self.sampler.is_native:
            device = jax.default_device.value
            return self._on_a_kernel(range(first, first + count), varied, lanes, device)
        padded = {k: np.resize(v, (capacity, *v.shape[1:])) for k, v in varied.items()}
        numbers = self._seed_words, np.uint32(first), np.int32(count)
        outputs = _batch(
            self.sampler, self.problem, self.keep, lanes, capacity, *numbers, self.changes, padded
        )
        (records, (status, faults)), origin, mean, squares = jax.device_get(outputs)
        raise_on_a_failure(self.problem, first, status[:count], faults)
        records = {name: values[:count] for name, values in records.items()}
        if "stopped_at" in records:
            records["stopped_at"] = on_the_clock(self.problem.t0, records["stopped_at"])
        if capacity == 1:
            mean = squares = {kind: np.broadcast_to(0.0, x.shape) for kind, x in origin.items()}
        return self._unpacker.batch(first, records, Spread(origin, mean, squares))


def batches_of(
    job: Job, executor: Executor, wanted: Sequence[range], varied: Mapping[str, np.ndarray]
) -> Generator[Batch, None, None]:
    """The wanted replicas in order, a batch at a time. `varied` has a row for every replica."""
    if not any(wanted):
        return
    with executor.shared(job) as shared:
        # The roomiest device sets the size, and one with less memory takes its batches in parts.
        size = max(executor.ask(Job.suggested_size, shared))

        def calls() -> Iterator[Call]:
            for span in wanted:
                for first in span[::size]:
                    stop = min(first + size, span.stop)
                    rows = {name: values[first:stop] for name, values in varied.items()}
                    yield shared, first, stop - first, rows, size

        yield from executor.map(Job.run, calls())
