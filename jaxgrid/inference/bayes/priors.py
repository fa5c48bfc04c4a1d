"""SciPy's and NumPyro's distributions as priors on θ.

Each is tabulated once on the host, with the Jacobian of θ's scale, so any distribution serves and
compiled code only interpolates.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.pytrees import Module
from jaxgrid.inference.unknowns import Unknowns

#: A table's points, in the prior's own spreads from its middle: close there, and far apart outside.
POINTS = np.sinh(np.linspace(-8, 8, 4001))


class Law(NamedTuple):
    """A prior in one form: its support, its log-density, and evenly spread values from it."""

    low: float
    high: float
    log_density: Callable[[np.ndarray], np.ndarray]
    #: Draws from it.
    sample: np.ndarray

    @classmethod
    def of(cls, name: str, prior: Any) -> "Law":
        """From SciPy's or NumPyro's distribution."""
        if hasattr(prior, "logpdf") and hasattr(prior, "dist"):
            low, high = prior.support()
            law = cls(low, high, prior.logpdf, prior.ppf((np.arange(999) + 0.5)[:, None] / 999))
        elif hasattr(prior, "log_prob") and not prior.support.is_discrete:
            ends = (
                getattr(prior.support, "lower_bound", -np.inf),
                getattr(prior.support, "upper_bound", np.inf),
            )
            sample = np.asarray(prior.sample(jax.random.key(0), (999,)), float)
            law = cls(*ends, lambda x: np.asarray(prior.log_prob(x), float), sample)
        else:
            raise TypeError(
                f"priors[{name!r}] must be a frozen continuous distribution, such as "
                f"scipy.stats.lognorm(0.5, scale=0.4), not {checks.brief(prior)}."
            )
        if law.sample.size != 999 or not np.isfinite(law.sample).any():
            raise ValueError(
                f"priors[{name!r}] must be a valid distribution of one number, which each "
                "entry gets."
            )
        return law._replace(low=float(law.low), high=float(law.high), sample=law.sample.ravel())

    def within(self, name: str, low: float, high: float) -> np.ndarray:
        """Its sample between the bounds that the unknown has anyway."""
        if not len(kept := self.sample[(self.sample > low) & (self.sample < high)]) > 9:
            raise ValueError(
                f"priors[{name!r}] has next to no mass from {low:g} to {high:g}, where it must lie."
            )
        return kept


class Priors(Module):
    """A row for each entry of θ. Where a density underflows, its logarithm goes on falling."""

    points: Float[Values, "unknowns points"]
    logs: Float[Values, "unknowns points"]
    #: The spread of each, in θ.
    spreads: Float[Values, " unknowns"]

    @classmethod
    def of(cls, laws: Mapping[str, Law], unknowns: Unknowns) -> "Priors":
        """Tabulate each prior on the scale of θ, with the change of variable allowed for."""
        rows = []
        for name, part in unknowns.slices.items():
            for k in range(part.start, part.stop):
                scale = unknowns.of_entry(k)
                drawn = scale.theta_of(laws[name].within(name, scale.low, scale.high))
                low, middle, high = np.quantile(drawn, [0.16, 0.5, 0.84])
                points = middle + (high - low) / 2 * POINTS
                with np.errstate(all="ignore"):
                    logs = laws[name].log_density(scale.flat(points)) + scale.log_slope(points)
                sound = np.isfinite(logs)
                beyond = np.abs(points - np.clip(points, points[sound][0], points[sound][-1]))
                logs = np.interp(points, points[sound], logs[sound]) - beyond * 10 / (high - low)
                rows.append((points, np.maximum(logs, -1e30), (high - low) / 2))
        return cls(*map(np.array, zip(*rows)))

    def logs_at(self, theta: Array) -> Float[Array, " unknowns"]:
        """Each entry's log-density."""
        return jax.vmap(jnp.interp)(theta, jnp.asarray(self.points), jnp.asarray(self.logs))

    def log_density(self, theta: Array) -> Array:
        """Their sum."""
        return self.logs_at(theta).sum()

    def near(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density at θ, worked out on the host, with its gradient."""
        step = 1e-3 * self.spreads
        below, here, above = np.transpose(
            [
                np.interp(x + np.array([-h, 0, h]), *table)
                for x, h, *table in zip(theta, step, self.points, self.logs)
            ]
        )
        return here.sum(), (above - below) / (2 * step)
