"""Files as people save them, turned into rows of cells, and cells into numbers."""

import codecs
import csv
import gzip
import io
import math
import os
import pathlib
import re
import unicodedata
import zipfile
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

MOST_BYTES = 2**28
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman"]
CODE_PAGES += ["cp932", "gbk", "cp949", "big5", "latin-1"]
DELIMITERS = "\t;|, "
MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nodata",
    "-",
    "--",
    "–",
    "—",
    ".",
    "?",
}
GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


class Row(NamedTuple):
    #: As an editor or a spreadsheet shows it, from 1.
    number: int
    cells: list[Any]


class Table(NamedTuple):
    """One way of reading a file."""

    rows: list[Row]
    #: None for a sheet of a workbook.
    delimiter: str | None


def cleaned(cell: Any) -> Any:
    """Text without its invisible marks and spare spaces. Other values stay as they are."""
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if not cell.isascii():
        cell = re.sub("[\u200b-\u200f\u202a-\u202e\u2060\ufeff]", "", cell)
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    cell = " ".join(cell.split())
    # Excel keeps leading zeros with ="007", and some programs quote with apostrophes.
    quoted = cell[:1] in "='" and re.fullmatch(r"=\"(.*)\"|'(.*?)'?", cell)
    return (quoted[1] or quoted[2] or "") if quoted else cell


def folded(name: Any) -> str:
    """A name as it is compared: letter case, spaces and underscores do not count."""
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    return " ".join(cleaned(str(name)).replace("_", " ").casefold().split())


def contents(path: str | os.PathLike[str]) -> bytes:
    path = pathlib.Path(path).expanduser()
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
        except (EOFError, OSError) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}.") from None
    if len(data) > MOST_BYTES:
        raise ValueError(f"{path} is over the limit of {MOST_BYTES >> 20} MB.")
    if not data.strip():
        raise ValueError(f"{path} is empty.")
    return data


def decoded(data: bytes, names: Collection[str] = (), encoding: str | None = None) -> str:
    """The text. A file with no mark that is not UTF-8 gets the code page that spells `names`."""
    marked = next((codec for mark, codec in MARKS.items() if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) / 8:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    texts = []
    for codec in [encoding or marked] if encoding or marked else ["utf-8", *CODE_PAGES]:
        try:
            texts.append(data.decode(str(codec)))
        except (UnicodeDecodeError, LookupError):
            continue
        if codec == "utf-8":
            break
    if not texts or "\0" in texts[0].rstrip("\0"):
        raise ValueError("The file holds NUL bytes or is in no known encoding; save it as UTF-8.")
    if len(texts) > 1:
        wanted = [folded(name) for name in names if not str(name).isascii()]
        texts.sort(key=lambda text: -sum(map(folded(text[:1_000_000]).__contains__, wanted)))
    return re.sub(r"\r+\n|\r", "\n", texts[0]).rstrip("\x1a\0")


def _sheets(data: bytes) -> Iterator[Table]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise ValueError(
            "The file is an archive but no xlsx workbook; save it as xlsx or CSV."
        ) from None
    for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
        sheet.reset_dimensions()  # some programs record the wrong size
        lines = enumerate(sheet.iter_rows(values_only=True), start=1)
        yield Table([Row(k, [cleaned(cell) for cell in line]) for k, line in lines], None)


def readings(
    data: bytes, names: Collection[str] = (), encoding: str | None = None
) -> Iterator[Table]:
    """Each sheet of a workbook, or a text split at each delimiter that it could have."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted Excel workbook; save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        yield from _sheets(data)
        return
    text = decoded(data, names, encoding)
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = "\n" + text[declared.end() :]
    for delimiter in declared[1] if declared else [d for d in DELIMITERS if d in text] or ",":
        lines = [line.strip() if delimiter == " " else line for line in text.split("\n")]
        reader = csv.reader(
            (line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [Row(reader.line_num, [cleaned(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise ValueError(
                f"Row {reader.line_num} cannot be read ({error}); look for a stray quote."
            ) from None
        yield Table(rows, delimiter)


def is_missing(cell: Any) -> bool:
    return cell.lower() in MISSING if isinstance(cell, str) else cell != cell


def looks_numeric(cell: Any) -> bool:
    """Whether a cell begins as a number or a numeric date does."""
    return not isinstance(cell, str) or bool(
        re.fullmatch(r"[+-]?[.,]?\d[\d\s.,:/'’eETWZ+-]*", cell)
    )


def _decimal_mark(texts: Sequence[str], delimiter: str | None, counts: bool) -> str | None:
    """Which of "." and "," is the decimal mark, or None where the cells could mean either."""
    votes, doubtful = set(), []
    for text in texts:
        marks = [mark for mark in text if mark in ".,"]
        if len(marks) == 1 and re.fullmatch(GROUPED.format("[.,]"), text):
            doubtful.append(marks[0])
        elif marks:
            repeated = len(marks) > 1 and len(set(marks)) == 1
            votes.add({".": ",", ",": "."}[marks[0]] if repeated else marks[-1])
    if len(votes) == 1 or not doubtful:
        return "," if votes == {","} else "."
    mark = doubtful[0]
    if delimiter in (",", " ") and mark == ".":
        return "."
    # Among whole counts under 1,000, "1,234" is a count with its thousands set apart.
    bare = [text for text in texts if text.isdigit()]
    if counts and (delimiter == "," or bare and all(len(text) <= 3 for text in bare)):
        return {".": ",", ",": "."}[mark]
    return "." if mark == "." and delimiter != ";" else None


def numbers(
    cells: Sequence[Any],
    places: Sequence[str],
    delimiter: str | None,
    decimal: str | None = None,
    *,
    counts: bool = True,
) -> list[float]:
    """Cells that share one way of writing numbers, with NaN for the missing ones."""
    texts = {
        k: re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell)
        for k, cell in enumerate(cells)
        if isinstance(cell, str) and not is_missing(cell)
    }
    mark = decimal or _decimal_mark(list(texts.values()), delimiter, counts)
    values = []
    for k, cell in enumerate(cells):
        text = texts.get(k)
        if text is None and (is_missing(cell) or type(cell) in (int, float)):
            values.append(math.nan if is_missing(cell) else float(cell))
            continue
        text = text or ""
        if mark is None and ("," in text or "." in text):
            raise ValueError(
                f"{places[k]}: {cell!r} could have a decimal mark or a thousands separator. "
                'Say which is the decimal mark, with decimal="," or decimal=".".'
            )
        whole, point, fraction = text.partition(mark or ".")
        separator = "." if mark == "," else ","
        if separator in whole and re.fullmatch(GROUPED.format(re.escape(separator)), whole):
            whole = whole.replace(separator, "")
        text = whole + "." * len(point) + fraction
        if separator in whole or not PLAIN.fullmatch(text) or math.isinf(float(text)):
            raise ValueError(
                f"{places[k]}: {str(cell)!r} is not a number. Mend it, or leave it empty."
            )
        values.append(float(text))
    return values
