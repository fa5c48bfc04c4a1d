"""Several moments at once: a row of maps, the overview, and an animation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from jaxgrid.plot.lines import totals
from jaxgrid.plot.marks import marked
from jaxgrid.plot.spatial import describe, draw, frames, nearest
from jaxgrid.plot.style import Panels, axes, row_of_axes
from jaxgrid.run.ensemble import Ensemble
from jaxgrid.run.fluctuations import Fluctuations
from jaxgrid.run.results.solution import Solution

if TYPE_CHECKING:
    from jaxgrid.run.ensemble import Ensemble
    from jaxgrid.run.results.solution import Solution


def _moments(
    result: "Solution | Ensemble", values: np.ndarray, times: Sequence[float] | None
) -> list[int]:
    """Indices of `times`, or of four moments while there is something to see."""
    if times is not None:
        return [nearest(result, time) for time in np.ravel(times)]
    peaks = np.nan_to_num(values).reshape(len(values), -1).max(axis=1)
    visible = np.flatnonzero(~(peaks < 0.25 * peaks.max()))
    if len(visible) < 4:
        visible = np.arange(len(values))
    first, last = visible[0], visible[-1]
    return np.unique(np.linspace(first, last, 4).round().astype(int)).tolist()


@marked("title")
def maps(
    result: Ensemble | Solution,
    key: str | None = None,
    *,
    times: Sequence[float] | None = None,
    per_head: bool = False,
    ax: Panels | None = None,
) -> np.ndarray:
    """A field at a few times, on one colour scale.

    Parameters
    ----------
    result
        A `Solution` or an `Ensemble`.
    key
        What to draw. By default the infected.
    times
        The times to draw. By default four.
    per_head
        Divide by each site's population.
    ax
        One axes for each time, or a figure to put them in.
    title
        A title above the picture.

    Returns
    -------
    array of Axes
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.Grid((4, 4)), beta=0.5, alpha=0.25, mu=0.01)
    >>> start = jg.Counts({"S": 99, "I": 1})
    >>> limit = jg.solve(model, start, range(0, 60, 5))
    >>> axes = maps(limit, "I", times=[5, 15, 25])
    """
    values, label = frames(result, key, per_head)
    moments = _moments(result, values, times)
    if isinstance(ax, FigureBase):
        ax = ax.subplots(1, len(moments))
    panels = row_of_axes(ax, len(moments), (2.7, 2.6))
    for panel, k in zip(panels, moments):
        drawn = draw(
            panel, result.layout.space.base, values[k], 0, np.nan_to_num(values[moments]).max()
        )
        panel.set_title(f"t = {result.ts[k]:g}", fontsize="medium")
        if panel is not panels[0]:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
    describe(panels, drawn, label)
    return np.array(panels)


@marked("title", "capacity")
def overview(
    result: Ensemble | Solution,
    *,
    limit: Solution | None = None,
    fluctuations: Fluctuations | None = None,
    keys: str | Sequence[str] | None = None,
    key: str | None = None,
    times: Sequence[float] | None = None,
    per_head: bool = False,
    dates: Any = None,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Any:
    """`totals` of `keys` above `maps` of `key`.

    Parameters
    ----------
    result
        A `Solution` or an `Ensemble`.
    limit
        A `Solution`, to add as dashed lines.
    fluctuations
        A `Fluctuations`, whose 90% band is added as dotted lines.
    keys
        Whose totals to draw. By default the compartments.
    key
        What the maps show. By default the infected.
    times
        Those of the maps. By default four.
    per_head
        Divide by each site's population.
    dates
        The date of time 0, for a result that has none.
    label
        A name that tells several results on one axes apart.
    color
        The colour that goes with `label`.
    ax
        Axes on which to draw the totals alone.
    title
        A title above the picture.
    capacity
        A level to draw as a line, such as the number of beds.

    Returns
    -------
    Figure
        Or with `ax`, that axes.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.Grid((4, 4)), beta=0.5, alpha=0.25, mu=0.01)
    >>> start = jg.Counts({"S": 99, "I": 1})
    >>> limit = jg.solve(model, start, range(0, 60, 5))
    >>> figure = overview(limit)
    """
    options = {"keys": keys, "limit": limit, "fluctuations": fluctuations}
    options |= {"dates": dates, "label": label, "color": color}
    if ax is not None:
        return totals(result, ax=ax, **options)
    if result.layout.space.base.size == 1:
        return totals(result, **options).figure
    tall = 1.7 if len(result.layout.space.base.shape) == 3 else 1
    figure = plt.figure(figsize=(9, 3.4 + 2.4 * tall), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(3.4, 2.4 * tall))[:, 0]
    totals(result, ax=top.subplots(), **options)
    maps(result, key, times=times, per_head=per_head, ax=bottom)
    return figure


def animate(
    result: "Solution | Ensemble",
    key: str | None = None,
    *,
    interval: int = 100,
    per_head: bool = False,
    ax: Axes | None = None,
) -> FuncAnimation:
    """A field through all its times, `interval` milliseconds apart.

    Save it with `.save("run.gif")`, or show it in a notebook through `.to_jshtml()`.

    Parameters
    ----------
    result
        A `Solution` or an `Ensemble`.
    key
        What to draw. By default the infected.
    interval
        The milliseconds between two frames.
    per_head
        Divide by each site's population.
    ax
        Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    FuncAnimation
        The film.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.Grid((4, 4)), beta=0.5, alpha=0.25, mu=0.01)
    >>> start = jg.Counts({"S": 99, "I": 1})
    >>> limit = jg.solve(model, start, range(0, 60, 5))
    >>> film = animate(limit, "I").to_jshtml()
    """
    panel = axes(ax, (4.8, 3.8))
    (values, label) = frames(result, key, per_head)

    def frame(k: int) -> Any:
        for artist in (*panel.images, *panel.collections, *panel.lines, *panel.texts):
            artist.remove()
        panel.set_title(f"t = {result.ts[k]:g}")
        return draw(panel, result.layout.space.base, values[k], 0, np.nan_to_num(values).max())

    describe([panel], frame(0), label)
    return FuncAnimation(panel.figure.figure, frame, len(values), interval=interval)  # type: ignore[arg-type]
