"""Scores, which say how promising a replica is. A poor one costs time, and biases nothing."""

import abc
import dataclasses
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.arithmetic import total
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import one_kernel
from jaxgrid.core.functions import Frozen
from jaxgrid.core.pytrees import Module
from jaxgrid.engines.limits.equation import Equation
from jaxgrid.formula.evaluate import evaluate
from jaxgrid.run.records import one_time
from jaxgrid.system.conditions import Condition
from jaxgrid.system.pace import fastest_hop, rough_pace
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import readings, reported
from jaxgrid.system.timeline import Piece

#: A forecast's step, times the sum of the rates for each individual.
STEP = 1.2
#: The steps of a forecast that sees an outbreak out, and of one that sees a generation or two.
FAR = 48
NEAR = 5
#: Added to both sides of a ratio.
TRACE = 1e-30


class Score(Module):
    """A function of a replica's state that rises on the way to the event."""

    @abc.abstractmethod
    def of(self, problem: Problem, rows: Mapping[str, Array], piece: Piece) -> Array:
        """One replica's, from its `state_keys` at the end of a piece."""

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """What it is, in words."""


class Forecasting(Score):
    """How near the deterministic limit, run on from the replica's state, comes to the event.

    A shortfall of so many cases matters less where many events are still to come, since chance can
    then make it up. So it is divided by a power of their number: at 1/2 it is in standard
    deviations, more or less. Where the event needs only a few cases, such as the first beyond a
    barrier, the ratio of the forecast to the threshold says more than their difference.
    """

    step: Values
    steps: Values
    power: Values
    by_ratio: Values

    @classmethod
    def candidates(cls, problem: Problem) -> list["Forecasting"]:
        """The forms that are tried: far and near forecasts, by difference and by ratio."""
        pace = rough_pace(problem) + fastest_hop(problem)
        step = np.float64(STEP / max(pace, 1e-30))
        settings = (FAR, 0.35, False), (FAR, 0.28, False), (FAR, 0.0, True), (NEAR, 0.0, True)
        return [cls(step, np.int32(n), np.float64(power), np.bool_(x)) for n, power, x in settings]

    def _gap(self, greater: Array, lesser: Array) -> Array:
        """How far one side of a comparison is above the other."""
        ratio = jnp.log(greater + TRACE) - jnp.log(lesser + TRACE)
        return jnp.where(self.by_ratio & (greater >= 0) & (lesser > 0), ratio, greater - lesser)

    def of(self, problem: Problem, rows: Mapping[str, Array], piece: Piece) -> Array:
        model = problem.system
        timeline = problem.timeline
        people = len(model.compartments)
        flows = model.compartments + model.tally_names
        horizon = jnp.minimum(timeline.span - piece.end, self.step * self.steps)
        steps = jnp.ceil(horizon / self.step).astype(jnp.int32)
        step = horizon / jnp.maximum(steps, 1)

        def nearness(y: list[Array], during: Piece) -> Array:
            assert problem.until is not None
            counted = [rows[name] + more for name, more in zip(model.tally_names, y[people:])]
            ahead = {**rows, **dict(zip(flows, y[:people] + counted))}
            margin = problem.until.margin(readings(problem, ahead, during, during.end), self._gap)
            events = total([jnp.ones(()), *(tally.sum() for tally in y[people:])])
            return margin * jnp.exp(-self.power * jnp.log(events))

        def midpoint_step(k: Array, carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            (y, best) = carry
            begin = piece.end + k * step
            index = jnp.sum(timeline.pieces.begin <= begin + step / 2, dtype=jnp.int32) - 1
            during = dataclasses.replace(problem.piece(index), begin=begin, length=step)
            slopes = Equation(problem, during).slopes
            middle = [row + change / 2 for row, change in zip(y, slopes(0.0, y))]
            y = [jnp.maximum(row + change, 0) for row, change in zip(y, slopes(0.5, middle))]
            return y, jnp.fmax(best, nearness(y, during))

        # Tallies count from zero, so that a few more keep their digits.
        first = [rows[name] * (k < people) for k, name in enumerate(flows)]
        return one_kernel(lax.fori_loop)(0, steps, midpoint_step, (first, nearness(first, piece)))[
            1
        ]

    @property
    def description(self) -> str:
        if self.by_ratio:
            return f"the limit's {'short' if self.steps == NEAR else 'long'} forecast"
        return f"the limit's forecast, over the events to come to the power {self.power:g}"


class OfTotals(Score):
    """The user's formula."""

    formula: Condition

    def of(self, problem: Problem, rows: Mapping[str, Array], piece: Piece) -> Array:
        read = readings(dataclasses.replace(problem, until=self.formula), rows, piece, piece.end)
        return jnp.asarray(evaluate(self.formula.tree, self.formula.scope(read)), float)

    @property
    def description(self) -> str:
        return "your own"


class OfFields(Score):
    """The user's function."""

    function: Frozen

    def of(self, problem: Problem, rows: Mapping[str, Array], piece: Piece) -> Array:
        fields = reported(problem, rows, piece)
        wanted = one_time(problem.system)
        shaped = {key: fields[key].reshape(x.shape).astype(x.dtype) for key, x in wanted.items()}
        return jnp.asarray(self.function(shaped), float)

    @property
    def description(self) -> str:
        return "your own"


def scores_for(problem: Problem, given: str | Callable[..., Values] | None) -> list[Score]:
    """Those to choose from."""
    if given is None:
        return list(Forecasting.candidates(problem))
    if not callable(given):
        return [OfTotals(Condition.of(problem.system, given, "score"))]
    function = Frozen("score", given, one_time(problem.system))
    if getattr(function.shapes, "shape", None) != ():
        raise ValueError("score must give one number for the fields of one time.")
    return [OfFields(function)]
