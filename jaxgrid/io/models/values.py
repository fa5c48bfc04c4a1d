"""A model file's values: numbers, fields, and the tables that stand for kinds of parameter."""

import dataclasses
import pathlib
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxgrid.core import checks
from jaxgrid.formula.plain import computed
from jaxgrid.io.models import column_roles
from jaxgrid.io.models.side_tables import SideTable, path_of
from jaxgrid.space.base import Space
from jaxgrid.space.labels import Directory
from jaxgrid.system.kernel import Kernel
from jaxgrid.system.parameters.base import widened
from jaxgrid.system.parameters.by import By
from jaxgrid.system.parameters.latent import RandomWalk, Switch
from jaxgrid.system.parameters.matrix import Matrix
from jaxgrid.system.parameters.schedule import Schedule
from jaxgrid.system.parameters.series import Series

#: Each kind of table by the key that tells it: its other keys, and those that it may leave out.
KINDS = {
    "file": ((), ("column",)),
    "schedule": ((), ("column", "time", "period")),
    "series": ((), ("column", "time")),
    "times": (("values",), ("period", "interpolate")),
    "by": (("values",), ()),
    "on": (("off",), ("every",)),
    "volatility": (("start",), ("every", "reversion", "correlation")),
    "matrix": ((), ()),
    "kernel": ((), ("reach",)),
    "rows": (("columns", "values", "size"), ()),
    "at": ((), ("elsewhere",)),
}


def _index_of(site: str, shape: tuple[int, ...], what: str) -> tuple[int, ...]:
    """A site's index along each axis of a `shape`, from text such as "3, 4" in the entry `what`."""
    parts = [part.strip() for part in site.split(",")]
    if len(parts) == len(shape) and all(map(str.isdigit, parts)):
        index = tuple(map(int, parts))
        if all(k < length for k, length in zip(index, shape)):
            return index
    raise ValueError(f"{what}.at: {site!r} is not the index of a site in the shape {shape}.")


def checked(
    table: Any, what: str, needed: Collection[str] = (), optional: Collection[str] = ()
) -> dict[str, Any]:
    """A table with these keys and no others."""
    checks.instance(what, table, Mapping, "a table of keys and values")
    for key in table:
        checks.one_of(f"a key of {what}", key, [*needed, *optional])
    for key in needed:
        if key not in table:
            raise ValueError(f"{what} needs the key {key!r}.")
    return dict(table)


@dataclasses.dataclass
class Context:
    """What values are read against. The space and its columns come once they have been read."""

    folder: pathlib.Path
    decimal: str | None = None
    #: The date of time 0, in days since 1970.
    origin: float | None = None
    space: Space | None = None
    #: Values by site that a formula may name.
    columns: dict[str, Callable[[], np.ndarray]] = dataclasses.field(default_factory=dict)

    def table(self, name: object, what: str) -> SideTable:
        """The table in a file that the model file names."""
        return SideTable.read(path_of(self.folder, name, what), self.decimal)

    def _at(self, given: Mapping[str, Any], what: str) -> np.ndarray:
        """A few sites by name, or on a grid by their indices."""
        assert self.space is not None
        checks.instance(f"{what}.at", given["at"], Mapping, "a table such as { London = 10 }")
        space = self.space.base
        field = np.full(space.shape, checks.as_numbers(what, given.get("elsewhere", 0)))
        for site, value in given["at"].items():
            index: Any = Directory(space.names).find(site) if space.names else None
            if space.names is None:
                index = _index_of(site, space.shape, what)
            elif index is None:
                checks.one_of(f"a site of {what}", site, space.names)
            field[index] = checks.as_numbers(what, value)
        return field

    def _over_time(self, kind: str, given: Mapping[str, Any], what: str) -> Schedule | Series:
        """A `Schedule` or a `Series`, from a table of times."""
        table = self.table(given[kind], what)
        times, rows = column_roles.over_time(
            table, given.get("time"), given.get("column"), self.origin
        )
        return (
            Series(times, rows) if kind == "series" else Schedule(times, rows, given.get("period"))
        )

    def _of_table(self, given: Mapping[str, Any], what: str) -> Any:
        """The parameter that an inline table describes, by the key that gives its kind."""
        kind = next((key for key in KINDS if key in given), None)
        if kind is None:
            for key in (
                key
                for key in given
                if key not in {k for x in KINDS.values() for k in (*x[0], *x[1])}
            ):
                checks.one_of(f"a key of {what}", key, KINDS)
            raise ValueError(f"{what} must have one of the keys {', '.join(KINDS)}.")
        given = checked(given, what, (kind, *KINDS[kind][0]), KINDS[kind][1])
        match kind:
            case "file" if "column" in given:
                return column_roles.labelled_column(
                    self.table(given["file"], what), given["column"]
                )
            case "file":
                return column_roles.array_in(
                    path_of(self.folder, given["file"], what), self.decimal
                )
            case "schedule" | "series":
                return self._over_time(kind, given, what)
            case "times":
                times, values = (
                    self.each(given[key], f"{what}.{key}") for key in ("times", "values")
                )
                if given.get("interpolate") and "period" in given:
                    raise ValueError(f"{what} takes period or interpolate, not both.")
                return (
                    Series(times, values)
                    if given.get("interpolate")
                    else Schedule(times, values, given.get("period"))
                )
            case "by" if isinstance(given["values"], Mapping) and "file" not in given["values"]:
                return By(
                    given["by"],
                    {k: self.value(x, f"{what}.{k}") for k, x in given["values"].items()},
                )
            case "by":
                return By(given["by"], self.each(given["values"], what))
            case "on":
                return Switch(**given)
            case "volatility":
                return RandomWalk(**given | {"start": self.value(given["start"], what)})
            case "matrix":
                return Matrix(self.value(given["matrix"], what))
            case "kernel":
                return Matrix(Kernel(given["kernel"], reach=given.get("reach")))
            case "rows":
                rows, columns, values = (
                    np.asarray(self.value(given[k], what)) for k in ("rows", "columns", "values")
                )
                return scipy.sparse.csr_array(
                    (values, (rows.astype(int), columns.astype(int))), (given["size"],) * 2
                )
        return self._at(given, what)

    def each(self, given: object, what: str) -> Any:
        """A list whose entries are values of any kind."""
        return (
            [self.value(x, what) for x in given]
            if isinstance(given, list)
            else self.value(given, what)
        )

    def value(self, given: object, what: str) -> Any:
        """What the library takes."""
        if isinstance(given, str):
            if not self.columns:
                raise ValueError(
                    f"{what} must be a number, without quotes, not {given!r}. A formula "
                    "belongs in [define]."
                )
            return computed(given, what, self.columns, lambda name: self.columns[name]())
        if isinstance(given, Mapping):
            return self._of_table(given, what)
        return checks.as_numbers(what, given)

    def in_cells(self, more: Mapping[str, Callable[[], np.ndarray]]) -> "Context":
        """With further names, and with every name's value in each group too."""
        assert self.space is not None
        shape = self.space.shape
        columns = {
            k: lambda read=read: widened(read(), shape)
            for k, read in (self.columns | dict(more)).items()
        }
        return dataclasses.replace(self, columns=columns)  # type: ignore[arg-type]
