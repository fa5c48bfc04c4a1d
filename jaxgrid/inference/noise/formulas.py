"""A noise's parameter that is a formula of the model's parameters and the time."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula import totals
from jaxgrid.formula.bound import Interval
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.parse import parse
from jaxgrid.formula.tree import Expression, Kind, Name, is_local, names
from jaxgrid.space.base import Space
from jaxgrid.system.parameters.base import Parameter, Place
from jaxgrid.system.parameters.constant import as_parameter


class NoiseFormula(Parameter):
    """It is NaN wherever it leaves its range, so that no fit can end there.

    Parameters
    ----------
    name
        The noise's parameter that it is, for messages.
    source
        Its text.
    """

    drifts: ClassVar[bool] = True
    source: str = eqx.field(static=True)
    tree: Expression = eqx.field(static=True)
    #: The most that it may be.
    ceiling: float = eqx.field(static=True)
    #: The model's parameters that it reads, once it has met a model.
    operands: dict[str, Any]

    def __init__(self, name: str, source: str) -> None:
        self.source = source
        self.tree = parse(source, f"The formula of {name}")
        self.ceiling = np.inf
        self.operands = {}
        if not is_local(self.tree):
            raise ValueError(f"The formula of {name} is of one report, so it takes no total or @.")

    def reading(self, name: str, values: Mapping[str, Any], ceiling: float) -> "NoiseFormula":
        """With its operands taken from a model's `values`."""
        tree = totals.read(self.source, f"The formula of {name}", (), values)
        operands = {operand: values[operand] for operand in sorted(names(tree, Kind.PARAMETER))}
        return self.replacing(tree=tree, operands=operands, ceiling=ceiling)

    def laid_on(self, name: str, space: Space, signed: bool) -> "NoiseFormula":
        laid = {}
        for operand, value in self.operands.items():
            what = f"{operand}, which the formula of {name} reads for the data's columns,"
            laid[operand] = as_parameter(value).laid_on(what, space, True)
        return self.replacing(operands=laid)

    def parts(self, name: str) -> dict[str, Parameter]:
        """Its operands' parts, and itself for the time."""
        found: dict[str, Parameter] = {name: self}
        for operand, value in self.operands.items():
            found |= as_parameter(value).parts(f"{name}: {operand}")
        return found

    def at(self, place: Place, time: Numbers) -> Values:
        """The time on the model's own clock, which is its answer as one of its parts."""
        return place.t0 + time

    def joined(self, name: str, answers: Mapping[str, Values], cells: int) -> Values:
        def lookup(operand: Name) -> Values:
            if operand.kind is Kind.TIME:
                return answers[name]
            parameter = as_parameter(self.operands[operand.name])
            return parameter.joined(f"{name}: {operand.name}", answers, cells)

        with np.errstate(all="ignore"):
            value = evaluate(self.tree, Scope(lookup))
        is_in_range = (value >= 0) & (value <= self.ceiling) & (value < np.inf)
        return checks.namespace(value).where(is_in_range, value, np.nan)

    def described(self) -> Description:
        return {"formula": self.source}

    @property
    def is_field(self) -> bool:
        return any(as_parameter(value).is_field for value in self.operands.values())

    @property
    def extent(self) -> Interval:
        return Interval(0.0, self.ceiling)

    def brief(self) -> str:
        return repr(self.source)
