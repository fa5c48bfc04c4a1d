"""A profile likelihood: the best that the other unknowns can do, along one of them."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas
import scipy.stats

from jaxgrid.core import checks
from jaxgrid.inference.gradient.objective import Local
from jaxgrid.inference.gradient.optimise import descend, held

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A profile goes each way until the log-likelihood has fallen by this much, or for so many points.
DEEPEST = 6.0
MOST_POINTS = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The log-likelihood along one unknown, with all others fitted again at each point.

    Attributes
    ----------
    name, estimate
        The unknown, and its fitted value.
    values, log_likelihoods
        The points in order, and at each the log-likelihood less its greatest. Priors count in it.
    bounds
        The least and the most that the unknown can be.
    """

    name: str
    values: np.ndarray
    log_likelihoods: np.ndarray
    estimate: float
    bounds: tuple[float, float]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Where the likelihood ratio does not reject it. An end that is not reached is a bound."""
        checks.tails_of(level)
        cutoff = np.sqrt(scipy.stats.chi2.ppf(level, 1))
        # The root of the deviance is nearly straight, and so good to interpolate.
        roots = np.sqrt(-2 * self.log_likelihoods)
        within = np.flatnonzero(roots <= cutoff)

        def crossing(inner: int, outer: int, bound: float) -> float:
            if not 0 <= outer < len(roots):
                return float(bound)
            return float(np.interp(cutoff, roots[[inner, outer]], self.values[[inner, outer]]))

        low, high = self.bounds
        return crossing(within[0], within[0] - 1, low), crossing(within[-1], within[-1] + 1, high)

    def to_dataframe(self) -> pandas.DataFrame:
        """A row for each point."""
        index = pandas.Index(self.values, name=self.name)
        return pandas.DataFrame({"log_likelihood": self.log_likelihoods}, index)

    def plot(self, **options: Any) -> "Axes":
        """Draw it with its 95% interval; see `jaxgrid.plot.profile`."""
        from jaxgrid.plot import profile

        return profile(self, **options)

    def __repr__(self) -> str:
        low, high = self.interval()
        return f"Profile({self.name}: {self.estimate:.4g}, 95% from {low:.4g} to {high:.4g})"


def losses_along(
    local_at: Callable[[np.ndarray], Local], theta: np.ndarray, entry: int, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """Values of one entry of θ in order, and the least loss at each.

    Parameters
    ----------
    local_at
        The loss near any θ.
    theta, entry
        The estimate, and which entry is held.
    error
        That entry's standard error, which sets the first steps.
    """

    def with_the_entry_held(theta: np.ndarray) -> Local:
        return held(local_at(theta), np.array([entry]))

    least = local_at(theta).loss
    losses = {theta[entry]: least}
    for side in (-1, 1):
        here = theta
        # The others are first moved as they last did, which follows a ridge.
        direction = side * np.eye(len(theta))[entry]
        step = min(error, 1.0) / 2
        for _ in range(MOST_POINTS):
            optimum = descend(with_the_entry_held, here + step * direction, 50)
            if not np.isfinite(optimum.loss):
                break
            rise = optimum.loss - losses[here[entry]]
            losses[optimum.theta[entry]] = optimum.loss
            direction = (optimum.theta - here) / step
            here = optimum.theta
            if optimum.loss > least + DEEPEST:
                break
            if rise < 0.05:
                step = min(2 * step, 0.5)
    points = np.array(sorted(losses))
    return points, np.array([losses[point] for point in points])
