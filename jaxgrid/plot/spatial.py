"""One moment in space: a line, a map, slices, a network or the individuals themselves."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from jaxgrid.core import checks
from jaxgrid.plot.marks import marked
from jaxgrid.plot.style import MAP, axes, brief, colour, literal
from jaxgrid.space.grid import Frame
from jaxgrid.space.network import Network

if TYPE_CHECKING:
    from jaxgrid.run.ensemble import Ensemble
    from jaxgrid.run.results.solution import Solution

# A network's sites are named in the picture up to this many.
LABELLED = 20
# Among more, a site whose value is zero is only a grey speck.
OUTLINED = 1000


def frames(
    result: "Solution | Ensemble", key: str | None, per_head: bool = False
) -> tuple[np.ndarray, str]:
    """A result's field at every time, an ensemble's being its mean, and a label for it."""
    layout = result.layout
    key = key or (*layout.infectious, *layout.compartments)[0]
    checks.one_of("key", key, layout.field_keys)
    values = np.asarray(result.mean[key] if hasattr(result, "mean") else result.fields[key], float)
    averaged = hasattr(result, "mean") or values.ndim > 1 + len(layout.space.shape)
    values = values.reshape(-1, len(result.ts), *layout.space.base.shape, layout.space.groups)
    by_site = values.mean(axis=-1) if key in layout.latent else values.sum(axis=-1)
    values = by_site.mean(axis=0)
    label = brief(layout.captions.with_unit(key), 44)
    if averaged:
        label = f"mean {label}"
    if key in layout.tallies + layout.event_outputs:
        label += " so far"
    if not per_head:
        return values, label
    people = sum(frames(result, name)[0] for name in layout.counted)
    return values / np.where(people > 0, people, np.nan), f"{label}, per head"


def nearest(result: "Solution | Ensemble", time: float | None) -> int:
    """The index of the output nearest to a time, or for None of the last."""
    if time is None:
        return len(result.ts) - 1
    return int(np.abs(np.asarray(result.ts) - time).argmin())


def _regions(ax: Axes, space: Any, values: np.ndarray, scale: dict[str, Any]) -> Any:
    """Each site's outline, filled. Opposite turns of the rings leave a hole open."""
    import shapely

    def outline(shape: object) -> PathPatch:
        polygons = [
            shapely.geometry.polygon.orient(x)
            for x in shapely.get_parts(shape)
            if x.geom_type == "Polygon"
        ]
        rings = [Path(shapely.get_coordinates(x), closed=True) for x in shapely.get_rings(polygons)]
        return PathPatch(Path.make_compound_path(*rings))

    drawn = PatchCollection(
        list(map(outline, space.shapes)), cmap=scale["cmap"], edgecolors="0.6", linewidths=0.3
    )
    drawn.set(array=values, clim=(scale["vmin"], scale["vmax"]))
    ax.add_collection(drawn)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    return drawn


def _network(ax: Axes, space: Network, values: np.ndarray, scale: dict[str, Any]) -> Any:
    """A dot for each site, with lines for the links. Sites without positions lie on a circle."""
    if space.positions is None:
        angles = 2 * np.pi * np.arange(space.size) / space.size
        points = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    else:
        points = np.pad(space.positions, [(0, 0), (0, 1)])[:, :2]
    links = np.stack(space.hops.nonzero(), axis=1)
    ax.add_collection(LineCollection(list(points[links]), colors="0.75", linewidths=0.6, zorder=1))
    # Where dots overlap, the largest in size lie on top.
    order = np.argsort(np.nan_to_num(np.abs(values), nan=-1), kind="stable")
    is_crowded = space.size > OUTLINED
    if is_crowded:  # the few where something has happened would be lost among the others
        x, y = points.T
        ax.scatter(x, y, s=2, c="0.85", linewidths=0, zorder=1.5, rasterized=True)
        order = order[np.nan_to_num(values[order]) != 0]
    dots = ax.scatter(
        points[order, 0],
        points[order, 1],
        c=values[order],
        s=np.clip(3000 / space.size, 6, 140),
        zorder=2,
        edgecolors="0.3",
        linewidths=0.1 if is_crowded else 0.3,
        plotnonfinite=True,
        **scale,
    )
    longest = 18 if len(ax.figure.axes) <= 2 else 10  # a row of maps has less room
    for name, point in zip(space.names if space.names and space.size <= LABELLED else (), points):
        ax.annotate(
            brief(name, longest),
            point,
            (0, 7),
            textcoords="offset points",
            ha="center",
            fontsize="x-small",
        )
    spans = np.ptp(points, axis=0)
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    margin = 0.2 if space.size <= LABELLED else 0.04
    half = np.maximum(spans, spans.max() / 2) / 2 + margin * (spans.max() or 1)
    xlim, ylim = zip(centre - half, centre + half)
    ax.set(xlim=xlim, ylim=ylim, aspect="equal")
    if space.positions is None:
        ax.set_axis_off()
    ax.set(xlabel="x", ylabel="y")
    if space.lonlat:  # a degree of longitude is shorter than one of latitude
        ax.set(xlabel="longitude", ylabel="latitude", aspect=1 / np.cos(np.radians(centre[1])))
    return dots


def _slices(ax: Axes, space: Any, values: np.ndarray, scale: dict[str, Any]) -> Any:
    """Three planes of constant z, one above another."""
    nx, ny, nz = space.shape
    planes = np.unique(np.linspace(0, nz - 1, 3).round().astype(int))
    gap = max(ny // 8, 1)
    padded = np.pad(values[:, :, planes], [(0, 0), (0, gap), (0, 0)], constant_values=np.nan)
    sheet = padded.transpose(2, 1, 0).reshape(-1, nx)[:-gap]
    extent = (0, space.extent[0], 0, len(sheet) * space.mesh[1])
    image = ax.imshow(sheet, origin="lower", extent=extent, **scale)
    middles = (np.arange(len(planes)) * (ny + gap) + ny / 2) * space.mesh[1]
    ax.set_yticks(middles, [f"z = {z:.2g}" for z in space.labels["z"][planes]])
    ax.set(xlabel="x", ylabel="y, in each slice")
    return image


def draw(ax: Axes, space: Any, values: np.ndarray, low: float, high: float) -> Any:
    """One field on any space. Gives what a colour bar can describe, or None for a line."""
    if not space.shape:
        raise ValueError("A well-mixed model has no map; use jg.plot.totals.")
    values = np.where(space.inside, values, np.nan)
    scale: dict[str, Any] = {"cmap": MAP, "vmin": low, "vmax": high if high > low else low + 1}
    if space.dims == ("site",):
        draw = _network if space.shapes is None else _regions
        return draw(ax, space, values, scale)
    if len(space.shape) == 3:
        return _slices(ax, space, values, scale)
    if len(space.shape) == 1:
        ax.plot(space.labels["x"], values, color=colour("I", ()))
        ax.set(xlabel="x", ylim=(low, 1.05 * scale["vmax"]))
        return None
    x, y, labels = space.frame or Frame((0, space.extent[0]), (0, space.extent[1]))
    ax.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]))
    if space.frame:
        ax.locator_params(axis="x", nbins=3)
    # A degree of longitude is shorter than one of latitude.
    aspect = space.extent[1] / np.ptp(y) * np.ptp(x) / space.extent[0]
    return ax.imshow(values.T, origin="lower", extent=(*x, *y), aspect=aspect, **scale)


def describe(panels: list[Axes], drawn: Any, label: str) -> None:
    """Say what the colours, or a line's heights, stand for."""
    if drawn is None:
        panels[0].set_ylabel(label)
    else:
        panels[0].figure.colorbar(drawn, ax=panels, label=label, shrink=0.85)


@marked("title")
def field(
    result: Any,
    key: str | None = None,
    *,
    time: float | None = None,
    values: Any = None,
    per_head: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """One key's field at the reported time nearest to `time`, by default the last.

    Parameters
    ----------
    result
        A `Solution` or an `Ensemble`; with `values`, also a space.
    key
        What to draw. By default the infected.
    time
        The nearest reported time is drawn. By default the last.
    values
        An array of the space's shape, such as arrival times, to draw under the label `key`.
    per_head
        Divide by each site's population.
    ax
        Matplotlib axes to draw on. By default a new figure is made.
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
    >>> limit = jg.solve(model, start, range(0, 60, 5))
    >>> ax = field(limit, "I", time=15, per_head=True)
    """
    ax = axes(ax, (4.8, 3.8))
    space = result.layout.space.base if hasattr(result, "layout") else result
    label = literal(key or "")
    if values is None:
        every, label = frames(result, key, per_head)
        values = every[nearest(result, time)]
        ax.set_title(f"t = {result.ts[nearest(result, time)]:g}")
    values = np.asarray(values, float)
    if values.shape != space.shape:
        raise ValueError(f"values must have the space's shape {space.shape}, not {values.shape}.")
    finite = values[np.isfinite(values) & space.inside]
    describe([ax], draw(ax, space, values, finite.min(initial=0), finite.max(initial=0)), label)
    return ax


@marked("title")
def arrivals(
    result: "Solution | Ensemble",
    key: str | None = None,
    *,
    threshold: float = 1.0,
    ax: Axes | None = None,
) -> Axes:
    """When each site first holds `threshold` infected, and blank if it never does.

    An ensemble shows the median over its replicas, or without `keep_fields` when the mean does.

    Parameters
    ----------
    result
        A `Solution` or an `Ensemble`.
    key
        What to draw. By default the infected.
    threshold
        The count that marks the arrival.
    ax
        Matplotlib axes to draw on. By default a new figure is made.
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
    >>> limit = jg.solve(model, start, range(0, 60, 5))
    >>> ax = arrivals(limit, threshold=5)
    """
    space = result.layout.space.base
    ts = np.asarray(result.ts)
    if result.fields is None:
        counted = [key] if key else result.layout.infected
        reached = sum(frames(result, name)[0] for name in counted) >= threshold
        times = np.where(np.any(reached, axis=0), ts[np.argmax(reached, axis=0)], np.nan)
    else:
        each = np.nan_to_num(result.arrival_time(key, threshold), nan=np.inf).reshape(
            -1, *space.shape
        )
        times = np.quantile(each, 0.5, axis=0, method="lower")
    return field(
        space, "time of arrival", values=np.where(np.isfinite(times), times, np.nan), ax=ax
    )


@marked("title")
def individuals(
    result: Any, *, time: float | None = None, replica: int = 0, ax: Axes | None = None
) -> Axes:
    """Everyone's position on a `Torus`, by compartment. In three dimensions z is left out.

    Parameters
    ----------
    result
        One run of `Exact`, or an `Ensemble` with `keep_individuals`.
    time
        The nearest reported time is drawn. By default the last.
    replica
        Which of an ensemble's runs.
    ax
        Matplotlib axes to draw on. By default a new figure is made.
    title
        A title above the picture.

    Returns
    -------
    Axes
        What it drew on.

    Examples
    --------
    >>> import jax
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.Torus((4, 4)), beta=0.5, alpha=0.25, mu=0.01)
    >>> start = jg.Counts({"S": 9, "I": 1})
    >>> run = jg.sample(model, start, [5.0], jax.random.key(0), method=jg.Exact())
    >>> ax = individuals(run)
    """
    if result.positions is None:
        raise ValueError(
            "This result has no positions: use Exact() on a Torus, and in simulate also "
            "keep_individuals=True."
        )
    ax = axes(ax, (4.6, 4.2))
    layout = result.layout
    k = nearest(result, time)
    index = (replica, k) if result.positions.ndim == 4 else (k,)
    positions = np.asarray(result.positions[index])
    states = np.asarray(result.states[index])
    flat = positions.shape[1] == 1
    size = np.clip(12_000 / len(states), 0.5, 20)
    for kind, name in sorted(
        enumerate(layout.compartments), key=lambda c: c[1] in layout.infectious
    ):
        x = positions[states == kind]
        y = np.full(len(x), kind) if flat else x[:, 1]
        style: dict[str, Any] = {
            "color": colour(name, layout.keys),
            "marker": "os^Dv"[kind % 5],
            "linewidths": 0,
        }
        ax.scatter(x[:, 0], y, s=size, label=literal(name), **style)
    ax.legend(loc="upper right", markerscale=np.sqrt(30 / size), fontsize="small", framealpha=0.9)
    ax.set(xlabel="x", xlim=(0, layout.space.extent[0]), title=f"t = {result.ts[k]:g}")
    if flat:
        ax.set_yticks(range(len(layout.compartments)), [literal(c) for c in layout.compartments])
    else:
        ax.set(ylabel="y", ylim=(0, layout.space.extent[1]), aspect="equal")
    return ax
