"""Values that come with the names of their sites: a pandas Series or DataFrame, or a dict.

On a network with names they are matched by label. A default index still goes by position.
"""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.text import as_code, cleaned, loosely


def _are_numbers(labels: Sequence[Any]) -> bool:
    return all(isinstance(label, int) for label in labels)


class Directory:
    """Finds a site by its name: exactly, or else whatever its case, spacing and leading zeros."""

    def __init__(self, names: Sequence[str], kind: str = "site") -> None:
        self.kind = kind
        self.names, self.exact = names, {name: k for k, name in enumerate(names)}
        self.loose: dict[str, int | None] = {}
        for k, name in enumerate(map(loosely, names)):
            self.loose[name] = None if name in self.loose else k

    def find(self, label: Any) -> int | None:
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
        problems = [
            f"{problem} {', '.join(map(repr, names[:8]))}{', ...' * (len(names) > 8)}"
            for problem, names in (
                ("it lacks", missing),
                (f"no {self.kind} is called", extra),
                ("it repeats", twice),
            )
            if names
        ]
        if problems:
            near = difflib.get_close_matches(extra[0], missing, n=1) if extra else []
            hint = f" Is {extra[0]!r} meant for {near[0]!r}?" if near else ""
            raise ValueError(
                f"{what} must name each {self.kind} once, but {'; '.join(problems)}.{hint}"
            )
        return np.argsort(np.array(sites))


def _labels(index: Any) -> tuple[Any, ...] | None:
    return None if type(index).__name__ == "RangeIndex" else tuple(index.tolist())


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "index")


class Labelled(eqx.Module):
    """Numbers whose last axis has labels, kept until the space is known."""

    values: Values
    labels: tuple[Any, ...] = eqx.field(static=True)
    #: Whether its order means something even where the space has no names.
    is_ordered: bool = eqx.field(static=True, default=True)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.values, dtype)

    def with_values(self, values: Values) -> "Labelled":
        return eqx.tree_at(lambda labelled: labelled.values, self, values)


class Crosstab(Labelled):
    """A whole table. `labels` are its columns', and are empty where they are only numbered."""

    rows: tuple[Any, ...] = eqx.field(static=True, default=())


def kept(name: str, value: Any, *, rows: bool = False) -> Any:
    """A `Labelled` if the value has labels, and otherwise the value.

    With `rows` its first axis is times or draws, so only a table's columns or a dict's keys count.
    """
    if isinstance(value, Mapping):
        numbers = checks.as_numbers(name, list(value.values()))
        return Labelled(numbers.T if rows else numbers, tuple(value), is_ordered=False)
    if is_frame(value) and rows:
        labels = _labels(value.columns)
    elif is_frame(value) and value.shape[1] == 1 and _labels(value.index):
        return kept(name, value.iloc[:, 0])
    elif is_frame(value):
        index, columns = (_labels(axis) or () for axis in (value.index, value.columns))
        return Crosstab(checks.as_numbers(name, value), columns, rows=index)
    else:
        is_series = hasattr(value, "iloc") and not is_frame(value) and not rows
        labels = _labels(value.index) if is_series else None
    return value if labels is None else Labelled(checks.as_numbers(name, value), labels)


def in_order(name: str, value: Any, names: Sequence[str] | None, *, rows: bool = False) -> Any:
    """The value with its labelled axis in the order of the sites."""
    value = kept(name, value, rows=rows)
    if not isinstance(value, Labelled):
        return value
    if names is not None and not isinstance(value, Crosstab):
        return value.values[..., Directory(names).order(name, value.labels)]
    if not value.is_ordered:
        raise TypeError(f"{name} can be a dict by site only on a jg.Network with names.")
    return value.values


def on_space(name: str, value: Any, space: Any, *, rows: bool = False) -> Any:
    """The same, where a table may be of sites by groups, and labels on one site are groups."""
    value, groups = kept(name, value, rows=rows), next(iter(space.strata.values()), None)
    if isinstance(value, Crosstab) and groups and value.values.ndim == len(space.base.shape) + 1:
        values = value.values
        if value.rows and space.base.names:
            values = values[Directory(space.base.names).order(name, value.rows)]
        return (
            values[:, Directory(groups, "group").order(name, value.labels)]
            if value.labels
            else values
        )
    return in_order(name, value, space.base.names if space.base.shape else groups, rows=rows)


def as_frame(matrix: Any) -> Any:
    """A dict of dicts, `[row][column]`, as a square table in which what is left out is zero."""
    if not isinstance(matrix, Mapping):
        return matrix
    import pandas

    table = pandas.DataFrame.from_dict(dict(matrix), orient="index")
    sites = list(dict.fromkeys([*matrix, *table.columns]))
    return table.reindex(index=sites, columns=sites).fillna(0.0)


def axis_labels(matrix: Any) -> tuple[tuple[Any, ...] | None, tuple[Any, ...] | None]:
    """Those of a table's rows and columns. Unlabelled rows follow the columns, and the reverse."""
    if isinstance(matrix, Crosstab):
        rows, columns = matrix.rows or None, matrix.labels or None
    elif is_frame(matrix):
        rows, columns = _labels(matrix.index), _labels(matrix.columns)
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
    if names is None or labels[0] is None:
        return values
    rows, columns = (
        Directory(names, kind).order(f"the {axis} of {name}", found)
        for axis, found in zip(("rows", "columns"), labels)
    )
    return values[rows][:, columns]
