"""Filters, searches, chains and forecasts."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxgrid.core import checks
from jaxgrid.plot.style import COLOURS, axes, bands, brief, row_of_axes, shades, time_axis
from jaxgrid.space.labels import Directory

MOST_TRACES = 8


def _summed(data: Any, values: np.ndarray, key: str | None, site: Any) -> tuple[np.ndarray, str]:
    """One key's columns added up, or one site's. NaN where one that is ever seen is missing."""
    parts = {part.key: part for part in data.parts}
    key = key or next(iter(parts))
    checks.one_of("key", key, parts)
    space, own = parts[key].space, data.split(values)[key]
    if site is not None:
        if (index := Directory(space.base.names or ()).find(site)) is None:
            checks.one_of("site", site, space.base.names or ())
        own = own.reshape(*own.shape[:-1], space.base.size, -1)[..., index, :]
    ever = ~np.isnan(own).reshape(-1, own.shape[-1]).all(axis=0)
    place = "" if site is None else f"\n{brief(site)}"
    return own[..., ever].sum(axis=-1), f"reported {brief(key)}{place}"


def _dots(ax: Axes, x: Any, y: np.ndarray, label: str = "data", **style: Any) -> None:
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


def fan(
    forecast: Any,
    key: str | None = None,
    *,
    site: Any = None,
    data: Any = None,
    past: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A forecast's median and bands after the last `past` observations. `data` adds what came."""
    ax, seen = axes(ax), forecast._past
    recent = slice(-(past or max(30, 4 * len(forecast.ts))), None)
    observed, label = _summed(forecast._data, seen.values, key, site)
    _dots(ax, time_axis(ax, seen.ts, seen.dates)[recent], observed[recent])
    x, futures = (
        time_axis(ax, forecast.ts, forecast.dates),
        _summed(forecast._data, forecast._reports, key, site)[0],
    )
    ax.plot(x, bands(ax, x, futures, COLOURS[0]), ".-", color=COLOURS[0], label="median")
    if len(x) == 1:
        ax.vlines(
            x, *np.quantile(futures, [0.05, 0.95], axis=0), color=COLOURS[0], alpha=0.4, linewidth=6
        )
    if data is not None:
        _dots(
            ax,
            x,
            _summed(forecast._data, forecast._observed(data), key, site)[0],
            "what came",
            color=COLOURS[1],
        )
    band = Patch(color=COLOURS[0], alpha=0.3, linewidth=0, label="50% and 90%")
    ax.legend(handles=[*ax.get_legend_handles_labels()[0], band], frameon=False, fontsize="small")
    ax.set(ylabel=label, ylim=(0, None))
    return ax


def reproduction(filtered: Any, *, ax: Axes | None = None) -> Axes:
    """The effective reproduction number over time, with its 50% and 90% bands."""
    ax = axes(ax)
    x = time_axis(ax, filtered.ts, filtered.dates)
    low, lower, median, upper, high = filtered.reproduction_number((0.05, 0.25, 0.5, 0.75, 0.95))
    for ends, alpha in (((low, high), 0.2), ((lower, upper), 0.3)):
        ax.fill_between(x, *ends, color=COLOURS[2], alpha=alpha, linewidth=0)
    ax.plot(x, median, color=COLOURS[2])
    ax.axhline(1, color="black", linestyle=":", linewidth=1)
    ax.set_ylabel("effective reproduction number")
    return ax


def filtered(result: Any, key: str | None = None, *, site: Any = None, ax: Any = None) -> Any:
    """The reports beside the filter's true counts, and below the effective particles. Two axes."""
    if ax is None:
        ax = plt.subplots(
            2, sharex=True, figsize=(8, 5), height_ratios=(2, 1), layout="constrained"
        )[1]
    (top, bottom), data = row_of_axes(ax, 2, (0, 0)), result._subject.data
    x = time_axis(bottom, result.ts, result.dates)
    observed, label = _summed(data, result._observed, key, site)
    true = data.select(
        result.model, {k: mean.reshape(len(x), -1) for k, mean in result.mean.items()}
    )
    top.plot(
        x,
        _summed(data, true, key, site)[0],
        color=COLOURS[0],
        linewidth=1,
        label="true count, the filter's mean",
    )
    _dots(top, x, observed, "reported")
    top.set_ylabel(label.removeprefix("reported "))
    top.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    bottom.semilogy(x, np.maximum(result.ess.min(axis=1), 0.5), color=COLOURS[1], linewidth=0.8)
    bottom.set_ylabel("effective particles" + ",\nworst block" * (result.ess.shape[1] > 1))
    return np.array([top, bottom])


def traces(result: Any, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Each start of `iterated_filter`, or each chain of a `Posterior` with its histogram."""
    is_posterior = not hasattr(result, "trace")
    every = result.draws if is_posterior else result.trace
    rows: dict[str, np.ndarray] = {}
    for name in names or every:
        checks.one_of("names", name, every)
        flat = every[name].reshape(*every[name].shape[:2], -1)
        size = flat.shape[2]
        rows |= (
            {f"{name}, mean of {size}": flat.mean(axis=2)}
            if size > 4
            else {name + f"[{k}]" * (size > 1): flat[..., k] for k in range(size)}
        )
    rows = dict(list(rows.items())[-MOST_TRACES:])
    if ax is None:
        layout: dict[str, Any] = {"width_ratios": (4, 1), "sharey": "row"} if is_posterior else {}
        size = 7, 0.6 + 1.5 * len(rows)
        ax = plt.subplots(
            len(rows), 1 + is_posterior, figsize=size, layout="constrained", squeeze=False, **layout
        )[1]
    axes = row_of_axes(ax, len(rows) * (1 + is_posterior), (0, 0))
    panels = np.array(axes, object).reshape(len(rows), -1)
    for row, (name, values) in zip(panels, rows.items()):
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
    panels[-1, 0].set_xlabel("draw" if is_posterior else "iteration")
    return panels


def backtest(result: Any, key: str | None = None, *, site: Any = None, ax: Any = None) -> Any:
    """Forecasts over the data, and the score by horizon beside the baseline's. Two axes."""
    if ax is None:
        ax = plt.subplots(1, 2, figsize=(10, 3.8), width_ratios=(3, 1), layout="constrained")[1]
    (left, right), forecasts = row_of_axes(ax, 2, (0, 0)), list(result.forecasts.values())
    last, until = forecasts[-1], -np.inf
    for ahead in forecasts:
        if ahead.ts[0] > until:  # only those that do not overlap
            x, until = time_axis(left, ahead.ts, ahead.dates), ahead.ts[-1]
            left.plot(
                x,
                bands(left, x, _summed(ahead._data, ahead._reports, key, site)[0], COLOURS[0]),
                color=COLOURS[0],
            )
    ts, values = (
        np.append(last._past.ts, last.ts),
        np.vstack([last._past.values, last._observed(result._data)]),
    )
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
