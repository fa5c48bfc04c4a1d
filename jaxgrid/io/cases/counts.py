"""From a table's cells to one count for each key, time and site."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxgrid.core import checks, numerals
from jaxgrid.core.text import folded
from jaxgrid.io.cases.layouts import Block
from jaxgrid.io.cases.options import Options, listed
from jaxgrid.io.cases.places import TOTAL, Sites
from jaxgrid.io.cases.sheet import Sheet

#: A table that has counts as small as this would also have zeros, if it printed them.
FEW_CASES = 5


class CountEntries(NamedTuple):
    """A block's cells, one after another. `at` is each one's flat index in the block."""

    at: np.ndarray
    keys: np.ndarray
    times: np.ndarray
    sites: np.ndarray
    counts: np.ndarray

    def only(self, chosen: np.ndarray) -> "CountEntries":
        """The `chosen` entries."""
        return self if chosen.all() else CountEntries(*(part[chosen] for part in self))


class Counter(NamedTuple):
    """Reads the counts of a block of cells."""

    sheet: Sheet
    block: Block
    sites: Sites
    options: Options

    def _position(self, at: int) -> tuple[int, int]:
        """The row and the column of an entry of the block."""
        row, column = divmod(int(at), len(self.block.columns))
        return row, self.block.columns[column]

    def _place(self, at: int) -> str:
        """Where a count stands in the table, in words for a message."""
        return self.sheet.place(*self._position(at))

    def _numbers(self, at: np.ndarray) -> np.ndarray:
        """Some entries as numbers, with NaN for a mark of a missing one. A listed case is 1."""
        if self.options.line_list:
            return np.ones(len(at))
        cells = self.sheet.column(self.block.columns)
        cells = cells._replace(codes=cells.codes.ravel()[at]).compact()
        marks = {folded(mark) for mark in self.options.missing}
        distinct = cells.distinct.tolist()
        if marks:
            distinct = ["" if folded(cell) in marks else cell for cell in distinct]
        values = numerals.numbers(
            distinct,
            lambda k: self._place(at[cells.first(k)]),
            self.sheet.delimiter,
            self.options.decimal,
            remedy="If it marks a count that is hidden or unknown, pass it in missing=.",
        )
        self._refuse_dotted_thousands(distinct, values, lambda k: self._place(at[cells.first(k)]))
        if self.options.negative == "missing":
            values[values < 0] = np.nan
        if self.options.negative == "refuse" and (values < 0).any():
            k = int(np.argmax(values < 0))
            raise ValueError(
                f"{self._place(at[cells.first(k)])}: the count {values[k]:g} is negative. Pass "
                'negative="missing" to leave such corrections out, or '
                'negative="keep" for Gaussian noise.'
            )
        return values[cells.codes]

    def _refuse_dotted_thousands(
        self, cells: list[numerals.Cell], values: np.ndarray, place: Callable[[int], str]
    ) -> None:
        """Counts are whole, so fractions that all look like 2.417 may be thousands set apart."""
        if self.options.decimal or self.sheet.delimiter in (",", " "):
            return  # such files use a decimal point, and get a warning
        fractions = np.flatnonzero(values % 1 > 0).tolist()
        texts = [numerals.without_footnote(cells[k]) for k in fractions]
        if texts and all(isinstance(x, str) and numerals.DOUBTFUL.fullmatch(x) for x in texts):
            raise ValueError(
                f"{place(fractions[0])}: {texts[0]!r} could have a decimal mark or a thousands "
                f"separator, and counts are whole. {numerals.ASK}"
            )

    def _without_unknown_sites(self, entries: CountEntries) -> CountEntries:
        """A name that is no site's may be a country's, say, if its counts are the sites' sum."""
        sheet = self.sheet
        block = self.block
        unknown = entries.sites < 0
        if not unknown.any():
            return entries
        known = entries.only(~unknown)
        others = entries.only(unknown)
        slots = entries.keys.astype(np.int64) * (entries.times.max() + 1) + entries.times
        sums = np.bincount(slots[~unknown], np.nan_to_num(known.counts), slots.max() + 1)
        is_sum = (sums[slots[unknown]] == others.counts) | np.isnan(others.counts)
        # One equal count may be chance, and with one site beside it another spelling.
        if is_sum.all() and len(np.unique(known.sites)) > 1 and np.sum(others.counts > 0) > 1:
            if block.site_columns:
                sheet.left_out["of notes and totals"] += len(
                    np.unique(others.at // len(block.columns))
                )
            return known
        row, column = self._position(others.at[np.argmin(is_sum)])
        if not block.site_columns:
            self.sites.refuse(
                sheet.header[column],
                f"Column {column + 1}",
                "Delete the column if it is no site's.",
            )
        column = block.site_columns[0]
        name = sheet.cells.distinct[sheet.cells.codes[row, column]]
        self.sites.refuse(
            name, sheet.place(row, column), "To leave rows out, list those to keep in where=."
        )

    def _refuse_duplicates(self, entries: CountEntries, slots: np.ndarray) -> None:
        """Rows for one time and site add up only if `where` chose them both."""
        sheet = self.sheet
        block = self.block
        rows = entries.at // len(self.block.columns)
        chosen = [
            sheet.require(name)
            for name, kept in self.options.where.items()
            if len(listed(kept)) > 1
        ]
        for column in set(chosen) - {*block.site_columns, *block.clock.columns}:
            cells = sheet.column(column).compact()
            slots = (
                np.unique(slots, return_inverse=True)[1] * len(cells.distinct) + cells.codes[rows]
            )
        order = np.argsort(slots, kind="stable")
        repeats = np.flatnonzero(np.diff(slots[order]) == 0)
        if not len(repeats):
            return
        k = repeats[np.argmin(order[repeats + 1])]
        earlier = entries.at[order[k]]
        later = entries.at[order[k + 1]]
        a, b = (sheet.cells.codes[self._position(at)[0]] for at in (earlier, later))
        apart = [
            k
            for k in np.flatnonzero(a != b).tolist()
            if k not in block.columns and sheet.header[k] != ""
        ]
        labels = [
            k for k in apart if not numerals.PLAIN.fullmatch(str(sheet.cells.distinct[a[k]]))
        ] or apart
        remedy = "Keep one, or if each row is one case pass line_list=True."
        if labels:
            remedy = (
                f"They differ in {sheet.listed(labels)}: choose rows with where=, which adds up "
                "those that it keeps. If each row is one case, pass line_list=True."
            )
        if labels and not self.options.group:
            remedy += " To keep groups apart, name their column in group=."
        if labels and block.sites is None:
            remedy += " If the rows are different sites, pass space=."
        raise ValueError(
            f"{self._place(later)} is a duplicate of r{self._place(earlier)[1:]}: "
            f"both are for one time. {remedy}"
        )

    def table(self, times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The counts, of shape (keys, `count` times, sites), and True where no row gave one.

        `times` is the index of each of the clock's.
        """
        block = self.block
        shape = (len(self.sheet.numbers), len(self.block.columns))
        size = 1 if block.sites is None else self.sites.space.size
        layout = len(self.options.columns) * block.groups, count, size
        checks.fits_in_memory(
            "The observations", 32 * np.prod(layout, dtype=float), "Read fewer rows."
        )
        parts = (
            block.keys,
            times[None] if block.times_across else times[:, None],
            0 if block.sites is None else block.sites,
        )
        keys, when, sites = (np.broadcast_to(np.asarray(x, np.int32), shape).ravel() for x in parts)
        entries = CountEntries(np.arange(len(keys), dtype=np.int32), keys, when, sites, keys)
        entries = entries.only((keys >= 0) & (sites != TOTAL))
        entries = self._without_unknown_sites(entries._replace(counts=self._numbers(entries.at)))

        slots = np.ravel_multi_index((entries.keys, entries.times, entries.sites), layout)
        rows = np.bincount(slots, minlength=np.prod(layout))
        if rows.max() > 1 and not self.options.line_list:
            self._refuse_duplicates(entries, slots)
        values = np.bincount(slots, entries.counts, np.prod(layout)).astype(float)
        is_absent = (rows == 0) & (not self.options.line_list)
        return np.where(is_absent, np.nan, values).reshape(layout), is_absent.reshape(layout)


def warn_if_zeros_are_left_out(key: str, counts: np.ndarray, is_absent: np.ndarray) -> None:
    """Many agencies print no row where there is no case. `counts` has a row for each time."""
    has_rows = ~is_absent
    left_out = is_absent & has_rows.any(axis=0) & has_rows.any(axis=1, keepdims=True)
    if left_out.any() and 0 < np.nanmin(counts, initial=np.inf) <= FEW_CASES:
        checks.warn(
            f"{left_out.sum():,} rows of {key!r} are absent, and are read as missing, though no "
            "row holds a zero. If an absent row means no case, pass absent=0, and otherwise "
            'absent="missing".'
        )


def warn_of_a_total_among_sites(key: str, counts: np.ndarray, names: Sequence[str]) -> None:
    """`counts` has a row for each time, and a column for each of the named sites."""
    counts = np.nan_to_num(counts)
    totals = counts.sum(axis=1)
    if len(names) < 3 or np.sum(counts.any(axis=0)) < 3 or np.sum(totals > 0) < 3:
        return
    largest = int(np.argmax(counts.sum(axis=0)))
    others = totals - counts[:, largest]
    if np.allclose(counts[:, largest], others, rtol=0.02 if len(names) > 10 else 0, atol=0):
        checks.warn(
            f"The counts of {key!r} at the site {names[largest]!r} are the sum of the others. "
            "If it is their total, leave it out of the space, or all are counted twice."
        )


def warn_if_never_falling(key: str, counts: np.ndarray) -> None:
    """`counts` has a row for each time. A long series may have a few revisions, and still warn."""
    steps = np.diff(counts[~np.isnan(counts).all(axis=1)], axis=0)
    rises = (steps > 0).sum()
    falls = (steps < 0).sum()
    if len(steps) >= 2 and rises >= 2 and falls <= rises // 20:
        checks.warn(
            f"The counts of {key!r} {'hardly ever' if falls else 'never'} fall, and are read as "
            "new cases. If they are running totals, pass cumulative=True."
        )


#: The first of some running totals is compared with so many of the rises after it.
NEXT_RISES = 4


def increments(key: str, totals: np.ndarray) -> tuple[np.ndarray, str]:
    """New cases from running totals, with a row for each time, and a note on any revisions.

    A total that falls corrects those before it, which are lowered to match. So no count is
    negative, and they add up to the last total.
    """
    known = ~np.isnan(totals)
    revised = np.where(known, np.fmin.accumulate(totals[::-1], axis=0)[::-1], np.nan)
    note = ""
    if lowered := int((revised < totals).sum()):
        note = (
            f"{lowered:,} earlier totals of {key} lowered, by up to {np.nanmax(totals - revised):g}"
        )
        checks.warn(
            f"The running total of {key!r} is revised downward. Each fall is taken as a correction "
            f"of the totals before it: {note}."
        )
    is_first = known & (np.cumsum(known, axis=0) == 1)
    new = np.where(is_first, revised, np.diff(revised, axis=0, prepend=np.nan))
    before = np.fmax.accumulate(revised, axis=0)[:-1]
    after_a_blank = np.isnan(new[1:]) & known[1:]
    if lost := np.nansum((revised[1:] - before)[after_a_blank]):
        checks.warn(
            f"The running total of {key!r} has blanks, and rises by {lost:,.0f} across them. Those "
            "cases belong to no one interval, and are left out. To keep them, fill the blanks in, "
            'or where whole rows are blank pass interval="since_previous".'
        )
    # A series that begins in mid-outbreak begins with all that came before.
    # It is held against the next rises, as those of a growing outbreak may come to exceed it.
    rises = ~is_first & (new > 0)
    is_soon = ~is_first & (np.cumsum(rises, axis=0) <= NEXT_RISES)
    later = np.fmax.reduce(np.where(is_soon, new, np.nan), axis=0)
    if (backlog := is_first & (new > 5 * later + 20)).any():
        checks.warn(
            f"The first running total of {key!r} holds all earlier cases, so it is left out."
        )
    return np.where(backlog, np.nan, new), note
