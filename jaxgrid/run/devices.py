"""Which devices do the work."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from jaxgrid.core import checks, resources

#: JAX devices, or how many to use; None is all accelerators, or all cores.
Devices: TypeAlias = Sequence[jax.Device] | jax.Device | int | None
#: From so many bytes on, an array leaves a GPU through pinned memory.
PINNED_FROM = 2**20


class Client(Protocol):
    """What is used of a Dask `distributed.Client`, which need not be installed."""

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Start a call on some worker, and give its future."""

    def run(self, function: Callable[[], Any]) -> Mapping[str, Any]:
        """Call a function on every worker."""

    def nthreads(self) -> Mapping[str, int]:
        """Each worker's threads, by its address."""


def chosen_devices(devices: Devices) -> list[jax.Device]:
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


def check_client(client: Client, devices: Devices) -> None:
    """Refuse what is no Dask client, and a client together with `devices`."""
    distributed: Any = sys.modules.get("distributed")
    checks.instance("client", client, distributed.Client if distributed else (), "a Dask Client")
    if devices is not None:
        raise ValueError("Pass devices or client, not both: each Dask worker uses its own device.")


def own_device() -> jax.Device:
    """On a Dask worker that sees several devices, one that its host's other workers leave alone.

    Workers are ranked by address when first asked, and keep their device.
    """
    local = jax.local_devices()
    distributed = sys.modules.get("distributed")
    if len(local) == 1 or distributed is None:
        return local[0]
    try:
        worker = distributed.get_worker()
    except ValueError:
        return local[0]
    if not hasattr(worker, "jaxgrid_rank"):
        host = distributed.comm.get_address_host
        addresses = sorted({*distributed.get_client().nthreads(), worker.address})
        neighbours = [address for address in addresses if host(address) == host(worker.address)]
        worker.jaxgrid_rank = neighbours.index(worker.address)
    return local[worker.jaxgrid_rank % len(local)]


def _on_its_way(array: jax.Array) -> jax.Array:
    """Start the copy of a GPU's large array to pinned memory, which NumPy can read in place."""
    device: jax.Device = array.device
    if array.nbytes < PINNED_FROM or device.platform != "gpu":
        return array
    return jax.device_put(array, array.sharding.with_memory_kind("pinned_host"))


def on_the_host(arrays: PyTree) -> PyTree:
    """One device's arrays as NumPy's, for a reader who copies what it keeps."""
    return jax.tree.map(np.asarray, jax.tree.map(_on_its_way, arrays))
