"""A forecast's replicas as a hub sees them, and their summaries as rows of its table."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas
from jaxtyping import Float

from jaxgrid.core.calendars import Cadence

#: A date may lie so many intervals from the end of one.
NEARLY_AN_END = 0.05


class Paths(NamedTuple):
    """One target's reports, each over the one interval that ends at its date."""

    target: str
    dates: np.ndarray
    #: The "location" of each cell, and its group along any axes.
    cells: dict[str, np.ndarray]
    values: Float[np.ndarray, "replicas times cells"]

    def at_times(self, chosen: np.ndarray) -> "Paths":
        """Only at some of the dates."""
        return self._replace(dates=self.dates[chosen], values=self.values[:, chosen])

    def in_cells(self, chosen: np.ndarray) -> "Paths":
        """Only in some of the cells."""
        cells = {name: labels[chosen] for name, labels in self.cells.items()}
        return self._replace(cells=cells, values=self.values[..., chosen])

    def summed_over(self, axis: str) -> "Paths":
        """With the cells added up that differ only along an axis."""
        others = pandas.DataFrame(self.cells).drop(columns=axis)
        groups = others.groupby(list(others), sort=False).ngroup().to_numpy()
        sums = np.zeros((*self.values.shape[:2], groups.max() + 1), self.values.dtype)
        np.add.at(sums.T, groups, self.values.T)
        cells = {name: labels.to_numpy() for name, labels in others.drop_duplicates().items()}
        return self._replace(cells=cells, values=sums)

    @property
    def are_counts(self) -> bool:
        """Whether every value is whole."""
        return not (self.values % 1).any()

    def summaries(self, kind: str, ids: Sequence[float]) -> Float[np.ndarray, "ids times cells"]:
        """The values of one of the hubverse's types of output. A sample's id is its replica."""
        if kind == "sample":
            if len(ids) > len(self.values):
                raise ValueError(
                    f"{len(ids):,} samples are needed, and there are {len(self.values):,} "
                    "replicas. Ask for more replicas (a hub's rule spl_n)."
                )
            return self.values[: len(ids)]
        if kind == "mean":
            return self.values.mean(axis=0, keepdims=True)
        if kind == "cdf":
            return np.array([(self.values <= bound).mean(axis=0) for bound in ids])
        # Each quantile is one of the replicas' own values, and so whole where the counts are.
        levels = [0.5] if kind == "median" else ids
        return np.quantile(self.values, levels, axis=0, method="inverted_cdf")

    def rows(
        self, kind: str, ids: Sequence[float], task_ids: Mapping[str, object]
    ) -> pandas.DataFrame:
        """A row for each value of a type of output.

        Each of the `task_ids` is one value, or an array with one for each date.
        """
        values = self.summaries(kind, ids)
        columns = {name: np.reshape(np.array(x), (-1, 1)) for name, x in task_ids.items()}
        columns |= self.cells
        columns["output_type"] = np.array(kind)
        columns["output_type_id"] = np.reshape(np.array(ids, float), (-1, 1, 1))
        columns["value"] = values
        return pandas.DataFrame(
            {name: np.broadcast_to(x, values.shape).ravel() for name, x in columns.items()}
        )


def as_dates(days: np.ndarray | np.datetime64) -> np.ndarray:
    """As Python's dates, which a table keeps without a time of day."""
    return np.asarray(days).astype("datetime64[D]").astype(object)


def intervals_after(cadence: Cadence, day: np.datetime64, dates: np.ndarray) -> np.ndarray:
    """How many of the data's intervals some dates lie after a day, with any fraction."""
    assert cadence.calendar is not None
    times_of = cadence.calendar.times_of
    return cadence.intervals(times_of(np.array([day])), times_of(dates))


def horizons_of(cadence: Cadence, reference: np.datetime64, dates: np.ndarray) -> np.ndarray:
    """The same in whole numbers, for a reference date that ends an interval."""
    intervals = intervals_after(cadence, reference, dates)
    horizons = np.round(intervals).astype(int)
    at_fault = np.flatnonzero(np.abs(intervals - horizons) > NEARLY_AN_END)
    if len(at_fault):
        k = at_fault[0]
        raise ValueError(
            f"A horizon counts the data's intervals of {cadence}, and {dates[k]} lies "
            f"{intervals[k]:.2f} of them after the reference date, {reference}. Forecast at the "
            "ends of the data's intervals, and give one of those as reference_date."
        )
    return horizons
