"""From a subject to its objective."""

import dataclasses
from typing import Any

import numpy as np

from jaxgrid.engines.limits.paths import limit_for
from jaxgrid.inference.gradient.kalman import Kalman
from jaxgrid.inference.gradient.likelihood import MAX_STEPS
from jaxgrid.inference.gradient.objective import Objective
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.unknowns import Unknowns

UNSOLVED = "The limit could not be solved at the first guess. Call jg.solve on it to see why."
#: A step of 1 in the logarithm of a rate moves the means by a share of about this,
USUAL_SENSITIVITY = 3.0
#: and the searches are at home within this range.
SUITED = (0.3, 100.0)


def objective_of(
    inference: InferenceProblem, with_chance: bool, smoothness: float = 0.0, **tolerances: Any
) -> Objective:
    """Around the limit, or `with_chance` by the linear noise approximation."""
    problem = inference.problem()
    data = inference.data
    noises = inference.noises
    limit = limit_for(problem, max_steps=MAX_STEPS, **tolerances)
    kalman = Kalman.of(problem, data, noises, tolerances.get("rtol", 1e-4)) if with_chance else None
    subject = problem, limit, data, noises, inference.unknowns
    return Objective(*subject, np.float64(smoothness), kalman).with_the_host()


def with_natural_units(
    unknowns: Unknowns, theta: np.ndarray, sensitivities: np.ndarray
) -> tuple[Unknowns, np.ndarray]:
    """The unknowns and θ, with a unit for each unbounded one that suits a search.

    A coefficient's guess says nothing of its size, which depends on the unit of what it multiplies.
    `sensitivities` are the shares by which a step of 1 in each entry of θ moves the means.
    """
    units = np.array(unknowns.unit)
    for part in unknowns.slices.values():
        # A field's entries each move a few of the means, and share one unit.
        together = np.sqrt(np.sum(sensitivities[part] ** 2))
        is_unsuited = 0 < together < np.inf and not SUITED[0] < together < SUITED[1]
        if is_unsuited and unknowns.is_free[part].all():
            units[part] *= USUAL_SENSITIVITY / together
    rescaled = dataclasses.replace(unknowns, unit=units)
    return rescaled, np.where(unknowns.is_free, theta * unknowns.unit / units, theta)


def sensitivities_at(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """For each entry of θ, the typical share by which a step of 1 in it moves the means."""
    local = objective.local(theta)
    is_seen = ~np.isnan(objective.data.values)
    with np.errstate(all="ignore"):
        weights = np.where(is_seen, 1 / local.variance, 0)
        moves = (weights * local.jacobian.astype(float) ** 2).sum(axis=(1, 2))
        return np.sqrt(moves / np.sum(weights * local.mean**2))
