"""One batch of an ensemble's replicas on one device: what a thread or a cluster's worker runs."""

import dataclasses
import functools
import math
from collections.abc import Generator, Iterator, Mapping, Sequence

import jax
import numpy as np

from jaxgrid.core.compiler import is_accelerator
from jaxgrid.engines.driver import Sampler
from jaxgrid.run.arrangement import MOST_REPLICAS, Arrangement, CallShape, rounded_up
from jaxgrid.run.devices import own_device
from jaxgrid.run.executor import Call, Executor
from jaxgrid.run.moments import Moments
from jaxgrid.run.one_launch import InOneLaunch
from jaxgrid.run.records import BatchResults, Keep
from jaxgrid.run.stretches import InStretches
from jaxgrid.run.whole_runs import WholeRuns
from jaxgrid.system.problem import Problem

# On an accelerator a batch runs side by side, and takes this share of its memory.
DEVICE_SHARE = 0.25
#: A batch has at most about so many bytes of records, so that the host takes one in while the next
#: is made. But it is not cut to fewer replicas than keep a GPU's multiprocessors busy.
BATCH_RECORD_BYTES = 2**29
FEWEST_REPLICAS = 2**11


def arrangement_for(sampler: Sampler, problem: Problem, keep: Keep) -> type[Arrangement]:
    """The way to arrange an ensemble's calls that suits a sampler, and what is kept of it."""
    if sampler.outputs_at_once(problem) is None:
        return WholeRuns
    needs_fields = keep.fields or keep.observe is not None
    return InOneLaunch if sampler.summarises(problem) and not needs_fields else InStretches


@dataclasses.dataclass
class Job:
    """Fits an ensemble's calls to whichever device it finds itself on."""

    ensemble: Arrangement
    #: The most replicas in one call. It is lowered when a device runs out of memory.
    most: int = MOST_REPLICAS

    def room(self, device: jax.Device) -> int:
        """The most replicas that an accelerator takes side by side."""
        ensemble = self.ensemble
        each = ensemble.field_bytes(ensemble.outputs_on_an_accelerator) + 2 * ensemble.record_bytes
        each += ensemble.sampler.working_bytes(ensemble.problem)
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        fitting = max(int(DEVICE_SHARE * memory / each), 1)
        taken_in_at_once = max(BATCH_RECORD_BYTES // ensemble.record_bytes, FEWEST_REPLICAS)
        return min(fitting, taken_in_at_once, self.most)

    def _shape(self, device: jax.Device, batch: int | None = None) -> CallShape:
        """That of a call on a device, for batches of at most `batch` replicas."""
        if not is_accelerator(device):
            return self.ensemble.shape_on_a_cpu(self.most)
        wanted = min(batch or self.ensemble.wanted, self.ensemble.wanted)
        room = self.room(device)
        calls = math.ceil(wanted / room)
        even = math.ceil(wanted / calls)
        lanes = min(rounded_up(even), room)
        return CallShape(lanes, capacity=lanes)

    def suggested_size(self, workers: int, device: jax.Device | None = None) -> int:
        """The replicas in a batch. Estimated, not timed, so that a seed gives the same sums."""
        ensemble = self.ensemble
        if ensemble.batch_size is not None:
            return ensemble.batch_size
        device = device or own_device()
        if not is_accelerator(device):
            return ensemble.size_on_a_cpu(workers, self._shape(device))
        # The same number of equal batches for each.
        turns = math.ceil(ensemble.replicas / (workers * self.room(device)))
        return math.ceil(ensemble.replicas / (workers * turns))

    def run(
        self,
        first: int,
        count: int,
        varied: Mapping[str, np.ndarray],
        batch: int | None = None,
    ) -> BatchResults:
        """Replicas `first` to `first + count`, in smaller parts if the device cannot hold them.

        They run on JAX's default device. `batch` is the size of a full batch, which a last,
        shorter one is compiled as.
        """
        device = jax.default_device.value or own_device()
        parts: list[BatchResults] = []
        done = 0
        while done < count:
            shape = self._shape(device, batch)
            size = min(shape.capacity, count - done)
            rows = {name: values[done : done + size] for name, values in varied.items()}
            try:
                with jax.default_device(device):
                    replicas = range(first + done, first + done + size)
                    parts.append(self.ensemble.call(replicas, rows, shape))
                done += size
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or shape.capacity == 1:
                    raise
                self.most = min(self.most, shape.capacity // 2)
        if len(parts) == 1:
            return parts[0]

        records = {}
        for name in parts[0].records:
            records[name] = np.concatenate([part.records[name] for part in parts])
        moments = functools.reduce(Moments.absorbing, (part.moments for part in parts))
        return BatchResults(first, records, moments)


def batches_of(
    job: Job, executor: Executor, wanted: Sequence[range], varied: Mapping[str, np.ndarray]
) -> Generator[BatchResults, None, None]:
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
