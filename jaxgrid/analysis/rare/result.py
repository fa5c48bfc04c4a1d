"""The result of `probability`."""

import dataclasses
import functools
import html
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # which loads its parts when they are first used

from jaxgrid.core import checks
from jaxgrid.run.ensemble import Ensemble

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class Probability:
    """The chance that an event happens by some time.

    Attributes
    ----------
    event, before
        As they were given, the time as a number.
    value, standard_error
        The estimate, and its Monte Carlo error. If no path arrived, the value is 0 and says only
        that the chance lies in `interval()`.
    converged
        Whether the error is within the `rtol` that was asked for.
    score
        The score that splitting used, in words, or None where plain replicas were cheaper.
    work
        How many paths were run, whole or from a copy.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> found = jg.probability(model, start, "R >= 880", before=200, rtol=0.5)
    >>> 1e-5 < found.value < 1e-2
    True
    """

    event: str
    before: float
    value: float
    standard_error: float
    converged: bool
    score: str | None
    work: int
    #: How many plain replicas reached the event, and how many were run.
    _plain: tuple[int, int]
    #: The independent repeats of splitting behind the value, or 0.
    _repeats: int
    _replay: Callable[[bool], Ensemble]

    @functools.cached_property
    def paths(self) -> Ensemble:
        """Some runs that got there, with their fields. Each stops at the event.

        After splitting, several may begin alike, as copies of one ancestor.
        """
        return self._replay(True)

    @functools.cached_property
    def usual(self) -> Ensemble:
        """Some plain runs, to hold those against."""
        return self._replay(False)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval: Student's for the logarithm, or the binomial for plain runs."""
        tail = checks.tails_of(level)[1]
        if self._repeats < 2:
            test = scipy.stats.binomtest(*self._plain)
            low, high = test.proportion_ci(level)
            return float(low), float(high)
        spread = scipy.special.stdtrit(self._repeats - 1, tail) * self.standard_error / self.value
        return float(self.value * np.exp(-spread)), float(min(self.value * np.exp(spread), 1))

    def to_xarray(self) -> "xarray.Dataset":
        """The `paths`, with the estimate among the attributes."""
        estimate = {"value": self.value, "standard_error": self.standard_error}
        return self.paths.to_xarray().assign_attrs(event=self.event, **estimate)

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw the paths to the event over the usual ones; see `jaxgrid.plot.rare`."""
        from jaxgrid.plot import rare

        return rare(self, **options)

    def __repr__(self) -> str:
        low, high = self.interval()
        what = f"Probability({self.event!r} by t = {self.before:g}"
        if not self.value:
            return f"{what}: no path arrived; below {high:.2g} with 95% confidence)"
        how = "plain replicas" if self.score is None else "splitting"
        return f"{what}: {self.value:.3g}, 95% from {low:.3g} to {high:.3g}, by {how})"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
