"""What a filter, a fit and a posterior share. Forecasts, hindsight and files use only this."""

import abc
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from jaxtyping import Float

from jaxgrid.core import checks
from jaxgrid.inference.data import Noises
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.model.model import Model

if TYPE_CHECKING:
    import pandas

#: The particles of a filter where neither the caller nor the fit has a number.
USUAL_PARTICLES = 1000


class Inferred(abc.ABC):
    """A model that has been held against data."""

    #: With the estimates in place.
    model: Model
    noise: Noises
    #: The times of the observations, and their dates or None.
    ts: np.ndarray
    dates: np.ndarray | None
    #: How many particles it was found with, if any.
    particles: int | None = None
    #: The estimates, on the scale without bounds.
    theta: Float[np.ndarray, " unknowns"]

    @property
    @abc.abstractmethod
    def inference(self) -> InferenceProblem:
        """The model as it was given, its start and all the data, with noise that a filter takes."""

    @property
    def effective_parameters(self) -> float:
        """How many numbers it is free to fit. One that a prior holds counts for less than one."""
        return len(self.theta)

    @abc.abstractmethod
    def thetas(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "count unknowns"]:
        """So many values of `theta`, spread as its uncertainty is."""

    @abc.abstractmethod
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `jg.load` opens."""

    def residuals(self, *, particles: int | None = None, seed: int = 0) -> "pandas.DataFrame":
        """Each report's quantile residual, which is standard normal if the model is right.

        A report is placed in the law that a particle filter at the estimates gave it, from the
        reports before it. Residuals are cut off at ±8.

        Parameters
        ----------
        particles
            Of that filter. By default its own number, or 1,000.
        seed
            For the filter, and for placing a whole count within its own share of the law.

        Returns
        -------
        pandas.DataFrame
            A row for each report, with its time, key, place, `observed`, `expected` and `residual`.
            Its `plot()` draws them, and its `misfits` lists their runs and weekly patterns.
        """
        from jaxgrid.inference.hindsight.residuals import residuals_of

        at_the_estimates = self.inference.at(self.theta)
        return residuals_of(at_the_estimates, particles or self.particles or USUAL_PARTICLES, seed)


def refuse_for_several(outbreaks: Iterable[str]) -> NoReturn:
    """For what only one outbreak of a joint fit can do."""
    raise ValueError(
        f"It has several outbreaks. Take one first, as .outbreaks[{next(iter(outbreaks))!r}]."
    )


def check_source(name: str, source: object) -> None:
    """Refuse an argument that is no `Inferred`."""
    checks.instance(name, source, Inferred, "a Filtered, a Fit or a Posterior")
