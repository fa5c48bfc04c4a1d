"""What compiled code is specialised to, and so compares by content."""

import abc
import functools
import hashlib
from typing import Any

import numpy as np


class Static(abc.ABC):
    """An object that compiled code is specialised to. Equal contents share one compilation."""

    @abc.abstractmethod
    def contents(self) -> tuple[Any, ...]:
        """The plain values and NumPy arrays that define the object."""

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the contents, the same in every process."""
        digest = hashlib.sha256(type(self).__name__.encode())
        for part in self.contents():
            if isinstance(part, np.ndarray):
                digest.update(repr(part.shape).encode())
                digest.update(np.ascontiguousarray(part, dtype="<f8").ravel().data)
            else:
                digest.update(repr(part).encode())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)
