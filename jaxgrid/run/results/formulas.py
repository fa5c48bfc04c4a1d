"""An outcome that is written as a formula, such as `peak(beds)` or `integral(beds > 500)`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula import totals as of_totals
from jaxgrid.formula.evaluate import apply
from jaxgrid.formula.tree import FUNCTIONS, Call, Expression, Kind, Name, Number

OVER_TIME = ("peak", "peak_time", "integral")
#: A value at each output time, or with a last axis of one a value for the whole run.
Course = Float[Values, "*runs times"]


def read_outcome(source: str, keys: Any, parameters: Any, what: str = "The outcome") -> Expression:
    """An outcome's tree, which may read these keys and parameters. `what` is for a message."""
    return of_totals.read(source, what, keys, parameters, FUNCTIONS | dict.fromkeys(OVER_TIME, 1))


def _over_time(operation: str, course: Course, ts: Course) -> Course:
    """`peak`, `peak_time` or `integral` of a course over the output times."""
    xp = checks.namespace(course, ts)
    course, ts = xp.broadcast_arrays(course, ts)
    if operation == "peak":
        return course.max(axis=-1, keepdims=True)
    if operation == "peak_time":
        return xp.take_along_axis(ts, course.argmax(axis=-1)[..., None], axis=-1)
    heights = (course[..., 1:] + course[..., :-1]) / 2
    return (heights * xp.diff(ts, axis=-1)).sum(axis=-1, keepdims=True)


def course_of(
    tree: Expression, ts: Course, totals: Mapping[str, Course], parameters: Mapping[str, Numbers]
) -> Course:
    """A formula's value at each output time."""

    def as_floats(values: Numbers) -> EitherArray:
        return checks.namespace(values).asarray(values, float)

    def value(node: Expression) -> Course:
        if isinstance(node, Number):
            return np.full(1, node.value)
        if isinstance(node, Name):
            if node.kind is Kind.PARAMETER:
                return as_floats(parameters[node.name])[..., None]
            return as_floats(ts if node.kind is Kind.TIME else totals[node.name])
        assert isinstance(node, Call)
        operands = [value(operand) for operand in node.operands]
        if node.operation in OVER_TIME:
            return _over_time(node.operation, operands[0], as_floats(ts))
        return apply(node.operation, operands, 1.0)

    return value(tree)
