"""A model file's [space]."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxgrid.core import checks
from jaxgrid.core.text import as_code, folded
from jaxgrid.io.geo import read_regions
from jaxgrid.io.models import column_roles
from jaxgrid.io.models.side_tables import SideTable, path_of
from jaxgrid.io.models.values import Context, checked
from jaxgrid.io.raster import read_raster
from jaxgrid.space.base import Space
from jaxgrid.space.grid import Grid
from jaxgrid.space.labels import Directory
from jaxgrid.space.network import Network
from jaxgrid.space.points import Points
from jaxgrid.space.torus import Torus
from jaxgrid.space.well_mixed import WellMixed

#: Each kind of space with its other keys.
KINDS = {
    "grid": ("boundary", "extent", "mask"),
    "torus": ("extent",),
    "raster": ("cell", "coarsen"),
    "regions": ("name", "layer", "gap", "sites", "edges", "two_way", "links"),
    "sites": ("name", "edges", "two_way", "links", "positions", "lonlat", "points"),
}


def _offer(context: Context, table: SideTable, order: Any) -> None:
    """Let formulas read each column of a table of sites, in the space's `order`."""

    def column(name: str) -> np.ndarray:
        return table.column(name)[order]

    context.columns |= {name: functools.partial(column, name) for name in table.header}
    context.columns |= {name.lower(): context.columns[name] for name in table.header}


def _linked(
    given: Mapping[str, Any], context: Context, names: Any, positions: Any, shapes: Any = None
) -> Network:
    """The sites with the edges or links that the table gives, if any."""
    if "edges" in given and "links" in given:
        raise ValueError("[space] takes edges or links, not both.")
    if "two_way" in given and "edges" not in given:
        raise ValueError("[space] takes two_way only with edges.")
    checks.instance("space.two_way", given.get("two_way", False), bool, "true or false")
    if "edges" in given:
        edges = column_roles.links(context.table(given["edges"], "space.edges"), names)
        if names is None and all(map(as_code, [*edges.source, *edges.target])):
            names = range(checks.whole("space.sites", given["sites"]))
        found = Network.from_edges(edges, two_way=given.get("two_way", False), names=names)
        links = found.rates
        names = found.names
    elif "links" in given:
        links = context.value(given["links"], "space.links")
    else:
        size = checks.whole("space.sites", given["sites"]) if names is None else len(names)
        links = scipy.sparse.csr_array((size, size))
    lonlat = checks.flag("space.lonlat", given.get("lonlat", False))
    network = Network(links, names, positions, shapes=shapes, lonlat=lonlat)
    if checks.flag("space.points", given.get("points", False)):
        if positions is None or network.rates.nnz:
            raise ValueError("[space] with points needs positions, and takes no edges or links.")
        network = Points(positions, names, lonlat)
    if isinstance(given.get("sites"), int) and network.size != given["sites"]:
        raise ValueError(f"space.sites is {given['sites']}, but the links join {network.size}.")
    return network


def _network(given: Mapping[str, Any], context: Context) -> Network:
    """The network that `sites` and its links describe."""
    sites = given["sites"]
    positions = given.get("positions")
    checks.instance("space.sites", sites, str | list | int, "a file, a list of names or a number")
    names = list(map(str, sites)) if isinstance(sites, list) else None
    positions = None if positions is None else context.value(positions, "space.positions")
    if isinstance(sites, str):
        table = context.table(sites, "space.sites")
        names = column_roles.site_names(table, given.get("name"))
        coordinates = {axis for axes in column_roles.COORDINATES for axis in axes}
        counted = [k for k, name in enumerate(table.header) if folded(name) not in coordinates]
        table.only(counted).warn_of_a_total(names)
        _offer(context, table, slice(None))
        for axes in (axes for axes in column_roles.COORDINATES if all(map(table.has, axes))):
            if positions is None:
                positions = np.stack(list(map(table.column, axes)), axis=1)
    return _linked(given, context, names, positions)


def _regions(given: Mapping[str, Any], context: Context) -> Network:
    """The network of a map's regions, with any table of values by region."""
    options = {key: given[key] for key in ("name", "layer", "gap") if key in given}
    regions = read_regions(path_of(context.folder, given["regions"], "space.regions"), **options)
    if "sites" in given:
        sites = context.table(given["sites"], "space.sites")
        asked = given.get("name")
        own = sites.texts(
            column_roles.naming_column(sites, asked if asked and sites.has(asked) else None)
        )
        _offer(context, sites, Directory(regions.names or ()).order(str(sites.path), own))
    if given.keys().isdisjoint(("edges", "two_way", "links")):
        return regions
    return _linked(given, context, regions.names, regions.positions, regions.shapes)


def space_of(table: object, context: Context) -> Space:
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
    options = {key: value for key, value in given.items() if key != kind}
    if kind in ("grid", "torus"):
        mask: dict[str, Any] = (
            {"mask": np.asarray(context.value(given["mask"], "space.mask"))}
            if "mask" in given
            else {}
        )
        space_of_its_kind = Grid if kind == "grid" else Torus
        grid = space_of_its_kind(given[kind], **options | mask)
    elif kind == "raster":
        grid, people = read_raster(
            path_of(context.folder, given[kind], "space.raster"), decimal=context.decimal, **options
        )
        context.columns["population"] = lambda: people
    elif kind == "regions":
        return _regions(given, context)
    else:
        return _network(given, context)
    context.columns |= {
        axis: functools.partial(np.asarray, x) for axis, x in zip(grid.dims, grid.coordinates)
    }
    return grid
