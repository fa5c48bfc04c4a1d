"""Pictures of sweeps, sensitivities, outbreak chances and rare events."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxgrid.analysis.plans.plan import Plan
from jaxgrid.analysis.rare.result import Probability
from jaxgrid.analysis.sensitivity import Sensitivity
from jaxgrid.core import checks
from jaxgrid.formula.parse import parse
from jaxgrid.formula.tree import Kind, names
from jaxgrid.model.model import Model
from jaxgrid.plot.marks import marked
from jaxgrid.plot.spatial import describe, draw
from jaxgrid.plot.style import COLOURS, MAP, Panels, axes, bands, brief, panels, shades, time_axis

if TYPE_CHECKING:
    import xarray

#: A second dimension with at most this many values is drawn as lines, and otherwise as a heat map.
MOST_LINES = 5


def _lines(ax: Axes, values: "xarray.DataArray", dims: list[Any]) -> None:
    """A sweep along its first unknown, with a line for each value of any second."""
    along = values[dims[0]].values
    curves = [(None, values)]
    if len(dims) == 2:
        labels = values[dims[1]].values
        curves = [(label, values.isel({dims[1]: k})) for k, label in enumerate(labels)]
    for (label, curve), shade in zip(curves, shades(len(curves))):
        rows = curve.transpose(..., dims[0]).values
        bands(ax, along, rows, shade, inner=len(curves) == 1)
        mean = rows.reshape(-1, len(along)).mean(axis=0)
        text = f"{label:.4g}" if isinstance(label, float) else str(label)
        ax.plot(along, mean, color=shade, marker="." if len(along) < 25 else None, label=text)
    if len(dims) == 2:
        ax.legend(title=brief(dims[1]), fontsize="small")
    ax.set_ylabel(brief(values.name, 40))
    if "replica" in values.dims:
        ax.set_title("mean, and the middle 90% of the replicas", fontsize="small")


def _heat_map(ax: Axes, values: "xarray.DataArray", dims: list[Any]) -> None:
    """A sweep's mean over two unknowns."""
    mean = values.mean("replica") if "replica" in values.dims else values
    across, up = (mean[dim].values for dim in dims)
    drawn = ax.pcolormesh(
        across, up, mean.transpose(*dims[::-1]).values, shading="nearest", cmap=MAP
    )
    ax.set_ylabel(brief(dims[1], 40))
    label = ("mean " if "replica" in values.dims else "") + brief(values.name, 40)
    ax.figure.colorbar(drawn, ax=ax, label=label)


@marked("title")
def sweep(
    dataset: "xarray.Dataset", outcome: str | None = None, *, ax: Panels | None = None
) -> Any:
    """Draw a sweep over one unknown as lines, and one over two as a heat map or a few lines.

    Parameters
    ----------
    dataset
        From `jg.sweep`. Of more unknowns, first pick values with `dataset.sel(...)`.
    outcome
        By default all, each in a panel.
    ax
        The axes, one for each panel.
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
    >>> grid = jg.sweep(model, start, [200.0], {"beta": [0.3, 0.4, 0.5]}, outcomes=["R"])
    >>> ax = sweep(grid)
    """
    if outcome is not None:
        checks.one_of("outcome", outcome, list(map(str, dataset.data_vars)))
    shown = list(dataset.data_vars) if outcome is None else [outcome]
    dims = [dim for dim in dataset[shown[0]].dims if dim != "replica"]
    if not 1 <= len(dims) <= 2:
        raise ValueError(
            f"A picture shows one or two unknowns, not {dims}; choose values with dataset.sel()."
        )
    own = panels(ax, len(shown), (4.8, 3.6))
    for panel, name in zip(own, shown):
        values = dataset[name].sortby(dims)
        is_map = len(dims) == 2 and values.sizes[dims[1]] > MOST_LINES
        draw = _heat_map if is_map else _lines
        draw(panel, values, dims)
        if values[dims[0]].dtype.kind == "M":
            time_axis(panel, (), values[dims[0]].values)
        panel.set_xlabel(brief(dims[0], 40))
    return own[0] if len(own) == 1 else own


@marked("title")
def indices(result: Sensitivity, outcome: str | None = None, *, ax: Panels | None = None) -> Any:
    """Draw Sobol indices as bars, with their 95% intervals.

    Parameters
    ----------
    result
        From `jg.sensitivity`.
    outcome
        By default all, each in a panel.
    ax
        The axes, one for each panel.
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
    >>> ranges = {"beta": (0.3, 0.7), "initial.I": (5, 20)}
    >>> found = jg.sensitivity(model, start, [200.0], ranges, outcomes=["R"], samples=64)
    >>> ax = indices(found)
    """
    if outcome is not None:
        checks.one_of("outcome", outcome, result.first)
    shown = list(result.first) if outcome is None else [outcome]
    unknowns = list(result.first[shown[0]])
    own = panels(ax, len(shown), (4.4, 1.5 + 0.4 * len(unknowns)))
    rows = np.arange(len(unknowns))
    kinds = ("first", "alone", -0.2), ("total", "with its interactions", 0.2)
    for panel, name in zip(own, shown):
        table = result.table.loc[name].loc[unknowns]
        for (column, label, shift), shade in zip(kinds, COLOURS):
            panel.barh(rows + shift, table[column], 0.4, color=shade, label=label)
            ends = table[f"{column} from"], table[f"{column} to"]
            panel.hlines(rows + shift, *ends, color="black", linewidth=1)
        panel.set_yticks(rows, [brief(unknown) for unknown in unknowns])
        panel.set(xlim=(0, 1.05), ylim=(len(rows) - 0.4, -0.6), title=brief(name, 40))
        panel.set_xlabel("share of the variance")
    own[0].legend(fontsize="small")
    return own[0] if len(own) == 1 else own


@marked("title")
def outbreak_chances(model: Model, chances: np.ndarray, *, ax: Axes | None = None) -> Axes:
    """Map the chance that one infection at each site starts a major outbreak.

    Parameters
    ----------
    model, chances
        A model, and its `jg.theory.outbreak_probability`. Of several groups the highest is shown.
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
    >>> model = jg.sir(jg.Grid((4, 4)), beta=0.5, alpha=0.25, mu=0.01)
    >>> start = jg.Counts({"S": 99, "I": 1})
    >>> ax = outbreak_chances(model, jg.theory.outbreak_probability(model, start))
    """
    values = checks.as_numbers("chances", chances)
    if values.shape not in (model.cells.shape, model.space.shape):
        raise ValueError(f"chances must have the shape {model.cells.shape}, not {values.shape}.")
    by_site = values.reshape(*model.space.shape, -1).max(axis=-1)
    ax = axes(ax, (5.6, 4.4))
    drawn = draw(ax, model.space, by_site, 0.0, float(by_site.max()))
    describe(
        [ax],
        drawn,
        "chance of a major outbreak" + (", at most" if values.size > by_site.size else ""),
    )
    return ax


@marked("title")
def rare(result: Probability, key: str | None = None, *, ax: Panels | None = None) -> Any:
    """Draw the paths to a rare event over the usual ones.

    Parameters
    ----------
    result
        From `jg.probability`.
    key
        By default the infectious, and each key that the event reads.
    ax
        The axes, one for each panel.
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
    >>> found = jg.probability(model, start, "R >= 880", before=200, rtol=0.5)
    >>> ax = rare(found)
    """
    usual = result.usual
    layout = usual.layout
    special = result.paths if result.value else None
    if key is not None:
        checks.one_of("key", key, layout.keys)
    read = (
        {result.event}
        if result.event in layout.keys
        else names(parse(result.event), Kind.UNRESOLVED)
    )
    of_interest = {*read, *layout.infectious[:1]}
    shown = [name for name in layout.keys if name in of_interest]
    if key:
        shown = [key]
    own = panels(ax, len(shown), (4.8, 3.6))
    # Until the last path has arrived, and a little more.
    end = usual.ts[-1] if special is None else np.max(np.asarray(special.stopped_at))
    seen = usual.ts <= usual.ts[0] + 1.15 * (end - usual.ts[0]) + np.diff(usual.ts)[0]
    for panel, name in zip(own, shown):
        times = time_axis(panel, usual.ts[seen], layout.first_date)
        panel.plot(times, usual.totals[name][:, seen].T, color="0.6", alpha=0.4, linewidth=0.7)
        paths = () if special is None else zip(special.totals[name], np.asarray(special.stopped_at))
        for path, stop in paths:
            last = min(np.searchsorted(usual.ts, stop), len(times) - 1)
            style: dict[str, Any] = {
                "color": COLOURS[1],
                "linewidth": 1,
                "markersize": 3,
                "alpha": 0.8,
            }
            panel.plot(times[: last + 1], path[: last + 1], "-o", markevery=[last], **style)
        panel.set_ylabel(brief(layout.captions.with_unit(name), 44))
    handles = [Line2D([], [], color=shade) for shade in ("0.6", COLOURS[1])]
    own[0].legend(handles, ["usual runs", "runs that get there"], fontsize="small")
    chance = f"{result.value:.2g}" if result.value else f"below {result.interval()[1]:.2g}"
    own[-1].set_title(f"{brief(result.event, 40)}: chance {chance}", fontsize="medium")
    return own[0] if len(own) == 1 else own


@marked("title", "capacity")
def plan(result: Plan, key: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the limit under a plan, beside doing nothing and the model as given.

    Parameters
    ----------
    result
        From `jg.optimize`.
    key
        By default the infectious.
    ax
        The axes.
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
    >>> goal = {"minimize": "infection + 4000 * (0.5 - beta)", "controls": {"beta": (0.1, 0.5)}}
    >>> best = jg.optimize(model, start, range(0, 200, 10), **goal)
    >>> ax = plan(best)
    """
    ax = axes(ax)
    limits = result.limits()
    layout = limits["the plan"].layout
    if key is not None:
        checks.one_of("key", key, layout.keys)
    keys = [key] if key else layout.infectious or layout.keys[:1]
    looks = {
        "doing nothing": ("0.5", ":"),
        "as given": (COLOURS[0], "--"),
        "the plan": (COLOURS[1], "-"),
    }
    for name, limit in limits.items():
        shade, style = looks[name]
        values = sum(limit.totals[each][0] for each in keys)
        ax.plot(time_axis(ax, limit.ts, layout.first_date), values, style, color=shade, label=name)
    ax.set_ylabel(brief(" + ".join(map(layout.captions.with_unit, keys)), 44))
    ax.legend(fontsize="small")
    return ax
