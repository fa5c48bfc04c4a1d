"""`backtest`: how forecasts would have done, from origins in the past."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.progress import progress_bar
from jaxgrid.inference.data import by_key
from jaxgrid.inference.filters.filtering import Filtered, particle_filter
from jaxgrid.inference.filters.passes import CollapseWarning, collapse_of
from jaxgrid.inference.forecast.forecast import forecast
from jaxgrid.inference.forecast.result import Forecast
from jaxgrid.inference.forecast.scores import NAMES, flat_baseline, scores_of
from jaxgrid.inference.observations import Observations
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.system.starts import Start

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes


class Backtest:
    """Forecasts from rolling origins, scored beside a flat baseline.

    Attributes
    ----------
    table
        A row for each origin, horizon, key and column of the data: what was observed, the scores of
        `Forecast.score`, and the baseline's as `"baseline_wis"` and so on.
    forecasts
        The `Forecast` from each origin, by its time.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> tested = jg.backtest(model, start, data, origins=[8], horizon=2, noise=jg.noise.Poisson())
    >>> len(tested.forecasts)
    1
    """

    def __init__(
        self, table: "pandas.DataFrame", forecasts: dict[float, Forecast], data: Observations
    ) -> None:
        self.table = table
        self.forecasts = forecasts
        self._data = data

    def summary(self) -> "pandas.DataFrame":
        """Mean scores by horizon and over all. A relative one under 1 beats the baseline."""
        from jaxgrid.core.summaries import SummaryTable

        scores = self.table.drop(columns=["origin", "key", "column", "observed"])
        means = scores.groupby("horizon").mean()
        means.loc["all"] = scores.drop(columns="horizon").mean()
        relative = {
            f"relative_{name}": means[name] / means[f"baseline_{name}"] for name in ("wis", "error")
        }
        return SummaryTable(means[list(NAMES)].assign(**relative))

    def to_xarray(self) -> "xarray.Dataset":
        """The table, by origin, horizon, key and column."""
        return self.table.set_index(["origin", "horizon", "key", "column"]).to_xarray()

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw the forecasts over the data, and the scores; see `jaxgrid.plot.backtest`."""
        from jaxgrid.plot import backtest

        return backtest(self, **options)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.3g}".format)
        return f"Backtest({len(self.forecasts)} origins)\n{table}"


def backtest(
    model: Model,
    start: Start,
    data: Observations,
    *,
    origins: Sequence[Any],
    horizon: int = 4,
    replicas: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Filter up to each origin, forecast the next rows, and score that against what came.

    No forecast sees a count from after its origin. The parameters are the model's, so choose them
    on earlier data.

    Parameters
    ----------
    model
        What to run.
    start
        Who is where at `t0`: a `Counts`, a `Densities` or a `Draws`.
    data
        The `Observations`.
    origins
        Times or dates. Each forecast starts from the last observation by then.
    horizon
        How many of the data's rows to look ahead.
    replicas
        The paths of each forecast.
    seed
        A whole number that decides every random number.
    progress
        Whether to show a progress bar. By default only in a terminal or a notebook.
    options
        Those of `particle_filter`, with `noise` among them.

    Returns
    -------
    Backtest
        The forecasts and their scores.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> tested = jg.backtest(model, start, data, origins=[8], horizon=2, noise=jg.noise.Poisson())
    >>> tested.table["horizon"].tolist()
    [1, 2]
    """
    import pandas

    checks.instance("data", data, Observations, "a jg.Observations")
    horizon = checks.whole("horizon", horizon)
    lengths = sorted({len(data.until(x).ts) for x in origins})
    if not lengths or lengths[-1] == len(data.ts):
        raise ValueError(
            "origins must hold at least one time, and each must lie before the last observation."
        )
    noises = by_key(options["noise"]).values() if "noise" in options else ()
    if any(getattr(noise, "complete", None) is not None for noise in noises):
        raise ValueError(
            "backtest takes no noise with complete=, since the table's earlier counts are finished."
        )
    state: Filtered | None = None
    tables = []
    forecasts = {}
    for length in progress_bar(progress, iterable=lengths, desc="backtest", unit=" origins"):
        known = data.until(data.ts[length - 1])
        ts = data.ts[length : length + horizon]
        with warnings.catch_warnings():  # said once below, for all the origins
            warnings.simplefilter("ignore", CollapseWarning)
            state = (
                state.update(known)
                if state
                else particle_filter(model, start, known, seed=seed, progress=False, **options)
            )
        own_seed = int(key_of(seed, 14, length)[0])
        ahead = forecasts[float(known.ts[-1])] = forecast(
            state, ts, replicas=replicas, seed=own_seed
        )
        observed = ahead._observed(data)
        parts = ahead._data.parts
        flat = flat_baseline(ahead._past.values, len(ts), replicas, np.random.default_rng(own_seed))
        columns = {
            "origin": known.ts[-1],
            "horizon": np.arange(1, len(ts) + 1)[:, None],
            "key": np.concatenate([[part.key] * part.space.size for part in parts]),
            "column": np.concatenate([np.arange(part.space.size) for part in parts]),
            "observed": observed,
        } | scores_of(ahead._reports, observed)
        columns |= {f"baseline_{name}": x for name, x in scores_of(flat, observed).items()}
        tables.append(
            pandas.DataFrame(
                {k: np.broadcast_to(x, observed.shape).ravel() for k, x in columns.items()}
            )
        )
    assert state is not None
    if said := collapse_of(state.inference, state.ess, state.last_leg.setup.particles):
        checks.warn(said, CollapseWarning)
    return Backtest(pandas.concat(tables).dropna().reset_index(drop=True), forecasts, data)
