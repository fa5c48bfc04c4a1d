"""Which cell of a table counts what, where and when: long, wide, stacked or a line list."""

import difflib
from typing import NamedTuple

import numpy as np

from jaxgrid.core import checks, numerals
from jaxgrid.core.numerals import is_missing
from jaxgrid.core.text import as_code, cleaned, folded, loosely
from jaxgrid.io.cases import clocks, words
from jaxgrid.io.cases.clocks import Clock
from jaxgrid.io.cases.dates import is_date, is_time, is_value
from jaxgrid.io.cases.options import Options, listed
from jaxgrid.io.cases.places import BLANK, TOTAL, Placed, Sites
from jaxgrid.io.cases.sheet import Sheet
from jaxgrid.io.cases.times import Column, read_times


class Block(NamedTuple):
    """The cells that hold counts: every row of the sheet, in some of its columns.

    The other arrays broadcast to that shape.
    """

    columns: list[int]
    #: The index of each cell's key, or -1 for a cell that is not wanted.
    keys: np.ndarray
    #: None for totals over the sites.
    sites: np.ndarray | None
    clock: Clock
    #: Whether the clock runs along the header.
    times_across: bool
    #: The columns that name the rows' sites.
    site_columns: list[int]
    groups: int = 1


def keep_where(sheet: Sheet, options: Options) -> None:
    """Drop the rows that `where=` does not ask for. A value that no row has is refused."""
    for name, wanted in options.where.items():
        cells = sheet.column(sheet.require(name)).compact()
        keys = {loosely(x): x for x in listed(wanted)}
        found = {loosely(cell): str(cell) for cell in cells.distinct}
        absent = [key for key in keys if key not in found]
        if len(absent) == len(keys):
            near = difflib.get_close_matches(absent[0] if absent else "", found, 8, 0)
            shown = ", ".join(repr(found[key]) for key in near)
            raise ValueError(
                f"where: no row has that value in column {name!r}, which holds {shown}."
            )
        if absent:
            checks.warn(
                f"where: no row has {[keys[key] for key in absent[:8]]} in column {name!r}."
            )
        sheet.drop(
            ~np.array([loosely(cell) in keys for cell in cells.distinct])[cells.codes],
            "not wanted by where",
        )


def keep_grouped(sheet: Sheet, column: str) -> None:
    """Drop the rows that are totals over the groups, or are of no known group."""
    k = sheet.require(column)
    sheet.drop(sheet.column(k).map(words.is_all_groups), "of notes and totals")
    blank = sheet.column(k).map(lambda cell: is_missing(cell) or words.plain(cell) in words.UNKNOWN)
    counted = blank & _has_numbers(sheet, [j for j in range(1, len(sheet.header)) if j != k])
    if counted.any():
        checks.warn(
            f"{counted.sum():,} rows name no group and are left out, row "
            f"{sheet.numbers[counted][0]} first."
        )
    sheet.drop(blank, "with no group")


def by_group(sheet: Sheet, block: Block, column: str) -> tuple[Block, list[str]]:
    """The block with a key for each key and group, and the groups in order of first appearance."""
    cells = sheet.column(sheet.require(column)).compact()
    first = np.unique(cells.codes, return_index=True)[1]
    names: dict[str, str] = {}
    for cell in cells.distinct[np.argsort(first)]:
        names.setdefault(loosely(cell), as_code(cell) or cleaned(str(cell)))
    index = {name: k for k, name in enumerate(names)}
    groups = cells.map(lambda cell: index[loosely(cell)], int)[:, None]
    keys = np.where(block.keys < 0, -1, block.keys * len(names) + groups)
    return block._replace(keys=keys, groups=len(names)), list(names.values())


def _has_numbers(sheet: Sheet, columns: list[int]) -> np.ndarray:
    """For each row, whether any of some columns holds a value."""
    return np.asarray(sheet.column(columns).map(is_value).any(axis=1))


def _trim(sheet: Sheet, when: int, counts: list[int], options: Options) -> None:
    """Drop the rows that are no data: units under the header, and totals and notes."""

    def is_timely(cell: object) -> bool:
        return is_time(cell) or words.plain(cell) in words.months()

    timeless = np.flatnonzero(~sheet.column(when).map(is_timely))
    rows = Sheet(
        sheet.header,
        sheet.cells._replace(codes=sheet.cells.codes[timeless]),
        sheet.numbers[timeless],
        None,
    )
    is_data = _has_numbers(rows, counts) & ~rows.column(range(when + 1)).map(words.is_total).any(
        axis=1
    )
    undated = is_data & rows.column(when).map(is_missing)
    if undated.any() and not options.line_list:
        name = str(sheet.header[when])
        raise ValueError(
            f"Row {rows.numbers[undated][0]} has a count but no time in column {name!r}."
        )
    if options.line_list:
        is_data = (
            rows.column(when).map(is_missing) & ((rows.cells.codes != 0).sum(axis=1) > 1) | is_data
        )
        undated = is_data & rows.column(when).map(is_missing)
        if undated.any():
            checks.warn(f"{undated.sum():,} cases have no time, and are left out.")
    sheet.drop(np.isin(sheet.numbers, rows.numbers[undated]), "with no time")
    sheet.drop(np.isin(sheet.numbers, rows.numbers[~is_data]), "of notes and totals")


def _placed(
    sheet: Sheet, sites: Sites, options: Options, taken: set[int], counts: list[int]
) -> Placed | None:
    """Each row's site, once the rows of totals and notes are gone."""
    placed = sites.by_row(sheet, options.site, taken)
    if placed is None or (placed.sites >= 0).all():
        return placed
    counted = (
        _has_numbers(sheet, [k for k in counts if k not in placed.columns]) | options.line_list
    )
    spare = (placed.sites == TOTAL) | (placed.sites < 0) & ~counted
    sheet.drop(spare, "of notes and totals")
    found = placed.sites[~spare]
    blank = found == BLANK
    # Many blanks are more likely merged cells than cases of unknown place.
    if blank.any() and (blank.mean() <= 0.25 or options.line_list):
        checks.warn(
            f"{blank.sum():,} rows name no site and are left out, "
            f"row {sheet.numbers[blank][0]} first."
        )
        sheet.drop(blank, "with no site")
        found = found[~blank]
    return placed._replace(sites=found)


def _times_across(sheet: Sheet, sites: Sites, options: Options) -> Block | None:
    """A column for each time, where the table is so."""
    header = sheet.header
    across = [k for k, name in enumerate(header) if is_time(name)]
    dated = [k for k in across if is_date(header[k])]
    if len(across) < 2 or options.time is not None or not (dated or sites.names):
        return None
    across = dated or across
    if not dated and all(header[k] in sites for k in across):
        # Sites with codes may be the columns. Then the rows are times, and no column names sites.
        named = [k for k, name in enumerate(header) if words.plain(name) in words.SITE]
        if options.site is None and not named:
            return None
    grouping = {sheet.require(options.group)} if options.group else set()
    placed = _placed(sheet, sites, options, {*across, *grouping}, across)
    if placed is None and (not dated or sites.space.shape):
        return None
    if placed is None:
        others = [k for k in range(len(header)) if k not in across]
        has_total = sheet.column(others).map(words.is_total).any(axis=1)
        sheet.drop(
            ~_has_numbers(sheet, across) | has_total & ~has_total.all(), "of notes and totals"
        )
    for k in range(min(across), len(header)):
        if (
            k not in across
            and str(header[k])[:1].isdigit()
            and not is_time(header[k])
            and sheet.sample(k)
        ):
            raise ValueError(
                f"Column {k + 1}: {str(header[k])!r} is not a time like those before it."
            )
    cells = [header[k] for k in across]
    column = Column(cells, lambda k: f"Column {across[k] + 1}", "", header, sheet.delimiter)
    clock = Clock([], read_times(column, options), cells)
    where = None if placed is None else placed.sites[:, None]
    return Block(
        across, np.zeros((1, 1), int), where, clock, True, placed.columns if placed else []
    )


def _column_of_counts(sheet: Sheet, numeric: list[int]) -> int:
    """The one that is meant where none is named."""
    counts = [k for k in numeric if not words.says(sheet.header[k], words.NOT_COUNTS)]
    plain = [k for k in counts if not words.is_total(sheet.header[k])]
    if len(plain) == 1 and len(counts) == 2:  # a total that only repeats or adds up the other
        cells = sheet.column([plain[0], sum(counts) - plain[0]]).compact()
        try:
            own, total = numerals.numbers(cells.distinct.tolist(), str, sheet.delimiter)[
                cells.codes
            ].T
        except ValueError:
            own = np.zeros(1)
            total = np.ones(1)
        newest_first = own[::-1].cumsum()[::-1]
        if any(np.array_equal(form, total) for form in (own, own.cumsum(), newest_first)):
            counts = plain
    if len(counts) == 1:
        return counts[0]
    if not counts:
        raise ValueError(
            "No column holds counts. If it is a line list, one case a row, pass line_list=True."
        )
    raise ValueError(
        f"Name the column of counts, one of {sheet.listed(counts)}. If each is a site, pass space=."
    )


def block_of(sheet: Sheet, sites: Sites, options: Options) -> Block:
    """Every count in the table. Rows that hold none are dropped from the sheet."""
    header = sheet.header
    every = range(len(sheet.header))
    columns = list(options.columns.values())
    found = {
        key: k for key, name in enumerate(columns) if name and (k := sheet.find(name)) is not None
    }
    is_wide = not found and len(columns) == 1 and not options.line_list
    if (
        is_wide
        and (columns == [None] or sites.space.shape)
        and (across := _times_across(sheet, sites, options))
    ):
        return across

    by_site = [k for k in every if header[k] in sites]
    grouping = {sheet.require(options.group)} if options.group else set()
    taken = {
        *found.values(),
        *by_site,
        *grouping,
        *(sheet.require(options.site) for _ in options.site or ""),
    }
    if options.time is not None:
        when = sheet.require(options.time)
    elif options.line_list and found:
        when = found[0]
    else:
        when = clocks.likeliest_column(sheet, taken)
    counts = list(found.values()) or [k for k in every if k != when]
    _trim(sheet, when, counts, options)
    placed = _placed(sheet, sites, options, {when, *found.values(), *grouping}, counts)
    site_columns, where = (placed.columns, placed.sites[:, None]) if placed else ([], None)
    if options.line_list and found:
        clock = clocks.read_clock(sheet, [when], options)
    else:
        clock = clocks.weighed(sheet, when, {*taken, *site_columns}, options)

    def block(columns: list[int], keys: object, sites: np.ndarray | None = where) -> Block:
        return Block(columns, np.atleast_2d(np.asarray(keys)), sites, clock, False, site_columns)

    if options.line_list:
        return block(clock.columns[-1:], 0)
    if len(found) == len(columns):
        return block(list(found.values()), list(found))
    used = {
        when,
        *clock.columns,
        *site_columns,
        *found.values(),
        *grouping,
        *map(sheet.require, options.where),
    }
    rest = [
        k
        for k in every
        if k not in used and (k in by_site or words.plain(header[k]) not in {"", *words.TIME})
    ]
    numeric = [
        k
        for k in rest
        if any(numerals.looks_numeric(x) and not is_date(x) for x in sheet.sample(k))
    ]
    numbered = any(is_value(header[k]) for k in rest) and not sites.names
    if is_wide and sites.space.shape and where is None and (by_site or numbered):
        kept = [
            k
            for k in sorted({*numeric, *by_site} - used)
            if k in by_site or not words.says(header[k], words.YEAR)
        ]
        return block(kept, 0, np.array([[sites.index(header[k]) for k in kept]]))
    if columns == [None]:
        return block([_column_of_counts(sheet, numeric)], 0)
    wanted = {folded(name): key for key, name in enumerate(columns)}
    for k in (k for k in rest if k not in numeric):  # stacked: one column says what each value is
        if set(wanted) <= set(map(folded, sheet.column(k).compact().distinct)):
            keys = sheet.column(k).map(lambda cell: wanted.get(folded(cell), -1), int)
            return block([_column_of_counts(sheet, numeric)], keys[:, None])
    for name in filter(None, columns):
        sheet.require(name)
    raise ValueError(f"Name a column for each key, from {sheet.listed(numeric)}.")
