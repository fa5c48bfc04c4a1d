"""A small panel for each site or group."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from jaxgrid.plot.style import Panels, brief, panels

#: More than so many panels cannot be read.
MOST_PANELS = 100


def small_multiples(ax: Panels | None, titles: Sequence[str]) -> list[Axes]:
    """The caller's axes, or those of a new figure, with a title on each."""
    if len(titles) > MOST_PANELS:
        raise ValueError(
            f"by= would draw {len(titles):,} panels, and the limit is {MOST_PANELS}. Draw a map, "
            "or some of the sites from the result's own arrays."
        )
    in_a_row = min(max(math.ceil(math.sqrt(len(titles))), 3), 6)
    size = (3.2, 2.6) if len(titles) <= 6 else (2.3, 1.7)
    made = panels(ax, len(titles), size, most=in_a_row)
    for panel, title in zip(made, titles):
        panel.set_title(brief(title), fontsize="medium")
    return made


def with_one_legend(
    made: Sequence[Axes], handles: Sequence[Any], label: str, is_own_figure: bool
) -> np.ndarray:
    """Thin the ticks of some panels, and give them one legend and one label for what is shown."""
    for panel in made:
        panel.tick_params(labelsize="small")
        panel.yaxis.set_major_locator(MaxNLocator(4))
        if isinstance(panel.xaxis.get_major_locator(), AutoDateLocator):
            locator = AutoDateLocator(minticks=2, maxticks=5)
            formatter = ConciseDateFormatter(locator, show_offset=panel is made[-1])
            panel.xaxis.set(major_locator=locator, major_formatter=formatter)
    if not is_own_figure:
        made[0].legend(handles=handles, frameon=False, fontsize="small")
        made[0].set_ylabel(label)
        return np.array(made)
    figure = made[0].figure
    if made[0].get_xlabel():
        figure.supxlabel(made[0].get_xlabel(), fontsize="medium")
    for panel in made:
        panel.set_xlabel("")
    figure.supylabel(label, fontsize="medium")
    figure.legend(handles=handles, frameon=False, loc="outside upper right", ncols=len(handles))
    return np.array(made)
