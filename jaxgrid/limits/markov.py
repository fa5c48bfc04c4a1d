"""Integrates the patch ODE with diffrax, one piece at a time."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.limits.controller import Controller
from jaxgrid.limits.equation import Equation, first_state
from jaxgrid.limits.exponential import Exponential
from jaxgrid.model.problem import Failure, Piece, Problem

# An implicit solver factorises its Jacobian up to this many unknowns, and uses GMRES beyond.
DENSE_UNKNOWNS = 64


class Path(NamedTuple):
    """Each key's values at the outputs. A transition's are its events since the output before."""

    values: Float[Array, "times keys sites"]
    status: Array
    steps: Array


def _vector_field(t: Any, y: Array, equation: Equation) -> Array:
    return equation(t, y)


def _adapted(solver: Any, unknowns: int) -> Any:
    checks.instance("solver", solver, diffrax.AbstractSolver, "a diffrax solver such as Tsit5()")
    if isinstance(solver, diffrax.AbstractImplicitSolver) and unknowns > DENSE_UNKNOWNS:
        linear = getattr(solver.root_finder, "linear_solver", None)
        if isinstance(linear, lineax.AutoLinearSolver):
            newton = diffrax.with_stepsize_controller_tols(optimistix.Newton)
            matrix_free = newton(linear_solver=lineax.GMRES(rtol=1e-3, atol=1e-6))
            solver = eqx.tree_at(lambda s: s.root_finder, solver, matrix_free)
    # Two half steps give a solver without an error estimate one.
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)


class Markov(eqx.Module):
    """The limit of a model without memory."""

    rtol: Values
    #: NaN to take it from the start.
    atol: Values
    longest: Values
    solver: Any
    max_steps: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, problem: Problem, rtol: Values, atol: Any, solver: Any, dt: Any, max_steps: int
    ) -> "Markov":
        unknowns = len(problem.model.keys) * problem.model.space.size
        return cls(
            rtol,
            np.float64(np.nan) if atol is None else checks.positive("atol", atol),
            np.float64(np.inf) if dt is None else dt,
            Exponential() if solver is None else _adapted(solver, unknowns),
            max_steps,
        )

    def _atol(self, problem: Problem) -> Array:
        """Small beside the smallest compartment, so that one infective in 10^8 is followed."""
        peaks = jnp.max(jnp.asarray(problem.initial.expected, float), axis=1)
        smallest = jnp.min(jnp.where(peaks > 0, peaks, problem.initial.per_site))
        return jnp.where(jnp.isnan(self.atol), jnp.maximum(self.rtol * smallest, 1e-30), self.atol)

    def path(self, problem: Problem, adjoint: diffrax.AbstractAdjoint) -> Path:
        people = len(problem.model.compartments)
        longest = jnp.minimum(self.longest, problem.time_scale)
        # Tighter than this, the error estimate would be rounding noise.
        rtol = jnp.maximum(self.rtol, 2 * jnp.finfo(checks.real_type()).eps)
        rtol, atol, longest = lax.stop_gradient((rtol, self._atol(problem), longest))

        @jax.checkpoint
        def advance(carry: tuple[Array, ...], piece: Piece) -> tuple[tuple[Array, ...], Array]:
            y, step, status, steps = carry
            # After a failure the remaining pieces are made empty, and take one step each.
            piece = dataclasses.replace(piece, length=jnp.where(status == 0, piece.length, 0))
            length = jnp.maximum(lax.stop_gradient(piece.length), 1e-30)
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(_vector_field),
                self.solver,
                t0=0.0,
                t1=1.0,
                dt0=None,
                y0=y,
                args=Equation(problem, piece),
                saveat=diffrax.SaveAt(t1=True, controller_state=True),
                stepsize_controller=Controller(
                    rtol=rtol,
                    atol=atol,
                    first=jnp.minimum(step / length, 1e6),
                    longest=longest / length,
                ),
                adjoint=adjoint,
                max_steps=self.max_steps,
                throw=False,
            )
            y = solution.ys[0]
            spent = solution.result == diffrax.RESULTS.max_steps_reached
            sound = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(y).all()
            failed = Failure.STEPS.where(spent) | Failure.SOLVER.where(~sound & ~spent)
            status = jnp.where(status == 0, failed, status)
            status |= problem.broken_bounds(problem.rates(piece, piece.length))
            step = jnp.where(piece.length > 0, solution.controller_state * length, step)
            # Counting each piece's events from zero keeps a late, small incidence precise.
            return (y.at[people:].set(0), step, status, steps + solution.stats["num_steps"]), y

        carry = (
            first_state(problem),
            jnp.asarray(jnp.inf, float),
            problem.status(),
            jnp.zeros((), int),
        )
        (_, _, status, steps), ys = lax.scan(advance, carry, problem.pieces)
        if problem.pieces.segment:
            output = jnp.searchsorted(problem.stops, jnp.arange(len(ys)), side="right")
            events = jax.ops.segment_sum(ys[:, people:], output, len(problem.stops))
            ys = jnp.concatenate([ys[problem.stops - 1, :people], events], axis=1)
        return Path(jnp.where(ys < 0, 0, ys), status, steps)
