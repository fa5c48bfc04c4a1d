"""Plots against time, and of an ensemble's spread."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter

from jaxgrid.core import checks
from jaxgrid.plot.style import COLOURS, axes, bands, brief, colour, literal, row_of_axes, time_axis

NORMAL_95 = 1.6449


def totals(
    result: Any,
    *,
    keys: str | Sequence[str] | None = None,
    limit: Any = None,
    fluctuations: Any = None,
    label: str | None = None,
    color: Any = None,
    dates: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The totals against time: lines for one run, the median and bands for an ensemble.

    `limit` adds a `Solution` as dashed lines, and `fluctuations` the Gaussian 90% band as dotted
    ones. `keys` are the compartments by default. A `label` tells several results on one axes apart,
    and each then takes a colour of its own, or `color`. `dates` is the date of time 0.
    """
    layout = result.layout
    keys = layout.compartments if keys is None else [keys] if isinstance(keys, str) else keys
    for key in keys:
        checks.one_of("keys", key, layout.keys)
    ax, marker = axes(ax), "o" if len(result.ts) == 1 else None
    ts, handles = time_axis(ax, result.ts, dates), list[Any](ax.get_legend_handles_labels()[0])
    for key in keys:
        values, shade = np.asarray(result.totals[key]), colour(key, layout.keys)
        taken = [line.get_color() for line in ax.lines]
        shade = color or next((c for c in (shade, *COLOURS) if c not in taken), shade)
        name = (
            brief(key)
            + " so far" * (key in layout.tallies)
            + f", {brief(label)}" * (label is not None)
        )
        handles += ax.plot(ts, bands(ax, ts, values, shade), color=shade, marker=marker, label=name)
        if limit is not None:
            ax.plot(
                time_axis(ax, limit.ts, dates), limit.totals[key], "--", color="black", linewidth=1
            )
        if fluctuations is not None:
            centre, spread = fluctuations.limit.totals[key], np.sqrt(fluctuations.variance(key))
            for sign in (-1, 1):
                ax.plot(
                    time_axis(ax, fluctuations.ts, dates),
                    centre + sign * NORMAL_95 * spread,
                    ":",
                    color=shade,
                )
    if values.ndim > 1:
        handles.append(Patch(color="grey", alpha=0.4, linewidth=0, label="50% and 90% of replicas"))
    if limit is not None:
        handles.append(Line2D([], [], linestyle="--", color="black", linewidth=1, label="limit"))
    if fluctuations is not None:
        handles.append(Line2D([], [], linestyle=":", color="grey", label="Gaussian 90%"))
    ax.legend(handles=handles, frameon=False, fontsize="small")
    ax.set(ylabel="individuals")
    return ax


def final_sizes(
    runs: Any, *, key: str | None = None, bins: int = 50, ax: Axes | None = None, **style: Any
) -> Axes:
    """A histogram of `runs.final_size(key)`. `style` goes to Matplotlib's `hist`."""
    ax, sizes = axes(ax), np.ravel(runs.final_size(key))
    # Whole counts need bins of whole width, or some hold one value more than others.
    width = max(np.ceil(np.ptp(sizes) / bins), 1)
    edges = np.arange(sizes.min() - 0.5, sizes.max() + width, width)
    style = {"color": COLOURS[len(ax.containers) % len(COLOURS)], "alpha": 0.8, **style}
    ax.hist(sizes, edges.tolist(), weights=np.full(len(sizes), 1 / len(sizes)), **style)
    what = "infections" if key is None else literal(key)
    ax.set(xlabel=f"{what} by t = {runs.ts[-1]:g}", ylabel="share of replicas")
    return ax


def fit(fitted: Any, *, replicas: int = 200, seed: int = 0, ax: Any = None) -> Any:
    """The data against bands of data simulated from the fit, summed over the observed sites.

    Takes one axes for each key of the data, and gives the axes, or an array of them.
    """
    predictive = fitted.predictive(replicas, seed)
    panels = row_of_axes(ax, len(predictive), (6.0, 3.8))
    for panel, (key, (data, mean, simulated)) in zip(panels, predictive.items()):
        there = ~np.isnan(data)
        ts = time_axis(panel, fitted.ts, fitted.dates)[there]
        bands(panel, ts, simulated[:, there], COLOURS[0])
        handles = [
            *panel.plot(
                ts, data[there], "o", color=COLOURS[1], markersize=4, zorder=3, label="data"
            ),
            *panel.plot(ts, mean[there], color=COLOURS[0], label="fit"),
            Patch(color=COLOURS[0], alpha=0.3, linewidth=0, label="50% and 90% predictive"),
        ]
        panel.legend(handles=handles, frameon=False, fontsize="small")
        events = key in fitted.model.tally_names
        panel.set(
            ylabel=literal(key) + (" events in each interval" if events else ""),
        )
    return panels[0] if len(panels) == 1 else np.array(panels)


def convergence(study: Any, *, ax: Any = None) -> Any:
    """A study's two errors, with the slopes that theory predicts. Takes and gives two axes."""
    table, (left, right) = study.table, row_of_axes(ax, 2, (4.4, 3.6))
    for k, (sites, rows) in enumerate(table.groupby("sites")):
        shade = COLOURS[k % len(COLOURS)]
        left.loglog(
            rows["per_site"],
            rows["process_to_ode"],
            "o-",
            color=shade,
            label=f"{sites} sites an axis",
        )
    meshes = table.groupby("mesh")["ode_to_pde"].first()
    right.loglog(meshes.index, meshes, "o-", color=COLOURS[0], label="measured")
    guides = (left, "per_site", "process_to_ode", -0.5), (right, "mesh", "ode_to_pde", 2)
    for panel, x, y, order in guides:
        ends = np.array([table[x].min(), table[x].max()])
        height = 0.6 * (table[y] / table[x] ** order).min()
        panel.loglog(ends, height * ends**order, ":", color="black", label=f"slope {order}")
        panel.legend(frameon=False, fontsize="small")
    right.set_xticks(meshes.index, [f"{mesh:.3g}" for mesh in meshes.index])
    right.xaxis.set_minor_formatter(NullFormatter())
    left.set(xlabel="N, individuals a site", ylabel="largest error, process to patch ODE")
    right.set(xlabel="mesh ε", ylabel="largest error, patch ODE to PDE")
    return np.array([left, right])
