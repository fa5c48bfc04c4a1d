"""Where `backend="auto"` must mean XLA: in a store that XLA began, and where kernels fail."""

import dataclasses
import os
import pathlib

from jaxgrid.ensemble.devices import Client, Devices, check_client, chosen_devices, own_device
from jaxgrid.samplers.kernels.support import kernels_work
from jaxgrid.samplers.methods import Method


def _works_on_this_worker() -> bool:
    """Asked of each of a cluster's workers: whether kernels work on its device."""
    return kernels_work([own_device()], insists=False)


def _began_on_xla(store: str | os.PathLike[str]) -> bool:
    """Whether a store is there, and XLA made its replicas."""
    from jaxgrid.ensemble.store import files  # Zarr takes a second to load

    path = pathlib.Path(store).expanduser()
    root = files.read_json(path / files.ROOT) if path.is_dir() else None
    attributes = root.get("attributes") if isinstance(root, dict) else None
    method = attributes.get("method") if isinstance(attributes, dict) else None
    return isinstance(method, dict) and method.get("backend", "xla") == "xla"


def settled(
    method: Method, devices: Devices, client: Client | None, store: str | os.PathLike[str] | None
) -> Method:
    """The method that a run uses. The other arguments are those of `simulate`."""
    if getattr(method, "backend", None) != "auto":
        return method
    if store is not None and _began_on_xla(store):
        has_kernels = False
    elif client is None:
        has_kernels = kernels_work(list(dict.fromkeys(chosen_devices(devices))), insists=False)
    else:
        check_client(client, devices)
        has_kernels = all(client.run(_works_on_this_worker).values())
    return method if has_kernels else dataclasses.replace(method, backend="xla")  # type: ignore[type-var]
