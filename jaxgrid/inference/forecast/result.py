"""The result of `forecast`."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxgrid.core import checks
from jaxgrid.inference.data import Data
from jaxgrid.inference.forecast.scores import HUB_LEVELS, scores_of
from jaxgrid.inference.observations import Observations, days_in_a_unit
from jaxgrid.model.model import Model

if TYPE_CHECKING:
    import pandas
    import xarray


class Past(NamedTuple):
    """The data that a forecast has seen."""

    ts: np.ndarray
    dates: np.ndarray | None
    values: np.ndarray

    def dates_of(self, ts: np.ndarray) -> np.ndarray | None:
        if self.dates is None:
            return None
        days = (ts - self.ts[-1]) * days_in_a_unit(self.ts, self.dates)
        whole = np.allclose(days, np.round(days), rtol=0, atol=1e-3)
        steps = np.round(days).astype("m8[D]") if whole else np.round(days * 86400).astype("m8[s]")
        return self.dates[-1] + steps

    def times_of(self, ts: Any) -> np.ndarray:
        """Numbers, from numbers or dates."""
        if np.asarray(ts).dtype.kind not in "MUO":
            return checks.increasing("ts", ts)
        if self.dates is None:
            raise ValueError(
                f"ts must be numbers, since the data have no dates, not {checks.brief(ts)}."
            )
        days = (np.asarray(ts, "datetime64") - self.dates[-1]) / np.timedelta64(1, "D")
        return checks.increasing("ts", self.ts[-1] + days / days_in_a_unit(self.ts, self.dates))


class Forecast:
    """Possible futures of the reports.

    Attributes
    ----------
    ts, dates
        The times, and their dates or None. The first interval begins at the last observation.
    reported
        For each key of the data, of shape `(replicas, times, ...)`, shaped and counted like them.
    totals
        For each key of the model, the true totals, of shape `(replicas, times)`. A transition's are
        its events in each interval.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        past: Past,
        ts: np.ndarray,
        reports: np.ndarray,
        totals: dict[str, np.ndarray],
    ) -> None:
        self.model, self._data, self._past, self._reports = model, data, past, reports
        self.ts, self.dates, self.replicas = ts, past.dates_of(ts), len(reports)
        self.reported, self.totals = data.shaped(reports), totals

    def quantiles(self, key: str, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Of the reported totals, of shape `(levels, times)`."""
        checks.one_of("key", key, self.reported)
        return np.quantile(
            self._data.split(self._reports)[key].sum(axis=-1), np.asarray(levels), axis=0
        )

    def _observed(self, data: Observations) -> np.ndarray:
        """At the forecast's own times and columns, with NaN where there is nothing."""
        checks.instance("data", data, Observations, "a jg.Observations")
        past, ours = self._past, self._data.parts
        later = data.after(past.ts[-1], None if past.dates is None else past.dates[-1])
        ts, laid = later.in_parts(self.model, past.ts[-1], later.values)
        if not set(laid) <= set(ours):
            raise ValueError(
                "data must have the keys and shapes of those that the forecast has seen."
            )
        values = np.hstack(
            [laid.get(part, np.full((len(ts), part.space.size), np.nan)) for part in ours]
        )
        rows = np.abs(ts[:, None] - self.ts).argmin(axis=0)
        matches = np.isclose(
            ts[rows], self.ts, rtol=1e-9, atol=1e-6 * np.ptp([past.ts[-1], *self.ts])
        )
        if not matches.any():
            raise ValueError(
                "data has no observation at the forecast's times, "
                f"{checks.brief(self.ts.tolist())}."
            )
        # A count of events is of the forecast's interval only if it also begins where that does.
        same = np.isclose(
            np.append(past.ts[-1], ts)[rows], np.append(past.ts[-1], self.ts[:-1]), rtol=1e-7
        )
        is_tally = np.concatenate([[p.key in self.model.tally_names] * p.space.size for p in ours])
        if is_tally.any() and (matches & ~same).any():
            raise ValueError(
                "data count events over other intervals than the forecast; forecast at the "
                "data's times."
            )
        return np.where(matches[:, None], values[rows], np.nan)

    def score(self, data: Observations) -> "pandas.DataFrame":
        """Against what came, by key and time, as means over any sites and groups.

        The columns are the weighted interval score over the hubs' 23 quantiles, the CRPS, the size
        of the median's error, and the shares within the 50% and 90% bands.
        """
        import pandas

        scores = {
            k: self._data.split(x)
            for k, x in scores_of(self._reports, self._observed(data)).items()
        }
        tables = {
            key: pandas.DataFrame(
                {name: pandas.DataFrame(x[key]).mean(axis=1) for name, x in scores.items()}
            )
            .set_axis(pandas.Index(self.ts, name="time"))
            .dropna()
            for key in self.reported
        }
        return pandas.concat(tables, names=["key"])

    def to_hubverse(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        target: str | dict[str, str] | None = None,
        location: str = "total",
        reference_date: Any = None,
        levels: Sequence[float] = tuple(HUB_LEVELS.tolist()),
        samples: int = 0,
    ) -> "pandas.DataFrame":
        """A table in the hubverse's model-output format; with `path`, also as CSV or Parquet.

        Parameters
        ----------
        target
            The hub's name for each key. By default the key.
        location
            Its name for the place, where the data are totals. Otherwise the sites' names.
        reference_date
            The round's date, from which `horizon` counts intervals. By default the last
            observation's.
        samples
            How many trajectories to add to the quantiles.
        """
        from jaxgrid.io.hubs import model_output

        return model_output(self, path, target, location, reference_date, levels, samples)

    def to_xarray(self) -> "xarray.Dataset":
        """The reports as `"<key>_reported"`, and the true totals as `"<key>_total"`."""
        import xarray

        variables = {f"{key}_total": (("replica", "time"), x) for key, x in self.totals.items()}
        coords: dict[str, Any] = {"time": self.ts} | (
            {} if self.dates is None else {"date": ("time", self.dates)}
        )
        for part in self._data.parts:
            variables[f"{part.key}_reported"] = (
                ("replica", "time", *part.space.dims),
                self.reported[part.key],
            )  # type: ignore[assignment]
            coords |= part.space.labels
        return xarray.Dataset(variables, coords)

    def plot(self, **options: Any) -> Any:
        """Draw a fan chart after the data; see `jaxgrid.plot.fan`."""
        from jaxgrid.plot import fan

        return fan(self, **options)

    def __repr__(self) -> str:
        ends = (
            [f"t = {t:g}" for t in self.ts[[0, -1]]] if self.dates is None else self.dates[[0, -1]]
        )
        lines = [f"Forecast({self.replicas:,} replicas, {ends[0]} to {ends[1]})"]
        for key in self.reported:
            low, median, high = self.quantiles(key)[:, 0]
            lines.append(f"next {key}: {median:,.0f} (90% from {low:,.0f} to {high:,.0f})")
        return "\n  ".join(lines)
