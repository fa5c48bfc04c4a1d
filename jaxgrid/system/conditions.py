"""A condition on a run's totals, at which it stops."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.core.pytrees import Module
from jaxgrid.formula import totals
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.exact import FIRST_SKIP, Split, evaluate_exactly, in_two_parts
from jaxgrid.formula.tree import COMPARISONS, Call, Expression, Kind, Name, Number, names, terms_of
from jaxgrid.system.inputs import TIME
from jaxgrid.system.reaching import Reaching
from jaxgrid.system.system import System

#: By name: the total of each key that a condition reads, each parameter, and the time.
Readings = dict[str, Values]


def _needs_exact_counts(formula: Expression, system: System) -> bool:
    """It does not if it only holds sums of counts, or the time, against small numbers."""
    if isinstance(formula, Call) and formula.operation in ("and", "or", "not"):
        return any(_needs_exact_counts(part, system) for part in formula.operands)
    keys = names(formula, Kind.COUNT)
    if not keys:
        return False
    if not all(terms_of(tree) for key, tree in system.outputs.items() if key in keys):
        return True
    if not isinstance(formula, Call) or formula.operation not in COMPARISONS:
        return not terms_of(formula)
    for side, other in (formula.operands, formula.operands[::-1]):
        if terms_of(side) and isinstance(other, Number) and other.value < FIRST_SKIP / 2:
            return False
    return True


class Condition(Module):
    """Its numbers are leaves, so that another threshold compiles nothing."""

    tree: Expression = eqx.field(static=True)
    numbers: dict[str, Values]
    #: Whether rounding large counts to float32 could change where it holds.
    needs_exact_counts: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, system: System, source: str, what: str, reaching: Reaching | None = None
    ) -> "Condition":
        """`what` is the argument that holds the formula. `reaching` gives `==` its meaning."""
        keys = [key for key in system.keys if key != "infectivity" or not system.infectivity]
        uniform = [
            name
            for name, parameter in system.parameters.items()
            if name not in system.tables and not parameter.is_matrix
            if system.is_uniform(Name(name, Kind.PARAMETER))
        ]
        numbers: dict[str, Values] = {}

        def named(number: Expression) -> Name:
            assert isinstance(number, Number)
            name = internal(f"number {len(numbers)}")
            numbers[name] = np.float64(number.value)
            return Name(name, Kind.PARAMETER)

        def with_numbers_named(node: Expression) -> Expression:
            if isinstance(node, Call):
                return Call(node.operation, tuple(map(with_numbers_named, node.operands)))
            if not isinstance(node, Number):
                return node
            parts = in_two_parts(node)
            if isinstance(parts, Call):
                return Call("+", tuple(map(named, parts.operands)))
            return named(node)

        tree = totals.read(source, what, keys, uniform)
        if reaching is not None:
            tree = reaching.rewritten(tree, source, what)
        return cls(with_numbers_named(tree), numbers, _needs_exact_counts(tree, system))

    @property
    def keys(self) -> set[str]:
        """Those whose totals it reads."""
        return names(self.tree, Kind.COUNT)

    @property
    def parameters(self) -> set[str]:
        """Those that it reads from the model as the run goes."""
        return names(self.tree, Kind.PARAMETER) - set(self.numbers)

    def scope(self, readings: Readings) -> Scope:
        """The values of its names, at one moment."""
        known = readings | self.numbers
        return Scope(lambda name: known[TIME if name.kind is Kind.TIME else name.name])

    def holds(self, readings: Readings) -> Bool[Array, ""]:
        """NaN, as from 0 / 0, does not."""
        scope = self.scope(readings)
        if any(isinstance(reading, Split) for reading in readings.values()):
            return jnp.abs(evaluate_exactly(self.tree, scope.lookup).value) > 0
        return jnp.abs(evaluate(self.tree, scope)) > 0

    def margin(self, readings: Readings, gap: totals.Gap = jnp.subtract) -> Array:
        """A number that rises as it comes nearer to holding."""
        return totals.margin(self.tree, self.scope(readings), gap)
