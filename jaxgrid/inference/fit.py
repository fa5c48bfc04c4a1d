"""What every fit by maximum likelihood offers, through the limit or through a filter."""

import abc
import functools
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from jaxgrid.core.text import Report
from jaxgrid.engines.methods import Method, TauLeap
from jaxgrid.inference.data import as_given
from jaxgrid.inference.inferred import Inferred
from jaxgrid.inference.labels import Derived, FittedNumber, numbers_by_label
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.model.model import Model
from jaxgrid.system.starts import Start
from jaxgrid.system.variation import Estimates

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

    from jaxgrid.inference.profiles import Profile


#: The interval of a formula is taken from so many draws of the unknowns.
DRAWS = 10_000


def plain(value: np.ndarray) -> Any:
    """One number as a float, and an array as it is."""
    return value if value.ndim else float(value)


class Fit(Inferred):
    """Estimates, and how far they can be trusted.

    Attributes
    ----------
    params
        The estimates by name.
    model, start, noise
        As given, with the estimates in place.
    converged
        Whether the search ended at a stationary point.
    log_likelihood
        At the estimates, without a field's penalty.
    ts, dates
        The times of the observations, and their dates or None.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> fitted = jg.calibrate(model, start, data, fit="beta")
    >>> low, high = fitted.interval("beta")
    >>> low < 0.5 < high
    True
    """

    def __init__(
        self, subject: InferenceProblem, theta: np.ndarray, log_likelihood: float, converged: bool
    ) -> None:
        self._inference = subject
        self.theta = theta
        self._unknowns = subject.unknowns
        self._noises = self._unknowns.noises(theta, subject.noises)
        self.model = self._unknowns.applied_to(subject.model, theta)
        self.noise = as_given(self._noises)
        self.ts = subject.ts
        self.t0 = subject.t0
        self.dates = subject.dates
        self.params = {name: plain(v) for name, v in self._unknowns.values(theta).items()}
        self.log_likelihood = log_likelihood
        self.converged = converged

    @property
    def inference(self) -> InferenceProblem:
        return self._inference

    @property
    @abc.abstractmethod
    def misfits(self) -> list[str]:
        """Signs that the model does not suit the data, as sentences."""

    @functools.cached_property
    def start(self) -> Start:
        """The start, with any fitted first counts in place."""
        return self._inference.start_at(self.theta)

    def interval(
        self, name: str, level: float = 0.95, *, method: str | None = None
    ) -> tuple[Any, Any]:
        """A confidence interval `(low, high)`; the whole range where the data cannot tell.

        Parameters
        ----------
        name
            A fitted name, a label from `table()`, or a formula of those and of the model's fixed
            numbers, such as `"beta / alpha"`.
        level
            The share of such intervals that hold the truth.
        method
            After `calibrate`: `"sandwich"`, the default, counts the epidemic's own randomness
            through the Gaussian limit. `"bootstrap"` simulates and refits, and is the default where
            the model has no such limit. `"curvature"` counts observation noise only, and is far too
            narrow for one outbreak; it is the default with priors. After `iterated_filter`:
            `"profile"`.
        """
        if isinstance(name, str) and name in self.params:
            return self._interval_of(name, level, method)
        numbers = self._numbers
        if isinstance(name, str) and name in numbers:
            ends = self._interval_of(numbers[name].name, level, method)
            low, high = (np.asarray(end)[numbers[name].place] for end in ends)
        else:
            derived = Derived.of(name, self._unknowns, self._labelling)
            low, high = derived.interval(
                self._drawn(DRAWS, np.random.default_rng(0), method), level
            )
            is_open = self._leaves_open(derived)
            low, high = np.where(is_open, -np.inf, low), np.where(is_open, np.inf, high)
        return plain(np.asarray(low)), plain(np.asarray(high))

    @abc.abstractmethod
    def _interval_of(self, name: str, level: float, method: str | None) -> tuple[Any, Any]:
        """The `interval` of one whole unknown."""

    def _drawn(self, count: int, rng: np.random.Generator, method: str | None) -> np.ndarray:
        """So many values of θ, spread as the intervals of a method are."""
        return self.thetas(count, rng)

    def _leaves_open(self, derived: Derived) -> np.ndarray:
        """Whether the data cannot identify a formula."""
        return np.array(False)

    @property
    def _labelling(self) -> Model:
        """The model whose sites and groups name the fitted numbers."""
        return self.model

    @functools.cached_property
    def _numbers(self) -> dict[str, FittedNumber]:
        """Each fitted number by its label."""
        return numbers_by_label(self._unknowns, self._labelling)

    def table(self, level: float = 0.95, *, method: str | None = None) -> pandas.DataFrame:
        """A row for each fitted number, labelled by its site or group.

        The columns are `estimate`, the interval's `low` and `high`, and whether the data have
        `identified` it. `level` and `method` are as in `interval`.
        """
        ends = {name: self._interval_of(name, level, method) for name in self.params}
        rows = {}
        for label, number in self._numbers.items():
            arrays = self.params[number.name], *ends[number.name]
            estimate, low, high = (float(np.asarray(x)[number.place]) for x in arrays)
            rows[label] = estimate, low, high, self._is_identified(number, low, high)
        columns = ["estimate", "low", "high", "identified"]
        return pandas.DataFrame.from_dict(rows, "index", columns=columns)

    def _is_identified(self, number: FittedNumber, low: float, high: float) -> bool:
        """Whether the data pin down a number whose interval is this."""
        return bool(low > self._unknowns.low[number.entry] and high < np.inf)

    @abc.abstractmethod
    def summary(self, *, method: str | None = None) -> Report:
        """Estimates and intervals, with any warnings. `method` is as in `interval`."""

    @abc.abstractmethod
    def _kept(self) -> dict[str, Any]:
        """What a file must hold, beside the subject."""

    def sample(self, count: int, seed: int = 0) -> Estimates:
        """So many values of each unknown, spread as the default intervals are, for `vary=`."""
        return self._unknowns.estimates(self.thetas(count, np.random.default_rng(seed)))

    def draws(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Another name for `sample`, which a `Posterior` has too."""
        return self.sample(count, seed)

    def _needs_the_limit(self, name: str) -> Any:
        """Raise for a method that only a fit through the limit has."""
        raise ValueError(
            f"{name} belongs to a fit from jg.calibrate. For this one, use jg.forecast."
        )

    def predicted(self) -> dict[str, np.ndarray]:
        """After `calibrate`: the mean of each observation under the fit, in the data's shape."""
        return self._needs_the_limit("predicted")

    def predictive(
        self, replicas: int = 200, seed: int = 0, *, by: str | None = None
    ) -> dict[str, tuple[np.ndarray, ...]]:
        """By key, totals over the observed sites of the data, the fit and simulated data sets.

        With `by` as `"site"` or an axis of groups, each has a last axis of those. Keys that are
        not observed in that way are left out.
        """
        return self._needs_the_limit("predictive")

    def profile(self, name: str) -> "Profile":
        """After `calibrate`: the log-likelihood along one number, with the others fitted again.

        `name` is a label from `table()`. Like `method="curvature"`, it counts only the randomness
        that the likelihood does. For a spread or a volatility it is the marginal likelihood.
        """
        return self._needs_the_limit("profile")

    def bootstrap(
        self, replicas: int = 200, seed: int = 0, method: Method = TauLeap()
    ) -> dict[str, np.ndarray]:
        """After `calibrate`: simulate outbreaks from the fit, observe them, and refit them.

        Gives the estimates, which `interval(..., method="bootstrap")` then uses. Outbreaks that
        die out early are left out.
        """
        return self._needs_the_limit("bootstrap")

    def to_xarray(self) -> "xarray.Dataset":
        """The estimates."""
        import xarray

        variables = {}
        for name, values in self.params.items():
            axes = [f"{name}_axis{axis}" for axis in range(np.ndim(values))]
            variables[name] = axes, values
        return xarray.Dataset(variables, attrs={"log_likelihood": self.log_likelihood})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `jg.load` opens."""
        from jaxgrid.io.saving import save

        save(path, type(self).__name__, self._inference, self._kept())

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw the data against predictive bands; see `jaxgrid.plot.fit`."""
        from jaxgrid.plot import fit

        return fit(self, **options)

    def __repr__(self) -> str:
        shown = []
        for name, values in self.params.items():
            if np.ndim(values):
                shown.append(f"{name}=<{values.size} values>")
            else:
                shown.append(f"{name}={values:.4g}")
        return f"Fit({', '.join(shown)}; {'converged' if self.converged else 'NOT converged'})"

    def _repr_html_(self) -> str:
        return Report(repr(self))._repr_html_()
