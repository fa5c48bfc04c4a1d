"""A name for each fitted number, and formulas of those numbers."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxgrid.core import checks
from jaxgrid.formula import totals
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.tree import Expression, Kind, Name, names
from jaxgrid.inference.patterns import WEEKDAYS
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.model.model import Model
from jaxgrid.run.results.outcomes import plain_numbers
from jaxgrid.system.unknowns import Role, Unknown


class FittedNumber(NamedTuple):
    """Where one fitted number is."""

    name: str
    #: Its place in that unknown's array.
    place: tuple[int, ...]
    #: Its entry of θ. Factors that average 1 all have their first.
    entry: int


def _axes_of(entry: Unknown, model: Model) -> list[tuple[object, ...]]:
    """The names along each axis of an unknown: those of sites and groups, or else the indices."""
    axes: list[tuple[object, ...]] = [tuple(range(length)) for length in entry.shape]
    if entry.averages_one:
        return [WEEKDAYS]
    if entry.space is not None:
        base = entry.space.base
        first = len(axes) - len(entry.space.shape)
        if base.names and len(base.shape) == 1:
            axes[first] = tuple(base.names)
        axes[first + len(base.shape) :] = map(tuple, entry.space.strata.values())
    groups = getattr(model.values.get(entry.target), "groups", None)
    if groups and entry.role is Role.RATE and entry.shape[:1] == (len(groups),):
        axes[0] = axes[0] if entry.segment is not None else tuple(groups)
    return axes


def numbers_by_label(unknowns: Unknowns, model: Model) -> dict[str, FittedNumber]:
    """Each fitted number under a label such as `"beta"`, `"beta[Bahia]"` or `"beta[3]"`."""
    found = {}
    for entry in unknowns.entries:
        first = unknowns.slices[entry.name].start
        ranks = dict(zip(entry.free.tolist(), itertools.count(first)))
        axes = _axes_of(entry, model)
        for flat, place in enumerate(np.ndindex(entry.shape)):
            if flat in ranks or entry.averages_one:
                label = entry.name + "".join(f"[{axis[k]}]" for axis, k in zip(axes, place))
                found[label] = FittedNumber(
                    entry.name, place, first if entry.averages_one else ranks[flat]
                )
    return found


class Derived(NamedTuple):
    """A formula of the unknowns, such as `"beta / alpha"` or `"beta[1] / beta[0]"`."""

    tree: Expression
    unknowns: Unknowns
    #: For each name in the tree that is fitted, the unknown and any place in it.
    read: dict[str, tuple[str, tuple[int, ...]]]
    #: The model's other parameters that are one number.
    fixed: Mapping[str, float]

    @classmethod
    def of(cls, source: str, unknowns: Unknowns, model: Model) -> "Derived":
        """It may read whole unknowns, single numbers by their labels, and fixed parameters."""
        checks.instance("name", source, str, "a fitted name, or a formula of those")
        places: dict[str, tuple[str, tuple[int, ...]]] = {x: (x, ()) for x in unknowns.slices}
        for label, number in numbers_by_label(unknowns, model).items():
            places[label] = number.name, number.place
        if source.isidentifier():
            checks.one_of("name", source, unknowns.slices)
        fixed = plain_numbers(model.system)
        tree = totals.read(source, "The formula", (), {*fixed, *places})
        used = names(tree, Kind.PARAMETER) & places.keys()
        if not used or names(tree, Kind.TIME):
            raise ValueError(f"{source!r} must be a formula of what was fitted, without t.")
        return cls(tree, unknowns, {name: places[name] for name in used}, fixed)

    def at(self, thetas: np.ndarray) -> np.ndarray:
        """Its value for each row of θ, along the last axis."""
        values = self.unknowns.values(thetas)

        def lookup(name: Name) -> np.ndarray:
            if name.name not in self.read:
                return np.asarray(self.fixed[name.name], float)
            unknown, place = self.read[name.name]
            return np.moveaxis(values[unknown], 0, -1)[place]

        with np.errstate(all="ignore"):
            return np.asarray(evaluate(self.tree, Scope(lookup)), float)

    def interval(self, thetas: np.ndarray, level: float) -> np.ndarray:
        """The central interval among some draws of θ, with its two ends on the first axis."""
        return np.quantile(self.at(thetas), checks.tails_of(level), axis=-1)

    def moves_along(self, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Whether it changes by more than rounding along any of some `directions` in θ."""
        if not len(directions):
            return np.array(False)
        steps = 1e-4 * directions / np.abs(directions).max(axis=1, keepdims=True)
        here = self.at(theta[None])
        changes = np.abs(self.at(theta + steps) - here)
        one_at_a_time = np.abs(self.at(theta + 1e-4 * np.eye(len(theta))) - here)
        return np.asarray(changes.max(axis=-1) > 0.01 * one_at_a_time.max(axis=-1))
