"""A particle's reproduction number: the spectral radius, or a mean by site or by group."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.failures import SimulationError
from jaxgrid.engines.limits.generations import effective_number, offspring_by_cell
from jaxgrid.engines.methods import Euler
from jaxgrid.inference.observations import Part, columns_of
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.model.model import Model
from jaxgrid.system.disease import UNTOLD
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import piece_ending_at

#: The reproduction number is worked out for at most this many particles, evenly spaced.
SURVEYED = 1000
#: A user is told where `Euler`'s steps lengthen a stay by more than this share.
NOTABLE_LENGTHENING = 0.1


def checked_levels(levels: Sequence[float]) -> np.ndarray:
    """The levels of some quantiles, each from 0 to 1."""
    wanted = checks.non_negative("levels", levels)
    checks.require("levels", wanted, wanted <= 1, "from 0 to 1")
    return wanted


def part_for(model: Model, by: str | None) -> Part | None:
    """What `by` asks a number for each of. None stands for the spectral radius."""
    if not model.infected:
        raise ValueError(f"model has no reproduction number. {UNTOLD}")
    if by is None:
        return None
    axes = list(model.cells.strata)
    checks.one_of("by", by, ["total", "site", *axes])
    return Part(by, columns_of(model, by == "site", [by] if by in axes else []))


def warn_of_long_steps(inference: InferenceProblem) -> None:
    """R is that of continuous time. Say so where `Euler` simulates an epidemic with a larger one.

    Everyone stays for whole steps, so a mean stay of 1 / h becomes dt / (1 - exp(-h dt)).
    """
    if not isinstance(inference.method, Euler):
        return
    problem = inference.problem()
    piece = piece_ending_at(problem, jnp.asarray(len(inference.ts) - 1))
    step = min(inference.method.dt, float(np.max(problem.timeline.pieces.length)))
    rate_inputs = problem.rate_inputs(problem.initial.expected, problem.rates(piece, piece.begin))
    exits = [event for event in problem.system.events if not event.travel]
    hazards = [
        sum(event.hazard(rate_inputs) for event in exits if event.source == name)
        for name in problem.system.infected
    ]
    fastest = step * max(float(jnp.max(jnp.asarray(hazard))) for hazard in hazards)
    lengthening = 1 / scipy.special.exprel(-fastest) - 1
    if lengthening > NOTABLE_LENGTHENING:
        checks.warn(
            f"This R is that of the model in continuous time. Euler's steps of {step:g} lengthen "
            f"a stay among the infected by up to {lengthening:.0%}. The epidemic that was filtered "
            "can have an R that much larger. Shorter steps, or TauLeap, make the two agree."
        )


def numbers_of(
    problem: Problem, step: Array, counts: Mapping[str, Array], part: Part | None
) -> Float[Array, " columns"]:
    """At one of the problem's outputs. The problem has the particle's own latent values."""
    piece = piece_ending_at(problem, step)
    if part is None:
        return effective_number(problem, piece, counts)[None]
    cells = problem.system.cells
    caused, arising = (part.summed(cells, x) for x in offspring_by_cell(problem, piece, counts))
    return jnp.where(arising > 0, caused / arising, 0)


def shaped(
    quantiles: Float[np.ndarray, "*levels times columns"], ts: np.ndarray, part: Part | None
) -> np.ndarray:
    """With the axes of the sites or the groups last. A number that was not found is an error."""
    is_lost = np.isnan(quantiles).any(axis=-1).reshape(-1, len(ts)).any(axis=0)
    if is_lost.any():
        time = ts[is_lost][0]
        raise SimulationError(f"The reproduction number did not converge at t = {time:g}.")
    return quantiles.reshape(*quantiles.shape[:-1], *(part.space.shape if part else ()))
