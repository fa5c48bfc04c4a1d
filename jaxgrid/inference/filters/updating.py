"""What a new table adds to the data that a filter has seen: later rows, and revised counts."""

from collections.abc import Sequence

import numpy as np

from jaxgrid.core import checks
from jaxgrid.inference.data import Data
from jaxgrid.inference.observations import Observations, as_observed
from jaxgrid.inference.past import Past
from jaxgrid.inference.problem import InferenceProblem


def _in_columns(inference: InferenceProblem, data: Observations) -> np.ndarray:
    """The new table, with its columns in the order of the old."""
    laid = data.by_part(inference.model)
    if set(laid) != set(inference.data.parts):
        raise ValueError("data must have the keys and shapes of those that were filtered.")
    return np.hstack([np.reshape(laid[part], (len(data.ts), -1)) for part in inference.data.parts])


def _has_unlike_intervals(inference: InferenceProblem, data: Observations) -> bool:
    """Whether any key's intervals may reach from the old table into the new one."""
    events = [key for key in data.values if key in inference.model.system.event_keys]
    own_rows = [*inference.data.own_rows, *map(data.own_rows, events)]
    return not all(own.is_plain for own in own_rows)


def _revised(past: Past, t0: float, layout: Data, ts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The old rows, with the counts that the new table gives for the same intervals."""

    def is_same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.abs(past.cadence.intervals(first, second)) < 0.02

    rows = np.searchsorted((past.ts[1:] + past.ts[:-1]) / 2, ts)
    old_begins = np.append(t0, past.ts[:-1])[rows]
    new_begins = np.append(old_begins[0], np.maximum(ts[:-1], t0))
    ends_alike = is_same(past.ts[rows], ts)[:, None]
    begins_alike = is_same(old_begins, new_begins)[:, None] | ~layout.is_event
    is_given = ~np.isnan(values)
    is_usable = is_given & ends_alike & begins_alike
    if (unused := ts[(is_given & ~is_usable).any(axis=1)]).size:
        checks.warn(
            f"update does not use {len(unused):,} of the earlier rows, from t = {unused[0]:g}: the "
            "filter had no count for those intervals. To use them, call particle_filter again."
        )
    revised = past.values.copy()
    new_rows, columns = np.nonzero(is_usable)
    revised[rows[new_rows], columns] = values[new_rows, columns]
    return revised


def with_news(
    legs: Sequence[InferenceProblem], past: Past, data: Observations
) -> tuple[int, Observations]:
    """Which leg a filter must go back to, and the data from the beginning of that leg on.

    Parameters
    ----------
    legs
        What each earlier call was given. An index past the last says that nothing was revised.
    past
        All their rows together.
    data
        The new table.
    """
    last = legs[-1]
    now = past.ts[-1]
    data = past.on_its_clock(data)
    values = _in_columns(last, data)
    if _has_unlike_intervals(last, data):
        if past.cadence.intervals(past.ts[0], data.ts[0]) > 0.02:
            raise ValueError(
                "The keys were joined from tables of different intervals, so update needs the "
                f"whole table as it now stands, from t = {past.ts[0]:g} on."
            )
        return 0, data
    is_later = past.cadence.intervals(now, data.ts) > 1e-3
    known = past.values
    if not is_later.all():
        known = _revised(past, legs[0].t0, last.data, data.ts[~is_later], values[~is_later])
    is_changed = ((known != past.values) & ~np.isnan(known)).any(axis=1)
    if not (is_later.any() or is_changed.any()):
        raise ValueError(
            f"data has no observation after t = {now:g}; its last is at {data.ts[-1]:g}."
        )

    # Rows that were unfinished have since come further in, so they must be given again.
    unfinished = len(known) - len(last.ts) + last.data.unfinished_rows
    if len(unfinished) and past.cadence.intervals(past.ts[unfinished[0]], data.ts[0]) > 0.02:
        raise ValueError(
            f"The noise's complete= says that the counts from t = {past.ts[unfinished[0]]:g} on "
            "were unfinished, so update needs those rows too, as they now stand."
        )
    is_changed[unfinished] = True

    firsts = np.cumsum([0, *(len(leg.ts) for leg in legs)])
    first_change = np.argmax(is_changed) if is_changed.any() else len(known)
    index = int(np.searchsorted(firsts, first_change, side="right")) - 1
    kept = slice(firsts[index], None)

    # A table that says what its counts cover may begin after a gap, of which nothing is known.
    begin = data.begins_at()
    gap = [begin] if begin is not None and past.cadence.intervals(now, begin) > 0.5 else []
    ts = np.concatenate([past.ts[kept], gap, data.ts[is_later]])
    rows = np.vstack([known[kept], np.full((len(gap), known.shape[1]), np.nan), values[is_later]])
    dates = past.dates_of(np.array(gap)) if gap else np.array([], "datetime64[D]")
    if past.dates is not None and dates is not None:
        later = past.dates_of(data.ts) if data.dates is None else data.dates
        assert later is not None
        dates = np.concatenate([past.dates[kept], dates, later[is_later]])
    unit = last.observations.unit or data.unit
    interval = last.observations.interval or data.interval or past.cadence.interval
    return index, as_observations(
        last.data, ts, None if past.dates is None else dates, rows, unit, interval
    )


def as_observations(
    layout: Data,
    ts: np.ndarray,
    dates: np.ndarray | None,
    rows: np.ndarray,
    unit: str | float | None,
    interval: str | float,
) -> Observations:
    """From rows that have all keys' columns side by side, as in `layout`."""
    shaped = layout.shaped(rows)
    columns = {p.key: as_observed(list(p.space.strata), shaped[p.key]) for p in layout.parts}
    return Observations(ts, columns, dates=dates, unit=unit, interval=interval)
