"""The result of `forecast`."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.dates import moment_in_words
from jaxgrid.inference.data import Data
from jaxgrid.inference.forecast.scores import HUB_LEVELS, scores_of
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.past import Past
from jaxgrid.model.model import Model

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes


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
    nowcast, nowcast_ts
        Where the noise has `complete=`: what the unfinished reports will come to, shaped like
        `reported`, and their times. Otherwise they have no rows.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> filtered = jg.particle_filter(model, start, data, noise=jg.noise.Poisson())
    >>> ahead = jg.forecast(filtered, [20, 24], replicas=200)
    >>> ahead.reported["I"].shape
    (200, 2)
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        past: Past,
        ts: np.ndarray,
        reports: np.ndarray,
        totals: dict[str, np.ndarray],
        latest: np.ndarray | None = None,
        nowcast: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        nowcast = nowcast or (ts[:0], reports[:, :0])
        self.nowcast_ts = nowcast[0]
        self._nowcast = nowcast[1]
        self.nowcast = data.shaped(nowcast[1])
        #: The reports of the one interval that ends at each time, if the times are intervals' ends.
        self._latest = latest
        self.model = model
        self._data = data
        self._past = past
        self._reports = reports
        self.ts = ts
        self.dates = past.dates_of(ts)
        self.replicas = len(reports)
        self.reported = data.shaped(reports)
        self.totals = totals

    def quantiles(self, key: str, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Of the reported totals, of shape `(levels, times)`."""
        checks.one_of("key", key, self.reported)
        return np.quantile(
            self._data.split(self._reports)[key].sum(axis=-1), np.asarray(levels), axis=0
        )

    def _observed(self, data: Observations) -> np.ndarray:
        """At the forecast's own times and columns, with NaN where there is nothing."""
        checks.instance("data", data, Observations, "a jg.Observations")
        past = self._past
        ours = self._data.parts
        whole = past.on_its_clock(data)
        later = whole.after(past.ts[-1])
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
        observed = np.where(matches[:, None], values[rows], np.nan)
        our_begins = np.append(past.ts[-1], self.ts[:-1])
        for part in laid:
            if part.key not in self.model.system.event_keys:
                continue
            own = whole.own_rows(part.key)
            begins = own.begins(whole.ts, past.ts[-1])[-len(ts) :]
            if own.is_plain:
                begins[0] = past.ts[-1]
            is_seen = ~np.isnan(self._data.split(observed)[part.key]).all(axis=1)
            if (is_seen & ~np.isclose(begins[rows], our_begins, rtol=1e-7)).any():
                raise ValueError(
                    f"data count {part.key!r} over other intervals than the forecast; forecast at "
                    "the ends of that key's intervals."
                )
        return observed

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
        hub: str | os.PathLike[str] | None = None,
        columns: Mapping[str, object] | None = None,
    ) -> "pandas.DataFrame":
        """A table in the hubverse's model-output format; with `path`, also as CSV or Parquet.

        Parameters
        ----------
        target
            The hub's name for each key. By default the key.
        location
            Its name for the place, where the data are totals. Otherwise the sites' names.
        reference_date
            The round's date, from which `horizon` counts the data's intervals. By default the last
            observation's. Each value is of the one interval that ends at its date.
        samples
            How many trajectories to add to the quantiles.
        hub
            A hub's `tasks.json`, which then gives the horizons, levels and samples. A table that
            would break one of its rules is refused. The round is by default in the file's name.
        columns
            With a `hub`, the value of any other column of its own, as in `{"age_group": "65+"}`.
        """
        from jaxgrid.io.hubs import model_output

        return model_output(
            self, path, hub, target, location, reference_date, levels, samples, columns
        )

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

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw a fan chart after the data; see `jaxgrid.plot.fan`."""
        from jaxgrid.plot import fan

        return fan(self, **options)

    def __repr__(self) -> str:
        ends = [moment_in_words(self.ts, self.dates, index) for index in (0, -1)]
        lines = [f"Forecast({self.replicas:,} replicas, {ends[0]} to {ends[1]})"]
        for key in self.reported:
            quantiles = self.quantiles(key)[:, 0]
            are_small_amounts = quantiles[-1] < 100 and (self.reported[key] % 1).any()
            low, median, high = (
                format(x, ".3g" if are_small_amounts else ",.0f") for x in quantiles
            )
            lines.append(f"next {key}: {median} (90% from {low} to {high})")
        return "\n  ".join(lines)
