"""Which cell of a table counts what, where and when: long, wide or stacked."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxgrid.io.cases.places import Sites
from jaxgrid.io.cases.sheet import TOTALS, Sheet, is_value
from jaxgrid.io.tables import folded, is_missing

TIME_NAMES = ("time", "t", "day", "days", "date", "week", "datum", "tag", "jour", "fecha", "día")


class Entry(NamedTuple):
    """One cell of the file, and what it is a count of."""

    key: Any
    #: None for a total over the sites.
    site: int | None
    time: Any
    time_place: str
    value: Any
    place: str


def _time_column(sheet: Sheet, time: str | None, taken: set[int]) -> int:
    if time is not None:
        return sheet.require(time)

    def timely(cell: Any) -> bool:
        return is_value(cell) or folded(cell).startswith(("day", "week"))

    free = (k for k in range(len(sheet.header)) if k not in taken)
    names = {k: folded(sheet.header[k]) for k in free if any(map(timely, sheet.column(k)))}
    if not names:
        raise ValueError("No column holds times or dates; name it with time=.")

    def merit(k: int) -> tuple[bool, ...]:
        beside_index = names[k] != "" and len(names) == 2  # pandas leaves its index unnamed
        return names[k] in TIME_NAMES, bool(set(names[k].split()) & set(TIME_NAMES)), beside_index

    return max(names, key=merit)


def _trim(sheet: Sheet, when: int, counts: list[int]) -> None:
    """Drop the rows that are no data: units under the header, and totals and notes."""
    rows, name = [], str(sheet.header[when])
    for row in sheet.rows:
        time, numbers = row.cells[when], any(is_value(row.cells[k]) for k in counts)
        total = any(folded(cell).rstrip(":") in TOTALS for cell in row.cells[: when + 1])
        if is_value(time) or numbers and not total:
            if is_missing(time):
                raise ValueError(f"Row {row.number} has a count but no time in column {name!r}.")
            rows.append(row)
    if not rows:
        raise ValueError("The table has a header but no rows of data.")
    sheet.rows = rows


def _each(value: Any) -> Iterable[Any]:
    return value if isinstance(value, list) else itertools.repeat(value)


def _down(sheet: Sheet, column: int, *about: Any) -> list[Entry]:
    """A column's entries. Its key, site, time and time's place are each one value or a list."""
    cells = zip(*map(_each, about), sheet.column(column), sheet.places(column))
    return [entry for entry in map(Entry._make, cells) if entry.key and entry.site != -1]


def entries_of(
    sheet: Sheet,
    columns: Mapping[str, str | None],
    time: str | None,
    site: str | None,
    sites: Sites,
) -> list[Entry]:
    """Every count in the table."""
    header, every, key = sheet.header, range(len(sheet.header)), next(iter(columns))
    found = {k: i for k, name in columns.items() if name and (i := sheet.find(name)) is not None}
    wide = not found and len(columns) == 1 and bool(sites.space.shape)
    across = [k for k in every if header[k] in sites]
    numbered = [k for k in every if is_value(header[k]) and k not in across]

    times_across = wide and len(numbered) > 1 and sites.names and time is None
    if times_across and (where := sites.by_row(sheet, site, set(numbered))):
        parts = (_down(sheet, k, key, where, header[k], f"Column {k + 1}") for k in numbered)
        return list(itertools.chain(*parts))

    when = _time_column(sheet, time, {*found.values(), *across})
    _trim(sheet, when, list(found.values()) or [k for k in every if k != when])
    taken, times = {when, *found.values()}, (sheet.column(when), sheet.places(when))
    where = sites.by_row(sheet, site, taken)
    rest = [
        k for k in every if k not in taken and folded(header[k]) not in {"", *TOTALS, *TIME_NAMES}
    ]
    numeric = [k for k in rest if any(map(is_value, sheet.column(k)))]
    wanted = {folded(name): k for k, name in columns.items()}
    labels = [k for k in rest if set(wanted) <= set(map(folded, sheet.column(k)))]

    series: list[tuple[int, Any, Any]]
    if len(found) == len(columns):
        series = [(k, name, where) for name, k in found.items()]
    elif wide and where is None and (across or numbered and not sites.names):
        used = sorted({*numeric, *across})
        series = [(k, key, sites.index(header[k], f"Column {k + 1}")) for k in used]
    elif len(numeric) == 1 and list(columns.values()) == [None]:
        series = [(numeric[0], key, where)]
    elif len(numeric) == 1 and labels:  # stacked: one column says what each value is
        series = [(numeric[0], [wanted.get(folded(c)) for c in sheet.column(labels[0])], where)]
    else:
        for name in filter(None, columns.values()):
            sheet.require(name)
        raise ValueError(
            f"Name the column of counts, one of {[str(header[k]) for k in numeric]}. "
            "If each is a site, pass space=."
        )
    return list(itertools.chain(*(_down(sheet, *part, *times) for part in series)))
