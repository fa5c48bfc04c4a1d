"""What this layer knows of a description: nested tables of plain values, arrays and Python code."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxgrid.core.arrays import Description
from jaxgrid.system.parameters.base import described

#: A longer list is summarised by its hash.
LONGEST_LIST = 16


class NeedsCode(ValueError):
    """A description holds something that only Python can say."""


@dataclasses.dataclass(frozen=True)
class PythonCode:
    """The place of the user's own Python in a description."""

    #: What a message calls it.
    what: str
    #: Gives JSON values that tell it from other code, such as a hash of what it computes.
    fingerprint: Callable[[], Any]
    #: How to say the same without code, if there is a way.
    remedy: str = ""

    def refusal(self) -> NeedsCode:
        """The error for an attempt to write it to a file."""
        return NeedsCode(
            f"A file cannot hold {self.what}, which is Python code. {self.remedy}".strip()
        )


def in_use(**entries: Any) -> Description:
    """Only the entries that are neither None nor an empty list of names or table."""
    used = {}
    for key, entry in entries.items():
        is_empty = isinstance(entry, tuple | dict) and not entry
        if entry is not None and not is_empty:
            used[key] = entry
    return used


def code_in(description: Any) -> Iterator[PythonCode]:
    """Each piece of the user's Python in a description, or in a part of one."""
    if isinstance(description, PythonCode):
        yield description
    elif isinstance(description, Mapping):
        yield from code_in(list(description.values()))
    elif isinstance(description, list | tuple):
        for part in description:
            yield from code_in(part)


def without_code(description: Any) -> Any:
    """The description itself, which raises `NeedsCode` unless a file can hold it."""
    for code in code_in(description):
        raise code.refusal()
    return description


def summarised(description: Any) -> Any:
    """A description as JSON values. Large arrays, long lists and code are given by a hash."""
    if isinstance(description, PythonCode):
        return {"python": description.fingerprint()}
    if isinstance(description, Mapping):
        return {key: summarised(part) for key, part in description.items()}
    if isinstance(description, list | tuple):
        parts = [summarised(part) for part in description]
        if len(parts) <= LONGEST_LIST:
            return parts
        digest = hashlib.sha256(json.dumps(parts).encode())
        return {"length": len(parts), "sha256": digest.hexdigest()}
    if isinstance(description, np.ndarray | np.generic | jax.Array):
        return described(np.asarray(description))
    return description
