"""New cases, and curves by site, group and scenario."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxgrid.core import checks
from jaxgrid.plot.style import COLOURS, axes, bands, brief, shades, time_axis
from jaxgrid.space.labels import Directory

# Past this many sites, the largest are named and the rest are grey.
NAMED = 6


def _key(layout: Any, key: str | None) -> str:
    key = key or (*layout.infections, *layout.keys)[0]
    checks.one_of("key", key, layout.keys)
    return key


def _curve(
    result: Any, key: str, values: Any, every: float | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The times, the values along their last axis, and their label. A tally becomes its changes."""
    ts, values = np.asarray(result.ts), np.asarray(values, float)
    if key not in result.layout.tallies:
        return ts, values, brief(key)
    if every is not None:
        steps = (ts - ts[0]) / checks.positive("every", every)
        kept = np.abs(steps - np.round(steps)) < 1e-4
        if kept.sum() < 2 or not np.allclose(np.diff(ts[kept]), every):
            raise ValueError(f"every must be a multiple of the spacing of ts, not {every}.")
        ts, values = ts[kept], values[..., kept]
    if len(ts) < 2:
        raise ValueError(
            f"New events need two times or more, and ts has one; plot {key!r} with totals."
        )
    spans = np.diff(ts)
    span = spans[0] if np.allclose(spans, spans[0]) else 1.0
    per = "unit of time" if np.isclose(span, 1) else f"{span:g} units of time"
    return ts[1:], np.diff(values) * span / spans, f"{brief(key)}, new per {per}"


def _draw(ax: Axes, curves: Mapping[str, tuple], colours: Sequence[Any], dates: Any) -> Axes:
    for (name, (ts, values, what)), shade in zip(curves.items(), colours):
        x, has_bands = time_axis(ax, ts, dates), len(curves) < len(COLOURS)
        middle = (
            bands(ax, x, values, shade, len(curves) == 1)
            if has_bands or values.ndim == 1
            else np.median(values, axis=0)
        )
        ax.plot(x, middle, color=shade, label=brief(name) if name else None)
        if dates is not None:
            what = what.replace("per unit of time", "a day").replace(
                "per 7 units of time", "a week"
            )
        ax.set_ylabel(what)
    if ax.get_legend_handles_labels()[0]:
        title = "median and 90%" if values.ndim > 1 and has_bands else None
        ax.legend(
            frameon=False,
            fontsize="small",
            title=title,
            title_fontsize="small",
            ncols=1 + len(curves) // 9,
        )
    return ax


def _by_site(result: Any, key: str) -> dict[str, np.ndarray]:
    space = result.layout.space
    fields = np.asarray(result.mean[key] if result.fields is None else result.fields[key], float)
    lead = fields.shape[: fields.ndim - len(space.shape)]
    by_site = fields.reshape(*lead, space.base.size, -1).sum(axis=-1)
    names = space.base.names or [
        ",".join(map(str, index)) for index in np.ndindex(space.base.shape)
    ]
    return {name: by_site[..., k] for k, name in enumerate(names) if space.base.inside.flat[k]}


def curves(
    result: Any,
    key: str | None = None,
    *,
    by: str | None = None,
    sites: Sequence[Any] | None = None,
    every: float | None = None,
    dates: Any = None,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """New cases over time, or any other key. A transition is drawn as its events in each interval.

    Parameters
    ----------
    by
        `"site"`, or an axis of groups: a curve for each. By site, an ensemble shows its means, or
        with `keep_fields` its bands.
    sites
        The sites to draw, by name or on a grid by index.
    every
        The interval, such as 7 for weeks.
    dates
        The date of time 0.
    """
    ax, key = axes(ax), _key(result.layout, key)
    named: Mapping[str, Any] = {label or "": result.totals[key]}
    if by == "site" or sites is not None:
        named = _by_site(result, key)
        wanted = [",".join(map(str, x)) if isinstance(x, tuple) else x for x in sites or ()]
        names, directory = list(named), Directory(list(named))
        for site in (site for site in wanted if directory.find(site) is None):
            checks.one_of("sites", site, names)
        shown = [names[directory.find(site) or 0] for site in wanted] or sorted(
            names, key=lambda k: -named[k].mean()
        )[:NAMED]
        for name in () if wanted else (name for name in names if name not in shown):
            ts, values, _ = _curve(result, key, named[name], every)
            ax.plot(
                time_axis(ax, ts, dates),
                values.reshape(-1, len(ts)).mean(axis=0),
                color="0.8",
                linewidth=0.5,
            )
        named = {name: named[name] for name in shown}
    elif by is not None:
        values = np.moveaxis(np.asarray(result.by(by)[key]), -1, 0)
        named = dict(zip(result.layout.space.strata[by], values))
    used = len(ax.get_legend_handles_labels()[0])
    colours = [color or COLOURS[used % len(COLOURS)]] if len(named) == 1 else shades(len(named))
    return _draw(
        ax, {name: _curve(result, key, x, every) for name, x in named.items()}, colours, dates
    )


def scenarios(
    study: Any,
    key: str | None = None,
    *,
    every: float | None = None,
    dates: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each scenario of a `Study` in its own colour. The arguments are as in `curves`."""
    owner = next(
        (runs for runs in study.values() if key in runs.layout.keys), study[study.baseline]
    )
    key = _key(owner.layout, key)
    found = {name: _curve(owner, key, study._totals(name, key), every) for name in study}
    return _draw(axes(ax), found, shades(len(found)), dates)
