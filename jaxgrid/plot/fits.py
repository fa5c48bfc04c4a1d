"""A fit against its data, a profile likelihood, and what the priors expect."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxgrid.inference.bayes.prior_predictive import PriorPredictive
from jaxgrid.inference.fit import Fit
from jaxgrid.inference.observations import parts_along
from jaxgrid.inference.profiles import Profile
from jaxgrid.plot.marks import marked
from jaxgrid.plot.multiples import small_multiples, with_one_legend
from jaxgrid.plot.style import COLOURS, Panels, axes, bands, brief, literal, panels, time_axis


@marked("title")
def fit(
    fitted: Fit,
    *,
    by: str | None = None,
    replicas: int = 200,
    seed: int = 0,
    ax: Panels | None = None,
) -> Any:
    """The data against bands of data simulated from the fit, summed over the observed sites.

    Parameters
    ----------
    fitted
        A `Fit`.
    by
        `"site"` or an axis of groups, for a panel each and no sum.
    replicas
        How many data sets to simulate.
    seed
        A whole number that decides every random number.
    ax
        One axes for each key of the data, or with `by` for each panel.
    title
        A title above the picture.

    Returns
    -------
    Axes, or an array of them
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> fitted = jg.calibrate(model, start, data, fit="beta")
    >>> ax = fit(fitted)
    """
    if by is not None:
        return _fit_by_place(fitted, by, replicas, seed, ax)
    outbreaks = getattr(fitted, "outbreaks", {"": fitted})
    streams = [
        (name, own, key, predictive)
        for name, own in outbreaks.items()
        for key, predictive in own.predictive(replicas, seed).items()
    ]
    made = panels(ax, len(streams), (5.5, 3.5), most=2)
    for panel, (name, own, key, predictive) in zip(made, streams):
        handles = _fitted_stream(panel, own, *predictive)
        panel.legend(handles=handles, frameon=False, fontsize="small")
        panel.set_ylabel(_label_of(own, key))
        if name:
            panel.set_title(literal(name))
    return made[0] if len(made) == 1 else np.array(made)


def _fitted_stream(
    panel: Axes,
    fitted: Fit,
    data: np.ndarray,
    mean: np.ndarray,
    simulated: np.ndarray,
    dot: float = 4,
) -> list[Any]:
    """Some data, the fit's mean and the bands of data `simulated` from it. Gives a legend."""
    is_seen = ~np.isnan(data)
    every = time_axis(panel, fitted.ts, fitted.dates)
    ts = every[is_seen]
    is_lone = len(ts) <= 2
    if is_lone:  # a report such as a survey's stands on its band
        for levels, alpha in (((0.05, 0.95), 0.2), ((0.25, 0.75), 0.3)):
            ends = np.quantile(simulated[:, is_seen], levels, axis=0)
            panel.vlines(ts, *ends, color=COLOURS[0], alpha=alpha, linewidth=14)
        panel.update_datalim([(x, 0) for x in panel.convert_xunits(every[[0, -1]])])
    else:
        bands(panel, ts, simulated[:, is_seen], COLOURS[0])

    dots = panel.plot(ts, data[is_seen], "o", color=COLOURS[1], ms=dot, zorder=3, label="data")
    marker = "_" if is_lone else ""
    line = panel.plot(ts, mean[is_seen], color=COLOURS[0], marker=marker, ms=14, label="fit")
    band = Patch(color=COLOURS[0], alpha=0.3, linewidth=0, label="50% and 90% predictive")
    return [*dots, *line, band]


def _label_of(fitted: Fit, key: str) -> str:
    """What a key's reports are of."""
    captions = fitted.model.captions
    label = literal(captions.with_unit(key))
    if key in fitted.model.system.event_keys:
        label += " events in each interval" if captions.label(key) == key else ", per interval"
    return label


def _fit_by_place(fitted: Fit, by: str, replicas: int, seed: int, ax: Panels | None) -> np.ndarray:
    """A panel for each site or group, of each key that is observed in that way."""
    parts = parts_along(by, fitted.inference.data.parts)
    places = []
    titles = []
    for part in parts:
        for k, name in enumerate(part.places(by) or ()):
            places.append((part, k))
            titles.append(name if len(parts) == 1 else f"{part.key}, {name}")
    made = small_multiples(ax, titles)
    predictive = fitted.predictive(replicas, seed, by=by)
    for panel, (part, k) in zip(made, places):
        data, mean, simulated = (values[..., k] for values in predictive[part.key])
        handles = _fitted_stream(panel, fitted, data, mean, simulated, dot=2)
    label = _label_of(fitted, parts[0].key) if len(parts) == 1 else "reports"
    return with_one_legend(made, handles, label, is_own_figure=ax is None)


@marked("title")
def profile(result: Profile, *, ax: Axes | None = None) -> Axes:
    """A profile likelihood, with the estimate and its 95% interval.

    Parameters
    ----------
    result
        From `fit.profile(name)`.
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
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> ax = profile(jg.calibrate(model, start, data, fit="beta").profile("beta"))
    """
    ax = axes(ax)
    style = ".-" if len(result.values) < 50 else "-"
    ax.plot(result.values, result.log_likelihoods, style, color=COLOURS[0])
    ends = np.clip(result.interval(), result.values[0], result.values[-1])
    ax.axvspan(*ends, color=COLOURS[0], alpha=0.15, linewidth=0, label="95% interval")
    ax.axvline(result.estimate, color="black", linestyle=":", linewidth=1, label="estimate")
    if 0 < 30 * result.values[0] < result.values[-1]:
        ax.set_xscale("log")
    ax.set(xlabel=brief(result.name, 44), ylabel="log-likelihood, from its peak")
    ax.set_ylim(max(min(result.log_likelihoods.min(), -2.5) - 0.3, -10), 0.3)
    ax.legend(frameon=False, fontsize="small")
    return ax


@marked("title")
def prior_bands(result: PriorPredictive, *, ax: Panels | None = None) -> Any:
    """The median and the bands of each key's total reports under the priors, and a few replicas.

    Parameters
    ----------
    result
        From `prior_predictive`.
    ax
        One axes for each key.
    title
        A title above the picture.

    Returns
    -------
    Axes, or an array of them
        What it drew on.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> import scipy.stats
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> priors = {"beta": scipy.stats.lognorm(0.3, scale=0.5)}
    >>> start, noise = jg.Counts({"S": 990, "I": 10}), jg.noise.Poisson()
    >>> ax = prior_bands(jg.prior_predictive(model, start, [7, 14, 21], priors, noise=noise))
    """
    made = panels(ax, len(result.reported), (5.5, 3.5), most=2)
    for panel, key in zip(made, result.reported):
        x = time_axis(panel, result.ts, result.dates)
        totals = result.totals(key)
        few = panel.plot(x, totals[:8].T, color="grey", linewidth=0.6, label="single draws")
        median = panel.plot(
            x, bands(panel, x, totals, COLOURS[0]), color=COLOURS[0], label="median"
        )
        band = Patch(color=COLOURS[0], alpha=0.3, linewidth=0, label="50% and 90%")
        panel.legend(handles=[*median, band, few[0]], frameon=False, fontsize="small")
        panel.set_ylabel(f"reported {brief(key, 44)}")
    return made[0] if len(made) == 1 else np.array(made)
