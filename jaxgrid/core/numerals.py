"""Numbers as people write them: with any country's grouping, and with footnotes."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from jaxgrid.core import checks

#: What a table's cell holds: text, a number, or a date from a spreadsheet.
Cell = Any

MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "nodata", ".", "?"}
MISSING |= {"-", "--", "–", "—", "<na>", "#nv", "k.a.", "n.d.", "n/d"}
# In threes, or as in India in twos before the last three.
GROUPED = r"[+-]?[1-9](?:\d{{0,2}}(?:{0}\d{{3}})+|\d?(?:{0}\d\d)+{0}\d{{3}})"
DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
FOOTNOTE = re.compile(r"(?<=\d) ?(?:[*†‡§]+|\[\w{1,12}\]|\([^\W\d][^()]{0,30}\))$")
NUMERIC = re.compile(r"[+-]?[.,]?\d[\d\s.,:/'’eETWZ+-]*")
SPACED = re.compile(r"(?<=\d)[ '’](?=\d{3}(\D|$))")
ASK = 'Say which is the decimal mark, with decimal="," or decimal=".".'


def is_missing(cell: Cell) -> bool:
    """Whether a cell is NaN, or one of the usual words for no value."""
    return cell.lower() in MISSING if isinstance(cell, str) else cell != cell


def without_footnote(cell: Cell) -> Cell:
    """A cell's text without a footnote's mark at its end."""
    return FOOTNOTE.sub("", cell) if isinstance(cell, str) else cell


def looks_numeric(cell: Cell) -> bool:
    """Whether a cell begins as a number or a numeric date does."""
    return not isinstance(cell, str) or bool(NUMERIC.fullmatch(without_footnote(cell)))


def _decimal_mark(texts: Collection[str], delimiter: str | None, counts: bool) -> str | None:
    """Which of "." and "," is the decimal mark, or None where the cells could mean either."""
    votes = set()
    doubtful = []
    for text in (text for text in texts if not text.isdigit()):
        marks = [mark for mark in text if mark in ".,"]
        if DOUBTFUL.fullmatch(text):
            doubtful.append(text)
        elif marks:
            repeated = len(marks) > 1 and len(set(marks)) == 1
            votes.add({".": ",", ",": "."}[marks[0]] if repeated else marks[-1])
    if len(votes) == 1 or not doubtful:
        return "," if votes == {","} else "."
    mark = doubtful[0][-4]
    other = {".": ",", ",": "."}[doubtful[0][-4]]
    # Among whole counts under 1,000, "1,234" is a count with its thousands set apart.
    bare = [text for text in texts if text.isdigit()]
    among_small = counts and bool(bare) and all(len(text) <= 3 for text in bare)
    if delimiter in (",", " ") and mark == ".":
        if among_small:  # a program that writes 950 would not write 12.310 for 12.31
            return "," if any(text.endswith("0") for text in doubtful) else None
        if counts and not bare:
            checks.warn(
                f"{doubtful[0]!r} is read with a decimal point. If the dot sets thousands apart, "
                'pass decimal=",".'
            )
        return "."
    if among_small or counts and delimiter == ",":
        return other
    return "." if mark == "." and delimiter != ";" else None


def _plain(cells: Sequence[Cell]) -> np.ndarray | None:
    """All at once, where every cell is a bare number and none can be read in two ways."""
    if not all(type(cell) is str for cell in cells) or re.search(r"[^\d.\n-]", "\n".join(cells)):
        return None
    dotted = next((cell for cell in cells if "." in cell and not DOUBTFUL.fullmatch(cell)), None)
    if dotted is None and any("." in cell for cell in cells):
        return None
    try:
        values = np.array([cell or "nan" for cell in cells], float)
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def numbers(
    cells: Sequence[Cell],
    place: Callable[[int], str],
    delimiter: str | None,
    decimal: str | None = None,
    *,
    counts: bool = True,
    remedy: str = "Mend it, or leave it empty.",
) -> np.ndarray:
    """Cells that share one way of writing numbers, with NaN for the missing ones.

    `place(k)` names cell k in a message.
    """
    if decimal != "," and (plain := _plain(cells)) is not None:
        return plain
    texts = {
        k: SPACED.sub("", without_footnote(cell))
        for k, cell in enumerate(cells)
        if isinstance(cell, str) and not is_missing(cell)
    }
    # A workbook keeps 950 as a number, and beside it 1.250 as text.
    stored = [f"{cell:.15g}" for cell in cells if type(cell) in (int, float) and 0 <= cell < 1e15]
    wholes = stored if all(map(str.isdigit, stored)) else []
    mark = decimal or _decimal_mark([*texts.values(), *wholes], delimiter, counts)
    separator = "." if mark == "," else ","
    grouped = re.compile(GROUPED.format(re.escape(separator)))
    values = []
    for k, cell in enumerate(cells):
        text = texts.get(k)
        if text is None and (is_missing(cell) or type(cell) in (int, float) and abs(cell) < 1e308):
            values.append(math.nan if is_missing(cell) else float(cell))
            continue
        text = text or ""
        if mark is None and DOUBTFUL.fullmatch(text):
            raise ValueError(
                f"{place(k)}: {cell!r} could have a decimal mark or a thousands separator. {ASK}"
            )
        whole, point, fraction = text.partition(mark or ".")
        if separator in whole and grouped.fullmatch(whole):
            whole = whole.replace(separator, "")
        text = whole + "." * len(point) + fraction
        if separator in whole or not PLAIN.fullmatch(text) or math.isinf(float(text)):
            if str(cell).startswith("="):
                remedy = "It is a formula with no saved result: save the file from a spreadsheet."
            raise ValueError(f"{place(k)}: {str(cell)!r} is not a number. {remedy}")
        values.append(float(text))
    return np.array(values, float)
