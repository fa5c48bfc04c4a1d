"""The one way to run work side by side: on threads, on GPUs, or on a Dask cluster.

Batches of replicas, a filter's repeats, a posterior's chains and the runs of splitting all go
through an `Executor`. A call runs with its worker's device as JAX's default, and at the caller's
precision. No result depends on where it ran.
"""

import abc
import collections
import concurrent.futures
import contextlib
import queue
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from jaxgrid.core import checks, interrupts
from jaxgrid.run.devices import Client, Devices, check_client, chosen_devices, own_device

Result = TypeVar("Result")
Result_co = TypeVar("Result_co", covariant=True)
Value = TypeVar("Value")
#: A function's positional arguments.
Call = Sequence[object]


class Pending(Protocol[Result_co]):
    """A future, of a thread pool or of Dask."""

    def result(self) -> Result_co:
        """Wait for the call, and give what it gave."""

    def cancel(self) -> object:
        """Withdraw the call, if it has not begun."""


#: Starts a call, given its place in the order, its function and its arguments.
Submit = Callable[[int, Callable[..., Result], Call], Pending[Result]]


class Executor(abc.ABC):
    """Workers, each with a device. It holds no thread or task between one `map` and the next."""

    @staticmethod
    def of(devices: Devices = None, client: Client | None = None) -> "Executor":
        """From `devices` and `client` as `simulate` takes them."""
        if client is None:
            return Threads(chosen_devices(devices))
        check_client(client, devices)
        return Cluster(client)

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """How many calls can run at once."""

    @property
    @abc.abstractmethod
    def local_width(self) -> int:
        """How many of those share this process's memory; one on a cluster."""

    @abc.abstractmethod
    def ask(
        self, question: Callable[[Value, int, jax.Device], Result], value: Value
    ) -> list[Result]:
        """`question(value, workers, device)` for each kind of device, where that device is.

        `workers` is the number of devices or cores that share the work.
        """

    @abc.abstractmethod
    def shared(self, value: Value) -> contextlib.AbstractContextManager[Value]:
        """A stand-in for an argument of many calls, so that a cluster is sent it only once."""

    @abc.abstractmethod
    def _opened(self) -> contextlib.AbstractContextManager[Submit[Any]]:
        """Start the workers for one `map`, and give the way to hand them a call."""

    def map(
        self, function: Callable[..., Result], calls: Iterable[Call]
    ) -> Generator[Result, None, None]:
        """The results in order, with NumPy's arrays. Two calls a worker are under way at a time."""
        pending: collections.deque[Pending[Result]] = collections.deque()

        def oldest() -> Result:
            result = pending[0].result()
            pending.popleft()
            return result

        with self._opened() as submit:
            try:
                for rank, arguments in enumerate(calls):
                    pending.append(submit(rank, function, arguments))
                    if len(pending) > 2 * self.width:
                        yield oldest()
                while pending:
                    yield oldest()
            finally:
                for future in pending:
                    future.cancel()


def _is_x64() -> bool:
    return checks.real_type() == np.float64


def _on(device: jax.Device, x64: bool, function: Callable[..., Result], arguments: Call) -> Result:
    """Call a function on a device and at a precision. Its arrays come back to the host."""
    with jax.enable_x64(x64), jax.default_device(device):
        result = function(*arguments)
        is_on_a_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
        return jax.device_get(result) if is_on_a_device else result


class Threads(Executor):
    """One thread for each entry of `devices`. Compiled code runs without the interpreter's lock.

    Where a `map` is given up, as after Ctrl-C, its kernels are ended.
    """

    def __init__(self, devices: list[jax.Device]) -> None:
        self.devices = devices

    @property
    def width(self) -> int:
        return len(self.devices)

    @property
    def local_width(self) -> int:
        return self.width

    def ask(
        self, question: Callable[[Value, int, jax.Device], Result], value: Value
    ) -> list[Result]:
        return [question(value, self.width, device) for device in set(self.devices)]

    def shared(self, value: Value) -> contextlib.AbstractContextManager[Value]:
        return contextlib.nullcontext(value)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Submit[Any]]:
        x64 = _is_x64()
        idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
        for device in self.devices:
            idle.put(device)

        def on_an_idle_device(function: Callable[..., Result], arguments: Call) -> Result:
            device = idle.get()
            try:
                return _on(device, x64, interrupts.call_with, [ticket, function, *arguments])
            finally:
                idle.put(device)

        def submit(_: int, function: Callable[..., Result], arguments: Call) -> Pending[Result]:
            return pool.submit(on_an_idle_device, function, arguments)

        pool = concurrent.futures.ThreadPoolExecutor(self.width, "jaxgrid")
        try:
            with interrupts.new_ticket() as ticket:
                yield submit
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _packed(value: object) -> bytes:
    """For a cluster's worker. Dask would otherwise look inside it for tasks of its own."""
    import cloudpickle

    return cloudpickle.dumps(value)


def _unpacked(parcel: bytes) -> Any:
    """The inverse of `_packed`."""
    import cloudpickle

    return cloudpickle.loads(parcel)


def _on_a_worker(x64: bool, parcel: bytes, *shared: object) -> object:
    """Run one call on a cluster's worker. The `shared` arguments come before the parcel's."""
    function, own = _unpacked(parcel)
    return _on(own_device(), x64, function, [*shared, *own])


def _asked_of_a_worker(
    question: Callable[..., Result], value: object, threads: int, workers: int
) -> Result:
    """A worker's threads share its one accelerator."""
    device = own_device()
    return question(value, threads if device.platform == "cpu" else max(workers, 1), device)


class Cluster(Executor):
    """Dask schedules the calls, and runs a lost one again. Shared arguments must come first."""

    def __init__(self, client: Client) -> None:
        self.client = client

    @property
    def width(self) -> int:
        """Asked afresh, since a cluster's workers come and go."""
        return max(sum(self.client.nthreads().values()), 1)

    @property
    def local_width(self) -> int:
        return 1

    def ask(
        self, question: Callable[[Value, int, jax.Device], Result], value: Value
    ) -> list[Result]:
        workers = len(self.client.nthreads())
        arguments = question, value, self.width, workers
        return [self.client.submit(_asked_of_a_worker, *arguments, pure=False).result()]

    @contextlib.contextmanager
    def shared(self, value: Value) -> Iterator[Value]:
        # A task and not scattered data, so that it can be made again when its worker dies.
        future = self.client.submit(_unpacked, _packed(value), key=f"jaxgrid-{uuid.uuid4().hex}")
        try:
            yield future
        finally:
            future.release()

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Submit[Any]]:
        import distributed

        x64 = _is_x64()
        name = f"jaxgrid-{uuid.uuid4().hex}"

        def submit(rank: int, function: Callable[..., Result], arguments: Call) -> Pending[Result]:
            shared = [x for x in arguments if isinstance(x, distributed.Future)]
            parcel = _packed((function, arguments[len(shared) :]))
            options = {"key": f"{name}-{rank}", "retries": 2, "priority": -rank}
            return self.client.submit(_on_a_worker, x64, parcel, *shared, **options)

        yield submit
