"""New cases, and curves by site, group and scenario."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.plot.marks import marked
from jaxgrid.plot.style import COLOURS, axes, bands, brief, shades, time_axis
from jaxgrid.run.study import Study
from jaxgrid.space.labels import Directory

if TYPE_CHECKING:
    from jaxgrid.run.ensemble import Ensemble
    from jaxgrid.run.results.layout import Layout
    from jaxgrid.run.results.solution import Solution

# Past this many sites, the largest are named and the rest are grey.
NAMED = 6


def _keys(layout: "Layout", key: str | None) -> tuple[str, ...]:
    """The keys whose sum is drawn: the one asked for, or else every route of infection."""
    if key is None:
        return layout.infections or layout.keys[:1]
    checks.one_of("key", key, layout.keys)
    return (key,)


def _summed(arrays: Mapping[str, Any], keys: Sequence[str]) -> np.ndarray:
    """Some keys' arrays added up."""
    return np.sum([np.asarray(arrays[key], float) for key in keys], axis=0)


def _curve(
    result: "Solution | Ensemble", keys: Sequence[str], values: np.ndarray, every: float | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The times, the values along their last axis, and their label. A tally becomes its changes."""
    ts = np.asarray(result.ts)
    values = np.asarray(values, float)
    key = result.layout.captions.with_unit(keys[0]) if len(keys) == 1 else "all infections"
    if keys[0] not in result.layout.tallies:
        return ts, values, brief(key, 44)
    if every is not None:
        steps = (ts - ts[0]) / checks.positive("every", every)
        kept = np.abs(steps - np.round(steps)) < 1e-4
        if kept.sum() < 2 or not np.allclose(np.diff(ts[kept]), every):
            raise ValueError(f"every must be a multiple of the spacing of ts, not {every}.")
        ts = ts[kept]
        values = values[..., kept]
    if len(ts) < 2:
        raise ValueError(
            f"New events need two times or more, and ts has one; plot {key!r} with totals."
        )
    spans = np.diff(ts)
    span = spans[0] if np.allclose(spans, spans[0]) else 1.0
    per = "unit of time" if np.isclose(span, 1) else f"{span:g} units of time"
    return ts[1:], np.diff(values) * span / spans, f"{brief(key, 44)}, new per {per}"


def _draw(ax: Axes, curves: Mapping[str, tuple], colours: Sequence[Any], dates: Times) -> Axes:
    """Some curves by name, each in its colour, with bands if they are few."""
    for (name, (ts, values, what)), shade in zip(curves.items(), colours):
        x = time_axis(ax, ts, dates)
        has_bands = len(curves) < len(COLOURS)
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


def _by_site(result: "Solution | Ensemble", keys: Sequence[str]) -> dict[str, np.ndarray]:
    """Some keys added up at each site, by the site's name."""
    space = result.layout.space
    fields = _summed(result.mean if result.fields is None else result.fields, keys)
    lead = fields.shape[: fields.ndim - len(space.shape)]
    by_site = fields.reshape(*lead, space.base.size, -1).sum(axis=-1)
    names = space.base.names or [
        ",".join(map(str, index)) for index in np.ndindex(space.base.shape)
    ]
    return {name: by_site[..., k] for k, name in enumerate(names) if space.base.inside.flat[k]}


@marked("title", "capacity")
def curves(
    result: Any,
    key: str | None = None,
    *,
    by: str | None = None,
    sites: Sequence[Any] | None = None,
    every: float | None = None,
    dates: Any = None,
    label: str | None = None,
    color: object = None,
    ax: Axes | None = None,
) -> Axes:
    """New cases over time, or any other key. A transition is drawn as its events in each interval.

    Parameters
    ----------
    result
        A `Solution` or an `Ensemble`.
    key
        By default the new infections, by all routes together.
    by
        `"site"`, or an axis of groups: a curve for each. By site, an ensemble shows its means, or
        with `keep_fields` its bands.
    sites
        The sites to draw, by name or on a grid by index.
    every
        The interval, such as 7 for weeks.
    dates
        The date of time 0.
    label
        A name that tells several results on one axes apart.
    color
        The colour that goes with `label`.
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
    >>> ax = curves(runs, every=10, dates="2025-01-05", title="New cases")
    """
    ax = axes(ax)
    keys = _keys(result.layout, key)
    named: Mapping[str, Any] = {label or "": _summed(result.totals, keys)}
    if by == "site" or sites is not None:
        named = _by_site(result, keys)
        wanted = []
        for site in sites or ():
            wanted.append(",".join(map(str, site)) if isinstance(site, tuple) else site)
        names = list(named)
        directory = Directory(list(named))
        for site in (site for site in wanted if directory.find(site) is None):
            checks.one_of("sites", site, names)
        shown = [names[directory.find(site) or 0] for site in wanted] or sorted(
            names, key=lambda k: -named[k].mean()
        )[:NAMED]
        if not wanted:
            for name in (name for name in names if name not in shown):
                ts, values, _ = _curve(result, keys, named[name], every)
                ax.plot(
                    time_axis(ax, ts, dates),
                    values.reshape(-1, len(ts)).mean(axis=0),
                    color="0.8",
                    linewidth=0.5,
                )
        named = {name: named[name] for name in shown}
    elif by is not None:
        values = np.moveaxis(_summed(result.by(by), keys), -1, 0)
        named = dict(zip(result.layout.space.strata[by], values))
    used = len(ax.get_legend_handles_labels()[0])
    colours = [color or COLOURS[used % len(COLOURS)]] if len(named) == 1 else shades(len(named))
    return _draw(
        ax, {name: _curve(result, keys, x, every) for name, x in named.items()}, colours, dates
    )


@marked("title", "capacity")
def scenarios(
    study: Study,
    key: str | None = None,
    *,
    every: float | None = None,
    dates: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each scenario of a `Study` in its own colour.

    Parameters
    ----------
    study
        From `compare` or `counterfactual`.
    key
        By default the new infections.
    every
        The interval over which events are counted, such as 7 for weeks.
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
    >>> models = {"usual": model, "masks": model.with_params(beta=0.4)}
    >>> study = jg.compare(models, start, range(0, 60, 5), replicas=100, seed=0)
    >>> ax = scenarios(study)
    """
    owner = next(
        (runs for runs in study.values() if key in runs.layout.keys), study[study.baseline]
    )
    keys = _keys(owner.layout, key)
    found = {}
    for name in study:
        totals = {each: study._totals(name, each) for each in keys}
        found[name] = _curve(owner, keys, _summed(totals, keys), every)
    dates = owner.layout.first_date if dates is None else dates
    return _draw(axes(ax), found, shades(len(found)), dates)
