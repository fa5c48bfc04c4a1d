"""The rows of a forecast."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxgrid.core import checks
from jaxgrid.inference.coverage import Readings, steps_an_interval
from jaxgrid.inference.data import has_a_delay
from jaxgrid.inference.joining import OwnRows
from jaxgrid.inference.observations import Part
from jaxgrid.inference.past import Past
from jaxgrid.inference.problem import InferenceProblem


class FutureRows(NamedTuple):
    """The rows of a forecast: the times that were asked for, and those that it needs between."""

    times: np.ndarray
    #: Which of the rows were asked for.
    asked: Int[np.ndarray, " asked"]
    #: For each part of the data, the rows at which it is reported.
    parts: dict[Part, OwnRows]
    #: Whether the times asked for lie whole intervals of the data apart.
    are_whole: bool

    @classmethod
    def of(cls, inference: InferenceProblem, past: Past, ts: np.ndarray) -> "FutureRows":
        """Events are reported for one interval at a time, since that is what the noise describes.

        Where the times are no intervals' ends, each span between two of them is one report.
        """
        data = inference.data
        cadence = past.cadence
        now = past.ts[-1]
        has_delay = any(map(has_a_delay, inference.noises.values()))
        are_whole = bool(cadence.whole_intervals(np.append(now, ts[:-1]), ts).all())
        if not (has_delay or any(data.counts_events)):
            are_whole = True
            readings = Readings.at_the_rows(ts)
        elif not (has_delay or are_whole):
            readings = Readings.at_the_rows(ts)
        else:
            fineness = max(steps_an_interval(x, cadence, ts[-1]) for x in inference.noises.values())
            size = 64.0 * fineness * cadence.intervals(now, ts[-1])
            checks.fits_in_memory("The forecast's intervals", size, "Look less far ahead.")
            readings = Readings.of(ts, now, cadence, fineness, np.ones(len(ts), bool), 0.0)

        asked = np.cumsum(readings.widths) - 1
        is_asked = np.isin(np.arange(len(readings.times)), asked)
        positions = np.cumsum(readings.lengths)
        until_asked = np.repeat(positions[asked], readings.widths) - positions
        parts = {}
        for part, own in zip(data.parts, data.own_rows):
            intervals = until_asked / own.interval
            ends_an_interval = are_whole & (abs(intervals - np.round(intervals)) < 1e-6)
            parts[part] = OwnRows(~(is_asked | ends_an_interval), own.interval)
        return cls(readings.times, asked, parts, are_whole)


def gathered(values: np.ndarray, asked: np.ndarray, is_event: np.ndarray | bool) -> np.ndarray:
    """From intervals, on the second axis, to the times asked for. Events add up."""
    sums = np.add.reduceat(values, np.append(0, asked[:-1] + 1), axis=1)
    return np.where(is_event, sums, values[:, asked])
