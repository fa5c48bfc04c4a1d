"""What every observation model answers."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.pytrees import Module
from jaxgrid.inference.noise.formulas import NoiseFormula
from jaxgrid.inference.reporting import (
    Delay,
    checked_complete,
    checked_lags,
    checked_weekday,
    lags_of,
    waits_of,
)
from jaxgrid.space import labels
from jaxgrid.system.parameters.base import Parameter

#: Added to every expected count, so that a case where none is predicted has a finite loss.
BACKGROUND = 1e-6
#: A slope that has no formula is a central difference over this share, in float64.
NUDGE = 1e-6


def noise_parameter(name: str, value: Any, check: Any = checks.positive) -> Values:
    """One number is checked now, and anything else once it is laid on the data."""
    if isinstance(value, str):
        return NoiseFormula(name, value)
    value = labels.kept(name, value)
    if isinstance(value, Parameter | labels.Labelled) or callable(value):
        return value
    return checks.as_numbers(name, value) if np.ndim(value) else check(name, value)


def noise_share(given: object, name: str = "reporting") -> Values:
    """A parameter that is a fraction, checked as far as it can be before it meets the data."""
    share = noise_parameter(name, given)
    if isinstance(share, np.ndarray) and (share > 1).any():
        raise ValueError(f"{name} is a fraction, so at most 1, not {share.max():g}.")
    return share


class Noise(Module):
    """An observation model. In its methods, `seen` is False where data are missing."""

    #: Whether an observation may be negative.
    signed: ClassVar[bool] = False
    #: Whether its reports are whole numbers.
    is_of_counts: ClassVar[bool] = True
    #: Its parameters; those that have no default; those that no fit may change; and those that are
    #: at most 1.
    names: ClassVar[tuple[str, ...]] = ("reporting",)
    needed: ClassVar[tuple[str, ...]] = ()
    known: ClassVar[tuple[str, ...]] = ()
    fractions: ClassVar[tuple[str, ...]] = ("reporting", "sensitivity", "specificity")
    #: The arguments on the reporting process that it takes.
    process: ClassVar[tuple[str, ...]] = ("delay", "weekday", "complete")
    #: Whether its law needs `reporting` to be a chance, and so at most 1 on every day of the week.
    reports_by_chance: ClassVar[bool] = False
    #: Whether it is given the key's share of all the people, in place of its count.
    is_of_a_share: ClassVar[bool] = False
    #: Whether the slope of its log-density in the mean is (y - mean) / variance.
    is_exponential_family: ClassVar[bool] = False
    reporting: eqx.AbstractVar[Values]
    #: The chance of each lag. For a distribution, it is set once the data's interval is known.
    delay: Values = eqx.field(default=None, kw_only=True)
    #: A distribution of delays, as equally likely times.
    waits: Values = eqx.field(default=None, kw_only=True)
    weekday: Values = eqx.field(default=None, kw_only=True)
    complete: Values = eqx.field(default=None, kw_only=True)

    def _set_process(
        self, delay: Delay, weekday: Sequence[float] | None, complete: Sequence[float] | None
    ) -> None:
        """Check and keep the arguments that describe the reporting process."""
        self.delay = checked_lags(delay)
        self.waits = waits_of(delay)
        self.weekday = checked_weekday(weekday)
        self.complete = checked_complete(complete)

    def in_intervals(self, interval: float | None) -> Self:
        """With a distribution of delays counted in intervals of this length, if that is known."""
        if self.waits is None:
            return self
        if interval is None or checks.is_traced(self.waits):
            raise ValueError(
                "A delay that is a distribution needs the data's times and the distribution "
                "outside jit. Close over them, or list the chances of each lag."
            )
        return self.replacing(delay=lags_of(np.asarray(self.waits), interval))

    def replacing(self, **fields: Any) -> Self:
        """A copy with other fields, which are not checked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy

    @property
    def values(self) -> dict[str, Values]:
        """Its parameters by name, without any that were left out."""
        every = {name: getattr(self, name) for name in self.names}
        return {name: value for name, value in every.items() if value is not None}

    def check_reports(self, name: str, y: np.ndarray) -> None:
        """Refuse reports that its law cannot give. `name` is for a message, and NaN is missing."""

    def straightened(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Reports in the form that scatters about `mean` by `variance`, for judging a fit."""
        return y

    @property
    def lags(self) -> np.ndarray:
        """The chance of being 0, 1, ... intervals late."""
        return np.ones(1) if self.delay is None else self.delay

    @property
    def keeps_waiting(self) -> bool:
        """Whether a report depends on who has been reported before; see `delays.shared_out`."""
        return False

    def mean(self, true: Numbers) -> Values:
        """The expected report, given the true count that falls due."""
        return self.reporting * true + (0 if self.signed else BACKGROUND)

    def log_chance(self, y: Array, true: Array, pool: Array) -> Array:
        """Of a report, given whole counts.

        `true` is what would be reported on average if all were, and `pool` is all those who could
        be. They differ only with a delay.
        """
        xp = checks.namespace(self, y, true, pool)
        return self.log_density(y, self.mean(true), xp.ones(xp.shape(y), bool))

    def report(self, rng: np.random.Generator, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        """A draw from that law."""
        return self.draw(rng, self.mean(true), np.zeros(()))

    def chance_up_to(self, y: np.ndarray, true: np.ndarray, pool: np.ndarray) -> np.ndarray:
        """The chance that a report from that law is at most y, which is zero or more."""
        raise TypeError(f"Residuals need {type(self).__name__} to define chance_up_to.")

    def chances_around(
        self, y: np.ndarray, true: np.ndarray, pool: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chances of a report under y, and of one at most y.

        They are means over some particles, which are on the first axis of `true` and `pool`.
        """
        up_to = self.chance_up_to(y, true, pool).mean(axis=0)
        if not self.is_of_counts:
            return up_to, up_to
        one_less = self.chance_up_to(np.maximum(y - 1, 0), true, pool).mean(axis=0)
        return np.where(y >= 1, one_less, 0), up_to

    def still_to_come(
        self,
        rng: np.random.Generator,
        y: np.ndarray,
        share: Numbers,
        true: np.ndarray,
        pool: np.ndarray,
    ) -> np.ndarray:
        """A draw of the rest of a report, of which y is the `share` that has come in."""
        return rng.poisson((1 - share) * self.mean(true))

    def score(self, y: np.ndarray, mean: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The slope of the whole log-density in each mean, on the host."""
        if self.is_exponential_family:
            return (y - mean) / np.asarray(self.variance(y, mean, seen))
        above, below = (self.log_density(y, mean * x, seen) for x in (1 + NUDGE, 1 - NUDGE))
        return np.asarray(above - below) / (2 * NUDGE * mean)

    @abc.abstractmethod
    def variance(self, y: Values, mean: Values, seen: Values) -> Values:
        """One over Fisher's information on the mean, which for counts is their variance.

        Only least squares reads the reports y.
        """

    @abc.abstractmethod
    def log_density(self, y: Values, mean: Values, seen: Values) -> Values:
        """One term for each observation."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Observations around `mean`; `variance` is that of the fit."""
