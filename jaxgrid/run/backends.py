"""Choosing a backend for the devices that a call names, and for a store that is under way."""

import dataclasses
import functools
import os
import pathlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxgrid.engines.kernels.support import AskDevices, falls_back_on_xla, running_on
from jaxgrid.engines.methods import Method
from jaxgrid.run.devices import Client, Devices, check_client, chosen_devices, own_device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _asked_of_its_device(question: Callable[[jax.Device], Result]) -> Result:
    """On a cluster's worker."""
    return question(own_device())


def _asking(devices: Devices, client: Client | None) -> AskDevices:
    """The way to put a question to each of some devices, or to each of a cluster's."""

    @functools.cache
    def ask(question: Callable[[jax.Device], Result]) -> list[Result]:
        if client is None:
            return [question(device) for device in dict.fromkeys(chosen_devices(devices))]
        check_client(client, devices)
        return list(client.run(functools.partial(_asked_of_its_device, question)).values())

    return ask


def on_its_devices(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorates a public function that may take the keywords `devices` and `client`.

    Its samplers get the backend that suits those devices, whichever one is JAX's default. If a
    kernel then cannot be compiled or loaded, it falls back on XLA.
    """
    guarded = falls_back_on_xla(function)

    @functools.wraps(function)
    def placed(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given: dict[str, Any] = keywords
        with running_on(_asking(given.get("devices"), given.get("client"))):
            return guarded(*arguments, **keywords)

    return placed


def _began_on_xla(store: str | os.PathLike[str]) -> bool:
    """Whether a store is there, and XLA made its replicas."""
    from jaxgrid.run.store import files  # Zarr takes a second to load

    path = pathlib.Path(store).expanduser()
    root = files.read_json(path / files.ROOT) if path.is_dir() else None
    attributes = root.get("attributes") if isinstance(root, dict) else None
    method = attributes.get("method") if isinstance(attributes, dict) else None
    return isinstance(method, dict) and method.get("backend", "xla") == "xla"


def settled(method: Method, store: str | os.PathLike[str] | None) -> Method:
    """The method that a run uses: in a store that XLA began, `backend="auto"` means XLA."""
    is_open = getattr(method, "backend", None) == "auto"
    if is_open and store is not None and _began_on_xla(store):
        return dataclasses.replace(method, backend="xla")  # type: ignore[type-var]
    return method
