"""Colours that colour-blind readers can tell apart, and text that stays text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

if TYPE_CHECKING:
    from matplotlib.typing import ColorType

# The palette of Okabe and Ito.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
USUAL = {"S": 0, "I": 1, "R": 2, "E": 3}
MAP = "viridis"
#: Where a plot is drawn: one axes, or one for each of its panels.
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray


def colour(key: str, keys: Sequence[str]) -> str:
    """S, E, I and R keep their colours from one model to the next."""
    if key in USUAL:
        return COLOURS[USUAL[key]]
    taken = {USUAL.get(name) for name in keys}
    free = [each for index, each in enumerate(COLOURS) if index not in taken]
    return free[[name for name in keys if name not in USUAL].index(key) % len(free)]


def literal(text: object) -> str:
    """A user's name, safe from Matplotlib's dollar signs and its hiding of "_" labels."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 3.8)) -> Axes:
    """The user's, or else those of a new figure."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def row_of_axes(ax: Panels | None, count: int, size: tuple[float, float]) -> list[Axes]:
    """The caller's axes, or a new figure with `count` side by side."""
    if ax is None:
        figsize = (size[0] * count, size[1])
        ax = plt.subplots(1, count, figsize=figsize, layout="constrained", squeeze=False)[1]
    given = list(np.ravel(np.array(ax, object)))
    if len(given) != count:
        raise ValueError(f"ax must hold {count} axes for this plot, not {len(given)}.")
    return given


def panels(ax: Panels | None, count: int, size: tuple[float, float], most: int = 3) -> list[Axes]:
    """The caller's axes, or a new figure with `count` of them, in rows of at `most` so many."""
    if ax is not None or count <= most:
        return row_of_axes(ax, count, size)
    rows = -(-count // most)
    columns = -(-count // rows)
    figsize = (size[0] * columns, size[1] * rows)
    made = list(plt.subplots(rows, columns, figsize=figsize, layout="constrained")[1].ravel())
    for spare in made[count:]:
        spare.remove()
    return made[:count]


def shades(count: int) -> list[Any]:
    """Distinct colours for a few, and a scale for many."""
    return (
        list(COLOURS[:count])
        if count < len(COLOURS)
        else list(plt.get_cmap(MAP)(np.linspace(0, 0.92, count)))
    )


def brief(text: object, most: int = 28) -> str:
    """A user's name, short enough for a legend."""
    text = str(text)
    tail = 8 if most > 12 else 3
    if len(text) > most:
        text = f"{text[: most - tail - 1]}…{text[-tail:]}"
    return literal(text)


def time_axis(ax: Axes, ts: object, dates: object = None) -> np.ndarray:
    """Label the axis, and give what to plot along it.

    `dates` has one for each time, or is the date of time 0, from which time counts days.
    """
    ts = np.asarray(ts)
    if dates is None:
        ax.set_xlabel("time")
        return ts
    days = np.asarray(dates, "datetime64")
    locator = AutoDateLocator(maxticks=9)
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    return days if days.ndim else days + np.round(86400 * ts.astype(float)).astype("m8[s]")


def bands(
    ax: Axes, ts: np.ndarray, values: np.ndarray, shade: "ColorType", inner: bool = True
) -> np.ndarray:
    """Shade the middle 90% of the rows, and the middle 50%. Gives their median, or the one row."""
    if values.ndim == 1:
        return values
    low, lower, median, upper, high = np.quantile(values, (0.05, 0.25, 0.5, 0.75, 0.95), axis=0)
    ax.fill_between(ts, low, high, color=shade, alpha=0.2, linewidth=0)
    if inner:
        ax.fill_between(ts, lower, upper, color=shade, alpha=0.3, linewidth=0)
    return median
