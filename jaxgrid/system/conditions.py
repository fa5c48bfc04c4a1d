"""A condition on a run's totals, at which it stops."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.formula import totals
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.tree import Call, Formula, Kind, Name, Number, names
from jaxgrid.model.channels import TIME
from jaxgrid.model.flows import Flows

#: By name: the total of each key that a condition reads, each parameter, and the time.
Readings = dict[str, Values]


class Condition(eqx.Module):
    """Its numbers are leaves, so that another threshold compiles nothing."""

    tree: Formula = eqx.field(static=True)
    numbers: dict[str, Values]

    @classmethod
    def of(cls, model: Flows, source: str, what: str) -> "Condition":
        """`what` is the argument that holds the formula."""
        keys = [key for key in model.keys if key != "infectivity" or not model.infectivity]
        uniform = [
            name
            for name, parameter in model.parameters.items()
            if name not in model.tables and not parameter.is_matrix
            if model.is_uniform(Name(name, Kind.PARAMETER))
        ]
        numbers: dict[str, Values] = {}

        def with_numbers_named(node: Formula) -> Formula:
            if isinstance(node, Call):
                return Call(node.operation, tuple(map(with_numbers_named, node.operands)))
            if not isinstance(node, Number):
                return node
            name = internal(f"number {len(numbers)}")
            numbers[name] = np.float64(node.value)
            return Name(name, Kind.PARAMETER)

        return cls(with_numbers_named(totals.read(source, what, keys, uniform)), numbers)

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
        return jnp.abs(evaluate(self.tree, self.scope(readings))) > 0

    def margin(self, readings: Readings, gap: totals.Gap = jnp.subtract) -> Array:
        """A number that rises as it comes nearer to holding."""
        return totals.margin(self.tree, self.scope(readings), gap)
