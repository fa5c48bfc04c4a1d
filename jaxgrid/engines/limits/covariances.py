"""The mean and the covariance of the linear noise approximation, forward in time.

The covariance C follows dC/dt = J C + C Jᵀ + Q (van Kampen, 1961), where J is the Jacobian of the
limit, and Q is the sum over all that can happen of its rate times the square of its jump.

A small model keeps all of C. A larger one keeps a block for each site, and takes a site's deviation
to act on itself as a deviation of all sites together would.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core.arithmetic import ratio
from jaxgrid.core.checks import Values
from jaxgrid.engines.limits.equation import Equation, Rows, acted, first_rows
from jaxgrid.engines.limits.linear_noise import Jittered
from jaxgrid.system.moving import draws_of
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System
from jaxgrid.system.timeline import Piece

#: The most compartments and tallies, times sites and groups, of which all covariances are kept.
MOST_WHOLE = 128

Covariance = Float[Array, "blocks width width"]


def contracted(subscripts: str, *operands: Values) -> Array:
    """`einsum` at full precision, which a GPU does not use by default."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


class MeanAndCovariance(NamedTuple):
    """The Gaussian law of the rows."""

    mean: Rows
    covariance: Covariance
    #: Their covariance with some values that no longer change, such as earlier counts, if any.
    with_earlier: Float[Array, "blocks width values"] | None = None

    def carried_by(self, jacobian: Covariance) -> Array | None:
        """`with_earlier`, after a linear map of the rows."""
        if self.with_earlier is None:
            return None
        return contracted("bij,bjk->bik", jacobian, self.with_earlier)


@dataclasses.dataclass(frozen=True)
class Blocks:
    """How rows of cells are dealt into the blocks of a covariance."""

    count: int
    #: The cells in each.
    cells: int
    rows: int

    @classmethod
    def of(cls, system: System) -> "Blocks":
        """One block for a small model, and otherwise one for each site."""
        rows = len(system.compartments) + len(system.tally_names)
        count = 1 if rows * system.cells.size <= MOST_WHOLE else system.space.size
        return cls(count, system.cells.size // count, rows)

    @property
    def width(self) -> int:
        """The values in one block."""
        return self.rows * self.cells

    def gathered(self, y: Float[Array, "... rows cells"]) -> Float[Array, "... blocks width"]:
        """Rows of cells, dealt into the blocks."""
        split = y.reshape(*y.shape[:-1], self.count, self.cells)
        return jnp.swapaxes(split, -3, -2).reshape(*y.shape[:-2], self.count, -1)

    def scattered(self, x: Float[Array, "... blocks width"]) -> Float[Array, "... rows cells"]:
        """The inverse of `gathered`."""
        split = x.reshape(*x.shape[:-1], -1, self.cells)
        return jnp.swapaxes(split, -3, -2).reshape(*x.shape[:-2], -1, self.count * self.cells)

    def jacobian(self, function: Callable[[Array], Rows], at: Array) -> Covariance:
        """Each block's answer to one entry of the argument changing in all blocks at once."""
        width = len(at) * self.cells
        nudges = self.scattered(jnp.eye(width, dtype=at.dtype)[:, None].repeat(self.count, axis=1))
        columns = jax.vmap(lambda nudge: jax.jvp(function, (at,), (nudge,))[1])(nudges)
        return jnp.moveaxis(self.gathered(columns), 0, -1)

    def diagonal(self, y: Rows) -> Covariance:
        """The covariance of independent values with these variances."""
        return self.gathered(y)[:, :, None] * jnp.eye(self.width)

    def in_cells(self, jumps: Values, rates: Float[Array, "kinds cells"]) -> Covariance:
        """For things that happen within a cell, and change its rows by their `jumps`."""
        by_block = rates.reshape(len(rates), self.count, self.cells)
        squares = contracted("ek,el,ebc->bklc", jumps, jumps, by_block)
        return contracted("bklc,cd->bkcld", squares, jnp.eye(self.cells)).reshape(
            -1, *[self.width] * 2
        )

    def in_a_row(self, row: int, covariance: Float[Array, "blocks cells cells"]) -> Covariance:
        """A covariance among the cells of one row, with zeros for all other rows."""
        padding = row * self.cells, (self.rows - 1 - row) * self.cells
        return jnp.pad(covariance, [(0, 0), padding, padding])


def first_moments(problem: Problem) -> MeanAndCovariance:
    """With the covariance of a start that is drawn."""
    blocks = Blocks.of(problem.system)
    initial = problem.initial
    mean = first_rows(problem)
    own = blocks.gathered(mean)
    covariance = jnp.zeros((blocks.count, blocks.width, blocks.width))
    if initial.draw == "multinomial":
        covariance = blocks.diagonal(mean) - ratio(own[:, :, None] * own[:, None], mean.sum())
    elif initial.draw == "one_per_site":
        same_cell = np.tile(np.eye(blocks.cells), (blocks.rows, blocks.rows))
        covariance = blocks.diagonal(mean) - own[:, :, None] * own[:, None] * same_cell
    elif initial.draws is not None:
        tallies = blocks.rows - len(initial.expected)
        spread = jnp.pad(initial.draws - initial.expected, [(0, 0), (0, tallies), (0, 0)])
        spread = blocks.gathered(spread.astype(float))
        covariance = contracted("dbi,dbj->bij", spread, spread) / len(spread)
    return MeanAndCovariance(mean, covariance)


def _noise_of_migration(equation: Equation, t: Array, y: Rows) -> Covariance | float:
    """The part of Q that comes from hops: each takes one from a cell and adds one to another."""
    problem = equation.problem
    system = equation.problem.system
    blocks = Blocks.of(system)
    noise: Covariance | float = 0.0
    space = system.cells.opened(problem.open_links(equation.piece))
    rates = problem.rates(equation.piece, equation.time(t))
    for name, rows in system.movers.items():
        for row in rows:
            hops = jnp.maximum(y[row], 0) * rates[name] * equation.piece.length
            if blocks.count == 1:
                flows = hops[:, None] * space.laplacian(jnp.eye(blocks.cells))
                own = (jnp.diag(flows.sum(axis=0)) - flows - flows.T)[None]
            else:  # the hops out of each cell, and those into it
                both = 2 * system.cells.exit_rates * hops + space.laplacian(hops)
                own = both.reshape(blocks.count, -1, 1) * jnp.eye(blocks.cells)
            noise += blocks.in_a_row(row, own)
    return noise


def _noise(equation: Equation, t: Array, y: Rows) -> Covariance:
    """Q: the sum over events, ageing and hops of the rate times the square of the jump."""
    system = equation.problem.system
    blocks = Blocks.of(system)
    noise = jnp.zeros((blocks.count, blocks.width, blocks.width))
    if system.events:
        noise += blocks.in_cells(
            system.jumps.astype(y.dtype), jnp.stack(equation.propensities(t, list(y)))
        )
    for row, axis, flow in equation.ageing(t, list(y)):
        jumps = axis.onward(jnp.eye(blocks.cells)) - jnp.eye(blocks.cells)
        by_block = flow.reshape(blocks.count, -1)
        noise += blocks.in_a_row(row, contracted("bc,ci,cj->bij", by_block, jumps, jumps))
    return noise + _noise_of_migration(equation, t, y)


def slopes(t: Array, moments: MeanAndCovariance, equation: Equation) -> MeanAndCovariance:
    """The rates of change of both, for diffrax."""
    problem = equation.problem
    system = equation.problem.system
    y = moments.mean
    blocks = Blocks.of(system)

    def own_site(y: Rows) -> Rows:
        """Those who leave take their deviation along, and those who come bring none."""
        rows = equation.changes(t, list(y))
        rates = problem.rates(equation.piece, equation.time(t))
        for name, indices in system.movers.items():
            for row in indices:
                rows[row] -= equation.piece.length * rates[name] * system.cells.exit_rates * y[row]
        return jnp.stack(rows)

    slope = own_site if blocks.count > 1 else functools.partial(equation, t)
    jacobian = blocks.jacobian(slope, y)
    pushed = contracted("bij,bjk->bik", jacobian, moments.covariance)
    growth = pushed + pushed.swapaxes(1, 2) + _noise(equation, t, y)
    return MeanAndCovariance(equation(t, y), growth, moments.carried_by(jacobian))


def after_an_instant(
    problem: Problem, piece: Piece, moments: MeanAndCovariance, latent: dict[str, Array]
) -> tuple[MeanAndCovariance, dict[str, Array]]:
    """After whatever is due at a piece's end. Switches and supplies follow the mean."""
    mean, later, _ = acted(problem, piece, moments.mean, latent)
    blocks = Blocks.of(problem.system)
    draws = draws_of(problem.system)
    if not draws:
        return moments, later
    none = jnp.zeros((len(draws), problem.system.cells.size))

    def moved(y: Rows, misses: Array) -> Rows:
        return acted(problem, piece, y, latent, lots=Jittered(dict(zip(draws, misses))))[0]

    by_state = blocks.jacobian(lambda y: moved(y, none), moments.mean)
    by_chance = blocks.jacobian(lambda misses: moved(moments.mean, misses), none)
    covariance = contracted("bij,bjk,blk->bil", by_state, moments.covariance, by_state)
    covariance += contracted("bij,bkj->bik", by_chance, by_chance)
    return MeanAndCovariance(mean, covariance, moments.carried_by(by_state)), later
