"""A fit's summary, in words."""

from typing import Any, Protocol

import numpy as np
import pandas

from jaxgrid.engines.limits.reproduction import spectral_radius
from jaxgrid.inference.fit import Report
from jaxgrid.inference.gradient.identification import Curvature
from jaxgrid.inference.gradient.objective import FORWARD, Objective
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.model.model import Model
from jaxgrid.system.problem import Problem

#: A summary looks for unknowns that are not identified if there are at most so many numbers.
MOST_CHECKED = 240


class Summarised(Protocol):
    """What a summary reads of a fit through the limit."""

    params: dict[str, Any]
    model: Model
    converged: bool
    log_likelihood: float
    dates: np.ndarray | None
    theta: np.ndarray
    _steps: int
    _unknowns: Unknowns
    _noises: dict[str, Noise]
    _objective: Objective
    _problem: Problem

    @property
    def misfits(self) -> list[str]: ...

    @property
    def _curvature(self) -> Curvature: ...

    def interval(self, name: str, *, method: str | None = None) -> tuple[Any, Any]: ...

    def _method(self, method: str | None) -> str: ...

    def _covariance(self, method: str) -> np.ndarray: ...

    def _unidentified(self) -> list[str]: ...


def _estimates(fit: Summarised, method: str | None) -> tuple[str, list[str]]:
    """The table, and the labels of its rows. A field gets one line. No method, no intervals."""
    rows = {}
    lines = []
    for name, value in fit.params.items():
        if np.size(value) > 12:
            span = f"{value[value != 0].min():.4g} to {value[value != 0].max():.4g}"
            lines.append(f"{name}: {value.size} values from {span}; see interval({name!r})")
            continue
        columns = (value, *fit.interval(name, method=method)) if method else (value,)
        for index in np.ndindex(np.shape(value)):
            label = name + "".join(f"[{k}]" for k in index)
            rows[label] = dict(
                zip(("estimate", "95% from", "to"), (np.asarray(x)[index] for x in columns))
            )
    if rows:
        lines.insert(0, pandas.DataFrame(rows).T.to_string(float_format="{:.4g}".format))
    return "\n".join(lines), list(rows)


def _warnings(fit: Summarised) -> str:
    """A line for each unknown that ended at a bound, or that the data cannot identify."""
    lines = []
    unknowns = fit._unknowns
    for entry, (name, part) in zip(unknowns.entries, unknowns.slices.items()):
        values = np.ravel(fit.params[name])[entry.free]
        ends = np.stack([unknowns.low[part], unknowns.high[part]])
        if np.any(np.abs(values - ends) < 0.01 * np.abs(ends)):
            lines.append(f"WARNING: {name} ended at its bound, where its interval means little.")
        elif name in fit._unidentified():
            lines.append(
                f"WARNING: the data cannot identify {name}: its value is not an estimate. "
                "Fix it, or add observations that depend on it."
            )
    system = fit._problem.system
    first = fit._problem.initial.expected[[c in system.infected for c in system.compartments]].sum()
    if 0 < first < 10:
        lines.append(
            f"Note: with only {first:.3g} infected at the start the intervals are rough; "
            'compare method="bootstrap". jg.iterated_filter and jg.posterior(particles=...) '
            "fit the "
            "stochastic model itself, and give narrower ones."
        )
    return "\n".join(lines)


def _correlations(covariance: np.ndarray, labels: list[str], known: np.ndarray) -> str:
    """A table of those among the `known` estimates, or "" where there is none to show."""
    if len(labels) != len(known) or known.sum() < 2:
        return ""
    spread = np.sqrt(np.diag(covariance))[known]
    names = np.array(labels)[known]
    matrix = covariance[np.ix_(known, known)] / np.outer(spread, spread)
    table = pandas.DataFrame(matrix, names, names)
    return f"Correlations:\n{table.to_string(float_format='{:.2f}'.format)}"


def _reproduction(fit: Summarised, covariance: np.ndarray | None) -> str:
    """A line on R0 at the start, with its interval, or "" for a model that has none."""
    if not (fit.model.infections and fit.model.infected):
        return ""

    def radius(step: np.ndarray | float) -> float:
        problem, _ = fit._unknowns.applied(fit.theta + step, fit._objective.problem, fit._noises)
        return spectral_radius(problem)

    try:
        value = radius(0.0)
    except ValueError:  # the model has none
        return ""
    line = f"R0 at the start: {value:.4g}"
    if covariance is None or not 0 < value < np.inf:
        return line
    slopes = np.log([radius(step) / value for step in 0.01 * np.eye(len(covariance))]) / 0.01
    if (np.abs(slopes[~fit._curvature.identified]) > 0.01).any():
        return f"{line}, which rests on a parameter that is not identified"
    slopes *= fit._curvature.identified
    factor = np.exp(1.96 * np.sqrt(slopes @ covariance @ slopes))
    return f"{line} ({value / factor:.4g} to {value * factor:.4g})"


def summarise(fit: Summarised, method: str | None) -> Report:
    """The estimates with their intervals, and every doubt about them."""
    count = np.sum(~np.isnan(fit._objective.data.values))
    noise = " and ".join(dict.fromkeys(type(x).__name__ for x in fit._noises.values()))
    parts = [f"{noise} fit to {count:,} observations, log-likelihood {fit.log_likelihood:.2f}"]
    if fit.dates is not None:
        parts[0] += f", from {fit.dates[0]} to {fit.dates[-1]}"
    parts += [f"WARNING: {sentence}" for sentence in fit.misfits]
    if not fit.converged:
        parts.append(
            f"WARNING: the fit did not converge in {fit._steps} steps, so trust nothing below. "
            "Try another guess, more starts or a larger max_steps."
        )
    # A field's intervals take a solve for each site, so they wait until they are asked for.
    few = len(fit.theta) <= FORWARD
    method = fit._method(method) if few else None
    table, labels = _estimates(fit, method)
    if method:
        covariance = fit._covariance(method)
        parts += [
            table,
            _warnings(fit),
            _correlations(covariance, labels, fit._curvature.identified),
            _reproduction(fit, covariance),
            f"The intervals ({method}) count "
            + (
                "the epidemic's own randomness, and "
                if method != "curvature" or fit._objective.kalman is not None
                else ""
            )
            + "observation noise.",
        ]
    elif len(fit.theta) <= MOST_CHECKED:
        parts += [table, _warnings(fit), _reproduction(fit, None)]
    else:
        unchecked = (
            f"Note: with over {MOST_CHECKED} numbers fitted, whether the data identify each was "
            "not checked. interval(name) does check, and spans the whole range where they do not."
        )
        parts += [table, unchecked, _reproduction(fit, None)]
    return Report("\n\n".join(filter(None, parts)))
