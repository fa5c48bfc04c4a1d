"""An adaptive integrating-factor solver for diffrax (Lawson, 1967).

The events are integrated by Merson's (1957) method, whose tableau is

    0   |
    1/3 | 1/3
    1/3 | 1/6  1/6
    1/2 | 1/8  0    3/8
    1   | 1/2  0   -3/2  2
    ----+-------------------------
        | 1/6  0    0    2/3  1/6

Between stages, the counts and the slopes so far are carried on by the semigroup of migration.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
from jaxtyping import Array

from jaxgrid.core.arithmetic import total
from jaxgrid.core.checks import Values
from jaxgrid.engines.limits.equation import Equation, Rows

# Rows of the tableau, over the slopes k1, k3 and k4 unless they name others.
THIRD_STAGE_OF_K1_K2 = (1 / 6, 1 / 6)
FOURTH_STAGE = (1 / 8, 3 / 8)
LAST_STAGE = (1 / 2, -3 / 2, 2)
SOLUTION = (1 / 6, 0, 2 / 3)
SOLUTION_OF_K5 = 1 / 6
#: What the last stage has too much of, before k5 is added.
EXCESS = tuple(stage - final for stage, final in zip(LAST_STAGE, SOLUTION))


def _weighted(weights: tuple[float, ...], *slopes: Array) -> Array:
    """A weighted sum of the stages' slopes."""
    return total(weight * slope for weight, slope in zip(weights, slopes))


class Exponential(diffrax.AbstractAdaptiveSolver):
    """Merson's fourth-order method on the events, with migration carried by its exact semigroup.

    The mesh then puts no limit on the step. Merson's stages never step back in time, which the
    semigroup could not do, and his error estimate also sees the error of quadrature that rough
    rates cause where migration is fast. `args` must be an `Equation`.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        """For diffrax."""
        return 4

    def init(
        self, terms: diffrax.AbstractTerm, t0: Values, t1: Values, y0: Rows, args: Equation
    ) -> None:
        """For diffrax. It keeps nothing between steps."""

    def func(self, terms: diffrax.AbstractTerm, t0: Values, y0: Rows, args: Equation) -> Rows:
        """For diffrax: the whole right-hand side."""
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Values,
        t1: Values,
        y0: Rows,
        args: Equation,
        solver_state: None,
        made_jump: Values,
    ) -> tuple[Any, ...]:  # type: ignore[override]
        """Merson's step on the events, with every stage carried on by migration's semigroup."""
        h = t1 - t0
        third = t0 + h / 3
        half = t0 + h / 2
        to_third, to_half, to_end = args.flows(t0, third, half, t1)
        y, k1 = args.carried(to_third, y0, h * args.reaction(t0, y0))
        k2 = h * args.reaction(third, y + k1 / 3)
        k3 = h * args.reaction(third, y + _weighted(THIRD_STAGE_OF_K1_K2, k1, k2))
        y, k1, k3 = args.carried(to_half, y, k1, k3)
        k4 = h * args.reaction(half, y + _weighted(FOURTH_STAGE, k1, k3))
        stage, excess = args.carried(
            to_end, y + _weighted(LAST_STAGE, k1, k3, k4), _weighted(EXCESS, k1, k3, k4)
        )
        # The last stage is itself a third-order solution; the error is a fifth of the gap
        # for linear growth, and a half leaves room for its adding up over a long rise.
        gap = SOLUTION_OF_K5 * h * args.reaction(t1, stage) - excess
        y1 = stage + gap
        return y1, gap / 2, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
