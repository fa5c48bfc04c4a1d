"""A fit's summary, in words."""

from typing import Any, Protocol

import numpy as np
import pandas

from jaxgrid.engines.limits.reproduction import spectral_radius
from jaxgrid.inference.fit import Report
from jaxgrid.inference.gradient.identification import Curvature
from jaxgrid.inference.gradient.objective import FORWARD, Objective
from jaxgrid.inference.labels import FittedNumber
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.model.model import Model
from jaxgrid.system.problem import Problem

#: Past so many numbers a summary's intervals are the curvature's, as the sandwich takes long.
MOST_SANDWICHED = 240
#: A summary shows so many rows of one unknown, and the correlations among so many numbers.
MOST_ROWS = 40
MOST_CORRELATED = 12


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

    @property
    def _numbers(self) -> dict[str, FittedNumber]: ...

    @property
    def _has_gaussian_limit(self) -> bool: ...

    def table(self, *, method: str | None = None) -> pandas.DataFrame: ...

    def _method(self, method: str | None) -> str: ...

    def _covariance(self, method: str) -> np.ndarray: ...

    def _unidentified(self) -> list[str]: ...


def _estimates(fit: Summarised, table: pandas.DataFrame) -> str:
    """The table in words. Of a large field it has the lowest and the highest sites."""
    shown = []
    notes = []
    owners = [number.name for number in fit._numbers.values()]
    for name, own in table.groupby(owners, sort=False):
        if len(own) > MOST_ROWS:
            ranked = own.sort_values("estimate")
            span = f"{ranked.estimate.iloc[0]:.4g} to {ranked.estimate.iloc[-1]:.4g}"
            notes.append(f"{name}: {len(own)} values from {span}; table() has them all")
            own = pandas.concat([ranked.head(3), ranked.tail(3)])
        shown.append(own)
    rows = pandas.concat(shown).drop(columns="identified")
    rows = rows.set_axis(["estimate", "95% from", "to"], axis=1)
    return "\n".join([rows.to_string(float_format="{:.4g}".format), *notes])


def _vague_entries(fit: Summarised, name: str) -> str:
    """Which of an unknown's numbers are not identified, if only some are not."""
    numbers = {label: number for label, number in fit._numbers.items() if number.name == name}
    vague = [label for label, x in numbers.items() if not fit._curvature.identified[x.entry]]
    if len(vague) == len(numbers):
        return ""
    more = f" and {len(vague) - 5} more" if len(vague) > 5 else ""
    return f" That holds for {', '.join(vague[:5])}{more}."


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
                "Fix it, give it a prior, or add observations that depend on it."
                + _vague_entries(fit, name)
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
    if len(labels) != len(known) or not 2 <= known.sum() <= MOST_CORRELATED:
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
    few = len(fit.theta) <= FORWARD
    # The bootstrap serves few unknowns only.
    if not few and (len(fit.theta) > MOST_SANDWICHED or not fit._has_gaussian_limit):
        method = method or "curvature"
    method = fit._method(method)
    table = fit.table(method=method)
    covariance = fit._covariance(method)
    counts_chance = method != "curvature" or fit._objective.kalman is not None
    counted = "the epidemic's own randomness, and " if counts_chance else ""
    parts += [
        _estimates(fit, table),
        _warnings(fit),
        _correlations(covariance, list(table.index), fit._curvature.identified),
        _reproduction(fit, covariance if few else None),
        f"The intervals ({method}) count {counted}observation noise.",
    ]
    return Report("\n\n".join(filter(None, parts)))
