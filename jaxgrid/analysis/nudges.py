"""How far a value is moved each way for a central difference of ensembles.

A step must be long enough to stand out from chance, and short beside whatever the value decides.
A share of the value itself suits a rate. It does not suit a day or a threshold, whose size depends
on where the clock or the scale begins, so those go by the jump that they move.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgrid.core.checks import Values
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.features import JUMPS
from jaxgrid.formula.tree import COMPARISONS, Call, Expression, Kind, Name, Number, names, nodes
from jaxgrid.system.parameters.constant import Constant
from jaxgrid.system.problem import Problem

#: A value moves by this share of itself, and a threshold by this share of its distance.
STEP = 0.05
#: A share of people that is near 1 moves by at least this share of itself.
LEAST_STEP = 0.01
#: A time moves by this share of the run,
TIME_STEP = 0.01
#: or if that is less by this share of the way to the next jump or the run's end,
ROOM = 0.25
#: but by no less than this share of the run.
LEAST_TIME_STEP = 2e-4
#: A formula's jumps are looked for at so many times.
LOOKS = 1025


def for_a_value(value: Array, is_share: bool) -> Array:
    """The step in a number that decides no jump. A share stays below 1 where it can."""
    size = abs(value)
    return jnp.clip(1 - size, LEAST_STEP * size, STEP * size) if is_share else STEP * size


def for_times(times: Array, others: Array, begin: Values, end: Values) -> Array:
    """The step in each of some `times`, in a run that also jumps at the `others`."""
    span = end - begin
    landmarks = jnp.sort(jnp.concatenate([others.ravel(), jnp.array([begin, end], float)]))
    itself = 1e-5 * span
    before = jnp.searchsorted(landmarks, times - itself) - 1
    after = jnp.searchsorted(landmarks, times + itself)
    since = jnp.where(before >= 0, times - landmarks[before], jnp.inf)
    until = jnp.where(after < len(landmarks), landmarks[after] - times, jnp.inf)
    return jnp.clip(ROOM * jnp.minimum(since, until), LEAST_TIME_STEP * span, TIME_STEP * span)


def _gap_of(jump: Call) -> Expression:
    """A smooth formula that passes zero wherever a comparison, a `floor` or a `%` jumps."""
    if jump.operation in COMPARISONS:
        return Call("-", jump.operands)
    turns = Call("/", jump.operands) if jump.operation == "%" else jump.operands[0]
    return Call("sin", (Call("*", (Number(jnp.pi), turns)),))


def _gaps(trees: Sequence[Expression], numbers: Mapping[str, Array]) -> Iterator[Expression]:
    """The gap of each jump that reads no parameter but these."""
    parts = dict.fromkeys(node for tree in trees for node in nodes(tree))
    for part in parts:
        is_jump = isinstance(part, Call) and part.operation in JUMPS
        if is_jump and names(part, Kind.PARAMETER) <= set(numbers):
            assert isinstance(part, Call)
            yield _gap_of(part)


class _Course(NamedTuple):
    """One gap at each look and in each cell where it differs, with the counts as they start."""

    size: Float[Array, "looks cells"]
    by_time: Float[Array, "looks cells"]
    by_value: Float[Array, "looks cells"]

    def crossings(self, looks: Array) -> Float[Array, "intervals cells"]:
        """When it passes zero between each look and the next, or infinity."""
        first, second = self.size[:-1], self.size[1:]
        passes = (first * second <= 0) & (first != second)
        part = first / jnp.where(passes, first - second, 1)
        return jnp.where(passes, looks[:-1, None] + part * jnp.diff(looks)[:, None], jnp.inf)


def _course(gap: Callable[[Array, Array], Array], looks: Array) -> _Course:
    """From a gap as a function of the time and of a shift in the value."""
    zero, one = jnp.zeros(()), jnp.ones(())

    def at(time: Array) -> _Course:
        size, by_time = jax.jvp(gap, (time, zero), (one, zero))
        _, by_value = jax.jvp(gap, (time, zero), (zero, one))
        return _Course(size, by_time, by_value)

    return jax.vmap(at)(looks)


def for_a_jump(name: str, problem: Problem, trees: Sequence[Expression], end: Values) -> Array:
    """The step in a parameter that the jumps in these formulas read, or infinity if none does.

    A jump that the run passes in time is moved as a time would be. For any other, such as a
    threshold of a count, the step is a share of what would bring it about at the start.
    """
    model = problem.system
    numbers = {
        key: jnp.asarray(parameter.value, float).ravel()
        for key, parameter in model.parameters.items()
        if isinstance(parameter, Constant) and jnp.size(parameter.value) in (1, model.cells.size)
    }
    counts = dict(zip(model.compartments, jnp.asarray(problem.initial.expected, float)))

    def as_function(gap: Expression) -> Callable[[Array, Array], Array]:
        def value(time: Array, shift: Array) -> Array:
            def lookup(leaf: Name) -> Values:
                if leaf.kind is Kind.PARAMETER:
                    return numbers[leaf.name] + shift * (leaf.name == name)
                if leaf.kind is Kind.COUNT:
                    return counts[leaf.name]
                return time if leaf.kind is Kind.TIME else 0.0

            return jnp.ravel(jnp.asarray(evaluate(gap, Scope(lookup, problem.inside)), float))

        return value

    looks = jnp.linspace(problem.t0, end, LOOKS)
    courses = [_course(as_function(gap), looks) for gap in _gaps(trees, numbers)]
    crossings = [course.crossings(looks) for course in courses]
    every_crossing = jnp.concatenate([jnp.zeros(0), *(times.ravel() for times in crossings)])

    def least(steps: Array) -> Array:
        return jnp.where(steps > 0, steps, jnp.inf).min()

    step = jnp.asarray(jnp.inf)
    for course, times in zip(courses, crossings):
        passes = jnp.isfinite(times)
        shift = for_times(jnp.where(passes, times, end), every_crossing, problem.t0, end)
        for_each_unit_of_time = abs(course.by_time / course.by_value)[:-1]
        in_time = least(jnp.where(passes, shift * for_each_unit_of_time, jnp.inf))
        from_afar = least(STEP * abs(course.size / course.by_value))
        step = jnp.minimum(step, jnp.where(passes.any(), in_time, from_afar))
    return step
