"""The arrays that a kernel reads.

What is traced, such as a parameter, is a *value*: it may differ between calls and between replicas.
What is known beforehand, such as a grid's links, lies in the *tables*. Neither enters the source.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula.cpp import Read
from jaxgrid.space.base import Space

#: The C++ of the present cell's index in an array by cell, and in one by site.
AT_THE_CELL = "cell_index(cell)"
AT_THE_SITE = "site_index(cell / GROUPS)"


class KernelArray(NamedTuple):
    """An array in the kernel."""

    #: Gives the C++ of an entry, from that of its index.
    code: Callable[[str], str]
    size: int

    def at(self, index: str) -> Read:
        """One entry. An array of one number has that at every index."""
        if self.size == 1:
            return Read(lambda _: self.code("0"))
        return Read(self.code, index, varies=True)


class Arrays(NamedTuple):
    """What a launch is given. Each is flat."""

    values: list[Array]
    tables: Array | np.ndarray


class Inputs:
    """Gathers the arrays as the code that reads them is written."""

    def __init__(self, cells: Space) -> None:
        self.cells = cells
        self._values: list[Values] = []
        self._tables: list[Values] = []
        self._table_words = 0

    def table(self, numbers: EitherArray) -> int:
        """Add some whole numbers, or the bits of some floats, to the tables. Gives their place."""
        xp = checks.namespace(numbers)
        words = xp.ravel(xp.asarray(numbers))
        if words.dtype.kind == "f":
            words = words.astype(np.float32).view(np.int32)
        place = self._table_words
        self._tables.append(words.astype(np.int32))
        self._table_words += words.size
        return place

    def entries(self, array: Numbers) -> KernelArray:
        """An array of floats, which is passed to the kernel only if some code reads it."""

        @functools.cache
        def reader() -> str:
            """The C++ that reads it, with `{}` for the index."""
            if isinstance(array, np.ndarray) and array.ndim:
                return f"constant({self.table(array.astype(float))} + {{}})"
            self._values.append(array)
            return f"value_{len(self._values) - 1}({{}})"

        return KernelArray(lambda index: reader().format(index), np.size(array))

    def in_cells(self, entries: KernelArray) -> Read:
        """The present cell's entry of an array with one number, or one for each site or cell."""
        return entries.at(AT_THE_CELL if entries.size == self.cells.size else AT_THE_SITE)

    def read(self, array: Numbers) -> Read:
        """The present cell's entry of a new array."""
        return self.in_cells(self.entries(array))

    def arrays(self) -> Arrays:
        """All that has been asked for, as the launch takes it."""
        values = [jnp.ravel(jnp.asarray(value, jnp.float32)) for value in self._values]
        tables = [*self._tables, np.zeros(1, np.int32)]
        return Arrays(values, checks.namespace(tables).concatenate(tables))
