"""From a subject to its objective."""

from typing import Any

import numpy as np

from jaxgrid.inference.gradient.kalman import Kalman
from jaxgrid.inference.gradient.likelihood import MAX_STEPS
from jaxgrid.inference.gradient.objective import Objective
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.limits.paths import limit_for

UNSOLVED = "The limit could not be solved at the first guess. Call jg.solve on it to see why."


def objective_of(
    inference: InferenceProblem, with_chance: bool, smoothness: float = 0.0, **tolerances: Any
) -> Objective:
    """Around the limit, or `with_chance` by the linear noise approximation."""
    problem = inference.problem()
    data = inference.data
    noises = inference.noises
    limit = limit_for(problem, max_steps=MAX_STEPS, **tolerances)
    kalman = Kalman.of(problem, data, noises, tolerances.get("rtol", 1e-4)) if with_chance else None
    return Objective(
        problem, limit, data, noises, inference.unknowns, np.float64(smoothness), kalman
    )
