"""`optimize`: the best values of some controls."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jaxgrid.analysis.plans.controls import Controls, Point
from jaxgrid.analysis.plans.evaluators import FEW, PlanEvaluator
from jaxgrid.analysis.plans.goals import Goal, Measures
from jaxgrid.analysis.plans.plan import Plan
from jaxgrid.analysis.plans.search import (
    Best,
    best_of,
    descended,
    polished,
    sobol,
    starts_among,
    wide_points,
)
from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.core.failures import SimulationError
from jaxgrid.core.progress import progress_bar
from jaxgrid.engines.methods import Method, TauLeap
from jaxgrid.model.model import Model
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.executor import Executor
from jaxgrid.run.results.outcomes import Outcome, plain_numbers
from jaxgrid.system.idle_links import warn_of_idle_links
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import without_dates
from jaxgrid.system.starts import Start
from jaxgrid.system.unknowns import with_own_migrations
from jaxgrid.system.variation import Estimates, Variation

#: A plan is averaged over so many draws of a fit.
DRAWS = 32
#: The half widths of the boxes that are searched last, for the limit and for replicas.
BOXES = 0.1 * 0.4 ** np.arange(5)
NOISY_BOXES = 0.2 * 0.5 ** np.arange(5)


@runtime_checkable
class Uncertain(Protocol):
    """A `Fit` or a `Posterior`."""

    def sample(self, count: int, seed: int = 0) -> Estimates:
        """So many draws of the unknowns, in a form that `vary=` takes."""


def _for_the_limit(
    evaluator: PlanEvaluator, rng: np.random.Generator, progress: bool | None
) -> list[Best]:
    """The ends of the descents, the best first."""
    goal = evaluator.goal
    points = wide_points(evaluator.controls.first_guess, rng)
    with progress_bar(progress, desc="optimize", unit=" limits") as bar:
        starts = starts_among(goal, points, evaluator.of_limits(points))
        bar.update(len(points))
        if not starts:
            raise SimulationError(
                "The limit could not be solved anywhere in the ranges of the controls, or the "
                "outcome was no number. Call jg.solve on the model to see why."
            )
        ends = [descended(evaluator, start, bar.update) for start in starts]
    best = best_of(goal, ends)
    if evaluator.controls.size <= FEW:
        best = polished(goal, evaluator.of_limits, best, BOXES, rng)
    return [best, *ends]


def _for_replicas(
    evaluator: PlanEvaluator,
    ends: list[Best],
    replicas: int,
    seed: int,
    method: Method,
    rng: np.random.Generator,
) -> Best:
    """The best on one set of random numbers, with its outcome measured on another."""
    controls = evaluator.controls
    goal = evaluator.goal

    def means(points: Point, seed: int = seed) -> Measures:
        found = np.full((len(points), len(ends[0].measures)), np.nan)
        rows = [k for k, point in enumerate(points) if controls.is_in_order(point)]
        if rows:
            values = controls.values(points[rows])
            found[rows] = evaluator.of_replicas(values, replicas, seed, method).mean(axis=1)
        return found

    points = np.array([end.point for end in ends])
    if controls.size <= FEW:
        points = np.vstack([points, sobol(controls.size, min(3 + controls.size, 6), rng)])
    else:
        checks.warn(
            f"With over {FEW} numbers to choose, replicas only pick among the limit's best plans."
        )
    best = best_of(goal, [Best(*pair, ends[0].converged) for pair in zip(points, means(points))])
    if controls.size <= FEW:
        best = polished(goal, means, best, NOISY_BOXES, rng)
    (fresh,) = means(best.point[None], seed + 2)
    return best._replace(measures=np.append(fresh[0], best.measures[1:]))


def optimize(
    model: Model,
    start: Start,
    ts: Times,
    *,
    minimize: Outcome,
    controls: Mapping[str, Any],
    subject_to: str | Sequence[str] = (),
    under: Uncertain | None = None,
    replicas: int | None = None,
    seed: int = 0,
    method: Method = TauLeap(),
    devices: Devices = None,
    client: Client | None = None,
    progress: bool | None = None,
    t0: Times = 0.0,
) -> Plan:
    """The values of some controls that make an outcome least.

    Parameters
    ----------
    model, start, ts, seed, method, progress, t0
        As in `simulate`.
    minimize
        A formula or a function; see `Ensemble.outcome`. A formula may also name any control that
        is one number, as in `"beta.times[2] - beta.times[1]"`.
    controls
        For each unknown, named as in `vary`, its range `(low, high)`. One that is a field, a `By`
        or a `Schedule` in the model has each of its numbers chosen, and may have arrays as ends.
    subject_to
        Comparisons of outcomes, such as `"jab <= 20000"`. With `under` or `replicas` they hold for
        the means of their two sides.
    under
        A `Fit` or a `Posterior`. The outcome is then averaged over 32 of its draws.
    replicas
        Make the mean of so many replicas least, and not the limit.
    devices, client
        Where replicas run, as in `simulate`. The limit's search runs in this process.

    Returns
    -------
    Plan
        If no plan meets the constraints, the nearest, with a warning.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> closed = {"infection": jg.Infection("S", "I", "I", "where(0 < t - day < 20, 0.25, 0.5)")}
    >>> model = jg.sir(jg.WellMixed(), 0.5, 0.25).extend([], closed, params={"day": 50.0})
    >>> start = jg.Counts({"S": 9900, "I": 100})
    >>> plan = optimize(model, start, [400.0], minimize="infection", controls={"day": (0, 100)})
    >>> round(plan.params["day"], 1), round(plan.value, -1)
    (14.4, 5980.0)
    """
    model, times, origin = without_dates(model, start, ts, t0)
    if checks.is_traced(model, start, times, origin):
        raise TypeError("optimize runs on the host, and cannot be traced.")
    checks.instance("controls", controls, Mapping, 'a mapping such as {"day": (0, 100)}')
    checks.instance("under", under, Uncertain | None, "a Fit or a Posterior")
    checks.instance("method", method, Method, "jg.TauLeap(), jg.Exact() or jg.Euler(dt)")
    if not controls:
        raise ValueError("controls must name at least one unknown.")
    replicas = None if replicas is None else checks.whole("replicas", replicas)
    seed = checks.whole("seed", seed, least=0)

    draws = Estimates() if under is None else under.sample(DRAWS, seed)
    model = with_own_migrations(model, controls, "controls")
    variation = Variation.of(model, start, origin, draws, DRAWS, seed, "under")
    model = variation.model
    problem, times = Problem.of(model, start, times, origin)
    warn_of_idle_links(model.system, controls)
    chosen = Controls.of(model, problem, controls)
    numbers = {*plain_numbers(model.system), *chosen.plain_numbers}
    goal = Goal.of(minimize, subject_to, model.keys, numbers)
    Executor.of(devices, client)  # checks them, before the search and not after it
    evaluator = PlanEvaluator(
        chosen, start, times, origin, goal, draws, variation.changes, devices, client
    )

    rng = np.random.default_rng(seed)
    ends = _for_the_limit(evaluator, rng, progress)
    best = (
        ends[0] if replicas is None else _for_replicas(evaluator, ends, replicas, seed, method, rng)
    )
    plan = Plan(evaluator, best, seed, method)
    for sentence in plan.unmet:
        checks.warn(f"The constraint {sentence}")
    if not plan.converged and not plan.unmet:
        checks.warn("The search did not settle, so there may be a better plan.")
    return plan
