"""Formulas outside a model's rates, whose names are simply looked up."""

import dataclasses
from collections.abc import Callable, Collection

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.parse import parse
from jaxgrid.formula.tree import Kind, names


def computed(
    text: str, what: str, known: Collection[str], lookup: Callable[[str], Values]
) -> EitherArray:
    """A name, or a formula of names."""
    if text in known:
        return lookup(text)
    tree = parse(text, what)
    for name in names(tree, Kind.UNRESOLVED):
        checks.one_of(f"a name in {what}", name, known)
    return evaluate(tree, Scope(lambda name: lookup(name.name)))


@dataclasses.dataclass(frozen=True)
class KernelFormula:
    """A kernel written as a formula of the distance `r`, which a file can hold."""

    text: str

    def __call__(self, distance: Numbers, **params: Values) -> Numbers:
        known = params | {"r": distance, "pi": np.pi}
        return computed(self.text, "the kernel", known, known.__getitem__) + 0 * distance
