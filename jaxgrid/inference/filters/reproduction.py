"""A particle's reproduction number: the spectral radius, or a mean by site or by group."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.inference.observations import Part, columns_of
from jaxgrid.limits.generations import effective_number, offspring_by_cell
from jaxgrid.model.disease import UNTOLD
from jaxgrid.model.model import Model
from jaxgrid.results.solution import SimulationError
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import piece_ending_at

#: The reproduction number is worked out for at most this many particles, evenly spaced.
SURVEYED = 1000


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


def numbers_of(
    problem: Problem, step: Array, counts: Mapping[str, Array], part: Part | None
) -> Float[Array, " columns"]:
    """At one of the problem's outputs. The problem has the particle's own latent values."""
    piece = piece_ending_at(problem, step)
    if part is None:
        return effective_number(problem, piece, counts)[None]
    cells = problem.model.cells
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
