"""What any plot may be given beside its data: a title, and a line for a capacity."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes

from jaxgrid.core import checks
from jaxgrid.plot.style import literal

Drawn = TypeVar("Drawn")


def _add_title(drawn: Any, title: str) -> None:
    """Above one axes, or above the figure of several."""
    if isinstance(drawn, Axes):
        drawn.set_title(literal(title))
    else:
        np.ravel(drawn)[0].figure.suptitle(literal(title))


def _add_capacity(drawn: Any, capacity: float) -> None:
    """A labelled line on each panel, or on a figure's first axes, which is widened to show it."""
    if isinstance(drawn, np.ndarray):
        for panel in drawn:
            _add_capacity(panel, capacity)
        return
    ax = drawn if isinstance(drawn, Axes) else drawn.axes[0]
    ax.axhline(capacity, color="black", linestyle="-.", linewidth=1)
    place: dict[str, Any] = {
        "xycoords": ax.get_yaxis_transform(),
        "xytext": (0, 2),
        "textcoords": "offset points",
    }
    ax.annotate("capacity", (0.01, capacity), fontsize="small", **place)
    if capacity > ax.get_ylim()[1]:
        ax.set_ylim(top=1.1 * capacity)


def marked(*names: str) -> Callable[[Callable[..., Drawn]], Callable[..., Drawn]]:
    """Give a plot these further keywords, of `"title"` and `"capacity"`."""

    def decorate(plot: Callable[..., Drawn]) -> Callable[..., Drawn]:
        @functools.wraps(plot)
        def with_marks(*arguments: Any, **options: Any) -> Drawn:
            marks = {name: options.pop(name, None) for name in names}
            if marks.get("capacity") is not None:
                marks["capacity"] = float(checks.finite("capacity", marks["capacity"]))
            drawn = plot(*arguments, **options)
            if marks.get("capacity") is not None:
                _add_capacity(drawn, marks["capacity"])
            if marks.get("title") is not None:
                _add_title(drawn, marks["title"])
            return drawn

        own = inspect.signature(plot)
        more = [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY, default=None) for x in names]
        parameters = sorted([*own.parameters.values(), *more], key=lambda x: x.kind)
        vars(with_marks)["__signature__"] = own.replace(parameters=parameters)
        return with_marks

    return decorate
