"""Runs a few long, independent calls on threads or on a Dask cluster."""

import concurrent.futures
import queue
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxgrid.core import checks
from jaxgrid.ensemble.devices import check_client, chosen_devices, own_device


def _on(device: Any, x64: bool, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with jax.enable_x64(x64), jax.default_device(device or own_device()):
        return jax.device_get(function(*arguments))


def _sent(x64: bool, parcel: bytes) -> Any:
    import cloudpickle

    return _on(None, x64, *cloudpickle.loads(parcel))


class Tasks:
    """`devices` and `client` are as in `simulate`. No result depends on where it ran."""

    def __init__(self, devices: Any = None, client: Any = None) -> None:
        if client is not None:
            check_client(client, devices)
        self.client, self.devices = client, chosen_devices(devices)

    def map(self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        """The results in order, as NumPy arrays."""
        x64 = checks.real_type() == np.float64
        idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in self.devices:
            idle.put(device)

        def on_a_device(arguments: tuple[Any, ...]) -> Any:
            device = idle.get()
            try:
                return _on(device, x64, function, arguments)
            finally:
                idle.put(device)

        pool = concurrent.futures.ThreadPoolExecutor(len(self.devices), "jaxgrid")
        if self.client is None:
            futures = [pool.submit(on_a_device, arguments) for arguments in calls]
        else:
            import cloudpickle

            parcels = (cloudpickle.dumps((function, arguments)) for arguments in calls)
            futures = [self.client.submit(_sent, x64, x, pure=False, retries=2) for x in parcels]
        try:
            yield from (future.result() for future in futures)
        finally:
            for future in futures:
                future.cancel()
            pool.shutdown(wait=False)
