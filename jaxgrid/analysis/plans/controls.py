"""What a plan may choose, as a point in the unit cube."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import counted_from
from jaxgrid.model.model import Model
from jaxgrid.system.parameters.base import Parameter, widened
from jaxgrid.system.problem import Problem
from jaxgrid.system.unknowns import Role, Unknown, UnknownInModel, find, with_unknowns

Point = Float[Values, "*points entries"]


def _as_array(what: str, bound: object, model: Model, standing: UnknownInModel) -> np.ndarray:
    """One end of a control's range, which may differ from entry to entry."""
    if isinstance(bound, Parameter):
        bound = bound.as_array(what, model.cells, signed=True)
        if np.shape(standing.value) != np.shape(bound):  # the control is a By too
            bound = np.reshape(bound, (-1, *model.groups.shape))[0]
    ends = checks.finite(what, counted_from(model.epoch, what, bound))
    if ends.shape != np.shape(standing.value)[: ends.ndim]:
        raise ValueError(
            f"{what} must hold numbers, or arrays of the shape {np.shape(standing.value)} that the "
            f"model gives it, not of shape {ends.shape}."
        )
    return widened(ends, np.shape(standing.value)).ravel()


def _standing(name: str, model: Model, problem: Problem) -> UnknownInModel:
    """The unknown that a control names, with its value in the model as given."""
    standing = find(name, model.system, problem, "controls")
    if standing.unknown.role is Role.AT and standing.unknown.segment is None:
        # A campaign moves as a whole, by its first time.
        return standing._replace(
            unknown=standing.unknown._replace(shape=()), value=standing.value[0]
        )
    return standing


@dataclasses.dataclass(frozen=True)
class Controls:
    """Each entry of a point runs from 0 at the low end of its range to 1 at the high."""

    model: Model
    unknowns: tuple[Unknown, ...]
    low: np.ndarray
    high: np.ndarray
    #: The model's own values, which may lie outside the ranges.
    given: np.ndarray

    @classmethod
    def of(cls, model: Model, problem: Problem, controls: Mapping[str, Any]) -> "Controls":
        """From the user's ranges by name, checked against what each unknown can be."""
        unknowns = []
        columns = []
        for name, pair in controls.items():
            what = f"controls[{name!r}]"
            standing = _standing(name, model, problem)
            if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
                raise ValueError(f"{what} must be a pair (low, high), not {checks.brief(pair)}.")
            low, high = (_as_array(what, end, model, standing) for end in pair)
            checks.require(f"The low end of {what}", low, low <= high, "at most its high end")
            checks.require(what, low, (low >= 0) | standing.is_signed, "zero or more")
            checks.require(what, high, high <= standing.ceiling, f"at most {standing.ceiling:g}")
            unknowns.append(standing.unknown)
            columns.append([low, high, np.ravel(standing.value)])
        return cls(model, tuple(unknowns), *(np.concatenate(parts) for parts in zip(*columns)))

    @property
    def size(self) -> int:
        """The number of entries in a point."""
        return len(self.low)

    @property
    def plain_numbers(self) -> list[str]:
        """The controls that are one number, which an outcome's formula may name."""
        return [unknown.name for unknown in self.unknowns if not unknown.shape]

    @property
    def is_time(self) -> Bool[np.ndarray, " entries"]:
        """Which entries move a schedule or a transfer, and so need a timeline of their own."""
        return np.repeat([u.is_time for u in self.unknowns], self._sizes)

    @property
    def _sizes(self) -> list[int]:
        """How many entries each control has."""
        return [int(np.prod(unknown.shape)) for unknown in self.unknowns]

    @property
    def first_guess(self) -> Point:
        """The model's own values as a point, each moved into its range."""
        widths = np.where(self.high > self.low, self.high - self.low, 1)
        return np.clip((self.given - self.low) / widths, 0, 1)

    def split(self, flat: np.ndarray) -> dict[str, Values]:
        """A value for each entry, by name and in each control's own shape."""
        ends = np.cumsum(self._sizes).tolist()
        return {
            unknown.name: flat[..., first:last].reshape((*flat.shape[:-1], *unknown.shape))
            for unknown, first, last in zip(self.unknowns, [0, *ends], ends)
        }

    def values(self, point: Point) -> dict[str, Values]:
        """Each control's value at a point."""
        # A search ends a rounding error away from a bound, and "no doses" should read as 0.
        point = np.where(abs(point) < 1e-12, 0, point)
        return self.split(self.low + point * (self.high - self.low))

    def model_at(self, point: Point, only_times: bool = False) -> Model:
        """The model with a point's values in place, or with `only_times` its times alone."""
        pairs = zip(self.unknowns, self.values(point).values())
        return with_unknowns(self.model, [x for x in pairs if x[0].is_time or not only_times])

    def is_in_order(self, point: Point) -> bool:
        """Whether the times at a point leave each schedule's in their order."""
        try:
            self.model_at(point, only_times=True)
        except ValueError:
            return False
        return True
