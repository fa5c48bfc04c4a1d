"""`calibrate`: maximum likelihood, by gradients through the limit."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optax
import scipy.stats

from jaxgrid.core import checks
from jaxgrid.core.progress import progress_bar
from jaxgrid.inference.data import Noises
from jaxgrid.inference.fit import Fit
from jaxgrid.inference.gradient.fit import LimitFit
from jaxgrid.inference.gradient.likelihood import MAX_STEPS
from jaxgrid.inference.gradient.objective import FORWARD, Local, Objective
from jaxgrid.inference.gradient.optimise import (
    Optimum,
    Report,
    drive,
    gauss_newton,
    lbfgs,
    with_optax,
)
from jaxgrid.inference.noise import Poisson
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.subject import Subject
from jaxgrid.limits.renewal import Renewal
from jaxgrid.limits.solve import checked_fields, limit_for
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Start
from jaxgrid.results.solution import SimulationError
from jaxgrid.samplers.methods import TauLeap

# Further starts are the best of so many points each, within this factor of the guess.
CANDIDATES, SPREAD = 6, 6.0


def _starts(
    objective: Objective, guess: np.ndarray, count: int, report: Report
) -> list[np.ndarray]:
    """The guess, and the most promising points around it. A field moves as a whole."""
    sizes = [part.stop - part.start for part in objective.unknowns.slices.values()]
    points = scipy.stats.qmc.Halton(len(sizes), seed=0).random(CANDIDATES * (count - 1))
    candidates = guess + np.repeat((2 * points - 1) * np.log(SPREAD), sizes, axis=1)
    evaluate = objective.local if len(guess) <= FORWARD else objective.slope
    losses = []
    for theta in candidates:
        losses.append(evaluate(theta)[0])
        report(losses[-1])
    return [guess, *candidates[np.argsort(losses)[: count - 1]]]


def _minimum(
    objective: Objective,
    guess: np.ndarray,
    optimizer: Any,
    starts: int,
    max_steps: int | None,
    report: Report,
) -> Optimum:
    if optimizer is not None:
        return with_optax(objective, guess, optimizer, max_steps or 2000, report)
    points = _starts(objective, guess, starts, report)
    if len(guess) > FORWARD:
        best = min(points, key=lambda theta: objective.slope(theta)[0])
        return lbfgs(objective, best, max_steps or 1000, report)

    def evaluate(thetas: np.ndarray) -> list[Local]:
        local = objective.local(thetas[0])
        report(local.loss)
        return [local]

    optima = [drive([gauss_newton(theta, max_steps or 100)], evaluate)[0] for theta in points]
    # Among equally good ends take the first, so that what the data leave open stays at its guess.
    least = min(optimum.loss for optimum in optima)
    return min((o for o in optima if o.loss <= least + 0.01), key=lambda o: not o.converged)


def calibrate(
    model: Model,
    start: Start,
    data: Observations,
    *,
    fit: str | Sequence[str],
    noise: Noises = Poisson(),
    optimizer: Any = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    smoothness: float = 25.0,
    starts: int = 3,
    max_steps: int | None = None,
    rtol: float = 1e-4,
    atol: float | None = None,
    progress: bool | None = None,
    t0: float = 0.0,
) -> Fit:
    """Fit parameters to observations. The values in `model`, `start` and `noise` are the guess.

    Parameters
    ----------
    fit
        What to fit: a parameter (`"beta"`; all its values if it is a field or a `Schedule`), one
        value of a Schedule (`"beta[1]"`), one compartment's migration (`"mu.I"`), the number in a
        compartment at the start (`"initial.I"`), or a parameter of the noise (`"reporting"`, or
        with a noise for each key `"infection.reporting"`). One group of a `By` is `"alpha[old]"`.
    noise
        An observation model from `jaxgrid.noise`, or a mapping with one for each key of the data.
    optimizer
        Any optax optimiser, run on the parameters' logarithms from the guess alone. By default
        damped Gauss-Newton steps, or L-BFGS past 24 unknowns.
    bounds
        `(low, high)` by name; None leaves a side open. A parameter stays positive unless its lower
        bound is negative, `-inf` included, which it may be if it occurs only inside formulas.
    smoothness
        For a field, the loss gains `smoothness / 2` times the squared difference in its logarithm
        for each pair of neighbours. The default expects neighbours to differ by about 20%.
    starts
        How many starting points to descend from, the guess among them.
    max_steps
        The most steps of the optimiser from one start.
    rtol, atol
        The tolerances of `solve`.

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
    subject, theta = Subject.of(model, start, data, noise, t0, TauLeap(), None, fit, bounds)
    model, noises, laid, unknowns = subject.model, subject.noises, subject.data, subject.unknowns
    problem, _ = Problem.of(model, start, subject.ts, t0)
    checks.instance(
        "optimizer",
        optimizer,
        optax.GradientTransformation | None,
        "an optax optimiser such as optax.adam(0.05)",
    )
    starts = checks.whole("starts", starts)
    max_steps = None if max_steps is None else checks.whole("max_steps", max_steps)
    weight = checks.non_negative("smoothness", smoothness)
    if model.infectivity:
        rtol = min(rtol, 1e-5)  # its steps are fixed, and must also serve a larger β
    limit_of = functools.partial(limit_for, rtol=rtol, atol=atol, max_steps=MAX_STEPS)
    objective = Objective(problem, limit_of(problem), laid, noises, unknowns, weight)

    with progress_bar(progress, desc="calibrate", unit=" solves") as bar:

        def report(loss: float) -> None:
            bar.set_postfix(loss=f"{loss:.6g}", refresh=False)
            bar.update()

        optimum = _minimum(objective, theta, optimizer, starts, max_steps, report)
        while isinstance(objective.limit, Renewal) and np.isfinite(optimum.loss):
            finer: Any = limit_of(unknowns.applied(optimum.theta, problem, noises)[0])
            if len(finer.cohorts.first_rows) < 2 * len(objective.limit.cohorts.first_rows):
                break
            objective = dataclasses.replace(objective, limit=finer)
            optimum = _minimum(objective, optimum.theta, optimizer, 1, max_steps, report)
    if not np.isfinite(optimum.loss):
        raise SimulationError(
            "The limit could not be solved at the first guess. Call jg.solve on it to see why."
        )
    if objective.loses_a_compartment(optimum.theta):
        checked_fields(unknowns.applied(optimum.theta, problem, noises)[0], objective.limit)
    result = LimitFit(subject, objective, optimum)
    for problem_with_data in result.misfits:
        checks.warn(f"Do not trust this fit: {problem_with_data}")
    return result
