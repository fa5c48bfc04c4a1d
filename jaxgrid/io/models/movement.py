"""A model file's hops and its tables of recorded moves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas

from jaxgrid.io.models import column_roles
from jaxgrid.io.models.values import Context, checked
from jaxgrid.model.hops import Hop
from jaxgrid.model.movements import Moves
from jaxgrid.space.network import Network
from jaxgrid.system.movements import OUTSIDE

#: The keywords of `Moves` that name columns. In a file each names itself by default.
COLUMNS = "time", "source", "target", "count"


def hop_of(given: Mapping[str, Any], what: str, context: Context) -> Hop:
    """One of `[transitions]` that has the key `hop`."""
    given = checked(given, what, ("hop", "rate"), ("links", "edges", "two_way", "arrive"))
    links = None
    if "edges" in given:
        checked(given, f"{what}, with edges", ("hop", "rate", "edges"), ("two_way", "arrive"))
        assert context.space is not None
        space = context.space.base
        edges = column_roles.links(context.table(given["edges"], f"{what}.edges"), space.names)
        two_way = given.get("two_way", False)
        links = Network.from_edges(edges, two_way=two_way, names=space.names or range(space.size))
    elif "links" in given:
        checked(given, f"{what}, with links", ("hop", "rate", "links"), ["arrive"])
        links = context.value(given["links"], f"{what}.links")
    return Hop(given["hop"], given["rate"], links, given.get("arrive", 1))


def _rows_in_a_file(given: Mapping[str, Any], what: str, context: Context) -> pandas.DataFrame:
    """The `COLUMNS` of a table beside the model file. Its rows go by their numbers in that file."""
    table = context.table(given["moves"], f"{what}.moves")
    time, source, target, count = (table.position(given.get(name, name)) for name in COLUMNS)
    columns = {
        "time": column_roles.times_in(table, time, context.origin),
        "source": table.cells(source),
        "target": table.cells(target),
        "count": table.numbers([count])[:, 0],
    }
    return pandas.DataFrame(columns, [row.number for row in table.rows[1:]])


def _rows_written_out(given: object, what: str, context: Context) -> pandas.DataFrame:
    """The `COLUMNS` from lists, in which sites go by number and -1 is the outside."""
    assert context.space is not None
    space = context.space.base
    lists = checked(given, what, COLUMNS)
    columns = {name: np.ravel(context.value(lists[name], f"{what}.{name}")) for name in COLUMNS}
    labels = dict(enumerate(space.names or range(space.size))) | {OUTSIDE: ""}
    for end in ("source", "target"):
        columns[end] = np.array([labels.get(site, site) for site in columns[end].tolist()], object)
    return pandas.DataFrame(columns)


def moves_of(given: Mapping[str, Any], what: str, context: Context) -> Moves:
    """One of `[transfers]` that has the key `moves`."""
    is_a_file = isinstance(given["moves"], str)
    given = checked(given, what, ["moves"], ("into", "among", *(COLUMNS if is_a_file else ())))
    if is_a_file:
        rows = _rows_in_a_file(given, what, context)
    else:
        rows = _rows_written_out(given["moves"], f"{what}.moves", context)
    columns = {name: name for name in COLUMNS}
    return Moves(rows, **columns, into=given.get("into"), among=given.get("among"))
