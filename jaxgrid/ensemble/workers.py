"""Runs a job's batches on threads or on a Dask cluster, and hands them back in order."""

import collections
import concurrent.futures
import contextlib
import queue
import uuid
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from jaxgrid.core import checks, resources
from jaxgrid.ensemble.job import Batch, Job

Varied = Mapping[str, np.ndarray]


class Workers(Protocol):
    @property
    def count(self) -> int: ...

    def batch_size(self) -> int: ...

    def submit(self, first: int, count: int, varied: Varied) -> Any:
        """Start a batch. Gives a future."""

    def close(self) -> None: ...


def chosen_devices(devices: Any) -> list[Any]:
    """One entry for each worker: every accelerator, or the one CPU device once for each core."""
    local = jax.local_devices()
    if devices is None:
        return (
            local * resources.cores()
            if len(local) == 1 and local[0].platform == "cpu"
            else list(local)
        )
    if isinstance(devices, jax.Device):
        return [devices]
    if isinstance(devices, Sequence):
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise TypeError(
                f"devices must be a number or from jax.devices(), not {checks.brief(devices)}."
            )
        return list(devices)
    available = chosen_devices(None)
    if checks.whole("devices", devices) > len(available):
        raise ValueError(f"devices is {devices}, but only {len(available)} are available.")
    return available[:devices]


class Threads:
    """One thread for each device. XLA runs without the interpreter's lock."""

    def __init__(self, job: Job, devices: list[Any]) -> None:
        self.job, self.devices, self.count = job, devices, len(devices)
        self.idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in devices:
            self.idle.put(device)
        self.pool = concurrent.futures.ThreadPoolExecutor(self.count, "jaxgrid")

    def batch_size(self) -> int:
        return self.job.suggested_size(self.count, self.devices[0])

    def _run(self, first: int, count: int, varied: Varied) -> Batch:
        device = self.idle.get()
        try:
            return self.job.run(first, count, varied, device)
        finally:
            self.idle.put(device)

    def submit(self, first: int, count: int, varied: Varied) -> Any:
        return self.pool.submit(self._run, first, count, varied)

    def close(self) -> None:
        self.pool.shutdown(wait=False, cancel_futures=True)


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
        return self.client.submit(Job.suggested_size, self.job, self.count, pure=False).result()

    def submit(self, first: int, count: int, varied: Varied) -> Any:
        key = f"{self.name}-{first}"
        return self.client.submit(
            Job.run, self.job, first, count, varied, key=key, retries=2, priority=-first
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
