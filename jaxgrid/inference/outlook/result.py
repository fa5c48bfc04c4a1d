"""The result of `outlook`."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Real

from jaxgrid.core import checks
from jaxgrid.core.calendars import Cadence
from jaxgrid.core.dates import moment_in_words
from jaxgrid.inference.forecast.scores import HUB_LEVELS

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Outlook:
    """Possible futures of the counts at each place.

    Attributes
    ----------
    places
        Their names. `total` is the one whose paths are the sums of the others', or None.
    ts, dates
        The end of each interval ahead, and its date or None.
    paths
        Of shape `(replicas, times, places)`. They are whole unless the data are shares or rates.
    past_ts, past_dates, observed, fitted
        The rows that the filter saw, their counts, and what the model expected of each.
    nowcast
        What the last row's counts will come to, of shape `(replicas, places)`.
    assumed, notes
        In words: what the forecast took for granted, and what is amiss with some places' data.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> weekly = jg.Observations([7, 14, 21, 28, 35], {"cases": [40, 62, 95, 150, 220]})
    >>> ahead = jg.outlook(weekly, 1_000_000, ahead=2)
    >>> ahead.quantiles([0.05, 0.5, 0.95]).shape
    (3, 2, 1)
    """

    places: tuple[str, ...]
    total: str | None
    ts: np.ndarray
    dates: np.ndarray | None
    paths: Real[np.ndarray, "replicas times places"]
    past_ts: np.ndarray
    past_dates: np.ndarray | None
    observed: Float[np.ndarray, "times places"]
    fitted: Float[np.ndarray, "times places"]
    nowcast: Real[np.ndarray, "replicas places"]
    cadence: Cadence
    assumed: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def is_of_counts(self) -> bool:
        """Whether the data were counts, and not shares or rates."""
        return self.paths.dtype.kind == "i"

    def quantiles(self, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Of shape `(levels, times, places)`."""
        shares = checks.as_numbers("levels", levels)
        checks.require("levels", shares, (shares >= 0) & (shares <= 1), "from 0 to 1")
        return np.quantile(self.paths, shares, axis=0, method="inverted_cdf")

    def to_hubverse(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        hub: str | os.PathLike[str] | None = None,
        target: str | None = None,
        reference_date: object = None,
        levels: Sequence[float] = tuple(HUB_LEVELS.tolist()),
        samples: int = 0,
        columns: Mapping[str, object] | None = None,
    ) -> "pandas.DataFrame":
        """A table in the hubverse's model-output format; with `path`, also as CSV or Parquet.

        Parameters
        ----------
        hub
            A hub's `tasks.json`. It gives the horizons, levels, samples and locations, and a table
            that would break one of its rules is refused.
        target
            The hub's name for what is counted.
        reference_date
            The round's date. By default the date that the file's name begins with, or else the last
            observation's.
        levels, samples
            Without a `hub`: the quantiles, and how many paths to add to them.
        columns
            With a `hub`, the value of any other column of its own, as in `{"age_group": "65+"}`.
        """
        from jaxgrid.io.hubs import output_of_outlook

        return output_of_outlook(self, path, hub, target, reference_date, levels, samples, columns)

    def to_xarray(self) -> "xarray.DataArray":
        """The paths, by replica, time and place."""
        import xarray

        dates = {} if self.dates is None else {"date": ("time", self.dates)}
        coords = {"time": self.ts, "place": list(self.places), **dates}
        return xarray.DataArray(self.paths, coords, ("replica", "time", "place"), name="reported")

    def plot(self, *, names: Mapping[str, str] | None = None, **options: Any) -> "Figure":
        """Draw a panel for each place; see `jaxgrid.plot.outlook`."""
        from jaxgrid.plot import outlook

        return outlook(self, names=names, **options)

    def __repr__(self) -> str:
        first = moment_in_words(self.ts, self.dates, 0)
        last = moment_in_words(self.ts, self.dates, -1)
        places = "1 place" if len(self.places) == 1 else f"{len(self.places):,} places"
        replicas = f"{len(self.paths):,} replicas"

        is_part = [place != self.total for place in self.places]
        parts = self.paths[:, 0, is_part]
        if self.is_of_counts:
            kind, style = "in all", ",.0f"
            whole = parts.sum(axis=1)
        else:
            kind, style = "on average", ".3g"
            whole = parts.mean(axis=1)
        low, median, high = (format(x, style) for x in np.quantile(whole, (0.05, 0.5, 0.95)))
        return (
            f"Outlook({places}, {replicas}, {first} to {last})\n"
            f"  next, {kind}: {median} (90% from {low} to {high})"
        )
