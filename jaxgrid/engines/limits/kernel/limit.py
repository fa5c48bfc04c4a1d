"""The limit on its kernel. As with diffrax, JAX does what happens between two pieces."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure, Fault
from jaxgrid.engines.kernels import support
from jaxgrid.engines.limits.controller import Control
from jaxgrid.engines.limits.equation import Equation, Rows
from jaxgrid.engines.limits.kernel import primitive
from jaxgrid.engines.limits.kernel.equations import Outline
from jaxgrid.engines.limits.kernel.on_host import HostRun, RunReport
from jaxgrid.engines.limits.kernel.program import SETTINGS, program_of
from jaxgrid.engines.limits.kernel.values import inputs_of
from jaxgrid.engines.limits.markov import Crossed, Markov, Path
from jaxgrid.engines.limits.stopping import Searched, Test
from jaxgrid.engines.limits.switches import has_traced_mixture
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece, Steps

#: With a tighter tolerance, the error's estimate would be rounding noise.
LEAST_RTOL = 1e-13


class _Searching(NamedTuple):
    """A search, between two steps."""

    so_far: Searched
    #: The step to try next, in the model's time, and how many have been taken.
    step: Array
    taken: Array
    has_failed: Array


def is_one_launch(problem: Problem) -> bool:
    """Whether nothing happens between two pieces."""
    return not problem.system.has_instants and problem.until is None


def _fault_in(report: RunReport, earlier: Fault | None) -> Fault | None:
    """The earlier fault if there was one, or else the report's."""
    if earlier is None:
        return None
    own = Fault(report.broken.astype(np.int32), report.broken_at)
    return jax.tree.map(lambda old, new: jnp.where(earlier.event < 0, new, old), earlier, own)


class KernelLimit(Markov):
    """The limit of a model without memory, in generated C++. Its `solver` is for `reference`."""

    @property
    def reference(self) -> Markov:
        """The same limit by diffrax."""
        return Markov(self.rtol, self.atol, self.longest, self.solver, self.max_steps, self.floor)

    def _settings(self, **others: Values) -> Values:
        """The numbers that steer a launch. `others` has any that are not the usual, by name."""
        settings = {
            "RTOL": checks.namespace(self.rtol).maximum(self.rtol, LEAST_RTOL),
            "ATOL": self.atol,
            "LONGEST_STEP": self.longest,
            "MOST_STEPS": self.max_steps,
            "FIRST_STEP": np.inf,
            "ADDS_TALLIES_UP": False,
            "TAKES_ONE_STEP": False,
        } | others
        numbers = [settings[name] for name in SETTINGS]
        return checks.namespace(numbers).array(numbers, float)

    # On the host.

    def runs_on_the_host(self, problem: Problem) -> bool:
        """Whether `on_the_host` serves a problem."""
        if not is_one_launch(problem) or checks.is_traced(problem, self):
            return False
        return support.obstacle_on_a_cpu() is None

    def on_the_host(
        self,
        problem: Problem,
        for_derivative: bool,
        adds_up: bool = False,
        steps: Steps | None = None,
    ) -> HostRun:
        """The problem as a call from NumPy.

        If it `adds_up`, its tallies count from the start. Its legs are the `steps`, or by default
        the pieces of its timeline.
        """
        legs, stops = steps or (problem.timeline.pieces, problem.timeline.stops)
        inputs = inputs_of(problem, legs, problem.initial.expected, self.floor)
        program = program_of(Outline.of(problem.system, inputs, for_derivative))
        return HostRun(program, inputs, self._settings(ADDS_TALLIES_UP=adds_up), stops)

    # In compiled code.

    def _one_piece(
        self, equation: Equation, y: Rows, in_reverse: bool, **settings: Values
    ) -> tuple[Rows, RunReport]:
        """A launch for an equation's piece, which adds its events to the tallies."""
        problem = equation.problem
        people = len(problem.system.compartments)
        leg: Piece = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], equation.piece)
        inputs = inputs_of(problem, leg, y[:people], equation.floor)
        program = program_of(Outline.of(problem.system, inputs, equation.ramps_time))
        steering = self._settings(**settings)
        (rows,), report = primitive.solved(program, inputs, steering, np.ones(1), in_reverse)
        return y.at[:people].set(0).at[: len(rows)].add(rows), report

    def search(self, control: Control, equation: Equation, y: Rows, test: Test) -> Searched:
        """With a launch for each step."""
        piece = equation.piece

        def step(now: _Searching) -> _Searching:
            share = now.so_far.share
            left = Piece(
                equation.time(share), (1 - share) * piece.length, piece.segment, piece.index
            )
            rest = Equation(equation.problem, left)
            y, report = self._one_piece(
                rest, now.so_far.y, False, FIRST_STEP=now.step, TAKES_ONE_STEP=True
            )
            share = 1 - (1 - share) * (1 - report.share_reached)
            has_failed = (report.status != 0) | (now.taken >= self.max_steps)
            so_far = Searched(test(share, y) & ~has_failed, share, y)
            return _Searching(so_far, report.next_step, now.taken + 1, has_failed)

        def goes_on(now: _Searching) -> Array:
            return ~now.so_far.is_found & (now.so_far.share < 1) & ~now.has_failed

        nothing = Searched(jnp.bool_(False), jnp.zeros(()), y)
        first = _Searching(nothing, control.step, jnp.zeros((), int), jnp.bool_(False))
        return lax.while_loop(goes_on, step, first).so_far

    def across(
        self, control: Control, equation: Equation, y: Rows, adjoint: diffrax.AbstractAdjoint
    ) -> Crossed:
        in_reverse = not isinstance(adjoint, diffrax.ForwardMode)
        # A first step of its own would keep each run of a `vmap` from the others' lanes.
        y, report = self._one_piece(equation, y, in_reverse)
        lost = control.lost | (report.is_lost > 0)
        control = Control(control.step, lost, _fault_in(report, control.fault))
        return Crossed(y, control, report.status.astype(np.int32), report.steps.astype(int))

    def path(
        self, problem: Problem, adjoint: diffrax.AbstractAdjoint, for_derivative: bool = True
    ) -> Path:
        """As `Markov.path`. It has one derivative: forwards with a `ForwardMode`, or in reverse."""
        if not is_one_launch(problem):
            return super().path(problem, adjoint, for_derivative)
        return self._in_one_launch(problem, adjoint, for_derivative, adds_up=False)

    def values_in_one_launch(self, problem: Problem, adds_up: bool) -> Path:
        """A path with no derivative. If it `adds_up`, its tallies count from the start."""
        return self._in_one_launch(problem, diffrax.ForwardMode(), False, adds_up)

    def _in_one_launch(
        self,
        problem: Problem,
        adjoint: diffrax.AbstractAdjoint,
        for_derivative: bool,
        adds_up: bool,
    ) -> Path:
        """`path` where nothing happens between pieces. Only the values can be added up."""
        timeline = problem.timeline
        inputs = inputs_of(problem, timeline.pieces, problem.initial.expected, self.floor)
        program = program_of(Outline.of(problem.system, inputs, for_derivative))
        settings = self._settings(ADDS_TALLIES_UP=adds_up)
        in_reverse = not isinstance(adjoint, diffrax.ForwardMode)
        rows, report = primitive.solved(program, inputs, settings, timeline.stops, in_reverse)
        status = problem.status() | Failure.INPUT.where(has_traced_mixture(problem))
        status = jnp.where(status == 0, report.status.astype(np.int32), status)
        fault = _fault_in(report, problem.no_fault())
        return Path(rows, status, report.steps.astype(int), fault, report.is_lost > 0)
