"""Which cases each report covers.

The model is read at the end of every *step*. Without a delay the steps are the data's rows, and
with one they are cut finer. The cases of one step are a *cohort*, which is taken to be spread
evenly over it. If a cohort of the span (a, b] waits for a time W, then the share of it that falls
due in a report of the span (c, d] is

    E |(a + W, b + W] ∩ (c, d]| / (b - a).

That holds however the rows are spaced, and for keys whose intervals differ. A level is held over
its step, and a report of it is the mean over the last step, so it divides by d - c and not b - a.

Lengths here are in the data's intervals, so that months of 28 days and of 31 are alike.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.calendars import DAY, NEARLY_WHOLE, Cadence
from jaxgrid.core.checks import Values
from jaxgrid.inference.joining import OwnRows
from jaxgrid.inference.noise import Noise

#: The most steps that one row with a count may cover.
MOST_STEPS_A_ROW = 10_000
#: The most steps into which a delay that is a distribution cuts one interval.
MOST_STEPS_AN_INTERVAL = 8
#: A share under this is the rounding of none.
NEGLIGIBLE = 1e-9


class Wait(NamedTuple):
    """The law of the wait from a case to its report: some lengths in order, and their chances."""

    lengths: Float[np.ndarray, " waits"]
    chances: Float[Values, " waits"]

    @classmethod
    def of(cls, noise: Noise, own: OwnRows, interval: float) -> "Wait":
        """That of one key. `interval` is the whole table's, in units of time."""
        if noise.waits is None:
            return cls(own.interval * np.arange(len(noise.lags)), noise.lags)
        times = np.asarray(noise.waits, float)
        return cls(times / interval, np.full(len(times), 1 / len(times)))

    @property
    def longest(self) -> float:
        """The longest wait that can occur."""
        return float(self.lengths[-1])

    def _time_since_due(self, age: np.ndarray) -> np.ndarray:
        """E max(age - W, 0): the integral of the chance that a case of an age has fallen due."""
        chances = np.asarray(self.chances, float)
        due = np.searchsorted(self.lengths, age)
        chance_due = np.append(0, np.cumsum(chances))[due]
        waited = np.append(0, np.cumsum(chances * self.lengths))[due]
        return age * chance_due - waited

    def overlap(self, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> Numbers:
        """E |(a + W, b + W] ∩ (c, d]|."""
        if checks.is_traced(self.chances):
            certain = [Wait(np.array([length]), np.ones(1)) for length in self.lengths]
            overlaps = [wait.overlap(a, b, c, d) for wait in certain]
            return sum(chance * overlap for chance, overlap in zip(self.chances, overlaps))
        by_the_end = self._time_since_due(d - a) - self._time_since_due(d - b)
        by_the_begin = self._time_since_due(c - a) - self._time_since_due(c - b)
        overlap = by_the_end - by_the_begin
        return np.where(overlap > NEGLIGIBLE, overlap, 0)


def interval_of(cadence: Cadence, time: float) -> float:
    """The length of the interval that ends at a time, in units of time."""
    return float(time - cadence.after(time, -1))


def steps_an_interval(noise: Noise, cadence: Cadence, time: float) -> int:
    """How finely a noise needs the model to be read, in the intervals around a time.

    A growing epidemic's cases lie late in their interval, and more of them are reported in the next
    than an even spread would say. So for a distribution, a step is at most a day, or without dates
    a unit of time, and at most half of the mean wait.
    """
    if noise.waits is None:
        return 1
    interval = interval_of(cadence, time)
    days = interval
    if cadence.calendar is not None:
        begin, end = cadence.calendar.dates_of([time - interval, time])
        days = (end - begin) / DAY
    half_waits = 2 * interval / max(float(np.mean(noise.waits)), 1e-30)
    wanted = np.ceil(max(days, half_waits) - NEARLY_WHOLE)
    return int(np.clip(wanted, 1, MOST_STEPS_AN_INTERVAL))


def rounded_if_near(lengths: np.ndarray) -> np.ndarray:
    """Some lengths, of which one that is nearly a whole number above zero is taken as that."""
    whole = np.round(lengths)
    return np.where((whole > 0) & (abs(lengths - whole) <= NEARLY_WHOLE), whole, lengths)


class Readings(NamedTuple):
    """The steps, at whose ends the model is read."""

    times: Float[Values, " steps"]
    #: How many of the steps each row covers.
    widths: Int[np.ndarray, " rows"]
    #: Of each step, in intervals.
    lengths: Float[np.ndarray, " steps"]

    @classmethod
    def at_the_rows(cls, ts: Values) -> "Readings":
        """One step for each row, where no delay reaches from one into another."""
        return cls(ts, np.ones(len(ts), int), np.ones(len(ts)))

    @classmethod
    def of(
        cls,
        ts: np.ndarray,
        t0: float,
        cadence: Cadence,
        fineness: int,
        is_observed: Bool[np.ndarray, " rows"],
        longest_wait: float,
    ) -> "Readings":
        """Each row cut into equal steps from its end backwards, and a first of what is left.

        Parameters
        ----------
        ts, t0
            The times of the rows, and of the start.
        cadence
            The data's interval.
        fineness
            The steps in one interval.
        is_observed
            Whether each row has any count. Of one that has none, only the end matters.
        longest_wait
            In intervals.
        """
        in_steps = rounded_if_near(fineness * cadence.intervals(np.append(t0, ts[:-1]), ts))
        widths = np.maximum(np.ceil(in_steps), 1)
        reached_by_a_wait = np.ceil((longest_wait + 1) * fineness) + 1
        widths = np.where(is_observed, widths, np.minimum(widths, reached_by_a_wait))
        if widths.max() > MOST_STEPS_A_ROW:
            row = np.argmax(widths)
            raise ValueError(
                f"With a delay, the model is read {widths[row]:,.0f} times for the row at t = "
                f"{ts[row]:g}, past the limit of {MOST_STEPS_A_ROW:,}. Give Observations another "
                "interval=, or make the row NaN."
            )
        times = []
        lengths = []
        for time, length, width in zip(ts, in_steps, widths.astype(int)):
            if width > 1:
                times += list(cadence.after(time, np.arange(1 - width, 0) / fineness))
            times.append(time)
            lengths.append(length - (width - 1))
            lengths += [1] * (width - 1)
        return cls(np.array(times), widths.astype(int), np.array(lengths) / fineness)


def refuse_ragged_rows(
    ts: np.ndarray, t0: float, cadence: Cadence, own: OwnRows, is_observed: np.ndarray
) -> None:
    """A listed delay counts intervals, and so means nothing where a key's rows keep to none."""
    lengths = cadence.intervals(own.begins(ts, t0), ts) / own.interval
    is_whole = (abs(lengths - np.round(lengths)) <= NEARLY_WHOLE) & (lengths > 0.5)
    if own.interval != 1:  # months among days differ in length
        is_whole |= abs(lengths - 1) < 0.11
    # The first row may begin anywhere, since nothing comes before the start.
    at_fault = np.flatnonzero(is_observed & ~is_whole & (own.first_rows() > 0))
    if len(at_fault):
        row = at_fault[0]
        interval = cadence if own.interval == 1 else f"{own.interval * interval_of(cadence, t0):g}"
        raise ValueError(
            f"delay is counted in the data's intervals of {interval}, and the row at t = "
            f"{ts[row]:g} covers {lengths[row]:.3g} of them. Each row must cover a whole number: "
            "give Observations another interval=, or the delay as a SciPy distribution of times."
        )


class Coverage(NamedTuple):
    """Where the cohorts and the rows lie, in intervals. Some earlier cohorts come first."""

    #: Where each cohort begins, and the last one ends.
    edges: Float[np.ndarray, " cohorts+1"]
    #: For each row, the index among the edges of where it begins, and of where it ends.
    row_begins: Int[np.ndarray, " rows"]
    row_ends: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, readings: Readings, earlier: np.ndarray | None, longest_wait: float) -> "Coverage":
        """`earlier` has the lengths of the cohorts before the first step, if there were any."""
        lengths = np.maximum(readings.lengths, 1e-6)
        if earlier is None:
            # Nothing precedes the first step, so a short one is taken to be as long as the next.
            lengths[0] = max(lengths[0], lengths[1:2].clip(max=1).sum() or 1)
            earlier = np.zeros(0)
        # Before all that is known lies one empty cohort, as long as any wait.
        lengths = np.concatenate([[longest_wait + 1], earlier, lengths])
        row_ends = 1 + len(earlier) + np.cumsum(readings.widths)
        return cls(np.append(0, np.cumsum(lengths)), row_ends - readings.widths, row_ends)

    def _begins(self, own: OwnRows, counts_events: bool) -> Float[np.ndarray, " rows"]:
        """Where the span of each of a key's reports begins."""
        if counts_events:
            return self.edges[self.row_begins[own.first_rows()]]
        return self.edges[self.row_ends - 1]

    def depth(self, wait: Wait, own: OwnRows, counts_events: bool) -> int:
        """How many cohorts, back from a row's end, any of a key's reports may be of."""
        earliest = self._begins(own, counts_events) - wait.longest
        oldest = np.searchsorted(self.edges, earliest + 1e-6, side="right") - 1
        return int((self.row_ends - oldest).max())

    def shares_due(
        self, wait: Wait, own: OwnRows, counts_events: bool, depth: int
    ) -> Float[Values, "rows depth"]:
        """The share of each of the last `depth` cohorts that falls due in each of a key's rows."""
        cohorts = self.row_ends[:, None] + np.arange(-depth, 0)
        exists = cohorts >= 0
        cohorts = np.maximum(cohorts, 0)
        a = self.edges[cohorts]
        b = self.edges[cohorts + 1]
        c = self._begins(own, counts_events)[:, None]
        d = self.edges[self.row_ends, None]
        overlap = wait.overlap(a, b, c, d) * exists
        if not counts_events:
            return overlap / (d - c)
        return overlap / (b - a) * ~own.is_inside[:, None]

    def latest_lengths(self, depth: int) -> Float[np.ndarray, " cohorts"]:
        """Those of the last `depth` cohorts, for a run that goes on from here."""
        return np.diff(self.edges)[-depth:]
