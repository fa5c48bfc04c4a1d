"""One batch of replicas on one device: what a thread or a cluster's worker runs."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.checks import real_type
from jaxgrid.core.compiler import ONE_CORE, is_accelerator
from jaxgrid.core.failures import Fault, Status
from jaxgrid.core.functions import Frozen
from jaxgrid.ensemble.devices import own_device
from jaxgrid.ensemble.moments import Moments
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.random.bits import derive
from jaxgrid.results.solution import described_fault, raise_on
from jaxgrid.samplers.driver import Sampler, first_state, run

# On a CPU a batch aims at this many seconds and holds at most these bytes and replicas. Short
# batches balance the cores and answer Ctrl-C; each costs about a millisecond to hand over.
CPU_SECONDS, CPU_BYTES, CPU_REPLICAS = 0.2, 2**24, 4096
# A replica with more cells over all its outputs fills a batch, which then keeps no moments.
ALONE_CELLS = 2**21
# The most that the replicas abreast on a CPU may take, since one replica alone pays for them all.
LANE_BYTES = 2**26
# On an accelerator a batch runs abreast, and takes this share of its memory.
DEVICE_SHARE, DEVICE_REPLICAS = 0.25, 2**16


class Keep(eqx.Module):
    """What is kept of each replica beside its totals."""

    fields: bool = eqx.field(static=True)
    individuals: bool = eqx.field(static=True)
    observe: Frozen | None


def one_time(model: Model) -> dict[str, jax.ShapeDtypeStruct]:
    """What `observe` is given."""
    counted = model.compartments + model.tally_names
    return {
        key: jax.ShapeDtypeStruct(model.cells.shape, jnp.int32 if key in counted else real_type())
        for key in model.keys
    }


class Batch(NamedTuple):
    first: int
    #: Arrays with one row for each replica, named "totals/S", "fields/S", "observed" and so on.
    records: dict[str, np.ndarray]
    #: Of shape (keys, times, *space.shape).
    moments: Moments


def _replica(
    sampler: Sampler,
    problem: Problem,
    keep: Keep,
    seed: Array,
    index: Array,
    varied: dict[str, Array],
) -> tuple[dict[str, Array], dict[str, Array], tuple[Status, Fault | None]]:
    model = problem.model
    if varied:
        problem = problem.with_model(model.with_params(**varied))
    state = first_state(sampler.seeding, problem, derive((seed[0], seed[1]), 0, index), index)
    fields, status, fault, individuals = run(sampler, problem, state)
    records = {}
    for key, field in fields.items():
        flat = field.reshape(len(field), -1, *model.groups.shape)
        records[f"totals/{key}"] = flat.sum(axis=1, dtype=flat.dtype)
        if key in model.latent_sizes:
            records[f"totals/{key}"] = flat[:, np.flatnonzero(model.space.inside)].mean(axis=1)
        if flat.dtype == jnp.int32 and flat.shape[1] > 1:
            # The integer sum may wrap; a rough float sum tells the host how many times.
            records[f"rough/{key}"] = flat.astype(jnp.float32).sum(axis=1)
        if keep.fields:
            records[f"fields/{key}"] = field
    if keep.individuals:
        records |= individuals
    if keep.observe is not None:
        seen = jax.vmap(keep.observe)(fields)
        named = seen if isinstance(seen, Mapping) else {None: seen}
        for name, value in named.items():
            value = jnp.stack(value, axis=1) if isinstance(value, list | tuple) else value
            records["observed" if name is None else f"observed/{name}"] = value
    return records, fields, (status, fault)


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
    varied: dict[str, Array],
) -> tuple[Any, ...]:
    """Replicas `first` to `first + count`. The count is not static, so any count reuses this."""
    one = jax.jit(functools.partial(_replica, sampler, problem, keep, seed))

    def group(begin: Array) -> Any:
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
            # Counted from the batch's first replica, float32 holds the spread of large counts.
            origin[key] = jnp.where(k == 0, field[0], origin[key])
            real = (jnp.arange(lanes) < n).reshape(-1, *(1,) * (field.ndim - 1))
            values = jnp.where(real, field - origin[key], 0).astype(float)
            centre = values.sum(axis=0) / n
            fresh = Moments(n, centre, jnp.where(real, (values - centre) ** 2, 0).sum(axis=0))
            both = Moments(begin, mean[key], squares[key]).merged(fresh)
            mean[key], squares[key] = both.mean, both.squares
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
    seed: int
    replicas: int
    batch_size: int | None
    x64: bool
    #: Lowered when a device runs out of memory.
    most: int = DEVICE_REPLICAS

    @functools.cached_property
    def _seed_words(self) -> np.ndarray:
        return np.array(divmod(self.seed, 2**32), np.uint32)

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        """The bytes of one replica's records, by the argument that asks for them."""
        model, times = self.problem.model, len(self.problem.timeline.stops)
        cells = times * len(model.keys)
        sizes = {
            "totals": 8 * cells * (1 + bool(model.groups) * model.cells.groups),
            "keep_fields": self.keep.fields * 4 * cells * model.cells.size,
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
        return sum(self.sizes.values())

    def _layout(self, device: Any, batch: int | None = None) -> tuple[int, int]:
        """How many replicas run abreast on a device, and how many one call can hold."""
        wanted = min(self.batch_size or self.replicas, self.replicas)
        if is_accelerator(device):
            wanted, room = min(batch or wanted, wanted), self.room(device)
            # Rounded up by under a sixteenth, so that nearby numbers share a compilation.
            even = -(-wanted // -(-wanted // room))
            unit = 1 << max(even.bit_length() - 5, 0)
            lanes = min(-(-even // unit) * unit, room)
            return lanes, lanes
        lanes = min(self.sampler.lanes_for(self.problem, wanted), self.most)
        lanes = min(lanes, max(LANE_BYTES // self._field_bytes, 1))
        cheap = max(CPU_REPLICAS // self.problem.model.cells.size, 256)
        room = min(CPU_BYTES // self.record_bytes, cheap, self.most)
        cells = len(self.problem.timeline.stops) * self.problem.model.cells.size
        if self.batch_size is None and cells > ALONE_CELLS:
            room = 1
        return lanes, max(room // lanes, 1) * lanes

    @property
    def _field_bytes(self) -> int:
        model = self.problem.model
        return 16 * len(self.problem.timeline.stops) * len(model.keys) * model.cells.size

    def room(self, device: Any) -> int:
        """The replicas that fit an accelerator's own memory."""
        each = self._field_bytes + 2 * self.record_bytes + self.sampler.working_bytes(self.problem)
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        return min(max(int(DEVICE_SHARE * memory / each), 1), self.most)

    def suggested_size(self, workers: int, device: Any = None) -> int:
        """The replicas in a batch. Estimated, not timed, so that a seed gives the same sums."""
        if self.batch_size is not None:
            return self.batch_size
        device = device or own_device()
        if is_accelerator(device):  # the same number of equal batches for each
            turns = -(-self.replicas // (workers * self.room(device)))
            return -(-self.replicas // (workers * turns))
        lanes, capacity = self._layout(device)
        with jax.enable_x64(self.x64):
            brisk = CPU_SECONDS / self.sampler.seconds(self.problem)
        size = int(min(capacity, brisk, self.replicas / (4 * workers)))
        return max(-(-size // lanes), 1) * lanes

    def run(
        self,
        first: int,
        count: int,
        varied: Mapping[str, np.ndarray],
        device: Any = None,
        batch: int | None = None,
    ) -> Batch:
        """Replicas `first` to `first + count`, in smaller parts if the device cannot hold them.

        `batch` is the size of a full batch, which a last, shorter one is compiled as.
        """
        device = device or own_device()
        parts: list[Batch] = []
        done = 0
        while done < count:
            lanes, capacity = self._layout(device, batch)
            size = min(capacity, count - done)
            rows = {name: values[done : done + size] for name, values in varied.items()}
            try:
                with jax.enable_x64(self.x64), jax.default_device(device):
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
        padded = {k: np.resize(v, (capacity, *v.shape[1:])) for k, v in varied.items()}
        numbers = self._seed_words, np.uint32(first), np.int32(count)
        outputs = _batch(self.sampler, self.problem, self.keep, lanes, capacity, *numbers, padded)
        (records, (status, faults)), origin, mean, squares = jax.device_get(outputs)
        for k in np.flatnonzero(status[:count])[:1]:
            fault = faults and Fault(faults.event[k], faults.time[k])
            said = described_fault(fault, self.problem.model.tally_names, self.problem.t0)
            raise_on(status[k], f"Replica {first + k} failed. ", said)
        records = {name: values[:count] for name, values in records.items()}
        model, keys = self.problem.model, self.problem.model.keys
        for key in keys:
            totals = records[f"totals/{key}"]
            if totals.dtype == np.int32:
                totals = totals.astype(np.int64)
                rough = records.pop(f"rough/{key}", None)
                if rough is not None and rough.max() > 2**30:
                    totals += np.rint((rough - totals) / 2**32).astype(np.int64) << 32
            if model.groups:
                records[f"groups/{key}"], flat = totals, totals.reshape(*totals.shape[:2], -1)
                totals = flat.mean(axis=2) if key in model.latent_sizes else flat.sum(axis=2)
            records[f"totals/{key}"] = totals
        if capacity == 1:
            only = np.stack([origin[key] for key in keys])
            return Batch(first, records, Moments(1, only, np.broadcast_to(0.0, only.shape)))
        centre = np.stack([origin[key] for key in keys], dtype=np.float64)
        for row, key in zip(centre, keys):
            row += mean[key]
        spread = np.stack([squares[key] for key in keys], dtype=np.float64)
        return Batch(first, records, Moments(count, centre, spread))
