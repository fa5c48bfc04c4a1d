"""Plots against time, and of an ensemble's spread."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter

from jaxgrid.core import checks
from jaxgrid.plot.marks import marked
from jaxgrid.plot.style import (
    COLOURS,
    Panels,
    axes,
    bands,
    brief,
    colour,
    literal,
    row_of_axes,
    time_axis,
)
from jaxgrid.run.ensemble import Ensemble
from jaxgrid.run.fluctuations import Fluctuations
from jaxgrid.run.results.solution import Solution
from jaxgrid.theory.convergence import Convergence

if TYPE_CHECKING:
    from jaxgrid.run.ensemble import Ensemble

NORMAL_95 = 1.6449


@marked("title", "capacity")
def totals(
    result: Ensemble | Solution,
    *,
    keys: str | Sequence[str] | None = None,
    limit: Solution | None = None,
    fluctuations: Fluctuations | None = None,
    label: str | None = None,
    color: Any = None,
    dates: object = None,
    ax: Axes | None = None,
) -> Axes:
    """The totals against time: lines for one run, the median and bands for an ensemble.

    Parameters
    ----------
    result
        A `Solution` or an `Ensemble`.
    keys
        Whose totals to draw. By default the compartments.
    limit
        A `Solution`, to add as dashed lines.
    fluctuations
        A `Fluctuations`, whose 90% band is added as dotted lines.
    label
        A name that tells several results on one axes apart.
    color
        The colour that goes with `label`.
    dates
        The date of time 0, for a result that has none.
    ax
        Matplotlib axes to draw on. By default a new figure is made.
    title
        A title above the picture.
    capacity
        A level to draw as a line, such as the number of beds.

    Returns
    -------
    Axes
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> runs = jg.simulate(model, start, range(0, 60, 5), replicas=100, seed=0)
    >>> ax = totals(runs, keys=["I"], capacity=100)
    """
    layout = result.layout
    if keys is None:
        keys = layout.counted
    elif isinstance(keys, str):
        keys = [keys]
    for key in keys:
        checks.one_of("keys", key, layout.keys)
    dates = result.layout.first_date if dates is None else dates
    ax = axes(ax)
    marker = "o" if len(result.ts) == 1 else None
    ts = time_axis(ax, result.ts, dates)
    handles = list[Any](ax.get_legend_handles_labels()[0])
    for key in keys:
        values = np.asarray(result.totals[key])
        shade = colour(key, layout.keys)
        taken = [line.get_color() for line in ax.lines]
        shade = color or next((c for c in (shade, *COLOURS) if c not in taken), shade)
        name = (
            brief(layout.captions.label(key))
            + (" so far" if key in layout.tallies + layout.event_outputs else "")
            + (f", {brief(label)}" if label is not None else "")
        )
        handles += ax.plot(ts, bands(ax, ts, values, shade), color=shade, marker=marker, label=name)
        if limit is not None:
            ax.plot(
                time_axis(ax, limit.ts, dates), limit.totals[key], "--", color="black", linewidth=1
            )
        if fluctuations is not None:
            centre = fluctuations.limit.totals[key]
            spread = np.sqrt(fluctuations.variance(key))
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
    units = dict.fromkeys(layout.captions.unit(key) or "individuals" for key in keys)
    ax.set(ylabel=literal(", ".join(units)))
    return ax


@marked("title")
def final_sizes(
    runs: "Ensemble",
    *,
    key: str | None = None,
    bins: int = 50,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A histogram of `runs.final_size(key)`.

    Parameters
    ----------
    runs
        An `Ensemble`.
    key
        As in `final_size`.
    bins
        As in Matplotlib's `hist`.
    ax
        Matplotlib axes to draw on. By default a new figure is made.
    title
        A title above the picture.
    style
        Further arguments of `hist`.

    Returns
    -------
    Axes
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> runs = jg.simulate(model, start, range(0, 60, 5), replicas=100, seed=0)
    >>> ax = final_sizes(runs, bins=20)
    """
    ax = axes(ax)
    sizes = np.ravel(runs.final_size(key))
    # Whole counts need bins of whole width, or some hold one value more than others.
    width = max(np.ceil(np.ptp(sizes) / bins), 1)
    edges = np.arange(sizes.min() - 0.5, sizes.max() + width, width)
    style = {"color": COLOURS[len(ax.containers) % len(COLOURS)], "alpha": 0.8, **style}
    ax.hist(sizes, edges.tolist(), weights=np.full(len(sizes), 1 / len(sizes)), **style)
    what = "infections" if key is None else literal(key)
    ax.set(xlabel=f"{what} by t = {runs.ts[-1]:g}", ylabel="share of replicas")
    return ax


@marked("title")
def convergence(study: Convergence, *, ax: Panels | None = None) -> np.ndarray:
    """A study's two errors, with the slopes that theory predicts.

    Parameters
    ----------
    study
        From `theory.convergence_study`.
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
    >>> def sir_on(n):
    ...     return jg.sir(jg.Grid(n), beta=0.5, alpha=0.25, mu=0.01)
    >>> shares = {"S": 0.9, "I": lambda x: 0.1 * x}
    >>> sizes = {"sites": [8], "per_site": [100, 10_000]}
    >>> study = jg.theory.convergence_study(sir_on, shares, [5.0], **sizes)
    >>> axes = convergence(study)
    """
    table = study.table
    (left, right) = row_of_axes(ax, 2, (4.4, 3.6))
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
