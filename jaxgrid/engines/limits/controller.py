"""Step-size control for the patch ODE.

A step must meet three demands.

1. Its error, at every site, is small beside the compartment's own size. An epidemic can return from
   a millionth of a person, so no size is too small to matter, down to `SMALLEST`.
2. It is short beside the time in which a small disturbance grows or fades. The error does not show
   that where the solution stands still, but a derivative of the solution does not stand still.
3. It passes over nothing sudden in a rate, which the few stages of a step might all miss.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.arithmetic import largest
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Fault
from jaxgrid.engines.limits.equation import Equation, Rows

#: A compartment is followed down to this many individuals.
SMALLEST = 1e-20
# Where sites are linked, the error at each is measured against no less than this share of the
# compartment's peak. The far tail of a front is noise to any tolerance, and has no weight.
TAIL = 0.05
# A step times the rates of growth and of fading, at the default tolerance; and the most that an
# explicit method can take of either.
GROWTH_STEP = 0.6
FADING_STEP = 1.0
STABLE_STEP = 2.5
DEFAULT_RTOL = 1e-5
# A ramp is crossed in at least this many steps.
RAMP_STEPS = 10


def _largest(x: Array) -> Array:
    """The maximum norm."""
    return jnp.max(jnp.abs(x))


class Control(NamedTuple):
    """What is carried from step to step, and from one piece to the next."""

    #: The step to try next, in the model's time.
    step: Array
    #: Whether some compartment has fallen below `SMALLEST`.
    lost: Array
    fault: Fault | None


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """For an `Equation`, whose time runs from 0 to 1."""

    rtol: Array
    atol: Array
    longest: Array
    #: Whether to follow each compartment at its own size. `atol` then serves only the root finder
    #: of an implicit solver, which reads it from here.
    follows: Array = eqx.field(kw_only=True)
    linked: Array = eqx.field(kw_only=True)
    first: Control = eqx.field(kw_only=True)
    max_steps: int = eqx.field(static=True, kw_only=True)
    implicit: bool = eqx.field(static=True, kw_only=True)
    norm: Callable[[Array], Array] = eqx.field(static=True, default=_largest, kw_only=True)

    def wrap(self, direction: Values) -> "Controller":
        """For diffrax. Time only runs forwards here."""
        return self

    def _shortest(self, equation: Equation, t: Array) -> Array:
        """A step that is kept whatever its error: across a jump from nothing, none is small."""
        return jnp.minimum(
            equation.problem.finest(equation.time(t)) / 4, equation.piece.length / 4096
        )

    def _allowed(self, equation: Equation, t: Array, y: Rows) -> Array:
        """Demand 2."""
        growth, fading = equation.paces(t, y)
        fading *= not self.implicit
        stable = STABLE_STEP / (growth + fading)
        looser = jnp.maximum(self.rtol / DEFAULT_RTOL, 1e-3) ** 0.25
        accurate = looser / (growth / GROWTH_STEP + fading / FADING_STEP)
        # In a stiff model, accuracy gives way to the budget of steps. Stability does not.
        affordable = 4 * equation.piece.length / self.max_steps
        return jnp.minimum(jnp.minimum(stable, jnp.maximum(accurate, affordable)), self.longest)

    def _end(self, equation: Equation, t: Array, y: Rows, step: Array) -> Array:
        """Where the step from t ends. The steps left are equal, so that the last is no sliver."""
        length = jnp.maximum(equation.piece.length, 1e-30)
        problem = equation.problem
        shortest = self._shortest(equation, t)
        step = jnp.minimum(step, self._allowed(equation, t, y))
        if equation.ramps_time and equation.ramped:
            # A reverse pass works the steps out again, with other rounding. On a ramp it must
            # find the same ones, so they are powers of two.
            step = jnp.where(step > 0, jnp.exp2(jnp.floor(jnp.log2(step) + 0.1)), step)
        step = jnp.minimum(step, (1 - t) * length)
        count = jnp.ceil((1 - t) * length / jnp.maximum(jnp.maximum(step, shortest), 1e-35) * 0.95)
        share = (1 - t) / jnp.maximum(count, 1)
        if problem.system.drifts:
            begin = equation.time(t)
            ramp = equation.time_ramp(t)
            # With ramps, one that is under way or about to begin counts. Without, a jump at
            # either end is left to the error estimate.
            margin = ramp if equation.ramps_time else -shortest / 2

            def passes_something(share: Array) -> Array:
                calm = problem.is_calm(
                    equation.piece, begin - margin, begin + share * length + margin
                )
                return ~calm & (share * length > 2 * jnp.maximum(shortest, ramp / RAMP_STEPS))

            share = lax.while_loop(passes_something, lambda share: share / 2, share)
        return jnp.where(share < 1 - t, t + share, 1.0)

    def init(  # type: ignore[override]
        self,
        terms: object,
        t0: Array,
        t1: Array,
        y0: Rows,
        dt0: None,
        args: Equation,
        *_: object,
        **__: object,
    ) -> tuple[Array, Control]:
        """For diffrax: the end of the first step, and the controller's first state."""
        return self._end(*lax.stop_gradient((args, t0, y0, self.first.step))), self.first

    def _sizes(self, y: Rows) -> Rows:
        """What each count's error is measured against."""
        return jnp.abs(y) + TAIL * self.linked * jnp.abs(y).max(axis=1, keepdims=True)

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Array,
        t1: Array,
        y0: Rows,
        y1_candidate: Rows,
        args: Equation,
        y_error: Rows,
        error_order: Numbers,
        controller_state: Control,
    ) -> tuple[Array, Array, Array, bool, Control, diffrax.RESULTS]:
        """For diffrax: whether a step is kept, and where the next one ends."""
        t0, t1, y0, y1, equation, y_error, (planned, lost, fault) = lax.stop_gradient(
            (t0, t1, y0, y1_candidate, args, y_error, controller_state)
        )
        before = self._sizes(y0)
        after = self._sizes(y1)
        own_size = self.rtol * (jnp.maximum(before, after) + SMALLEST)
        given = self.atol + self.rtol * jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        scale = jnp.where(self.follows, own_size, given)
        error = _largest(
            jnp.where(jnp.isfinite(y_error) & jnp.isfinite(scale), y_error / scale, jnp.inf)
        )
        crossed = zip(equation.progress(t0, y0), equation.progress(t1, y1))
        hurry = RAMP_STEPS / 2 * largest(jnp.nan_to_num(abs(b - a)) for a, b in crossed)
        error = jnp.maximum(error, hurry**error_order)

        step = (t1 - t0) * equation.piece.length
        is_shortest = step <= 2.5 * self._shortest(equation, t0)
        # Within 100 floats of the end diffrax offers the rest and then half of it, for ever.
        is_shortest |= (1 - t0 <= 64 * jnp.finfo(t0.dtype).eps) & (t1 < 1)
        keep = (error <= 1) | is_shortest & jnp.isfinite(y1).all()
        factor = jnp.clip(0.85 * error ** (-1 / error_order), 0.1, 5.0)
        # A step that an output cut short says little against the longer one that was planned.
        planned = jnp.where(factor >= 5, jnp.maximum(5 * step, planned), factor * step)
        begin = jnp.where(keep, t1, t0)
        end = self._end(equation, begin, jnp.where(keep, y1, y0), planned)

        people = len(equation.problem.system.compartments)
        falls = (before[:people] >= SMALLEST) & (after[:people] < SMALLEST)
        lost |= keep & falls.any() & self.follows
        control = Control(planned, lost, equation.checked(fault, t0, y0))
        stuck = ~keep & is_shortest | (False if control.fault is None else control.fault.event >= 0)
        result = diffrax.RESULTS.where(
            stuck, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful
        )
        return keep, begin, end, False, control, result
