"""What was counted, and when."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.model.model import Model
from jaxgrid.space import labels


def _warn_of_a_long_first_interval(key: str, intervals: np.ndarray, counts: np.ndarray) -> None:
    """The first count covers all the time since `t0`, which is seldom meant after a gap."""
    if len(intervals) < 2 or np.isnan(counts[0]).all() or intervals[0] <= 1.5 * intervals[1:].max():
        return
    checks.warn(
        f"The first count of {key!r} is taken as all the events in the {intervals[0]:g} units of "
        f"time since t0, though the next covers {intervals[1]:g}. If it too covers "
        f"{intervals[1]:g}, put a row of NaN that long before it."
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
    `(times, *space.shape)`; a table's columns are matched to a `Network`'s names.

    Parameters
    ----------
    dates
        The date of each time, which fits and their plots then show.
    notes
        Lines for the `repr`, in which a reader says what it read.

    Examples
    --------
    >>> Observations([1, 2, 4], {"infection": [3, float("nan"), 20]})
    Observations(3 times from 1 to 4; infection: 2 of 3 values)
    """

    ts: Values
    values: dict[str, Values]
    _remarks: _Remarks = eqx.field(static=True)

    def __init__(
        self,
        ts: ArrayLike,
        values: Mapping[str, ArrayLike],
        *,
        dates: Any = None,
        notes: Sequence[str] = (),
    ) -> None:
        checks.instance("values", values, Mapping, 'a mapping such as {"I": counts}')
        self.ts, self.values = checks.increasing("ts", ts), {}
        days = None if dates is None else np.asarray(dates, "datetime64")
        if days is not None and days.shape != self.ts.shape:
            raise ValueError(f"dates must hold one date for each of the {len(self.ts)} times.")
        self._remarks = _Remarks(days, notes)
        for key, given in values.items():
            name = f"values[{key!r}]"
            labelled = labels.kept(name, given, rows=True)
            given = labelled.values if isinstance(labelled, labels.Labelled) else given
            if np.ma.isMaskedArray(given):
                given = np.ma.filled(np.ma.asarray(given, float), np.nan)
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
        values = jax.tree.map(lambda rows: rows[:count], self.values)
        dates = None if self.dates is None else self.dates[:count]
        return Observations(self.ts[:count], values, dates=dates)

    def laid_on(self, model: Model, t0: Any, signed: bool) -> tuple[Values, dict[str, Values]]:
        """The times, and each key's values as (times, 1) or (times, sites), checked."""
        space, laid, ts = model.space, {}, self.ts
        for key, values in self.values.items():
            name = f"data[{key!r}]"
            checks.one_of("a key of data", key, model.keys)
            if isinstance(values, labels.Labelled):
                values = labels.in_order(name, values, space.names)
            if values.shape[1:] not in ((), space.shape):
                raise ValueError(
                    f"{name} must have shape (times,) or (times, *{space.shape}), "
                    f"not {values.shape}."
                )
            if values.ndim > 1:
                values = checks.namespace(values).where(space.inside, values, np.nan)
            if not checks.is_traced(values, ts, t0):
                values, ts = np.asarray(values), np.asarray(ts)
                rule = "zero or more (only noise.Gaussian takes negative values)"
                checks.require(name, values, signed | ~(values < 0), rule)
                if key in model.event_names and (values[ts <= t0] > 0).any():
                    raise ValueError(
                        f"{name} has events by t = {ts[0]:g}, but the start is at t0 = {t0:g}. "
                        "They count from the time before, so pass an earlier t0 or start date."
                    )
            laid[key] = values.reshape(len(ts), -1)
        if checks.is_traced(laid, ts, t0):
            return ts, laid
        present = sum((~np.isnan(values)).sum(axis=1) for values in laid.values())
        if not np.any(present):
            raise ValueError("data has no values; every one is missing.")
        first = int(np.argmax((ts >= t0) | (present > 0)))  # empty rows before t0 say nothing
        ts, laid = ts[first:], {key: values[first:] for key, values in laid.items()}
        for key in set(laid) & set(model.event_names):
            _warn_of_a_long_first_interval(key, np.diff(ts, prepend=t0), laid[key])
        return ts, laid

    def __repr__(self) -> str:
        if checks.is_traced(self):
            return f"Observations({', '.join(self.values)})"
        keys = "; ".join(
            f"{k}: {np.sum(~np.isnan(v))} of {np.size(v)} values" for k, v in self.values.items()
        )
        dates = "" if self.dates is None else f", {self.dates[0]} to {self.dates[-1]}"
        times = f"{len(self.ts)} times from {self.ts[0]:g} to {self.ts[-1]:g}{dates}"
        return "\n  ".join([f"Observations({times}; {keys})", *self._remarks.notes])
