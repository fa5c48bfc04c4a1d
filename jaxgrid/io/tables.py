"""Text, workbooks, Parquet and DataFrames, all as rows of cells.

A table of a million rows holds few distinct cells. So the cells are numbered once, and whatever
must be done in Python is done for each distinct cell, not for each row.
"""

import collections
import csv
import functools
import io
import itertools
import json
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas
import pyarrow
import pyarrow.csv
import pyarrow.parquet

from jaxgrid.core.numerals import Cell
from jaxgrid.core.text import cleaned
from jaxgrid.io.files import decoded, refuse_if_over

DELIMITERS = "\t;|, "
#: The most cells in one table, with its short rows filled out.
MOST_CELLS = 2**27
# Rows are numbered in lots of about this many cells, so that their text is never all in memory.
LOT = 2**17
# Text of more bytes than this is split by Arrow.
LARGE = 2**16


class Row(NamedTuple):
    """One row's cells, with its number in the file."""

    #: As an editor or a spreadsheet shows it, from 1.
    number: int
    cells: list[Cell]


def objects(cells: Collection[Cell]) -> np.ndarray:
    """Some cells as an array, each kept as it is."""
    return np.fromiter(cells, object, len(cells))


class Cells(NamedTuple):
    """An array of cells: `distinct[codes]`."""

    codes: np.ndarray
    distinct: np.ndarray

    @classmethod
    def of(cls, cells: Collection[Cell]) -> "Cells":
        """From a list of cells. Each distinct one is kept once."""
        return cls(*pandas.factorize(objects(cells), use_na_sentinel=False))

    def compact(self) -> "Cells":
        """With only the cells that occur, in the order in which they first do."""
        codes, used = pandas.factorize(self.codes.ravel())
        return Cells(codes.reshape(self.codes.shape), self.distinct[used])

    def map(self, function: Callable[[Cell], Any], dtype: Any = bool) -> np.ndarray:
        """A function of every cell, called once for each distinct one."""
        codes, distinct = self.compact()
        return np.fromiter(map(function, distinct), dtype, len(distinct))[codes]

    def first(self, code: int) -> tuple[int, ...]:
        """Where a cell first stands."""
        return tuple(map(int, np.unravel_index(np.argmax(self.codes == code), self.codes.shape)))


class Body(NamedTuple):
    """All the rows. Code 0 is the empty cell, with which short rows are filled out."""

    cells: Cells
    numbers: np.ndarray
    lengths: np.ndarray


def _numbered(rows: Iterable[tuple[int, list[Cell]]]) -> Body:
    """All the rows' cells as codes, a lot at a time, so that memory stays near the file's size."""
    known: dict[Any, int] = {"": 0}
    parts = []
    numbers = []
    lengths = []
    lot: list[Cell] = []

    def number_the_lot() -> None:
        codes, distinct = Cells.of(lot)
        lookup = [known.setdefault(cell, len(known)) for cell in map(cleaned, distinct)]
        parts.append(np.array(lookup, np.int32)[codes])
        lot.clear()

    for number, cells in rows:
        numbers.append(number)
        lengths.append(len(cells))
        lot.extend(cells)
        if len(lot) > LOT:
            number_the_lot()
    number_the_lot()
    sizes = np.array(lengths, int)
    if len(sizes) * sizes.max(initial=0) > MOST_CELLS:
        raise ValueError(f"The table has over the limit of {MOST_CELLS:,} cells. Split it.")
    codes = np.zeros((len(sizes), sizes.max(initial=1)), np.int32)
    codes[np.arange(codes.shape[1]) < sizes[:, None]] = np.concatenate(parts)
    return Body(Cells(codes, objects(known)), np.array(numbers, int), sizes)


class Table:
    """One way of reading a file. It is read no further than is asked for."""

    def __init__(
        self,
        lines: Callable[[], Iterable[tuple[int, list[Cell]]]],
        delimiter: str | None,
        name: str | None = None,
        hidden: bool = False,
    ) -> None:
        #: The delimiter is None where the file has cells of its own, and the name is a sheet's.
        self._lines = lines
        self.delimiter = delimiter
        self.name = name
        self.hidden = hidden

    def rows(self) -> Iterator[Row]:
        """Each row in turn, with its cells cleaned."""
        return (Row(k, list(map(cleaned, cells))) for k, cells in self._lines())

    def body(self) -> Body:
        """All the rows at once, as codes."""
        return _numbered(self._lines())


class FrameTable(Table):
    """A DataFrame. Its header is row 1, and an index that says something is a column."""

    def __init__(self, frame: pandas.DataFrame) -> None:
        index = frame.index
        if any(index.names) or index.nlevels > 1 or index.dtype.kind not in "iu":
            frame = frame.rename_axis([name or "" for name in index.names]).reset_index(
                allow_duplicates=True
            )
        self.frame = frame
        self.header = []
        for label in frame.columns:  # of several levels, the last
            self.header.append(self._cell(label[-1] if isinstance(label, tuple) else label))
        super().__init__(self._each_row, None)

    @staticmethod
    def _cell(value: object) -> Cell:
        """A value of a `DataFrame` as a file's cell would be. A period stands for its end."""
        if isinstance(value, pandas.Period):
            return str(value) if value.freqstr.startswith("M") else value.end_time.normalize()
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        return "" if pandas.isna(value) is True else cleaned(value)

    def _each_row(self) -> Iterator[tuple[int, list[Cell]]]:
        """The header and then each row, numbered as in a spreadsheet."""
        yield 1, self.header
        for number, cells in enumerate(self.frame.itertuples(index=False, name=None), start=2):
            yield number, list(map(self._cell, cells))

    def body(self) -> Body:
        rows = len(self.frame) + 1
        width = len(self.header)
        known: dict[Any, int] = {"": 0}
        codes = np.zeros((rows, width), np.int32)
        for k, (name, (_, column)) in enumerate(zip(self.header, self.frame.items())):
            own, distinct = pandas.factorize(column)
            cells = distinct.tolist() if distinct.dtype.kind in "iuf" else map(self._cell, distinct)
            lookup = [known.setdefault(cell, len(known)) for cell in cells]
            codes[0, k] = known.setdefault(name, len(known))
            codes[1:, k] = np.array([*lookup, 0])[own]
        return Body(Cells(codes, objects(known)), np.arange(1, rows + 1), np.full(rows, width))


def _sheets(data: bytes) -> Iterator[Table]:
    """A table for each sheet of a workbook."""
    import openpyxl

    def opened(results: bool) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles, which are not read
                return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
        except (zipfile.BadZipFile, KeyError, OSError):
            raise ValueError("The workbook is damaged; save it again as xlsx or CSV.") from None

    book = opened(results=True)
    formulas = functools.cache(lambda: opened(results=False))

    def lines(title: str) -> Iterator[tuple[int, list[Cell]]]:
        def cells_of(source: Any) -> Iterator[tuple[Any, ...]]:
            source[title].reset_dimensions()  # some programs record the wrong size
            return source[title].iter_rows(values_only=True)

        written = None
        behind = 0
        for number, line in enumerate(cells_of(book), start=1):
            cells = ["" if cell is None else cell for cell in line]
            behind = behind + 1
            if None in line:  # perhaps a formula that a script wrote and nothing has worked out
                written = written or cells_of(formulas())
                as_written = next(itertools.islice(written, behind - 1, None))
                behind = 0
                for k, formula in enumerate(as_written):
                    if line[k] is None and isinstance(formula, str) and '""' not in formula:
                        cells[k] = formula
            yield number, cells

    for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
        yield Table(
            functools.partial(lines, sheet.title), None, sheet.title, sheet.sheet_state != "visible"
        )


def _parquet(data: bytes) -> FrameTable:
    """The table in a Parquet file, whose size is checked before it is unpacked."""
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        refuse_if_over(
            sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups))
        )
        refuse_if_over(2 * file.metadata.num_rows * file.metadata.num_columns)
        return FrameTable(file.read().to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged: {error}") from None


def _json(text: str) -> FrameTable:
    """The table in a JSON list of flat records."""
    try:
        records = json.loads(text)
    except (ValueError, RecursionError):
        records = None
    if not isinstance(records, list) or not all(
        isinstance(record, dict) and not any(isinstance(x, dict | list) for x in record.values())
        for record in records
    ):
        raise ValueError(
            "The file is JSON, and no list of flat records; pass a DataFrame made from it."
        )
    return FrameTable(pandas.DataFrame(records))


def _split(data: bytes, delimiter: str) -> Iterator[tuple[int, list[Cell]]]:
    """Each line's number and cells."""
    lines: Iterable[str] = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n")
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(
            f"Row {reader.line_num} cannot be read ({error}); look for a stray quote."
        ) from None


class Text(Table):
    """UTF-8 split at a delimiter."""

    delimiter: str

    def __init__(self, data: bytes, delimiter: str) -> None:
        super().__init__(functools.partial(_split, data, delimiter), delimiter)
        self.data = data

    def body(self) -> Body:
        # Arrow keeps a space before a quote, which Python's reader skips.
        suits_arrow = len(self.data) > LARGE and self.delimiter in "\t;|,"
        suits_arrow = suits_arrow and f'{self.delimiter} "'.encode() not in self.data
        return suits_arrow and self._by_arrow() or super().body()

    def _by_arrow(self) -> Body | None:
        """The rows, read faster by Arrow, where most are of one length and each is one line."""
        widths = collections.Counter(len(cells) for _, cells in itertools.islice(self._lines(), 40))
        names = list(map(str, range(max(widths.most_common(1)[0][0], 1))))
        odd: dict[int, list[Cell]] = {}

        def keep(row: Any) -> str:
            odd[row.number] = next(_split(row.text.encode(), self.delimiter), (0, []))[1]
            return "skip" if len(odd) < 1000 else "error"

        try:
            table = pyarrow.csv.read_csv(
                pyarrow.py_buffer(self.data),
                pyarrow.csv.ReadOptions(use_threads=False, block_size=2**24, column_names=names),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=keep,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string())),
            )
        except pyarrow.ArrowInvalid:
            return None
        count = self.data.count(b"\n") + (self.data[-1:] != b"\n")
        width = max([len(names), *map(len, odd.values())])
        if len(table) + len(odd) != count or count * width > MOST_CELLS:
            return None

        cells = pyarrow.concat_arrays(
            [part for column in table.columns for part in column.chunks]
        ).dictionary_encode()
        known: dict[Any, int] = {"": 0}

        def numbered(cells: Iterable[Cell]) -> np.ndarray:
            return np.array(
                [known.setdefault(x, len(known)) for x in map(cleaned, cells)], np.int32
            )

        codes = np.zeros((count, width), np.int32)
        lengths = np.full(count, len(names))
        usual = np.ones(count, bool)
        for number, row in odd.items():
            usual[number - 1] = False
            lengths[number - 1] = len(row)
            codes[number - 1, : len(row)] = numbered(row)
        lookup = numbered(cells.dictionary.to_pylist())
        codes[usual, : len(names)] = lookup[cells.indices.to_numpy()].reshape(len(names), -1).T
        return Body(Cells(codes, objects(known)), np.arange(1, count + 1), lengths)


def readings(
    data: bytes, names: Collection[str] = (), encoding: str | None = None
) -> Iterator[Table]:
    """Each sheet of a workbook, or a text split at each delimiter that it could have."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted Excel workbook; save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        yield from _sheets(data)
        return
    if data.startswith(b"PAR1"):
        yield _parquet(data)
        return
    text = decoded(data, names, encoding)
    if re.match(r'\s*(\[\s*[{\[]|\{\s*")', text):
        yield _json(text)
        return
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = "\n" + text[declared.end() :]
    delimiters = [d for d in DELIMITERS if d in text]
    data = text.encode(errors="replace")
    candidates = declared[1] if declared else delimiters or ","
    for delimiter in candidates:
        yield Text(data, delimiter)
