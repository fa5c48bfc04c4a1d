"""One file of plain values and arrays: a zip of JSON and .npy, with no pickle."""

import hashlib
import json
import os
import pathlib
import time
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxgrid.core import checks
from jaxgrid.core.retries import patiently
from jaxgrid.samplers.driver import STREAM_VERSION

FORMAT = "jaxgrid-fit"
FORMAT_VERSION = 1
INDEX = "contents.json"
#: The most bytes that a file may unpack to.
MOST_BYTES = 2**33
# A long fit writes its progress at most this often, in seconds.
CHECKPOINT_SECONDS = 2.0


def write(path: str | os.PathLike[str], contents: dict[str, Any]) -> None:
    """All at once or not at all."""
    path = pathlib.Path(path).expanduser()
    arrays = list[np.ndarray]()
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file.")

    def stored(value: object) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(np.asarray(value))
        return {"=array": len(arrays) - 1}

    index = json.dumps(
        {"format": FORMAT, "format_version": FORMAT_VERSION} | contents, default=stored
    )
    try:
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(INDEX, index)
            for k, array in enumerate(arrays):
                with archive.open(f"{k}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, array, allow_pickle=False)
        patiently(lambda: os.replace(draft, path))
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What `write` was given. A damaged file, or one of a later format, raises `ValueError`."""
    path = pathlib.Path(path).expanduser()
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise ValueError(f"it unpacks to over {MOST_BYTES:,} bytes")

            def restored(value: dict[str, Any]) -> Any:
                if set(value) != {"=array"}:
                    return value
                with archive.open(f"{value['=array']}.npy") as file:
                    return np.lib.format.read_array(file, allow_pickle=False)

            contents = json.loads(archive.read(INDEX), object_hook=restored)
            kind = contents["format"]
            version = contents["format_version"]
    except (
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        ValueError,
        TypeError,
        EOFError,
    ) as error:
        raise ValueError(
            f"{path} is not a store or a fit of jaxgrid's, or is damaged: {error}."
        ) from None
    if kind != FORMAT or version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {kind} {version}; upgrade jaxgrid to read it.")
    return contents


class Checkpoint:
    """A long call's progress, for the same call to take up again.

    Parameters
    ----------
    path
        The user's `store`. With None it keeps nothing.
    call
        Gives all that decides the result: plain values, and a pytree of arrays.
    what
        The kind of call, for a message.

    Attributes
    ----------
    found
        The progress that an earlier call kept, or None.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        call: Callable[[], tuple[object, PyTree]],
        what: str = "fit",
    ) -> None:
        self.path = path
        self.due = 0.0
        self.found = None
        if path is None:
            return
        checks.instance("store", path, str | os.PathLike, "the path of a file")
        plain, arrays = call()
        digest = hashlib.sha256(repr((plain, STREAM_VERSION)).encode())
        for leaf in jax.tree.leaves(arrays):
            digest.update(np.asarray(leaf).tobytes())
        self.digest = digest.hexdigest()
        if pathlib.Path(path).expanduser().exists():
            contents = read(path)
            if contents.get("call") != self.digest:
                raise ValueError(
                    f"{path} holds a different {what}. Repeat the original call, or name another "
                    "store."
                )
            self.found = contents["progress"]
        elif not pathlib.Path(path).expanduser().parent.is_dir():
            raise ValueError(f"store: the folder of {path} does not exist.")

    def keep(self, progress: dict[str, Any], is_last: bool = False) -> None:
        """Write the progress, unless that was done a moment ago and more is to come."""
        if self.path is not None and (is_last or time.monotonic() > self.due):
            write(self.path, {"kind": "Progress", "call": self.digest, "progress": progress})
            self.due = time.monotonic() + CHECKPOINT_SECONDS
