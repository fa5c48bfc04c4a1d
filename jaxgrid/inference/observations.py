"""What was counted, and when."""

import dataclasses
import datetime
import functools
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.calendars import (
    Cadence,
    Calendar,
    Unit,
    checked_unit,
    interval_shown_by,
    unit_shown_by,
)
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import NO_EPOCH, Times, calendar_from, dates_at, in_days
from jaxgrid.core.pytrees import Module
from jaxgrid.formula.tree import Kind, names
from jaxgrid.inference.coverage import rounded_if_near
from jaxgrid.inference.joining import OwnRows, joined_rows, on_rows
from jaxgrid.model.model import Model
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.stratified import Stratified
from jaxgrid.space.well_mixed import WellMixed
from jaxgrid.system.parameters.by import By


def _warn_of_a_long_first_interval(
    key: str, intervals: np.ndarray, counts: np.ndarray, usual: float | str | None
) -> None:
    """The first count covers all the time since `t0`, which is seldom meant after a gap."""
    others = intervals[1:].max() if len(intervals) > 1 else usual
    if not isinstance(others, float) or np.isnan(counts[0]).all() or intervals[0] <= 1.5 * others:
        return
    checks.warn(
        f"The first count of {key!r} is taken as all the events in the {intervals[0]:g} units of "
        f"time since t0, though the next covers {others:g}. If it too covers "
        f"{others:g}, put a row of NaN that long before it."
    )


def _check_output(key: str, model: Model) -> None:
    """Refuse an output of which it cannot be said what an observation counts."""
    tree = model.system.outputs.get(key)
    if tree is None or key in model.system.event_keys or not names(tree, Kind.TALLY):
        return
    if names(tree, Kind.COUNT):
        raise ValueError(
            f"The output {key!r} mixes levels, such as {min(names(tree, Kind.COUNT))}, with "
            f"events, such as {min(names(tree, Kind.TALLY))}. A level is observed at a time, and "
            "events since the time before, so observe the two apart."
        )
    raise ValueError(
        f"The output {key!r} cannot be observed as events since the time before, since it is no "
        "sum of tallies with constant weights. For a share reported that changes, use the noise's "
        "reporting=."
    )


class Part(NamedTuple):
    """One key's columns in the data."""

    key: str
    #: What its columns are the cells of.
    space: Space

    def summed(self, cells: Space, field: Values) -> Values:
        """A flat field of the model, summed into these columns."""
        lead = field.shape[:-1]
        dims = self.space.dims
        others = tuple(len(lead) + k for k, dim in enumerate(cells.dims) if dim not in dims)
        return field.reshape(lead + cells.shape).sum(others).reshape(*lead, self.space.size)

    def places(self, by: str) -> list[str] | None:
        """The names of its sites, or of the groups on one axis. None if it has no such axis."""
        base = self.space.base
        if by != "site":
            return list(self.space.strata[by]) if by in self.space.strata else None
        indices = [",".join(map(str, index)) for index in np.ndindex(base.shape)]
        return list(map(str, base.names or indices)) if base.shape else None

    @property
    def column_names(self) -> list[str]:
        """A name for each of its columns."""
        names = itertools.product(self.places("site") or [""], *self.space.strata.values())
        return [" ".join(map(str, name)).strip() or "total" for name in names]

    def by(self, by: str | None, columns: np.ndarray) -> np.ndarray:
        """Values whose last axis is its columns, added up: wholly, or for each of its `places`."""
        if by is None:
            return columns.sum(axis=-1)
        axes = ["site", *self.space.strata]
        lengths = self.space.base.size, *map(len, self.space.strata.values())
        others = tuple(k - len(axes) for k, axis in enumerate(axes) if axis != by)
        return columns.reshape(*columns.shape[:-1], *lengths).sum(axis=others)

    def in_each_cell(self, cells: Space, columns: np.ndarray) -> np.ndarray:
        """Each column's value in every cell that it sums. This is the transpose of `summed`."""
        lead = columns.shape[:-1]
        kept = [
            length if dim in self.space.dims else 1 for dim, length in zip(cells.dims, cells.shape)
        ]
        return np.broadcast_to(columns.reshape(*lead, *kept), lead + cells.shape).reshape(*lead, -1)


def parts_along(by: str, parts: Sequence[Part]) -> list[Part]:
    """Those that are observed by site, or by an axis of groups. There must be one."""
    axes = dict.fromkeys(axis for part in parts for axis in ("site", *part.space.strata))
    known = [axis for axis in axes if any(part.places(axis) for part in parts)]
    if not known:
        raise ValueError(f"The data are totals, so nothing is by {by!r}.")
    checks.one_of("by", by, known)
    return [part for part in parts if part.places(by)]


def columns_of(model: Model, by_site: bool, axes: Sequence[str]) -> Space:
    """The space of counts that are by site or not, and by these axes of groups."""
    base = model.space if by_site else WellMixed()
    if not axes:
        return base
    return Stratified(base, {axis: model.cells.strata[axis] for axis in axes})


def _axis_of(name: str, groups: Sequence[Any], model: Model) -> tuple[str, np.ndarray]:
    """The axis that has these groups, and the order that they should be in."""
    strata = model.cells.strata
    if not strata:
        raise ValueError(f"{name} is by group, and the model has no groups; see Model.stratify.")
    found = {axis: labels.Directory(own, "group") for axis, own in strata.items()}

    def groups_known_to(axis: str) -> int:
        return sum(found[axis].find(group) is not None for group in groups)

    axis = max(found, key=groups_known_to)
    return axis, found[axis].order(name, groups)


def _laid(name: str, values: Any, groups: Any, model: Model) -> tuple[Values, Space]:
    """One key's values in the model's order of sites and groups, and the space of their columns."""
    strata = model.cells.strata
    axes = None
    if isinstance(values, By):
        members = [_laid(name, x, None, model)[0] for x in values.in_order(name, model.cells)]
        axes = [values.axis]
        values = checks.namespace(members).stack(members, axis=-1)
    elif isinstance(values, labels.Crosstab):
        named = [axis for axis in strata if axis in values.dims]
        own = columns_of(model, values.values.ndim - 1 > len(named), named)
        own = own if len(own.shape) == values.values.ndim - 1 else model.cells
        values = labels.on_space(name, values, own, rows=True)
        axes = list(own.strata) or None
    elif isinstance(values, labels.Labelled):
        names = labels.Directory(model.space.names or ())
        if strata and values.labels and all(names.find(x) is None for x in values.labels):
            groups = values.labels
            values = values.values
        else:
            values = labels.in_order(name, values, model.space.names)
    is_grouped = groups is not None and values.shape[1:][-1:] == (len(groups),)
    if is_grouped and axes is None:
        axis, order = _axis_of(name, groups, model)
        values = values[..., order]
        axes = [axis]
    if axes:
        choices_of_axes = [axes]
    else:  # the first few, or any one alone
        choices_of_axes = [list(strata)[:count] for count in range(len(strata) + 1)]
        choices_of_axes += [[alone] for alone in strata]
    for by_site in (True, False):
        for kept in choices_of_axes:
            space = columns_of(model, by_site, kept)
            if space.shape == values.shape[1:]:
                return values, space
    grouped = f", with or without the groups' axes {model.groups.shape} last" if strata else ""
    raise ValueError(
        f"{name} must have shape (times,) or (times, *{model.space.shape}){grouped}, "
        f"not {values.shape}."
    )


def as_observed(axes: Sequence[str], values: np.ndarray) -> np.ndarray | By:
    """An array whose last axes are these axes of groups, in a form that cannot be misread."""
    return By(axes[0], list(np.moveaxis(values, -1, 0))) if len(axes) == 1 else values


@dataclasses.dataclass(eq=False)
class _Remarks:
    """What is known of the data beside their numbers. It decides nothing that is compiled."""

    dates: np.ndarray | None
    notes: tuple[str, ...]
    unit: Unit | None
    interval: float | str | None
    #: Whether the interval was given, and so also says what the first count covers.
    is_stated: bool
    #: Whether the times were given as dates, and so mean nothing until `t0` is one.
    has_only_dates: bool = False
    #: The keys that a reader with no model took for events, where that changed what it gave.
    #: True marks those of which it took differences.
    guessed_events: Mapping[str, bool] = dataclasses.field(default_factory=dict)
    #: After a join, for each key that is spaced otherwise than the whole table.
    own_rows: Mapping[str, OwnRows] = dataclasses.field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Remarks) and self.own_rows.keys() == other.own_rows.keys()

    def __hash__(self) -> int:
        return 0


def _remarks_on(
    ts: Values, dates: np.ndarray | None, notes: Sequence[str], unit: object, interval: object
) -> _Remarks:
    """With the unit and the interval checked, or where they are left out read off the rows."""
    if dates is not None:
        is_in_order = ~np.isnat(dates) & np.append(True, dates[1:] > dates[:-1])
        at_fault = np.flatnonzero(~is_in_order)
        if len(at_fault):
            row = at_fault[0]
            raise ValueError(f"dates must be strictly increasing, but has {dates[row]} at {row}.")
    is_known = not checks.is_traced(ts)
    remarks = _Remarks(dates, tuple(notes), None, None, is_stated=interval is not None)
    if unit is not None:
        remarks.unit = checked_unit(unit)
    elif is_known and dates is not None:
        remarks.unit = unit_shown_by(ts, dates)
    if unit is not None and is_known and dates is not None and len(ts) > 1:
        implied = Calendar.through(ts, dates, checked_unit(unit)).times_of(dates)
        if np.abs(implied - ts).max() > 0.1 * np.diff(ts).min() + 0.01 * np.ptp(ts):
            raise ValueError(f"unit is {unit!r}, but the times and their dates do not keep to it.")

    if isinstance(interval, str):
        checks.one_of("interval, unless a number", interval, ["month"] if dates is not None else [])
        remarks.interval = interval
    elif interval is not None:
        remarks.interval = float(checks.positive("interval", interval))
    elif is_known:
        remarks.interval = interval_shown_by(ts, dates)
    return remarks


class Observations(Module):
    """Counts at the times `ts`, by key. NaN is missing.

    A compartment's key means how many at that time. A transition's key means its events since
    the time before, or since `t0` for the first. Values have shape `(times,)` for totals, or
    `(times, *space.shape)`; a table's columns are matched to a `Network`'s names. With groups they
    may have the groups' axes last, with or without the space's before them, or be a `By`.

    Parameters
    ----------
    ts
        Times, or dates for a run whose `t0` is a date.
    values
        The counts by key. An output made of tallies is observed as events, and one made of counts
        as a level.
    dates
        The date of each time, which fits and their plots then show.
    groups
        The names of the groups along the last axis, which are matched to the model's.
    notes
        Lines for the `repr`, in which a reader says what it read.
    unit
        With dates, the unit of time: `"day"`, `"week"`, `"month"`, `"quarter"`, `"half-year"`,
        `"year"` or a number of days. By default it is read off the times and their dates, and for
        a single row it is the day.
    interval
        The time that one count covers, in which delays and forecasts' horizons are counted: a
        number, or with dates `"month"`. By default the usual gap between the rows.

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
        ts: Times,
        values: Mapping[str, Any],
        *,
        dates: Times | None = None,
        notes: Sequence[str] = (),
        groups: Sequence[Any] | None = None,
        unit: str | float | None = None,
        interval: float | str | None = None,
    ) -> None:
        checks.instance("values", values, Mapping, 'a mapping such as {"I": counts}')
        ts, were_dates = in_days("ts", ts)
        self.ts = checks.increasing("ts", ts)
        self.values = {}
        if were_dates.any():
            if dates is not None or unit is not None or not were_dates.all():
                raise ValueError("ts that are dates must all be, and take no dates= and no unit=.")
            dates = dates_at(0.0, self.ts)
            unit = "day"
            self.ts = self.ts - self.ts[0]
        days = None if dates is None else np.asarray(dates, "datetime64")
        if days is not None and days.shape != self.ts.shape:
            raise ValueError(f"dates must hold one date for each of the {len(self.ts)} times.")
        self._remarks = _remarks_on(self.ts, days, notes, unit, interval)
        self._remarks.has_only_dates = bool(were_dates.any())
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
    def has_only_dates(self) -> bool:
        """Whether the times were given as dates, and so mean nothing until `t0` is one."""
        return self._remarks.has_only_dates

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader said that it read."""
        return self._remarks.notes

    @property
    def unit(self) -> str | float | None:
        """The unit of time, by name or in days. None where neither `unit=` nor the dates tell."""
        return self._remarks.unit

    @property
    def interval(self) -> float | str | None:
        """The time that one count covers, or `"month"`. None for a single row that does not say."""
        return self._remarks.interval

    @property
    def calendar(self) -> Calendar | None:
        """What turns these data's times into dates and back, if they have dates."""
        if self.dates is None:
            return None
        return Calendar.through(self.ts, self.dates, self.unit or "day")

    def cadence(self, t0: float) -> Cadence:
        """How often these data come. A single row is taken to cover the time since `t0`."""
        return Cadence(self.interval or float(self.ts[-1] - t0) or 1.0, self.calendar)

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

    def _rows(self, rows: slice, ts: EitherArray) -> "Observations":
        """Some of the rows, at their places among these `ts`, with all remarks but the notes."""
        values = jax.tree.map(lambda x: x[rows], self.values)
        dates = None if self.dates is None else self.dates[rows]
        part = Observations(ts[rows], values, dates=dates, groups=self.groups)
        part._remarks.unit = self.unit
        part._remarks.interval = self.interval
        part._remarks.is_stated = self._remarks.is_stated
        part._remarks.has_only_dates = self._remarks.has_only_dates
        part._remarks.guessed_events = self._remarks.guessed_events
        part._remarks.own_rows = {
            key: own.of_rows(rows) for key, own in self._remarks.own_rows.items()
        }
        return part

    def with_missing(self, examples: Mapping[str, Any]) -> "Observations":
        """With NaN throughout for each key of some other data that these lack."""
        whole = self._rows(slice(None), self.ts)

        def unseen(example: Values) -> np.ndarray:
            return np.full((len(self.ts), *np.shape(example)[1:]), np.nan)

        for key, example in examples.items():
            if key not in whole.values:
                whole.values[key] = jax.tree.map(unseen, example)
        return whole

    def on_calendar(self, calendar: Calendar | None) -> "Observations":
        """These rows, at the times that their dates have on another calendar."""
        if calendar is None or self.dates is None:
            return self
        ts = calendar.times_of(self.dates)
        moved = self._rows(slice(None), ts)
        moved._remarks.unit = calendar.unit
        moved._remarks.has_only_dates = False
        if isinstance(self.interval, float) and self.unit not in (None, calendar.unit):
            assert self.calendar is not None
            earlier = self.calendar.dates_of(self.ts[-1] - self.interval)
            moved._remarks.interval = float(ts[-1] - calendar.times_of(earlier))
        return moved

    def counted_from(self, epoch: float | None) -> "Observations":
        """These rows for a run whose time 0 is the `epoch`, if it has dates."""
        if epoch is None and self._remarks.has_only_dates:
            raise ValueError(NO_EPOCH.format("data"))
        if epoch is None or checks.is_traced(self.ts):
            return self
        if self.dates is not None:
            return self.on_calendar(calendar_from(epoch))
        dated = self._rows(slice(None), self.ts)
        dated._remarks.dates = dates_at(epoch, self.ts)
        dated._remarks.unit = "day"
        return dated

    def after(self, time: float, date: Times | None = None) -> "Observations":
        """Those later than a time. Given its `date`, dated rows are put on that time's clock."""
        if date is not None:
            anchor = np.array([date], "datetime64")
            calendar = Calendar.through(np.array([time]), anchor, self.unit or "day")
            return self.on_calendar(calendar).after(time)
        first = int(np.sum(self.ts <= time + 1e-9 * abs(time)))
        if first == len(self.ts):
            raise ValueError(
                f"data has no observation after t = {time:g}; its last is at {self.ts[-1]:g}."
            )
        return self._rows(slice(first, None), self.ts)

    def since(self, time: Times, counts_events: bool = True) -> "Observations":
        """Those from a time or a date on.

        If any key `counts_events`, the row before stays as a row of NaN, which says where the first
        interval begins.
        """
        (edge,), is_date = in_days("since", [time])
        if is_date.any() and self.dates is None:
            raise ValueError(f"since must be a number, as these data have no dates, not {time!r}.")
        times = in_days("dates", self.dates)[0] if is_date.any() else self.ts
        first = int(np.sum(times < edge - 1e-9 * abs(edge)))
        if first == len(self.ts):
            raise ValueError(f"There is no observation since {time!s}.")
        if not (first and counts_events):
            return self._rows(slice(first, None), self.ts)
        later = self._rows(slice(first - 1, None), self.ts)
        blanked = jax.tree.map(lambda x: np.insert(x[1:].astype(float), 0, np.nan, 0), later.values)
        later.values.update(blanked)
        later._remarks.own_rows = {
            key: own._replace(begins_earlier=bool(own.is_inside[0]))
            for key, own in later._remarks.own_rows.items()
        }
        return later

    def shifted(self, origin: float, notes: Sequence[str] = ()) -> "Observations":
        """These rows and dates, with time counted from `origin`, and with some notes."""
        moved = self._rows(slice(None), self.ts - origin)
        moved._remarks.notes = tuple(notes)
        return moved

    def __or__(self, other: "Observations") -> "Observations":
        """The keys of both, on the rows of either. Dates decide the times where both have them.

        A count of events still covers the time since the row before it in its own table.
        """
        if not isinstance(other, Observations):
            return NotImplemented
        at_fault = sorted(self.values.keys() & other.values.keys())
        if at_fault:
            key = at_fault[0]
            raise ValueError(f"Both observations have the key {key!r}. Joined ones must differ.")
        if (self.dates is None) != (other.dates is None):
            raise ValueError("Joined observations must both have dates, or neither.")
        if self.groups and other.groups and self.groups != other.groups:
            raise ValueError("Joined observations must have the same groups, in the same order.")
        if self._remarks.has_only_dates and not other._remarks.has_only_dates:
            return other | self
        both = self, other.on_calendar(self.calendar)
        cadences = [table.cadence(0) if table.interval else None for table in both]
        rows = joined_rows([(table.ts, cadence) for table, cadence in zip(both, cadences)])
        ts = rows.times
        values: dict[str, Values] = {}
        for part, own in zip(both, rows.places):
            values |= jax.tree.map(functools.partial(on_rows, own, len(ts)), part.values)
        calendar = self.calendar
        joined = Observations(
            ts,
            values,
            dates=None if calendar is None else calendar.dates_of(ts),
            notes=self.notes + other.notes,
            groups=self.groups or other.groups,
            unit=None if calendar is None else calendar.unit,
        )
        remarks = joined._remarks
        remarks.has_only_dates = self._remarks.has_only_dates
        remarks.guessed_events = {**self._remarks.guessed_events, **other._remarks.guessed_events}
        own_rows = {}
        for table, cadence, places, is_inside in zip(both, cadences, rows.places, rows.is_inside):
            interval = 1.0 if cadence is None else joined._intervals_in(cadence, table.ts[-1])
            for key in table.values:
                earlier = table.own_rows(key)
                inside = is_inside.copy()
                inside[places] = earlier.is_inside
                own_rows[key] = OwnRows(inside, interval * earlier.interval, earlier.begins_earlier)
        joined.note_own_rows(own_rows)
        return joined

    def _intervals_in(self, cadence: Cadence, end: float) -> float:
        """How many of its own intervals lie in the one of another cadence that ends at a time."""
        return float(rounded_if_near(self.cadence(0).intervals(cadence.after(end, -1), end)))

    def own_rows(self, key: str) -> OwnRows:
        """How one key's own intervals lie among the rows. Only a join makes them differ."""
        return self._remarks.own_rows.get(key) or OwnRows.of_all(len(self.ts))

    def note_own_rows(self, own_rows: Mapping[str, OwnRows]) -> None:
        """For a join, and for a file that holds one: each key's `own_rows`."""
        self._remarks.own_rows = {
            key: own for key, own in own_rows.items() if own.begins_earlier or not own.is_plain
        }

    def begins_at(self) -> float | None:
        """When the first count's interval begins, if the interval was given and not just seen."""
        if not self._remarks.is_stated:
            return None
        return float(self.cadence(self.ts[0]).after(self.ts[0], -1))

    def note_guesses(self, guessed_events: Mapping[str, bool]) -> None:
        """For a reader with no model: the keys that it took for events, and if it differenced."""
        self._remarks.guessed_events = dict(guessed_events)

    def _check_guess(self, key: str, model: Model) -> None:
        """Object if a reader took a key for events that is a level in this model."""
        guesses = self._remarks.guessed_events
        if key not in guesses or key in model.system.event_keys:
            return
        remedy = "Pass model= to read_observations, so that it knows."
        if guesses[key]:
            raise ValueError(
                f"{key!r} is a level in this model, and its table was read as running totals of "
                f"events, of which differences were taken. {remedy}"
            )
        checks.warn(
            f"{key!r} is a level in this model, and its table was read as events: time 0 lies one "
            f"interval before the first row, and not on it. {remedy}"
        )

    def by_part(self, model: Model) -> dict[Part, Values]:
        """Each key's values in the shape of its columns, with NaN outside the domain."""
        laid = {}
        for key, values in self.values.items():
            checks.one_of("a key of data", key, model.keys)
            self._check_guess(key, model)
            _check_output(key, model)
            values, space = _laid(f"data[{key!r}]", values, self.groups, model)
            own = self.own_rows(key)
            if key in model.system.event_keys and own.begins_earlier:
                is_cut = (own.first_rows() == 0).reshape(-1, *[1] * (values.ndim - 1))
                values = checks.namespace(values).where(is_cut, np.nan, values)
            if values.ndim > 1 and key in model.system.keys_without_field:
                raise ValueError(f"{key!r} is made of totals, so data[{key!r}] has shape (times,).")
            if values.ndim > 1:
                values = checks.namespace(values).where(space.inside, values, np.nan)
            laid[Part(key, space)] = values
        return laid

    def laid_on(self, model: Model, t0: Times, signed: bool) -> tuple[Values, dict[str, Values]]:
        """The times, and each key's values as (times, columns), checked."""
        ts, laid = self.in_parts(model, t0, self.values if signed else ())
        return ts, {part.key: values for part, values in laid.items()}

    def in_parts(
        self, model: Model, t0: Any, signed: Collection[str]
    ) -> tuple[Values, dict[Part, Values]]:
        """The counts on a model, and each key's columns. Only `signed` keys may be negative."""
        laid = {}
        ts = self.ts
        for (key, space), values in self.by_part(model).items():
            name = f"data[{key!r}]"
            if not checks.is_traced(values, ts, t0):
                values = np.asarray(values)
                ts = np.asarray(ts)
                rule = "zero or more (only noise.Gaussian takes negative values)"
                checks.require(name, values, (key in signed) | ~(values < 0), rule)
                if key in model.system.event_keys and (values[ts <= t0] > 0).any():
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
        ts = ts[first:]
        laid = {key: values[first:] for key, values in laid.items()}
        for part in (part for part in laid if part.key in model.system.event_keys):
            own = self.own_rows(part.key)
            is_an_end = ~own.is_inside[first:]
            usual = self.interval if own.is_plain else None
            if is_an_end.any():
                intervals = np.diff(ts[is_an_end], prepend=t0)
                _warn_of_a_long_first_interval(part.key, intervals, laid[part][is_an_end], usual)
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
