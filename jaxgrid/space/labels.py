"""Values that come with the names of sites or groups: from pandas or xarray, or a dict.

Named sites and groups are matched by label. A default index and a grid's axes go by position.
"""

import difflib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.core.pytrees import Module
from jaxgrid.core.text import as_code, cleaned, loosely


def _are_numbers(labels: Sequence[Any]) -> bool:
    """Whether all the labels are integers, which may be mere positions."""
    return all(isinstance(label, int) for label in labels)


class Directory:
    """Finds a site by its name: exactly, or else whatever its case, spacing and leading zeros."""

    def __init__(self, names: Sequence[str], kind: str = "site") -> None:
        self.kind = kind
        self.names = names
        self.exact = {name: k for k, name in enumerate(names)}
        self.loose: dict[str, int | None] = {}
        for k, name in enumerate(map(loosely, names)):
            self.loose[name] = None if name in self.loose else k

    def find(self, label: object) -> int | None:
        """The index of a name: as it is spelt, or else loosely. None if there is none."""
        found = self.exact.get(str(label), self.exact.get(cleaned(str(label))))
        return self.loose.get(loosely(label)) if found is None else found

    def order(self, what: str, labels: Sequence[Any]) -> np.ndarray:
        """For each site, where among the labels it stands. Each must stand there once."""
        sites = [self.find(label) for label in labels]
        known = {site for site in sites if site is not None}
        if _are_numbers(labels) and not any(map(as_code, self.names)):
            return np.arange(len(labels))  # the row numbers that a filtered table keeps
        extra = [str(label) for label, site in zip(labels, sites) if site is None]
        missing = [name for k, name in enumerate(self.names) if k not in known]
        counts = np.bincount([site for site in sites if site is not None], minlength=1)
        twice = [self.names[k] for k in np.flatnonzero(counts > 1).tolist()]
        at_fault = {"it lacks": missing, f"no {self.kind} is called": extra, "it repeats": twice}
        problems = []
        for problem, names in at_fault.items():
            if names:
                more = ", ..." if len(names) > 8 else ""
                problems.append(f"{problem} {', '.join(map(repr, names[:8]))}{more}")
        if problems:
            near = difflib.get_close_matches(extra[0], missing, n=1) if extra else []
            hint = f" Is {extra[0]!r} meant for {near[0]!r}?" if near else ""
            raise ValueError(
                f"{what} must name each {self.kind} once, but {'; '.join(problems)}.{hint}"
            )
        return np.argsort(np.array(sites))


def is_default_index(index: Any) -> bool:
    """Whether a pandas index is the one that a table gets when it is given none.

    pandas also keeps codes such as 1, 2, 3 as a range, and those are labels.
    """
    is_range = type(index).__name__ == "RangeIndex"
    return is_range and (index.start, index.step) == (0, 1) and index.name is None


def _labels(index: Any) -> tuple[Any, ...] | None:
    """Those of a pandas index, or None for the default one, which names nothing."""
    return None if is_default_index(index) else tuple(index.tolist())


def is_frame(value: object) -> bool:
    """Whether it is a pandas `DataFrame`, without importing pandas."""
    return hasattr(value, "columns") and hasattr(value, "index")


def as_pandas(table: Any) -> Any:
    """A table of Arrow, Polars or their like as a pandas `DataFrame`, and all else as it is."""
    is_foreign = hasattr(table, "columns") and not is_frame(table) and hasattr(table, "to_pandas")
    return table.to_pandas() if is_foreign else table


class Labelled(Module):
    """Numbers whose last axis has labels, kept until the space is known."""

    values: Values
    labels: tuple[Any, ...] = eqx.field(static=True)
    #: Whether its order means something even where the space has no names.
    is_ordered: bool = eqx.field(static=True, default=True)

    def __array__(self, dtype: Any = None, copy: object = None) -> np.ndarray:
        return np.asarray(self.values, dtype)

    def with_values(self, values: EitherArray) -> "Labelled":
        """A table with these labels, and other values."""
        return eqx.tree_at(lambda labelled: labelled.values, self, values)


class Crosstab(Labelled):
    """Numbers with labels on any axis. They are empty where an axis is only numbered."""

    #: Those of the axes before the last, whose own are `labels`.
    before: tuple[tuple[Any, ...], ...] = eqx.field(static=True, default=())
    #: What each axis is called, where the table says.
    dims: tuple[Any, ...] = eqx.field(static=True, default=())


def is_xarray(value: object) -> bool:
    """Whether it is an xarray `DataArray`, without importing xarray."""
    return hasattr(value, "dims") and hasattr(value, "indexes")


def rows_first(value: Any) -> Any:
    """An xarray with its axis of times or draws first, and any other value as it is."""
    dims = [dim for dim in ("time", "replica", "draw") if is_xarray(value) and dim in value.dims]
    return value.transpose(dims[0], ...) if dims else value


def _crosstab(
    values: EitherArray, axes: Sequence[Any], dims: Any = (), ordered: bool = True
) -> Crosstab:
    """Values with labels on several axes. An axis without any is matched by position."""
    *before, last = (tuple(axis or ()) for axis in axes)
    return Crosstab(values, last, ordered, tuple(before), tuple(dims))


def _unstacked(name: str, series: Any) -> Crosstab:
    """A Series with several levels, as `groupby` gives, with an axis for each."""
    index = series.index
    codes, axes = zip(*(index.get_level_values(k).factorize() for k in range(index.nlevels)))
    shape = tuple(map(len, axes))
    if index.has_duplicates or len(index) != math.prod(shape) or np.min(codes) < 0:
        raise ValueError(
            f"{name} must have one value for each of the {math.prod(shape):,} combinations of its "
            f"labels, not {len(index):,} for {len(index.unique()):,} of them."
        )
    values = np.empty(shape)
    values[codes] = checks.as_numbers(name, series)
    return _crosstab(values, [axis.tolist() for axis in axes], index.names)


def _of_mapping(name: str, value: Mapping[Any, Any], rows: bool) -> Labelled:
    """A dict by site, or a dict of such, as labelled values."""
    members = list(value.values())
    if not rows and members and all(hasattr(member, "keys") for member in members):
        import pandas

        return _unstacked(name, pandas.concat(map(pandas.Series, members), keys=list(value)))
    numbers = checks.as_numbers(name, members)
    if rows and numbers.ndim > 1:
        numbers = numbers.swapaxes(0, 1)
    if numbers.ndim <= 1 + rows:
        return Labelled(numbers, tuple(value), is_ordered=False)
    axes = [value if k == rows else () for k in range(numbers.ndim)]
    return _crosstab(numbers, axes, ordered=False)


def kept(name: str, value: Any, *, rows: bool = False) -> Any:
    """A `Labelled` if the value has labels, and otherwise the value.

    With `rows` its first axis is times or draws, so only a table's columns or a dict's keys count.
    """
    value = as_pandas(value)
    if isinstance(value, Mapping):
        return _of_mapping(name, value, rows)
    if is_xarray(value) and value.ndim > rows:
        value = rows_first(value) if rows else value
        axes = []
        for dim in value.dims:
            axes.append(value.indexes[dim].tolist() if dim in value.indexes else ())
        return _crosstab(checks.as_numbers(name, value), [()] * rows + axes[rows:], value.dims)
    if is_frame(value) and rows:
        labels = _labels(value.columns)
    elif is_frame(value) and value.shape[1] == 1 and _labels(value.index):
        return kept(name, value.iloc[:, 0])
    elif is_frame(value):
        axes = [_labels(value.index), _labels(value.columns)]
        return _crosstab(checks.as_numbers(name, value), axes)
    elif hasattr(value, "iloc") and not rows:
        if value.index.nlevels > 1:
            return _unstacked(name, value)
        labels = _labels(value.index)
    else:
        return value
    return value if labels is None else Labelled(checks.as_numbers(name, value), labels)


def _unnamed(name: str) -> TypeError:
    """The error for a dict by site on a space whose sites have no names."""
    return TypeError(f"{name} can be a dict by site only on a jg.Network with names.")


def in_order(name: str, value: object, names: Sequence[str] | None, *, rows: bool = False) -> Any:
    """The value with its last axis in the order of the sites."""
    value = kept(name, value, rows=rows)
    if not isinstance(value, Labelled):
        return value
    is_table = isinstance(value, Crosstab) and value.values.ndim > 1 + rows
    if names is not None and value.labels and not is_table:
        return value.values[..., Directory(names).order(name, value.labels)]
    if not value.is_ordered:
        raise _unnamed(name)
    return value.values


def _targets(value: Labelled, space: Any, named: dict[int, Directory], rows: bool) -> list[int]:
    """For each axis of a value, which of the space's it is: by its name, labels or position."""
    axes = _axes(value)[rows:]
    dims = getattr(value, "dims", ())[rows:]
    found: list[int | None] = []
    for k, labels in enumerate(axes):
        fits = [j for j, own in named.items() if labels and None not in map(own.find, labels)]
        if dims and dims[k] in space.strata:
            fits = [space.dims.index(dims[k])]
        fits = [j for j in fits if j not in found]
        found.append(k if k in fits else next(iter(fits), None))
    free = (j for j in range(len(space.shape)) if j not in found)
    return [next(free) if j is None else j for j in found]


def _axes(value: Labelled) -> tuple[tuple[Any, ...], ...]:
    """The labels of each axis, with none for one that has none."""
    before = value.before if isinstance(value, Crosstab) else ((),) * (value.values.ndim - 1)
    return *before, value.labels


def on_space(name: str, value: object, space: Any, *, rows: bool = False) -> Any:
    """The value with the space's axes in the space's order, up to the last that it has."""
    value = kept(name, value, rows=rows)
    if not isinstance(value, Labelled):
        return value
    if value.values.ndim == rows == 1:  # a dict of numbers, where lists were due
        return in_order(name, value, space.base.names)
    if value.values.ndim - rows > len(space.shape):
        return in_order(name, value, None)
    named = {0: Directory(space.base.names)} if space.base.names else {}
    for k, groups in enumerate(space.strata.values(), start=len(space.base.shape)):
        named[k] = Directory(groups, "group")
    values = value.values
    targets = _targets(value, space, named, rows)
    for k, (labels, target) in enumerate(zip(_axes(value)[rows:], targets), start=rows):
        if labels and target in named:
            values = values[(slice(None),) * k + (named[target].order(name, labels),)]
        elif labels and not value.is_ordered:
            raise _unnamed(name)
    xp = checks.namespace(values)
    absent = [j for j in range(max(targets)) if j not in targets]
    values = values.transpose(*range(rows), *(rows + np.argsort(targets)).tolist())
    for j in absent:
        values = xp.repeat(xp.expand_dims(values, rows + j), space.shape[j], rows + j)
    return values


def as_frame(matrix: object) -> Any:
    """A dict of dicts, `[row][column]`, as a square table in which what is left out is zero."""
    if not isinstance(matrix, Mapping):
        return as_pandas(matrix)
    import pandas

    table = pandas.DataFrame.from_dict(dict(matrix), orient="index")
    sites = list(dict.fromkeys([*matrix, *table.columns]))
    return table.reindex(index=sites, columns=sites).fillna(0.0)


def axis_labels(matrix: Any) -> tuple[tuple[Any, ...] | None, tuple[Any, ...] | None]:
    """Those of a table's rows and columns. Unlabelled rows follow the columns, and the reverse."""
    if is_xarray(matrix) and matrix.ndim == 2:
        matrix = kept("a matrix", matrix)
    if isinstance(matrix, Crosstab) and len(matrix.before) == 1:
        rows = matrix.before[0] or None
        columns = matrix.labels or None
    elif is_frame(matrix):
        rows = _labels(matrix.index)
        columns = _labels(matrix.columns)
    else:
        return None, None
    if rows and columns and _are_numbers(rows) and not any(map(as_code, columns)):
        rows = None
    return rows or columns, columns or rows


def square_in_order(
    name: str,
    values: Values,
    labels: Sequence[Any],
    names: Sequence[str] | None,
    kind: str = "site",
) -> Values:
    """A matrix with these `axis_labels`, in the order of the sites."""
    if names is None and labels[0] != labels[1] and set(labels[0]) == set(labels[1]):
        names = list(map(str, labels[0]))  # the columns at least must follow the rows
    if names is None or labels[0] is None:
        return values
    rows, columns = (
        Directory(names, kind).order(f"the {axis} of {name}", found)
        for axis, found in zip(("rows", "columns"), labels)
    )
    return values[rows][:, columns]
