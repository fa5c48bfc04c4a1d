"""The arrays that a kernel reads, and the terms that stand for them.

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
from jaxgrid.formula import terms
from jaxgrid.formula.terms import Term
from jaxgrid.space.base import Space


class KernelArray:
    """An array in the kernel. `code` gives the C++ of an entry, from that of its index."""

    def __init__(self, code: Callable[[str], str], size: int) -> None:
        self.code = code
        self.size = size

    def at(self, index: str) -> Term:
        """One entry. An array of one number has that at every index."""
        if self.size == 1:
            return terms.read(lambda: self.code("0"))
        return terms.read(lambda: self.code(index), varies=True)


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
        """Where some whole numbers, or the bits of some floats, begin in the tables."""
        xp = checks.namespace(numbers)
        flat = xp.ravel(xp.asarray(numbers))
        words = flat.astype(np.float32).view(np.int32) if flat.dtype.kind == "f" else flat
        self._tables.append(words.astype(np.int32))
        self._table_words += flat.size
        return self._table_words - flat.size

    def entries(self, array: Numbers) -> KernelArray:
        """An array of floats, which is passed to the kernel only if some code reads it."""

        @functools.cache
        def function() -> str:
            if isinstance(array, np.ndarray) and array.ndim:
                return f"constant({self.table(array.astype(float))} + "
            self._values.append(array)
            return f"value_{len(self._values) - 1}("

        return KernelArray(lambda index: f"{function()}{index})", np.size(array))

    def in_cells(self, entries: KernelArray) -> Term:
        """For an array with one number, one for each site or one for each cell."""
        is_by_cell = entries.size == self.cells.size
        return entries.at("cell_index(cell)" if is_by_cell else "site_index(cell / GROUPS)")

    def term(self, array: Numbers) -> Term:
        """The term that reads an array at the present cell."""
        return self.in_cells(self.entries(array))

    def arrays(self) -> Arrays:
        """All that has been asked for, as the launch takes it."""
        values = [jnp.ravel(jnp.asarray(value, jnp.float32)) for value in self._values]
        tables = [*self._tables, np.zeros(1, np.int32)]
        return Arrays(values, checks.namespace(tables).concatenate(tables))
