"""A model file's [space]."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas
import scipy.sparse

from jaxgrid.core import checks
from jaxgrid.io.geo import read_regions
from jaxgrid.io.models.beside import Beside, path_of
from jaxgrid.io.models.values import Context, checked
from jaxgrid.io.raster import read_raster
from jaxgrid.space.base import Space
from jaxgrid.space.grid import Grid
from jaxgrid.space.labels import Directory
from jaxgrid.space.network import Network
from jaxgrid.space.torus import Torus
from jaxgrid.space.well_mixed import WellMixed

#: Each kind of space with its other keys.
KINDS = {
    "grid": ("boundary", "extent", "mask"),
    "torus": ("extent",),
    "raster": ("cell", "coarsen"),
    "regions": ("name", "layer", "gap", "sites"),
    "sites": ("name", "edges", "two_way", "links", "positions"),
}
ENDS = ("from", "to"), ("source", "target"), ("home", "work"), ("origin", "destination")
COORDINATES = ("x", "y"), ("long", "lat"), ("lon", "lat"), ("longitude", "latitude")


def frame_of(table: Beside) -> pandas.DataFrame:
    """Two columns of sites, and perhaps one of numbers."""
    named = (list(map(table.position, pair)) for pair in ENDS if all(map(table.has, pair)))
    ends = next(named, [0, 1])
    others = [k for k in range(len(table.header)) if k not in ends]
    weighing = others if len(others) < 2 else [k for k in table.numeric_columns() if k in others]
    if len(table.header) < 2 or others and len(weighing) != 1:
        raise ValueError(
            f"{table.path} must have the columns from and to, and one of numbers, not "
            f"{table.header}."
        )
    weights = table.numbers(weighing)[:, 0] if others else 1.0
    return pandas.DataFrame(
        {"source": table.texts(ends[0]), "target": table.texts(ends[1]), "rate": weights}
    )


def _offer(context: Context, table: Beside, order: Any) -> None:
    def column(name: str) -> np.ndarray:
        return table.column(name)[order]

    context.columns |= {name: functools.partial(column, name) for name in table.header}
    context.columns |= {name.lower(): context.columns[name] for name in table.header}


def _network(given: Mapping[str, Any], context: Context) -> Network:
    sites, positions = given["sites"], given.get("positions")
    names, positions = (
        sites if isinstance(sites, list) else None,
        None if positions is None else context.value(positions, "space.positions"),
    )
    if isinstance(sites, str):
        table = context.table(sites, "space.sites")
        names = table.texts(
            table.position(given.get("name", "name")) if "name" in given or table.has("name") else 0
        )
        _offer(context, table, slice(None))
        for axes in (
            axes for axes in COORDINATES if all(map(table.has, axes)) and positions is None
        ):
            positions = np.stack(list(map(table.column, axes)), axis=1)
    if "edges" in given:
        if "links" in given:
            raise ValueError("[space] takes edges or links, not both.")
        edges = frame_of(context.table(given["edges"], "space.edges"))
        return Network.from_edges(
            edges, two_way=bool(given.get("two_way")), names=names, positions=positions
        )
    size = checks.whole("space.sites", sites) if names is None else len(names)
    links = (
        context.value(given["links"], "space.links")
        if "links" in given
        else scipy.sparse.csr_array((size, size))
    )
    return Network(links, names, positions)


def space_of(table: Any, context: Context) -> Space:
    """It also gives the context the columns that come with it."""
    table = checked(
        table, "[space]", (), dict.fromkeys([*KINDS, *(k for keys in KINDS.values() for k in keys)])
    )
    kind = next((kind for kind in KINDS if kind in table), None)
    if kind is None:
        if table:
            raise ValueError(f"[space] needs one of the keys {', '.join(KINDS)}.")
        return WellMixed()
    given = checked(table, f"[space] with {kind}", [kind], KINDS[kind])
    options = {key: value for key, value in given.items() if key not in (kind, "sites")}
    if kind in ("grid", "torus"):
        mask: dict[str, Any] = (
            {"mask": np.asarray(context.value(given["mask"], "space.mask"))}
            if "mask" in given
            else {}
        )
        grid = (Grid if kind == "grid" else Torus)(given[kind], **options | mask)
    elif kind == "raster":
        grid, people = read_raster(
            path_of(context.folder, given[kind], "space.raster"), decimal=context.decimal, **options
        )
        context.columns["population"] = lambda: people
    elif kind == "regions":
        regions = read_regions(path_of(context.folder, given[kind], "space.regions"), **options)
        if "sites" in given:
            sites = context.table(given["sites"], "space.sites")
            own = sites.texts(sites.position("name") if sites.has("name") else 0)
            _offer(context, sites, Directory(regions.names or ()).order(str(sites.path), own))
        return regions
    else:
        return _network(given, context)
    context.columns |= {
        axis: functools.partial(np.asarray, x) for axis, x in zip(grid.dims, grid.coordinates)
    }
    return grid
