"""`calibrate`: maximum likelihood or the posterior's mode, by gradients through the limit."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import optax
import scipy.stats

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.core.failures import SimulationError
from jaxgrid.core.progress import progress_bar
from jaxgrid.engines.kernels.support import falls_back_on_xla
from jaxgrid.engines.limits.paths import limit_for
from jaxgrid.engines.limits.renewal import Renewal
from jaxgrid.engines.methods import TauLeap
from jaxgrid.inference.bayes.priors import Priors, Stated
from jaxgrid.inference.data import Noises
from jaxgrid.inference.fit import Fit
from jaxgrid.inference.gradient.fit import LimitFit
from jaxgrid.inference.gradient.joint import JointFit
from jaxgrid.inference.gradient.kalman import uses_lna, warn_of_small_counts
from jaxgrid.inference.gradient.laplace import WithPriors, with_best_spreads
from jaxgrid.inference.gradient.likelihood import MAX_STEPS
from jaxgrid.inference.gradient.mode import ModeFit
from jaxgrid.inference.gradient.objective import FORWARD, Local, Objective
from jaxgrid.inference.gradient.optimise import (
    Optimum,
    Report,
    descend,
    lbfgs,
    with_optax,
)
from jaxgrid.inference.gradient.outbreaks import (
    JointObjective,
    Outbreaks,
    are_several,
    for_noise,
)
from jaxgrid.inference.gradient.setup import (
    UNSOLVED,
    objective_of,
    sensitivities_at,
    with_natural_units,
)
from jaxgrid.inference.levels import with_units_of_members
from jaxgrid.inference.noise import Poisson
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.model.model import Model
from jaxgrid.run.solve import checked_fields
from jaxgrid.system.starts import Start
from jaxgrid.system.unknowns import Role

# Further starts are the best of so many points each, within this factor of the guess.
CANDIDATES = 6
SPREAD = 6.0
#: Units are chosen for unbounded unknowns, at a solve for each, if there are at most so many.
MOST_RESCALED = 240

#: What a Gauss-Newton search can go down.
Searched = Objective | JointObjective | WithPriors


def _starts(objective: Searched, guess: np.ndarray, count: int, report: Report) -> list[np.ndarray]:
    """The guess, and the most promising points around it. A field moves as a whole."""
    entries = objective.unknowns.entries
    sizes = [len(entry.free) for entry in entries]
    points = scipy.stats.qmc.Halton(len(sizes), seed=0).random(CANDIDATES * (count - 1))
    shifts = (2 * points - 1) * np.log(SPREAD)
    names = list(objective.unknowns.slices)
    for k, entry in enumerate(entries):
        if entry.role is Role.PRIOR and entry.name.endswith(".centre"):
            shifts[:, k] = shifts[:, names.index(entry.target)]  # it goes with its pool
        elif entry.role is Role.PRIOR:
            shifts[:, k] = 0  # a spread stays
    candidates = guess + np.repeat(shifts, sizes, axis=1)
    losses = []
    for theta in candidates:
        losses.append(objective.loss_at(theta))
        report(losses[-1])
    return [guess, *candidates[np.argsort(losses)[: count - 1]]]


def _minimum(
    objective: Objective | WithPriors,
    guess: np.ndarray,
    optimizer: optax.GradientTransformation,
    starts: int,
    max_steps: int | None,
    report: Report,
) -> Optimum:
    """By the user's optimiser, by L-BFGS for many unknowns, or else by Gauss-Newton."""
    if isinstance(objective, WithPriors):
        first = _descended(objective, _starts(objective, guess, starts, report), max_steps, report)
        return with_best_spreads(
            objective, first, lambda theta: _descended(objective, [theta], max_steps, report)
        )
    if optimizer is not None:
        return with_optax(objective, guess, optimizer, max_steps or 2000, report)
    points = _starts(objective, guess, starts, report)
    if len(guess) > FORWARD:
        best = min(points, key=objective.loss_at)
        return lbfgs(objective, best, max_steps or 1000, report)
    return _descended(objective, points, max_steps, report)


def _descended(
    objective: Searched,
    points: list[np.ndarray],
    max_steps: int | None,
    report: Report,
) -> Optimum:
    """The best end of a Gauss-Newton search from each of some points."""

    def local_at(theta: np.ndarray) -> Local:
        local = objective.local(theta)
        report(local.loss)
        return local

    optima = [descend(local_at, theta, max_steps or 100) for theta in points]
    # Among equally good ends take the first, so that what the data leave open stays at its guess.
    least = min(optimum.loss for optimum in optima)
    best = [optimum for optimum in optima if optimum.loss <= least + 0.01]
    converged = [optimum for optimum in best if optimum.converged]
    return (converged or best)[0]


def _fitted_together(
    outbreaks: Outbreaks,
    objective: JointObjective,
    guess: np.ndarray,
    starts: int,
    max_steps: int | None,
) -> JointFit:
    """The joint fit of several outbreaks, with a warning for each one's misfits."""
    points = _starts(objective, guess, starts, lambda _: None)
    optimum = _descended(objective, points, max_steps, lambda _: None)
    if not np.isfinite(optimum.loss):
        raise SimulationError(UNSOLVED)
    result = JointFit(outbreaks, objective, optimum)
    for name, fit in result.outbreaks.items():
        for sentence in fit.contradictions:
            checks.warn(f"Do not trust this fit: in {name}, {sentence}")
    return result


@falls_back_on_xla
def calibrate(
    model: Model,
    start: Start | Mapping[str, Start],
    data: Observations | Mapping[str, Observations],
    *,
    fit: str | Sequence[str] = (),
    priors: Mapping[str, Any] | None = None,
    noise: Noises = Poisson(),
    approximation: str | None = None,
    each: Sequence[str] = (),
    optimizer: optax.GradientTransformation | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    smoothness: float = 25.0,
    starts: int = 3,
    max_steps: int | None = None,
    rtol: float = 1e-4,
    atol: float | None = None,
    progress: bool | None = None,
    t0: Times = 0.0,
    backend: str = "auto",
) -> Fit:
    """Fit parameters to observations. The values in `model`, `start` and `noise` are the guess.

    Parameters
    ----------
    model
        Its values are the first guess.
    start
        Who is where at `t0`: a `Counts`, a `Densities` or a `Draws`.
    data
        The `Observations`.
    fit
        What to fit: a parameter (`"beta"`; all its values if it is a field or a `Schedule`), one
        value of a Schedule (`"beta[1]"`), one compartment's migration (`"mu.I"`), the number in a
        compartment at the start (`"initial.I"`), or a parameter of the noise (`"reporting"`, or
        with a noise for each key `"infection.reporting"`). One group of a `By` is `"alpha[old]"`.
    priors
        By name, a frozen SciPy or NumPyro distribution, `Pooled()` or `Smooth(every)`. These names
        are fitted too. The estimates are then the posterior's mode, on the parameters' own scales,
        and the intervals come from its curvature.
    noise
        An observation model from `jaxgrid.noise`, or a mapping with one for each key of the data.
    approximation
        By default the counts scatter about the deterministic limit. `"lna"`, the linear noise
        approximation, also counts the epidemic's own randomness, by a Kalman filter.
    each
        With `data` as a mapping by outbreak: the names of `fit` that have a value for each one, in
        order. `start` and `t0` may then be mappings too. The result has `.outbreaks[name]`.
    optimizer
        Any optax optimiser, run on the parameters' logarithms from the guess alone. By default
        damped Gauss-Newton steps, or L-BFGS past 24 unknowns.
    bounds
        `(low, high)` by name; None leaves a side open. A parameter stays positive unless its lower
        bound is negative, `-inf` included, which it may be if it occurs only inside formulas.
    smoothness
        For a field, the loss gains `smoothness / 2` times the squared difference in its logarithm
        for each pair of neighbours. The default expects neighbours to differ by about 20%. A link
        weighs by its rate, as a share of the strongest link at either end. A field that has a
        prior has no such penalty.
    starts
        How many starting points to descend from, the guess among them.
    max_steps
        The most steps of the optimiser from one start.
    rtol, atol
        The tolerances of `solve`.
    progress
        Whether to show a progress bar. By default only in a terminal or a notebook.
    t0
        The time or the date of the start.
    backend
        As in `solve`.

    Returns
    -------
    Fit
        The estimates, with confidence intervals and the fitted model.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    >>> school = calibrate(
    ...     jg.sir(jg.WellMixed(), beta=1.0, alpha=0.5),
    ...     jg.Counts({"S": 762, "I": 1}),
    ...     Observations(range(1, 15), {"I": in_bed}),
    ...     fit=["beta", "alpha"],
    ...     noise=jg.noise.Gaussian(),
    ... )
    >>> {name: round(value, 2) for name, value in school.params.items()}
    {'beta': 1.67, 'alpha': 0.44}
    """
    checks.instance("fit", fit, str | Sequence, 'a list of names such as ["beta", "alpha"]')
    checks.instance(
        "optimizer",
        optimizer,
        optax.GradientTransformation | None,
        "an optax optimiser such as optax.adam(0.05)",
    )
    starts = checks.whole("starts", starts)
    max_steps = None if max_steps is None else checks.whole("max_steps", max_steps)
    weight = checks.non_negative("smoothness", smoothness)
    checks.instance("model", model, Model, "a jg.Model, such as jg.sir(...)")
    stated = Stated.of({} if priors is None else priors, model)
    if priors and optimizer is not None:
        raise ValueError("A fit with priors takes Gauss-Newton steps; drop optimizer.")
    names = [fit] if isinstance(fit, str) else list(fit)
    names += [name for name in stated.names if name not in names]
    bounds = stated.narrowed(bounds)
    if model.infectivity:
        rtol = min(rtol, 1e-5)  # its steps are fixed, and must also serve a larger β

    def objective_for(inference: InferenceProblem) -> Objective:
        options = {"rtol": rtol, "atol": atol, "backend": backend}
        return objective_of(inference, uses_lna(approximation), float(weight), **options)

    def inference_of(start: Any, data: Any, t0: Times) -> tuple[InferenceProblem, np.ndarray]:
        unknown = names, bounds, stated.medians, stated.levels
        return InferenceProblem.of(model, start, data, noise, t0, TauLeap(), None, *unknown)

    if are_several(data, each):
        if optimizer is not None:
            raise ValueError("Several outbreaks are fitted by Gauss-Newton steps; drop optimizer.")
        if priors:
            raise ValueError("Several outbreaks take priors in jg.posterior, and not in calibrate.")
        by_outbreak = for_noise(cast(Mapping, data), noise)
        outbreaks, theta = Outbreaks.of(inference_of, start, by_outbreak, t0, each)
        if outbreaks.unknowns.is_free.any():
            sensitivities = np.zeros(len(theta))
            for inference, own in zip(outbreaks.inferences.values(), outbreaks.places):
                found = sensitivities_at(objective_for(inference), theta[own])
                sensitivities[own] = np.fmax(sensitivities[own], found)
            unknowns, theta = with_natural_units(outbreaks.unknowns, theta, sensitivities)
            outbreaks = outbreaks.on_scale(unknowns)
        parts = tuple(map(objective_for, outbreaks.inferences.values()))
        joint = JointObjective(parts, outbreaks.places, outbreaks.unknowns)
        return _fitted_together(outbreaks, joint, theta, starts, max_steps)

    inference, theta = inference_of(start, data, t0)
    objective = dataclasses.replace(objective_for(inference), with_a_prior=tuple(stated.names))
    if inference.unknowns.is_free.any() and len(theta) <= MOST_RESCALED:
        sensitivities = sensitivities_at(objective, theta)
        unknowns, theta = with_natural_units(inference.unknowns, theta, sensitivities)
        unknowns, theta = with_units_of_members(stated.levels, unknowns, theta)
        inference = inference._replace(unknowns=unknowns)
        objective = dataclasses.replace(objective, unknowns=unknowns)
    noises = inference.noises
    unknowns = inference.unknowns
    problem = objective.problem
    tables = Priors.of(stated.laws, unknowns, of_theta=False) if priors else None

    def loss_of(objective: Objective) -> Objective | WithPriors:
        return objective if tables is None else WithPriors(objective, tables, stated.levels)

    limit_of = functools.partial(limit_for, rtol=rtol, atol=atol, max_steps=MAX_STEPS)
    with progress_bar(progress, desc="calibrate", unit=" solves") as bar:

        def report(loss: float) -> None:
            bar.set_postfix(loss=f"{loss:.6g}", refresh=False)
            bar.update()

        optimum = _minimum(loss_of(objective), theta, optimizer, starts, max_steps, report)
        while isinstance(objective.limit, Renewal) and np.isfinite(optimum.loss):
            finer: Any = limit_of(unknowns.applied(optimum.theta, problem, noises)[0])
            if finer.cohorts.size < 2 * objective.limit.cohorts.size:
                break
            objective = dataclasses.replace(objective, limit=finer)
            optimum = _minimum(loss_of(objective), optimum.theta, optimizer, 1, max_steps, report)
    if not np.isfinite(optimum.loss):
        raise SimulationError(UNSOLVED)
    if objective.loses_a_compartment(optimum.theta):
        checked_fields(unknowns.applied(optimum.theta, problem, noises)[0], objective.limit)
    if tables is None:
        result = LimitFit(inference, objective, optimum)
    else:
        result = ModeFit(inference, objective, optimum, tables)
    if objective.kalman is not None:
        warn_of_small_counts(result._problem, inference.data, result._moments.mean)
    for problem_with_data in result.contradictions:
        checks.warn(f"Do not trust this fit: {problem_with_data}")
    return result
