"""Runs a job's batches on threads or on a Dask cluster, and hands them back in order."""

import collections
import concurrent.futures
import contextlib
import queue
import uuid
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from jaxgrid.core.compiler import is_accelerator
from jaxgrid.ensemble.devices import own_device
from jaxgrid.ensemble.job import Batch, Job

Varied = Mapping[str, np.ndarray]


class Workers(Protocol):
    @property
    def count(self) -> int: ...

    def batch_size(self) -> int: ...

    def submit(self, first: int, count: int, varied: Varied) -> Any:
        """Start a batch. Gives a future."""

    def close(self) -> None: ...


class Threads:
    """One thread for each device. XLA runs without the interpreter's lock."""

    def __init__(self, job: Job, devices: list[Any]) -> None:
        self.job, self.devices, self.count = job, devices, len(devices)
        self.size: int | None = None
        self.idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in devices:
            self.idle.put(device)
        self.pool = concurrent.futures.ThreadPoolExecutor(self.count, "jaxgrid")

    def batch_size(self) -> int:
        # The roomiest sets it, and one with less memory takes its batches in parts.
        self.size = max(self.job.suggested_size(self.count, device) for device in set(self.devices))
        return self.size

    def _run(self, first: int, count: int, varied: Varied) -> Batch:
        device = self.idle.get()
        try:
            return self.job.run(first, count, varied, device, self.size)
        finally:
            self.idle.put(device)

    def submit(self, first: int, count: int, varied: Varied) -> Any:
        return self.pool.submit(self._run, first, count, varied)

    def close(self) -> None:
        self.pool.shutdown(wait=False, cancel_futures=True)


def _size_for(job: Job, threads: int, workers: int) -> int:
    """A worker's threads share its one accelerator."""
    return job.suggested_size(max(workers, 1) if is_accelerator(own_device()) else threads)


class Cluster:
    """Dask schedules the batches, and runs a lost one again."""

    def __init__(self, job: Job, client: Any) -> None:
        import cloudpickle

        self.client, self.name = client, f"jaxgrid-{uuid.uuid4().hex}"
        # A task and not scattered data, so that it can be made again when its worker dies.
        self.job = client.submit(cloudpickle.loads, cloudpickle.dumps(job), key=self.name)

    @property
    def count(self) -> int:
        """Asked afresh, since a cluster's workers come and go."""
        return max(sum(self.client.nthreads().values()), 1)

    def batch_size(self) -> int:
        self.size = self.client.submit(
            _size_for, self.job, self.count, len(self.client.nthreads()), pure=False
        ).result()
        return self.size

    def submit(self, first: int, count: int, varied: Varied) -> Any:
        key = f"{self.name}-{first}"
        return self.client.submit(
            Job.run,
            self.job,
            first,
            count,
            varied,
            None,
            self.size,
            key=key,
            retries=2,
            priority=-first,
        )

    def close(self) -> None:
        self.job.release()


def in_order(
    make: Callable[[], Workers], wanted: Sequence[range], varied: Varied
) -> Generator[Batch, None, None]:
    """The batches of the wanted replicas, with two for each worker under way at a time."""
    if not any(wanted):
        return
    pending: collections.deque[Any] = collections.deque()
    with contextlib.closing(make()) as workers:
        try:
            size = workers.batch_size()
            for begin, end in (
                (k, min(k + size, span.stop)) for span in wanted for k in span[::size]
            ):
                rows = {name: values[begin:end] for name, values in varied.items()}
                pending.append(workers.submit(begin, end - begin, rows))
                if len(pending) > 2 * workers.count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()
