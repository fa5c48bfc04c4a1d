"""What a plan is judged by: one outcome to make small, and others to keep within bounds."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.formula.tree import Call, Expression
from jaxgrid.run.results.formulas import course_of, read_outcome
from jaxgrid.run.results.outcomes import Outcome, Outcomes

#: The outcome, and then the two sides of each constraint, the one that should be the lesser first.
Measures = Float[Values, "*points measures"]
#: A constraint counts as met if it is missed by this share of its sides.
SLACK = 1e-4


@dataclasses.dataclass(frozen=True)
class Constraint:
    """One comparison: `lesser` must be at most `greater`, or equal to it."""

    text: str
    lesser: Expression
    greater: Expression
    is_equality: bool


def _constraints(text: str, tree: Expression) -> list[Constraint]:
    """The comparisons in one formula, which may join several with `and`."""
    operation = tree.operation if isinstance(tree, Call) else ""
    if not isinstance(tree, Call) or operation not in ("and", "<", "<=", ">", ">=", "=="):
        raise ValueError(f'subject_to must hold comparisons such as "jab <= 20000", not {text!r}.')
    if operation == "and":
        return [each for part in tree.operands for each in _constraints(text, part)]
    lesser, greater = tree.operands[::-1] if operation[0] == ">" else tree.operands
    return [Constraint(text, lesser, greater, operation == "==")]


@dataclasses.dataclass(frozen=True)
class Goal:
    """The outcome to make least, and the constraints on the plan."""

    minimize: Outcome
    constraints: tuple[Constraint, ...]

    @classmethod
    def of(
        cls, minimize: Outcome, subject_to: Any, keys: Collection[str], parameters: Collection[str]
    ) -> "Goal":
        """From the user's `minimize` and `subject_to`, which may read these keys and parameters."""
        if not callable(minimize):
            read_outcome(minimize, keys, parameters, "minimize")
        texts = [subject_to] if isinstance(subject_to, str) else subject_to
        checks.instance("subject_to", texts, Sequence, 'a list such as ["jab <= 20000"]')
        trees = [read_outcome(text, keys, parameters, "subject_to") for text in texts]
        return cls(minimize, tuple(x for pair in zip(texts, trees) for x in _constraints(*pair)))

    def measures(self, runs: Outcomes) -> Measures:
        """Of one run, or of each."""
        outcome = runs.outcome(self.minimize)
        trees = [side for each in self.constraints for side in (each.lesser, each.greater)]
        sides = [course_of(tree, runs.ts, runs.totals, runs.params)[..., -1] for tree in trees]
        xp = checks.namespace(outcome, sides)
        return xp.stack(xp.broadcast_arrays(xp.asarray(outcome, float), *sides), axis=-1)

    def excesses(self, measures: Measures) -> np.ndarray:
        """By how much each constraint is missed, as a share of its sides, or zero."""
        lesser = measures[..., 1::2]
        greater = measures[..., 2::2]
        is_equality = np.array([each.is_equality for each in self.constraints], bool)
        gaps = np.where(is_equality, abs(lesser - greater), lesser - greater)
        shares = gaps / np.maximum(np.maximum(abs(lesser), abs(greater)), 1e-30)
        return np.where(shares > SLACK, shares, 0)

    def ranked(self, measures: Measures) -> np.ndarray:
        """The indices of some points from best to worst: by their excess, and then the outcome."""
        is_sound = np.isfinite(measures).all(axis=1)
        return np.lexsort((measures[:, 0], self.excesses(measures).sum(axis=1), ~is_sound))
