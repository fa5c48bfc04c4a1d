"""The search for the best point: first widely, then downhill from several places.

These problems are flat far from their optimum, as when a measure comes after the outbreak, and
often have several. So Sobol points cover the ranges, and sequential quadratic programming (Kraft,
1988) descends from the best few that lie apart. With few controls, ever smaller boxes around the
best are then searched as well, which also serves an outcome that has no slope.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used

from jaxgrid.analysis.plans.controls import Point
from jaxgrid.analysis.plans.evaluators import FEW, PlanEvaluator
from jaxgrid.analysis.plans.goals import SLACK, Goal, Measures

#: Starts lie at least this far apart in some entry.
APART = 0.2
MOST_STEPS = 150
#: A descent has settled once this many steps together gain under this share of the outcome.
PATIENCE = 8
SETTLED = 1e-4

Evaluate = Callable[[Point], Measures]


class Best(NamedTuple):
    """A point with its measures, and whether the search that found it settled."""

    point: Point
    measures: Measures
    converged: bool = True


def best_of(goal: Goal, candidates: list[Best]) -> Best:
    """The candidate that the goal ranks first."""
    return candidates[goal.ranked(np.array([each.measures for each in candidates]))[0]]


def sobol(size: int, power: int, rng: np.random.Generator) -> Point:
    """2^`power` points that cover the unit cube evenly. Past 1,000 dimensions they are random."""
    if size > 1000:
        return rng.random((1 << power, size))
    return scipy.stats.qmc.Sobol(size, seed=rng).random_base2(power)


def wide_points(first_guess: Point, rng: np.random.Generator) -> Point:
    """The guess, points all over, even ones from the low corner to the high, and the corners."""
    size = len(first_guess)
    even = np.linspace(0, 1, 9)[:, None].repeat(size, axis=1)
    corners = list(itertools.product((0.0, 1.0), repeat=size)) if size <= 4 else []
    all_over = sobol(size, min(5 + size, 8) if size <= FEW else 4, rng)
    return np.vstack([first_guess, all_over, even, *corners])


def starts_among(goal: Goal, points: Point, measures: Measures) -> list[Best]:
    """The best few points that lie apart, from which to go downhill."""
    size = points.shape[1]
    wanted = 5 if size <= FEW else 3 if size <= 50 else 1
    starts = list[Best]()
    for index in goal.ranked(measures):
        is_apart = all(abs(points[index] - start.point).max() > APART for start in starts)
        if is_apart and len(starts) < wanted and np.isfinite(measures[index]).all():
            starts.append(Best(points[index], measures[index]))
    return starts


def descended(evaluator: PlanEvaluator, start: Best, report: Callable[[], object]) -> Best:
    """The best point on the way down from a start, by the limit's slopes."""
    goal = evaluator.goal
    seen = [start]

    @functools.lru_cache(4)
    def measures_at(packed: bytes) -> Measures:
        point = np.clip(np.frombuffer(packed), 0, 1)
        (found,) = evaluator.of_limits(point[None])
        seen.append(Best(point, found))
        report()
        if np.isfinite(found).all():
            return found
        return start.measures + 10 * scale * (np.arange(len(found)) == 0)  # so that it steps back

    @functools.lru_cache(2)
    def slopes_at(packed: bytes) -> np.ndarray:
        point = np.clip(np.frombuffer(packed), 0, 1)
        return (
            np.nan_to_num(evaluator.slopes(point))
            if evaluator.controls.is_in_order(point)
            else first
        )

    first = np.nan_to_num(evaluator.slopes(start.point))
    # The first step then crosses about a quarter of the steepest entry's range.
    scale = 4 * abs(first[0]).max()
    if not scale:
        return start

    def constraint(number: int) -> dict[str, object]:
        lesser = 1 + 2 * number
        greater = 2 + 2 * number
        size = max(abs(start.measures[lesser]), abs(start.measures[greater]), 1e-30)
        is_equality = goal.constraints[number].is_equality

        def room(point: Point) -> float:
            measures = measures_at(point.tobytes())
            return (measures[greater] - measures[lesser]) / size - SLACK / 20 * (not is_equality)

        def slope(point: Point) -> np.ndarray:
            slopes = slopes_at(point.tobytes())
            return (slopes[greater] - slopes[lesser]) / size

        return {"type": "eq" if is_equality else "ineq", "fun": room, "jac": slope}

    heights: list[float] = []

    def stop_once_settled(point: Point) -> None:
        best = best_of(goal, seen).measures
        heights.append(np.nan if goal.excesses(best).any() else best[0])
        if goal.excesses(measures_at(point.tobytes())).any() or len(heights) <= PATIENCE:
            return
        if heights[-1 - PATIENCE] - heights[-1] <= SETTLED * abs(heights[-1]):
            raise StopIteration

    try:
        steps = scipy.optimize.minimize(
            lambda point: measures_at(point.tobytes())[0] / scale,
            start.point,
            jac=lambda point: slopes_at(point.tobytes())[0] / scale,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(0, 1),
            constraints=[constraint(number) for number in range(len(goal.constraints))],
            callback=stop_once_settled,
            options={"maxiter": MOST_STEPS, "ftol": 1e-7 * max(abs(start.measures[0]) / scale, 1)},
        ).nit
    except StopIteration:  # which an older SciPy passes on
        steps = 0
    return best_of(goal, seen)._replace(converged=steps < MOST_STEPS)


def polished(
    goal: Goal, evaluate: Evaluate, best: Best, widths: np.ndarray, rng: np.random.Generator
) -> Best:
    """The best in boxes of these half widths, each around the best of the one before."""
    size = len(best.point)
    for width in widths:
        points = np.clip(best.point + width * (2 * sobol(size, min(2 + size, 5), rng) - 1), 0, 1)
        found = [Best(*pair, best.converged) for pair in zip(points, evaluate(points))]
        best = best_of(goal, [best, *found])
    return best
