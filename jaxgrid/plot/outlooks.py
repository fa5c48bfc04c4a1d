"""The picture of an `Outlook`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from jaxgrid.core import checks
from jaxgrid.inference.outlook.result import Outlook
from jaxgrid.plot.style import COLOURS, Panels, bands, brief, literal, panels

#: More panels than this cannot be read on one page.
MOST_PANELS = 120
#: The axis ends at this multiple of the counts and the median, however wide the fan.
HEADROOM = 2.0


def _panel(ax: Axes, result: Outlook, place: int) -> None:
    """One place: its reports, the fitted past and the fan."""
    past = result.past_ts if result.past_dates is None else result.past_dates
    future = result.ts if result.dates is None else result.dates
    observed = result.observed[:, place]
    fitted = result.fitted[:, place]
    ax.plot(past, fitted, color=COLOURS[0], linewidth=1, label="fitted")
    ax.plot(past, observed, "o", color="black", markersize=2.5, label="reported")

    times = np.append(past[-1], future)
    paths = np.column_stack([result.nowcast[:, place], result.paths[:, :, place]])
    median = bands(ax, times, paths, COLOURS[1])
    ax.plot(times, median, color=COLOURS[1], label="median, with 50% and 90% bands")

    seen = np.nanmax(np.append(observed, median))
    if result.is_of_counts:
        seen = max(seen, 1)
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    highest = HEADROOM * seen + (5 if result.is_of_counts else 0)
    top = min(max(np.quantile(paths, 0.95, axis=0).max(), seen), highest)
    ax.set_ylim(0, 1.05 * top or None)
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=result.is_of_counts))
    if result.dates is not None:
        locator = AutoDateLocator(minticks=2, maxticks=6)
        formatter = ConciseDateFormatter(locator, show_offset=False)
        ax.xaxis.set(major_locator=locator, major_formatter=formatter)


def outlook(
    result: Outlook,
    *,
    places: Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    title: str | None = None,
    ax: Panels | None = None,
) -> Figure:
    """A panel for each place, with its recent counts, the fitted past and the fan.

    Parameters
    ----------
    result
        An `Outlook`.
    places
        Those to draw. By default all, with the total first.
    names
        What to call each place, where it has a code.
    title
        What is counted. The date of the data is added to it.
    ax
        One axes for each place.

    Returns
    -------
    Figure
        With one panel for each place.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> weekly = jg.Observations([7, 14, 21, 28, 35], {"cases": [40, 62, 95, 150, 220]})
    >>> ahead = jg.outlook(weekly, 1_000_000, ahead=2)
    >>> figure = outlook(ahead)
    """
    if places is None:
        places = sorted(result.places, key=lambda place: place != result.total)
    for place in places:
        checks.one_of("each of places", place, result.places)
    if len(places) > MOST_PANELS:
        raise ValueError(f"A figure holds {MOST_PANELS} places, not {len(places):,}. Pass places=.")
    is_alone = len(places) == 1
    size = (7.0, 4.0)
    columns = 1
    if not is_alone:
        size = (3.0, 2.1)
        columns = max(3, round(len(places) ** 0.5) - 1)
    axes = panels(ax, len(places), size, columns)
    for panel, place in zip(axes, places):
        _panel(panel, result, result.places.index(place))
        if not (is_alone and place == "total"):
            panel.set_title(brief((names or {}).get(place, place)), fontsize="medium")

    figure = axes[0].figure.figure
    last = f"t = {result.past_ts[-1]:g}"
    if result.past_dates is not None:
        last = str(result.past_dates[-1].astype("datetime64[D]"))
    if ax is None:
        figure.suptitle(f"{literal(title or 'Forecast')}, from data up to {last}")
        kind = "count" if result.is_of_counts else "share or rate"
        figure.supylabel(f"{kind} in each interval", fontsize="medium")
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
        )
    return figure
