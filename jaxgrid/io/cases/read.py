"""`read_observations`: a table of cases, however it is laid out."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.inference.observations import Observations
from jaxgrid.io import files, tables
from jaxgrid.io.cases.counts import (
    Counter,
    increments,
    warn_if_never_falling,
    warn_if_zeros_are_left_out,
    warn_of_a_total_among_sites,
)
from jaxgrid.io.cases.layouts import Block, block_of, by_group, keep_grouped, keep_where
from jaxgrid.io.cases.options import USUAL_LEVELS, Options, listed
from jaxgrid.io.cases.places import Sites
from jaxgrid.io.cases.sheet import Sheet, find_sheet
from jaxgrid.io.cases.spacing import NeedsDates, Spacing, spacing_of
from jaxgrid.model.model import Model
from jaxgrid.space.base import Space
from jaxgrid.space.labels import as_pandas
from jaxgrid.space.network import Network
from jaxgrid.space.well_mixed import WellMixed


def _sheet(path: Any, sites: Sites, options: Options, encoding: str | None) -> Sheet:
    """The header and the rows of data, from a file or a `DataFrame`."""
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
    path = as_pandas(path)
    if isinstance(path, pandas.Series | pandas.DataFrame):
        readings: list[tables.Table] = [tables.FrameTable(pandas.DataFrame(path))]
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
    kind = "running totals" if options.running_totals else "counts"
    columns = ["one case a row" if options.line_list else f"{kind} from {counts}"]
    clock = "the header" if block.times_across else sheet.listed(block.clock.columns)
    columns.append(f"times from {clock or 'the index'}")
    notes = [(f"sheet {sheet.name!r}, " if sheet.name else "") + ", ".join(columns)]
    if interval:
        notes.append(f"interval {interval}")
    known = ~np.isnan(values)
    if block.sites is not None:
        source = sheet.listed(block.site_columns) or "the header"
        notes.append(
            f"{known.any(axis=(0, 1)).sum():,} of {values.shape[2]:,} sites, from {source}"
        )
    notes.append(f"gaps: {np.sum(~known.any(axis=(0, 2))):,} times with no count")
    if (values % 1 > 0).any():
        notes.append(f"{np.sum(values % 1 > 0):,} counts have fractions")
    left_out = [f"{count:,} {reason}" for reason, count in sheet.left_out.items()]
    return [*notes, f"rows left out: {', '.join(left_out) or 'none'}"]


def _absent_as_zero(counts: np.ndarray, is_absent: np.ndarray, is_running: bool) -> np.ndarray:
    """No case where there is no row. A running total then stays where it was."""
    if not is_running:
        return np.where(is_absent, 0, counts)
    latest = pandas.DataFrame(counts).ffill().fillna(0).to_numpy()
    return np.where(is_absent, latest, counts)


def _by_key(table: np.ndarray, options: Options) -> dict[str, np.ndarray]:
    """Each key's rows, with a column for each site and group."""
    by_group = table.reshape(len(options.columns), -1, *table.shape[1:])
    flat = np.moveaxis(by_group, 1, -1).reshape(len(by_group), table.shape[1], -1)
    return dict(zip(options.columns, flat))


def _without_blank_rows(
    values: dict[str, np.ndarray], spacing: Spacing
) -> tuple[dict[str, np.ndarray], Spacing]:
    """Between two running totals a blank row says nothing, and the next rise covers its time."""
    is_blank = np.isnan(np.hstack(list(values.values()))).all(axis=1)
    is_between = (np.cumsum(~is_blank) > 0) & (np.cumsum(~is_blank[::-1])[::-1] > 0)
    kept = ~(is_blank & is_between)
    dates = None if spacing.dates is None else spacing.dates[kept]
    spacing = spacing._replace(ts=spacing.ts[kept], dates=dates)
    return {key: counts[kept] for key, counts in values.items()}, spacing


def _read(path: object, sites: Sites, options: Options, encoding: str | None) -> Observations:
    """The observations in a table, with notes on how they were read."""
    sheet = _sheet(path, sites, options, encoding)
    keep_where(sheet, options)
    if options.group:
        keep_grouped(sheet, options.group)
    block = block_of(sheet, sites, options)
    groups = None
    if options.group:
        block, groups = by_group(sheet, block, options.group)
    spacing = spacing_of(block.clock, options, bool(options.events))
    table, is_absent = Counter(sheet, block, sites, options).table(spacing.places, len(spacing.ts))
    first_row = spacing.places.min()
    is_absent[:, :first_row] = False  # nothing is known of the time before the table
    if options.line_list and options.start is None:
        table[:, :first_row] = np.nan

    values = _by_key(table, options)
    for key, absent in _by_key(is_absent, options).items():
        if options.absent == 0:
            values[key] = _absent_as_zero(values[key], absent, key in options.running_totals)
            values[key][:first_row] = np.nan
        elif options.absent is None and key not in options.running_totals:
            warn_if_zeros_are_left_out(key, values[key], absent)
        if block.sites is not None and not groups:
            warn_of_a_total_among_sites(key, values[key], sites.names)
    if options.absent == 0:
        table = np.where(is_absent, 0, table)
    notes = _notes(sheet, block, options, table, spacing.interval)
    if groups:
        notes.insert(1, f"groups from {options.group!r}: {checks.brief(groups)}")

    if options.has_only_running_totals and options.interval == "since_previous":
        values, spacing = _without_blank_rows(values, spacing)
    for key in options.events:
        if key in options.running_totals:
            values[key], revisions = increments(key, values[key])
            notes += [revisions] if revisions else []
        elif not options.line_list:
            warn_if_never_falling(key, values[key])
    shape = [len(spacing.ts)]
    if block.sites is not None:
        shape += sites.space.shape
    if groups:
        shape.append(block.groups)
    return Observations(
        spacing.ts,
        {key: counts.reshape(shape) for key, counts in values.items()},
        dates=spacing.dates,
        notes=notes,
        groups=groups or (sites.names if options.sites_are_groups else None),
        unit="day" if block.clock.times.are_dates else None,
        interval=spacing.covers,
    )


def _since(data: Observations, since: Any, options: Options) -> Observations:
    """The rows from `since` on. With dates and no `start=`, time then counts from there."""
    later = data.since(since, counts_events=bool(options.events))
    notes = [*data.notes, f"rows before {since} are left out"]
    has_lost_none = len(data.since(since, counts_events=False).ts) == len(data.ts)
    if has_lost_none or data.dates is None or options.start is not None:
        return later.shifted(0.0, notes)
    return (later.after(later.ts[0]) if options.events else later).shifted(later.ts[0], notes)


def _guessed_events(options: Options, data: Observations) -> dict[str, bool]:
    """The keys that would have been read otherwise as levels, and whether they were differenced."""
    is_shifted = data.unit == "day" and options.start is None and len(options.columns) == 1
    guessed = options.events if is_shifted else options.running_totals
    return {key: key in options.running_totals for key in guessed if not options.line_list}


def read_observations(
    path: files.Source | pandas.DataFrame,
    columns: Mapping[str, str | None],
    time: str | None = None,
    start: object = None,
    space: Space | None = None,
    *,
    site: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    cumulative: bool | Sequence[str] = False,
    where: Mapping[str, Any] | None = None,
    missing: str | Iterable[Any] = (),
    weeks: str | None = None,
    interval: float | str | None = None,
    line_list: bool = False,
    sheet: str | int | None = None,
    negative: str = "refuse",
    group: str | Sequence[str] | None = None,
    absent: int | str | None = None,
    since: Times | None = None,
    model: Model | None = None,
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
        True if the counts of events are running totals, or a list of the keys that are. A total
        that falls lowers those before it, with a warning.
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
    absent
        0 where a table prints no row for no case, and `"missing"` where an absent row is unknown.
        By default it is missing, with a warning if the table seems to leave its zeros out.
    since
        A date or a time before which rows are dropped. Unless `start` is given, time then counts
        from where the dated rows that are left begin.
    model
        It says which keys are levels and which are events, and gives the `space`. Without it, S,
        E, I and R are levels, and a fit checks that guess.

    Returns
    -------
    Observations
        Print them to see what was read.

    Examples
    --------
    >>> import io
    >>> table = io.StringIO("year_week,cases\\n2020-52,3\\n2020-53,9\\n2021-01,4\\n")
    >>> data = read_observations(table, {"infection": "cases"})
    >>> data.ts.tolist(), str(data.dates[-1])
    ([7.0, 14.0, 21.0], '2021-01-10')
    """
    checks.instance("space", space, Space | None, "the model's space")
    checks.instance("model", model, Model | None, "a jg.Model")
    checks.instance("encoding", encoding, str | None, 'a name such as "cp1252"')
    checks.instance("group", group, str | Iterable | None, "a column's name, or a list of them")
    wide = [] if group is None or isinstance(group, str) else listed(group)
    levels = USUAL_LEVELS
    if model is not None:
        levels = frozenset(model.keys) - set(model.system.event_keys)
        space = space or (None if wide else model.space)
    options = Options(
        columns=columns,
        time=time,
        start=start,
        site=site,
        dayfirst=dayfirst,
        decimal=decimal,
        cumulative=cumulative,
        where={} if where is None else where,
        missing=[] if missing is None else listed(missing),
        weeks=weeks,
        interval=interval,
        line_list=line_list,
        sheet=sheet,
        negative=negative,
        group=group if isinstance(group, str) else None,
        sites_are_groups=bool(wide),
        absent=absent,
        levels=levels,
    )
    if model is not None:
        for key in columns:
            checks.one_of(
                "a key of columns", key, model.system.event_keys if line_list else model.keys
            )
    if wide and space is not None and space.shape:
        raise ValueError("group: with counts by site, name the one column that holds the groups.")
    sites = Network(np.zeros((len(wide),) * 2), wide) if wide else (space or WellMixed()).base
    try:
        data = _read(path, Sites(sites), options, encoding)
        if since is not None:
            data = _since(data, since, options)
    except ValueError as error:
        kind = NeedsDates if isinstance(error, NeedsDates) else ValueError
        raise kind(f"{files.name_of(path)}: {error}") from None
    if model is None:
        data.note_guesses(_guessed_events(options, data))
    return data
