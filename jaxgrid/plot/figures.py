"""Several moments at once: a row of maps, the overview, and an animation."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from jaxgrid.plot.lines import totals
from jaxgrid.plot.spatial import describe, draw, frames, nearest
from jaxgrid.plot.style import axes, row_of_axes


def _moments(result: Any, values: np.ndarray, times: Sequence[float] | None) -> list[int]:
    """Indices of `times`, or of four moments while there is something to see."""
    if times is not None:
        return [nearest(result, time) for time in np.ravel(times)]
    peaks = np.nan_to_num(values).reshape(len(values), -1).max(axis=1)
    visible = np.flatnonzero(~(peaks < 0.25 * peaks.max()))
    first, last = (visible[0], visible[-1]) if len(visible) >= 4 else (0, len(values) - 1)
    return np.unique(np.linspace(first, last, 4).round().astype(int)).tolist()


def maps(
    result: Any,
    key: str | None = None,
    *,
    times: Sequence[float] | None = None,
    per_head: bool = False,
    ax: Any = None,
) -> Any:
    """A field at a few times, on one colour scale. Takes and gives one axes for each time.

    `ax` may also be a figure to put them in. `per_head` divides by each site's population.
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


def overview(
    result: Any,
    *,
    limit: Any = None,
    fluctuations: Any = None,
    keys: str | Sequence[str] | None = None,
    key: str | None = None,
    times: Sequence[float] | None = None,
    per_head: bool = False,
    dates: Any = None,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Any:
    """`totals` of `keys` above `maps` of `key`. Gives the figure.

    With `ax`, draws the totals alone there, and gives it back.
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
    result: Any,
    key: str | None = None,
    *,
    interval: int = 100,
    per_head: bool = False,
    ax: Axes | None = None,
) -> FuncAnimation:
    """A field through all its times, `interval` milliseconds apart.

    Save it with `.save("run.gif")`, or show it in a notebook through `.to_jshtml()`.
    """
    panel, (values, label) = axes(ax, (4.8, 3.8)), frames(result, key, per_head)

    def frame(k: int) -> Any:
        for artist in (*panel.images, *panel.collections, *panel.lines, *panel.texts):
            artist.remove()
        panel.set_title(f"t = {result.ts[k]:g}")
        return draw(panel, result.layout.space.base, values[k], 0, np.nan_to_num(values).max())

    describe([panel], frame(0), label)
    return FuncAnimation(panel.figure.figure, frame, len(values), interval=interval)  # type: ignore[arg-type]
