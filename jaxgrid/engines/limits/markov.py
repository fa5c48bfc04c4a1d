"""Integrates the patch ODE with diffrax, one piece at a time."""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import largest
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.core.pytrees import Structure
from jaxgrid.engines.limits.controller import Control, Controller
from jaxgrid.engines.limits.equation import Equation, Rows, acted, first_rows, remembering
from jaxgrid.engines.limits.exponential import Exponential
from jaxgrid.engines.limits.stopping import Searched, Stop, Test, after_a_piece, arrived, shortened
from jaxgrid.engines.limits.switches import has_traced_mixture
from jaxgrid.space.network import Network
from jaxgrid.space.stratified import spread
from jaxgrid.system import waiting
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System
from jaxgrid.system.timeline import Piece

# An implicit solver factorises its Jacobian up to this many unknowns, and uses GMRES beyond.
DENSE_UNKNOWNS = 64
# Up to so many hops in a piece, migration is taken in plain steps with the events.
MOST_EXPLICIT_HOPS = 1.0


class Path(NamedTuple):
    """Each key's values at the outputs. A transition's are its events since the output before."""

    values: Float[Values, "times keys sites"]
    status: Int32[Values, ""]
    steps: Values
    fault: Fault | None = None
    #: Whether some compartment fell below what the solver follows.
    lost: Values = False
    #: When `until` first held, counted from `t0`, or infinity. None without one.
    stopped_at: Values = None


class Crossed(NamedTuple):
    """What a solver leaves at the end of a piece."""

    y: Rows
    control: Control
    status: Status
    #: How many it tried.
    steps: Array


def links_sites(system: System) -> Values:
    """Whether infection or migration leads from one site to another."""
    is_linked = any(event.links_sites for event in system.table.changes)
    for name in system.movers:
        is_linked |= system.parameters[name].extent.high > 0
    return is_linked


def _across_no_time(control: Control, equation: Equation, y: Rows) -> Crossed:
    """Across an empty piece, which changes nothing but has a derivative in its own length."""
    # The change is zero, so the state and the rates need no derivative in it.
    unit = dataclasses.replace(equation.piece, length=jnp.ones(()))
    slope = lax.stop_gradient(dataclasses.replace(equation, piece=unit))(0.0, lax.stop_gradient(y))
    return Crossed(y + equation.piece.length * slope, control, jnp.int32(0), jnp.zeros((), int))


def _hops_in(equation: Equation) -> Array:
    """The most hops that anyone can expect during a piece."""
    system = equation.problem.system
    mu = largest(system.parameters[name].extent.high for name in system.movers)
    return lax.stop_gradient(mu * system.space.exit_rates.max() * equation.piece.length)


def _vector_field(t: Values, y: Rows, equation: Equation) -> Rows:
    """The right-hand side, in the form that diffrax calls."""
    return equation(t, y)


def adapted(solver: diffrax.AbstractSolver, problem: Problem) -> Any:
    """A solver for a problem. An implicit one on a large model gets a matrix-free linear solver."""
    checks.instance("solver", solver, diffrax.AbstractSolver, "a diffrax solver such as Tsit5()")
    unknowns = len(problem.system.state_keys) * problem.system.cells.size
    if isinstance(solver, diffrax.AbstractImplicitSolver) and unknowns > DENSE_UNKNOWNS:
        linear = getattr(solver.root_finder, "linear_solver", None)
        if isinstance(linear, lineax.AutoLinearSolver):
            newton = diffrax.with_stepsize_controller_tols(optimistix.Newton)
            matrix_free = newton(linear_solver=lineax.GMRES(rtol=1e-3, atol=1e-6))
            solver = eqx.tree_at(lambda s: s.root_finder, solver, matrix_free)
    # Two half steps give a solver without an error estimate one.
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)


class Markov(Structure):
    """The limit of a model without memory."""

    rtol: Numbers
    #: NaN to follow each compartment at its own size.
    atol: Numbers
    longest: Numbers
    solver: Any
    max_steps: int = eqx.field(static=True)
    #: As in `Equation`.
    floor: Values

    @classmethod
    def of(
        cls, problem: Problem, rtol: Values, atol: Values, solver: Any, dt: Values, max_steps: int
    ) -> "Markov":
        """From the arguments of `solve`, where None is the default."""
        return cls(
            rtol,
            np.float64(np.nan) if atol is None else checks.positive("atol", atol),
            np.float64(np.inf) if dt is None else dt,
            Exponential() if solver is None else adapted(solver, problem),
            max_steps,
            np.float64(0),
        )

    def _controller(self, problem: Problem, first: Control) -> Controller:
        """The control of the step size, with tolerances that suit the start and float32."""
        # Tighter than this, the error estimate would be rounding noise.
        rtol = jnp.maximum(self.rtol, 2 * jnp.finfo(checks.real_type()).eps)
        # A root finder must be asked for no less than the rounding of the largest count.
        fullest = jnp.max(jnp.asarray(problem.initial.expected, float))
        atol = jnp.where(jnp.isnan(self.atol), jnp.maximum(rtol * fullest, 1e-30), self.atol)
        return Controller(
            *lax.stop_gradient((rtol, atol, jnp.asarray(self.longest))),
            follows=jnp.isnan(self.atol),
            linked=jnp.asarray(links_sites(problem.system)),
            first=first,
            max_steps=self.max_steps,
            implicit=isinstance(self.solver, diffrax.AbstractImplicitSolver),
        )

    def _by_diffrax(
        self,
        control: Control,
        equation: Equation,
        y: Rows,
        adjoint: diffrax.AbstractAdjoint,
        event: diffrax.Event | None = None,
    ) -> Any:
        """diffrax's solution over one piece."""
        return diffrax.diffeqsolve(
            diffrax.ODETerm(_vector_field),
            self.solver,
            t0=0.0,
            t1=1.0,
            dt0=None,
            y0=y,
            args=equation,
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=self._controller(equation.problem, control),
            adjoint=adjoint,
            event=event,
            max_steps=self.max_steps,
            throw=False,
        )

    def search(self, control: Control, equation: Equation, y: Rows, test: Test) -> Searched:
        """Go through a piece until a test holds. It has no derivative."""
        event = diffrax.Event(lambda t, y, args, **_: test(t, y))
        solution = self._by_diffrax(control, equation, y, diffrax.ForwardMode(), event)
        is_found = solution.result == diffrax.RESULTS.event_occurred
        return Searched(is_found, solution.ts[0], solution.ys[0])

    def across(
        self, control: Control, equation: Equation, y: Rows, adjoint: diffrax.AbstractAdjoint
    ) -> Crossed:
        """The state at the end of a piece, from that at its beginning."""
        problem = equation.problem
        ways = [functools.partial(self._in_steps, control, equation, y, adjoint)]
        way = jnp.int32(0)
        if isinstance(adjoint, diffrax.DirectAdjoint):  # which is slow enough to compile as it is
            return ways[0]()
        if self._may_hop_explicitly(problem):
            explicit = dataclasses.replace(self, solver=diffrax.Tsit5())
            ways.append(functools.partial(explicit._in_steps, control, equation, y, adjoint))
            way = jnp.where(_hops_in(equation) <= MOST_EXPLICIT_HOPS, 1, way)
        if problem.timeline.has_breaks:
            ways.append(functools.partial(_across_no_time, control, equation, y))
            way = jnp.where(equation.piece.length == 0, len(ways) - 1, way)
        return lax.switch(way, ways)

    def _may_hop_explicitly(self, problem: Problem) -> bool:
        """Whether plain steps are worth compiling too: where the semigroup is a dear series."""
        system = problem.system
        is_by_series = isinstance(self.solver, Exponential) and isinstance(system.space, Network)
        return is_by_series and bool(system.movers)

    def _in_steps(
        self, control: Control, equation: Equation, y: Rows, adjoint: diffrax.AbstractAdjoint
    ) -> Crossed:
        """`across`, by its solver."""
        solution = self._by_diffrax(control, equation, y, adjoint)
        y = solution.ys[0]
        control = lax.stop_gradient(solution.controller_state)
        spent = solution.result == diffrax.RESULTS.max_steps_reached
        sound = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(y).all()
        failed = Failure.STEPS.where(spent) | Failure.SOLVER.where(~sound & ~spent)
        if control.fault is not None:
            at_end = lax.stop_gradient(equation).checked(control.fault, 1.0, lax.stop_gradient(y))
            fault = jax.tree.map(lambda a, b: jnp.where(sound, a, b), at_end, control.fault)
            control = control._replace(fault=fault)
            failed = jnp.where(fault.status, fault.status, failed)
        return Crossed(y, control, failed, jnp.asarray(solution.stats["num_steps"], int))

    def path(
        self, problem: Problem, adjoint: diffrax.AbstractAdjoint, for_derivative: bool = True
    ) -> Path:
        """The limit at each output, with each tally counting the events since the output before."""
        system = problem.system
        people = len(system.compartments)

        @jax.checkpoint
        def advance(carry: tuple, piece: Piece) -> tuple[tuple, tuple]:
            y, control, status, steps, latent, stop = carry
            # After a failure the remaining pieces are made empty, and take one step each.
            piece = dataclasses.replace(piece, length=jnp.where(status == 0, piece.length, 0))
            seen = problem.with_latent(latent)
            if stop is not None:
                search = functools.partial(self.search, control)
                piece, stop = shortened(seen, piece, y, stop, search)
            equation = Equation(seen, piece, self.floor, for_derivative)
            before = y
            y, control, failed, tried = self.across(control, equation, y, adjoint)
            status = jnp.where(status == 0, failed, status)
            if stop is not None:
                y, stop = arrived(equation, y, stop)
            if system.has_instants:
                latent = remembering(problem, latent, y)
                earlier, rows = (dict(zip(system.state_keys, x)) for x in (before, y))
                latent = waiting.after_a_piece(seen, piece, latent, earlier, rows, rows)
                acts = (status == 0) & (True if stop is None else stop.time == jnp.inf)
                y, latent, fault = acted(problem, piece, y, latent, control.fault, acts=acts)
                control = control._replace(fault=fault)
                status |= 0 if fault is None else fault.status
            if stop is not None:
                stop = after_a_piece(problem.with_latent(latent), piece, y, stop)
            status |= problem.broken_bounds(problem.rates(piece, piece.end))
            steps += tried * (piece.length > 0)
            # Counting each piece's events from zero keeps a late, small incidence precise.
            return (y.at[people:].set(0), control, status, steps, latent, stop), (y, latent)

        timeline = problem.timeline
        status = problem.status() | Failure.INPUT.where(has_traced_mixture(problem))
        control = Control(jnp.asarray(jnp.inf, float), jnp.bool_(False), problem.no_fault())
        carry = first_rows(problem), control, status, jnp.zeros((), int)
        (_, control, status, steps, _, stop), (ys, latent) = lax.scan(
            advance, (*carry, problem.first_latent(), Stop.of(problem)), timeline.pieces
        )
        if timeline.has_breaks:
            output = jnp.searchsorted(timeline.stops, jnp.arange(len(ys)), side="right")
            events = jax.ops.segment_sum(ys[:, people:], output, len(timeline.stops))
            ys = jnp.concatenate([ys[timeline.stops - 1, :people], events], axis=1)
        for name in system.latent_sizes:
            values = spread(latent[name].reshape(len(latent[name]), -1), system.cells.size)
            ys = jnp.concatenate([ys, values[timeline.stops - 1, None]], axis=1)
        values = jnp.where(ys < 0, 0, ys)
        stopped_at = None if stop is None else stop.time
        return Path(values, status, steps, control.fault, control.lost, stopped_at)
