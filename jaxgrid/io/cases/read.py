"""`read_observations`: a table of cases, however it is laid out."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.inference.observations import Observations
from jaxgrid.io import tables
from jaxgrid.io.cases.layouts import TIME_NAMES, Entry, entries_of
from jaxgrid.io.cases.places import Sites
from jaxgrid.io.cases.sheet import find_sheet
from jaxgrid.io.cases.times import read_times
from jaxgrid.space.base import Space
from jaxgrid.space.well_mixed import WellMixed

# These keys are never counts of events, so a gap before one of their rows changes nothing.
COMPARTMENTS = {"S", "E", "I", "R"}


def _refuse_bad_counts(entries: list[Entry], times: np.ndarray, counts: list[float]) -> None:
    seen: dict[tuple[Any, ...], str] = {}
    for entry, t, count in zip(entries, times, counts):
        if count < 0:
            raise ValueError(
                f"{entry.place}: the count {count:g} is negative. Mend it, or leave it empty."
            )
        if earlier := seen.get((entry.key, t, entry.site)):
            hint = " If the rows are different sites, pass space=." if entry.site is None else ""
            raise ValueError(
                f"{entry.place} is a duplicate of r{earlier[1:]}: both are for "
                f"{str(entry.time)!r}. Keep one.{hint}"
            )
        seen[entry.key, t, entry.site] = entry.place


def _with_gaps(ts: np.ndarray) -> np.ndarray:
    """Times with the missing rows of a regular series put back.

    Without them a count after a gap would be taken for the events of the whole gap.
    """
    gaps = np.diff(ts)
    if len(gaps) < 2:
        return ts
    multiples = gaps / gaps.min()
    regular = (
        np.allclose(multiples, np.round(multiples), atol=1e-3, rtol=0)
        and np.mean(multiples < 1.5) >= 0.5
        and np.sum(multiples < 1.5) > (len(gaps) > 2)
    )
    if not regular:
        return ts
    step = gaps[multiples < 1.5].mean()
    lost = [
        np.linspace(a, b, round(n) + 1)[1:-1] for a, b, n in zip(ts, ts[1:], multiples) if n < 1000
    ]
    lost += [ts[1:][multiples >= 1000] - step, ts[:1][ts[:1] > step * 1.001] - step]
    return np.sort(np.concatenate([ts, *lost]))


def read_observations(
    path: str | os.PathLike[str],
    columns: Mapping[str, str | None],
    time: str | None = None,
    start: Any = None,
    space: Space | None = None,
    *,
    site: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Observations:
    """Read counts from CSV, TSV or xlsx, long or wide. A missing row or cell is missing, not zero.

    Parameters
    ----------
    columns
        For each key of the model, the column that holds it. None stands for the only column of
        counts, or for a wide table with a column for each site or for each time.
    time
        The column of numbers or dates. By default one with a name such as day or date, or else
        the first.
    start
        With dates, the date of `t0`; time then counts days. By default the first date for
        compartments, and one interval before it for counts of events.
    space
        For counts by site: a `Network`, whose names the table uses, or a `Grid`, for which it has
        columns x, y and z of indices or cell centres.
    site
        The column of site names in a long table, where it cannot be guessed.
    dayfirst, decimal, encoding
        Settle what a file leaves in doubt: 03/04/2024, 1,234, or a rare code page.
    """
    checks.instance("columns", columns, Mapping, 'a mapping such as {"I": "in bed"}')
    checks.instance("space", space, Space | None, "the model's space")
    if not columns or decimal not in (None, ".", ","):
        raise ValueError(
            f'columns must name a key, and decimal be "." or ",", not {columns} and {decimal!r}.'
        )
    data, sites = tables.contents(path), Sites(space or WellMixed())
    names = [name for name in (*columns.values(), time, site) if name is not None]
    try:
        readings = tables.readings(data, [*names, *sites.names], encoding)
        sheet = find_sheet(readings, [*names, *(() if time else TIME_NAMES)], sites)
        entries = entries_of(sheet, columns, time, site, sites)
        _, _, cells, time_places, raw, places = zip(*entries)
        times, floating = read_times(cells, time_places, sheet.delimiter, start, dayfirst, decimal)
        counts = tables.numbers(raw, places, sheet.delimiter, decimal)
        _refuse_bad_counts(entries, times, counts)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    ts = np.unique(times)
    if not set(columns) <= COMPARTMENTS:
        if floating:
            times = times + (np.diff(ts).min() if len(ts) > 1 else 1)
        ts = _with_gaps(np.unique(times))
    shape = () if entries[0].site is None else sites.space.shape
    size = 16 * len(columns) * len(ts) * math.prod(shape)
    checks.fits_in_memory("The observations", size, "Read fewer rows.")
    values = {key: np.full((len(ts), math.prod(shape)), np.nan) for key in columns}
    for entry, row, count in zip(entries, np.searchsorted(ts, times), counts):
        values[entry.key][row, entry.site or 0] = count
    return Observations(ts, {key: array.reshape(len(ts), *shape) for key, array in values.items()})
