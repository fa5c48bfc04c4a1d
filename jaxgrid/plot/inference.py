"""Filters, searches, chains and forecasts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxgrid.core import checks
from jaxgrid.inference.filters.filtering import Filtered
from jaxgrid.inference.forecast.backtest import Backtest
from jaxgrid.inference.hindsight.residuals import Residuals
from jaxgrid.inference.observations import parts_along
from jaxgrid.plot.marks import marked
from jaxgrid.plot.multiples import small_multiples, with_one_legend
from jaxgrid.plot.style import (
    COLOURS,
    Panels,
    axes,
    bands,
    brief,
    panels,
    row_of_axes,
    shades,
    time_axis,
)
from jaxgrid.space.labels import Directory

if TYPE_CHECKING:
    from matplotlib.typing import ColorType

    from jaxgrid.inference.data import Data
    from jaxgrid.inference.filters.filtering import Filtered

#: Where less of the true count is reported, the reports get an axis of their own.
LEAST_VISIBLE_SHARE = 0.2
MOST_TRACES = 8
BAND_LEVELS = 0.05, 0.25, 0.5, 0.75, 0.95


def _summed(
    data: "Data", values: np.ndarray, key: str | None, site: str | int | tuple[int, ...] | None
) -> tuple[np.ndarray, str]:
    """One key's columns added up, or one site's. NaN where one that is ever seen is missing."""
    parts = {part.key: part for part in data.parts}
    key = key or next(iter(parts))
    checks.one_of("key", key, parts)
    space = parts[key].space
    own = data.split(values)[key]
    if site is not None:
        if (index := Directory(space.base.names or ()).find(site)) is None:
            checks.one_of("site", site, space.base.names or ())
        own = own.reshape(*own.shape[:-1], space.base.size, -1)[..., index, :]
    ever = ~np.isnan(own).reshape(-1, own.shape[-1]).all(axis=0)
    place = "" if site is None else f"\n{brief(site)}"
    return own[..., ever].sum(axis=-1), f"reported {brief(data.captions.with_unit(key), 44)}{place}"


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, label: str = "data", **style: Any) -> None:
    """Draw reports as dots, smaller where there are many."""
    plain: dict[str, Any] = {
        "color": "black",
        "markersize": 3 if len(y) < 150 else 1.5,
        "label": label,
    }
    ax.plot(
        x,
        y,
        "o",
        **plain | style,
    )


@marked("title", "capacity")
def fan(
    forecast: Any,
    key: str | None = None,
    *,
    site: Any = None,
    by: str | None = None,
    data: Any = None,
    past: int | None = None,
    ax: Any = None,
) -> Any:
    """A forecast's median and bands after the last `past` observations.

    Parameters
    ----------
    forecast
        A `Forecast`.
    key
        Which of the observed keys. By default the first.
    site
        One site, by name or by index. By default the sum over the sites.
    by
        `"site"` or an axis of groups, for a panel each.
    data
        `Observations` of what came, to draw over the fan.
    past
        How many observations to show before the forecast.
    ax
        Matplotlib axes to draw on. By default a new figure is made.
    title
        A title above the picture.
    capacity
        A level to draw as a line, such as the number of beds.

    Returns
    -------
    Axes, or with `by` an array of them
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> filtered = jg.particle_filter(model, start, data, noise=jg.noise.Poisson())
    >>> ahead = jg.forecast(filtered, [20, 24], replicas=200)
    >>> ax = fan(ahead, capacity=200)
    """
    laid = forecast._data
    arrays = [forecast._past.values, forecast._reports]
    if data is not None:
        arrays.append(forecast._observed(data))
    if by is None:
        ax = axes(ax)
        own = [_summed(laid, values, key, site)[0] for values in arrays]
        ax.legend(handles=_fan_on(ax, forecast, past, *own), frameon=False, fontsize="small")
        ax.set_ylabel(_summed(laid, arrays[0], key, site)[1])
        return ax

    if site is not None:
        raise ValueError("fan takes site or by, not both.")
    parts = {part.key: part for part in parts_along(by, laid.parts)}
    key = key or next(iter(parts))
    checks.one_of(f"key, which must be observed by {by}", key, parts)
    made = small_multiples(ax, parts[key].places(by) or ())
    by_place = [parts[key].by(by, laid.split(values)[key]) for values in arrays]
    for k, panel in enumerate(made):
        own = [values[..., k] for values in by_place]
        handles = _fan_on(panel, forecast, past, *own)
    label = _summed(laid, arrays[0], key, None)[1]
    return with_one_legend(made, handles, label, is_own_figure=ax is None)


def _fan_on(
    ax: Axes, forecast: Any, past: int | None, observed: Any, futures: Any, came: Any = None
) -> list[Any]:
    """The reports so far, the bands of the futures, and anything that came. Gives a legend."""
    seen = forecast._past
    recent = slice(-(past or max(30, 4 * len(forecast.ts))), None)
    _dots(ax, time_axis(ax, seen.ts, seen.dates)[recent], observed[recent])
    x = time_axis(ax, forecast.ts, forecast.dates)
    ax.plot(x, bands(ax, x, futures, COLOURS[0]), ".-", color=COLOURS[0], label="median")
    if len(x) == 1:
        ends = np.quantile(futures, [0.05, 0.95], axis=0)
        ax.vlines(x, *ends, color=COLOURS[0], alpha=0.4, linewidth=6)
    if came is not None:
        _dots(ax, x, came, "what came", color=COLOURS[1])
    top = ax.get_ylim()[1]
    ax.set_ylim(-0.02 * top, top)  # so that a count of zero is a whole dot
    band = Patch(color=COLOURS[0], alpha=0.3, linewidth=0, label="50% and 90%")
    return [*ax.get_legend_handles_labels()[0], band]


def _quantile_bands(ax: Axes, x: np.ndarray, quantiles: np.ndarray, shade: "ColorType") -> None:
    """From the quantiles at `BAND_LEVELS`."""
    low, lower, _, upper, high = quantiles
    for ends, alpha in (((low, high), 0.2), ((lower, upper), 0.3)):
        ax.fill_between(x, *ends, color=shade, alpha=alpha, linewidth=0)


@marked("title")
def reproduction(filtered: Any, *, by: str = "total", ax: Axes | None = None) -> Axes:
    """Draw the effective reproduction number over time, with its 50% and 90% bands.

    Parameters
    ----------
    filtered
        A `Filtered`, or for R in hindsight a `Smoothed`.
    by
        `"total"`, the mean over where infections arise; or `"site"` or an axis of groups, for a
        line each.
    ax
        The axes.
    title
        A title above the picture.

    Returns
    -------
    Axes
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> filtered = jg.particle_filter(model, start, data, noise=jg.noise.Poisson())
    >>> ax = reproduction(filtered)
    """
    ax = axes(ax)
    x = time_axis(ax, filtered.ts, filtered.dates)
    quantiles = filtered.reproduction_number(BAND_LEVELS, by).reshape(5, len(x), -1)
    count = quantiles.shape[-1]
    cells = getattr(filtered, "source", filtered).model.cells
    names = cells.strata.get(by) or cells.base.names or range(count)
    for own, name, shade in zip(quantiles.T, names, shades(count) if count > 1 else [COLOURS[2]]):
        if count <= MOST_TRACES:
            _quantile_bands(ax, x, own.T, shade)
        ax.plot(x, own[:, 2], color=shade, label=brief(name))
    if 1 < count <= MOST_TRACES:
        ax.legend(frameon=False, fontsize="small")
    ax.axhline(1, color="black", linestyle=":", linewidth=1)
    ax.set_ylabel("effective reproduction number")
    return ax


def _stream(
    ax: Axes, x: np.ndarray, result: "Filtered", key: str, site: str | int | tuple[int, ...]
) -> None:
    """One key's reports beside the filter's true counts."""
    inference = result.inference
    data = inference.data
    observed, label = _summed(data, data.values, key, site)
    index = [part.key for part in data.parts].index(key)
    if data.counts_events[index]:
        # The filter's counts are of one row each, and a joined key's report may cover several.
        rows_covered = 1 + np.arange(len(x)) - data.own_rows[index].first_rows()
        observed = observed / rows_covered
        label += ", by row" if rows_covered.max() > 1 else ""
    true = data.select(
        result.model.system, {k: x.reshape(len(x), -1) for k, x in result.mean.items()}
    )
    meaning = "true count, the filter's mean"
    stream_by_key = {part.key: own for own in data.streams for part in own.parts}
    stream = stream_by_key[key]
    noise = data.noise_throughout(inference.noises, stream)
    expected = np.array(true, float)
    expected[:, stream.columns] = noise.mean(true[:, stream.columns])
    # A first row without a report may hold all the events of a long run-in.
    shown = slice(int(data.counts_events[index] and np.isnan(observed[0])), None)
    if key in data.surveyed:
        true = expected
        meaning = "expected positives"
    elif site is None:
        _quantile_bands(ax, x[shown], result.quantiles(key, BAND_LEVELS)[:, shown], COLOURS[0])
        meaning += ", 50% and 90%"
    mean = _summed(data, true, key, site)[0]
    ax.plot(x[shown], mean[shown], color=COLOURS[0], linewidth=1, label=meaning)
    share = np.nansum(_summed(data, expected, key, site)[0]) / max(np.nansum(mean), 1e-9)
    if 0 < share < LEAST_VISIBLE_SHARE:
        _dots(ax, x, observed / share, "reported, on the right axis")
        scales = (lambda count: count * share), (lambda reports: reports / share)
        ax.secondary_yaxis("right", functions=scales).set_ylabel(label)
    else:
        _dots(ax, x, observed, "reported")
    ax.set_ylabel(label.removeprefix("reported "))
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))


@marked("title")
def filtered(
    result: Any, key: str | None = None, *, site: Any = None, ax: Panels | None = None
) -> np.ndarray:
    """Draw the reports beside the filter's true counts, and below the effective particles.

    Parameters
    ----------
    result
        A `Filtered`.
    key
        One key of the data. By default each has a panel, or on your own axes the first.
    site
        One site's name. By default they are added up.
    ax
        Two axes. The first panel and that of the particles are given back.
    title
        A title above the picture.

    Returns
    -------
    array of Axes
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> result = jg.particle_filter(model, start, data, noise=jg.noise.Poisson())
    >>> axes = filtered(result)
    """
    keys = [key] if key else [part.key for part in result.inference.data.parts]
    if ax is None:
        heights = [2] * len(keys) + [1]
        size = 8, 1.4 * sum(heights) + 0.8
        options: dict[str, Any] = {"sharex": True, "height_ratios": heights}
        _, made = plt.subplots(len(heights), figsize=size, layout="constrained", **options)
    *tops, bottom = made if ax is None else row_of_axes(ax, 2, (0, 0))
    x = time_axis(bottom, result.ts, result.dates)
    for top, own in zip(tops, keys):
        _stream(top, x, result, own, site)
    bottom.semilogy(x, np.maximum(result.ess.min(axis=1), 0.5), color=COLOURS[1], linewidth=0.8)
    bottom.set_ylabel("effective particles" + (",\nworst block" if result.ess.shape[1] > 1 else ""))
    return np.array([tops[0], bottom])


@marked("title")
def residuals(table: Residuals, *, ax: Panels | None = None) -> Any:
    """Draw each key's quantile residuals over time. A right model keeps 95% within the band.

    Parameters
    ----------
    table
        From `residuals()` of a filter, a fit or a posterior.
    ax
        One axes for each key.
    title
        A title above the picture.

    Returns
    -------
    Axes
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> filtered = jg.particle_filter(model, start, data, noise=jg.noise.Poisson())
    >>> ax = residuals(filtered.residuals())
    """
    by_key = dict(list(table.groupby("key", sort=False)))
    made = panels(ax, len(by_key), (5.0, 3.0), most=2)
    first = table.iloc[0]
    last = table.iloc[-1]
    for panel, (key, own) in zip(made, by_key.items()):
        dates = own["date"].to_numpy() if "date" in own else None
        _dots(panel, time_axis(panel, own["time"], dates), own["residual"].to_numpy())
        when = "date" if "date" in own else "time"
        panel.plot([first[when], last[when]], [0, 0], color=COLOURS[0], linewidth=1)
        panel.axhspan(-1.96, 1.96, color=COLOURS[0], alpha=0.15, linewidth=0)
        panel.set(title=brief(table.attrs.get("labels", {}).get(key, key), 44), ylabel="residual")
    return made[0] if len(made) == 1 else np.array(made)


@marked("title")
def traces(
    result: Any, names: Sequence[str] | None = None, *, ax: Panels | None = None
) -> np.ndarray:
    """Each start of `iterated_filter`, or each chain of a `Posterior` with its histogram.

    Parameters
    ----------
    result
        A `Posterior`, or a `Fit` from `iterated_filter`.
    names
        The unknowns to draw. By default all.
    ax
        Axes to draw on, a row for each unknown.
    title
        A title above the picture.

    Returns
    -------
    array of Axes
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> import scipy.stats
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> options = {"priors": {"beta": scipy.stats.uniform(0.1, 0.9)}, "draws": 400}
    >>> drawn = jg.posterior(model, start, data, noise=jg.noise.Poisson(), **options)
    >>> axes = traces(drawn)
    """
    is_posterior = not hasattr(result, "trace")
    every = result.draws if is_posterior else result.trace
    rows: dict[str, np.ndarray] = {}
    for name in names or every:
        checks.one_of("names", name, every)
        flat = every[name].reshape(*every[name].shape[:2], -1)
        size = flat.shape[2]
        if size > 4:
            rows[f"{name}, mean of {size}"] = flat.mean(axis=2)
        elif size == 1:
            rows[name] = flat[..., 0]
        else:
            for entry in range(size):
                rows[f"{name}[{entry}]"] = flat[..., entry]
    rows = dict(list(rows.items())[-MOST_TRACES:])
    if ax is None:
        layout: dict[str, Any] = {"width_ratios": (4, 1), "sharey": "row"} if is_posterior else {}
        size = 7, 0.6 + 1.5 * len(rows)
        ax = plt.subplots(
            len(rows), 1 + is_posterior, figsize=size, layout="constrained", squeeze=False, **layout
        )[1]
    axes = row_of_axes(ax, len(rows) * (1 + is_posterior), (0, 0))
    grid = np.array(axes, object).reshape(len(rows), -1)
    for row, (name, values) in zip(grid, rows.items()):
        for line, shade in zip(values, shades(len(values))):
            row[0].plot(
                np.arange(1, len(line) + 1),
                line,
                color=shade,
                linewidth=0.5 if is_posterior else 1.2,
            )
            if is_posterior:
                row[1].hist(line, 25, histtype="step", color=shade, orientation="horizontal")
                row[1].set_xticks([])
        row[0].set_ylabel(brief(name, 18))
    grid[-1, 0].set_xlabel("draw" if is_posterior else "iteration")
    return grid


@marked("title")
def backtest(
    result: Backtest, key: str | None = None, *, site: Any = None, ax: Panels | None = None
) -> np.ndarray:
    """Forecasts over the data, and the score by horizon beside the baseline's. Two axes.

    Parameters
    ----------
    result
        A `Backtest`.
    key
        Which of the observed keys. By default the first.
    site
        One site, by name or by index. By default the sum over the sites.
    ax
        Two axes to draw on.
    title
        A title above the picture.

    Returns
    -------
    array of Axes
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> tested = jg.backtest(model, start, data, origins=[8], horizon=2, noise=jg.noise.Poisson())
    >>> axes = backtest(tested)
    """
    if ax is None:
        ax = plt.subplots(1, 2, figsize=(10, 3.8), width_ratios=(3, 1), layout="constrained")[1]
    (left, right) = row_of_axes(ax, 2, (0, 0))
    forecasts = list(result.forecasts.values())
    last = forecasts[-1]
    until = -np.inf
    for ahead in forecasts:
        if ahead.ts[0] > until:  # only those that do not overlap
            x = time_axis(left, ahead.ts, ahead.dates)
            until = ahead.ts[-1]
            left.plot(
                x,
                bands(left, x, _summed(ahead._data, ahead._reports, key, site)[0], COLOURS[0]),
                color=COLOURS[0],
            )
    ts = np.append(last._past.ts, last.ts)
    values = np.vstack([last._past.values, last._observed(result._data)])
    observed, label = _summed(last._data, values, key, site)
    shown = slice(max(len(forecasts[0]._past.ts) - 2 * len(last.ts), 0), None)
    _dots(left, time_axis(left, ts, last._past.dates_of(ts))[shown], observed[shown])
    band = Patch(color=COLOURS[0], alpha=0.3, linewidth=0, label="forecasts, 50% and 90%")
    left.legend(
        handles=[*left.get_legend_handles_labels()[0], band], frameon=False, fontsize="small"
    )
    left.set_ylabel(label)
    means = result.table.groupby("horizon")[["wis", "baseline_wis"]].mean()
    right.plot(means.wis, "o-", color=COLOURS[0], label="model")
    right.plot(means.baseline_wis, "s--", color="grey", label="flat baseline")
    right.set(
        xlabel="intervals ahead",
        ylabel="weighted interval score",
        ylim=(0, None),
        xticks=means.index[:: 1 + len(means) // 8],
    )
    right.legend(frameon=False, fontsize="small")
    return np.array([left, right])
