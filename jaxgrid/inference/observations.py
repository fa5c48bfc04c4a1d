"""What was counted, and when."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.by import By
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.stratified import Stratified
from jaxgrid.space.well_mixed import WellMixed


def _warn_of_a_long_first_interval(key: str, intervals: np.ndarray, counts: np.ndarray) -> None:
    """The first count covers all the time since `t0`, which is seldom meant after a gap."""
    if len(intervals) < 2 or np.isnan(counts[0]).all() or intervals[0] <= 1.5 * intervals[1:].max():
        return
    checks.warn(
        f"The first count of {key!r} is taken as all the events in the {intervals[0]:g} units of "
        f"time since t0, though the next covers {intervals[1]:g}. If it too covers "
        f"{intervals[1]:g}, put a row of NaN that long before it."
    )


def days_in_a_unit(ts: np.ndarray, dates: np.ndarray) -> float:
    """Of time. It is one, unless the data say otherwise."""
    return (
        float((dates[-1] - dates[0]) / np.timedelta64(1, "D") / (ts[-1] - ts[0]))
        if len(ts) > 1
        else 1.0
    )


class Part(NamedTuple):
    """One key's columns in the data."""

    key: str
    #: What its columns are the cells of.
    space: Space

    def summed(self, cells: Space, field: Values) -> Values:
        """A flat field of the model, summed into these columns."""
        lead, dims = field.shape[:-1], self.space.dims
        others = tuple(len(lead) + k for k, dim in enumerate(cells.dims) if dim not in dims)
        return field.reshape(lead + cells.shape).sum(others).reshape(*lead, self.space.size)


def _columns(model: Model, by_site: bool, axes: Sequence[str]) -> Space:
    base = model.space if by_site else WellMixed()
    return Stratified(base, {axis: model.cells.strata[axis] for axis in axes}) if axes else base


def _axis_of(name: str, groups: Sequence[Any], model: Model) -> tuple[str, np.ndarray]:
    """The axis that has these groups, and the order that they should be in."""
    strata = model.cells.strata
    if not strata:
        raise ValueError(f"{name} is by group, and the model has no groups; see Model.stratify.")
    found = {axis: labels.Directory(own, "group") for axis, own in strata.items()}
    axis = max(found, key=lambda axis: sum(found[axis].find(g) is not None for g in groups))
    return axis, found[axis].order(name, groups)


def _laid(name: str, values: Any, groups: Any, model: Model) -> tuple[Values, Space]:
    """One key's values in the model's order, and what their axes are."""
    strata, axes = model.cells.strata, None
    if isinstance(values, By):
        members = [_laid(name, x, None, model)[0] for x in values.in_order(name, model.cells)]
        values, axes = checks.namespace(members).stack(members, axis=-1), [values.axis]
    elif isinstance(values, labels.Crosstab):
        named = [axis for axis in strata if axis in values.dims]
        own = _columns(model, values.values.ndim - 1 > len(named), named)
        own = own if len(own.shape) == values.values.ndim - 1 else model.cells
        values, axes = labels.on_space(name, values, own, rows=True), list(own.strata) or None
    elif isinstance(values, labels.Labelled):
        names = labels.Directory(model.space.names or ())
        if strata and values.labels and all(names.find(x) is None for x in values.labels):
            values, groups = values.values, values.labels
        else:
            values = labels.in_order(name, values, model.space.names)
    if groups is not None and axes is None:
        axis, order = _axis_of(name, groups, model)
        values, axes = values[..., order], [axis]
    subsets = [list(strata)[:k] for k in range(len(strata) + 1)] + [[axis] for axis in strata]
    for by_site, kept in ((s, k) for s in (True, False) for k in ([axes] if axes else subsets)):
        if (space := _columns(model, by_site, kept)).shape == values.shape[1:]:
            return values, space
    grouped = f", with or without the groups' axes {model.groups.shape} last" * bool(strata)
    raise ValueError(
        f"{name} must have shape (times,) or (times, *{model.space.shape}){grouped}, "
        f"not {values.shape}."
    )


class _Remarks:
    """What is known of the data beside their numbers. It decides nothing that is compiled."""

    def __init__(self, dates: np.ndarray | None, notes: Sequence[str]) -> None:
        self.dates, self.notes = dates, tuple(notes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Remarks)

    def __hash__(self) -> int:
        return 0


class Observations(eqx.Module):
    """Counts at the times `ts`, by key. NaN is missing.

    A compartment's key means how many at that time. A transition's key means its events since
    the time before, or since `t0` for the first. Values have shape `(times,)` for totals, or
    `(times, *space.shape)`; a table's columns are matched to a `Network`'s names. With groups they
    may have the groups' axes last, with or without the space's before them, or be a `By`.

    Parameters
    ----------
    dates
        The date of each time, which fits and their plots then show.
    groups
        The names of the groups along the last axis, which are matched to the model's.
    notes
        Lines for the `repr`, in which a reader says what it read.

    Examples
    --------
    >>> Observations([1, 2, 4], {"infection": [3, float("nan"), 20]})
    Observations(3 times from 1 to 4; infection: 2 of 3 values)
    """

    ts: Values
    values: dict[str, Values]
    groups: tuple[str, ...] | None = eqx.field(static=True)
    _remarks: _Remarks = eqx.field(static=True)

    def __init__(
        self,
        ts: ArrayLike,
        values: Mapping[str, Any],
        *,
        dates: Any = None,
        notes: Sequence[str] = (),
        groups: Sequence[Any] | None = None,
    ) -> None:
        checks.instance("values", values, Mapping, 'a mapping such as {"I": counts}')
        self.ts, self.values = checks.increasing("ts", ts), {}
        days = None if dates is None else np.asarray(dates, "datetime64")
        if days is not None and days.shape != self.ts.shape:
            raise ValueError(f"dates must hold one date for each of the {len(self.ts)} times.")
        self._remarks = _Remarks(days, notes)
        self.groups = None if groups is None else tuple(map(str, groups))
        for key, given in values.items():
            name = f"values[{key!r}]"
            if isinstance(given, By):
                members = [Observations(ts, {key: x}).values[key] for x in given.values]
                self.values[key] = given.replacing(values=members)
                continue
            labelled = labels.kept(name, given, rows=True)
            given = labelled.values if isinstance(labelled, labels.Labelled) else given
            counts = checks.as_numbers(name, given)
            if counts.shape[:1] != self.ts.shape:
                raise ValueError(
                    f"{name} must have one row for each of the {len(self.ts)} times, "
                    f"not shape {counts.shape}."
                )
            if not checks.is_traced(counts):
                checks.require(name, counts, ~np.isinf(counts), "finite, or NaN where missing")
            self.values[key] = (
                labelled.with_values(counts) if isinstance(labelled, labels.Labelled) else counts
            )

    @property
    def dates(self) -> np.ndarray | None:
        """The date of each time, where that is known. A week or a month has its last day."""
        return self._remarks.dates

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader said that it read."""
        return self._remarks.notes

    def until(self, time: Any) -> "Observations":
        """Those up to a time or a date, and including it."""
        if isinstance(time, str | np.datetime64 | datetime.date):
            if self.dates is None:
                raise ValueError(
                    f"time must be a number, since these data have no dates, not {time!r}."
                )
            last = np.datetime64(time)
            count = int(np.sum(self.dates.astype(last.dtype) <= last))
        else:
            last = checks.finite("time", time)
            count = int(np.sum(self.ts <= last + 1e-9 * abs(last)))
        if not count:
            raise ValueError(
                f"There is no observation by {time}; the first is at t = {self.ts[0]:g}."
            )
        return self._rows(slice(count), self.ts)

    def _rows(self, rows: slice, ts: Values) -> "Observations":
        values = jax.tree.map(lambda x: x[rows], self.values)
        dates = None if self.dates is None else self.dates[rows]
        return Observations(ts[rows], values, dates=dates, groups=self.groups)

    def after(self, time: float, date: Any = None) -> "Observations":
        """Those later than a time. Given its `date`, dated rows are put on that time's clock."""
        ts = self.ts
        if date is not None and self.dates is not None:
            ts = time + (self.dates - date) / np.timedelta64(1, "D") / days_in_a_unit(
                ts, self.dates
            )
        first = int(np.sum(ts <= time + 1e-9 * abs(time)))
        if first == len(ts):
            raise ValueError(
                f"data has no observation after t = {time:g}; its last is at {ts[-1]:g}."
            )
        return self._rows(slice(first, None), ts)

    def laid_on(self, model: Model, t0: Any, signed: bool) -> tuple[Values, dict[str, Values]]:
        """The times, and each key's values as (times, columns), checked."""
        ts, laid = self.in_parts(model, t0, self.values if signed else ())
        return ts, {part.key: values for part, values in laid.items()}

    def in_parts(
        self, model: Model, t0: Any, signed: Collection[str]
    ) -> tuple[Values, dict[Part, Values]]:
        """The same, with what each key's columns are. Only the `signed` keys may be negative."""
        laid, ts = {}, self.ts
        for key, values in self.values.items():
            name = f"data[{key!r}]"
            checks.one_of("a key of data", key, model.keys)
            values, space = _laid(name, values, self.groups, model)
            if values.ndim > 1:
                values = checks.namespace(values).where(space.inside, values, np.nan)
            if not checks.is_traced(values, ts, t0):
                values, ts = np.asarray(values), np.asarray(ts)
                rule = "zero or more (only noise.Gaussian takes negative values)"
                checks.require(name, values, (key in signed) | ~(values < 0), rule)
                if key in model.tally_names and (values[ts <= t0] > 0).any():
                    raise ValueError(
                        f"{name} has events by t = {ts[0]:g}, but the start is at t0 = {t0:g}. "
                        "They count from the time before, so pass an earlier t0 or start date."
                    )
            laid[Part(key, space)] = values.reshape(len(ts), -1)
        if checks.is_traced(list(laid.values()), ts, t0):
            return ts, laid
        present = sum((~np.isnan(values)).sum(axis=1) for values in laid.values())
        if not np.any(present):
            raise ValueError("data has no values; every one is missing.")
        first = int(np.argmax((ts >= t0) | (present > 0)))  # empty rows before t0 say nothing
        ts, laid = ts[first:], {key: values[first:] for key, values in laid.items()}
        for part in (part for part in laid if part.key in model.tally_names):
            _warn_of_a_long_first_interval(part.key, np.diff(ts, prepend=t0), laid[part])
        return ts, laid

    def __repr__(self) -> str:
        if checks.is_traced(self):
            return f"Observations({', '.join(self.values)})"
        keys = "; ".join(
            f"{k}: {np.sum(~np.isnan(v))} of {np.size(v)} values"
            for k, given in self.values.items()
            for v in [np.asarray(jax.tree.leaves(given))]
        )
        dates = "" if self.dates is None else f", {self.dates[0]} to {self.dates[-1]}"
        times = f"{len(self.ts)} times from {self.ts[0]:g} to {self.ts[-1]:g}{dates}"
        return "\n  ".join([f"Observations({times}; {keys})", *self._remarks.notes])
