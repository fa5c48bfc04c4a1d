"""A table of places, with each one's population and perhaps its name."""

import os
import pathlib
from typing import NamedTuple

from jaxgrid.core.text import folded
from jaxgrid.io.models import column_roles
from jaxgrid.io.models.side_tables import SideTable

#: What tables call the column of people.
PEOPLE = ("population", "pop", "people", "inhabitants", "residents", "einwohner", "popolazione")


class Places(NamedTuple):
    """Each place's population, and its name where the table has one, by its code."""

    #: By the code or name that a table of counts uses.
    people: dict[str, float]
    names: dict[str, str]


def read_places(path: str | os.PathLike[str], column: str, decimal: str | None = None) -> Places:
    """`column` is the one that identifies the places, if the table has it."""
    table = SideTable.read(pathlib.Path(path).expanduser(), decimal)
    key = table.position(column) if table.has(column) else column_roles.naming_column(table)
    codes = table.texts(key)
    for code in codes:
        if codes.count(code) > 1:
            raise ValueError(f"{path} has the place {code!r} twice.")

    called = [table.position(word) for word in PEOPLE if table.has(word)]
    sizes = called or [k for k in table.numeric_columns() if k != key]
    if len(sizes) != 1:
        raise ValueError(f"{path} needs one column called population; it has {table.header}.")
    named = [k for k, cell in enumerate(table.header) if "name" in folded(cell) and k != key]
    names = [
        str(cell) or code for cell, code in zip(table.cells(named[0] if named else key), codes)
    ]
    return Places(dict(zip(codes, table.numbers(sizes)[:, 0].tolist())), dict(zip(codes, names)))
