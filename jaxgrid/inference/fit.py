"""What every fit by maximum likelihood offers, through the limit or through a filter."""

import abc
import functools
import html
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgrid.inference.data import as_given
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.subject import Subject
from jaxgrid.model.starts import Start
from jaxgrid.samplers.methods import Method, TauLeap

if TYPE_CHECKING:
    import xarray


class Report(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def plain(value: np.ndarray) -> Any:
    return value if value.ndim else float(value)


def tails_of(level: float) -> np.ndarray:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    return np.array([1 - level, 1 + level]) / 2


class Fit(abc.ABC):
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
    """

    def __init__(
        self, subject: Subject, theta: np.ndarray, log_likelihood: float, converged: bool
    ) -> None:
        self._subject, self._theta, self._unknowns = subject, theta, subject.unknowns
        self._noises = self._unknowns.noises(theta, subject.noises)
        self.model, self.noise = (
            self._unknowns.applied_to(subject.model, theta),
            as_given(self._noises),
        )
        self.ts, self.t0, self.dates = subject.ts, subject.t0, subject.dates
        self.params = {name: plain(v) for name, v in self._unknowns.values(theta).items()}
        self.log_likelihood, self.converged = log_likelihood, converged

    #: What a forecast's filters use: the fit's own number of particles, if it has one, and noise.
    _particles: int | None = None

    @property
    def _noises_for_a_filter(self) -> dict[str, Noise]:
        return self._subject.noises

    @functools.cached_property
    def start(self) -> Start:
        return self._subject.start_at(self._theta)

    @abc.abstractmethod
    def interval(
        self, name: str, level: float = 0.95, *, method: str | None = None
    ) -> tuple[Any, Any]:
        """A confidence interval `(low, high)`; the whole range where the data cannot tell.

        Parameters
        ----------
        method
            After `calibrate`: `"sandwich"`, the default, counts the epidemic's own randomness
            through the Gaussian limit. `"bootstrap"` simulates and refits, and is the default where
            the model has no such limit. `"curvature"` counts observation noise only, and is far too
            narrow for one outbreak. After `iterated_filter`: `"profile"`.
        """

    @abc.abstractmethod
    def summary(self, *, method: str | None = None) -> Report:
        """Estimates and intervals, with any warnings. `method` is as in `interval`."""

    @abc.abstractmethod
    def _thetas(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Values of θ that spread as the intervals do."""

    @abc.abstractmethod
    def _kept(self) -> dict[str, Any]:
        """What a file must hold, beside the subject."""

    def draws(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Values that spread as the default intervals do. For rates, pass them as `vary=`."""
        return self._unknowns.values(self._thetas(count, np.random.default_rng(seed)))

    def _needs_the_limit(self, name: str) -> Any:
        raise ValueError(
            f"{name} belongs to a fit from jg.calibrate. For this one, use jg.forecast."
        )

    def predicted(self) -> dict[str, np.ndarray]:
        """After `calibrate`: the mean of each observation under the fit, in the data's shape."""
        return self._needs_the_limit("predicted")

    def predictive(self, replicas: int = 200, seed: int = 0) -> dict[str, tuple[np.ndarray, ...]]:
        """By key, totals over the observed sites of the data, the fit and simulated data sets."""
        return self._needs_the_limit("predictive")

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

        return xarray.Dataset(
            {k: ([f"{k}_axis{n}" for n in range(np.ndim(v))], v) for k, v in self.params.items()},
            attrs={"log_likelihood": self.log_likelihood},
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `jg.load` opens."""
        from jaxgrid.io.saving import save

        save(path, type(self).__name__, self._subject, self._kept())

    def plot(self, **options: Any) -> Any:
        """Draw the data against predictive bands; see `jaxgrid.plot.fit`."""
        from jaxgrid.plot import fit

        return fit(self, **options)

    def __repr__(self) -> str:
        shown = [
            f"{k}={v:.4g}" if np.ndim(v) == 0 else f"{k}=<{v.size} values>"
            for k, v in self.params.items()
        ]
        return f"Fit({', '.join(shown)}; {'converged' if self.converged else 'NOT converged'})"

    def _repr_html_(self) -> str:
        return Report(repr(self))._repr_html_()
