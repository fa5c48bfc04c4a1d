"""A parameter that jumps at given times."""

import math
from typing import ClassVar, Self

import equinox as eqx
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.dates import Times
from jaxgrid.space.base import Space
from jaxgrid.space.network import on_one_pattern
from jaxgrid.system.parameters.base import Breaks, Place
from jaxgrid.system.parameters.matrix import Matrix
from jaxgrid.system.parameters.table import Timetable

#: The most jumps that a repeating Schedule may make in one run.
MOST_JUMPS = 2**22


class Schedule(Timetable):
    """A parameter that jumps: `values[k]` holds from `times[k]` on.

    Parameters
    ----------
    times
        Numbers, or dates if `t0` is one. Without a period, the first must not lie after `t0`.
    values
        Each is a number, an array of the space's shape, a function of the coordinates or a `By` of
        those. Or all are matrices: each a `Matrix` for `@`, or for a `Network`, `Commuting` or
        a contact matrix what those take.
    period
        Repeat with this period, before the first time and after the last. The times must span
        less than one period.

    Examples
    --------
    >>> lockdown = Schedule([0, 20, 50], [0.5, 0.15, 0.4])
    >>> weekends_off = Schedule([0, 5], [0.5, 0.3], period=7)
    """

    jumps: ClassVar[bool] = True
    #: It decides how often a run stops, so it must stay known under `jit`.
    period: float | None = eqx.field(static=True)

    def __init__(self, times: Times, values: object, period: float | None = None) -> None:
        super().__init__(times, values)
        if checks.is_traced(period):
            raise TypeError("Schedule's period must be known, not traced.")
        self.period = None if period is None else float(checks.positive("period", period))
        if all(self.dated):
            self._check_period()

    def with_times(self, times: EitherArray) -> Self:
        moved = super().with_times(times)
        moved._check_period()
        return moved

    def _check_period(self) -> None:
        """Refuse times that reach into the next period."""
        if self.period and not checks.is_traced(self.times) and np.ptp(self.times) >= self.period:
            raise ValueError(
                f"Schedule's times span {np.ptp(self.times):g}, and must span less than its "
                f"period of {self.period:g}. Leave out the time that begins the next period."
            )

    def laid_on(self, name: str, space: Space, signed: bool) -> Timetable:
        if not (isinstance(self.values, list) and isinstance(self.values[0], Matrix)):
            return super().laid_on(name, space, signed)
        for value in self.values:
            checks.instance(f"each value of {name}", value, Matrix, "a jg.Matrix, as the first is")
        laid = [matrix.laid_on(name, space, signed).sparse() for matrix in self.values]
        union, entries = on_one_pattern(laid)
        matrices = Matrices(np.arange(len(entries)), entries, None, Matrix(union))
        timing = ("times", "rounding", "dated", "period")
        return matrices.replacing(**{field: getattr(self, field) for field in timing})

    def at(self, place: Place, time: Numbers) -> Values:
        return self.row(place.segment)

    def described(self) -> Description:
        return super().described() | ({"period": self.period} if self.period else {})

    def for_compiling(self) -> "Schedule":
        return self.replacing(period=None)

    def breaks(self, name: str, t0: Values, span: Numbers) -> Breaks:
        times = self.times_since(t0)
        if self.period:
            return self._repeated(name, times, span, self.period)
        if not checks.is_traced(times) and times.high[0] > 1e-7 * abs(t0):
            raise ValueError(
                f"The Schedule of {name} begins at {times.high[0] + t0:g}, after t0 = {t0:g}; "
                "give it a value from t0 on."
            )
        return Breaks(times.at(slice(1, None)), np.arange(len(self.times)))

    def _repeated(self, name: str, times: Instant, span: Numbers, period: float) -> Breaks:
        """The breaks of every period that a run of this `span` passes through."""
        if checks.is_traced(span):
            raise TypeError(
                f"{name} repeats, so ts and t0 must be known, not traced; make them outside jit "
                "and close over them."
            )
        count = len(self.times)
        needed = math.ceil(span / period) + 1
        if needed * count > MOST_JUMPS:
            raise ValueError(
                f"The Schedule of {name} would jump {needed * count:,} times, past the limit of "
                f"{MOST_JUMPS:,}. Give it a longer period, or shorten ts."
            )
        # A power of two, so that most other horizons and periods compile nothing.
        repeats = 1 << (needed - 1).bit_length()
        xp = checks.namespace(times)
        index = np.arange(repeats * count)
        # From the period that holds t0. Two shifts, so that each is exact in two floats.
        first = xp.floor(-times.high[0] / period)
        times = times.at(index % count).after(first * period)
        for part in Instant.of(index // count * period).narrowed():
            times = times.after(part)
        return Breaks(times, np.append(count - 1, index % count))


class Matrices(Schedule):
    """A `Schedule` of matrices for `@`. Each value holds one's entries, on a common pattern."""

    is_matrix: ClassVar[bool] = True
    pattern: Matrix

    def __init__(self, times: Times, values: object, period: float | None, pattern: Matrix) -> None:
        super().__init__(times, values, period)
        self.pattern = pattern

    def laid_on(self, name: str, space: Space, signed: bool) -> "Matrices":
        return self.replacing(pattern=self.pattern.laid_on(name, space, signed))

    def at(self, place: Place, time: Numbers) -> Matrix:
        return self.pattern.replacing(values=self.row(place.segment))

    def at_site(self, place: Place, time: Values, site: Values) -> Matrix:
        return self.at(place, time)

    def described(self) -> Description:
        return super().described() | self.pattern.described()

    @property
    def throughout(self) -> Matrix:
        return self.pattern

    @property
    def fittable(self) -> None:
        return None
