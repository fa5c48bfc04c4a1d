"""The arrays on the host into which a CPU's kernel writes totals and moments as it goes.

Such a run is one launch, and no replica's fields ever leave the kernel; see `headers/summary.h`.
"""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Int32

from jaxgrid.formula.tree import terms_of
from jaxgrid.system.system import System

#: The bytes in a line of a processor's cache, and the counts that fit in one.
LINE_BYTES = 64
COUNTS_A_LINE = 16
#: No team has more replicas than this.
WIDEST_TEAM = 64


def can_be_summarised(system: System) -> bool:
    """Whether each key of the results is a plain sum of whole numbers."""
    return not system.continuous and all(map(terms_of, system.outputs.values()))


def rows_of_keys(system: System, places: Mapping[str, int]) -> tuple[tuple[int, ...], ...]:
    """For each key of the results, the `places` of the kernel's rows that add up to it."""
    rows = []
    for key in system.keys:
        terms = [key]
        if key in system.outputs:
            terms = [term.name for term in terms_of(system.outputs[key])]
        rows.append(tuple(places[part] for term in terms for part in system.parts_of(term)))
    return tuple(rows)


def _aligned(*shape: int) -> Int32[np.ndarray, "..."]:
    """An empty array of counts that begins on a line of the cache."""
    size = math.prod(shape)
    room = np.empty(size + COUNTS_A_LINE, np.int32)
    skipped = -room.ctypes.data % LINE_BYTES // room.itemsize
    return room[skipped : skipped + size].reshape(shape)


class Summary:
    """Room for one launch's results. It must be kept until that launch has ended.

    Parameters
    ----------
    system
        What is run.
    times, replicas
        How many of each the launch is to take.

    Attributes
    ----------
    mean, squares
        Over the replicas, of shape (keys, times, cells).
    """

    def __init__(self, system: System, times: int, replicas: int) -> None:
        keys = len(system.keys)
        cells = system.cells
        # An odd number of lines, or else all times would compete for a few places in the cache.
        apart = WIDEST_TEAM * math.ceil(replicas / WIDEST_TEAM) + COUNTS_A_LINE
        self._replicas = replicas
        self._totals = _aligned(keys, times, apart)
        self._by_group = _aligned(keys, times, cells.groups if cells.strata else 0, apart)
        # A kernel that follows an outbreak writes only where these are not zero.
        self.mean = np.zeros((keys, times, cells.size))
        self.squares = np.zeros((keys, times, cells.size))

        arrays = self._totals, self._by_group, self.mean, self.squares
        addresses = [array.ctypes.data for array in arrays]
        self._struct = np.array([*addresses, times, replicas, apart, 0], np.int64)

    @property
    def address(self) -> Int32[np.ndarray, " 2"]:
        """Where the kernel finds it, as two words."""
        return np.array([self._struct.ctypes.data], np.int64).view(np.int32)

    @property
    def has_overflowed(self) -> bool:
        """Whether some sum was too large for 32 bits, so that nothing here can be used."""
        return bool(self._struct[-1] < 0)

    @property
    def totals(self) -> Int32[np.ndarray, "keys replicas times"]:
        """The sums over all cells."""
        return np.moveaxis(self._totals[..., : self._replicas], -1, 1)

    @property
    def by_group(self) -> Int32[np.ndarray, "keys replicas times groups"]:
        """The sums over the sites, for a system that has groups."""
        return np.moveaxis(self._by_group[..., : self._replicas], -1, 1)
