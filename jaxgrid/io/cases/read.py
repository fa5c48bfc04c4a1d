"""`read_observations`: a table of cases, however it is laid out."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas

from jaxgrid.core import checks
from jaxgrid.inference.observations import Observations
from jaxgrid.io import files, tables
from jaxgrid.io.cases.counts import Counter, increments, warn_if_never_falling
from jaxgrid.io.cases.layouts import Block, block_of, by_group, keep_grouped, keep_where
from jaxgrid.io.cases.options import Options, listed
from jaxgrid.io.cases.places import Sites
from jaxgrid.io.cases.sheet import Sheet, find_sheet
from jaxgrid.io.cases.spacing import spacing_of
from jaxgrid.space.base import Space
from jaxgrid.space.network import Network
from jaxgrid.space.well_mixed import WellMixed

# These keys are never counts of events, so a gap before one of their rows changes nothing.
COMPARTMENTS = {"S", "E", "I", "R"}


def _sheet(path: Any, sites: Sites, options: Options, encoding: str | None) -> Sheet:
    names = [
        x
        for x in (
            *options.columns.values(),
            options.time,
            options.site,
            options.group,
            *options.where,
        )
        if x is not None
    ]
    if isinstance(path, pandas.Series | pandas.DataFrame):
        readings: list[tables.Table] = [tables.Frame(pandas.DataFrame(path))]
    else:
        readings = list(tables.readings(files.contents(path), [*names, *sites.names], encoding))
    sheet = find_sheet(readings, names, sites, options.time is None, options.sheet)
    if not names and sheet.lacks_a_header():
        raise ValueError(
            f"The first row, {sheet.listed(range(len(sheet.header)))}, reads like those below it. "
            "Put a header above it with the columns' names, such as date and cases."
        )
    return sheet


def _notes(
    sheet: Sheet, block: Block, options: Options, values: np.ndarray, interval: str
) -> list[str]:
    """What was read, in words."""
    many = len(block.columns) > 4
    counts = f"{len(block.columns):,} columns" if many else sheet.listed(block.columns)
    kind = "running totals" if options.cumulative else "counts"
    columns = ["one case a row" if options.line_list else f"{kind} from {counts}"]
    clock = "the header" if block.times_across else sheet.listed(block.clock.columns)
    columns.append(f"times from {clock or 'the index'}")
    notes = [f"sheet {sheet.name!r}, " * bool(sheet.name) + ", ".join(columns)]
    if interval:
        notes.append(f"interval {interval}")
    known = ~np.isnan(values)
    if block.sites is not None:
        source = sheet.listed(block.site_columns) or "the header"
        notes.append(
            f"{known.any(axis=(0, 1)).sum():,} of {values.shape[2]:,} sites, from {source}"
        )
    notes.append(f"gaps: {np.sum(~known.any(axis=(0, 2))):,} times with no count")
    left_out = [f"{count:,} {reason}" for reason, count in sheet.left_out.items()]
    return [*notes, f"rows left out: {', '.join(left_out) or 'none'}"]


def _read(path: Any, sites: Sites, options: Options, encoding: str | None) -> Observations:
    sheet = _sheet(path, sites, options, encoding)
    keep_where(sheet, options)
    if options.group:
        keep_grouped(sheet, options.group)
    block, groups = block_of(sheet, sites, options), None
    if options.group:
        block, groups = by_group(sheet, block, options.group)
    events = [key for key in options.columns if key not in COMPARTMENTS or options.line_list]
    spacing = spacing_of(block.clock, options, bool(events))
    table = Counter(sheet, block, sites, options).table(spacing.places, len(spacing.ts))
    if options.line_list and spacing.places.min() > 0 and options.start is None:
        table[:, : spacing.places.min()] = np.nan
    notes = _notes(sheet, block, options, table, spacing.interval)
    if groups:
        notes.insert(1, f"groups from {options.group!r}: {checks.brief(groups)}")
        table = np.moveaxis(table.reshape(-1, len(groups), *table.shape[1:]), 1, -1)
    values = dict(zip(options.columns, table.reshape(*table.shape[:2], -1)))
    for key in events if not options.line_list else ():
        if options.cumulative:
            values[key], revisions = increments(key, values[key])
            notes += [revisions] * bool(revisions)
        else:
            warn_if_never_falling(key, values[key])
    shape = (
        len(spacing.ts),
        *(() if block.sites is None else sites.space.shape),
        *[block.groups] * bool(groups),
    )
    values = {key: counts.reshape(shape) for key, counts in values.items()}
    return Observations(spacing.ts, values, dates=spacing.dates, notes=notes, groups=groups)


def read_observations(
    path: files.Source | pandas.DataFrame,
    columns: Mapping[str, str | None],
    time: str | None = None,
    start: Any = None,
    space: Space | None = None,
    *,
    site: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    cumulative: bool = False,
    where: Mapping[str, Any] | None = None,
    missing: str | Iterable[Any] = (),
    weeks: str | None = None,
    interval: float | str | None = None,
    line_list: bool = False,
    sheet: str | int | None = None,
    negative: str = "refuse",
    group: str | Sequence[str] | None = None,
) -> Observations:
    """Read counts from a table, long or wide. A missing row or cell is missing, not zero.

    Where a table can be read in two ways, it names them and the argument that settles it.

    Parameters
    ----------
    path
        CSV, TSV, xlsx or Parquet, perhaps in a zip, gzip or xz; an open file; or a DataFrame.
    columns
        For each key of the model, the column that holds it. None stands for the only column of
        counts, or for a wide table with a column for each site or for each time.
    time
        The column of numbers, dates, weeks or months. By default it is found.
    start
        With dates, the date of `t0`; time then counts days. By default the first date for
        compartments, and one interval before it for counts of events.
    space
        For counts by site: a `Network`, whose names the table uses, or a `Grid`, for which it has
        columns x, y and z of indices or cell centres.
    site
        The column of site names in a long table, where it cannot be guessed.
    dayfirst, decimal, encoding, weeks, sheet
        Settle what a file leaves in doubt: 03/04/2024, 1,234, a rare code page, `"iso"` or
        `"mmwr"` weeks, or a workbook's sheet by name or number.
    cumulative
        The counts are running totals. One that falls lowers those before it, with a warning.
    where
        For each named column, the value or values of the rows to keep. Rows that it keeps for one
        time and site are added up.
    missing
        Marks that stand for an unknown count, such as `"<5"`.
    interval
        The span that each count covers: a number, `"month"`, or `"since_previous"`.
    line_list
        Each row is one case. They are counted by day, or by `interval`.
    negative
        What to do with a negative count: `"refuse"`, `"keep"`, or make it `"missing"`.
    group
        The column that names each row's group, or for a wide table a list of the groups' columns.
        Values gain a last axis, which is matched to the model's groups by label.

    Examples
    --------
    >>> import io
    >>> table = io.StringIO("year_week,cases\\n2020-52,3\\n2020-53,9\\n2021-01,4\\n")
    >>> data = read_observations(table, {"infection": "cases"})
    >>> data.ts.tolist(), str(data.dates[-1])
    ([7.0, 14.0, 21.0], '2021-01-10')
    """
    checks.instance("space", space, Space | None, "the model's space")
    options = Options(
        columns=columns,
        time=time,
        start=start,
        site=site,
        dayfirst=dayfirst,
        decimal=decimal,
        cumulative=bool(cumulative),
        where=where or {},
        missing=[] if missing is None else listed(missing),
        weeks=weeks,
        interval=interval,
        line_list=bool(line_list),
        sheet=sheet,
        negative=negative,
        group=group if isinstance(group, str) else None,
    )
    wide = [] if group is None or options.group else listed(group)
    if wide and space is not None and space.shape:
        raise ValueError("group: with counts by site, name the one column that holds the groups.")
    sites = Network(np.zeros((len(wide),) * 2), wide) if wide else (space or WellMixed()).base
    try:
        data = _read(path, Sites(sites), options, encoding)
    except ValueError as error:
        raise ValueError(f"{files.name_of(path)}: {error}") from None
    return (
        Observations(data.ts, data.values, dates=data.dates, notes=data.notes, groups=wide)
        if wide
        else data
    )
