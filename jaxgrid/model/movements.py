"""A table of recorded movements, as the user gives it."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from jaxgrid.core import checks, numerals
from jaxgrid.core.dates import in_days
from jaxgrid.core.failures import SITE_LIMIT
from jaxgrid.core.text import as_code, cleaned
from jaxgrid.model.events import compartment_names
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.static import Static
from jaxgrid.system.movements import OUTSIDE, MoveTable
from jaxgrid.system.transfers import MOST_INSTANTS


def _as_a_frame(table: object) -> Any:
    """Any table, or a mapping of columns, as one of pandas."""
    import pandas

    frame = pandas.DataFrame(table) if isinstance(table, Mapping) else labels.as_pandas(table)
    if not labels.is_frame(frame):
        raise TypeError(
            f"Moves takes a table such as a pandas DataFrame, not {checks.brief(table)}. For a "
            "file, pass pandas.read_csv(path)."
        )
    return frame


def _site_of(label: object, space: Space, directory: labels.Directory | None) -> int | None:
    """The site that a label names, or None. Sites without names go by their numbers, from 0."""
    if directory is not None:
        site = directory.find(label)
    else:
        code = as_code(cleaned(str(label)))
        site = int(code) if code is not None and 0 <= int(code) < space.size else None
    return site if site is not None and space.inside.flat[site] else None


class Moves(Static):
    """Recorded movements between sites, such as the trade in cattle. It goes under `transfers=`.

    Rows act at their times in the table's order, before any `Switch` or `Transfer` of that time.
    Movers are drawn without replacement, and keep their compartment and group. A site with too few
    sends those that it has, and the run warns. `solve` moves shares.

    Its tally counts the arrivals at each site, and `"<name>.short"` those who were missing.

    Parameters
    ----------
    table
        A row for each movement: a DataFrame, or a mapping of columns.
    time
        The column of times, or of dates if `t0` is one.
    source, target
        The columns of sites, by label, or by number from 0 where sites have no names. A row with a
        blank source enters `into`, and one with a blank target leaves.
    count
        The column of how many move.
    into
        The compartment that entries join, in the first of any groups.
    among
        The compartments from which movers are drawn. By default all.

    Examples
    --------
    >>> rows = {"day": [1, 4], "from": ["Ash", None], "to": ["Elm", "Ash"], "head": [3, 10]}
    >>> Moves(rows, time="day", source="from", target="to", count="head", into="S")
    Moves(2 rows at 2 times)
    """

    def __init__(
        self,
        table: object,
        *,
        time: str,
        source: str,
        target: str,
        count: str,
        into: str | None = None,
        among: str | Sequence[str] | None = None,
    ) -> None:
        frame = _as_a_frame(table)
        for column in (time, source, target, count):
            checks.one_of("a column of Moves", column, list(frame.columns))
        checks.instance("Moves' into", into, str | None, "a compartment's name")
        self.into = into
        self.among = None if among is None else compartment_names("among", among)
        if self.among == ():
            raise ValueError("among must name at least one compartment, or be left out.")
        self._rows = frame.index
        for column in (time, count):
            self._refuse_any(frame[column].isna().to_numpy(), f"has no value in {column!r}")

        self._counts = self._read_counts(frame[count])
        self._sources, self._source_labels = self._read_sites(frame[source])
        self._targets, self._target_labels = self._read_sites(frame[target])
        enters = self._sources == OUTSIDE
        self._refuse_any(enters & (self._targets == OUTSIDE), "has neither a source nor a target")
        if into is None:
            self._refuse_any(enters, 'has no source. Name the compartment that it joins: into="S"')
        self._read_times(frame[time])
        #: The rows by the sites' numbers, once the space is known.
        self.table: MoveTable | None = None

    def _refuse(self, row: int, problem: str) -> NoReturn:
        """Raise for the row at a position, by the label that the table gives it."""
        raise ValueError(f"Moves: row {self._rows[row]} {problem}.")

    def _refuse_any(self, is_wrong: np.ndarray, problem: str) -> None:
        """Raise for the first row that is wrong."""
        if is_wrong.any():
            self._refuse(int(np.argmax(is_wrong)), problem)

    def _numbers_in(self, cells: np.ndarray) -> np.ndarray:
        """A column as floats. It may be text, such as "1,400"."""
        if cells.dtype.kind in "biuf":
            return cells.astype(float)
        texts = [cleaned(str(cell)) for cell in cells]
        return numerals.numbers(texts, lambda k: f"Moves: row {self._rows[k]}", ",", None)

    def _read_counts(self, column: Any) -> np.ndarray:
        """Whole numbers, none of them negative."""
        counts = self._numbers_in(column.to_numpy())
        is_sound = (counts >= 0) & (counts <= SITE_LIMIT) & (counts == np.floor(counts))
        if not is_sound.all():
            row = int(np.argmin(is_sound))
            self._refuse(row, f"has the count {counts[row]:g}; it must be whole and not negative")
        return counts.astype(np.int32)

    @staticmethod
    def _read_sites(column: Any) -> tuple[np.ndarray, list[object]]:
        """For each row the place of its label among the distinct ones, or `OUTSIDE`; and those."""
        places, distinct = column.factorize()
        is_blank = np.array([*(not cleaned(str(label)) for label in distinct), True])
        return np.where(is_blank[places], OUTSIDE, places).astype(np.int32), list(distinct)

    def _read_times(self, column: Any) -> None:
        """Set the distinct times, the order in which the rows act, and each time's first row."""
        places, distinct = column.factorize()
        days, were_dates = in_days("Moves' time", np.asarray(distinct))
        self.are_dates = bool(np.any(were_dates))
        if self.are_dates:
            self._refuse_any(~were_dates[places], "has a number for its time, among dates")
        times = np.asarray(days, float)[places]
        self._refuse_any(~np.isfinite(times), "has a time that is not finite")
        self._order = np.argsort(times, kind="stable")
        at, firsts = np.unique(times[self._order], return_index=True)
        if len(at) > MOST_INSTANTS:
            raise ValueError(
                f"Moves has {len(at):,} distinct times, past the limit of {MOST_INSTANTS:,}. "
                "Round them, as to days."
            )
        self.at = tuple(at.tolist())
        self._firsts = np.append(firsts, len(times))

    def _sites(self, places: np.ndarray, distinct: list[object], space: Space) -> np.ndarray:
        """Each row's site in a space, or `OUTSIDE`, in the order in which the rows act."""
        directory = None if space.names is None else labels.Directory(space.names)
        sites = [_site_of(label, space, directory) for label in distinct]
        is_unknown = np.array([*(site is None for site in sites), False])[places]
        if is_unknown.any():
            row = int(np.argmax(is_unknown))
            known = f"the numbers 0 to {space.size - 1}, as they have no names"
            if space.names is not None:
                known = f"names such as {space.names[0]!r}"
            label = distinct[places[row]]
            self._refuse(row, f"names the unknown site {label!s}. The sites go by {known}")
        return np.array([*(site or 0 for site in sites), OUTSIDE])[places][self._order]

    def laid_on(self, space: Space) -> "Moves":
        """A copy whose labels have been matched to the sites of a space."""
        laid = copy.copy(self)
        vars(laid).pop("digest", None)
        sources = self._sites(self._sources, self._source_labels, space)
        targets = self._sites(self._targets, self._target_labels, space)
        laid.table = MoveTable(sources, targets, self._counts[self._order], self._firsts)
        return laid

    def counted_from(self, epoch: float | None) -> "Moves":
        """A copy in which each date is the days since the `epoch`, if there is one."""
        if epoch is None or not self.are_dates:
            return self
        counted = copy.copy(self)
        vars(counted).pop("digest", None)
        counted.at = tuple(date - epoch for date in self.at)
        counted.are_dates = False
        return counted

    def contents(self) -> tuple[object, ...]:
        rows: tuple[object, ...] = (self.table and self.table.digest,)
        if self.table is None:
            named = self._source_labels, self._target_labels
            rows = self._sources, self._targets, self._counts, self._order, *named
        return *rows, np.array(self.at), self.are_dates, self.into, self.among

    def __repr__(self) -> str:
        return f"Moves({len(self._counts):,} rows at {len(self.at):,} times)"
