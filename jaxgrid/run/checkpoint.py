"""The progress of a long call, in a file from which the same call goes on."""

import hashlib
import os
import pathlib
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxgrid.core import archive, checks
from jaxgrid.engines.driver import STREAM_VERSION

# A long fit writes its progress at most this often, in seconds.
CHECKPOINT_SECONDS = 2.0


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
            contents = archive.FIT.read(path)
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
            contents = {"kind": "Progress", "call": self.digest, "progress": progress}
            archive.FIT.write(self.path, contents)
            self.due = time.monotonic() + CHECKPOINT_SECONDS
