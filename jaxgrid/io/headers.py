"""Finds the table in a file, and guesses its header. Every reader comes here for that.

A file may have titles above its table and notes below, and may be split at several delimiters or
have several sheets. `find_table` gives the reading and the row at which the table begins. Where the
caller knows names that the header must hold, those decide. Otherwise the table begins after its
titles. `labels_of` then says whether the first row and column of an array are labels or numbers.
"""

import collections
import itertools
import re
from collections.abc import Collection, Container, Sequence
from typing import NamedTuple

import numpy as np

from jaxgrid.core.numerals import Cell, is_missing, looks_numeric
from jaxgrid.core.text import as_code, folded, loosely
from jaxgrid.io.cases import words
from jaxgrid.io.cases.dates import is_date, is_value
from jaxgrid.io.tables import FrameTable, Row, Table, Text

#: The header is looked for among this many rows, and fewer where they hold many cells.
TOP_ROWS = 200
TOP_CELLS = 20_000
FOOTNOTE = re.compile(
    r"[*†‡©]|(sources?|notes?|quellen?|fuente|fonte|bron|notas?|anmerkung(en)?|stand) ?:", re.I
)
#: The last words of the names of columns that hold names.
NAMING = words.SITE | {"name", "names", "sites", "age", "group", "id", "code"}
NAMING |= {"fips", "geoid", "zip", "ags", "insee", "nuts"}
EASTINGS = {"x", "lon", "long", "lng", "longitude", "easting", "east"}
NORTHINGS = {"y", "lat", "latitude", "northing", "north"}
#: What the corner of a map may say, where its first row and column are coordinates.
CORNERS = EASTINGS | NORTHINGS | {"row", "rows", "col", "column", "i", "j", "index", "id"}


class Expected(NamedTuple):
    """What a reader knows of the table that it wants."""

    #: Names that its header may hold, of columns and of sites.
    columns: Collection[Cell] = ()
    sites: Container[Cell] = ()
    #: Whether a word for time marks a header too.
    has_times: bool = False
    #: Whether it has a header for certain, and numbers or dates below that.
    has_header: bool = False
    #: Whether all rows but the header hold numbers, so that any text above them is no data.
    has_only_numbers: bool = False


class Found(NamedTuple):
    """One way of reading a file."""

    table: Table
    #: The table's first row: its header, if it has one.
    top: Row
    #: The larger, the more it looks like the table that was wanted.
    merit: tuple[float, ...]


def _filled(row: Row) -> int:
    """How many of a row's cells hold anything."""
    return sum(cell != "" for cell in row.cells)


def _is_wide(row: Row) -> bool:
    """Whether a row has anything past its first cell, as a title has not."""
    return any(cell != "" for cell in row.cells[1:])


def _is_comment(row: Row) -> bool:
    """Whether a row begins with #."""
    return str(row.cells[0]).startswith("#")


def is_number_or_gap(cell: Cell) -> bool:
    """Whether a cell of an array holds a number, or a mark for none."""
    return is_missing(cell) or looks_numeric(cell)


def numbers_in(row: Row) -> int:
    """How many of a row's cells are numbers, or marks for none."""
    return sum(cell != "" and is_number_or_gap(cell) for cell in row.cells)


def _top_rows(table: Table) -> list[Row]:
    """The first rows that are not empty: enough to find the header in."""
    rows = []
    size = 0
    for row in itertools.islice(filter(_filled, table.rows()), TOP_ROWS + 1):
        rows.append(row)
        size += len(row.cells)
        if size > TOP_CELLS and len(rows) > 12:
            break
    return rows


def _header_merits(rows: list[Row], expected: Expected) -> list[tuple[int, ...]]:
    """How much each row but the last looks like a header. The first entries weigh the most."""
    wanted = {loosely(name) for name in expected.columns}
    has_values = [any(map(is_value, row.cells)) for row in rows]
    widths = collections.Counter(len(row.cells) for row, has in zip(rows, has_values) if has)
    usual_width = widths.most_common(1)[0][0] if widths else 0

    def is_wanted(name: str) -> bool:
        return loosely(name) in wanted or expected.has_times and words.plain(name) in words.TIME

    merits = []
    for k, (row, below) in enumerate(itertools.pairwise(rows)):
        names = {str(cell).lstrip("# ") for cell in row.cells}
        names_sites = sum(name in expected.sites for name in names) > 1
        if has_values[k] and not names_sites:
            names = set()
        # A row of data may name sites too, but then so do its neighbours.
        texts_below = [cell for cell in below.cells if not is_value(cell)]
        has_sites_below = bool(widths) and any(cell in expected.sites for cell in texts_below)
        has_data_above = k > 0 and has_values[k - 1] and len(rows[k - 1].cells) == usual_width
        is_split = len(row.cells) > 1 or usual_width == 2
        least_filled = max(_filled(below) - 1, 2 if len(row.cells) > 2 else 1)
        is_as_wide = _filled(row) >= least_filled and usual_width - len(row.cells) <= 1
        merit = (
            is_split,
            sum(map(is_wanted, names)),
            names_sites and not has_sites_below and not has_data_above,
            is_as_wide,
            has_values[k + 1],
        )
        merits.append(tuple(map(int, merit)))
    return merits


def _titles_in(rows: list[Row]) -> int:
    """How many rows at the top are titles, in a table that may hold nothing but text.

    A title is padded with empty cells or followed by an empty row, unlike a header of one column.
    """
    first = next((k for k, row in enumerate(rows) if _is_wide(row)), 0)
    if not 0 < 2 * first < len(rows):
        return 0
    is_apart = len(rows[0].cells) > 1 or rows[first].number > rows[first - 1].number + 1
    is_text = not any(looks_numeric(row.cells[0]) for row in rows[:first])
    return first if is_apart and is_text else 0


def _without_footnotes(rows: list[Row]) -> list[Row]:
    """Up to the notes at the end, which say what they are or stand apart in the first column."""
    end = len(rows)
    for k in range(len(rows) - 1, 1, -1):
        is_marked = FOOTNOTE.match(str(rows[k].cells[0]))
        if is_value(rows[k].cells[0]) or _is_wide(rows[k]) and not is_marked:
            break
        is_apart = rows[k].number > rows[k - 1].number + 1 and _is_wide(rows[0])
        # A name with a star before it is still a site, if it has its numbers.
        is_filled = _filled(rows[k]) >= len(rows[0].cells)
        if (is_marked or is_apart) and (not is_filled or ":" in str(rows[k].cells[0])):
            end = k
    return rows[:end]


def _with_a_corner(rows: list[Row], delimiter: str | None) -> list[Row]:
    """R's write.table leaves the header one cell short, above the names of the rows.

    A comma in each number, or a space in each name, would do that too, so those need more signs.
    """
    body = [row.cells for row in rows[1:]]
    with_a_label = len(rows[0].cells) + 1
    if not body or any(len(cells) != with_a_label or cells[-1] == "" for cells in body):
        return rows
    labels = [cells[0] for cells in body]
    are_numbers = labels == [str(k + 1) for k in range(len(body))]
    are_numbers &= delimiter == " " or not any(is_value(cells[1]) for cells in body)
    if are_numbers or labels == rows[0].cells or delimiter not in (",", " ", None):
        return [rows[0]._replace(cells=["", *rows[0].cells]), *rows[1:]]
    return rows


def _tidied(rows: list[Row], delimiter: str | None) -> list[Row]:
    """The rows without footnotes, and with the corner cell that R leaves out of a header."""
    return _with_a_corner(_without_footnotes(rows), delimiter)


def _found_in(table: Table, expected: Expected) -> Found | None:
    """Where the table begins in one reading of a file, if it holds any."""
    rows = _top_rows(table)
    if expected.has_header:
        merits = _header_merits(rows, expected)[: 1 if isinstance(table, FrameTable) else None]
        if not merits:
            return None
        header = rows[merits.index(max(merits))]
        # Of two delimiters, the one that a stray cell holds does not split the rows below it.
        return Found(table, header, (*max(merits), len(header.cells) > 1))

    if expected.has_only_numbers:
        numeric = [k for k, row in enumerate(rows) if numbers_in(row)]
        if not numeric:
            return None
        # Units may stand between the header and the numbers, so the header's own names decide.
        hits = [merit[1] for merit in _header_merits(rows[: numeric[0] + 1], expected)]
        first = hits.index(max(hits)) if max(hits, default=0) > 1 else max(numeric[0] - 1, 0)
        is_split = any(numbers_in(row) > 1 for row in rows)
        return Found(table, rows[first], (is_split, numeric[-1] - numeric[0]))

    rows = [row for row in rows if not _is_comment(row)]
    rows = _tidied(rows[_titles_in(rows) :], table.delimiter)
    if not rows:
        return None
    if isinstance(table, Text) and table.delimiter == " " and len(rows[0].cells) == 1:
        return _found_in(Text(table.data, ","), expected)  # one column, of names with spaces
    width, count = collections.Counter(len(row.cells) for row in rows).most_common(1)[0]
    evenness = count / len(rows) if width > 1 else 0
    # A comma may be a decimal mark, and a space may follow any delimiter.
    return Found(table, rows[0], (evenness, {" ": 0, ",": 1}.get(table.delimiter or "", 2)))


def find_table(readings: Sequence[Table], expected: Expected) -> Found | None:
    """The reading of a file that is most like the table that is expected, or None if none is.

    Parameters
    ----------
    readings
        Each sheet of a workbook, or a text split at each delimiter that it could have.
    expected
        What the caller knows of the table.
    """
    candidates = [found for table in readings if (found := _found_in(table, expected))]
    if not candidates:
        return None
    best = max(candidates, key=lambda found: found.merit)
    equals = [found.table for found in candidates if found.merit[:-1] == best.merit[:-1]]
    sheets = [repr(table.name) for table in equals if table.name and not table.hidden]
    if expected.has_header and len(sheets) > 1:
        raise ValueError(f"The sheets {', '.join(sheets)} all match; choose one with sheet=.")
    return best


def rows_of(found: Found) -> list[Row]:
    """A small table's rows from its top on, without blank rows, comments and footnotes."""
    rows = [row for row in found.table.rows() if row.number >= found.top.number and _filled(row)]
    return _tidied([row for row in rows if not _is_comment(row)], found.table.delimiter)


def reads_as_data(first: Sequence[Cell], below: Sequence[Cell]) -> bool:
    """Whether a first row is like the one below it, and so no header. Times may head counts."""
    if any(map(is_date, first)):
        return any(is_date(a) and is_date(b) for a, b in zip(first, below))
    return all(map(is_value, first)) and not numbers_the_columns(first)


def numbers_the_columns(cells: Sequence[Cell]) -> bool:
    """Whether a row is 0, 1, 2 and so on, as pandas heads columns that have no names."""
    return list(map(str, cells)) == list(map(str, range(len(cells))))


def counts_up(cells: Sequence[Cell]) -> bool:
    """Whether they are 0, 1, 2 or 1, 2, 3, perhaps after the V or X that R makes up."""
    codes = [as_code(folded(cell).lstrip("vx")) for cell in cells]
    from_zero = [str(number) for number in range(len(cells) + 1)]
    return codes in (from_zero[:-1], from_zero[1:])


def is_for_names(header: Cell) -> bool:
    """Whether a column's name says that it holds names or codes."""
    return not NAMING.isdisjoint(words.plain(header).split()[-1:])


def even_step(cells: Sequence[Cell]) -> float | None:
    """The step between numbers that go up or down evenly, 0 for a single one, and else None."""
    try:
        steps = np.diff([float(str(cell).replace(",", ".")) for cell in cells])
    except ValueError:
        return None
    if not (np.all(steps != 0) and np.allclose(steps, steps[:1], rtol=0.02, atol=0)):
        return None
    return float(steps[0]) if len(steps) else 0.0


class Labels(NamedTuple):
    """Whether an array's first row, and its first column, are labels and not numbers of its own."""

    above: bool
    beside: bool
    #: Where they are a map's coordinates, their steps along a row and down a column.
    steps: tuple[float, float] | None = None


def _coordinates(rows: list[Row]) -> Labels | None:
    """A map's first row and column, if they are coordinates. An empty corner may be a cell too."""
    corner, *across = rows[0].cells
    down = [row.cells[0] for row in rows[1:]]
    east = even_step(across)
    south = even_step(down)
    if not (across and down) or east is None or south is None:
        return None
    if corner == "" and str(down[0]) in ("0", "1"):
        south = -abs(south)  # the rows' numbers, which say nothing of north
    labels = Labels(True, True, (east, south))
    if CORNERS & set(re.findall(r"[a-z]+", folded(corner))):
        return labels
    if corner != "" and is_number_or_gap(corner) or min(len(across), len(down)) < 2:
        return None
    has_fractions = not all(map(as_code, [*across, *down]))
    is_square = np.isclose(abs(east), abs(south), rtol=0.02)
    if min(len(across), len(down)) > 2 or is_square and (has_fractions or counts_up(across)):
        return labels
    if max(len(across), len(down)) > 2 and not numbers_the_columns(across):
        raise ValueError(
            f"Row {rows[0].number} and the first column go in even steps, so they could be "
            "coordinates or data. Write y/x in the corner if they are coordinates, and else NaN."
        )
    return None


def labels_of(rows: list[Row], *, is_map: bool = False) -> Labels:
    """Whether an array of numbers has labels above it, and beside it.

    Parameters
    ----------
    rows
        From the table's top on.
    is_map
        Whether cells may be empty, and labels be coordinates. An empty corner then proves nothing.
    """
    first = rows[0].cells
    beside = [row.cells[0] for row in rows[1:]]
    if is_map and not numbers_in(rows[0]):
        width = len(rows[1].cells)
        is_short = len(first) == width - 1 > 1
        has_corner = len(first) == width and first[0] == "" and all(first[1:])
        return Labels(True, is_short or has_corner or not any(map(is_number_or_gap, beside)))
    if is_map:
        if coordinates := _coordinates(rows):
            return coordinates
        if len(first) > 2 and numbers_the_columns(first):
            raise ValueError(
                f"Row {rows[0].number} counts 0, 1, 2 and so on, so it could be a header or data. "
                "Delete it if it is a header, and otherwise write its 0 as 0.0."
            )
        if len(first) > 2 and first[0] == "" and numbers_the_columns(first[1:]):
            return Labels(True, True)
        return Labels(False, not any(map(is_number_or_gap, [first[0], *beside])))

    has_names = first[0] == "" or not all(map(looks_numeric, beside))
    has_names |= len(first) > 1 and is_for_names(first[0])
    is_square = len(rows) == len(first)
    has_header = (
        first[0] == ""
        or (has_names and is_square)
        or not all(map(looks_numeric, first[1:] if has_names else first))
        or words.plain(first[0]) in NAMING
    )
    repeats_the_header = list(map(str, beside)) == list(map(str, first[1:]))
    return Labels(has_header, has_names or has_header and len(first) > 1 and repeats_the_header)
