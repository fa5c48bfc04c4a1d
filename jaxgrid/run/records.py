"""What is kept of replicas: made on the device from their fields, and named on the host.

On the device the keys of one type lie in one array, so that neither the time to compile nor the
number of operations grows with the compartments.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core.checks import Values, real_type
from jaxgrid.core.failures import Fault, described_fault, raise_on
from jaxgrid.core.functions import Frozen
from jaxgrid.core.names import MARK, internal
from jaxgrid.core.pytrees import Module
from jaxgrid.core.resources import in_threads
from jaxgrid.core.rows import stacked
from jaxgrid.engines.driver import Replica
from jaxgrid.engines.kernels.summary import Summary
from jaxgrid.engines.state import State
from jaxgrid.formula.tree import terms_of
from jaxgrid.run.moments import Moments
from jaxgrid.run.results.solution import on_the_clock
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System

#: Among the rows of `vary`: the replica whose random numbers each run takes, if not its own.
REPLICA = internal("replica")
#: The two arrays of keys.
WHOLE = internal("whole")
REAL = internal("real")
#: Sums of whole numbers, in floats. The integer sum may wrap, and these tell the host how often.
ROUGH = internal("rough")

#: A sum whose rough value is no larger has not wrapped.
SURE_TO_FIT = 2**30

#: Arrays by name, each with a first axis of times.
Records = dict[str, Array]


class Keep(Module):
    """What is kept of each replica beside its totals."""

    fields: bool = eqx.field(static=True)
    individuals: bool = eqx.field(static=True)
    observe: Frozen | None


class BatchResults(NamedTuple):
    """The results of some replicas in a row, of which `first` is the first one's number."""

    first: int
    #: Arrays with one row for each replica, named "totals/S", "fields/S", "observed" and so on.
    records: dict[str, np.ndarray]
    #: Of shape (keys, times, *space.shape).
    moments: Moments

    def widened(self) -> "BatchResults":
        """With every sum of whole numbers in 64 bits. Those that fit may come in fewer."""
        wide = {
            name: values.astype(np.int64, copy=False)
            for name, values in self.records.items()
            if name.startswith(("totals/", "groups/")) and values.dtype.kind == "i"
        }
        return self._replace(records=self.records | wide)


class Spread(NamedTuple):
    """The moments of some replicas' fields, by WHOLE and REAL, of shape (times, keys, cells)."""

    #: The first replica. Counted from there, float32 holds the spread of large counts.
    origin: dict[str, Values]
    mean: dict[str, Values]
    squares: dict[str, Values]


def keys_by_type(model: System) -> dict[str, list[str]]:
    """The keys that count individuals, under WHOLE, and the others under REAL."""
    counted = {*model.compartments, *model.tally_names, *model.whole_outputs} - {*model.real_rows}
    for name, tree in model.outputs.items():
        if terms_of(tree) and all(term.name in counted for term in terms_of(tree)):
            counted.add(name)
    kinds = {
        WHOLE: [key for key in model.keys if key in counted],
        REAL: [key for key in model.keys if key not in counted],
    }
    return {kind: keys for kind, keys in kinds.items() if keys}


def one_time(model: System) -> dict[str, jax.ShapeDtypeStruct]:
    """What `observe` is given."""
    counted = keys_by_type(model)[WHOLE]
    return {
        key: jax.ShapeDtypeStruct(model.cells.shape, jnp.int32 if key in counted else real_type())
        for key in model.keys
        if key not in model.keys_without_field
    }


def _observed(model: System, observe: Frozen, fields: Mapping[str, Array]) -> Records:
    """What the user's `observe` makes of one replica's fields at each time."""
    given = {key: fields[key].reshape(-1, *model.cells.shape) for key in one_time(model)}
    seen = jax.vmap(observe)(given)
    records = {}
    for name, value in (seen if isinstance(seen, Mapping) else {None: seen}).items():
        value = jnp.stack(value, axis=1) if isinstance(value, list | tuple) else value
        records["observed" if name is None else f"observed/{name}"] = value
    return records


def _over_sites(model: System, fields: Array) -> Array:
    """Sums of shape (times, keys, groups)."""
    if not model.cells.strata:  # XLA is slow to sum before an axis of one
        return fields.sum(axis=2, dtype=fields.dtype, keepdims=True)
    return fields.reshape(*fields.shape[:2], model.space.size, -1).sum(axis=2, dtype=fields.dtype)


def records_of(
    model: System, keep: Keep, fields: Mapping[str, Array], hidden: Mapping[str, Array]
) -> tuple[Records, Records]:
    """One replica's records, and its fields by WHOLE and REAL."""
    stacks = {}
    records = {}
    for kind, keys in keys_by_type(model).items():
        own = [fields[key] for key in keys]
        own = [field.reshape(len(field), -1) for field in own]
        stacks[kind] = stacked(own, axis=1).astype(jnp.int32 if kind == WHOLE else real_type())
        if kind == REAL:  # a latent value is also set outside the domain
            inside = jnp.where(model.cells.inside.ravel(), stacks[kind], 0)
            records[f"totals/{kind}"] = _over_sites(model, inside)
            continue
        records[f"totals/{kind}"] = _over_sites(model, stacks[kind])
        if model.space.size > 1:
            records[ROUGH] = _over_sites(model, stacks[kind].astype(jnp.float32))
    if keep.fields:
        records |= {f"fields/{kind}": stack for kind, stack in stacks.items()}
        records |= {f"hidden/{name.removeprefix(MARK)}": rows for name, rows in hidden.items()}
    if keep.observe is not None:
        records |= _observed(model, keep.observe, fields)
    return records, stacks


def times_in(ended: State | Replica) -> Records:
    """Its times of stopping and of first passages, where it has any."""
    times = {"stopped_at": ended.stopped_at, "passed": ended.passed}
    return {name: values for name, values in times.items() if values is not None}


def is_by_key(record: str) -> bool:
    """Whether the host parts a record by key, as it does the totals."""
    return record.startswith("totals/")


def by_key(records: Records) -> Records:
    """Some replicas' records as they leave a device: totals as (keys, groups, lanes, times)."""
    turned = dict(records)
    for name in filter(is_by_key, records):
        turned[name] = jnp.moveaxis(records[name], (0, 1), (2, 3))
    return turned


@jax.jit
def _largest_size(sums: Array) -> Array:
    """The largest absolute value among some sums."""
    return jnp.abs(sums.astype(jnp.float32)).max()


def compacted(records: Records, has_groups: bool) -> Records:
    """A whole run's records on a device, with its totals in no more bytes than they need.

    Bringing totals home takes most of the time where replicas are cheap. Those by group keep their
    32 bits, as the host hands them on as they are.
    """
    records = dict(records)
    name = f"totals/{WHOLE}"
    largest = float(_largest_size(records.get(ROUGH, records[name])))
    if largest <= SURE_TO_FIT:
        records.pop(ROUGH, None)
    if largest <= np.iinfo(np.int16).max and not has_groups:
        records[name] = records[name].astype(jnp.int16)
    return records


def by_replica(records: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Views on the host that undo `by_key`, so that the lanes and the times come first."""
    turned = dict(records)
    for name in filter(is_by_key, records):
        turned[name] = np.moveaxis(records[name], (2, 3), (0, 1))
    return turned


def moments_about(origin: Array, fields: Array, count: Array) -> Moments:
    """Of the first `count` of some replicas."""
    counts = (jnp.arange(len(fields)) < count).reshape(-1, *(1,) * (fields.ndim - 1))
    values = jnp.where(counts, fields - origin, 0).astype(float)
    mean = values.sum(axis=0) / count
    return Moments(count, mean, jnp.where(counts, (values - mean) ** 2, 0).sum(axis=0))


def raise_on_a_failure(
    problem: Problem, first: int, status: np.ndarray, faults: Fault | None
) -> None:
    """For the first of some replicas that has failed."""
    failed = np.flatnonzero(status)
    if len(failed):
        k = failed[0]
        fault = faults and Fault(faults.event[k], faults.time[k])
        said = described_fault(fault, problem.system.fault_subjects, problem.t0)
        raise_on(status[k], f"Replica {first + k} failed. ", said)


class Unpacker:
    """Names a call's arrays by key, on the host. It asks the model once for all batches."""

    def __init__(self, problem: Problem) -> None:
        model = problem.system
        self.t0 = problem.t0
        self.passages = problem.passages.labels if problem.passages else ()
        self.keys = model.keys
        self.by_type = keys_by_type(model)
        self.latent = set(model.latent_sizes)
        self.without_field = set(model.keys_without_field)
        self.shape = model.cells.shape
        self.groups = model.cells.group_shape
        self.sites_inside = int(model.space.inside.sum())

    def _sums(self, kind: str, records: dict[str, np.ndarray]) -> np.ndarray:
        """Takes the sums over the sites out of the records: (keys, groups, replicas, times)."""
        sums = records.pop(f"totals/{kind}")
        rough = records.pop(ROUGH, None) if kind == WHOLE else None
        if rough is not None and max(rough.max(), -rough.min()) > SURE_TO_FIT:
            sums = sums + (np.rint((rough - sums) / 2**32).astype(np.int64) << 32)
        turned = np.moveaxis(sums, (2, 3), (0, 1))
        return turned if turned.strides[-1] == turned.itemsize else np.ascontiguousarray(turned)

    def _totals(self, key: str, by_group: np.ndarray) -> dict[str, np.ndarray]:
        """One key's totals in all and by group. A latent value's are means, not sums."""
        if key in self.latent:
            by_group = by_group / self.sites_inside
        if not self.groups:
            return {f"totals/{key}": by_group[0]}
        named = {f"totals/{key}": by_group.mean(0) if key in self.latent else by_group.sum(0)}
        if key not in self.without_field:
            last = np.moveaxis(by_group, 0, -1)
            named[f"groups/{key}"] = last.reshape(*last.shape[:2], *self.groups)
        return named

    def _on_the_clock(self, records: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A copy, with the times of stopping and of first passages no longer counted from `t0`."""
        records = dict(records)
        if "stopped_at" in records:
            records["stopped_at"] = on_the_clock(self.t0, records["stopped_at"])
        passed = records.pop("passed", None)
        for k, label in enumerate(self.passages):
            assert passed is not None
            records[f"first/{label}"] = on_the_clock(self.t0, passed[:, k]).reshape(-1, *self.shape)
        return records

    def summarised(
        self, first: int, summary: Summary, others: dict[str, np.ndarray]
    ) -> BatchResults:
        """From a kernel's summary of replicas `first` and on, and any other records of them."""
        _, count, times = summary.totals.shape
        named = {f"totals/{key}": totals for key, totals in zip(self.keys, summary.totals)}
        if self.groups:
            for key, by_group in zip(self.keys, summary.by_group):
                named[f"groups/{key}"] = by_group.reshape(count, times, *self.groups)
        shape = len(self.keys), times, *self.shape
        moments = Moments(count, summary.mean.reshape(shape), summary.squares.reshape(shape))
        return BatchResults(first, named | self._on_the_clock(others), moments)

    def batch(self, first: int, records: dict[str, np.ndarray], spread: Spread) -> BatchResults:
        """From the records of replicas `first` and on."""
        count, times = records[f"totals/{WHOLE}"].shape[:2]
        records = self._on_the_clock(records)
        named = dict[str, np.ndarray]()
        mean, squares = (np.empty((len(self.keys), times, math.prod(self.shape))) for _ in range(2))
        for kind, keys in self.by_type.items():
            sums = self._sums(kind, records)
            fields = records.pop(f"fields/{kind}", None)
            # Without groups there is nothing to add up, and so no work for a second thread.
            bytes_to_add = sums.nbytes if self.groups else 0
            totals = in_threads(lambda pair: self._totals(*pair), zip(keys, sums), bytes_to_add)
            for k, key in enumerate(keys):
                named |= totals[k]
                row = self.keys.index(key)
                np.add(spread.origin[kind][:, k], spread.mean[kind][:, k], mean[row], dtype=float)
                squares[row] = spread.squares[kind][:, k]
                if fields is not None and key not in self.without_field:
                    named[f"fields/{key}"] = fields[:, :, k].reshape(count, times, *self.shape)
        in_order = {f"totals/{key}": named[f"totals/{key}"] for key in self.keys}
        shape = len(self.keys), times, *self.shape
        moments = Moments(count, mean.reshape(shape), squares.reshape(shape))
        return BatchResults(first, in_order | named | records, moments)
